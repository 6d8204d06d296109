"""One-step lookahead over a model's transitions, compiled."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import kernel
from pilearn_gym.mdp.elimination import Vector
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
        arrays = mdp.offsets.view(np.uint64), mdp.next_states.view(np.uint32), probabilities
        return cls(mdp.n_actions, *map(read_only, (*arrays, mdp.expected_rewards.ravel(), ending)))

    def chain(self, policy: NDArray[Any]) -> tuple[sparse.csr_array, Vector, Vector]:
        """Return the transition matrix, rewards and chances of ending under a policy."""
        n_states = len(policy)
        P = sparse.csr_array((self.rewards.size, n_states))
        # Set directly: the constructor would check and copy the whole model.
        P.data, P.indices = self.probabilities, self.successors.view(np.int32)
        P.indptr = self.offsets.astype(np.int32)
        if policy.ndim == 1:
            pairs = np.arange(n_states) * self.n_actions + policy
            P, rewards, ending = P[pairs], self.rewards[pairs], self.ending[pairs]
        else:
            pairs = np.flatnonzero(policy)
            entries = policy.ravel()[pairs], (pairs // self.n_actions, pairs)
            mix = sparse.csr_array(entries, shape=(n_states, policy.size))
            P, rewards, ending = mix @ P, mix @ self.rewards, mix @ self.ending
        P.eliminate_zeros()
        return P, rewards, ending


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a read-only view, so that Numba sees one array type and compiles once."""
    view = array.view()
    view.flags.writeable = False
    return view


@kernel
def backup(model: Dynamics, h: Vector, gamma: float, policy: Actions, out: Vector) -> None:
    """Write max over a of r + γPh to `out`, and the best actions to `policy`."""
    n_actions, offsets, successors, probabilities, rewards, _ = model
    for i in range(h.size):
        best, choice = -np.inf, 0
        for a in range(n_actions):
            pair = i * n_actions + a
            ahead = 0.0
            for k in range(offsets[pair], offsets[pair + 1]):
                ahead += probabilities[k] * h[successors[k]]
            value = rewards[pair] + gamma * ahead
            if value > best and offsets[pair] < offsets[pair + 1]:
                best, choice = value, a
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
