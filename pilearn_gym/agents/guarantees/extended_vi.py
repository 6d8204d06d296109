"""Extended value iteration (Jaksch, Ortner and Auer, 2010): the most that any policy can earn in
any model within the confidence intervals, and the pairs on which that bound depends most.

With the signs turned and the policy's own pairs, the same gives the least that it earns.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import kernel
from pilearn_gym.agents.guarantees.evidence import Intervals
from pilearn_gym.agents.learner import Floats

_MODELS = 8  # the most times that the best model is chosen anew
_STEP = 0.9  # below 1, so that a periodic chain settles
_MARGIN = 0.04  # of the radii: total reward needs residuals strictly below 0
_SOFTNESS = 0.2  # a rival that is this many radii behind gets 1/e of the best action's weight
_RESTART = 0.02  # the share of the occupancy that starts from all states alike
_FEWEST_STEPS = 300  # over which the occupancy is summed


class SparseRows(NamedTuple):
    """Row p is a pair of `states[p]`, and leads to `successors[offsets[p]:offsets[p + 1]]`."""

    states: NDArray[np.int64]
    offsets: NDArray[np.int64]
    successors: NDArray[np.int64]
    probabilities: Floats  # times the discount


class ExtendedValueIteration:
    """Looks for the correction w to h that proves the lowest ceiling. Any w proves some ceiling.

    Attributes:
        w: (S + 2,): then 0 for termination, and the largest entry for "elsewhere".
        excess: the largest residual of h + w that the intervals allow.
    """

    def __init__(
        self, intervals: Intervals, n_states: int, gamma: float | None, may_terminate: bool
    ) -> None:
        self._intervals, self._gamma, self._may_terminate = intervals, gamma, may_terminate
        self._discount = 1.0 if gamma is None else gamma
        self._gains = intervals.residuals + intervals.radii
        self._sweeps = 0
        self._take(np.zeros(n_states))

    def improve(self, tolerance: float, work: int) -> None:
        """Solve until about `tolerance` is left to gain, or `work` transitions have been read."""
        gains, enough = self._gains, tolerance * (1 - (self._gamma or 0))
        if self._gamma == 1:
            radii = self._intervals.radii
            gains, enough = gains + _MARGIN * radii, _MARGIN * radii.min() / 2
        for _ in range(_MODELS):
            chain, w = self._chain(), self.w.copy()
            most = max(work // (2 * chain.probabilities.size), 2)
            sweeps = _iterate(chain, gains, self._may_terminate, enough, most, w, np.empty_like(w))
            self._take(w[:-2])
            self._sweeps += sweeps
            work -= sweeps * chain.probabilities.size
            if sweeps == 0 or work <= 0:
                return

    def ceiling(self, level: float) -> float:
        """Return the bound on the value, given one on the mean of h + w over the start."""
        if self._gamma is None:
            return self.excess
        if self._gamma == 1:
            return level if self.excess < 0 else math.inf
        excess = max(self.excess, 0) if self._may_terminate else self.excess
        return level + excess / (1 - self._gamma)

    def sensitivities(self, start: Floats, work: int) -> Floats:
        """Estimate each pair's part in the bound's slack: its visits times its uncertainty.

        Actions and states that are nearly the optimistic choice share its visits, since they would
        take its place as soon as it had been sampled more.
        """
        intervals, w, size = self._intervals, self.w, start.size
        states, seen = intervals.states, (intervals.shares * w[intervals.successors]).sum(axis=1)
        uncertainty = intervals.radii + np.maximum(self._q - self._gains - self._discount * seen, 0)
        best = np.full(size, -np.inf)
        np.maximum.at(best, states, self._q)
        choices = np.exp((self._q - best[states]) / (_SOFTNESS * uncertainty))
        choices /= np.bincount(states, choices, size)[states]

        live, typical = best > -np.inf, np.bincount(states, choices * uncertainty, size)
        elsewhere = np.zeros(size)
        elsewhere[live] = np.exp((best[live] - best.max()) / (_SOFTNESS * typical[live]))
        mass = np.append((1 - _RESTART) * start + _RESTART * live / live.sum(), [0, 0])
        chain, visits = self._chain(), np.zeros(size + 2)
        steps = min(
            max(self._sweeps, _FEWEST_STEPS), max(work // (2 * chain.probabilities.size), 2)
        )
        _follow(chain, choices, elsewhere / elsewhere.sum(), steps, mass, mass.copy(), visits)
        return visits[states] * choices * uncertainty / (steps if self._gamma is None else 1)

    def _take(self, w: Floats) -> None:
        """Adopt a w, and find the model that is best for it. The proof rests on this alone."""
        intervals = self._intervals
        self.w = with_ends(w, intervals, self._may_terminate)
        self._probabilities, ahead = best_case(intervals, self.w)
        self._q = self._gains + self._discount * ahead
        self.excess = float((self._q - w[intervals.states]).max())

    def _chain(self) -> SparseRows:
        possible = self._probabilities > 0
        offsets = np.append(0, np.cumsum(possible.sum(axis=1)))
        states, successors = self._intervals.states.copy(), self._intervals.successors[possible]
        return SparseRows(
            states, offsets, successors, self._discount * self._probabilities[possible]
        )


def with_ends(values: Floats, intervals: Intervals, may_terminate: bool) -> Floats:
    """Append the value of termination, and the most that "elsewhere" can be q."""
    top = values[intervals.states].max()
    return np.append(values, [0, max(top, 0) if may_terminate else top])


def best_case(intervals: Intervals, values: Floats) -> tuple[Floats, Floats]:
    """Return each pair's distribution of highest mean within the intervals, and that mean."""
    values, least = values[intervals.successors], intervals.least
    order = np.arange(len(values))[:, None], np.argsort(-values, axis=1, kind="stable")
    room, spare = (intervals.most - least)[order], 1 - least.sum(axis=1, keepdims=True)
    probabilities = least.copy()
    probabilities[order] += np.clip(spare - (np.cumsum(room, axis=1) - room), 0, room)
    return probabilities, (probabilities * values).sum(axis=1)


