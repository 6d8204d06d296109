"""Drawing models that the samples could as well have come from."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.arrays import Floats
from pilearn_gym.agents.empirical.counts import BY_SLOT, TIME, Counts
from pilearn_gym.agents.empirical.planning import Values


def resample(
    values: Values, start: Floats, ratio: float, is_walked: bool, rng: np.random.Generator
) -> Values:
    """Return such a model unsolved, with the h of `values` and with no pessimism.

    Each pair's probabilities are drawn by the Bayesian bootstrap (Rubin, 1981). The part of its
    reward that is known to come with a successor follows them, and the rest is drawn from a normal
    law. The errors are those of weights / `ratio` samples.
    """
    values, rates = values.without_bonus(), values.rates()
    before = values.timing.counts if values.timing else values.operator.counts
    # A flat h leaves the rewards' own noise. Its height is part of the price of time.
    height = 0.0 if values.ends else float(start @ values.h)
    price = (values.level + (1 - values.gamma) * height) / values.tick
    noise = replace(values, h=np.full_like(values.h, height)).errors(shrink=False)
    noise /= rates

    z = ratio**0.5 * rng.standard_normal(noise.shape, np.float32)
    counts, shifts = _with_dirichlet_weights(before, ratio, rng), np.zeros_like(noise)
    if before.rewards.size:
        rows = before.rows(noisy := np.flatnonzero(noise.ravel() * before.totals()))
        probabilities, deviations = _probabilities(rows), _deviations(rows, price)
        explained = (probabilities * deviations**2).sum(axis=1) / np.maximum(rows.totals(), 1)
        noise.flat[noisy] = np.sqrt(np.maximum(noise.flat[noisy] ** 2 - explained, 0))
        shifts.flat[noisy] = (_probabilities(counts.rows(noisy)) * deviations).sum(axis=1)
    noise *= z
    if is_walked:
        _bend_within_rewards(noise, shifts, before, price)
    noise += shifts
    del z, shifts

    pairs, amounts = _paid_on_ending(before)
    more = amounts * (counts.pairs["ended"][pairs] - before.pairs["ended"][pairs])
    noise.flat[pairs] = more / before.rows(pairs).totals()
    noise *= rates
    if values.timing:
        counts = values.timing._replace(counts=counts).ticks(values.gamma)
    return replace(values, operator=values.operator._replace(counts=counts)).with_bonus(noise)


def _with_dirichlet_weights(counts: Counts, ratio: float, rng: np.random.Generator) -> Counts:
    weights, sums = counts.weights / np.float32(ratio), counts.pairs
    rng.standard_gamma(weights, dtype=np.float32, out=weights)
    ended = rng.standard_gamma(sums["ended"] / ratio) if sums["ended"].any() else 0.0
    ones = np.ones(weights.shape[1], np.float32)  # a product sums short rows sooner than `sum`
    drawn = weights @ ones + ended
    scales = (counts.weights @ ones + sums["ended"]) / np.maximum(drawn, 1e-30)
    weights *= scales[:, None]
    # A float32 draw is exactly 0 once in millions, and a pair must not be left with no outcome.
    np.copyto(weights, counts.weights, where=(drawn == 0)[:, None])
    if np.ndim(ended):
        sums = sums.copy()
        sums["ended"] = ended * scales
    return counts._replace(weights=weights, pairs=sums)


def _outcomes(counts: Counts) -> Floats:
    """Return the weights of each pair's slots, and in a last column that of ending the episode."""
    return np.column_stack([counts.weights, counts.pairs["ended"]])


def _probabilities(counts: Counts) -> Floats:
    return _outcomes(counts) / np.maximum(counts.totals(), 1e-30)[:, None]


def _deviations(counts: Counts, price: float) -> Floats:
    """Return how far the mean of r − price·D is from its pair's, for each outcome."""
    sums, total, n = counts.rewards, counts.pairs["total"], counts.totals()[:, None]
    if counts.is_timed():
        sums = sums - price * counts.durations[:, BY_SLOT:]
        total = total - price * counts.durations[:, TIME]
    sums = np.column_stack([sums, total - sums.sum(axis=1, where=counts.weights > 0)])
    weights = _outcomes(counts)
    return np.divide(sums, weights, np.zeros_like(sums), where=weights > 0) - total[:, None] / n


def _bend_within_rewards(
    noise: NDArray[Any], shifts: NDArray[Any], counts: Counts, price: float
) -> None:
    """Keep the (S, A) errors from taking the shifted mean rewards past the extremes of all samples.

    Where a pair has few samples, a normal error could turn a large and skewed cost into a gain. An
    error of the duration gets room too, up to the price of the whole step.
    """
    means, (lowest, highest) = counts.mean_rewards().reshape(noise.shape), counts.extremes[:2]
    means += shifts
    room = np.where(noise > 0, highest - means, lowest - means)
    if counts.is_timed():
        times = counts.durations[:, TIME] / np.maximum(counts.totals(), 1e-30)
        room += np.copysign(price * times.reshape(noise.shape), noise)
    has_room = room * noise > 0  # aggregation can take a mean beyond them
    noise[has_room] = -room[has_room] * np.expm1(-noise[has_room] / room[has_room])


def _paid_on_ending(counts: Counts) -> tuple[NDArray[Any], Floats]:
    """Return the pairs whose reward depends only on whether they end, and what ending adds to it.

    A goal is the usual case, and shows with no rewards by slot. Were its reward resampled apart
    from its probability, a pair that seldom reaches it could seem to pay many times over.
    """
    pairs = np.flatnonzero((counts.pairs["ended"] > 0) & (counts.pairs["squares"] > 0))
    rows = counts.rows(pairs)
    total, squares, ended = (rows.pairs[name] for name in ("total", "squares", "ended"))
    # If all rewards are `centre` or one other, then so many are the other.
    others = total**2 / squares
    sign = np.isclose(others, ended, 1e-4) * 1.0 - np.isclose(others, rows.totals() - ended, 1e-4)
    fits = (sign != 0) & (total != 0)
    return pairs[fits], (sign * squares)[fits] / total[fits]
