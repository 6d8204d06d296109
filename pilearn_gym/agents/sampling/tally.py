"""Measuring r + γhⱼ for a fixed h: the compiled part of phased methods and of the certificate."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.learner import Floats, Records, records
from pilearn_gym.agents.sampling.plan import Plan, move_on, next_questions
from pilearn_gym.oracles.oracle import Batch


class Tally(NamedTuple):
    """The mean and variance of reward_weight·r + ahead[j] for each pair, over one round."""

    plan: Plan
    ahead: Floats
    reward_weight: float
    sums: Records  # taken around each pair's first sample, so that the variance keeps its digits

    @property
    def by_pair(self) -> bool:
        """Threads may update different pairs at once."""
        return True

    @classmethod
    def of(cls, quotas: NDArray[Any], ahead: Floats, reward_weight: float = 1.0) -> "Tally":
        """Plan (S, A) numbers of samples."""
        sums = records(quotas.shape, count="i8", first="f8", total="f8", squares="f8")
        return cls(Plan.of(quotas), ahead, reward_weight, sums)

    def propose(self, batch: Batch, count: int) -> int:
        """Ask for the round's next samples."""
        return next_questions(self.plan, batch, count)

    def update(self, batch: Batch, count: int) -> None:
        """Add the answers to their pairs' sums."""
        for k in range(count):
            ahead = 0.0 if batch.terminated[k] else self.ahead[batch.next_states[k]]
            value = self.reward_weight * batch.rewards[k] + ahead
            sums = self.sums[batch.states[k], batch.actions[k]]
            if sums.count == 0:
                sums.first = value
            sums.count += 1
            sums.total += value - sums.first
            sums.squares += (value - sums.first) ** 2
        move_on(self.plan, batch, count)

    def means(self) -> Floats:
        """Return the (S, A) means."""
        return self.sums["first"] + self.sums["total"] / np.maximum(self.sums["count"], 1)

    def variances(self) -> Floats:
        """Return the (S, A) unbiased sample variances."""
        n = np.maximum(self.sums["count"], 2)
        return np.maximum(self.sums["squares"] - self.sums["total"] ** 2 / n, 0) / (n - 1)