@kernel
def _iterate(
    chain: SparseRows, gains: Floats, ends: bool, enough: float, most: int, w: Floats, new: Floats
) -> int:
    """Run value iteration on w until its residuals span `enough`, and return the sweeps."""
    for sweep in range(most):
        new[:] = -np.inf
        for pair in range(gains.size):
            q = gains[pair]
            for k in range(chain.offsets[pair], chain.offsets[pair + 1]):
                q += chain.probabilities[k] * w[np.uint64(chain.successors[k])]
            new[chain.states[pair]] = max(new[chain.states[pair]], q)
        low, high, top = (0.0, 0.0, 0.0) if ends else (np.inf, -np.inf, -np.inf)
        for state in range(w.size - 2):
            if new[state] > -np.inf:
                residual = new[state] - w[state]
                w[state] += _STEP * residual
                low, high, top = min(low, residual), max(high, residual), max(top, w[state])
        w[-1] = top
        if high - low <= enough:
            return sweep
    return most


@kernel
def _follow(
    chain: SparseRows,
    choices: Floats,
    elsewhere: Floats,
    steps: int,
    mass: Floats,
    moved: Floats,
    visits: Floats,
) -> None:
    """Add to `visits` where the mass is at each step."""
    for _ in range(steps):
        moved[:] = 0
        for pair in range(choices.size):
            flow = mass[chain.states[pair]] * choices[pair]
            if flow > 1e-30:
                for k in range(chain.offsets[pair], chain.offsets[pair + 1]):
                    moved[np.uint64(chain.successors[k])] += flow * chain.probabilities[k]
        for state in range(elsewhere.size):
            visits[state] += mass[state]
            mass[state] = moved[state] + moved[-1] * elsewhere[state]
