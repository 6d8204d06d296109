"""Transition counts, in a fixed number of slots for each pair, and the sums of its rewards.

A successor j that finds no free slot is aggregated with the kept one k whose h is nearest, and
γ(hⱼ − hₖ) is added to the reward. So r + γPh is still the mean over all of the pair's samples, and
the slots only have to tell how that mean will move when h does.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import inlined, kernel
from pilearn_gym._internals import finder
from pilearn_gym.agents.arrays import Floats, Records, records, resized
from pilearn_gym.oracles.oracle import Batch

SLOTS = 8
FREE = 0xFFFFFFFF
MOST_WEIGHT = 2.0**22  # kept of a pair, and added in a round: a float32 counts exactly to 2²⁴
_OUTLYING = 0.25  # of the range of h over the slots: a successor this far from all gets its own
_REPEATS = 1000  # samples with no new outcome, after which an env counts as deterministic

# The first columns of `Counts.durations`. One for each slot follows.
TIME, TIME_SQUARES, TIME_BY_REWARD, BY_SLOT = range(4)

_find = finder(SLOTS)


class Counts(NamedTuple):
    """Rows are pairs, numbered i·A + a. Used slots come first.

    Attributes:
        pairs: sums of rewards, taken around `centre` so that their variance keeps its digits; the
            weight that `ended` an episode; and the weight that was `moved` to another's slot.
        rewards: the part of each pair's `total` that came with each slot. Until `with_slot_rewards`
            is called it has no rows, and rewards count as independent of successors.
        durations: sums of `effective_duration`. It has no rows if the problem has no durations.
        visits: the samples of each pair. Its weight may be less; see `forget`.
        extremes: the least and the greatest reward of any sample, and then the same for its
            distance from its pair's `centre`.
    """

    n_actions: int
    gamma: float
    successors: NDArray[np.uint32]
    weights: NDArray[np.float32]
    pairs: Records
    rewards: Floats
    durations: Floats
    visits: NDArray[np.int64]
    h: Floats
    extremes: Floats

    @classmethod
    def of(cls, n_states: int, n_actions: int, gamma: float, timed: bool = False) -> "Counts":
        """Start with no samples."""
        n = n_states * n_actions
        return cls(
            n_actions,
            gamma,
            np.full((n, SLOTS), FREE, np.uint32),
            np.zeros((n, SLOTS), np.float32),
            records(n, total="f8", centre="f4", squares="f4", ended="f4", moved="f4"),
            np.zeros((0, SLOTS)),
            np.zeros((n * timed, BY_SLOT + SLOTS)),
            np.zeros(n, np.int64),
            np.zeros(n_states),
            np.array([np.inf, -np.inf, 0, 0]),
        )

    def resized(self, n_states: int) -> "Counts":
        """Return the same samples, with room for so many states."""
        n = n_states * self.n_actions
        return self._replace(
            successors=resized(self.successors, n, FREE),
            weights=resized(self.weights, n),
            pairs=resized(self.pairs, n),
            rewards=resized(self.rewards, n * bool(self.rewards.size)),
            durations=resized(self.durations, n * bool(self.durations.size)),
            visits=resized(self.visits, n),
            h=resized(self.h, n_states, self.h.min()),
        )

    def widened(self, more: int) -> "Counts":
        """Return a copy with more slots for each pair."""
        padding = (0, 0), (0, more)
        return self._replace(
            successors=np.pad(self.successors, padding, constant_values=FREE),
            weights=np.pad(self.weights, padding),
            rewards=np.pad(self.rewards, padding),
            durations=np.pad(self.durations, padding),
        )

    def with_slot_rewards(self) -> "Counts":
        """Keep from now on which reward comes with which successor."""
        if self.rewards.size:
            return self
        rewards, tried = np.zeros(self.weights.shape), np.flatnonzero(self.visits)
        rows = self.rows(tried)
        rewards[tried] = rows.weights * (rows.pairs["total"] / rows.totals())[:, None]
        return self._replace(rewards=rewards)

    def by_pair(self) -> dict[str, Any]:
        """Return the arrays that have a row for each pair."""
        names = "successors", "weights", "pairs", "rewards", "durations", "visits"
        return {name: array for name in names if len(array := getattr(self, name))}

    def pairs_of(self, states: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the numbers of some states' pairs, with a row for each state."""
        return states[:, None] * self.n_actions + np.arange(self.n_actions)

    def restricted(self, states: NDArray[np.int64]) -> "Counts":
        """Return a copy for some states, in order, that lead to no others."""
        part = self.rows(self.pairs_of(states).ravel())
        used = part.successors != FREE
        part.successors[used] = states.searchsorted(part.successors[used])
        return part._replace(h=self.h[states])

    def stays(self, states: NDArray[np.int64]) -> NDArray[np.float32]:
        """Return the weight with which each pair of some states has stayed in place."""
        shape = -1, self.n_actions, self.weights.shape[1]
        is_same = self.successors.reshape(shape)[states] == states[:, None, None]
        return (self.weights.reshape(shape)[states] * is_same).sum(axis=2)

    def rows(self, pairs: Any) -> "Counts":
        """Return some pairs' rows."""
        return self._replace(**{name: array[pairs] for name, array in self.by_pair().items()})

    def is_timed(self) -> bool:
        """Whether the steps have durations."""
        return bool(self.durations.size)

    def is_deterministic(self) -> bool:
        """Whether many samples have repeated a pair, each with the same outcome as its first."""
        outcomes = np.count_nonzero(self.weights) + np.count_nonzero(self.pairs["ended"])
        tried, reward_varies = np.count_nonzero(self.visits), self.rewards_vary().any()
        return bool(outcomes == tried <= self.visits.sum() - _REPEATS and not reward_varies)

    def rewards_vary(self) -> NDArray[np.bool_]:
        """Whether each pair has paid more than one reward."""
        return self.pairs["squares"] > self.visits * (1e-6 * self.pairs["centre"]) ** 2

    def totals(self) -> Floats:
        """Return each pair's weight."""
        return self.weights.sum(axis=1, dtype=float) + self.pairs["ended"]

    def overflow(self) -> NDArray[np.float32]:
        """Return each pair's weight that found no place in the first eight slots."""
        return self.pairs["moved"] + self.weights[:, SLOTS:].sum(axis=1)

    def graph(self) -> sparse.csr_matrix:
        """Return the (S, S) moves that have been seen, under any action."""
        used, n = self.weights > 0, self.h.size
        offsets = np.append(0, np.cumsum(np.count_nonzero(used.reshape(n, -1), axis=1)))
        moves = np.ones(offsets[-1], bool), self.successors[used], offsets
        return sparse.csr_matrix(moves, (n, n))  # with 32-bit indices, which old SciPy needs

    def mean_rewards(self) -> Floats:
        """Return each pair's mean reward, or 0."""
        return self.pairs["centre"] + self.pairs["total"] / np.maximum(self.totals(), 1e-30)

    def moments(self) -> tuple[Floats, Floats, Floats]:
        """Return each pair's weight, and the mean and variance of r + γhⱼ about its `centre`."""
        weights, sums = self.weights.astype(float), self.pairs
        ahead = self.gamma * self.h[self.successors * (self.successors != FREE)]
        n = np.maximum(self.totals(), 1)
        reward, mean = sums["total"] / n, (weights * ahead).sum(axis=1) / n
        squares = (weights * (ahead - mean[:, None]) ** 2).sum(axis=1) + sums["ended"] * mean**2
        if self.rewards.size:
            squares += 2 * ((self.rewards * ahead).sum(axis=1) - sums["total"] * mean)
        return n, reward + mean, np.maximum((sums["squares"] + squares) / n - reward**2, 0)


