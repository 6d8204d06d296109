"""The slots as a model that the solvers can work on, with no copy of them."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import kernel
from pilearn_gym._threads import ONE_THREAD, Threads
from pilearn_gym.agents.records import Floats
from pilearn_gym.agents.sketch.slots import FREE, SLOTS, Slots, look_ahead

Chain = tuple[sparse.csr_array, Floats, Floats]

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
        threads.share_rows(partial(_backup, self, h, gamma, policy, out), h.size)

    def chain(self, policy: NDArray[Any], threads: Threads = ONE_THREAD) -> Chain:
        """Return the transition matrix, rewards and chances of ending under a policy."""
        n_states, n_actions = self.slots.h.size, self.slots.n_actions
        if policy.ndim == 1:
            return self._rows(np.arange(0, n_states * n_actions, n_actions) + policy, threads)
        pairs = np.flatnonzero(policy)
        entries = policy.ravel()[pairs], (pairs // n_actions, np.arange(pairs.size))
        mix = sparse.csr_array(entries, shape=(n_states, pairs.size))
        P, rewards, ending = self._rows(pairs, threads)
        return mix @ P, mix @ rewards, mix @ ending

    def measure(self, h: Floats, gamma: float, states: slice) -> tuple[Floats, Floats, Floats]:
        """Return each pair's weight, and its mean and variance of r + γhⱼ; 0, −∞, 0 if untried."""
        first, last, _ = states.indices(h.size)
        found = np.empty((3, (last - first) * self.slots.n_actions))
        _measure(self, h, gamma, first * self.slots.n_actions, found)
        weights, means, variances = found.reshape(3, last - first, -1)
        return weights, means, variances

    def _rows(self, pairs: NDArray[np.int64], threads: Threads) -> Chain:
        indptr = np.zeros(pairs.size + 1, np.int32)
        threads.share_rows(partial(_count_slots, self.slots, pairs, indptr), pairs.size)
        np.cumsum(indptr, out=indptr)
        data, indices = np.empty(indptr[-1]), np.empty(indptr[-1], np.int32)
        rewards, ending = np.empty(pairs.size), np.empty(pairs.size)
        parts = data, indices, indptr
        threads.share_rows(partial(_copy_rows, self, pairs, parts, rewards, ending), pairs.size)
        P = sparse.csr_array(parts, shape=(pairs.size, self.slots.h.size))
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
def _count_slots(slots: Slots, pairs: Any, lengths: Any, first: int, last: int) -> None:
    for row in range(first, last):
        used = 0
        for k in range(SLOTS):
            used += slots.successors[pairs[row], k] != FREE
        lengths[row + 1] = max(used, 1)


@kernel
def _copy_rows(
    model: Outlook, pairs: Any, parts: Any, rewards: Floats, ending: Floats, first: int, last: int
) -> None:
    data, indices, indptr = parts
    slots, used = model.slots, np.int64(indptr[first])
    for row in range(first, last):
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
