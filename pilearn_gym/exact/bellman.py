"""One-step lookahead over a model's transitions, compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import kernel, read_only
from pilearn_gym._threads import ONE_THREAD, Threads
from pilearn_gym.exact.linear import Vector
from pilearn_gym.exact.newton import Actions
from pilearn_gym.mdp.model import TabularMDP

_FAIR = 1e-14
_WORTH_ITERATING = 10_000  # transitions
_NARROW = 8  # states that a move may skip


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
        self.threads = threads

    @classmethod
    def of(
        cls, mdp: TabularMDP, threads: Threads = ONE_THREAD, snapped: bool = False
    ) -> "Dynamics":
        """Return a model's dynamics. With `snapped`, a fair bet pays 0, not a rounding error."""
        probabilities, rewards = mdp.probabilities, mdp.expected_rewards.ravel()

        def by_pair(terms: Vector) -> Vector:
            allowed, sums = mdp.mask.ravel(), np.zeros(rewards.size)
            sums[allowed] = np.add.reduceat(terms, mdp.offsets[:-1][allowed])
            return sums

        if snapped:
            stakes = by_pair(probabilities * np.abs(mdp.rewards))
            rewards = np.where(np.abs(rewards) > _FAIR * stakes, rewards, 0.0)
        ending = np.zeros(rewards.size)
        if mdp.terminates:
            lost = probabilities * mdp.terminated
            probabilities, ending = probabilities - lost, by_pair(lost)
        arrays = mdp.offsets, mdp.next_states, probabilities, rewards, ending
        return cls(mdp.n_actions, *arrays, threads=threads)

    def backup(self, h: Vector, gamma: float, policy: Actions, out: Vector) -> None:
        """Write max over a of r + γPh to `out`, and the best actions to `policy`."""
        self._share(partial(_backup, self.table, h, gamma, policy, out))

    def action_values(self, h: Vector, gamma: float, gain: float = 0.0) -> Vector:
        """Return r − gain + γPh, (S, A), with -inf where the action is barred."""
        out = np.empty(self.table.rewards.size)
        self._share(partial(_action_values, self.table, h, gamma, gain, out))
        return out.reshape(self.n_states, self.n_actions)

    def worth_iterating(self) -> bool:
        """Whether the model is too large, and its moves too long, for elimination to be quicker."""
        _, offsets, successors, *_ = self.table
        if successors.size < _WORTH_ITERATING:
            return False
        if successors[: offsets[self.n_actions]].max() > _NARROW:  # state 0 often settles it
            return True
        firsts, states = offsets[: -1 : self.n_actions].view(np.int64), np.arange(self.n_states)
        up, down = (f.reduceat(successors, firsts) - states for f in (np.maximum, np.minimum))
        return bool(max(up.max(), -down.min()) > _NARROW)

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
        self.threads.share_rows(work, self.n_states)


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


@kernel
def _action_values(
    model: Table, h: Vector, gamma: float, gain: float, out: Vector, begin: int, end: int
) -> None:
    n_actions, offsets, successors, probabilities, rewards, _ = model
    for pair in range(np.uint64(begin * n_actions), np.uint64(end * n_actions)):
        k, until, ahead = offsets[pair], offsets[pair + np.uint64(1)], 0.0
        reward = rewards[pair] - gain if k < until else -np.inf
        while k < until:
            if probabilities[k] > 0:  # h may be infinite
                ahead += probabilities[k] * h[successors[k]]
            k += np.uint64(1)
        out[pair] = reward + gamma * ahead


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
