"""A plain function as a Gymnasium env."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilearn_gym.envs.answers import as_number, call_vectorized, describe_bad_answer, unpack
from pilearn_gym.envs.finite import FiniteEnv
from pilearn_gym.envs.flat_states import number_states, refuse_dead_ends
from pilearn_gym.mdp.checks import as_mask, as_start, check_size, require_count
from pilearn_gym.mdp.labels import Grid


class SimulatorEnv(FiniteEnv):
    """An env made from a function that simulates one step.

    Args:
        simulate: `simulate(state, action, rng)` returns `(next_state, reward)` or
            `(next_state, reward, terminated)`. `rng` is a NumPy `Generator`. A function compiled
            with `numba.njit` runs inside the agents' compiled loop.
        n_states: a count, for states numbered from 0; or a shape such as (31, 11, 11), for states
            that come and go as tuples. The observation space is then `MultiDiscrete`.
        n_actions: actions are numbered from 0.
        start: a state, or a distribution over states.
        mask: (S, A) or (*shape, A), False where an action is barred. A state with no action is
            never sampled, and only a move that terminates may enter it.
        vectorized: `simulate` takes arrays of states and actions, and returns arrays. With a shape,
            the states are a tuple of arrays, one for each axis.

    >>> env = SimulatorEnv(lambda state, action, rng: (action, float(state)), 2, 2)
    >>> _ = env.reset(options={"state": 1})
    >>> env.step(0)[:3]
    (0, 1.0, False)
    """

    _reward_range: tuple[float, float] | None = None
    _flat: tuple[Callable[..., Any], tuple[Any, ...]] | None = None

    def __init__(
        self,
        simulate: Callable[..., Any],
        n_states: int | Sequence[int],
        n_actions: int,
        *,
        start: ArrayLike = 0,
        mask: ArrayLike | None = None,
        vectorized: bool = False,
        render_mode: str | None = None,
    ) -> None:
        if not callable(simulate):
            raise ValueError(f"simulate must be a function (state, action, rng); got {simulate!r}.")
        structured = np.ndim(n_states) == 1 and np.size(n_states) > 0
        sizes: Any = tuple(n_states) if structured else (n_states,)  # type: ignore[arg-type]
        for size in sizes:
            require_count(n_states=size, n_actions=n_actions)
        shape, n_actions = tuple(map(int, sizes)), int(n_actions)
        check_size(count := math.prod(shape), n_actions)
        states = Grid(shape) if structured else range(count)
        allowed = _flat_mask(mask, shape, n_actions)
        super().__init__(
            allowed, _flat_start(start, states), (states, range(n_actions)), render_mode
        )
        if not (has_action := allowed[self._starts].any(axis=1)).all():
            raise ValueError(
                f"State {states[self._starts[has_action.argmin()]]} has no action: the mask bars "
                "them all. The env cannot start there."
            )
        if structured:
            self.observation_space = gym.spaces.MultiDiscrete(list(shape))
        self.simulate, self.vectorized = simulate, vectorized

    @property
    def flat_simulate(self) -> Callable[..., Any]:
        """`simulate` for numbered states, plain, vectorised or compiled as that is."""
        made_from = self.simulate, self.vectorized, self.mask
        if self._flat is None or any(map(operator.is_not, made_from, self._flat[1])):
            flat = self.simulate
            if self._is_structured:
                flat = number_states(flat, self.shape, self.vectorized)
            if not (has_action := np.asarray(self.mask.any(axis=1))).all():
                flat = refuse_dead_ends(flat, self.shape, has_action, self.vectorized)
            self._flat = flat, made_from
        return self._flat[0]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_flat": None}  # pickle cannot hold a closure

    def _draw(self, state: int, action: int) -> tuple[int, float, bool]:
        if self.vectorized:
            return self._draw_all([state], [action])[0]
        return self._checked(
            state, action, *unpack(self.flat_simulate(state, action, self.np_random))
        )

    def _draw_many(self, states: NDArray[Any], actions: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        outcomes = np.array(self._draw_all(states.tolist(), actions.tolist()), "i8,f8,?")
        return tuple(outcomes[column].copy() for column in ("f0", "f1", "f2"))

    def _draw_all(self, states: list[int], actions: list[int]) -> list[tuple[int, float, bool]]:
        if not self.vectorized:
            return list(map(self._draw, states, actions))
        columns = call_vectorized(self.flat_simulate, states, actions, self.np_random)
        return list(map(self._checked, states, actions, *columns))

    def _checked(
        self, state: int, action: int, successor: Any, reward: Any, terminated: Any
    ) -> tuple[int, float, bool]:
        number, gain = as_number(successor), as_number(reward)
        if not (0 <= number < len(self.mask) and number.is_integer() and np.isfinite(gain)):
            where = f"state {self._name(state)}, action {action}"
            raise describe_bad_answer(where, successor, reward, len(self.mask))
        return int(number), gain, bool(terminated)


def _flat_mask(mask: ArrayLike | None, shape: tuple[int, ...], n_actions: int) -> NDArray[np.bool_]:
    flat_shape = math.prod(shape), n_actions
    if mask is None:
        mask = np.ones(flat_shape, dtype=bool)
    elif np.shape(mask) == (*shape, n_actions):
        mask = np.reshape(mask, flat_shape)
    elif len(shape) > 1 and np.shape(mask) != flat_shape:
        raise ValueError(
            f"mask must have shape {(*shape, n_actions)} or {flat_shape}; got {np.shape(mask)}."
        )
    allowed = as_mask(mask, *flat_shape)
    allowed.flags.writeable = False
    return allowed


def _flat_start(start: Any, states: Grid | range) -> NDArray[np.float64]:
    if isinstance(states, Grid) and np.shape(start) == (len(states.shape),):
        if (cell := tuple(np.asarray(start).tolist())) not in states:
            raise ValueError(f"start must be from {states[0]} to {states[-1]}; got {cell}.")
        start = states.index(cell)
    elif isinstance(states, Grid) and np.shape(start) == states.shape:
        start = np.ravel(start)
    return as_start(start, len(states))
