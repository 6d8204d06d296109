"""The paper's Assumption 2: how long the slowest policy takes to forget where it started."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym.exact.assumptions.stationary_range import WORK, Moves, period
from pilearn_gym.exact.chains import AnchoredChain, recurrent_classes

_CLOSE = 0.25 + 1e-12  # in total variation
_ALL_POLICIES = 256
_RANDOM_POLICIES = 8
_DENSE_STATES = 300
_FEW_STATES, _FEW_STEPS = 10, 200
_MOST_DOUBLINGS = 45


def trial_policies(moves: Moves) -> Iterator[NDArray[Any]]:
    """Yield deterministic policies as rows of `moves.P`: all of them if they are few."""
    if np.log(moves.actions).sum() <= math.log(_ALL_POLICIES) + 1e-9 and moves.n_states <= 32:
        for choice in itertools.product(*map(range, moves.actions)):
            yield moves.first + choice
        return
    staying = moves.P[np.arange(moves.owner.size), moves.owner]
    yield np.lexsort((-staying, moves.owner))[moves.first]
    if moves.P.nnz < 1e6:
        yield moves.first
        yield moves.first + moves.actions - 1
        rng = np.random.default_rng(0)
        for _ in range(_RANDOM_POLICIES if moves.n_states <= _DENSE_STATES else 0):
            yield moves.first + rng.integers(moves.actions)


def mixing_time(P: sparse.csr_array) -> tuple[float, float]:
    """Bracket one chain's mixing time: exactly if it is small, or if it never mixes."""
    classes = recurrent_classes(P)
    if classes.max() > 0 or period(P, int(classes.argmax())) > 1:
        return math.inf, math.inf
    if P.shape[0] > _DENSE_STATES:
        return _time_to_meet(P), math.inf
    stationary = AnchoredChain(P).stationary

    def is_mixed(power: NDArray[np.float64]) -> bool:
        return bool(np.abs(power - stationary).sum(axis=1).max() / 2 <= _CLOSE)

    powers = [P.toarray()]
    while not is_mixed(powers[-1]):
        if len(powers) > _MOST_DOUBLINGS:
            return 2.0**_MOST_DOUBLINGS, math.inf
        square = powers[-1] @ powers[-1]
        powers.append(square / square.sum(axis=1, keepdims=True))
    steps, unmixed = 0, np.eye(P.shape[0])
    for exponent in reversed(range(len(powers) - 1)):
        if not is_mixed(later := unmixed @ powers[exponent]):
            steps, unmixed = steps + 2**exponent, later
    return steps + 1.0, steps + 1.0


def _time_to_meet(P: sparse.csr_array) -> float:
    """A lower bound: two starts cannot both be within 1/4 of ν while over 1/2 apart."""
    difference = np.zeros(P.shape[0])
    difference[0], difference[-1] = 1, -1
    backwards, steps = P.T, 0
    while np.abs(difference).sum() / 2 > 2 * _CLOSE and steps * (P.nnz + 20_000) < WORK / 20:
        difference, steps = backwards @ difference, steps + 1
    return max(1.0, steps)


def mixing_time_bound(moves: Moves) -> float:
    """Return an upper bound that holds for all policies, random ones too, or inf."""
    # Doeblin: if k steps from anywhere share mass m, the distance to ν shrinks by 1 − m every k.
    best = _steps_to_shrink(1 - moves.P.min(axis=0).sum())
    shared = np.eye(moves.n_states) if moves.sweeps_affordable() else None
    for k in range(1, moves.sweeps_affordable() + 1):
        if k >= best or shared is None:
            break
        shared = moves.extreme(np.minimum, shared)
        best = min(best, k * _steps_to_shrink(1 - shared.min(axis=0).sum()))
        if k & (k - 1) == 0 and k > 1 and moves.n_states**3 < WORK / 10:
            best = min(best, k * _steps_to_shrink(1 - _least_overlap(shared)))
    if moves.owner.size**2 * moves.n_states < WORK / 2:  # Dobrushin: the same for pairs of rows
        best = min(best, _steps_to_shrink(1 - _least_overlap(moves.P.toarray())))
    if moves.n_states <= _FEW_STATES:  # total variation is the largest gap on any set of states
        least = most = 1.0 * (
            np.arange(2**moves.n_states) >> np.arange(moves.n_states)[:, None] & 1
        )
        for k in range(1, int(min(best, _FEW_STEPS))):
            least, most = moves.extreme(np.minimum, least), moves.extreme(np.maximum, most)
            best = min(best, k * _steps_to_shrink((most.max(axis=0) - least.min(axis=0)).max()))
    return best


def _least_overlap(rows: NDArray[np.float64]) -> float:
    return float(min(np.minimum(row, rows[k:]).sum(axis=1).min() for k, row in enumerate(rows)))


def _steps_to_shrink(factor: float) -> float:
    if factor >= 1 - 1e-12:
        return math.inf
    return 1.0 if factor <= _CLOSE else float(math.ceil(math.log(_CLOSE) / math.log(factor)))
