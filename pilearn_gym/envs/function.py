"""The env of `SimulatorEnv.from_function`: a simulator whose states are any hashable values."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym._warnings import add_note
from pilearn_gym.envs.outcomes import as_duration, as_number, bad_outcome, is_flag, unpack
from pilearn_gym.envs.spaces.hashables import Hashables, action_space_of, label_of, require_hashable
from pilearn_gym.mdp.checks import as_start, require_count
from pilearn_gym.mdp.labels import plain

MAX_STATES = 100_000

_SURVEY = 300  # steps, that look for actions to put in the action space
_MOST_REMEMBERED = 1_000_000  # states' actions


class FunctionEnv(gym.Env[Any, Any]):
    """See `SimulatorEnv.from_function`.

    Attributes:
        start: the probability of each start state.
        actions_vary: whether `actions` is a function of the state.
        allowed: the actions of the current state, in the user's order.
    """

    def __init__(
        self, simulate: Callable[..., Any], start: Any, actions: Any, max_states: int = MAX_STATES
    ) -> None:
        if not callable(simulate):
            raise ValueError(f"simulate must be a function (state, action, rng); got {simulate!r}.")
        require_count(max_states=max_states)
        is_mapping = isinstance(start, Mapping) and type(start).__hash__ is None
        starts = start if is_mapping else {require_hashable(start, "start"): 1}
        shares = as_start(list(starts.values()), len(starts))
        self.start = {state: p for state, p in zip(starts, shares.tolist(), strict=True) if p}
        self._starts, self._bounds = list(self.start), np.cumsum([*self.start.values()])[:-1]
        self.simulate, self.max_states = simulate, int(max_states)
        self.observation_space = Hashables()
        self.allowed: tuple[Any, ...] | None = None
        self._known: dict[Any, tuple[Any, ...]] = {}
        self.actions_vary = callable(actions) and not isinstance(actions, Iterable)  # as an Enum is
        self._actions: Any = actions if self.actions_vary else action_space_of(actions).labels
        for state in self.start:
            if not self.actions_of(state):
                raise ValueError(f"State {state!r} has no action, so the env cannot start there.")
        self.action_space: Any = action_space_of(
            self._survey() if self.actions_vary else self._actions
        )

    @cached_property
    def duration_key(self) -> str | None:
        """The entry of info that holds a step's duration, or None. One trial step decides it."""
        state = self._starts[0]
        with suppress(Exception):  # sampling meets it again, and names the pair
            trial = self.simulate(state, self.actions_of(state)[0], np.random.default_rng(0))
            return None if unpack(trial)[3] is None else "duration"
        return None

    def actions_of(self, state: Any) -> tuple[Any, ...]:
        """Return the actions that a state allows. A state with none is terminal."""
        if not self.actions_vary:
            return self._actions
        if (known := self._known.get(state)) is None:
            try:
                known = tuple(dict.fromkeys(map(plain, self._actions(state))))
            except Exception as error:
                add_note(error, f"It came from actions({state!r}), which must list the actions.")
                raise
            if len(self._known) < _MOST_REMEMBERED:
                self._known[state] = known
        return known

    def draw(self, state: Any, action: Any, rng: Any) -> tuple[Any, float, bool, float | None]:
        """Simulate one step, and return its checked next state, reward, end and duration."""
        try:
            outcome = successor, reward, ends, time = unpack(self.simulate(state, action, rng))
        except Exception as error:
            add_note(error, f"It came from state {state!r}, action {action!r}.")
            raise
        reward = reward if type(reward) is float else as_number(reward)
        timed, usual = self.duration_key is not None, ends is False or is_flag(ends)
        if not (
            math.isfinite(reward) and usual and (as_duration(time) >= 0 if timed else time is None)
        ):
            raise bad_outcome(f"state {state!r}, action {action!r}", outcome, 0, timed)
        ends = bool(ends) or not self.actions_of(require_hashable(successor, "A state"))
        return successor, reward, ends, time

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start from `start`, or from `options["state"]`."""
        super().reset(seed=seed)
        drawn = self._starts[self._bounds.searchsorted(self.np_random.random())]
        self._state = require_hashable((options or {}).get("state", drawn), "A state")
        self.allowed = self.actions_of(self._state)
        return self._state, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take an action. In place of a masked one, the state's first allowed action is taken."""
        if not self.allowed:
            raise gym.error.ResetNeeded("No episode is under way. Call env.reset() first.")
        if type(action) not in (int, str) or action not in self.allowed:
            action = label_of(action, self.action_space)
            if action not in self.allowed and action not in self.action_space.labels:
                raise ValueError(f"{action!r} is not among the actions {self.allowed}.")
        action = self.allowed[self.allowed.index(action) if action in self.allowed else 0]
        self._state, reward, ends, time = self.draw(self._state, action, self.np_random)
        self.allowed = () if ends else self.actions_of(self._state)
        return self._state, reward, ends, False, {} if time is None else {"duration": float(time)}

    def action_masks(self) -> NDArray[np.bool_]:
        """Return which of the action space's actions are allowed now."""
        return np.array([action in (self.allowed or ()) for action in self.action_space.labels])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": {}}

    def _survey(self) -> list[Any]:
        """List the actions of the states near the start. An agent adds others as it meets them."""
        rng, states = np.random.default_rng(0), dict.fromkeys(self.start)
        pairs = deque((state, action) for state in states for action in self.actions_of(state))
        for _ in range(_SURVEY):
            pairs.append(pair := pairs.popleft())
            with suppress(Exception):  # sampling meets it again
                successor, _, ends, _ = self.draw(*pair, rng)
                if not ends and successor not in states:
                    pairs.extend((successor, action) for action in self.actions_of(successor))
                    states[successor] = None
        found = list(dict.fromkeys(action for state in states for action in self.actions_of(state)))
        return sorted(found) if all(isinstance(x, int | float) for x in found) else found
