"""The criss-cross network."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

from pilearn_gym.envs.problems.building import Integers, Outcomes, SimulatedProblem, one_event
from pilearn_gym.mdp.checks import check_size, require_count

# Each regime's arrival rate and the second server's rate: imbalanced or balanced; light to heavy.
_REGIMES = {
    "IL": (0.3, 1.5),
    "BL": (0.3, 1.0),
    "IM": (0.6, 1.5),
    "BM": (0.6, 1.0),
    "IH": (0.9, 1.5),
    "BH": (0.9, 1.0),
}
_FIRST_SERVER_RATE = 2.0
_SERVE_1, _SERVE_3, _IDLE = range(3)


class CrissCross(SimulatedProblem):
    """One server takes classes 1 and 3; class 1 goes on to a second server (Dai and Gluzman).

    States: the jobs of classes 1, 2 and 3, each up to `cap`. All start empty.
    Actions: the first server takes class 1, takes class 3, or idles. A class that is empty is
        masked, and so is class 1 while queue 2 is full.
    Rewards: minus the number of jobs.

    One thing happens in a step, with probabilities in proportion to the rates. An arrival at a full
    queue is lost.
    """

    axis_names = "class 1", "class 2", "class 3"
    action_names = "serve 1", "serve 3", "idle"

    def __init__(self, regime: str = "BM", cap: int = 10, render_mode: str | None = None) -> None:
        if regime not in list(_REGIMES):
            raise ValueError(f"regime must be one of {', '.join(_REGIMES)}; got {regime!r}.")
        require_count(cap=cap)
        cap = int(cap)
        check_size((cap + 1) ** 3, 3)
        arrival, second = _REGIMES[regime]
        total = 2 * arrival + _FIRST_SERVER_RATE + second
        self._chances = arrival / total, _FIRST_SERVER_RATE / total, second / total
        shape = (cap + 1,) * 3
        x1, x2, x3 = np.indices(shape, sparse=True)
        mask = np.stack(np.broadcast_arrays((x1 > 0) & (x2 < cap), x3 > 0, True), axis=-1)
        simulate = _simulator(cap, *self._chances[:2])
        super().__init__(simulate, shape, 3, mask=mask, render_mode=render_mode)
        self._labels = self._labels[0], self.action_names
        self._reward_range = -3.0 * cap, 0.0

    @property
    def n_transitions(self) -> int:
        """At most how many transitions `table` would hold, at 21 bytes each."""
        return 5 * int(self.mask.sum())

    def threshold_policy(self, threshold: int) -> Integers:
        """Serve class 1 first while queue 2 is shorter than `threshold`, and else class 3 first."""
        x2 = np.indices(self.shape)[1].ravel()
        can1, can3, _ = self.mask.T
        return np.select([can1 & ((x2 < threshold) | ~can3), can3], [_SERVE_1, _SERVE_3], _IDLE)

    def rule_of_thumb(self) -> Integers:
        """Return the best threshold policy, raising the threshold for as long as that pays."""
        return self._climb(map(self.threshold_policy, range(self.shape[1])))

    def _outcomes(self, states: Integers, actions: Integers) -> Outcomes:
        x1, x2, x3 = np.unravel_index(states, self.shape)
        size, (arrival, first, second) = self.shape[0], self._chances
        one, two, three = size**2, size, 1
        events = (
            (arrival, one * (x1 < size - 1)),
            (arrival, three * (x3 < size - 1)),
            (first, np.array([two - one, -three, 0])[actions]),
            (second, -two * (x2 > 0)),
        )
        return one_event(states, events, -(x1 + x2 + x3))


@cache
def _simulator(cap: int, arrival: float, first: float) -> Callable[..., Any]:
    @numba.njit
    def simulate(state: tuple[int, int, int], action: int, rng: np.random.Generator) -> Any:
        x1, x2, x3 = state
        # Flags in place of branches, which the processor would guess wrongly half of the time.
        u = rng.random()
        in1, in3 = u < arrival, (u >= arrival) & (u < 2 * arrival)
        served = (u >= 2 * arrival) & (u < 2 * arrival + first)
        out1 = served & (action == _SERVE_1) & (x1 > 0) & (x2 < cap)
        out3 = served & (action == _SERVE_3) & (x3 > 0)
        out2 = (u >= 2 * arrival + first) & (x2 > 0)
        following = min(x1 + in1 - out1, cap), x2 + out1 - out2, min(x3 + in3 - out3, cap)
        return following, float(-x1 - x2 - x3)

    return simulate
