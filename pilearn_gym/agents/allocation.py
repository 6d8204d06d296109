"""Where the next round's samples go: Neyman allocation, weighted by the decisions at stake."""

import math

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.arrays import Floats, any_in_row
from pilearn_gym.agents.empirical.counts import FREE, MOST_WEIGHT
from pilearn_gym.agents.empirical.model import STEERED, EmpiricalModel
from pilearn_gym.agents.empirical.planning import Values, largeness
from pilearn_gym.agents.rounds import GOLDEN, apportion

Shares = NDArray[np.float32]

GROWTH = 0.3  # a round adds this share of all samples so far, and up to 1 where planning is costly
UNIFORM_SHARE = 0.2  # goes to all pairs alike, since a rare outcome can lie hidden behind any
BEST_WEIGHT = 0.3  # the best action's π beyond what its rivals call for, since h rests on it
NEGLIGIBLE = 1e-6  # of the mean weight
SEARCH, MOST_SEARCH = 10.0, 0.9  # see `_search`
USEFUL_VARIANCE_RATIO = 0.85  # steering counts as working below this
MANY_OUTCOMES = 0.2  # the share of pairs that fill eight slots, in a problem with long tails
MANY_SUCCESSORS = 6  # the pilot's eight samples of a pair can show so many


def pilot(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return √n of the n pairs, evenly spread. Sampled first, they inform `shares_numbers`."""
    pairs, chosen = np.flatnonzero(mask), np.zeros_like(mask)
    spread = (np.arange(math.isqrt(pairs.size)) * GOLDEN + 0.5) % 1
    chosen.flat[pairs[(spread * pairs.size).astype(int)]] = True
    return chosen


def shares_numbers(model: EmpiricalModel) -> bool:
    """Whether steered pairs should have common random numbers: only if they have many outcomes.

    Then the errors are large, and cancel where pairs are compared. Otherwise there is little to
    gain, and all pairs would miss the same rare outcome.
    """
    counts = model.counts
    many = np.count_nonzero(counts.successors[:, MANY_SUCCESSORS - 1] != FREE)
    return bool(many > MANY_OUTCOMES * np.count_nonzero(counts.visits))


def next_quotas(
    model: EmpiricalModel, values: Values, xi: Floats, may_level: bool
) -> NDArray[np.int64]:
    """Return the (S, A) samples of the next round."""
    mask, samples, n_pairs = model.problem.mask, model.samples, int(model.problem.mask.sum())
    counts = model.counts
    many_outcomes = np.count_nonzero(counts.overflow()) > MANY_OUTCOMES * n_pairs
    # Aggregated successors need a fresh h, so only then are rounds short at any size.
    growth = GROWTH if many_outcomes else GROWTH + (1 - GROWTH) * largeness(len(mask))
    size = max(growth * samples, n_pairs)
    search, below = _search(values, xi, mask, samples)

    steering_works = model.share(STEERED) > 0.5 and model.variance_ratio < USEFUL_VARIANCE_RATIO
    if steering_works and many_outcomes and may_level:
        weights = allocation_weights(values, xi, mask)
        matters = mask & (weights >= NEGLIGIBLE * weights.sum(dtype=float) / n_pairs)
        matters |= below & (search > UNIFORM_SHARE)
        return _levelled(matters, mask, model.visits, samples + size)

    shares = allocation_weights(values, xi, mask)
    # Where no choice seems in doubt, only the uniform share is left, to look for rare outcomes.
    shares *= np.float32(1 / (shares.sum(dtype=float) + NEGLIGIBLE))
    _spread(shares, UNIFORM_SHARE, mask)
    _spread(shares, search, below)
    shares *= np.float32(min(size / shares.sum(dtype=float), MOST_WEIGHT / shares.max()))
    # A pair with at most two free slots at most doubles its samples, or thousands might be
    # aggregated under one early h.
    crowded = (counts.successors[:, -3] != FREE).reshape(mask.shape)
    np.minimum(shares, model.visits, out=shares, where=crowded, casting="unsafe")
    return apportion(shares, max(int(shares.sum(dtype=float)), 1), samples * GOLDEN % 1)


def allocation_weights(values: Values, xi: Floats, mask: NDArray[np.bool_]) -> Shares:
    """Return √ξ·π·σ, where σ is the standard deviation of r + γhⱼ.

    π is e⁻ᶻ for an action that is z standard errors behind the best one. The best action is in all
    these comparisons, so it gets their Euclidean norm, as in optimal computing budget allocation
    (Chen, Lin, Yücesan and Chick, 2000).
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


def _levelled(
    matters: NDArray[np.bool_], mask: NDArray[np.bool_], visits: NDArray[np.int64], total: float
) -> NDArray[np.int64]:
    """Return the samples that bring all pairs that matter to one count, with `total` in all.

    Steered pairs with equal counts have had common random numbers, whose errors cancel wherever
    the pairs are compared. With a long tail of outcomes, that is worth more than any finer
    allocation. The other pairs get the uniform share.
    """
    counts = mask * math.ceil(UNIFORM_SHARE * total / np.count_nonzero(mask))
    np.maximum(counts, visits, out=counts)
    level = math.ceil((total - counts.sum(where=~matters)) / np.count_nonzero(matters))
    np.maximum(counts, level, out=counts, where=matters)
    counts -= visits
    return np.minimum(counts, int(MOST_WEIGHT), out=counts)


def _search(
    values: Values, xi: Floats, mask: NDArray[np.bool_], samples: int
) -> tuple[float, NDArray[np.bool_]]:
    """Return a share and its pairs, for finding a way up to better states than the policy visits.

    A transition that n samples have missed may have a probability of 1/n, so it may add the rise in
    h over n to a step's reward. It could start from any lower state, whatever ξ says.
    """
    h, live = values.h, any_in_row(mask)
    top, visited = h[live].max(), h[xi >= 0.1 * xi.max()].max()
    possible_rise = (
        (top - visited) * np.count_nonzero(mask) / max(samples, 1) * values.rates().mean()
    )
    share = min(SEARCH * possible_rise / (values.reward_span or 1.0), MOST_SEARCH)
    return share, mask & (h < (top + visited) / 2)[:, None]


def _spread(shares: Shares, share: float, pairs: NDArray[np.bool_]) -> None:
    """Take a share from all, and give it to these pairs alike."""
    if share > 0 and (count := np.count_nonzero(pairs)):
        shares *= np.float32(1 - share)
        np.add(shares, np.float32(share / count), out=shares, where=pairs)


class VarianceRatio:
    """Measures the variance of a mean of steered samples, over that of independent ones.

    From n to m independent samples, a mean moves by σ²(1/n − 1/m) in mean square. The ratio is the
    move that a round really gives some means, over that. It cannot be known beforehand: a simulator
    may ignore its generator, or draw a hundred numbers.
    """

    NOTHING = np.zeros((4, 0))
    _WATCHED = 256  # states
    _MEMORY = 0.6  # of earlier rounds, since all pairs share one round's random numbers

    @classmethod
    def watch(cls, model: EmpiricalModel, policy: NDArray[np.int64], xi: Floats) -> Floats:
        """Return the policy's pairs in the states of largest ξ, with their ξ, weights and means."""
        states = np.argpartition(xi, max(xi.size - cls._WATCHED, 0))[-cls._WATCHED :]
        states = states[model.visits[states, policy[states]] > 0]  # some may not be open yet
        pairs = states * model.counts.n_actions + policy[states]
        return np.vstack([pairs, xi[states], *model.counts.rows(pairs).moments()[:2]])

    @classmethod
    def measure(cls, model: EmpiricalModel, watched: Floats) -> float:
        """Return the model's new ratio. h must not have moved since `watch`."""
        pairs, xi, old_n, old_means = watched
        n, means, variances = model.counts.rows(pairs.astype(np.int64)).moments()
        if not (expected := xi @ (variances * (1 / old_n - 1 / n))) > 0:
            return model.variance_ratio
        seen = min(xi @ (means - old_means) ** 2 / expected, 3)
        return float(cls._MEMORY * model.variance_ratio + (1 - cls._MEMORY) * seen)
