"""Checks on the durations of a semi-Markov model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilearn_gym.mdp.checks import ModelError, as_floats
from pilearn_gym.mdp.dead_ends import safe_pairs


def as_durations(durations: ArrayLike) -> NDArray[np.float64]:
    """Convert to floats. NumPy would turn time spans into counts of a unit that nobody chose."""
    first = next(iter(durations), None) if isinstance(durations, list | tuple) else None
    for given in durations, first:
        if getattr(getattr(given, "dtype", None), "kind", None) in ("m", "M"):
            raise ModelError(
                "durations must be plain numbers. Divide time spans by your unit of time, such "
                'as np.timedelta64(1, "h").'
            )
    return as_floats(durations, "durations")


def check_durations(
    model: dict[str, Any], rows: NDArray[np.int64], name_pair: Callable[[int], str]
) -> None:
    """Refuse a duration that is missing, negative or infinite, and a loop that takes no time.

    `model` holds the fields of a `TabularMDP`, and `rows` each transition's place in the input.
    """
    durations, offsets, successors = model["durations"], model["offsets"], model["next_states"]
    valid = (durations >= 0) & (durations < np.inf)
    if not valid.all():
        k = int(valid.argmin())
        pair = int(np.searchsorted(offsets, k, side="right")) - 1
        raise ModelError(
            f"A duration of {name_pair(pair)} is "
            f"{'missing' if np.isnan(durations[k]) else durations[k]}. Where steps have "
            "durations, each needs one that is finite and at least 0.",
            [rows[k]],
        )
    instant = (durations == 0) & ~model["terminated"]
    if not instant.any():
        return
    n_actions = len(model["action_labels"])
    pairs = np.repeat(np.arange(offsets.size - 1), np.diff(offsets))
    timeless = np.diff(offsets) > 0
    timeless[pairs[~instant]] = False
    looping = safe_pairs(timeless.reshape(-1, n_actions), pairs, successors)
    if looping.any():
        # Some of these pairs only lead into a loop, so follow them until one repeats.
        pair, seen = int(looping.argmax()), set()
        while pair not in seen:
            seen.add(pair)
            state = int(successors[offsets[pair]])
            pair = state * n_actions + int(looping[state].argmax())
        raise ModelError(
            f"There is a loop that takes no time, through {name_pair(pair)}: a policy could "
            "follow it for ever while the clock stands still. Give one of its steps a duration "
            "above 0, or merge it with the step that follows it.",
            rows[offsets[pair] : offsets[pair + 1]],
        )
