"""Noticing that an env is no longer the one that the earlier samples came from."""

import numpy as np

from pilearn_gym.agents.sketch.sketch import Sketch
from pilearn_gym.agents.sketch.slots import moments

CHANGED = (
    "The new samples disagree with those of an earlier learn, so the env has changed or has hidden "
    "state. They are pooled, and the policy may suit neither. For a changed env, use a new agent."
)

_WATCHED = 10_000  # pairs
_CONVICTED = 50  # squared standard errors
_ROUNDING = 1e-5  # of a mean: the sums are in single precision


class ChangeWatch:
    """Keeps the most sampled pairs as they are, to set their means beside the later ones."""

    def __init__(self, sketch: Sketch) -> None:
        visits = sketch.problem.visits.ravel()
        pairs = np.argpartition(visits, max(visits.size - _WATCHED, 0))[-_WATCHED:]
        self._pairs = pairs[visits[pairs] > _CONVICTED]
        self._sketch, self._before = sketch, sketch.slots.of_pairs(self._pairs)

    def convicts(self) -> bool:
        """Whether some pair's mean of r + γhⱼ has moved by far more than chance explains."""
        slots = self._sketch.slots
        n, old, old_variances = moments(self._before._replace(h=slots.h, gamma=slots.gamma))
        _, new, variances = moments(slots.of_pairs(self._pairs))
        # With the larger variance, a rare outcome that only one side has seen counts for little.
        moved = (new - old) ** 2
        noise = np.maximum(old_variances, variances) + moved
        return bool((moved > _CONVICTED * noise / n + (_ROUNDING * new) ** 2).any())