@inlined
def effective_duration(duration: Any, gamma: float) -> Any:
    """Return D = (1 − γ^duration) / (1 − γ), so that a step's discount is 1 − (1 − γ)·D."""
    return duration if gamma == 1 else (1 - gamma**duration) / (1 - gamma)


@inlined
def _search(successors: NDArray[np.uint32], j: Any) -> Any:
    """Return the first of eight slots that holds j or is free, or else 8."""
    return np.int64(_find(successors, np.uint32(j), np.uint32(FREE)))


@inlined
def _widen(ranges: Floats, first: int, value: float) -> None:
    if value < ranges[first]:
        ranges[first] = value
    if value > ranges[first + 1]:
        ranges[first + 1] = value


@inlined
def add(
    counts: Counts, pair: Any, j: Any, reward: float, ended: bool, duration: float, slot: Any
) -> int:
    """Count one sample, and return its slot. The `slot` given is tried first."""
    successors, weights, sums = counts.successors[pair], counts.weights[pair], counts.pairs[pair]
    timed = counts.durations.size > 0
    time = effective_duration(duration, counts.gamma) if timed else 1.0
    if successors[0] == FREE and sums.ended == 0:
        sums.centre = reward
    _widen(counts.extremes, 0, reward)
    _widen(counts.extremes, 2, reward - sums.centre)
    if ended:
        sums.ended, slot = sums.ended + np.float32(1), 0
    elif successors[np.uint64(slot)] == j:
        weights[np.uint64(slot)] += np.float32(1)
    else:
        slot = found = _search(successors, j)
        while found == SLOTS and slot < successors.size:
            found = _search(successors[slot:], j)
            slot += found
        if slot == successors.size:
            slot = _aggregate(counts, pair, j)
            reward += (1 - (1 - counts.gamma) * time) * (counts.h[j] - counts.h[successors[slot]])
        elif successors[np.uint64(slot)] == FREE:
            successors[slot] = j
        weights[np.uint64(slot)] += np.float32(1)
    counts.visits[pair] += 1
    sums.total += reward - sums.centre
    sums.squares += np.float32((reward - sums.centre) ** 2)
    if counts.rewards.size and not ended:
        counts.rewards[pair, slot] += reward - sums.centre
    if timed:
        times = counts.durations[pair]
        times[TIME] += time
        times[TIME_SQUARES] += time * time
        times[TIME_BY_REWARD] += time * (reward - sums.centre)
        times[BY_SLOT + slot] += 0.0 if ended else time
    return slot


