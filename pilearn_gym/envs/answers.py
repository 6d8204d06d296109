"""Reading what a user's simulator or env returns."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

EVERY_STATE_IS_SAMPLED = (
    "Every state is sampled, terminal and impossible ones too. In such a state, return the same "
    "state and terminated=True, or let the mask or action_masks() bar every action."
)


def describe_bad_answer(where: str, successor: Any, reward: Any, n_states: int) -> ValueError:
    """Blame the reward if it is not finite, and otherwise the next state."""
    if not np.isfinite(as_number(reward)):
        return ValueError(f"The reward of {where} is {reward}; it must be a finite number.")
    return ValueError(
        f"From {where} the next state is {successor}, which is out of range: states are whole "
        f"numbers from 0 to {n_states - 1}. {EVERY_STATE_IS_SAMPLED}"
    )


def as_number(value: Any) -> float:
    """Convert to a float, or to NaN if it is not one number."""
    try:
        return float(value.item() if isinstance(value, np.ndarray) else value)
    except (TypeError, ValueError):
        return np.nan


def unpack(outcome: Any) -> Any:
    if isinstance(outcome, tuple | list) and 2 <= len(outcome) <= 3:
        return outcome if len(outcome) == 3 else (outcome[0], outcome[1], False)
    raise ValueError(
        "simulate must return (next_state, reward) or (next_state, reward, terminated); "
        f"got {outcome!r}."
    )


def call_vectorized(
    simulate: Callable[..., Any], states: Any, actions: Any, rng: np.random.Generator
) -> list[NDArray[Any]]:
    columns = unpack(simulate(np.array(states, np.int64), np.array(actions, np.int64), rng))
    shapes = [np.shape(column) for column in columns]
    if shapes[0] != (len(states),) or not set(shapes) <= {(), (len(states),)}:
        raise ValueError(
            f"Given {len(states)} states, a vectorized simulate must return arrays of that "
            f"length; got shapes {shapes}."
        )
    return [np.broadcast_to(column, len(states)) for column in columns]
