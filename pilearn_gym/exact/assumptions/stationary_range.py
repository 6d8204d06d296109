"""The paper's Assumption 1: is every policy ergodic, and how uneven can its distribution be?"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pilearn_gym.exact.chains import recurrent_classes
from pilearn_gym.exact.linear import Vector
from pilearn_gym.exact.linear.substochastic import narrow_indices
from pilearn_gym.exact.solvers import solve
from pilearn_gym.mdp.model import TabularMDP

WORK = 2e9  # multiplications that one bound may spend
_BLAS_SPEED = 20
_MOST_SWEEPS = 2000
_MOST_SOLVED_STATES = 100
_CLOSED = 1e-10


class Moves:
    """The transition rows of the allowed pairs, grouped by state."""

    def __init__(self, mdp: TabularMDP) -> None:
        self.P = mdp.transition_matrix()[np.flatnonzero(mdp.mask)]
        self.n_states = mdp.n_states
        is_dense = 4 * self.P.nnz > self.P.shape[0] * self.n_states
        self._operator = self.P.toarray() if is_dense else self.P
        self.actions = mdp.mask.sum(axis=1)
        self.first = np.cumsum(self.actions) - self.actions
        self.owner = np.repeat(np.arange(self.n_states), self.actions)
        by_state = sparse.csr_array(
            (np.ones(self.owner.size), (self.owner, np.arange(self.owner.size)))
        )
        self.possible = by_state @ self.P.sign()  # counts the actions that can lead from i to j
        self.certain = self.possible.copy()  # the moves that every action can make
        self.certain.data = 1.0 * (
            self.possible.data == self.actions.repeat(np.diff(self.possible.indptr))
        )
        self.certain.eliminate_zeros()

    def sweeps_affordable(self) -> int:
        """How many times P can be applied to an (S, S) matrix."""
        products = self.P.nnz if self._operator is self.P else self._operator.size / _BLAS_SPEED
        return min(int(WORK / ((products + 20 * self.owner.size) * self.n_states)), _MOST_SWEEPS)

    def extreme(self, function: np.ufunc, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Apply P to each column of `values`, and take the least or greatest over actions."""
        return function.reduceat(self._operator @ values, self.first, axis=0)


def is_irreducible(P: sparse.csr_array) -> bool:
    """Whether every state leads to every other."""
    return not recurrent_classes(P).any()


def period(P: sparse.csr_array, state: int = 0) -> int:
    """Return the period of a recurrent state."""
    depth = csgraph.dijkstra(narrow_indices(P), indices=state, unweighted=True)
    origin, target = P.nonzero()
    reached = np.isfinite(depth[origin])
    return int(
        np.gcd.reduce((depth[origin[reached]] + 1 - depth[target[reached]]).astype(np.int64))
    )


def always_irreducible(moves: Moves) -> bool | None:
    """Whether no policy can shut a state out. None if the model is too large to tell."""
    if is_irreducible(moves.certain):
        return True
    work = 0.0
    for target in np.argsort(moves.possible.sum(axis=0)):  # those with few ways in first
        reaches = np.arange(moves.n_states) == target  # under every policy
        while not reaches.all():
            work += moves.P.nnz + 10 * moves.owner.size + 20_000
            grown = reaches | (moves.extreme(np.minimum, reaches.astype(float)) > 0)
            if (grown == reaches).all():
                return False
            if work > WORK:
                return None
            reaches = grown
    return True


def tau_of(least: float, most: float, n_states: int) -> float:
    """Return the τ for which 1/(√τ·S) ≤ ν ≤ √τ/S holds, given the extremes of ν."""
    root = max(1 / (n_states * least) if least > 0 else math.inf, n_states * most, 1)
    return float(root) * float(root)


def tau_bounds(mdp: TabularMDP, moves: Moves) -> tuple[float, float]:
    """Bracket τ. The extremes of νᵢ over policies are optimal gains with a reward of ∓1 at i."""
    n = moves.n_states
    if not (sweeps := moves.sweeps_affordable()):
        # One step of the chain already confines ν.
        least, most = moves.P.min(axis=0).toarray().min(), moves.P.max()
        return 1.0, tau_of(least, most, n)

    (surely_least, maybe_least), (maybe_most, surely_most) = (
        _gain_bounds(moves, function, sweeps) for function in (np.minimum, np.maximum)
    )
    lower = tau_of(maybe_least.min(), maybe_most.max(), n)
    upper = tau_of(surely_least.min(), surely_most.max(), n)
    if upper <= lower * (1 + 100 * _CLOSED):
        return upper, upper
    if n > _MOST_SOLVED_STATES:
        return lower, upper

    def gain(state: np.integer, sign: int) -> float:
        rewards = sign * (mdp.transition_pairs()[0] == state).astype(float)
        return sign * solve(replace(mdp, rewards=rewards)).value

    # Only the states whose brackets leave them in the running need a solve.
    least = min(gain(i, -1) for i in np.flatnonzero(surely_least <= maybe_least.min()))
    most = max(gain(i, 1) for i in np.flatnonzero(surely_most >= maybe_most.max()))
    return (tau_of(least, most, n),) * 2


def _gain_bounds(moves: Moves, function: np.ufunc, sweeps: int) -> tuple[Vector, Vector]:
    """Bracket the extreme mass of all states at once, by value iteration's span bounds."""
    rewards = h = np.eye(moves.n_states)
    for _ in range(sweeps):
        change = rewards + moves.extreme(function, h) - h
        low, high = change.min(axis=0), change.max(axis=0)
        if (high - low <= _CLOSED * low).all():
            break
        h = h + 0.9 * (change - low)
    noise = 1e-15 * np.abs(h).max(axis=0)
    return low - noise, high + noise
