"""Exact values of a Markov chain with rewards: what is left of a model once a policy is fixed."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pilearn_gym.exact.graph import reachable
from pilearn_gym.exact.linear import ConvergenceError, LooseSystem, SubstochasticSystem, Vector
from pilearn_gym.exact.linear.substochastic import narrow_indices

_ZERO_GAIN = 1e-12  # as a share of the mean size of a loop's rewards
_MANY_STATES = 5000
_ANCHOR_EXIT = 1e-10
_LIGHTEST_ANCHOR = 1e-3


class ChainValues(NamedTuple):
    """Gains and bias; or no gains and the discounted values. `error` is absolute.

    `stationary` is in proportion to the chain's only stationary distribution, if that was found.
    """

    gains: Vector | None
    values: Vector
    error: float
    stationary: Vector | None = None


def chain_values(
    P: sparse.csr_array,
    rewards: Vector,
    ending: Vector,
    gamma: float | None,
    durations: Vector | None = None,
) -> ChainValues:
    """Return a chain's values, where the rows of P fall short of 1 by `ending`."""
    if gamma is None:
        return _average_values(P, rewards, 1.0 if durations is None else durations)
    if gamma == 1 and (looping := recurrent_classes(P, ending) >= 0).any():
        return _total_values(P, rewards, ending, looping)
    system = SubstochasticSystem(gamma * P, 1 - gamma + gamma * ending)
    values = system.solve(rewards)
    if not np.isfinite(values).all():
        raise ConvergenceError("The values of a policy are beyond floating point's range.")
    return ChainValues(None, values, system.error * np.abs(values).max(initial=0))


def _average_values(P: sparse.csr_array, rewards: Vector, times: Vector | float) -> ChainValues:
    """Return each state's gain, and the bias that has mean zero on every recurrent class."""
    chain = AnchoredChain(P)
    gains = chain.long_run_mean(rewards, times)
    with np.errstate(all="ignore"):  # the bias of a state that takes 10³⁰⁸ steps to leave overflows
        bias = chain.sum_until_anchor(rewards - gains * times)
        bias -= chain.long_run_mean(bias * times, times)
    error = chain.system.error and chain.system.error * np.abs(bias).max()
    return ChainValues(gains, bias, error, chain.stationary if chain.is_unichain else None)


def _total_values(
    P: sparse.csr_array, rewards: Vector, ending: Vector, looping: NDArray[np.bool_]
) -> ChainValues:
    """Return the limit of the discounted values as γ rises to 1, for a chain that may never end."""
    gains, values = np.zeros(rewards.size), np.zeros(rewards.size)
    gains[looping], values[looping] = loop_values(P[looping][:, looping], rewards[looping])
    rows = P[~looping]
    moves, exits = rows[:, ~looping], ending[~looping] + rows @ looping.astype(float)
    rises, falls = reachable(P.T, gains > 0), reachable(P.T, gains < 0)
    signs = rises - falls.astype(float)
    if (both := rises & falls).any():
        system = SubstochasticSystem(moves, exits)
        balance, size = system.solve(rows @ gains), system.solve(rows @ np.abs(gains))
        gains[~looping] = balance * (np.abs(balance) > _ZERO_GAIN * size)
        signs[both] = np.sign(gains[both])
    # Only the states that finite values depend on are solved for: the rest might overflow.
    needed = reachable(P, signs == 0) & ~looping
    rows = P[needed]
    exits = ending[needed] + rows @ (~needed).astype(float)
    exact = chain_values(rows[:, needed], (rewards - gains)[needed] + rows @ values, exits, 1.0)
    values[needed] = exact.values
    return ChainValues(None, np.where(signs == 0, values, np.copysign(np.inf, signs)), exact.error)


def loop_values(P: sparse.csr_array, rewards: Vector) -> tuple[Vector, Vector]:
    """Return the gains and bias of recurrent states. A gain that is only rounding becomes 0."""
    if not rewards.any():
        return rewards, rewards
    chain = AnchoredChain(P)
    gains = chain.long_run_mean(rewards)
    gains[np.abs(gains) <= _ZERO_GAIN * chain.long_run_mean(np.abs(rewards))] = 0
    bias = chain.sum_until_anchor(rewards * (gains == 0))
    return gains, bias - chain.long_run_mean(bias)


def recurrent_classes(P: sparse.csr_array, ending: Vector | None = None) -> NDArray[np.int64]:
    """Number the closed classes from 0, and give -1 to transient states."""
    P.sum_duplicates()  # SciPy mislabels the components of a matrix with repeated entries
    count, component = csgraph.connected_components(narrow_indices(P), connection="strong")
    origin = np.repeat(component, np.diff(P.indptr))
    closed = np.ones(count, dtype=bool)
    closed[origin[origin != component[P.indices]]] = False
    if ending is not None:
        closed[component[ending > 0]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[component]


class AnchoredChain:
    """A chain cut open at one state of each recurrent class, which makes its equations regular."""

    def __init__(self, P: sparse.csr_array) -> None:
        n = P.shape[0]
        classes = recurrent_classes(P)
        self._recurrent = np.flatnonzero(classes >= 0)
        self._classes, self.is_unichain = classes[self._recurrent], classes.max() == 0
        # Sums up to a rarely visited anchor are huge and cancel, so anchor at the heaviest state.
        mass = np.ones(n)
        if n > _MANY_STATES:  # a poor first anchor could force an elimination
            visits = LooseSystem(P, 1 - 1e-5, np.zeros(n), transposed=True)
            mass = visits.solve(mass, 1e-3, 100).x
        for attempt in range(4):
            self._anchor_at(P, mass)
            mass = np.ones(n)
            inflow = P[self._anchors].sum(axis=0)[self._free]
            mass[self._free] = self.system.solve(inflow, transposed=True)
            if mass[self._recurrent].max() * _LIGHTEST_ANCHOR <= 1:
                break
            if attempt == 0 and not np.isfinite(mass).all():
                exits = np.full(n, _ANCHOR_EXIT)
                mass = SubstochasticSystem(P, exits).solve(exits, transposed=True)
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
        self.system = SubstochasticSystem(rows[:, self._free], self._to_anchors.sum(axis=1))

    def _by_class(self, values: Vector | float) -> Vector:
        sums: Any = np.bincount(self._classes, (self.stationary * values)[self._recurrent])
        return sums

    def visit_rates(self, start: Vector, times: Vector) -> Vector:
        """Return each state's long-run visits per unit of time, where a visit takes `times`."""
        shares = np.ones(1)
        if not self.is_unichain:
            visits = self.system.solve(start[self._free], transposed=True)
            shares = start[self._anchors] + visits @ self._to_anchors
        rates = self.stationary.clip(0)
        rates[self._recurrent] *= (shares / self._by_class(times))[self._classes]
        return rates

    def long_run_mean(self, values: Vector, times: Vector | float = 1.0) -> Vector:
        """Return the long-run sum of `values` over that of `times`, from each state."""
        by_class = self._by_class(values) / self._by_class(times)
        means = np.full(values.size, by_class[0])
        if not self.is_unichain:
            means[self._free] = self.system.solve(self._to_anchors @ by_class)
            means[self._recurrent] = by_class[self._classes]
        return means

    def sum_until_anchor(self, values: Vector) -> Vector:
        """Return the expected sum of `values` before an anchor is reached, from each state."""
        sums = np.zeros(values.size)
        sums[self._free] = self.system.solve(values[self._free])
        return sums
