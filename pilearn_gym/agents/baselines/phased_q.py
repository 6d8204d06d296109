"""Phased Q-learning (Kearns and Singh, 1999): each round is one backup from fresh samples."""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import kernel
from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.arrays import Records, records
from pilearn_gym.agents.baselines.greedy import greedy_actions, without_waiting
from pilearn_gym.agents.learner import Batch, Floats, Learner, Problem, Round
from pilearn_gym.agents.run import Method

PHASE_SHARE = 0.05  # a phase draws this share of all samples so far
DAMPING = 0.7  # of a backup, for average reward: a full one never settles on a periodic chain


class PhasedLearner(Learner):
    """Value iteration on sampled backups.

    Attributes:
        sums: of reward_weight·r + ahead[j] over the round, around each pair's first sample.
        drawn: the samples a pair of all finished rounds.
    """

    kind = "phased"
    saves: ClassVar[tuple[str, ...]] = "values", "q", "drawn", "ahead", "reward_weight", "sums"
    follows_trajectories = False
    is_thread_safe = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.values, self.q = np.zeros(len(problem.mask)), np.full(problem.mask.shape, -np.inf)
        self.drawn, self.round = 0.0, self._measure(1, self.values)

    def update(self, batch: Batch) -> None:
        """Add the transitions to their pairs' sums."""
        _add(self.sums, self.ahead, self.reward_weight, batch)

    def plan(self) -> Round:
        """Back up, and plan a longer phase."""
        self._back_up(self._means())
        return self._measure(PHASE_SHARE * self.drawn, self.values)

    def q_values(self) -> Floats:
        """Return the last finished phase's Q."""
        return self.q.copy()

    def best_actions(self) -> NDArray[Any]:
        """Return the greedy actions of the last finished phase."""
        return greedy_actions(self.q, self.problem, self.model.counts)

    def h(self) -> Floats:
        """Return the estimated bias, or discounted values."""
        return self.values.copy()

    def _measure(self, samples: float, values: Floats, reward_weight: float = 1.0) -> Round:
        """Return a round that measures reward_weight·r + γP·values, with so many samples a pair."""
        self.sums = records(self.q.shape, count="i8", first="f8", total="f8", squares="f8")
        self.ahead, self.reward_weight = self.problem.discount * values, reward_weight
        return Round(self.problem.mask * max(math.ceil(samples), 1))

    def _means(self) -> Floats:
        n = self.sums["count"]
        return np.where(n > 0, self.sums["first"] + self.sums["total"] / np.maximum(n, 1), -np.inf)

    def _back_up(self, q: Floats) -> None:
        best = without_waiting(q, self.problem, self.model.counts).max(axis=1)
        met = best > -np.inf
        change = np.where(met, best - self.values, 0)
        if self.problem.gamma is None and met.any():
            change = DAMPING * (change - change[met].mean()) * met
        self.q, self.values = q, self.values + change
        self.drawn += float(self.sums["count"].max())


@kernel
def _add(sums: Records, ahead: Floats, reward_weight: float, batch: Batch) -> None:
    for k in range(batch.states.size):
        value = 0.0 if batch.terminated[k] else ahead[batch.next_states[k]]
        value += reward_weight * batch.rewards[k]
        pair = sums[batch.states[k], batch.actions[k]]
        if pair.count == 0:
            pair.first = value
        pair.count += 1
        pair.total += value - pair.first
        pair.squares += (value - pair.first) ** 2


class PhasedQAgent(Agent):
    """A baseline: phased Q-learning, with phases that lengthen as the run goes on."""

    _method = Method(PhasedLearner)
