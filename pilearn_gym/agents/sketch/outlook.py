"""The slots as a model that the solvers can work on, with no copy of them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import kernel
from pilearn_gym.agents.records import Floats
from pilearn_gym.agents.sketch.slots import FREE, SLOTS, Slots, look_ahead
from pilearn_gym.exact.threads import ONE_THREAD, Threads, block_edges

NO_BONUS = np.zeros(0, np.float32)


class Outlook(NamedTuple):
    """Only the pairs that were tried exist.

    A state with none pays `floor` and moves to the `worst` state, or with -1 ends the episode.
    """

    slots: Slots
    level: float  # taken from every reward, so that the values stay small
    floor: float
    worst: int
    bonus: NDArray[np.float32]  # added to the rewards, by pair

    def backup(
        self,
        h: Floats,
        gamma: float,
        policy: NDArray[np.int64],
        out: Floats,
        threads: Threads = ONE_THREAD,
    ) -> None:
        """Write max over a of r + γPh to `out`, and the best actions to `policy`."""
        edges = block_edges(h.size)
        threads.share(
            lambda first, last: _backup(self, h, gamma, policy, out, edges[first], edges[last]),
            edges.size - 1,
        )

    def chain(self, policy: NDArray[Any]) -> tuple[sparse.csr_array, Floats, Floats]:
        """Return the transition matrix, rewards and chances of ending under a policy."""
        n_states, n_actions = self.slots.h.size, self.slots.n_actions
        if policy.ndim == 1:
            return self._rows(np.arange(n_states) * n_actions + policy)
        pairs = np.flatnonzero(policy)
        entries = policy.ravel()[pairs], (pairs // n_actions, np.arange(pairs.size))
        mix = sparse.csr_array(entries, shape=(n_states, pairs.size))
        P, rewards, ending = self._rows(pairs)
        return mix @ P, mix @ rewards, mix @ ending

    def measure(self, h: Floats, gamma: float, states: slice) -> tuple[Floats, Floats, Floats]:
        """Return each pair's weight, and its mean and variance of r + γhⱼ; 0, −∞, 0 if untried."""
        first, last, _ = states.indices(h.size)
        found = np.empty((3, (last - first) * self.slots.n_actions))
        _measure(self, h, gamma, first * self.slots.n_actions, found)
        weights, means, variances = found.reshape(3, last - first, -1)
        return weights, means, variances

    def _rows(self, pairs: NDArray[np.int64]) -> tuple[sparse.csr_array, Floats, Floats]:
        indptr = np.zeros(pairs.size + 1, np.int32)
        _count_slots(self.slots, pairs, indptr)
        data, indices = np.empty(indptr[-1]), np.empty(indptr[-1], np.int32)
        rewards, ending = np.empty(pairs.size), np.empty(pairs.size)
        _copy_rows(self, pairs, data, indices, rewards, ending)
        P = sparse.csr_array((data, indices, indptr), shape=(pairs.size, self.slots.h.size))
        return P, rewards, ending


@kernel
def _backup(
    model: Outlook, h: Floats, gamma: float, policy: Any, out: Floats, first: int, last: int
) -> None:
    slots = model.slots
    unknown = model.floor + (gamma * h[model.worst] if model.worst >= 0 else 0.0)
    for i in range(first, last):
        best, choice = -np.inf, 0
        for a in range(slots.n_actions):
            pair = np.uint64(i * slots.n_actions + a)
            weight, ahead = look_ahead(slots, pair, h)
            if weight > 0:
                sums = slots.pairs[pair]
                value = sums.centre - model.level + (sums.total + gamma * ahead) / weight
                value += model.bonus[pair] if model.bonus.size else 0.0
                choice += (a - choice) * (value > best)
                best = max(best, value)
        out[i], policy[i] = best if best > -np.inf else unknown, choice


@kernel
def _measure(model: Outlook, h: Floats, gamma: float, first: int, out: Floats) -> None:
    slots = model.slots
    for place in range(out.shape[1]):
        pair = np.uint64(first + place)
        weight, ahead = look_ahead(slots, pair, h)
        out[0, place], out[1, place], out[2, place] = weight, -np.inf, 0.0
        if weight > 0:
            sums = slots.pairs[pair]
            reward, ahead = sums.total / weight, ahead / weight
            squares = sums.ended * ahead**2
            for k in range(SLOTS):
                if slots.successors[pair, k] != FREE:
                    squares += slots.weights[pair, k] * (h[slots.successors[pair, k]] - ahead) ** 2
            out[1, place] = sums.centre - model.level + reward + gamma * ahead
            out[1, place] += model.bonus[pair] if model.bonus.size else 0.0
            # The slots do not know which reward came with which successor.
            out[2, place] = max(sums.squares / weight - reward**2, 0) + gamma**2 * squares / weight


@kernel
def _count_slots(slots: Slots, pairs: NDArray[np.int64], indptr: NDArray[np.int32]) -> None:
    for row in range(pairs.size):
        used = 0
        for k in range(SLOTS):
            used += slots.successors[pairs[row], k] != FREE
        indptr[row + 1] = indptr[row] + max(used, 1)


@kernel
def _copy_rows(
    model: Outlook, pairs: Any, data: Floats, indices: Any, rewards: Floats, ending: Floats
) -> None:
    slots, used = model.slots, 0
    for row in range(pairs.size):
        pair = np.uint64(pairs[row])
        sums = slots.pairs[pair]
        weight = np.float64(sums.ended)
        for k in range(SLOTS):
            weight += slots.weights[pair, k]
        if weight == 0:
            rewards[row], ending[row] = model.floor, model.worst < 0
        else:
            rewards[row] = sums.centre - model.level + sums.total / weight
            rewards[row] += model.bonus[pair] if model.bonus.size else 0.0
            ending[row] = sums.ended / weight
        if slots.successors[pair, 0] == FREE:
            data[used], indices[used] = 1 - ending[row], max(model.worst, 0)
            used += 1
        for k in range(SLOTS):
            if slots.successors[pair, k] != FREE:
                data[used] = slots.weights[pair, k] / weight
                indices[used] = slots.successors[pair, k]
                used += 1
