"""From a function that lists a step's outcomes to transitions, by breadth-first search."""

import math
import reprlib
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import suppress
from enum import Enum
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from pilearn_gym._warnings import add_note, warn
from pilearn_gym.mdp.checks import LEAST_PROBABILITY, ModelError, require_count
from pilearn_gym.mdp.dead_ends import (
    ACTS,
    ALL_MASKED,
    NO_ACTION,
    NO_OUTCOME,
    NOT_EXPANDED,
    Found,
    feasible_rows,
)
from pilearn_gym.mdp.floats import alike, report_drift, report_near_twins
from pilearn_gym.mdp.labels import Label, LabelTuple, Numbering

Outcomes = Callable[[Any, Any], Iterable[Any]]
Actions = Iterable[Any] | Callable[[Any], Iterable[Any]]

MAX_STATES = 500_000  # an endless search should be refused within seconds

# A search without end may also show in wide steps, or in states that grow, such as a history.
_OUTCOMES_A_STATE, _OUTCOMES_ALWAYS_ALLOWED = 20, 1_000_000
_GROWTH, _CHARACTERS_ALWAYS_ALLOWED = 100, 2000
_CHECK_GROWTH_EVERY = 64  # states

_MAX_TRANSITIONS = 100_000_000
_STATES_ASKED_AGAIN = 10

_MASKED = -math.inf
# The columns of a search, and what a terminal state has in each. None is the state itself.
_TERMINAL_ROW = {
    "states": None,
    "actions": 0,
    "next_states": None,
    "probabilities": 1,
    "rewards": 0,
    "terminated": True,
    "durations": 0,
}
# Shown only at a terminal, and only once the search has taken a while.
_PROGRESS = {"desc": "Searching", "unit": " states", "delay": 2, "leave": False, "disable": None}


