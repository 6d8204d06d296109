"""What the package's envs share: numbered states, any of which they can be reset to."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilearn_gym.envs import rendering
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.mdp.labels import Grid, Labels


class FiniteEnv(gym.Env[Any, Any]):
    """The base of `TabularEnv` and `SimulatorEnv`. A subclass supplies the draws.

    Attributes:
        shape: the grid that the states fill, numbered as by `np.ravel_multi_index`; or (S,).
        mask: (S, A), the allowed actions.
        start: (S,), the start distribution.
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}  # noqa: RUF012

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
        """Take an action. In place of a barred one, the state's first allowed action is taken."""
        state, action = self._current(), self._number(action, axis=1)
        if not self.mask[state, action]:
            action = int(self.mask[state].argmax())
        if self.mask[state, action]:
            self._state, reward, terminated = self._draw(state, action)
        else:  # a state with no action is terminal
            reward, terminated = 0.0, True
        self._last_move = action, reward
        return self._observation(), reward, terminated, False, self._info()

    def sample(
        self, states: ArrayLike, actions: ArrayLike
    ) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.bool_]]:
        """Draw (next states, rewards, terminated) for many pairs, leaving the env's state alone."""
        i, a = np.broadcast_arrays(self._codecs[0].encode(states), self._codecs[1].encode(actions))
        if (barred := ~self.mask[i, a]).any():
            raise ValueError(
                f"Action {a[barred][0]} is barred in state {self._name(i[barred][0])}."
            )
        successors, rewards, terminated = self._draw_many(i.ravel(), a.ravel())
        successors = successors.astype(np.int64).reshape(i.shape)
        if self._is_structured:
            successors = np.stack(np.unravel_index(successors, self.shape), axis=-1)
        return successors, rewards.reshape(i.shape), terminated.reshape(i.shape)

    def action_masks(self) -> NDArray[np.bool_]:
        """Return which actions are allowed now."""
        return self.mask[self._current()].copy()

    def render(self) -> Any:
        """Return a line of text ("ansi") or a picture ("rgb_array") of where the env is."""
        if self.render_mode == "ansi":
            return rendering.as_text(self._current(), self._last_move, *self._labels)
        if self.render_mode == "rgb_array":
            return rendering.as_picture(self._current(), len(self.mask))
        return None

    def _draw(self, state: int, action: int) -> tuple[int, float, bool]:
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
        return Codec.of(self.observation_space, "observation"), Codec.of(
            self.action_space, "action"
        )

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
