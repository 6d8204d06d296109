"""The π learning agent, in its three variants."""

import math
import warnings
from numbers import Real
from typing import Any, Literal

from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.practical import PracticalLearner
from pilearn_gym.agents.primal_dual.model_free_learner import ModelFreeLearner, ModelFreeMethod
from pilearn_gym.agents.primal_dual.theorems import PaperMethod
from pilearn_gym.agents.run import Method

VARIANTS = "practical", "model-free", "paper"


class PiLearningAgent(Agent):
    """Learns a tabular policy from samples, in O(SA) memory, by one of three methods.

    - "practical", the default, is not a primal-dual iteration. It plans on a bounded empirical
      model, and places its samples by ξ and π. It needs the fewest samples, and takes any env.
    - "model-free" is primal-dual π learning with steps that adapt: ξ and π under exponential
      weights, h by primal steps, and no model. It needs no settings.
    - "paper" is Wang's Algorithm 1, corrected, and the only one that the paper's theorems cover.
      It needs about a thousand times the samples.

    The last two need an env whose states are numbered and can be set, and refuse durations.

    Args:
        policy, env, verbose: as in Stable-Baselines3. The policy's name is ignored.
        variant: one of the three above.
        steer: choose the env's random numbers so that a pair's errors cancel. Each sample keeps
            its true distribution. Only the practical variant steers.
        gamma: the discount. None means average reward, or 0.99 if the problem terminates, where 1
            means total reward.
        t_mix, tau: the paper's two constants (see `diagnose`). Only the paper variant uses them.
        alpha, beta: the paper variant's step sizes for h and for ξ and π, with rewards mapped to
            [0, 1]. One that is not given keeps the paper's value. Setting either voids Theorems 1
            to 3, so no certificate is issued.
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
        variant: Literal["practical", "model-free", "paper"] = "practical",
        steer: bool = True,
        gamma: float | None = None,
        t_mix: float | None = None,
        tau: float | None = None,
        alpha: float | None = None,
        beta: float | None = None,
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
        if variant not in VARIANTS:
            raise ValueError(f"variant must be one of {VARIANTS}; got {variant!r}.")
        if policy is not None and variant != "paper" and isinstance(tau, Real) and tau < 1:
            warnings.warn("DQN's tau has no meaning here, and is ignored.", stacklevel=2)
            tau = None
        for name, value in (("t_mix", t_mix), ("tau", tau)):
            if value is not None and not (isinstance(value, Real) and value >= 1):
                raise ValueError(f"{name} must be a number, 1 or more; got {value!r}.")
        self.variant, self.t_mix, self.tau = variant, t_mix and float(t_mix), tau and float(tau)
        self._settings = {"variant": variant, "t_mix": self.t_mix, "tau": self.tau} | self._settings
        self.steer = self._take_steer(steer)
        self.alpha, self.beta = self._take_step("alpha", alpha), self._take_step("beta", beta)
        self._method = {
            "practical": Method(PracticalLearner, self.steer),
            "model-free": ModelFreeMethod(ModelFreeLearner),
            "paper": PaperMethod(self.t_mix, self.tau, self.alpha, self.beta),
        }[variant]

    def _take_step(self, name: str, size: float | None) -> float | None:
        if size is None:  # left out of the settings, for a subclass whose constructor lacks it
            return None
        if self.variant != "paper":
            raise ValueError(f"{name} is a step size of variant='paper', not of {self.variant!r}.")
        if isinstance(size, bool) or not (isinstance(size, Real) and 0 < size < math.inf):
            raise ValueError(f"{name} must be a finite number above 0; got {size!r}.")
        self._settings[name] = float(size)
        return float(size)
