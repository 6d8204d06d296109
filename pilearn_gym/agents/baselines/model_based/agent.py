"""The plug-in method: count the transitions, and solve the counted model."""

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.baselines.model_based.allocation import target_shares, top_up
from pilearn_gym.agents.baselines.model_based.counted_model import Fit, fit_model
from pilearn_gym.agents.baselines.model_based.counts import Counts
from pilearn_gym.agents.learner import Floats, Learner, Problem, normalised
from pilearn_gym.agents.method import Anytime
from pilearn_gym.agents.sampling.plan import GOLDEN, Plan, apportion

FIRST_SWEEPS = 20
GROWTH = 0.15  # the samples grow by this share between solves
PASSES = 5  # between solves, so that a run can end anywhere


class ModelLearner(Learner):
    """Counts, and solves its counts when it plans or is asked for a policy."""

    kind, state_type = "model", Counts
    _fitted: tuple[Any, Fit] | None = None

    def __init__(self, problem: Problem, adaptive: bool) -> None:
        super().__init__(problem)
        self.state = Counts.of(problem.mask)
        self.notes = {
            "adaptive": np.array(adaptive),
            "everywhere": np.array(False),
            "solved_at": np.array(0),
            "log_shares": np.zeros(problem.mask.shape),  # of all samples
            "wanted": np.zeros(problem.mask.shape),  # until the next solve
        }

    def replan(self) -> None:
        """Make room, or plan the next pass."""
        if self.state.is_full():
            self.state = self.state.grown()
            return
        mask, samples = self.problem.mask, self._samples
        self._reweigh_if_due(int(mask.sum()))
        if self.notes["solved_at"]:
            size = math.ceil(GROWTH * self.notes["solved_at"] / PASSES)
            plan = Plan.of(apportion(self.notes["wanted"], size, samples * GOLDEN % 1))
        else:
            plan = Plan.of(
                mask, 1 if self.notes["adaptive"] else max(1, samples // int(mask.sum()))
            )
        self.state = self.state._replace(plan=plan)

    def before_step(self) -> tuple[Floats, float]:
        """Make room, and follow the shares."""
        self.state.plan.abandon()
        if self.state.is_full():
            self.state = self.state.grown()
        self._reweigh_if_due(len(self.problem.mask))
        return self.notes["log_shares"], 1.0

    def with_discount(self, gamma: float) -> Learner:
        """Keep the counts, which do not depend on the objective."""
        self.problem.gamma = gamma
        return self

    def best_actions(self) -> NDArray[Any]:
        """Return the counted model's optimal policy."""
        return self._fit().best

    def h(self) -> Floats:
        """Return the counted model's bias, or discounted values."""
        return self._fit().h.copy()

    def xi(self) -> Floats:
        """Return the share of the samples that each state should have."""
        return normalised((np.exp(self.notes["log_shares"]) * self.problem.mask).sum(axis=1))

    def pi(self) -> Floats:
        """Return how each state's samples should be split among its actions."""
        return normalised(np.exp(self.notes["log_shares"]) * self.problem.mask)

    def attend_everywhere(self, everywhere: bool) -> None:
        """Aim at an h that is accurate in all states, not only in those that matter."""
        self.notes["everywhere"] = np.array(everywhere)

    @property
    def _samples(self) -> int:
        return int(self.state.run["samples"][0])

    def _reweigh_if_due(self, sweep: int) -> None:
        samples, notes = self._samples, self.notes
        if notes["adaptive"] and samples >= max(
            FIRST_SWEEPS * sweep, (1 + GROWTH) * notes["solved_at"]
        ):
            fit = self._fit()
            shares = target_shares(fit, self.problem, bool(notes["everywhere"]))
            self.notes = notes | {
                "solved_at": np.array(samples),
                "log_shares": np.log(shares + 1e-300),
                "wanted": top_up(fit.counts, shares, GROWTH * samples),
            }

    def _fit(self) -> Fit:
        key = self._samples, self.problem.gamma, int(self.problem.mask.sum())
        if self._fitted is None or self._fitted[0] != key:
            self._fitted = key, fit_model(self.state, self.problem)
        return self._fitted[1]


class ModelBasedAgent(Agent):
    """Counts transitions and solves the counted model. As a rule it needs the fewest samples.

    Args:
        sampling: "adaptive" sends samples to the pairs that could change the policy. "uniform"
            samples all pairs alike: the model-based row of the paper's Table 1.
        gamma, reward_range, seed: as for `PiLearningAgent`.
    """

    def __init__(
        self,
        *,
        sampling: Literal["adaptive", "uniform"] = "adaptive",
        gamma: float | None = None,
        reward_range: tuple[float, float] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(gamma=gamma, reward_range=reward_range, seed=seed)
        if sampling not in ("adaptive", "uniform"):
            raise ValueError(f"sampling must be 'adaptive' or 'uniform'; got {sampling!r}.")
        self.sampling = self._settings["sampling"] = sampling
        self._method = Anytime(
            lambda learner, problem, _: learner or ModelLearner(problem, sampling == "adaptive")
        )
