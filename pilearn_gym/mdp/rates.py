"""From the events of a continuous-time chain to its embedded jump chain and holding times."""

import math
import reprlib
from array import array
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._warnings import add_note, warn
from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.dead_ends import ACTS, NO_OUTCOME
from pilearn_gym.mdp.labels import Label, Labels
from pilearn_gym.mdp.search import Actions, Outcomes, StateSearch

RewardRate = Callable[[Any, Any], float]


class RateSearch(StateSearch):
    """A search in which an event's probability is its share of the pair's total rate."""

    function = "events"
    form = "(rate, next_state[, reward[, terminated]]) tuples"

    def __init__(
        self, events: Outcomes, actions: Actions, reward_rate: RewardRate | None, max_states: int
    ) -> None:
        super().__init__(events, actions, max_states)
        if reward_rate is not None and not callable(reward_rate):
            raise ModelError(
                f"reward_rate must be a function (state, action); got {reward_rate!r}."
            )
        self.reward_rate = reward_rate

    def transitions(self, start: Any, dead_ends: str | None = "end") -> dict[str, Any]:
        """Return the arguments of `from_transitions`, with the events' rewards alone."""
        found = super().transitions(start, dead_ends)
        if self.masked_by_silence is not None:
            state, action = self.masked_by_silence
            warn(
                f"events({state!r}, {action!r}) lists nothing, so that action is masked. If it is "
                "allowed, and nothing then happens, list an event of rate 0. If it is not, leave "
                "it out of actions(state)."
            )
        return found

    def visit(self, state: Label) -> int:
        """Record a state's transitions. Where no event can happen, its reward rate goes on."""
        if (kind := super().visit(state)) != NO_OUTCOME:
            return kind
        actions = self.fixed or list(self.allowed(state))
        if not any(self._accrual(state, action) for _, action in actions):
            return kind
        for a, action in actions:
            self.record(state, a, action, [(0, state, 0)])
        return ACTS

    def record(self, state: Label, a: int, action: Label, listed: list[Any]) -> bool:
        """Record one pair's jumps, each with the mean holding time."""
        try:
            events = [(*e, *(0, False)[len(e) - 2 :]) if len(e) > 1 else e for e in listed]
            rates = array("d", [rate for rate, _, _, _ in events])
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"events({state!r}, {action!r}) must list {self.form}; "
                f"got {reprlib.repr(listed)}: {error}."
            ) from None
        if wrong := [rate for rate in rates if not rate >= 0]:
            raise ModelError(
                f"events({state!r}, {action!r}) lists a rate of {wrong[0]}. Rates are at least 0: "
                "leave out the diagonal of a generator matrix."
            )
        total = sum(rates)
        if total == 0:  # an event that changes nothing changes no value, whatever its rate
            jumps: list[Any] = [(1.0, state, 0.0, False, 1.0)]
        elif total < math.inf:
            jumps = [(r / total, *e[1:], 1 / total) for r, e in zip(rates, events, strict=True)]
        else:
            jumps = [(1.0, *event[1:], 0.0) for event in events if event[0] == math.inf]
            if len(jumps) > 1:
                raise ModelError(f"events({state!r}, {action!r}) lists several infinite rates.")
        return super().record(state, a, action, jumps)

    def reward_rates(
        self, timed: NDArray[np.bool_], states: Labels, actions: Labels
    ) -> NDArray[np.float64]:
        """Return the (S, A) reward rates of the `timed` pairs, and 0 elsewhere."""
        rates = np.zeros(timed.shape)
        if self.reward_rate is not None:
            pairs = np.argwhere(timed).tolist()
            rates[timed] = [self._accrual(states[i], actions[a]) for i, a in pairs]
        return rates

    def _accrual(self, state: Label, action: Label) -> float:
        if self.reward_rate is None:
            return 0.0
        try:
            rate = float(self.reward_rate(state, action))
        except Exception as error:
            add_note(error, f"It came from reward_rate({state!r}, {action!r}), a number.")
            raise
        if not math.isfinite(rate):
            raise ModelError(
                f"reward_rate({state!r}, {action!r}) is {rate}. To mask an action, leave it out of "
                "actions(state)."
            )
        return rate
