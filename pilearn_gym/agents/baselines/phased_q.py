"""Phased Q-learning (Kearns and Singh): each phase is one Bellman backup from fresh samples."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.learner import Floats, Learner, Problem, best_tried
from pilearn_gym.agents.method import Anytime
from pilearn_gym.agents.sampling.tally import Tally

PHASE_SHARE = 0.05  # a phase draws this share of all samples so far
DAMPING = 0.7  # of a backup, for average reward: a full one never settles on a periodic chain


class PhasedLearner(Learner):
    """Value iteration on sampled backups."""

    kind, state_type = "phased", Tally

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        shape = problem.mask.shape
        self.notes = {"h": np.zeros(shape[0]), "q": np.full(shape, -np.inf), "drawn": np.zeros(1)}
        self.state = Tally.of(problem.mask, np.zeros(shape[0]))

    def replan(self) -> None:
        """Back up h, and plan a longer phase."""
        q = np.where(self.state.sums["count"] > 0, self.state.means(), -np.inf)
        h, drawn = self._backed_up(q), self.notes["drawn"] + self.state.sums["count"].max()
        quotas = self.problem.mask * math.ceil(PHASE_SHARE * drawn[0])
        phase = Tally.of(quotas, self.problem.discount * h)
        self.state, self.notes = phase, {"h": h, "q": q, "drawn": drawn}

    def best_actions(self) -> NDArray[Any]:
        """Return the greedy actions of the last finished phase."""
        q = self.notes["q"]
        return best_tried(q, q > -np.inf, self.problem.mask)

    def h(self) -> Floats:
        """Return the estimated bias, or discounted values."""
        return self.notes["h"].copy()

    def _backed_up(self, q: Floats) -> Floats:
        h, best = self.notes["h"], q.max(axis=1)
        met = best > -np.inf
        change = np.where(met, best - h, 0)
        if self.problem.gamma is None:
            change = DAMPING * (change - change[met].mean()) * met
        return h + change


class PhasedQAgent(Agent):
    """A baseline: phased Q-learning, with phases that lengthen as the run goes on."""

    _method = Anytime(lambda learner, problem, _: learner or PhasedLearner(problem), "PhasedQAgent")
