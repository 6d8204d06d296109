"""The π learning agent, in its practical and its paper variant."""

import warnings
from numbers import Real
from typing import Any, Literal

from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.paper.method import PaperMethod
from pilearn_gym.agents.practical import PracticalLearner
from pilearn_gym.agents.run import Method


class PiLearningAgent(Agent):
    """Primal-Dual π Learning: learns a tabular policy from samples, in O(SA) memory.

    Args:
        policy, env, verbose: as in Stable-Baselines3. The policy's name is ignored.
        variant: "practical" needs no settings and few samples; the paper's theorems do not cover
            it. "paper" is Algorithm 1, corrected; it needs about a thousand times the samples.
        steer: choose the env's random numbers so that a pair's errors cancel. Each sample keeps
            its true distribution. The paper variant never steers.
        gamma: the discount. None means average reward, or 0.99 if the problem terminates, where 1
            means total reward.
        t_mix, tau: the paper's two constants (see `diagnose`). Only the paper variant uses them.
        reward_range: (lowest, highest) reward. Guarantees and the paper variant need it where the
            env has no table.
        seed: fixes the result. Global random state is never used.

    With the paper variant, `learn(env, epsilon=…)` runs Theorem 2's T samples, and adding `delta`
    runs Theorem 3's trials.

    >>> agent = PiLearningAgent(seed=0).learn("pilearn/Maintenance-v0")
    >>> agent.predict([0, 1, 2, 3])[0]
    array([0, 0, 0, 1])
    """

    def __init__(
        self,
        policy: Any = None,
        env: Any = None,
        *,
        variant: Literal["practical", "paper"] = "practical",
        steer: bool = True,
        gamma: float | None = None,
        t_mix: float | None = None,
        tau: float | None = None,
        reward_range: tuple[float, float] | None = None,
        seed: int | None = None,
        verbose: int = 0,
        **sb3_settings: Any,
    ) -> None:
        super().__init__(
            policy,
            env,
            gamma=gamma,
            reward_range=reward_range,
            seed=seed,
            verbose=verbose,
            **sb3_settings,
        )
        if variant not in ("practical", "paper"):
            raise ValueError(f"variant must be 'practical' or 'paper'; got {variant!r}.")
        if policy is not None and variant == "practical" and isinstance(tau, Real) and tau < 1:
            warnings.warn("DQN's tau has no meaning here, and is ignored.", stacklevel=2)
            tau = None
        for name, value in (("t_mix", t_mix), ("tau", tau)):
            if value is not None and not (isinstance(value, Real) and value >= 1):
                raise ValueError(f"{name} must be a number, 1 or more; got {value!r}.")
        self.variant, self.t_mix, self.tau = variant, t_mix and float(t_mix), tau and float(tau)
        self._settings = {"variant": variant, "t_mix": self.t_mix, "tau": self.tau} | self._settings
        self.steer = self._take_steer(steer)
        paper = variant == "paper"
        self._method = (
            PaperMethod(self.t_mix, self.tau) if paper else Method(PracticalLearner, self.steer)
        )
