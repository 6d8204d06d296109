"""One-step lookahead over a model's transitions, compiled."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import kernel, read_only
from pilearn_gym.exact.elimination import Vector
from pilearn_gym.mdp.model import TabularMDP

Actions = NDArray[np.int64]

_ROUNDING = 2e-14


class Dynamics(NamedTuple):
    """A model as the solvers see it, by pair. Moves that end the episode have probability 0."""

    n_actions: int
    offsets: NDArray[np.uint64]
    successors: NDArray[np.uint32]
    probabilities: Vector
    rewards: Vector
    ending: Vector

    @classmethod
    def of(cls, mdp: TabularMDP) -> "Dynamics":
        """Share the model's arrays. Unsigned indices spare Numba a check for negative ones."""
        probabilities, ending = mdp.probabilities, np.zeros(mdp.mask.size)
        if mdp.terminates:
            lost = probabilities * mdp.terminated
            allowed = mdp.mask.ravel()
            ending[allowed] = np.add.reduceat(lost, mdp.offsets[:-1][allowed])
            probabilities = probabilities - lost
        arrays: list[NDArray[Any]] = [mdp.offsets.view(np.uint64), mdp.next_states.view(np.uint32)]
        arrays += probabilities, mdp.expected_rewards.ravel(), ending
        return cls(mdp.n_actions, *map(read_only, arrays))

    def chain(self, policy: NDArray[Any]) -> tuple[sparse.csr_array, Vector, Vector]:
        """Return the transition matrix, rewards and chances of ending under a policy."""
        n_states = len(policy)
        if policy.ndim == 2:
            chosen = np.flatnonzero(policy)
            entries = policy.ravel()[chosen], (chosen // self.n_actions, chosen)
            mix = sparse.csr_array(entries, shape=(n_states, policy.size))
            P = mix @ self._rows(np.arange(policy.size), n_states)
            return P, mix @ self.rewards, mix @ self.ending
        pairs = np.arange(n_states) * self.n_actions + policy
        return self._rows(pairs, n_states), self.rewards[pairs], self.ending[pairs]

    def _rows(self, pairs: Actions, n_states: int) -> sparse.csr_array:
        room = int(self.offsets[1:][pairs].sum() - self.offsets[pairs].sum())
        data, indices = np.empty(room), np.empty(room, np.int32)
        indptr = np.zeros(pairs.size + 1, np.int32)
        _copy_rows(self, pairs, data, indices, indptr)
        return sparse.csr_array((data, indices, indptr), shape=(pairs.size, n_states))


@kernel
def _copy_rows(
    model: Dynamics, pairs: Actions, data: Vector, indices: NDArray[Any], indptr: NDArray[Any]
) -> None:
    used = np.uint64(0)
    for row in range(pairs.size):
        k, end = model.offsets[pairs[row]], model.offsets[pairs[row] + 1]
        while k < end:
            data[used], indices[used] = model.probabilities[k], model.successors[k]
            used += np.uint64(model.probabilities[k] > 0)
            k += np.uint64(1)
        indptr[row + 1] = used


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
def backup(model: Dynamics, h: Vector, gamma: float, policy: Actions, out: Vector) -> None:
    """Write max over a of r + γPh to `out`, and the best actions to `policy`."""
    n_actions, offsets, successors, probabilities, rewards, _ = model
    for i in range(h.size):
        best, choice = -np.inf, 0
        for a in range(n_actions):
            pair = np.uint64(i * n_actions + a)
            ahead = 0.0
            k, end = offsets[pair], offsets[pair + np.uint64(1)]
            value = rewards[pair] if k < end else -np.inf
            while k < end:
                ahead += probabilities[k] * h[successors[k]]
                k += np.uint64(1)
            value += gamma * ahead
            choice += (a - choice) * (value > best)
            best = max(best, value)
        out[i], policy[i] = best, choice


@kernel
def improve_in_place(
    model: Dynamics, values: Vector, gamma: float, error: float, policy: Actions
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
def drift(model: Dynamics, values: Vector, out: Vector, noise: Vector) -> None:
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
