"""What an agent from a version 1 file knew: estimates, but no successors to plan on."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.problem import Problem
from pilearn_gym.agents.records import Floats


class Inheritance(NamedTuple):
    """Old and new estimates are averaged by their samples, so the old fade as learning goes on."""

    policy: NDArray[np.int64]
    h: Floats
    advantages: Floats  # (S, A), Q − h
    counts: Floats
    xi: Floats
    pi: Floats

    def blend(self, name: str, new: Floats, problem: Problem) -> Floats:
        """Average h, xi or pi."""
        samples, old = problem.visits.sum(), getattr(self, name)
        return old + samples / max(samples + self.counts.sum(), 1) * (new - old)

    def blend_q(self, q: Floats, h: Floats, problem: Problem) -> Floats:
        """Average Q − h for each pair, and add the averaged h."""
        new = np.where(q > -np.inf, problem.visits, 0)
        total = new + self.counts
        sums = new * np.where(new > 0, q - h[:, None], 0) + self.counts * self.advantages
        advantages = np.where(total > 0, sums / np.maximum(total, 1e-300), -np.inf)
        return advantages + self.blend("h", h, problem)[:, None]

    def best_actions(self, q: Floats, problem: Problem) -> NDArray[Any]:
        """Return the best actions by the averaged Q, and the old ones where nothing is new."""
        return np.where(problem.visits.any(axis=1), q.argmax(axis=1), self.policy)
