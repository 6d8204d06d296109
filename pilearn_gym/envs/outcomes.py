"""Reading what a user's simulator or env returns."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

# What info may call a duration. It is only ever taken for one through a `duration_key`.
TIME_KEYS = frozenset(
    {"duration", "dt", "delta_t", "step_duration", "sojourn_time", "holding_time"}
)

OUTCOMES = (
    "(next_state, reward), (next_state, reward, terminated) or "
    "(next_state, reward, terminated, duration)"
)
EVERY_STATE_IS_SAMPLED = (
    "Every state is sampled, terminal and impossible ones too: mask every action in those, "
    "with `mask` or action_masks()."
)
KEEP_IN_RANGE = (
    "Clip the state to its range, as in min(stock, capacity), or mask the actions that leave it."
)

CONVERT_OLD_GYM = (
    "Convert it with shimmy (pip install shimmy): shimmy.GymV21CompatibilityV0(env=env) if its "
    "step returns four values, and shimmy.GymV26CompatibilityV0(env=env) if five."
)

_SEQUENCES = tuple, list
_DEFAULTS = {2: (False, None), 3: (None,), 4: ()}  # what an outcome of each length leaves out


def refuse_old_gym(env: Any) -> None:
    """Raise if something that is no Gymnasium env looks like one of the old Gym."""
    name = type(env).__name__
    if any(base.__module__.partition(".")[0] == "gym" for base in type(env).__mro__):
        raise ValueError(f"{name} is an env of the old `gym`, not of Gymnasium. {CONVERT_OLD_GYM}")
    if not isinstance(env, type) and hasattr(env, "step") and hasattr(env, "reset"):
        raise ValueError(
            f"{name} has step and reset, but is no gymnasium.Env. Derive it from that, or if it "
            f"was written for the old `gym`: {CONVERT_OLD_GYM}"
        )


def as_number(value: Any) -> float:
    """Convert to a float, or to NaN if it is not one number."""
    try:
        return float(value.item() if isinstance(value, np.ndarray) else value)
    except (TypeError, ValueError):
        return math.nan


def as_duration(value: Any) -> float:
    """Convert to a float, or to NaN if it is not a finite number from 0 up."""
    time = as_number(value)
    return time if 0 <= time < math.inf and not isinstance(value, bool | np.bool_) else math.nan


def is_flag(terminated: Any) -> bool:
    """Whether a value can mean `terminated`. Any number but 0 or 1 is likelier a duration."""
    return terminated is False or (number := as_number(terminated)) in (0, 1) or math.isnan(number)


def duration_in(info: Any, key: str) -> Any:
    """Return the duration in a step's info, or None. `ContinuingWrapper` may have nested it."""
    if not isinstance(info, Mapping):
        return None
    nested = None if key == "duration" else duration_in(info.get("terminal_info"), key)
    return info.get(key) if nested is None else nested


def unpack(outcome: Any) -> Any:
    """Return next state, reward, terminated and duration, which is None if there is none."""
    if isinstance(outcome, _SEQUENCES) and (rest := _DEFAULTS.get(len(outcome))) is not None:
        return tuple(outcome) + rest
    raise ValueError(f"simulate must return {OUTCOMES}; got {outcome!r}.")


def call_vectorized(
    simulate: Callable[..., Any], states: Any, actions: Any, rng: np.random.Generator
) -> list[NDArray[Any]]:
    """Return the columns of next states, rewards, terminated and, if there are any, durations."""
    columns = unpack(simulate(np.array(states, np.int64), np.array(actions, np.int64), rng))
    columns = columns[:3] if columns[3] is None else columns
    shapes = [np.shape(column) for column in columns]
    if shapes[0] != (len(states),) or not set(shapes) <= {(), (len(states),)}:
        raise ValueError(
            f"Given {len(states)} states, a vectorized simulate must return arrays of that "
            f"length; got shapes {shapes}."
        )
    return [np.broadcast_to(column, len(states)) for column in columns]


def bad_outcome(where: str, outcome: Sequence[Any], n_states: int, timed: bool) -> ValueError:
    """Say what is wrong with the outcome of the pair that `where` names."""
    successor, reward, terminated, duration = unpack(outcome)
    if not math.isfinite(as_number(reward)):
        return ValueError(f"The reward of {where} is {reward}; it must be a finite number.")
    if not is_flag(terminated):
        return ValueError(
            f"From {where}, terminated is {terminated}; it must be True or False. If that is a "
            "duration: a simulator returns (next_state, reward, terminated, duration), and an env "
            "puts durations in info, under a DurationWrapper."
        )
    if duration is not None and not timed:
        return ValueError(f"There is a duration for {where}, but not for every step.")
    if timed and math.isnan(as_duration(duration)):
        return ValueError(
            f"The duration of {where} is {'missing' if duration is None else duration}; every "
            "step must have one, a finite number from 0 up."
        )
    return ValueError(
        f"From {where} the next state is {successor}, which is out of range: states are whole "
        f"numbers from 0 to {n_states - 1}. {KEEP_IN_RANGE} {EVERY_STATE_IS_SAMPLED}"
    )
