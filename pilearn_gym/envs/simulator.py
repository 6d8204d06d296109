"""A plain function as a Gymnasium env."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilearn_gym.envs.answers import as_number, call_vectorized, describe_bad_answer, unpack
from pilearn_gym.envs.finite import FiniteEnv
from pilearn_gym.mdp.checks import as_mask, as_start, check_size, require_count


class SimulatorEnv(FiniteEnv):
    """An env made from a function that simulates one step.

    Args:
        simulate: `simulate(state, action, rng)` returns `(next_state, reward)` or
            `(next_state, reward, terminated)`. `rng` is a NumPy `Generator`. A function compiled
            with `numba.njit` runs inside the agents' compiled loop.
        n_states, n_actions: states and actions are numbered from 0.
        start: a state, or a distribution over states.
        mask: (S, A), False where an action is barred.
        vectorized: `simulate` takes arrays of states and actions, and returns arrays.

    >>> env = SimulatorEnv(lambda state, action, rng: (action, float(state)), 2, 2)
    >>> _ = env.reset(options={"state": 1})
    >>> env.step(0)[:3]
    (0, 1.0, False)
    """

    _reward_range: tuple[float, float] | None = None

    def __init__(
        self,
        simulate: Callable[..., Any],
        n_states: int,
        n_actions: int,
        *,
        start: ArrayLike = 0,
        mask: ArrayLike | None = None,
        vectorized: bool = False,
        render_mode: str | None = None,
    ) -> None:
        if not callable(simulate):
            raise ValueError(f"simulate must be a function (state, action, rng); got {simulate!r}.")
        require_count(n_states=n_states, n_actions=n_actions)
        shape = int(n_states), int(n_actions)
        check_size(*shape)
        allowed = np.ones(shape, dtype=bool) if mask is None else as_mask(mask, *shape)
        if not (has_action := allowed.any(axis=1)).all():
            raise ValueError(f"State {has_action.argmin()} has no action: the mask bars them all.")
        allowed.flags.writeable = False
        labels = range(n_states), range(n_actions)
        super().__init__(allowed, as_start(start, n_states), labels, render_mode)
        self.simulate, self.vectorized = simulate, vectorized

    def _draw(self, state: int, action: int) -> tuple[int, float, bool]:
        if self.vectorized:
            return self._draw_all([state], [action])[0]
        return self._checked(state, action, *unpack(self.simulate(state, action, self.np_random)))

    def _draw_many(self, states: NDArray[Any], actions: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        outcomes = np.array(self._draw_all(states.tolist(), actions.tolist()), "i8,f8,?")
        return tuple(outcomes[column].copy() for column in ("f0", "f1", "f2"))

    def _draw_all(self, states: list[int], actions: list[int]) -> list[tuple[int, float, bool]]:
        if not self.vectorized:
            return list(map(self._draw, states, actions))
        columns = call_vectorized(self.simulate, states, actions, self.np_random)
        return list(map(self._checked, states, actions, *columns))

    def _checked(
        self, state: int, action: int, successor: Any, reward: Any, terminated: Any
    ) -> tuple[int, float, bool]:
        number, gain = as_number(successor), as_number(reward)
        if not (0 <= number < len(self.mask) and number.is_integer() and np.isfinite(gain)):
            where = f"state {state}, action {action}"
            raise describe_bad_answer(where, successor, reward, len(self.mask))
        return int(number), gain, bool(terminated)
