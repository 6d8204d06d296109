"""What the package's envs share: numbered states, any of which they can be reset to."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilearn_gym.envs.spaces import Codec, codecs_of
from pilearn_gym.mdp.labels import Grid, Labels

Transition = tuple[int, float, bool, float | None]  # next state, reward, terminated, duration

_TEXT_WIDTH = 60
_PICTURE_HEIGHT, _PICTURE_WIDTH = 32, 480


class FiniteEnv(gym.Env[Any, Any]):
    """The base of `TabularEnv` and `SimulatorEnv`. A subclass supplies the draws.

    Attributes:
        shape: the grid that the states fill, numbered as by `np.ravel_multi_index`; or (S,).
        mask: (S, A), the allowed actions.
        start: (S,), the start distribution.
        duration_key: "duration" if each step's info has one, and otherwise None.
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}  # noqa: RUF012
    duration_key: str | None

    def __init__(
        self,
        mask: NDArray[np.bool_],
        start: NDArray[np.float64],
        labels: tuple[Labels, Labels],
        render_mode: str | None,
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise ValueError(
                f"render_mode must be 'ansi', 'rgb_array' or None; got {render_mode!r}."
            )
        self.render_mode = render_mode
        self.shape = labels[0].shape if isinstance(labels[0], Grid) else mask.shape[:1]
        self.observation_space = gym.spaces.Discrete(mask.shape[0])
        self.action_space = gym.spaces.Discrete(mask.shape[1])
        self.mask, self.start = mask, start
        self._labels = labels
        self._starts = np.flatnonzero(start)
        self._start_bounds = np.cumsum(start[self._starts])[:-1]
        self._state: int | None = None
        self._last_move: tuple[int, float] | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start from the start distribution, or from `options["state"]`."""
        super().reset(seed=seed)
        if options and "state" in options:
            self._state = self._number(options["state"], axis=0)
        else:
            self._state = int(
                self._starts[self._start_bounds.searchsorted(self.np_random.random())]
            )
        self._last_move = None
        return self._observation(), self._info()

    def step(self, action: int) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take an action. In place of a masked one, the state's first allowed action is taken."""
        state, action = self._current(), self._number(action, axis=1)
        if not self.mask[state, action]:
            action = int(self.mask[state].argmax())
        if self.mask[state, action]:
            self._state, reward, terminated, duration = self._draw(state, action)
        else:  # a state with no action is terminal
            reward, terminated, duration = 0.0, True, 0.0 if self.duration_key else None
        self._last_move = action, reward
        info = self._info() if duration is None else self._info() | {"duration": duration}
        return self._observation(), reward, terminated, False, info

    def sample(self, states: ArrayLike, actions: ArrayLike) -> tuple[NDArray[Any], ...]:
        """Draw (next states, rewards, terminated) for many pairs, leaving the env's state alone.

        If steps have durations, those come fourth.
        """
        i, a = np.broadcast_arrays(self._codecs[0].encode(states), self._codecs[1].encode(actions))
        if (masked := ~self.mask[i, a]).any():
            raise ValueError(
                f"Action {a[masked][0]} is masked in state {self._name(i[masked][0])}."
            )
        successors, *rest = self._draw_many(i.ravel(), a.ravel())
        successors = successors.astype(np.int64).reshape(i.shape)
        if self._is_structured:
            successors = np.stack(np.unravel_index(successors, self.shape), axis=-1)
        return successors, *(column.reshape(i.shape) for column in rest)

    def action_masks(self) -> NDArray[np.bool_]:
        """Return which actions are allowed now."""
        return self.mask[self._current()].copy()

    def render(self) -> Any:
        """Return a line of text ("ansi") or a picture ("rgb_array") of where the env is."""
        if self.render_mode is None:
            return None
        state, count = self._current(), len(self.mask)
        if self.render_mode == "rgb_array":
            picture = np.full((_PICTURE_HEIGHT, _PICTURE_WIDTH, 3), 235, dtype=np.uint8)
            left, right = (edge * _PICTURE_WIDTH // count for edge in (state, state + 1))
            picture[:, left : max(right, left + 1)] = (31, 119, 180)
            return picture
        width = min(count, _TEXT_WIDTH)
        line = ("." * (state * width // count) + "#").ljust(width, ".")
        text = f"[{line}] state {self._labels[0][state]}"
        if move := self._last_move:
            text += f" after action {self._labels[1][move[0]]}, reward {move[1]:g}"
        return text

    def _draw(self, state: int, action: int) -> Transition:
        raise NotImplementedError

    def _draw_many(self, states: NDArray[Any], actions: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        raise NotImplementedError

    def _current(self) -> int:
        if self._state is None:
            raise gym.error.ResetNeeded("Call env.reset() first.")
        return self._state

    def _info(self) -> dict[str, Any]:
        return {"action_mask": self.mask[self._current()].astype(np.int8)}

    @cached_property
    def _is_structured(self) -> bool:
        return isinstance(self.observation_space, gym.spaces.MultiDiscrete)

    @cached_property
    def _codecs(self) -> tuple[Codec, Codec]:
        return codecs_of(self)

    def _observation(self) -> Any:
        state = self._current()
        return (
            np.array(np.unravel_index(state, self.shape), np.int64)
            if self._is_structured
            else state
        )

    def _name(self, state: int) -> Any:
        return Grid(self.shape)[state] if self._is_structured else state

    def _number(self, element: Any, axis: int) -> int:
        is_number = isinstance(element, int | np.integer) and (axis or not self._is_structured)
        if is_number and 0 <= element < self.mask.shape[axis]:
            return int(element)
        return self._codecs[axis].encode_one(element)
