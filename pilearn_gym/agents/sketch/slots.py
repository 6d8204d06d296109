"""Eight successors for each pair, weighted so that r + γPh is the mean over all its samples.

A successor that finds no slot is counted as the one whose h is nearest, and the pair's reward takes
the difference. So the slots only have to tell how that mean will move when h does.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, kernel
from pilearn_gym.agents.records import Floats, Records, records, resized
from pilearn_gym.agents.sketch.finder import finder

SLOTS = 8
FREE = 0xFFFFFFFF
MOST_WEIGHT = 2.0**22  # kept of a pair, and added in a round: a float32 counts exactly to 2²⁴
_SURVEYED = 10_000  # states
_OUTLYING = 0.25  # of the range of h over the slots: a successor this far from all gets its own

_find = finder(SLOTS)


class Slots(NamedTuple):
    """Rows are pairs, numbered i·A + a. Used slots come first."""

    n_actions: int
    gamma: float
    successors: NDArray[np.uint32]
    weights: NDArray[np.float32]
    pairs: Records  # rewards are summed around `centre`, so that their variance keeps its digits
    h: Floats

    @classmethod
    def of(cls, n_states: int, n_actions: int, gamma: float) -> "Slots":
        """Start with no samples."""
        n = n_states * n_actions
        return cls(
            n_actions,
            gamma,
            np.full((n, SLOTS), FREE, np.uint32),
            np.zeros((n, SLOTS), np.float32),
            records(n, total="f8", centre="f4", squares="f4", ended="f4", moved="f4"),
            np.zeros(n_states),
        )

    def resized(self, n_states: int) -> "Slots":
        """Return the same samples, with room for so many states."""
        n = n_states * self.n_actions
        return self._replace(
            successors=resized(self.successors, n, FREE),
            weights=resized(self.weights, n),
            pairs=resized(self.pairs, n),
            h=resized(self.h, n_states),
        )

    def restricted(self, states: NDArray[np.int64]) -> "Slots":
        """Return a copy for some states, in order, that lead to no others."""
        pairs = (states[:, None] * self.n_actions + np.arange(self.n_actions)).ravel()
        part = self.of_pairs(pairs)
        used = part.successors != FREE
        part.successors[used] = states.searchsorted(part.successors[used])
        return part._replace(h=self.h[states])

    def of_pairs(self, pairs: NDArray[np.int64]) -> "Slots":
        """Return a copy of some rows."""
        return self._replace(
            successors=self.successors[pairs], weights=self.weights[pairs], pairs=self.pairs[pairs]
        )


def moments(slots: Slots) -> tuple[Floats, Floats, Floats]:
    """Return each row's weight, and the mean and variance of r + γhⱼ about its `centre`."""
    weights, sums = slots.weights.astype(float), slots.pairs
    ahead = slots.gamma * slots.h[slots.successors * (slots.successors != FREE)]
    n = np.maximum(weights.sum(axis=1) + sums["ended"], 1)
    reward, mean = sums["total"] / n, (weights * ahead).sum(axis=1) / n
    squares = (weights * (ahead - mean[:, None]) ** 2).sum(axis=1) + sums["ended"] * mean**2
    return n, reward + mean, np.maximum(sums["squares"] / n - reward**2, 0) + squares / n


@inlined
def add(slots: Slots, pair: Any, j: Any, reward: float, terminated: bool) -> None:
    """Take one sample."""
    successors, weights, sums = slots.successors[pair], slots.weights[pair], slots.pairs[pair]
    if successors[0] == FREE and sums.ended == 0:
        sums.centre = reward
    if terminated:
        sums.ended += np.float32(1)
    else:
        slot = _find(successors, np.uint32(j), np.uint32(FREE))
        if slot == SLOTS:
            slot = _make_room(slots, pair, j)
            reward += slots.gamma * (slots.h[j] - slots.h[successors[slot]])
        elif successors[slot] == FREE:
            successors[slot] = j
        weights[slot] += np.float32(1)
    sums.total += reward - sums.centre
    sums.squares += np.float32((reward - sums.centre) ** 2)