class StateSearch:
    """Finds the states that can be reached, and their transitions."""

    # For messages: the user's function, and what it lists.
    function = "outcomes"
    form = "(probability, next_state, reward[, terminated[, duration]]) tuples"

    def __init__(self, outcomes: Outcomes, actions: Actions, max_states: int) -> None:
        require_count(max_states=max_states)
        if not callable(outcomes):
            raise ModelError(
                f"{self.function} must be a function (state, action); got {outcomes!r}."
            )
        self.outcomes, self.max_states = outcomes, max_states
        self.room = max(_OUTCOMES_A_STATE * max_states, _OUTCOMES_ALWAYS_ALLOWED)
        self.states, self.actions = Numbering(), Numbering()
        self.queue: list[Label] = []  # states that a move enters without ending the episode
        self.kinds: dict[int, int] = {}  # of the states in the queue
        self.columns: list[Any] = [array(kind) for kind in "iiiddbd"]
        self.masked_by_silence: tuple[Label, Label] | None = None
        self.order_is_given = not callable(actions) or isinstance(actions, Iterable)  # as an Enum
        self.fixed: list[tuple[int, Label]] = []
        if not self.order_is_given:
            self.actions_of: Any = actions
        elif isinstance(actions, Iterable) and not isinstance(actions, str):
            fixed = [_hashable(action, "An action") for action in actions]
            if len({self.actions[action] for action in fixed}) < max(len(fixed), 1):
                raise ModelError(f"actions must be one or more, and all differ; got {fixed}.")
            self.fixed = list(enumerate(fixed))
        else:
            raise ModelError(
                "actions must be a sequence, such as range(3), or a function of the state; "
                f"got {actions!r}."
            )

    def transitions(self, start: Any, dead_ends: str | None) -> dict[str, Any]:
        """Search from `start`, and return the arguments of `from_transitions`."""
        if dead_ends not in (None, "end", "avoid"):
            raise ModelError(f'dead_ends must be "end", "avoid" or None; got {dead_ends!r}.')
        is_mapping = isinstance(start, Mapping) and type(start).__hash__ is None
        starts = start if is_mapping else {_hashable(start, "start"): 1}
        first = {self._enter(state): share for state, share in starts.items() if share}
        if not first:
            raise ModelError("start must give some state a probability above 0.")
        longest = _CHARACTERS_ALWAYS_ALLOWED + _GROWTH * _length(self.queue[0])
        with tqdm(iter(self.queue), **_PROGRESS) as states:
            for count, state in enumerate(states, start=1):
                if count % _CHECK_GROWTH_EVERY == 0 and _length(state) > longest:
                    raise ModelError(
                        "The states do not seem to end: they grow ever longer. A state should hold "
                        "what the future depends on, and not the whole past."
                    )
                met, room = len(self.states), self.room
                self.kinds[self.states[state]] = self.visit(state)
                if len(self.states) == met and len(self.columns[0]) < _MAX_TRANSITIONS:
                    self.room = room  # a state that leads to no new one is no sign of endlessness
        return self._result(first, dead_ends)

    def visit(self, state: Label) -> int:
        """Record a state's transitions, and return what kind of state it is."""
        before, silent, masked = len(self.columns[0]), [], False
        for a, action in self.fixed or self.allowed(state):
            if listed := self.listed(state, action):
                masked |= not self.record(state, a, action, listed)
            else:
                silent.append(action)
                self.room -= 1
            if self.room < 0 or len(self.states) > self.max_states:
                raise self._endless(state)
        if len(self.columns[0]) == before:
            return ALL_MASKED if masked else NO_OUTCOME if silent else NO_ACTION
        if silent and self.masked_by_silence is None:
            self.masked_by_silence = state, silent[0]
        return ACTS

    def allowed(self, state: Label) -> Iterator[tuple[int, Label]]:
        """Yield the number and the label of each action that the user's function lists."""
        try:
            allowed = _as_list(self.actions_of(state), str)
        except Exception as error:
            add_note(error, f"It came from actions({state!r}), which must list the actions.")
            raise
        seen = set()
        for action in allowed:
            if (a := self.actions[_hashable(action, "An action")]) in seen:
                raise ModelError(f"actions({state!r}) lists {action!r} twice.")
            seen.add(a)
            yield a, action

    def listed(self, state: Label, action: Label) -> list[Any]:
        """Return what the user's function lists for a pair."""
        try:
            listed = list(islice(_as_list(self.outcomes(state, action), dict), self.room + 1))
        except Exception as error:
            call = f"{self.function}({state!r}, {action!r})"
            add_note(error, f"It came from {call}, which must list them.")
            raise
        if len(listed) > self.room:
            raise self._endless(state)
        return listed

    def record(self, state: Label, a: int, action: Label, listed: list[Any]) -> bool:
        """Record one pair's transitions, unless a reward of -inf masks it."""
        states, actions, successors, probabilities, rewards, ends, durations = self.columns
        i, before = self.states[state], len(states)
        try:
            outcomes = _merged(listed) if len(listed) > _OUTCOMES_A_STATE else listed
            self.room -= len(outcomes)
            for outcome in outcomes:
                if outcome[2] == _MASKED and not LEAST_PROBABILITY <= outcome[0] <= 0:
                    return False
            for outcome in outcomes:
                if len(outcome) == 3:
                    (probability, successor, reward), ended = outcome, False
                elif len(outcome) == 4:
                    probability, successor, reward, ended = outcome
                else:
                    probability, successor, reward, ended, duration = outcome
                if LEAST_PROBABILITY <= probability <= 0:
                    continue
                if len(outcome) == 5:
                    durations.append(math.nan if duration is None else duration)
                if ended and ended != 1 and not isinstance(ended, Sized):
                    raise TypeError(f"terminated is {ended!r}, but durations come fifth, after it")
                j = self.states[successor]
                if not ended and j not in self.kinds:
                    self._enter(successor)
                states.append(i)
                actions.append(a)
                successors.append(j)
                probabilities.append(probability)
                rewards.append(reward)
                ends.append(bool(ended))
        except (TypeError, ValueError, LookupError) as error:
            raise ModelError(
                f"{self.function}({state!r}, {action!r}) must list {self.form}, with a hashable "
                f"next_state; got {reprlib.repr(listed)}: {error}."
            ) from None
        if len(states) == before:
            raise ModelError(f"The probabilities of state {state!r}, action {action!r} are all 0.")
        if durations and len(durations) != len(states):
            raise ModelError(
                f"Some outcomes have a duration and others have none, as outcomes({state!r}, "
                f"{action!r}) shows. Give each its duration, which may be 0."
            )
        return True

    def _enter(self, state: Label) -> int:
        number = self.states[state]
        self.kinds[number] = NOT_EXPANDED
        self.queue.append(state)
        return number

    def _report_hidden_randomness(self) -> None:
        """Where each outcome is sure, look for a simulator, or probabilities in second place."""
        for state in self.queue[:: len(self.queue) // _STATES_ASKED_AGAIN + 1]:
            with suppress(Exception):
                listing = self._listing(state)
                if not alike(listing, self._listing(state)):
                    return warn(
                        f"{self.function} gives other results each time that it is asked about "
                        f"{state!r}, and the model keeps one draw as if it were sure. List every "
                        "outcome with its probability, or learn from SimulatorEnv.from_function."
                    )
                for action, *outcomes in listing:
                    seconds = [outcome[1] for outcome in outcomes]
                    if math.isclose(sum(seconds), 1) and 0 < min(seconds) < 1:
                        return warn(
                            f"The next states of {self.function}({state!r}, {action!r}) look like "
                            f"probabilities. It must list {self.form}."
                        )

    def _listing(self, state: Label) -> tuple[Any, ...]:
        """Return all that the user's functions say of a state, and record nothing."""
        actions = self.actions if self.fixed else self.actions_of(state)
        return tuple((a, *map(tuple, islice(self.outcomes(state, a), 100))) for a in actions)

    def _endless(self, state: Label) -> ModelError:
        if type(state).__eq__ is object.__eq__ and not isinstance(state, Enum | None):
            return ModelError(
                f"The states do not seem to end: no two objects of {type(state).__name__} are "
                "equal. Use tuples, or a frozen dataclass."
            )
        return ModelError(
            f"The states do not seem to end: the search has met {len(self.states):,} of them and "
            f"{len(self.columns[0]):,} transitions, and is at {reprlib.repr(state)}. Cap whatever "
            "can grow without limit, and round any floats in a state. If the model really is this "
            f"large, raise max_states from {self.max_states:,}."
        )

    def _result(self, start: dict[int, float], dead_ends: str | None) -> dict[str, Any]:
        kinds = np.full(len(self.states), NOT_EXPANDED, dtype=np.int8)
        kinds[list(self.kinds)] = list(self.kinds.values())
        if not np.isin(kinds, (ACTS, ALL_MASKED)).any():
            raise ModelError(f"The start, {self.queue[0]!r}, has no action with an outcome.")
        labels = LabelTuple.of(self.states)
        if not report_near_twins(labels):
            report_drift(self.queue, list(self.actions), self._listing)
        columns = dict(zip(_TERMINAL_ROW, map(np.asarray, self.columns), strict=True))
        columns["terminated"] = columns["terminated"].view(bool)
        if (columns["probabilities"] == 1).all():
            self._report_hidden_randomness()
        if not columns["durations"].size:
            del columns["durations"]
        silent = self.masked_by_silence is not None
        found = Found(columns, kinds, list(start), labels, len(self.actions), silent)
        kept = np.arange(len(labels))
        if (rows := feasible_rows(found, dead_ends)) is not None:
            columns = {name: column[rows] for name, column in columns.items()}
            kept = np.unique(np.concatenate([columns["states"], columns["next_states"], [*start]]))

        is_terminal = np.ones(len(labels), dtype=bool)
        is_terminal[columns["states"]] = False
        final = kept[is_terminal[kept]]
        columns["terminated"] = columns["terminated"] | is_terminal[columns["next_states"]]
        state_labels, state_places = _ordered(labels, kept.tolist(), sort=True)
        action_labels, action_places = _ordered(
            LabelTuple.of(self.actions),
            list(range(len(self.actions))),
            sort=not self.order_is_given,
        )
        columns["actions"] = action_places[columns["actions"]]
        for name, column in columns.items():
            if (fill := _TERMINAL_ROW[name]) is None:
                columns[name] = state_places[np.concatenate([column, final])]
            else:
                columns[name] = np.pad(column, (0, final.size), constant_values=fill)
        distribution = np.zeros(len(state_labels))
        distribution[state_places[list(start)]] = list(start.values())
        frame = {"state_labels": state_labels, "action_labels": action_labels}
        return {**columns, **frame, "start": distribution}


def _as_list(listing: Any, misleading: type[Any]) -> Iterator[Any]:
    """Iterate, but not over a name's letters or a dict's keys."""
    if listing is None or (isinstance(listing, misleading) and len(listing) > (misleading is str)):
        raise ModelError(f"Expected a list, which may be empty; got {reprlib.repr(listing)}.")
    return iter(listing)


def _merged(outcomes: list[Any]) -> list[Any]:
    """Add up the probabilities of equal outcomes, which nested loops list many times over."""
    totals: dict[Any, float] = {}
    try:
        for outcome in outcomes:
            if outcome[0] < LEAST_PROBABILITY:  # a sum would hide it
                return outcomes
            rest = outcome[1:]
            totals[rest] = totals.get(rest, 0.0) + float(outcome[0])
    except TypeError:  # lists and arrays cannot be hashed
        return outcomes
    return [(total, *rest) for rest, total in totals.items()]


def _ordered(labels: Any, order: list[int], sort: bool) -> tuple[LabelTuple, NDArray[np.int64]]:
    """Return the labels in `order`, whole numbers sorted as in a file, and where each has gone."""
    if sort and all(type(label) is int for label in labels):
        order.sort(key=labels.__getitem__)
    places = np.zeros(len(labels), dtype=np.int64)
    places[order] = np.arange(len(order))
    return LabelTuple(labels[k] for k in order), places


def _hashable(value: Any, noun: str) -> Label:
    try:
        hash(value)
    except TypeError:
        raise ModelError(f"{noun} must be hashable, such as a tuple; got {value!r}.") from None
    return value


def _length(state: Label) -> float:
    try:
        return len(repr(state))
    except (RecursionError, ValueError):  # nested too deep, or with too many digits, to print
        return math.inf
