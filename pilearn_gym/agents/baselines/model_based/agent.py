"""The plug-in method: count the transitions, and solve the counted model."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.baselines.model_based.allocation import target_shares, top_up
from pilearn_gym.agents.baselines.model_based.counted_model import Fit, fit_model
from pilearn_gym.agents.baselines.model_based.counts import Counts
from pilearn_gym.agents.baselines.rounds import restored_round, saved_round
from pilearn_gym.agents.learner import Floats, Learner, Problem, normalised
from pilearn_gym.agents.method import Anytime
from pilearn_gym.agents.records import Arrays, resized
from pilearn_gym.agents.sampling.plan import GOLDEN, Plan, apportion
from pilearn_gym.agents.sketch.witness import WitnessedLearner

FIRST_SWEEPS = 20
GROWTH = 0.15  # the samples grow by this share between solves
PASSES = 5  # between solves, so that a run can end anywhere

_SAVED = "entries", "run"


class ModelLearner(WitnessedLearner):
    """Counts, and solves its counts when it plans or is asked for a policy."""

    kind = "model"
    _fitted: tuple[Any, Fit] | None = None

    def __init__(self, problem: Problem, adaptive: bool = True) -> None:
        super().__init__(problem)
        self.rule = Counts.of(problem.mask)
        self.notes = {
            "adaptive": np.array(adaptive),
            "everywhere": np.array(False),
            "solved_at": np.array(0),
            "log_shares": np.zeros(problem.mask.shape),  # of all samples
            "wanted": np.zeros(problem.mask.shape),  # until the next solve
        }

    def replan(self) -> None:
        """Make room, or plan the next pass."""
        if self.rule.is_full():
            self.rule = self.rule.grown()
            return
        self.renew_sketch()
        mask, samples = self.problem.mask, self._samples
        self._reweigh_if_due(int(mask.sum()))
        if self.notes["solved_at"]:
            size = math.ceil(GROWTH * self.notes["solved_at"] / PASSES)
            plan = Plan.of(apportion(self.notes["wanted"], size, samples * GOLDEN % 1))
        else:
            plan = Plan.of(
                mask, 1 if self.notes["adaptive"] else max(1, samples // int(mask.sum()))
            )
        self.rule = self.rule._replace(plan=plan)

    def saved(self) -> Arrays:
        """Return what `restore` needs."""
        return saved_round(self.rule, _SAVED) | self.notes

    def restore(self, saved: Arrays) -> None:
        """Take back what was saved."""
        self.rule = restored_round(self.rule, _SAVED, saved)
        self.notes = {name: saved[name] for name in self.notes}

    def take(self, steps: Sequence[Any]) -> None:
        """Count steps of a trajectory."""
        while self.rule.is_full(len(steps)):
            self.rule = self.rule.grown()
        super().take(steps)

    def resize(self, mask: NDArray[np.bool_]) -> None:
        """Take on a mask with another number of rows."""
        super().resize(mask)
        self.rule, self._fitted = self.rule.renumbered(len(mask)), None
        self.notes |= {k: resized(self.notes[k], len(mask)) for k in ("log_shares", "wanted")}

    def with_discount(self, gamma: float) -> Learner:
        """Keep the counts, which do not depend on the objective."""
        self.problem.gamma = gamma
        self.sketch.follow_problem()
        return self

    def best_actions(self) -> NDArray[Any]:
        """Return the counted model's optimal policy."""
        return self._fit().best

    def h(self) -> Floats:
        """Return the counted model's bias, or discounted values."""
        return self._fit().h.copy()

    def q_values(self) -> Floats:
        """Return the counted model's Q."""
        fit = self._fit()
        return np.where(fit.counts > 0, fit.h[:, None] - fit.shortfalls, -np.inf)

    def visits(self) -> NDArray[np.int64]:
        """Return the counts."""
        return self._fit().counts.astype(np.int64)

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
        return int(self.rule.run["samples"][0])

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
            self._fitted = key, self._solve()
        return self._fitted[1]

    def _solve(self) -> Fit:
        sketch, problem = self.sketch, self.problem
        if not sketch.cautious or problem.gamma is not None:
            return fit_model(self.rule, problem, sketch.penalties())
        # Along trajectories, look only as far ahead as the samples bear.
        nearer = replace(problem, gamma=sketch.solved().gamma)
        fit = fit_model(self.rule, nearer, sketch.penalties())
        return fit._replace(h=fit.h - sketch.xi() @ fit.h)


class ModelBasedAgent(Agent):
    """Counts transitions and solves the counted model.

    Args:
        sampling: "adaptive" sends samples to the pairs that could change the policy. "uniform"
            samples all pairs alike: the model-based row of the paper's Table 1.
        steer: steer the env's random numbers. Uniform sampling never does.
        gamma, reward_range, seed: as for `PiLearningAgent`.
    """

    def __init__(
        self,
        policy: Any = None,
        env: Any = None,
        *,
        sampling: Literal["adaptive", "uniform"] = "adaptive",
        steer: bool = True,
        gamma: float | None = None,
        reward_range: tuple[float, float] | None = None,
        seed: int | None = None,
        **sb3_settings: Any,
    ) -> None:
        super().__init__(
            policy, env, gamma=gamma, reward_range=reward_range, seed=seed, **sb3_settings
        )
        if sampling not in ("adaptive", "uniform"):
            raise ValueError(f"sampling must be 'adaptive' or 'uniform'; got {sampling!r}.")
        self.sampling = self._settings["sampling"] = sampling
        self.steer, adaptive = self._take_steer(steer), sampling == "adaptive"
        self._method = Anytime(partial(ModelLearner, adaptive=adaptive), self.steer and adaptive)
