"""Turning a user's simulator into one of numbered states, which is all that oracles know.

Each function returns a simulator of the kind that it was given: plain, vectorised or compiled.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload
from numpy.typing import NDArray

from pilearn_gym._internals import can_link, derived_from, inline_call, tuple_setitem
from pilearn_gym.envs.outcomes import EVERY_STATE_IS_SAMPLED, KEEP_IN_RANGE, as_number, unpack
from pilearn_gym.mdp.labels import Grid

Simulate = Callable[..., Any]
Shape = tuple[int, ...]


class _OutsideShape(ValueError):
    """Compiled code can raise values but not format them, so the message is made here."""

    def __str__(self) -> str:
        shape, number, action, successor = self.args
        return (
            f"From state {Grid(shape)[number]}, action {action} the next state is {successor}, "
            f"which is out of range: states are tuples of whole numbers from {Grid(shape)[0]} to "
            f"{Grid(shape)[-1]}. {KEEP_IN_RANGE} {EVERY_STATE_IS_SAMPLED}"
        )


class _DeadEnd(ValueError):
    def __str__(self) -> str:
        shape, number, action, successor = self.args
        labels = Grid(shape) if len(shape) > 1 else range(shape[0])
        return (
            f"From state {labels[number]}, action {action} the next state is {labels[successor]}, "
            "where every action is masked. Allow one there, or return terminated=True."
        )


def number_states(simulate: Simulate, shape: Shape, vectorized: bool = False) -> Simulate:
    """Let a simulator of tuples take and give numbers. A component out of range is refused."""
    if vectorized:
        return _number_batches(simulate, shape)
    if can_link(simulate):
        return derived_from(simulate, _number_compiled, shape)
    strides = [(math.prod(shape[k + 1 :]), size) for k, size in enumerate(shape)]

    def flat(number: int, action: int, rng: Any) -> Any:
        state = tuple([number // stride % size for stride, size in strides])
        successor, reward, terminated, duration = unpack(simulate(state, action, rng))
        following = 0
        try:
            for part, size in zip(successor, shape, strict=True):
                if not 0 <= part < size or part != int(part):
                    raise ValueError
                following = following * size + int(part)
        except (TypeError, ValueError):
            raise _OutsideShape(shape, number, action, successor) from None
        return following, reward, terminated, duration

    return flat


def _number_batches(simulate: Simulate, shape: Shape) -> Simulate:
    def flat(numbers: NDArray[Any], actions: NDArray[Any], rng: Any) -> Any:
        asked = actions.copy()  # the simulator may write to its arguments
        states = tuple(part.copy() for part in np.unravel_index(numbers, shape))
        successors, *rest = unpack(simulate(states, actions, rng))
        try:
            parts = np.array([np.broadcast_to(part, len(numbers)) for part in successors], float)
            if len(parts) != len(shape):
                raise ValueError
        except (TypeError, ValueError):
            raise ValueError(
                f"Given {len(numbers)} states of shape {shape}, a vectorized simulate must return "
                f"the next states as a tuple of {len(shape)} arrays of that length."
            ) from None
        good = ((parts.T >= 0) & (shape > parts.T) & (np.floor(parts.T) == parts.T)).all(axis=1)
        if not good.all():
            k = good.argmin()
            shown = tuple(int(x) if x.is_integer() else x for x in parts[:, k].tolist())
            raise _OutsideShape(shape, numbers[k], asked[k], shown)
        return np.ravel_multi_index(tuple(parts.astype(np.int64)), shape), *rest

    return flat


def _number_compiled(simulate: Simulate, shape: Shape) -> Simulate:
    # The shape is a constant of the compiled code, which turns its divisions into multiplications.
    # It sets no options, since the simulator would inherit them.
    @numba.njit
    def flat(number: int, action: int, rng: Any) -> Any:
        state, rest = shape, np.uint64(number)
        for k in range(len(shape) - 1, -1, -1):
            state = tuple_setitem(state, k, np.int64(rest % np.uint64(shape[k])))
            rest //= np.uint64(shape[k])
        outcome = inline_call(simulate(state, action, rng))
        successor, following = outcome[0], np.int64(0)
        good = len(successor) == len(shape)
        for k in range(len(shape) if good else 0):
            part = _component(successor, k)
            good &= (part >= 0) & (part < shape[k]) & (part == np.int64(part))
            following = following * shape[k] + np.int64(part)
        if not good:
            raise _OutsideShape(shape, number, action, successor)
        return (following,) + outcome[1:]  # noqa: RUF005

    return flat


def _component(state: Any, k: int) -> Any:
    return state[k]


@overload(_component, strict=False)
def _compile_component(state: Any, k: Any) -> Any:
    if isinstance(state, types.Tuple):  # of mixed types, which only a constant can index
        return lambda state, k: state[0] if k == 0 else _component(state[1:], k - 1)
    return lambda state, k: state[k]


def refuse_dead_ends(
    simulate: Simulate, shape: Shape, has_action: NDArray[np.bool_], vectorized: bool
) -> Simulate:
    """Refuse a move that enters a state with no action and does not end the episode."""
    if not vectorized:
        known = shape, np.packbits(~has_action, bitorder="little").tobytes()
        if can_link(simulate):
            return derived_from(simulate, _guard_compiled, *known)
        return _guard(simulate, *known)

    def guarded(numbers: NDArray[Any], actions: NDArray[Any], rng: Any) -> Any:
        outcome = unpack(simulate(numbers.copy(), actions.copy(), rng))
        if np.shape(outcome[0]) == numbers.shape:  # any other fault is named by the caller
            stuck = np.isin(outcome[0], dead_ends) & np.logical_not(outcome[2])
            for k in np.flatnonzero(stuck)[:1]:
                raise _DeadEnd(shape, numbers[k], actions[k], int(outcome[0][k]))
        return outcome

    dead_ends = np.flatnonzero(~has_action)
    return guarded


def _guard(simulate: Simulate, shape: Shape, bits: bytes) -> Simulate:
    def guarded(number: int, action: int, rng: Any) -> Any:
        outcome = unpack(simulate(number, action, rng))
        if 0 <= (successor := as_number(outcome[0])) < 8 * len(bits) and not outcome[2]:
            k = int(successor)
            if bits[k >> 3] >> (k & 7) & 1:
                raise _DeadEnd(shape, number, action, k)
        return outcome

    return guarded


def _guard_compiled(simulate: Simulate, shape: Shape, packed: bytes) -> Simulate:
    bits = np.frombuffer(packed, np.uint8)

    @numba.njit
    def guarded(number: int, action: int, rng: Any) -> Any:
        outcome = inline_call(simulate(number, action, rng))
        if 0 <= outcome[0] < 8 * len(bits) and not (len(outcome) > 2 and outcome[:3][-1]):
            k = np.int64(outcome[0])
            if bits[k >> 3] >> (k & 7) & 1:
                raise _DeadEnd(shape, number, action, k)
        return outcome

    return guarded
