"""The Bellman operator of the empirical model, computed on the counts with no copy of them."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import inlined, kernel
from pilearn_gym._threads import ONE_THREAD, Threads
from pilearn_gym.agents.arrays import Floats
from pilearn_gym.agents.empirical.counts import FREE, Counts, look_ahead
from pilearn_gym.mdp.model import TabularMDP

Chain = tuple[sparse.csr_array, Floats, Floats]

NO_BONUS = np.zeros(0, np.float32)


class Operator(NamedTuple):
    """Only the pairs that were tried exist.

    A state with none pays `floor` and moves to the `worst` state, or with -1 ends the episode.
    """

    counts: Counts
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
        """Return the transition matrix, rewards and probabilities of ending under a policy."""
        n_states, n_actions = self.counts.h.size, self.counts.n_actions
        if policy.ndim == 1:
            return self.rows(np.arange(0, n_states * n_actions, n_actions) + policy, threads)
        pairs = np.flatnonzero(policy)
        entries = policy.ravel()[pairs], (pairs // n_actions, np.arange(pairs.size))
        mix = sparse.csr_array(entries, shape=(n_states, pairs.size))
        P, rewards, ending = self.rows(pairs, threads)
        return mix @ P, mix @ rewards, mix @ ending

    def rows(self, pairs: NDArray[np.int64], threads: Threads = ONE_THREAD) -> Chain:
        """Return the same for some pairs."""
        indptr = np.zeros(pairs.size + 1, np.int32)
        threads.share_rows(partial(_count_slots, self.counts, pairs, indptr), pairs.size)
        np.cumsum(indptr, out=indptr)
        data, indices = np.empty(indptr[-1]), np.empty(indptr[-1], np.int32)
        rewards, ending = np.empty(pairs.size), np.empty(pairs.size)
        parts = data, indices, indptr
        threads.share_rows(partial(_copy_rows, self, pairs, parts, rewards, ending), pairs.size)
        P = sparse.csr_array(parts, shape=(pairs.size, self.counts.h.size))
        return P, rewards, ending

    def as_mdp(self) -> TabularMDP:
        """Return the same model as a table."""
        n_states, n_actions = self.counts.h.size, self.counts.n_actions
        tried = self.counts.totals().reshape(n_states, n_actions) > 0
        tried[:, 0] |= ~tried.any(axis=1)
        pairs = np.flatnonzero(tried)
        P, rewards, ending = self.rows(pairs)
        table = sparse.hstack([P, sparse.csr_array(ending[:, None])], format="csr")
        table.eliminate_zeros()
        lengths, offsets = np.diff(table.indptr), np.zeros(tried.size + 1, np.int64)
        offsets[pairs + 1] = lengths
        ends = table.indices == n_states
        columns = (table.indices * ~ends).astype(np.int32), table.data, np.repeat(rewards, lengths)
        start, labels = np.eye(1, n_states)[0], (range(n_states), range(n_actions))
        return TabularMDP(np.cumsum(offsets), *columns, ends, start, *labels)

    def measure(self, h: Floats, gamma: float, states: slice) -> tuple[Floats, Floats, Floats]:
        """Return each pair's weight, and its mean and variance of r + γhⱼ; 0, −∞, 0 if untried."""
        first, last, _ = states.indices(h.size)
        found = np.empty((3, (last - first) * self.counts.n_actions))
        _measure(self, h, gamma, first * self.counts.n_actions, found)
        weights, means, variances = found.reshape(3, last - first, -1)
        return weights, means, variances


@inlined
def _reward(model: Operator, pair: Any, weight: float) -> float:
    sums, bonus = model.counts.pairs[pair], model.bonus[pair] if model.bonus.size else 0.0
    return float(sums.centre - model.level + sums.total / weight + bonus)


