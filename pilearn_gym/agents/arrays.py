"""The arrays that compiled learners keep."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Records = NDArray[Any]  # a structured array; one with a single element holds a kernel's scalars
Arrays = dict[str, NDArray[Any]]  # what is saved, by name


def records(shape: Any, **fields: str) -> Records:
    """Return a zeroed structured array, given each field's type."""
    return np.zeros(shape, np.dtype((np.record, list(fields.items()))))


def resized(array: NDArray[Any], length: int, fill: Any = 0) -> NDArray[Any]:
    """Return the array with rows added or dropped, so that it has `length`."""
    result = np.full((length, *array.shape[1:]), fill, array.dtype)
    result[: len(array)] = array[:length]
    return result


def any_in_row(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return `flags.any(axis=1)`, which is slow on short rows."""
    return flags @ np.ones(flags.shape[1], bool)


def normalised(weights: NDArray[Any]) -> Floats:
    """Scale the last axis to sum to 1. Where there is no weight, the first entry takes it all."""
    weights = weights.astype(np.float64)
    weights[..., 0] += weights.sum(axis=-1) == 0
    return weights / weights.sum(axis=-1, keepdims=True)


def under(prefix: str, arrays: Arrays) -> Arrays:
    """Put a prefix before each name."""
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def within(prefix: str, arrays: Arrays) -> Arrays:
    """Undo `under`, leaving out all other names."""
    start = f"{prefix}."
    return {name[len(start) :]: each for name, each in arrays.items() if name.startswith(start)}


def as_values(arrays: Arrays) -> dict[str, Any]:
    """Turn the saved arrays that have no axis back into numbers."""
    return {name: each if each.ndim else each.item() for name, each in arrays.items()}


def by_policy(policy: NDArray[Any], by_pair: NDArray[Any]) -> Floats:
    """Return each state's entry of an (S, A) array for its action, or their mean for a mixture."""
    if policy.ndim == 2:
        return (policy * by_pair).sum(axis=1)
    return by_pair[np.arange(policy.size), policy]


def draw_in_row(bounds: NDArray[Any], uniforms: Any) -> NDArray[np.int64]:
    """Draw a column from each row of cumulative weights, by its number between 0 and 1."""
    return (bounds > np.expand_dims(uniforms, -1) * bounds[..., -1:]).argmax(axis=-1)


def bars_actions(mask: NDArray[np.bool_]) -> bool:
    """Whether some row of a mask allows only some actions. An empty row is of no live state."""
    return bool((mask.any(axis=-1) & ~mask.all(axis=-1)).any())
