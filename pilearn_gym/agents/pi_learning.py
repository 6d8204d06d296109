"""The π learning agent, in its practical and its paper variant."""

from numbers import Real
from typing import Literal

from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.learner import Learner, Problem
from pilearn_gym.agents.method import Anytime
from pilearn_gym.agents.paper.method import PaperMethod
from pilearn_gym.agents.practical.learner import PracticalLearner
from pilearn_gym.agents.practical.on_trajectory import TrajectoryLearner
from pilearn_gym.oracles.oracle import Oracle


class PiLearningAgent(Agent):
    """Primal-Dual π Learning: learns a tabular policy from samples, without storing a model.

    Args:
        variant: "practical" needs no settings and few samples; the paper's theorems do not cover
            it. "paper" is Algorithm 1, corrected; it needs about a thousand times the samples.
        gamma: the discount. None means average reward, or 0.99 if the problem terminates.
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
        *,
        variant: Literal["practical", "paper"] = "practical",
        gamma: float | None = None,
        t_mix: float | None = None,
        tau: float | None = None,
        reward_range: tuple[float, float] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(gamma=gamma, reward_range=reward_range, seed=seed)
        if variant not in ("practical", "paper"):
            raise ValueError(f"variant must be 'practical' or 'paper'; got {variant!r}.")
        for name, value in (("t_mix", t_mix), ("tau", tau)):
            if value is not None and not (isinstance(value, Real) and value >= 1):
                raise ValueError(f"{name} must be a number, 1 or more; got {value!r}.")
        self.variant, self.t_mix, self.tau = variant, t_mix and float(t_mix), tau and float(tau)
        self._settings = {"variant": variant, "t_mix": self.t_mix, "tau": self.tau} | self._settings
        self._method = PaperMethod(self.t_mix, self.tau) if variant == "paper" else Anytime(_suit)


def _suit(learner: Learner | None, problem: Problem, oracle: Oracle) -> Learner:
    kind = PracticalLearner if oracle.generative else TrajectoryLearner
    if isinstance(learner, kind):
        return learner
    successor = kind(problem)
    if isinstance(learner, PracticalLearner | TrajectoryLearner):
        successor.take_over(*learner.estimates())
    return successor
