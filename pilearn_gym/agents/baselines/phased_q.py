"""Phased Q-learning (Kearns and Singh): each phase is one Bellman backup from fresh samples."""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.baselines.greedy import greedy_actions, without_waiting
from pilearn_gym.agents.baselines.rounds import restored_round, saved_round
from pilearn_gym.agents.learner import Floats, Problem
from pilearn_gym.agents.method import Anytime
from pilearn_gym.agents.records import Arrays
from pilearn_gym.agents.sampling.tally import Tally
from pilearn_gym.agents.sketch.witness import WitnessedLearner

PHASE_SHARE = 0.05  # a phase draws this share of all samples so far
DAMPING = 0.7  # of a backup, for average reward: a full one never settles on a periodic chain

_SAVED = "ahead", "reward_weight", "sums"


class PhasedLearner(WitnessedLearner):
    """Value iteration on sampled backups."""

    kind = "phased"
    _NOTES: ClassVar[tuple[str, ...]] = "h", "q", "drawn"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        shape = problem.mask.shape
        self.notes = {"h": np.zeros(shape[0]), "q": np.full(shape, -np.inf), "drawn": np.zeros(1)}
        self.rule = Tally.of(problem.mask, np.zeros(shape[0]))

    def replan(self) -> None:
        """Back up h, and plan a longer phase."""
        self.renew_sketch()
        q = np.where(self.rule.sums["count"] > 0, self.rule.means(), -np.inf)
        h, drawn = self._backed_up(q), self.notes["drawn"] + self.rule.sums["count"].max()
        quotas = self.problem.mask * math.ceil(PHASE_SHARE * drawn[0])
        phase = Tally.of(quotas, self.problem.discount * h)
        self.rule, self.notes = phase, {"h": h, "q": q, "drawn": drawn}

    def saved(self) -> Arrays:
        """Return what `restore` needs."""
        return saved_round(self.rule, _SAVED) | self.notes

    def restore(self, saved: Arrays) -> None:
        """Take back what was saved."""
        self.rule = restored_round(self.rule, _SAVED, saved)
        self.notes = {name: saved[name] for name in self._NOTES if name in saved}

    def q_values(self) -> Floats:
        """Return the last finished phase's Q."""
        return self.notes["q"].copy()

    def best_actions(self) -> NDArray[Any]:
        """Return the greedy actions of the last finished phase."""
        return greedy_actions(self.notes["q"], self.problem, self.sketch.slots)

    def h(self) -> Floats:
        """Return the estimated bias, or discounted values."""
        return self.notes["h"].copy()

    def _backed_up(self, q: Floats) -> Floats:
        h, best = self.notes["h"], without_waiting(q, self.problem, self.sketch.slots).max(axis=1)
        met = best > -np.inf
        change = np.where(met, best - h, 0)
        if self.problem.gamma is None:
            change = DAMPING * (change - change[met].mean()) * met
        return h + change


class PhasedQAgent(Agent):
    """A baseline: phased Q-learning, with phases that lengthen as the run goes on."""

    _method = Anytime(PhasedLearner, bound_to_rounds="PhasedQAgent")
