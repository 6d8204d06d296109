"""What an agent has seen of its problem, in O(SA) memory, and the best policy on that."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.problem import Problem
from pilearn_gym.agents.records import Arrays, Floats, normalised
from pilearn_gym.agents.sketch.frontier import without_false_traps
from pilearn_gym.agents.sketch.planning import LARGE, Values
from pilearn_gym.agents.sketch.slots import FREE, Slots, forget

# Few samples show traps that are not there, so planning looks HORIZON·n² steps ahead at n a pair.
HORIZON, SHORTEST_HORIZON, LONGEST_HORIZON = 10.0, 1e3, 1e8
# Along trajectories, pairs that were tried once can close into a loop that seems to pay well for
# ever. While new successors keep turning up, one in m samples, it looks WALKED_HORIZON·m² ahead.
WALKED_HORIZON, _SHORTEST_WALK = 0.2, 3
CAUTION = 0.3  # standard errors taken from a pair's worth, along trajectories
_MOST_CAUTION = 10  # largest rewards. Errors grow with h and h with caution, so it needs a bound

_SPARSE = 4  # where fewer than one state in so many was met, planning leaves the others out
_ROUGH, _CLOSE = (4, 1e-3), (30, 1e-4)  # Newton steps on a large problem, and their tolerance
_EXACT = 200, 0.0
_ARRAYS = "successors", "weights", "pairs", "h"
_NUMBERS = "level", "planned_at", "cautious", "calm"


class Sketch:
    """Holds the slots, and keeps their h up to date.

    Attributes:
        cautious: the samples come from trajectories, so many pairs have few of them.
        planned_at: how many samples there were at the last `replan`.
        steered: the samples now coming are steered.
        calm: the variance of a mean of these samples, over that of independent ones.
    """

    def __init__(self, problem: Problem) -> None:
        n_states, n_actions = problem.mask.shape
        self.problem, self.slots = problem, Slots.of(n_states, n_actions, problem.discount)
        self.level, self.planned_at, self.cautious, self.calm = 0.0, 0, False, 1.0
        self.threads, self.steered = 1, False
        self._solved: tuple[Any, Values] | None = None

    def saved(self) -> Arrays:
        """Return all that `restore` needs."""
        arrays = {name: getattr(self.slots, name) for name in _ARRAYS}
        return arrays | {name: np.array(getattr(self, name)) for name in _NUMBERS}

    def restore(self, saved: Arrays) -> None:
        """Take back what was saved."""
        vars(self).update({name: saved[name].item() for name in _NUMBERS})
        arrays: dict[str, Any] = {name: saved[name] for name in _ARRAYS}
        self.slots = self.slots._replace(**arrays)

    def follow_problem(self) -> None:
        """Take in the problem's new discount, or its new states."""
        self.slots = self.slots._replace(gamma=self.problem.discount)
        if len(self.problem.mask) != self.slots.h.size:
            self.slots = self.slots.resized(len(self.problem.mask))

    def replan(self, steps: int = 6) -> tuple[Values, Any]:
        """Bring h up to date, loosely. Return the values, and the states that they are of."""
        states: Any = slice(None)
        slots, samples = self.slots, int(self.problem.visits.sum())
        if self.cautious:
            met = np.flatnonzero(self.problem.live)
            if _SPARSE * met.size < slots.h.size:
                states, slots = met, slots.restricted(met)
        values = self._start(slots, self._discount(samples))
        values = values.improved(*(_ROUGH if values.is_large else (steps, 0.0)))
        self.slots.h[:] = values.h.min()
        self.slots.h[states], self.level = values.h, values.level
        forget(self.slots, samples / max(self.planned_at, 1))
        self.planned_at, self._solved = samples, None
        return values, states

    def solved(self) -> Values:
        """Return the best policy on all samples so far. Asking does not change what is learned."""
        samples = int(self.problem.visits.sum())
        key = samples, self.problem.gamma, self.slots.h.size, self.cautious
        if self._solved is None or self._solved[0] != key:
            self._solved = None
            effort = _CLOSE if self.problem.visits.any(axis=1).sum() > LARGE else _EXACT
            gamma = min(self.problem.discount, 1 - 1 / LONGEST_HORIZON)
            if self.problem.gamma is None:
                gamma = self._discount(samples)
            self._solved = key, self._start(self.slots, gamma).improved(*effort)
        return self._solved[1]

    def best_actions(self) -> NDArray[np.int64]:
        """Return the best tried action of each state, or else its first allowed one."""
        mask = self.problem.mask
        best = self._q().argmax(axis=1) if self.cautious else self.solved().policy
        return np.where(mask[np.arange(best.size), best], best, mask.argmax(axis=1))

    def h(self) -> Floats:
        """Return the values, or the bias with mean 0 under ξ."""
        return self.solved().h + self._offset()

    def q_values(self) -> Floats:
        """Return r + γPh, less the gain for average reward. It is −∞ for a pair never tried."""
        return self._q() + self._offset()

    def xi(self) -> Floats:
        """Return the share of the best policy's time that each state has."""
        values = self.solved()
        return normalised(values.occupancy(values.policy, self.problem.start))

    def penalties(self) -> NDArray[np.float32] | None:
        """Return the (S, A) amounts that caution takes from the rewards, if it takes any."""
        if not self.cautious:
            return None
        return -self.solved().outlook.bonus.reshape(self.problem.mask.shape)

    def _q(self) -> Floats:
        """Look one step ahead on every sample, also those that planning left out."""
        values = self.solved()
        return replace(values, outlook=values.outlook._replace(slots=self.slots)).q()

    def _offset(self) -> float:
        values = self.solved()
        if self.problem.gamma is None:
            return -float(self.xi() @ values.h)
        return values.level / (1 - self.problem.gamma) if self.problem.gamma < 1 else 0.0

    def _discount(self, samples: int) -> float:
        per_pair = samples / max(int(np.count_nonzero(self.problem.mask)), 1)
        horizon = min(max(HORIZON * per_pair**2, SHORTEST_HORIZON), LONGEST_HORIZON)
        if self.cautious and self.problem.gamma is None:
            branches = np.count_nonzero(self.slots.successors[:, 1:] != FREE)
            horizon = min(
                horizon, _SHORTEST_WALK + WALKED_HORIZON * (samples / (branches + 1)) ** 2
            )
        return min(self.problem.discount, 1 - 1 / horizon)

    def _start(self, slots: Slots, gamma: float) -> Values:
        if not self.cautious:
            return Values.near(slots, gamma, self.level, self.threads)
        values = Values.near(without_false_traps(slots), gamma, self.level, self.threads)
        most = _MOST_CAUTION * max(map(abs, values.rewards))
        return values.with_bonus(-np.minimum(CAUTION * values.errors(), most))