def add_batch(counts: Counts, batch: Batch, last_slot: int) -> int:
    """Count a batch's samples, up to the first that takes `last_slot`. Return how many."""
    return _add_batch(counts, batch, last_slot, np.empty(batch.size, np.uint8))


@kernel
def _add_batch(counts: Counts, batch: Batch, last_slot: int, slots: NDArray[np.uint8]) -> int:
    # Searching in a pass of its own takes a third less time, since no write then waits for it.
    for k in range(np.uint64(slots.size)):
        pair = np.uint64(batch.states[k] * counts.n_actions + batch.actions[k])
        slots[k] = _search(counts.successors[pair], batch.next_states[k]) % SLOTS
    for k in range(np.uint64(slots.size)):
        pair = np.uint64(batch.states[k] * counts.n_actions + batch.actions[k])
        duration = batch.durations[k] if batch.durations.size else 1.0
        j, reward, ended = batch.next_states[k], batch.rewards[k], batch.terminated[k]
        if add(counts, pair, j, reward, ended, duration, np.int64(slots[k])) == last_slot:
            return np.int64(k) + 1  # type: ignore[return-value]
    return slots.size


@inlined
def _aggregate(counts: Counts, pair: Any, j: Any) -> int:
    """Return the slot that stands for j. If none is near, join the two closest and use theirs."""
    successors, weights, sums = counts.successors[pair], counts.weights[pair], counts.pairs[pair]
    h, nearest, distance, low, high = counts.h, 0, np.inf, np.inf, -np.inf
    for k in range(successors.size):
        value = h[successors[k]]
        nearest = k if abs(value - h[j]) < distance else nearest
        distance, low, high = min(distance, abs(value - h[j])), min(low, value), max(high, value)
    sums.moved += np.float32(1)
    if distance <= _OUTLYING * (high - low):
        return nearest

    heavy, light, distance = 0, 1, np.inf
    for k in range(successors.size):
        for other in range(k):
            if abs(h[successors[k]] - h[successors[other]]) < distance:
                distance = abs(h[successors[k]] - h[successors[other]])
                heavy, light = (k, other) if weights[k] > weights[other] else (other, k)
    time = np.float64(weights[light])
    if counts.durations.size:
        times = counts.durations[pair]
        time, times[BY_SLOT + light] = times[BY_SLOT + light], 0.0
        times[BY_SLOT + heavy] += time
    difference = h[successors[light]] - h[successors[heavy]]
    added = (weights[light] - (1 - counts.gamma) * time) * difference
    sums.total += added
    if counts.rewards.size:
        rewards = counts.rewards[pair]
        rewards[heavy], rewards[light] = rewards[heavy] + rewards[light] + added, 0.0
    sums.squares += weights[light] * (counts.gamma * difference) ** 2
    weights[heavy] += weights[light]
    successors[light], weights[light] = j, 0
    return light


@inlined
def look_ahead(counts: Counts, pair: Any, values: Floats) -> tuple[float, float]:
    """Return a pair's weight, and the weighted sum of its successors' values."""
    successors, weights = counts.successors[pair], counts.weights[pair]
    weight, ahead = np.float64(counts.pairs[pair].ended), 0.0
    for k in range(successors.size):
        if successors[k] == FREE:
            break
        weight += weights[k]
        ahead += weights[k] * values[successors[k]]
    return weight, ahead


@kernel
def forget(counts: Counts, growth: float) -> None:
    """Weigh down the pairs whose rewards hold differences of an h that has since moved.

    The samples have grown by the factor `growth` since the last call. Where all were aggregated,
    the k-th ends up with a weight in proportion to k. Where none was, nothing is forgotten.
    """
    for pair in range(counts.pairs.size):
        sums = counts.pairs[pair]
        if sums.moved > 0 or counts.visits[pair] > MOST_WEIGHT:
            weight = look_ahead(counts, pair, counts.h)[0]
            keep = np.float32(min(growth ** -min(sums.moved / weight, 1.0), MOST_WEIGHT / weight))
            for k in range(counts.weights.shape[1]):
                counts.weights[pair, k] *= keep
            for k in range(counts.rewards.shape[1] if counts.rewards.size else 0):
                counts.rewards[pair, k] *= keep
            for k in range(counts.durations.shape[1] if counts.durations.size else 0):
                counts.durations[pair, k] *= keep
            sums.total *= keep
            sums.squares *= keep
            sums.ended *= keep
            sums.moved *= keep
