"""From a function that lists a step's outcomes to transitions, by breadth-first search."""

import math
import reprlib
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from pilearn_gym._compat import add_note
from pilearn_gym.mdp.checks import ModelError, require_count
from pilearn_gym.mdp.labels import Label, Numbering, Values

Outcomes = Callable[[Any, Any], Iterable[Any]]
Actions = Iterable[Any] | Callable[[Any], Iterable[Any]]

MAX_STATES = 500_000  # an endless search should be refused within seconds

# A search without end may also show in wide steps, or in states that grow, such as a history.
_OUTCOMES_A_STATE, _OUTCOMES_ALWAYS_ALLOWED = 20, 1_000_000
_GROWTH, _CHARACTERS_ALWAYS_ALLOWED = 100, 2000
_CHECK_GROWTH_EVERY = 64  # states

_BARRED = -math.inf
# Shown only at a terminal, and only once the search has taken a while.
_PROGRESS = {"desc": "Searching", "unit": " states", "delay": 2, "leave": False, "disable": None}


def search_transitions(
    outcomes: Outcomes, start: Any, actions: Actions, max_states: int
) -> dict[str, Any]:
    """Return the arguments of `from_transitions`."""
    require_count(max_states=max_states)
    if not callable(outcomes):
        raise ModelError(f"outcomes must be a function (state, action); got {outcomes!r}.")
    is_mapping = isinstance(start, Mapping) and type(start).__hash__ is None
    starts = start if is_mapping else {_hashable(start, "start"): 1}
    search = _Search(outcomes, actions, max_states)
    chances = {search.enter(state): chance for state, chance in starts.items() if chance}
    search.run()
    return search.result(chances)


class _Search:
    def __init__(self, outcomes: Outcomes, actions: Actions, max_states: int) -> None:
        self.outcomes, self.max_states = outcomes, max_states
        self.room = max(_OUTCOMES_A_STATE * max_states, _OUTCOMES_ALWAYS_ALLOWED)
        self.states, self.actions = Numbering(), Numbering()
        self.queue: list[Label] = []  # states that a move enters without ending the episode
        self.queued: set[int] = set()
        self.acting: list[int] = []  # states that are not terminal
        self.columns: list[Any] = [array(kind) for kind in "iiiddb"]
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

    def enter(self, state: Label) -> int:
        number = self.states[state]
        self.queued.add(number)
        self.queue.append(state)
        return number

    def run(self) -> None:
        if not self.queue:
            raise ModelError("start must give some state a probability above 0.")
        longest = _CHARACTERS_ALWAYS_ALLOWED + _GROWTH * _length(self.queue[0])
        with tqdm(iter(self.queue), **_PROGRESS) as states:
            for count, state in enumerate(states, start=1):
                if count % _CHECK_GROWTH_EVERY == 0 and _length(state) > longest:
                    raise ModelError(
                        "The states do not seem to end: they grow ever longer. A state should hold "
                        "what the future depends on, and not the whole past."
                    )
                i, acts = self.states[state], False
                for a, action in self.fixed or self._allowed(state):
                    acts |= self._expand(i, state, a, action)
                if acts:
                    self.acting.append(i)

    def _allowed(self, state: Label) -> Iterator[tuple[int, Label]]:
        """Yield the number and the label of each action that the user's function lists."""
        try:
            allowed = iter(self.actions_of(state))
        except Exception as error:
            add_note(error, f"It came from actions({state!r}), which must list the actions.")
            raise
        seen = set()
        for action in allowed:
            if (a := self.actions[_hashable(action, "An action")]) in seen:
                raise ModelError(f"actions({state!r}) lists {action!r} twice.")
            seen.add(a)
            yield a, action

    def _expand(self, i: int, state: Label, a: int, action: Label) -> bool:
        """Record one pair's transitions, and say whether it has any."""
        try:
            listed = list(islice(self.outcomes(state, action), self.room + 1))
        except Exception as error:
            add_note(error, f"It came from outcomes({state!r}, {action!r}), which must list them.")
            raise
        self.room -= len(listed) or 1
        if self.room < 0 or len(self.states) > self.max_states:
            raise self._endless(state)
        states, actions, successors, chances, rewards, ends = self.columns
        before = len(states)
        try:
            for outcome in listed:
                if outcome[2] == _BARRED and outcome[0]:
                    return True
            for outcome in listed:
                chance, successor, reward, ended = (*outcome, 0) if len(outcome) == 3 else outcome
                if chance == 0:
                    continue
                j = self.states[successor]
                if not ended and j not in self.queued:
                    self.enter(successor)
                states.append(i)
                actions.append(a)
                successors.append(j)
                chances.append(chance)
                rewards.append(reward)
                ends.append(bool(ended))
        except (TypeError, ValueError, LookupError) as error:
            raise ModelError(
                f"outcomes({state!r}, {action!r}) must list (probability, next_state, reward) or "
                "(probability, next_state, reward, terminated) tuples, with a hashable next_state; "
                f"got {reprlib.repr(listed)}: {error}."
            ) from None
        if listed and len(states) == before:
            raise ModelError(f"The probabilities of state {state!r}, action {action!r} are all 0.")
        return bool(listed)

    def _endless(self, state: Label) -> ModelError:
        return ModelError(
            f"The states do not seem to end: the search has met {len(self.states):,} of them and "
            f"{len(self.columns[0]):,} transitions, and is at {reprlib.repr(state)}. Cap whatever "
            "can grow without limit, and round any floats in a state. If the model really is this "
            f"large, raise max_states from {self.max_states:,}."
        )

    def result(self, start: dict[int, float]) -> dict[str, Any]:
        if not self.acting:
            raise ModelError(f"The start, {self.queue[0]!r}, has no action with an outcome.")
        states, actions, successors, chances, rewards, ends = map(np.asarray, self.columns)
        is_terminal = np.ones(len(self.states), dtype=bool)
        is_terminal[self.acting] = False
        final = np.flatnonzero(is_terminal)
        if (stuck := np.setdiff1d(self.acting, states)).size:
            raise ModelError(
                f"State {list(self.states)[stuck[0]]!r} has no action: a reward of -inf bars each."
            )
        state_labels, state_places = _ordered(self.states, sort=True)
        action_labels, action_places = _ordered(self.actions, sort=not self.order_is_given)
        distribution = np.zeros(len(state_labels))
        distribution[state_places[list(start)]] = list(start.values())
        return {
            "states": state_places[np.concatenate([states, final])],
            "actions": np.pad(action_places[actions], (0, final.size)),
            "next_states": state_places[np.concatenate([successors, final])],
            "probabilities": np.pad(chances, (0, final.size), constant_values=1),
            "rewards": np.pad(rewards, (0, final.size)),
            "terminated": np.concatenate(
                [(ends > 0) | is_terminal[successors], is_terminal[final]]
            ),
            "start": distribution,
            "state_labels": state_labels,
            "action_labels": action_labels,
        }


def _ordered(numbering: Numbering, sort: bool) -> tuple[Values, NDArray[np.int64]]:
    """Return the labels, whole numbers sorted as in a file, and where each has gone."""
    labels: Any = Values.of(numbering)
    order = list(range(len(labels)))
    if sort and all(type(label) is int for label in labels):
        order.sort(key=labels.__getitem__)
    return Values(labels[k] for k in order), np.argsort(order)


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
