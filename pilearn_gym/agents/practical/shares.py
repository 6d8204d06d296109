"""Where the next round's samples go."""

import math

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.records import Floats, any_in_row
from pilearn_gym.agents.sketch.planning import Values
from pilearn_gym.agents.sketch.slots import FREE, MOST_WEIGHT, Slots

Shares = NDArray[np.float32]

EVEN_SHARE = 0.2  # goes to all pairs alike, since a rare outcome can lie hidden behind any
BEST_WEIGHT = 0.3  # the best action's π beyond what its rivals call for, since h rests on it
LEAST_XI = 0.05  # of the mean, since bad luck can make the policy shun a good region
NEGLIGIBLE = 1e-6  # of the mean stake
SEARCH, MOST_SEARCH = 10.0, 0.9  # see `_search`


def next_shares(values: Values, xi: Floats, mask: NDArray[np.bool_], samples: int) -> Shares:
    """Return the (S, A) shares of a round that follows so many samples."""
    shares = stakes(values, xi if values.is_large else xi + LEAST_XI / xi.size, mask)
    shares *= np.float32(1 / (shares.sum(dtype=float) or 1))
    _spread(shares, EVEN_SHARE, mask)
    _spread(shares, *_search(values, xi, mask, samples))
    return shares


def hold_back(shares: Shares, size: float, slots: Slots, visits: NDArray[np.int64]) -> float:
    """Let a pair whose slots are nearly full at most double its samples. Return the round's size.

    In a large problem a few pairs can get thousands at once, all corrected under one early h.
    """
    crowded = (slots.successors[:, -3] != FREE).reshape(shares.shape)
    if not crowded.any():
        return size
    shares *= np.float32(size)
    np.minimum(shares, visits, out=shares, where=crowded, casting="unsafe")
    return max(float(shares.sum(dtype=float)), 1)


def levelled_quotas(
    values: Values, xi: Floats, mask: NDArray[np.bool_], visits: NDArray[np.int64], total: float
) -> NDArray[np.int64]:
    """Return the samples that bring all pairs that may matter to one count, with `total` in all.

    Steered pairs with equal counts have had equal luck, which cancels wherever they are compared.
    Where pairs have a long tail of outcomes, that is worth more than any finer division. The other
    pairs get the even share.
    """
    found, n_pairs = stakes(values, xi, mask), int(np.count_nonzero(mask))
    matters = mask & (found >= NEGLIGIBLE * found.sum(dtype=float) / n_pairs)
    del found
    share, below = _search(values, xi, mask, int(visits.sum()))
    if share > EVEN_SHARE:
        matters |= below
    counts = mask * math.ceil(EVEN_SHARE * total / n_pairs)
    np.maximum(counts, visits, out=counts)
    level = math.ceil((total - counts.sum(where=~matters)) / np.count_nonzero(matters))
    np.maximum(counts, level, out=counts, where=matters)
    counts -= visits
    return np.minimum(counts, int(MOST_WEIGHT), out=counts)


def stakes(values: Values, xi: Floats, mask: NDArray[np.bool_]) -> Shares:
    """Return √ξ·π·σ, where σ is the spread of r + γhⱼ.

    A rival's π falls by e for each standard error that it is behind. The best action is in every
    one of these contests, so it gets the root of their sum of squares.
    """
    found, unit = np.empty(mask.shape, np.float32), values.reward_span or 1.0
    for states, n, q, variances in values.blocks():
        best = np.arange(len(q)), values.policy[states]
        variances = variances / unit**2 + 1e-18
        squared_errors = variances / np.maximum(n, 1)
        behind = np.where(q > -np.inf, np.maximum(q[best], -1e300)[:, None] - q, 0) / unit
        z = behind / np.sqrt(squared_errors + squared_errors[best][:, None])
        pi = np.exp(-np.clip(z, 0, 50)) * mask[states]
        pi[best] = 0
        pi[best] = BEST_WEIGHT + np.sqrt(np.einsum("ia,ia->i", pi, pi))
        found[states] = np.sqrt(xi[states, None] * variances) * pi * mask[states]
    return found


def _search(
    values: Values, xi: Floats, mask: NDArray[np.bool_], samples: int
) -> tuple[float, NDArray[np.bool_]]:
    """Return a share and its pairs, for finding a way up to better states than the policy visits.

    A way that n samples have missed may have a chance of 1/n, so it may add the rise in h over n
    to a step's reward. It could start from any lower state, whatever ξ says.
    """
    h, live = values.h, any_in_row(mask)
    top, visited = h[live].max(), h[xi >= 0.1 * xi.max()].max()
    gain = (top - visited) * np.count_nonzero(mask) / max(samples, 1)
    share = min(SEARCH * gain / (values.reward_span or 1.0), MOST_SEARCH)
    return share, mask & (h < (top + visited) / 2)[:, None]


def _spread(shares: Shares, share: float, pairs: NDArray[np.bool_]) -> None:
    """Take a share from all, and give it to these pairs alike."""
    if share > 0 and (count := np.count_nonzero(pairs)):
        shares *= np.float32(1 - share)
        np.add(shares, np.float32(share / count), out=shares, where=pairs)
