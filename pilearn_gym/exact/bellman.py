"""One-step lookahead over a model's transitions, compiled."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import kernel, read_only
from pilearn_gym._threads import ONE_THREAD, Threads
from pilearn_gym.exact.linear import Vector
from pilearn_gym.exact.linear.tarjan import Components, strong_components
from pilearn_gym.exact.newton import Actions
from pilearn_gym.mdp.model import TabularMDP

SMALL = 10_000  # transitions. Below this, elimination is quickest, and least is compiled

_FAIR = 1e-14
_NARROW = 8  # states that a move may skip


class Table(NamedTuple):
    """A model's arrays, by pair. A move that ends the episode stays put, with probability 0."""

    n_actions: int
    offsets: NDArray[np.uint64]
    successors: NDArray[np.uint32]
    probabilities: Vector
    rewards: Vector
    ending: Vector


class Dynamics:
    """A model as the solvers see it, and the threads that work on it."""

    def __init__(
        self,
        n_actions: int,
        *arrays: NDArray[Any],
        durations: Vector | None = None,
        threads: Threads = ONE_THREAD,
    ) -> None:
        """Share the arrays of a `Table`. Only average reward has `durations`, one for each pair."""
        offsets, successors, *rest = arrays
        indices = offsets.astype(np.int64, copy=False), successors.astype(np.int32, copy=False)
        # Unsigned indices spare Numba a check for negative ones.
        unsigned: list[NDArray[Any]] = [indices[0].view(np.uint64), indices[1].view(np.uint32)]
        self.table = Table(n_actions, *(read_only(array) for array in (*unsigned, *rest)))
        self.n_states, self.n_actions = self.table.rewards.size // n_actions, n_actions
        self.is_small = successors.size < SMALL
        self.durations, self.threads = durations, threads

    @classmethod
    def of(
        cls, mdp: TabularMDP, threads: Threads = ONE_THREAD, gamma: float | None = None
    ) -> "Dynamics":
        """Return a model's dynamics. A discount below 1 with durations needs `dynamics_for`."""
        successors, probabilities = mdp.next_states, mdp.probabilities
        rewards, ending = mdp.expected_rewards.ravel(), np.zeros(mdp.mask.size)
        if gamma == 1 and mdp.rewards.min() < 0 < mdp.rewards.max():
            # A fair bet pays 0, not a rounding error.
            sizes = pair_sums(mdp.offsets, probabilities * np.abs(mdp.rewards))
            rewards = np.where(np.abs(rewards) > _FAIR * sizes, rewards, 0.0)
        if mdp.terminates:
            rows = np.flatnonzero(mdp.terminated)
            pairs = mdp.offsets.searchsorted(rows, "right") - 1
            np.add.at(ending, pairs, probabilities[rows])
            successors, probabilities = successors.copy(), probabilities.copy()
            successors[rows], probabilities[rows] = pairs // mdp.n_actions, 0
        arrays = mdp.offsets, successors, probabilities, rewards, ending
        is_timed = gamma is None and mdp.durations is not None
        durations = mdp.expected_durations.ravel() if is_timed else None
        return cls(mdp.n_actions, *arrays, durations=durations, threads=threads)

    @cached_property
    def terminates(self) -> bool:
        """Whether any pair may end the episode."""
        return bool(self.table.ending.any())

    @cached_property
    def mask(self) -> NDArray[np.bool_]:
        """(S, A), True where the action is allowed."""
        return (self.table.offsets[1:] > self.table.offsets[:-1]).reshape(-1, self.n_actions)

    @cached_property
    def components(self) -> Components:
        """The strongly connected components of all the actions' moves together."""
        return strong_components(self.table.offsets[:: self.n_actions], self.table.successors)

    @cached_property
    def transposed(self) -> tuple[NDArray[np.int64], NDArray[np.uint32]]:
        """Offsets into a list of the pairs that lead to each state, and lastly to the end."""
        P, ends = self.matrix(), np.flatnonzero(self.table.ending)
        into = sparse.csr_array((np.ones(P.nnz, bool), P.indices, P.indptr), P.shape).tocsc()
        pairs = np.concatenate([into.indices, ends], dtype=np.uint32, casting="unsafe")
        return np.append(into.indptr, pairs.size).astype(np.int64), pairs

    def lengths(self) -> NDArray[Any]:
        """Return each pair's number of transitions."""
        return np.ediff1d(self.table.offsets.view(np.int64))

    def part(
        self, states: NDArray[Any], rewards: Vector, exits: Vector | None = None
    ) -> "Dynamics":
        """Return the model on some states, with other rewards, of which -inf masks a pair.

        A move to any other state j ends the episode, and pays `exits[j]`.
        """
        n_actions, offsets, successors, probabilities, _, ending = self.table
        pairs = (states.astype(np.int64)[:, None] * n_actions + np.arange(n_actions)).ravel()
        rewards, ending, firsts = rewards[pairs], ending[pairs], offsets[pairs].view(np.int64)
        lengths = (offsets[pairs + 1].view(np.int64) - firsts) * (rewards > -np.inf)
        offsets = np.append(0, lengths.cumsum())
        rows = np.repeat(firsts - offsets[:-1], lengths) + np.arange(offsets[-1])
        place = np.full(self.n_states, -1, np.int32)
        place[states] = np.arange(states.size)
        targets, probabilities = place[successors[rows]], probabilities[rows]
        if exits is not None:
            leaving = np.flatnonzero(targets < 0)
            owners = offsets.searchsorted(leaving, "right") - 1
            np.add.at(rewards, owners, probabilities[leaving] * exits[successors[rows[leaving]]])
            np.add.at(ending, owners, probabilities[leaving])
            targets[leaving], probabilities[leaving] = owners // n_actions, 0
            if (rewards[owners] == -np.inf).any():
                risky = Dynamics(n_actions, offsets, targets, probabilities, rewards, ending)
                return risky.part(np.arange(states.size), rewards)
        rewards[lengths == 0] = ending[lengths == 0] = 0
        durations = None if self.durations is None else self.durations[pairs]
        arrays = offsets, targets, probabilities, rewards, ending
        return Dynamics(n_actions, *arrays, durations=durations, threads=self.threads)

    def with_stop(self, allowed: NDArray[np.bool_], stops: Vector) -> "Dynamics":
        """Keep the allowed pairs, and add a last action that ends for `stops`, where above -inf."""
        _, _, successors, probabilities, rewards, ending = self.table
        lengths, may_stop = self.lengths(), stops > -np.inf
        kept = np.repeat(allowed.ravel(), lengths)
        lengths = lengths.reshape(allowed.shape) * allowed
        places = lengths.sum(axis=1).cumsum()[may_stop]
        return Dynamics(
            self.n_actions + 1,
            np.append(0, np.column_stack([lengths, may_stop]).cumsum()),
            np.insert(successors[kept], places, np.flatnonzero(may_stop)),
            np.insert(probabilities[kept], places, 0),
            *(
                np.column_stack([by_pair.reshape(allowed.shape) * allowed, last]).ravel()
                for by_pair, last in ((rewards, np.where(may_stop, stops, 0)), (ending, may_stop))
            ),
            threads=self.threads,
        )

    def paying(self, rewards: Vector | None) -> Table:
        """Return the table, with these rewards if any are given."""
        if rewards is None:
            return self.table
        return self.table._replace(rewards=read_only(rewards.ravel()))

    def relative_rewards(self, gains: Vector) -> Vector:
        """Return r − gain·τ, (S, A), where τ is a pair's mean duration."""
        times = 1 if self.durations is None else self.durations.reshape(self.mask.shape)
        return self.table.rewards.reshape(self.mask.shape) - gains[:, None] * times

    def backup(self, h: Vector, gamma: float, policy: Actions, out: Vector) -> None:
        """Write max over a of r + γPh to `out`, and the best actions to `policy`."""
        self._share(partial(_backup, self.table, h, gamma, policy, out))

    def action_values(self, h: Vector, gamma: float, rewards: Vector | None = None) -> Vector:
        """Return r + γPh, (S, A), with -inf where the action is masked."""
        out = np.empty(self.table.rewards.size)
        self._share(partial(_action_values, self.paying(rewards), h, gamma, out))
        return out.reshape(self.n_states, self.n_actions)

    def worth_iterating(self) -> bool:
        """Whether the model is too large, and its moves too long, for elimination to be quicker."""
        _, offsets, successors, *_ = self.table
        if self.is_small:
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
        """Return the transition matrix, rewards and probabilities of ending under a policy."""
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

    def chain_durations(self, policy: NDArray[Any]) -> Vector | None:
        """Return each state's mean duration under a policy, if the model has durations."""
        if self.durations is None:
            return None
        by_pair = self.durations.reshape(self.mask.shape)
        if policy.ndim == 2:
            return (policy * by_pair).sum(axis=1)
        return by_pair[np.arange(self.n_states), policy]

    def _share(self, work: Callable[[int, int], None]) -> None:
        self.threads.share_rows(work, self.n_states)


def pair_sums(offsets: NDArray[np.int64], terms: Vector) -> Vector:
    """Add up each pair's terms."""
    allowed, sums = offsets[1:] > offsets[:-1], np.zeros(offsets.size - 1)
    sums[allowed] = np.add.reduceat(terms, offsets[:-1][allowed])
    return sums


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
    model: Table, h: Vector, gamma: float, out: Vector, begin: int, end: int
) -> None:
    n_actions, offsets, successors, probabilities, rewards, _ = model
    for pair in range(np.uint64(begin * n_actions), np.uint64(end * n_actions)):
        k, until, ahead = offsets[pair], offsets[pair + np.uint64(1)], 0.0
        reward = rewards[pair] if k < until else -np.inf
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
