"""Noticing that an env is no longer the one that the earlier samples came from."""

import numpy as np

from pilearn_gym.agents.empirical.model import EmpiricalModel

CHANGED = (
    "The new samples disagree with those of an earlier learn, so the env has changed or has hidden "
    "state. They are pooled, and the policy may suit neither. For a changed env, use a new agent."
)

_WATCHED = 10_000  # pairs
_FEWEST = 20  # samples
_SIGNIFICANT = 50  # squared standard errors
_ROUNDING = 1e-5  # of a mean: the sums are in single precision


class ChangeWatch:
    """Keeps a copy of the most sampled pairs, for a two-sample test against their later samples."""

    def __init__(self, model: EmpiricalModel) -> None:
        visits = model.counts.visits
        pairs = np.argpartition(visits, max(visits.size - _WATCHED, 0))[-_WATCHED:]
        self._pairs = pairs[visits[pairs] >= _FEWEST]
        self._before = model.counts.rows(self._pairs)

    def has_changed(self, model: EmpiricalModel) -> bool:
        """Whether some pair's mean of r + γhⱼ has moved by over seven standard errors."""
        now = model.counts.rows(self._pairs)
        n, old, old_variances = self._before._replace(h=now.h, gamma=now.gamma).moments()
        pooled, means, variances = now.moments()
        added = now.visits - self._before.visits
        # The new samples can be told from the old ones, unless some were aggregated.
        apart = (now.pairs["moved"] == 0) & (pooled == n + added) & (added > 0)
        m, share = np.where(apart, added, np.inf), np.where(apart, added / pooled, 1)
        moved = ((means - old) / share) ** 2
        new_variances = (variances - (1 - share) * (old_variances + share * moved)) / share
        # With the larger variance, a rare outcome that only one side has seen counts for little.
        unseen = moved / np.where(apart, np.minimum(m, n), 1)
        expected = (np.maximum(old_variances, new_variances) + unseen) * (1 / n + 1 / m)
        return bool((moved > _SIGNIFICANT * expected + (_ROUNDING * means / share) ** 2).any())
