"""Noticing that an env is no longer the one that the earlier samples came from."""

import numpy as np

from pilearn_gym.agents.sketch.sketch import Sketch
from pilearn_gym.agents.sketch.slots import moments

CHANGED = (
    "The new samples disagree with those of an earlier learn, so the env has changed or has hidden "
    "state. They are pooled, and the policy may suit neither. For a changed env, use a new agent."
)

_WATCHED = 10_000  # pairs
_FEWEST = 20  # samples
_CONVICTED = 50  # squared standard errors
_ROUNDING = 1e-5  # of a mean: the sums are in single precision


class ChangeWatch:
    """Keeps the most sampled pairs as they are, to set their means beside the later ones."""

    def __init__(self, sketch: Sketch) -> None:
        visits = sketch.problem.visits.ravel()
        pairs = np.argpartition(visits, max(visits.size - _WATCHED, 0))[-_WATCHED:]
        self._pairs = pairs[visits[pairs] >= _FEWEST]
        self._visits = visits[self._pairs]
        self._sketch, self._before = sketch, sketch.slots.of_pairs(self._pairs)

    def convicts(self) -> bool:
        """Whether some pair's mean of r + γhⱼ has moved by far more than chance explains."""
        slots = self._sketch.slots
        n, old, old_variances = moments(self._before._replace(h=slots.h, gamma=slots.gamma))
        now = slots.of_pairs(self._pairs)
        pooled, means, variances = moments(now)
        added = self._sketch.problem.visits.ravel()[self._pairs] - self._visits
        # The new samples can be told from the old ones, unless slots were merged or weighed down.
        apart = (now.pairs["moved"] == 0) & (pooled == n + added) & (added > 0)
        m, share = np.where(apart, added, np.inf), np.where(apart, added / pooled, 1)
        moved = ((means - old) / share) ** 2
        new_variances = (variances - (1 - share) * (old_variances + share * moved)) / share
        # With the larger variance, a rare outcome that only one side has seen counts for little.
        unseen = moved / np.where(apart, np.minimum(m, n), 1)
        by_chance = (np.maximum(old_variances, new_variances) + unseen) * (1 / n + 1 / m)
        return bool((moved > _CONVICTED * by_chance + (_ROUNDING * means / share) ** 2).any())
