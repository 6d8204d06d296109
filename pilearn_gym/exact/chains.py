"""Exact values of a Markov chain with rewards: what is left of a model once a policy is fixed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pilearn_gym.exact.bellman import relax
from pilearn_gym.exact.linear import ConvergenceError, LeakySystem, Vector

WORTH_ITERATING = 10_000  # transitions
_SETTLED = 1e-13
_CENTRED = 1e-9
_CHECK_EVERY = 6
_LEAST_PROGRESS = 0.8  # a chain whose span shrinks less between checks is left to elimination
_ANCHOR_LEAK = 1e-10
_LIGHTEST_ANCHOR = 1e-3


class ChainValues(NamedTuple):
    """Gains and bias; or no gains and the discounted values. `error` is absolute."""

    gains: Vector | None
    values: Vector
    error: float


def discounted_values(
    P: sparse.csr_array, rewards: Vector, ending: Vector, gamma: float, guess: Vector | None = None
) -> ChainValues:
    """Solve v = r + γPv, where the rows of P fall short of 1 by `ending`."""
    if not ending.any() and (settled := _iterate(P, rewards, gamma, guess)):
        level, values, error = settled
        return ChainValues(None, values + level / (1 - gamma), error)
    system = LeakySystem(gamma * P, 1 - gamma + gamma * ending)
    values = system.solve(rewards)
    return ChainValues(None, values, system.error * np.abs(values).max())


def average_values(
    P: sparse.csr_array, rewards: Vector, guess: Vector | None = None
) -> ChainValues:
    """Return each state's gain, and the bias that has mean zero on every recurrent class."""
    if settled := _iterate(P, rewards, 1.0, guess):
        gain, values, error = settled
        if mean := _iterate(P, values, 1.0, None, _CENTRED):
            return ChainValues(np.full(rewards.size, gain), values - mean[0], error)
    chain = AnchoredChain(P)
    gains = chain.long_run_mean(rewards)
    with np.errstate(all="ignore"):  # the bias of a state that takes 10³⁰⁸ steps to leave overflows
        bias = chain.sum_until_anchor(rewards - gains)
        bias -= chain.long_run_mean(bias)
    error = chain.system.error and chain.system.error * np.abs(bias).max()
    return ChainValues(gains, bias, error)


def _iterate(
    P: sparse.csr_array,
    rewards: Vector,
    gamma: float,
    guess: Vector | None,
    tolerance: float = _SETTLED,
) -> tuple[float, Vector, float] | None:
    """Solve g + h = r + γPh for a single number g, if a large chain mixes fast enough for that."""
    if P.nnz < WORTH_ITERATING:
        return None
    h = np.zeros(rewards.size) if guess is None else guess - guess.mean()
    span = np.inf
    while True:
        change = rewards + gamma * (P @ h) - h
        low, high = change.min(), change.max()
        if high - low <= tolerance * max(abs(low), abs(high), np.abs(h).max()):
            return (low + high) / 2, h, 100 * (high - low)
        if not high - low < _LEAST_PROGRESS * span:
            return None
        span = high - low
        h += change
        relax(P, rewards, gamma, h, change.mean(), _CHECK_EVERY - 1)
        h -= h.mean()


def recurrent_classes(P: sparse.csr_array) -> NDArray[np.int64]:
    """Number the closed classes from 0, and give -1 to transient states."""
    P.sum_duplicates()  # SciPy mislabels the components of a matrix with repeated entries
    count, component = csgraph.connected_components(P, connection="strong")
    origin = np.repeat(component, np.diff(P.indptr))
    closed = np.ones(count, dtype=bool)
    closed[origin[origin != component[P.indices]]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[component]


class AnchoredChain:
    """A chain cut open at one state of each recurrent class, which makes its equations regular."""

    def __init__(self, P: sparse.csr_array) -> None:
        n = P.shape[0]
        classes = recurrent_classes(P)
        self._recurrent = np.flatnonzero(classes >= 0)
        self._classes = classes[self._recurrent]
        # Sums up to a rarely visited anchor are huge and cancel, so anchor at the heaviest state.
        mass = np.ones(n)
        for attempt in range(4):
            self._anchor_at(P, mass)
            mass = np.ones(n)
            inflow = P[self._anchors].sum(axis=0)[self._free]
            mass[self._free] = self.system.solve(inflow, transposed=True)
            if mass[self._recurrent].max() * _LIGHTEST_ANCHOR <= 1:
                break
            if attempt == 0 and not np.isfinite(mass).all():
                leak = np.full(n, _ANCHOR_LEAK)
                mass = LeakySystem(P, leak).solve(leak, transposed=True)
        else:
            raise ConvergenceError("The stationary distribution is beyond floating point's range.")
        self.stationary = np.zeros(n)  # sums to 1 on each class
        mass = mass[self._recurrent]
        self.stationary[self._recurrent] = mass / np.bincount(self._classes, mass)[self._classes]

    def _anchor_at(self, P: sparse.csr_array, mass: Vector) -> None:
        heaviest_first = np.argsort(-mass[self._recurrent], kind="stable")
        _, first = np.unique(self._classes[heaviest_first], return_index=True)
        self._anchors = self._recurrent[heaviest_first[first]]
        self._free = np.ones(mass.size, dtype=bool)
        self._free[self._anchors] = False
        rows = P[self._free]
        self._to_anchors = rows[:, self._anchors]
        self.system = LeakySystem(rows[:, self._free], self._to_anchors.sum(axis=1))

    def long_run_mean(self, values: Vector) -> Vector:
        """Return the long-run mean of `values` along the chain, from each state."""
        by_class = np.bincount(self._classes, (self.stationary * values)[self._recurrent])
        means = np.full(values.size, by_class[0])
        if by_class.size > 1:
            means[self._free] = self.system.solve(self._to_anchors @ by_class)
            means[self._recurrent] = by_class[self._classes]
        return means

    def sum_until_anchor(self, values: Vector) -> Vector:
        """Return the expected sum of `values` before an anchor is reached, from each state."""
        sums = np.zeros(values.size)
        sums[self._free] = self.system.solve(values[self._free])
        return sums
