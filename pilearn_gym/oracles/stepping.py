"""The oracle that steps a Python env through all its wrappers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.masks import Info, mask_is_advisory, mask_reader
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.envs.traits import Env, shows_time
from pilearn_gym.envs.wrappers import time_limit
from pilearn_gym.oracles.trajectories import FIRST_CENSUS, Step, TrajectoryOracle

_START_DRAWS = 64
_ANSWERS = {
    "reset": ("observation", "info"),
    "step": ("observation", "reward", "terminated", "truncated", "info"),
}


class EnvOracle(TrajectoryOracle):
    """Follows the env's own trajectories. With `put` set, a `PlacingOracle` can take over.

    Attributes:
        put: puts the env in a state, given `argument_of(state)`.
        doubted: the states whose masks are yet to be confirmed by a step that leads to them.
        truncated: whether the last `step` hit a time limit.
    """

    put: Callable[[Any], Any]
    truncated = False

    def __init__(self, env: Env, rng: np.random.Generator, states: Codec | None = None) -> None:
        super().__init__(env, states)
        self.argument_of = self.states.quick_decoder()
        self.action_of = self.actions.quick_decoder()
        self.doubted: set[int] = set()
        self.time_limit, self._shows_time = time_limit(env), shows_time(env)
        self.follow(env, int(rng.integers(2**31)))
        self.draw_starts(_START_DRAWS - 1, rng)
        if self.states.grows and len(self._starts) == _START_DRAWS:
            self.draw_starts(FIRST_CENSUS, rng)  # to refuse a continuous env on any budget

    def follow(self, env: Env, seed: int | None = None) -> None:
        """Begin an episode, and from now on step through these wrappers."""
        self.env = env
        observation, info = _current_api(env.reset(seed=seed), "reset")
        self._read_mask = mask_reader(env, info, self.actions)
        self.has_masks = self._read_mask is not None
        self._expects_no_mask = not self.has_masks and not mask_is_advisory(env)
        self._begin(observation, info)

    def restart(self, seed: int | None = None) -> int:
        """Begin a new episode, and return its first state."""
        return self._begin(*self.env.reset(seed=seed))

    def abandon(self) -> None:
        """Drop the episode in progress, and begin a new one."""
        self.restart()

    def act(self, action: int) -> list[Step]:
        """Take one step. If the episode ends, `state` is the next one's start."""
        state = self.state
        answer = self.env.step(self.action_of(action))
        self.counter[0] += 1
        if type(answer) is not tuple or len(answer) != 5 or type(answer[4]) is not dict:
            answer = _current_api(answer, "step")
        observation, reward, terminated, truncated, info = answer
        if info and self._expects_no_mask and "action_mask" in info:
            raise ValueError(
                "The env's step returns info['action_mask'], but its reset does not, so the start "
                "state's allowed actions are unknown. Return it from reset too."
            )
        terminated = terminated or (truncated and self._shows_time)
        self.state = successor = self.number(observation, terminated)
        if type(reward) is not float or self.reward_range or not math.isfinite(reward):
            reward = self._checked_reward(state, action, successor, reward)
        self._age += 1
        if not terminated:
            self._went_on[state, action] = True
            if successor not in self._met:
                self.enter(successor, info, observation)
            if self._read_mask and self.counter[0] >= self.reread_at:
                self._compare_mask(successor, self._read_mask(observation, info))
        if terminated or (state, action) in self._goals.pairs:
            self._watch_goals(0, state, action, terminated)
        if terminated or truncated:
            self._end_episode(state, action, successor, terminated, self._age)
            self.restart()
            return [(state, action, successor, reward, bool(terminated), bool(truncated), 1.0)]
        return [(state, action, successor, reward, False, False, 1.0)]

    def step(self, action: int) -> tuple[int, float, bool]:
        """Act, and return (next state, reward, terminated)."""
        _, _, successor, reward, terminated, self.truncated, _ = self.act(action)[0]
        return successor, reward, terminated

    def place(self, state: int) -> Any:
        """Put the env in a state."""
        self.state = state
        return self.put(self.argument_of(state))

    def draw_starts(self, count: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """Draw states from the true start distribution."""
        return np.array([self.restart() for _ in range(count)])

    def enter(self, state: int, info: Info, observation: Any = None) -> None:
        """Note that a step or a reset has led to a state in which the episode goes on."""
        if state in self._met:
            return
        read = self._read_mask
        if read and state in self.doubted:
            self.doubted.remove(state)
            if (read(observation, info) != self.mask[state]).any():
                raise ValueError(
                    "set_state does not set the state, or does not update the mask: after a step "
                    f"to state {self.states.name(state)}, action_masks() gives another answer."
                )
        self._meet(state, read and (lambda: read(observation, info or {})))

    def note_mask(self, state: int, info: Info) -> None:
        """Record the allowed actions of the state that the env is in, if they can be read."""
        read = self._read_mask
        if read and not self.known[state] and (row := read(None, info or {})) is not None:
            self.mask[state], self.known[state] = row, True

    def assume_every_state(self) -> None:
        """Count every state as met, if there are no masks to read."""
        if not self.has_masks:
            self.mask[:] = self.known[:] = True

    def forget_all_but_starts(self) -> None:
        """Drop what experiments have shown of the states, since it may not be true of episodes."""
        self._met = set(self._starts)
        others = np.flatnonzero(self.known & (self.start == 0))
        self.mask[others] = self.known[others] = False
        self.doubted = set()
        self._oldest, self._by_chance = 0, 1.0

    def read_masks_through_put(self) -> None:
        """Put the env in every state, and ask its `action_masks()`."""
        unseen = np.flatnonzero(~self.known)
        for state in unseen.tolist():
            self.place(state)
            self.note_mask(state, {})
        # A method that returns a stored mask gives the same one everywhere.
        if (self.mask[unseen] == self.mask[unseen[:1]]).all():
            self.doubted = set(unseen.tolist())

    def forget_doubted_masks(self) -> None:
        """Leave the masks that may be stale to be read when steps lead to their states."""
        stale, self.doubted = list(self.doubted), set()
        self.mask[stale] = self.known[stale] = False

    def _begin(self, observation: Any, info: Info) -> int:
        self.state = state = self.number(observation)
        self._age = 0
        self._goals.begin(0)
        self._starts[state] = self._starts.get(state, 0) + 1
        self.enter(state, info, observation)
        return state


def _current_api(answer: Any, method: str) -> Any:
    """Refuse an answer in the form of the old Gym."""
    parts = _ANSWERS[method]
    if isinstance(answer, tuple | list) and len(answer) == len(parts):
        info = answer[-1]
        if isinstance(info, dict) or info is None:
            return answer if info else (*answer[:-1], {})
    raise ValueError(f"The env's {method} must return ({', '.join(parts)}); got {answer!r}.")
