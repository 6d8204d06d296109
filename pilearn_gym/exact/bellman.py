"""One-step lookahead over a model's transitions, compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import kernel, read_only
from pilearn_gym.exact.linear import Vector
from pilearn_gym.exact.newton import Actions
from pilearn_gym.exact.threads import ONE_THREAD, Threads, block_edges
from pilearn_gym.mdp.model import TabularMDP

_ROUNDING = 2e-14


class Table(NamedTuple):
    """A model's arrays, by pair. Moves that end the episode have probability 0."""

    n_actions: int
    offsets: NDArray[np.uint64]
    successors: NDArray[np.uint32]
    probabilities: Vector
    rewards: Vector
    ending: Vector


class Dynamics:
    """A model as the solvers see it, and the threads that work on it."""

    def __init__(
        self, n_actions: int, *arrays: NDArray[Any], threads: Threads = ONE_THREAD
    ) -> None:
        """Share the arrays of a `Table`. Unsigned indices spare Numba a check for negative ones."""
        offsets, successors, *rest = arrays
        indices = offsets.astype(np.int64, copy=False), successors.astype(np.int32, copy=False)
        unsigned: list[NDArray[Any]] = [indices[0].view(np.uint64), indices[1].view(np.uint32)]
        self.table = Table(n_actions, *(read_only(array) for array in (*unsigned, *rest)))
        self.n_states, self.n_actions = self.table.rewards.size // n_actions, n_actions
        self.terminates = bool(self.table.ending.any())
        self.threads, self._edges = threads, block_edges(self.n_states)

    @classmethod
    def of(cls, mdp: TabularMDP, threads: Threads = ONE_THREAD) -> "Dynamics":
        """Return the dynamics of a checked model."""
        probabilities, ending = mdp.probabilities, np.zeros(mdp.mask.size)
        if mdp.terminates:
            lost = probabilities * mdp.terminated
            allowed = mdp.mask.ravel()
            ending[allowed] = np.add.reduceat(lost, mdp.offsets[:-1][allowed])
            probabilities = probabilities - lost
        arrays = mdp.offsets, mdp.next_states, probabilities, mdp.expected_rewards.ravel(), ending
        return cls(mdp.n_actions, *arrays, threads=threads)

    def backup(self, h: Vector, gamma: float, policy: Actions, out: Vector) -> None:
        """Write max over a of r + γPh to `out`, and the best actions to `policy`."""
        self._share(partial(_backup, self.table, h, gamma, policy, out))

    def matrix(self) -> sparse.csr_array:
        """Return P as an (S·A, S) matrix that shares the arrays, zeros and repeats included."""
        _, offsets, successors, probabilities, rewards, _ = self.table
        parts = probabilities, successors.view(np.int32), offsets.astype(np.int32)
        return sparse.csr_array(parts, shape=(rewards.size, self.n_states))

    def chain(self, policy: NDArray[Any]) -> tuple[sparse.csr_array, Vector, Vector]:
        """Return the transition matrix, rewards and chances of ending under a policy."""
        n, table = self.n_states, self.table
        if policy.ndim == 2:
            chosen = np.flatnonzero(policy)
            entries = policy.ravel()[chosen], (chosen // self.n_actions, chosen)
            mix = sparse.csr_array(entries, shape=(n, policy.size))
            return mix @ self.matrix(), mix @ table.rewards, mix @ table.ending
        indptr, rewards, ending = np.zeros(n + 1, np.int32), np.empty(n), np.empty(n)
        self._share(partial(_choose_rows, table, policy, indptr, rewards, ending))
        np.cumsum(indptr, out=indptr)
        data, indices = np.empty(indptr[-1]), np.empty(indptr[-1], np.int32)
        self._share(partial(_copy_rows, table, policy, indptr, indices, data))
        P = sparse.csr_array((data, indices, indptr), shape=(n, n))
        if self.terminates:
            P.eliminate_zeros()
        return P, rewards, ending

    def _share(self, work: Callable[[int, int], None]) -> None:
        edges = self._edges
        self.threads.share(lambda first, last: work(edges[first], edges[last]), edges.size - 1)


@kernel
def _choose_rows(
    table: Table,
    policy: Actions,
    lengths: NDArray[Any],
    rewards: Vector,
    ending: Vector,
    begin: int,
    end: int,
) -> None:
    for i in range(begin, end):
        pair = i * table.n_actions + policy[i]
        lengths[i + 1] = table.offsets[pair + 1] - table.offsets[pair]
        rewards[i], ending[i] = table.rewards[pair], table.ending[pair]


@kernel
def _copy_rows(
    table: Table,
    policy: Actions,
    indptr: NDArray[Any],
    indices: NDArray[Any],
    data: Vector,
    begin: int,
    end: int,
) -> None:
    used = np.uint64(indptr[begin])
    for i in range(begin, end):
        k = table.offsets[i * table.n_actions + policy[i]]
        while used < np.uint64(indptr[i + 1]):
            data[used], indices[used] = table.probabilities[k], table.successors[k]
            used += np.uint64(1)
            k += np.uint64(1)


def relax(
    P: sparse.csr_array, rewards: Vector, gamma: float, h: Vector, gain: float | None, times: int
) -> None:
    """Move h towards g + h = r + γPh by Gauss-Seidel sweeps, from a guess of g (None: 0)."""
    indptr, indices = (
        index.astype(np.int32, copy=False).view(np.uint32) for index in (P.indptr, P.indices)
    )
    adapts = gain is not None
    _relax(indptr, indices, P.data, read_only(rewards), gamma, h, gain or 0.0, adapts, times)


@kernel
def _relax(
    indptr: NDArray[Any],
    indices: NDArray[Any],
    data: Vector,
    rewards: Vector,
    gamma: float,
    h: Vector,
    gain: float,
    adapts: bool,
    times: int,
) -> None:
    for _ in range(times):
        k, rise = np.uint64(0), 0.0
        for i in range(h.size):
            ahead = 0.0
            while k < indptr[i + 1]:
                ahead += data[k] * h[indices[k]]
                k += np.uint64(1)
            new = rewards[i] - gain + gamma * ahead
            rise += new - h[i]
            h[i] = new
        # Half of a state's successors have already moved, so an error in g shows twice in the rise.
        gain += adapts * rise / (2 * h.size)


@kernel
def _backup(
    model: Table, h: Vector, gamma: float, policy: Actions, out: Vector, begin: int, end: int
) -> None:
    n_actions, offsets, successors, probabilities, rewards, _ = model
    for i in range(begin, end):
        best, choice = -np.inf, 0
        for a in range(n_actions):
            pair = np.uint64(i * n_actions + a)
            ahead = 0.0
            k, until = offsets[pair], offsets[pair + np.uint64(1)]
            value = rewards[pair] if k < until else -np.inf
            while k < until:
                ahead += probabilities[k] * h[successors[k]]
                k += np.uint64(1)
            value += gamma * ahead
            choice += (a - choice) * (value > best)
            best = max(best, value)
        out[i], policy[i] = best, choice


@kernel
def improve_in_place(
    model: Table, values: Vector, gamma: float, error: float, policy: Actions
) -> None:
    """Improve a discounted policy state by state, up and then down, using each new value at once.

    Plain policy iteration moves along a chain by one state an iteration; this crosses it.
    """
    n_actions, offsets, successors, probabilities, rewards, ending = model
    n = values.size
    for visit in range(2 * n):
        i = visit if visit < n else 2 * n - 1 - visit
        best, best_noise, current = -np.inf, 0.0, policy[i]
        for shift in range(n_actions):
            a = (current + shift) % n_actions  # the current action first: it wins ties
            pair = i * n_actions + a
            value, size, leaving = rewards[pair], abs(rewards[pair]), ending[pair]
            for k in range(offsets[pair], offsets[pair + 1]):
                if successors[k] != i:
                    value += gamma * probabilities[k] * values[successors[k]]
                    size += gamma * probabilities[k] * abs(values[successors[k]])
                    leaving += probabilities[k]
            stay = 1 / (1 - gamma + gamma * leaving)  # discounted steps until the state changes
            value, noise = stay * value, stay * _ROUNDING * size + error
            if value - noise > best + best_noise and offsets[pair] < offsets[pair + 1]:
                best, best_noise, policy[i] = value, noise, a
        values[i] = best


@kernel
def drift(model: Table, values: Vector, out: Vector, noise: Vector) -> None:
    """Write Σⱼ p(j)·(values[j] − values[i]) for each pair, and a bound on its rounding error."""
    n_actions, offsets, successors, probabilities, _, _ = model
    for i in range(values.size):
        for pair in range(i * n_actions, (i + 1) * n_actions):
            total = size = 0.0
            for k in range(offsets[pair], offsets[pair + 1]):
                other = values[successors[k]]
                total += probabilities[k] * (other - values[i])
                size += probabilities[k] * (abs(other) + abs(values[i])) * (other != values[i])
            out[pair] = total if offsets[pair] < offsets[pair + 1] else -np.inf
            noise[pair] = _ROUNDING * size