@inlined
def add_batch(slots: Slots, batch: Any, count: int) -> None:
    """Take the first `count` samples of a batch."""
    for k in range(count):
        pair = np.uint64(batch.states[k] * slots.n_actions + batch.actions[k])
        add(slots, pair, batch.next_states[k], batch.rewards[k], batch.terminated[k])


@inlined
def _make_room(slots: Slots, pair: Any, j: Any) -> Any:
    """Return the slot that stands for j. If none is near, join the two closest and use theirs."""
    successors, weights, sums = slots.successors[pair], slots.weights[pair], slots.pairs[pair]
    h, nearest, distance, low, high = slots.h, 0, np.inf, np.inf, -np.inf
    for k in range(SLOTS):
        value = h[successors[k]]
        nearest = k if abs(value - h[j]) < distance else nearest
        distance, low, high = min(distance, abs(value - h[j])), min(low, value), max(high, value)
    sums.moved += np.float32(1)
    if distance <= _OUTLYING * (high - low):
        return np.uint32(nearest)

    heavy, light, distance = 0, 1, np.inf
    for k in range(SLOTS):
        for other in range(k):
            if abs(h[successors[k]] - h[successors[other]]) < distance:
                distance = abs(h[successors[k]] - h[successors[other]])
                heavy, light = (k, other) if weights[k] > weights[other] else (other, k)
    difference = slots.gamma * (h[successors[light]] - h[successors[heavy]])
    sums.total += weights[light] * difference
    sums.squares += weights[light] * difference**2
    weights[heavy] += weights[light]
    successors[light], weights[light] = j, 0
    return np.uint32(light)


@inlined
def look_ahead(slots: Slots, pair: Any, values: Floats) -> tuple[float, float]:
    """Return a pair's weight, and the weighted sum of its successors' values."""
    successors, weights = slots.successors[pair], slots.weights[pair]
    weight, ahead = np.float64(slots.pairs[pair].ended), 0.0
    for k in range(SLOTS):
        if successors[k] == FREE:
            break
        weight += weights[k]
        ahead += weights[k] * values[successors[k]]
    return weight, ahead


@kernel
def survey(slots: Slots, h: Floats) -> tuple[float, float, int, bool]:
    """Return the least and greatest mean reward, the tried state of least h, and if any ends."""
    low, high, worst, ends = np.inf, -np.inf, -1, False
    for i in range(h.size):
        for pair in range(i * slots.n_actions, (i + 1) * slots.n_actions):
            sums = slots.pairs[pair]
            weight = sums.ended + slots.weights[pair].sum()
            if weight > 0:
                reward = sums.centre + sums.total / weight
                low, high, ends = min(low, reward), max(high, reward), ends or sums.ended > 0
                worst = i if worst < 0 or h[i] < h[worst] else worst
    return (low, high, worst, ends) if worst >= 0 else (0.0, 0.0, 0, False)


@kernel
def typical_reward(slots: Slots) -> float:
    """Return the geometric mean size of the states' best rewards, which no penalty can swamp."""
    logs, count = 0.0, 0
    for i in range(0, slots.h.size, 1 + slots.h.size // _SURVEYED):
        best = -np.inf
        for pair in range(i * slots.n_actions, (i + 1) * slots.n_actions):
            sums = slots.pairs[pair]
            weight = sums.ended + slots.weights[pair].sum()
            best = max(best, sums.centre + sums.total / weight) if weight > 0 else best
        if 0 < abs(best) < np.inf:
            logs, count = logs + np.log(abs(best)), count + 1
    return float(np.exp(logs / count)) if count else 0.0


@kernel
def forget(slots: Slots, growth: float) -> None:
    """Weigh down the pairs whose rewards hold differences of an h that has since moved.

    The samples have grown by the factor `growth` since the last call. If none of them found a slot
    of its own, a sample's weight is in proportion to its number. If all did, nothing is forgotten.
    """
    for pair in range(slots.pairs.size):
        sums = slots.pairs[pair]
        weight = sums.ended + slots.weights[pair].sum()
        if sums.moved > 0 or weight > MOST_WEIGHT:
            keep = np.float32(min(growth ** -min(sums.moved / weight, 1.0), MOST_WEIGHT / weight))
            for k in range(SLOTS):
                slots.weights[pair, k] *= keep
            sums.total *= keep
            sums.squares *= keep
            sums.ended *= keep
            sums.moved *= keep
