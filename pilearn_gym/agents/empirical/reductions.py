"""Counts that stand in for others, so that one planner serves every kind of problem."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pilearn_gym.agents.arrays import Floats
from pilearn_gym.agents.empirical.counts import (
    BY_SLOT,
    FREE,
    TIME,
    TIME_BY_REWARD,
    TIME_SQUARES,
    Counts,
)

WELL_KNOWN = 100  # samples of a state
_INSTANT = 1e-5  # of the mean duration: what a step that takes no time is planned to take


class Uniformisation(NamedTuple):
    """Schweitzer's (1971) data transformation, from steps with durations to ticks of equal length.

    A pair whose steps last D on average makes its move in a share tick/D of the ticks, and stays in
    place in the others. Values and optimal policies are those of the semi-Markov problem.

    Attributes:
        counts: the samples, with their durations.
        mean: the mean duration of a step.
        rates: tick/D for each pair.
    """

    counts: Counts
    tick: float
    mean: float
    rates: Floats

    @classmethod
    def of(cls, counts: Counts) -> "Uniformisation":
        """Choose the longest tick that no pair's mean duration is under."""
        n, time = counts.totals(), counts.durations[:, TIME]
        mean = float(time.sum() / max(n.sum(), 1)) or 1.0
        durations = np.maximum(
            np.divide(time, n, np.full(n.size, mean), where=n > 0), _INSTANT * mean
        )
        tick = min(float(durations.min()), mean)
        return cls(counts, tick, mean, tick / durations)

    def ticks(self, gamma: float) -> Counts:
        """Return the counts of ticks, for a discount of `gamma` a tick."""
        counts, decay = self.counts, (1 - gamma) / self.tick
        n, by_slot = counts.totals(), counts.durations[:, BY_SLOT:]
        pairs, ticked = counts.pairs.copy(), counts.widened(1)
        pairs["total"], pairs["centre"] = counts.mean_rewards() * n * gamma, 0
        ending_time = counts.durations[:, TIME] - by_slot.sum(axis=1)
        pairs["ended"] = np.maximum(pairs["ended"] - decay * ending_time, 0) * (pairs["ended"] > 0)
        ticked.weights[:, :-1] = np.maximum(counts.weights - decay * by_slot, 0)
        tried = np.flatnonzero(n)
        stay = tried, (counts.successors[tried] != FREE).sum(axis=1)
        ticked.successors[stay] = tried // counts.n_actions
        ticked.weights[stay] = (n / self.rates - n)[tried] + 1e-30
        return ticked._replace(pairs=pairs, durations=ticked.durations[:0])

    def moments(self, h: Floats, level: float, gamma: float, pairs: slice) -> tuple[Floats, Floats]:
        """Return some pairs' weights, and the variance that one sample gives their Q of a tick."""
        counts = self.counts.rows(pairs)._replace(h=h, gamma=1.0)
        n, _, variances = counts.moments()
        time, squares, product = (
            counts.durations[:, k] / n for k in (TIME, TIME_SQUARES, TIME_BY_REWARD)
        )
        ahead = h[counts.successors * (counts.successors != FREE)]
        mean = (counts.weights * ahead).sum(axis=1) / n
        # A sample is r + hⱼ − price·D, where time costs the gain, and what the discount takes.
        price = (level + (1 - gamma) * mean) / self.tick
        covariance = product + (counts.durations[:, BY_SLOT:] * ahead).sum(axis=1) / n
        covariance -= time * (counts.pairs["total"] / n + mean)
        spread = price**2 * np.maximum(squares - time**2, 0)
        # The counts lack the covariance of r and hⱼ, so the sum could come out below 0.
        total = np.maximum(
            variances + spread - 2 * price * covariance, (variances**0.5 - spread**0.5) ** 2
        )
        return counts.totals(), total * self.rates[pairs] ** 2


def without_false_traps(counts: Counts) -> Counts:
    """Take for untried the states that show no way to a well-known state, or to an end.

    At the edge of what trajectories have reached, a few samples can close into a trap that is not
    there. Over a long horizon its value would dwarf all others.
    """
    n = counts.h.size
    samples = counts.visits.reshape(n, -1).sum(axis=1)
    known = (samples >= WELL_KNOWN) | counts.pairs["ended"].reshape(n, -1).any(axis=1)
    doubted = np.flatnonzero(~known & (samples > 0)).astype(np.int32)
    if not (doubted.size and known.any()):
        return counts

    successors = counts.successors.reshape(n, -1)[doubted]
    rows, _ = used = np.nonzero(successors != FREE)
    backwards = np.ones(rows.size), (successors[used].astype(np.int32), doubted[rows])
    steps = csgraph.dijkstra(
        sparse.csr_matrix(backwards, shape=(n, n)), indices=np.flatnonzero(known), min_only=True
    )
    trapped = np.repeat(np.isinf(steps) & (samples > 0), counts.n_actions)
    return _without_moves(counts, trapped) if trapped.any() else counts


def bootstrapped(counts: Counts, ratio: float, rng: np.random.Generator) -> Counts:
    """Return counts with Dirichlet weights, as uncertain as those of weights / `ratio` samples."""
    weights, sums = counts.weights / np.float32(ratio), counts.pairs
    rng.standard_gamma(weights, dtype=np.float32, out=weights)
    ended = rng.standard_gamma(sums["ended"] / ratio) if sums["ended"].any() else 0.0
    ones = np.ones(weights.shape[1], np.float32)  # a product sums short rows sooner than `sum`
    scales = (counts.weights @ ones + sums["ended"]) / np.maximum(weights @ ones + ended, 1e-30)
    weights *= scales[:, None]
    if np.ndim(ended):
        sums = sums.copy()
        sums["ended"] = ended * scales
    return counts._replace(weights=weights, pairs=sums)


def ending_at(counts: Counts, pairs: NDArray[Any]) -> Counts:
    """Return counts in which these pairs end the episode."""
    sums = counts.pairs.copy()
    sums["ended"][pairs] = counts.totals()[pairs]
    return _without_moves(counts, pairs)._replace(pairs=sums)


def _without_moves(counts: Counts, pairs: NDArray[Any]) -> Counts:
    successors, weights = counts.successors.copy(), counts.weights.copy()
    successors[pairs], weights[pairs] = FREE, 0
    return counts._replace(successors=successors, weights=weights)
