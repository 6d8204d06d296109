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
from pilearn_gym.mdp.dead_ends import safe_pairs

WELL_KNOWN = 100  # samples of a state
NEGLECTED = 0.05  # of the mean count, under which a pair is neglected
_SURE_LOOP = 10  # samples of a pair
# A tick is as long as the shortest step that is known to take time, within these shares of a
# typical one. Short ticks slow Newton's method down, and long ones need more passes of `refunded`.
_SHORTEST_TICK, _LONGEST_PADDING = 1e-3, 0.05
_TIMED_WELL = 10  # samples of a pair
_INSTANT_FOR_SURE = 200  # samples of a pair, none of which took any time


class Uniformisation(NamedTuple):
    """Schweitzer's (1971) data transformation, from steps with durations to ticks of equal length.

    A pair whose steps last D on average makes its move in a share tick/D of the ticks, and stays in
    place in the others. Values and optimal policies are those of the semi-Markov problem.

    A step that is shorter than a tick, or takes no time, is padded to one, and is paid what the
    padding would have earned. At the solution that cancels, as in Dinkelbach's (1967) method.

    Attributes:
        counts: the samples, with their durations.
        mean: the mean duration of a step.
        rates: tick/D for each pair.
        padding: the share of each pair's D that is padding.
    """

    counts: Counts
    tick: float
    mean: float
    rates: Floats
    padding: Floats

    @classmethod
    def of(cls, counts: Counts) -> "Uniformisation":
        """Choose the tick."""
        n, time = counts.totals(), counts.durations[:, TIME]
        mean, takes_time = float(time.sum() / max(n.sum(), 1)) or 1.0, time > 0
        durations = np.divide(time, n, np.full(n.size, mean), where=n > 0)
        typical = np.exp(np.log(durations[takes_time]).mean()) if takes_time.any() else 1.0
        shortest = durations.min(where=takes_time & (n >= _TIMED_WELL), initial=np.inf)
        least = np.clip(shortest, _SHORTEST_TICK * typical, _LONGEST_PADDING * typical)
        padded = np.maximum(durations, least)
        tick = min(float(padded.min()), mean)
        return cls(counts, tick, mean, tick / padded, 1 - durations / padded)

    def refunded(self, ticks: Counts, h: Floats, level: float, gamma: float) -> Counts:
        """Return the counts of ticks, with their padding paid for at this solution's prices."""
        prices, pairs = np.repeat(level + (1 - gamma) * h, ticks.n_actions), ticks.pairs.copy()
        pairs["centre"] = prices * self.padding / (gamma + (1 - gamma) * self.padding)
        return ticks._replace(pairs=pairs)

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
        # To stay in place for no time is no choice. A truncated episode may end with such a step.
        idle = (counts.durations[tried, TIME] == 0) & (stay[1] == 1) & (pairs["ended"][tried] == 0)
        idle = tried[idle & (counts.successors[tried, 0] == tried // counts.n_actions)]
        ticked.successors[idle], ticked.weights[idle] = FREE, 0
        return ticked._replace(
            pairs=pairs, rewards=ticked.rewards[:0], durations=ticked.durations[:0]
        )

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
        # Without the covariance of r and hⱼ, the sum could come out below 0.
        total = np.maximum(
            variances + spread - 2 * price * covariance, (variances**0.5 - spread**0.5) ** 2
        )
        return counts.totals(), total * self.rates[pairs] ** 2


def instant_loop(counts: Counts) -> tuple[int, int] | None:
    """Return a state and an action of a loop that is known to take no time, if there is one."""
    instant = (counts.durations[:, TIME] == 0) & (counts.pairs["ended"] == 0)
    looping = _closed(counts, instant & (counts.visits >= _INSTANT_FOR_SURE))
    if not looping.any():
        return None
    pair, seen = int(looping.argmax()), set()
    while pair not in seen:  # some of these only lead into the loop
        seen.add(pair)
        state = int(counts.successors[pair, 0])
        pair = state * counts.n_actions + int(looping[state].argmax())
    return divmod(pair, counts.n_actions)


def without_artefacts(counts: Counts) -> Counts:
    """Return the counts of trajectories, less the loops and traps that few samples make up."""
    tried, excess = np.flatnonzero(counts.visits), np.zeros(counts.visits.size)
    rows = counts.rows(tried)
    n, rewards = rows.totals(), rows.mean_rewards()
    times = rows.durations[:, TIME] / n if counts.is_timed() else np.ones(n.size)
    excess[tried] = np.maximum(rewards - times * (n @ rewards) / (n @ times or 1), 0)
    return _without_false_traps(_without_false_loops(counts, excess), excess)


def _without_false_loops(counts: Counts, excess: Floats) -> Counts:
    """Take from any loop of neglected pairs the `excess` of its rewards over the samples' mean.

    Of many pairs that were tried once, some stayed in place by chance. One that pays well would
    seem to do so for ever, and be worth any detour. A loop that is real soon has more samples.
    """
    visits = counts.visits
    few = min(NEGLECTED * visits.sum() / max(np.count_nonzero(visits), 1), _SURE_LOOP)
    looping = _closed(counts, (visits > 0) & (visits < few) & (counts.pairs["ended"] == 0)).ravel()
    if not looping.any() or counts.is_deterministic():
        return counts
    pairs = counts.pairs.copy()
    pairs["centre"][looping] -= excess[looping]
    return counts._replace(pairs=pairs)


def _without_false_traps(counts: Counts, excess: Floats) -> Counts:
    """Treat as untried any state with no observed path to a well-known state, a prize or an end.

    At the edge of what trajectories have reached, a few samples can close into a trap that is not
    there. Over a long horizon its value would dwarf all others.
    """
    n = counts.h.size
    samples = counts.visits.reshape(n, -1).sum(axis=1)
    is_prize = (excess > 0) & (counts.visits >= _SURE_LOOP)
    known = (samples >= WELL_KNOWN) | (is_prize | (counts.pairs["ended"] > 0)).reshape(n, -1).any(1)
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


def _closed(counts: Counts, pairs: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the (S, A) part of some pairs among which a policy can stay for ever."""
    rows, slots = np.nonzero(counts.successors[chosen := np.flatnonzero(pairs)] != FREE)
    moves = chosen[rows], counts.successors[chosen[rows], slots]
    return safe_pairs(pairs.reshape(counts.h.size, -1), *moves)


def ending_at(counts: Counts, pairs: NDArray[Any]) -> Counts:
    """Return counts in which these pairs end the episode."""
    sums = counts.pairs.copy()
    sums["ended"][pairs] = counts.totals()[pairs]
    return _without_moves(counts, pairs)._replace(pairs=sums)


def _without_moves(counts: Counts, pairs: NDArray[Any]) -> Counts:
    successors, weights = counts.successors.copy(), counts.weights.copy()
    successors[pairs], weights[pairs] = FREE, 0
    return counts._replace(successors=successors, weights=weights)