@kernel
def _backup(
    model: Operator, h: Floats, gamma: float, policy: Any, out: Floats, first: int, last: int
) -> None:
    counts = model.counts
    unknown = model.floor + (gamma * h[model.worst] if model.worst >= 0 else 0.0)
    for i in range(first, last):
        best, choice = -np.inf, 0
        for a in range(counts.n_actions):
            pair = np.uint64(i * counts.n_actions + a)
            weight, ahead = look_ahead(counts, pair, h)
            if weight > 0:
                value = _reward(model, pair, weight) + gamma * ahead / weight
                choice += (a - choice) * (value > best)
                best = max(best, value)
        out[i], policy[i] = best if best > -np.inf else unknown, choice


@kernel
def _measure(model: Operator, h: Floats, gamma: float, first: int, out: Floats) -> None:
    counts, has_products = model.counts, model.counts.rewards.size > 0
    for place in range(out.shape[1]):
        pair = np.uint64(first + place)
        weight, ahead = look_ahead(counts, pair, h)
        out[0, place], out[1, place], out[2, place] = weight, -np.inf, 0.0
        if weight > 0:
            sums, ahead = counts.pairs[pair], ahead / weight
            squares, products = sums.ended * ahead**2, -sums.total * ahead * has_products
            for k in range(counts.weights.shape[1]):
                j = counts.successors[pair, k]
                if j == FREE:
                    break
                squares += counts.weights[pair, k] * (h[j] - ahead) ** 2
                products += counts.rewards[pair, k] * h[j] if has_products else 0.0
            out[1, place] = _reward(model, pair, weight) + gamma * ahead
            reward_variance = max(sums.squares / weight - (sums.total / weight) ** 2, 0)
            out[2, place] = max(
                reward_variance + gamma * (gamma * squares + 2 * products) / weight, 0
            )


@kernel
def _count_slots(counts: Counts, pairs: Any, lengths: Any, first: int, last: int) -> None:
    for row in range(first, last):
        used = 0
        for j in counts.successors[pairs[row]]:
            used += j != FREE
        lengths[row + 1] = max(used, 1)


@kernel
def _copy_rows(
    model: Operator, pairs: Any, parts: Any, rewards: Floats, ending: Floats, first: int, last: int
) -> None:
    data, indices, indptr = parts
    counts = model.counts
    for row in range(first, last):
        pair, begin = np.uint64(pairs[row]), np.int64(indptr[row])
        weight = ended = np.float64(counts.pairs[pair].ended)
        for k in range(indptr[row + 1] - begin):
            weight += counts.weights[pair, k]
        if weight == 0:
            rewards[row], ending[row] = model.floor, model.worst < 0
        else:
            rewards[row], ending[row] = _reward(model, pair, weight), ended / weight
        if counts.successors[pair, 0] == FREE:
            data[begin], indices[begin] = 1 - ending[row], max(model.worst, 0)
            continue
        for k in range(indptr[row + 1] - begin):
            data[begin + k] = counts.weights[pair, k] / weight
            indices[begin + k] = counts.successors[pair, k]


@kernel
def survey(counts: Counts) -> tuple[float, float, float, int, bool]:
    """Sum up the mean rewards, and return the tried state of least h, and whether any pair ends.

    The rewards are the least, the greatest, and the geometric mean size of the states' best ones,
    which no penalty can swamp.
    """
    low, high, worst, ends, logs, sized = np.inf, -np.inf, -1, False, 0.0, 0
    stride = 1 + counts.h.size // 10_000  # logarithms are slow
    for i in range(counts.h.size):
        best = -np.inf
        for pair in range(i * counts.n_actions, (i + 1) * counts.n_actions):
            sums = counts.pairs[pair]
            weight = np.float64(sums.ended)
            for each in counts.weights[pair]:
                weight += each
            if weight > 0:
                reward = sums.centre + sums.total / weight
                low, best, ends = min(low, reward), max(best, reward), ends or sums.ended > 0
        if best > -np.inf:
            high, worst = (
                max(high, best),
                i if worst < 0 or counts.h[i] < counts.h[worst] else worst,
            )
            if best != 0 and i % stride == 0:
                logs, sized = logs + np.log(abs(best)), sized + 1
    typical = np.exp(logs / sized) if sized else 0.0
    return (low, high, typical, worst, ends) if worst >= 0 else (0.0, 0.0, 0.0, 0, False)
