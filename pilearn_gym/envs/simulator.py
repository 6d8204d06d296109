"""A plain function as a Gymnasium env."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilearn_gym._internals import can_link, times_compiled
from pilearn_gym.envs.finite import FiniteEnv, Transition
from pilearn_gym.envs.flat_states import number_states, refuse_dead_ends
from pilearn_gym.envs.function import MAX_STATES, FunctionEnv
from pilearn_gym.envs.outcomes import (
    OUTCOMES,
    as_duration,
    as_number,
    bad_outcome,
    call_vectorized,
    is_flag,
    unpack,
)
from pilearn_gym.mdp.checks import as_mask, as_start, check_size, require_count
from pilearn_gym.mdp.labels import Grid


class SimulatorEnv(FiniteEnv):
    """An env made from a function that simulates one step.

    Args:
        simulate: `simulate(state, action, rng)` returns `(next_state, reward)`,
            `(next_state, reward, terminated)` or, if steps take time, those three and a duration.
            `rng` is a NumPy `Generator`. A function compiled with `numba.njit` runs inside the
            agents' compiled loop.
        n_states: a count, for states numbered from 0; or a shape such as (31, 11, 11), for states
            that come and go as tuples. The observation space is then `MultiDiscrete`.
        n_actions: actions are numbered from 0.
        start: a state, or a distribution over states.
        mask: (S, A) or (*shape, A), False where an action is masked. A state with no action is
            never sampled, and only a move that terminates may enter it.
        vectorized: `simulate` takes arrays of states and actions, and returns arrays. With a shape,
            the states are a tuple of arrays, one for each axis.

    >>> env = SimulatorEnv(lambda state, action, rng: (action, float(state)), 2, 2)
    >>> _ = env.reset(options={"state": 1})
    >>> env.step(0)[:3]
    (0, 1.0, False)
    """

    _reward_range: tuple[float, float] | None = None
    _flat: tuple[Callable[..., Any], tuple[Any, ...], int] | None = None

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
                f"State {states[self._starts[has_action.argmin()]]} has no action: they are all "
                "masked. The env cannot start there."
            )
        if structured:
            self.observation_space = gym.spaces.MultiDiscrete(list(shape))
        self.simulate, self.vectorized = simulate, vectorized

    @classmethod
    def from_function(
        cls, simulate: Callable[..., Any], start: Any, actions: Any, *, max_states: int = MAX_STATES
    ) -> FunctionEnv:
        """Make an env whose states are any hashable values. There may be no end to them.

        Only states that a step has led to are sampled, and `predict` takes and returns the user's
        own states and actions.

        Args:
            simulate: as for the class, on those states and actions.
            start: a state, or a dict of states' probabilities.
            actions: a sequence, or a function of the state. A state with none is terminal. In a
                state that an agent has not opened, it takes the first that a function lists. With
                a sequence, it copies the nearest well-known state's action.
            max_states: the most states that an agent opens.

        >>> env = SimulatorEnv.from_function(lambda x, move, rng: (x + move, -abs(x)), 0, [-1, 1])
        >>> env.reset()[0], env.step(-1)[0]
        (0, -1)
        """
        return FunctionEnv(simulate, start, actions, max_states)

    @property
    def flat_simulate(self) -> Callable[..., Any]:
        """`simulate` for numbered states, plain, vectorised or compiled as that is."""
        made_from = self.simulate, self.vectorized, self.mask
        flat, before, version = self._flat or (None, (), 0)
        replaced = any(map(operator.is_not, made_from, before))
        if flat is None or replaced or (version and version != times_compiled(self.simulate)):
            if replaced:
                vars(self).pop("duration_key", None)
            version = times_compiled(self.simulate) if can_link(self.simulate) else 0
            flat = self.simulate
            if self._is_structured:
                flat = number_states(flat, self.shape, self.vectorized)
            if not (has_action := np.asarray(self.mask.any(axis=1))).all():
                flat = refuse_dead_ends(flat, self.shape, has_action, self.vectorized)
            self._flat = flat, made_from, version
        return flat

    @cached_property
    def duration_key(self) -> str | None:  # type: ignore[override]
        """The entry of info that holds a step's duration, or None. One trial step decides it."""
        state = int(self._starts[0])
        pair = [state], [int(self.mask[state].argmax())]
        try:
            duration = self._simulate_all(*pair, np.random.default_rng(0))[0][3]
        except Exception:  # sampling meets it again, and names the pair
            return None
        if isinstance(duration, bool | np.bool_):
            raise ValueError(f"simulate must return {OUTCOMES}; got the duration {duration}.")
        return None if duration is None else "duration"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_flat": None}  # pickle cannot hold a closure

    def _draw(self, state: int, action: int) -> Transition:
        if self.vectorized:
            return self._draw_all([state], [action])[0]
        outcome = unpack(self.flat_simulate(state, action, self.np_random))
        return self._checked(state, action, outcome)

    def _draw_many(self, states: NDArray[Any], actions: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        outcomes = self._draw_all(states.tolist(), actions.tolist())
        kinds = (np.int64, float, bool, float)[: 4 if self.duration_key else 3]
        return tuple(np.array([row[k] for row in outcomes], kind) for k, kind in enumerate(kinds))

    def _draw_all(self, states: list[int], actions: list[int]) -> list[Transition]:
        outcomes = self._simulate_all(states, actions, self.np_random)
        return list(map(self._checked, states, actions, outcomes))

    def _simulate_all(self, states: list[int], actions: list[int], rng: Any) -> list[Any]:
        simulate = self.flat_simulate
        if self.vectorized:
            columns = call_vectorized(simulate, states, actions, rng)
            return list(map(unpack, zip(*columns, strict=True)))
        return [unpack(simulate(*pair, rng)) for pair in zip(states, actions, strict=True)]

    def _checked(self, state: int, action: int, outcome: Any) -> Transition:
        successor, reward, terminated, duration = outcome
        timed = bool(
            vars(self).setdefault("duration_key", None if duration is None else "duration")
        )
        number, gain = as_number(successor), as_number(reward)
        time = as_duration(duration) if timed else duration
        good = 0 <= number < len(self.mask) and number.is_integer() and math.isfinite(gain)
        if not (good and is_flag(terminated) and (time >= 0 if timed else time is None)):
            where = f"state {self._name(state)}, action {action}"
            raise bad_outcome(where, outcome, len(self.mask), timed)
        return int(number), gain, bool(terminated), time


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
