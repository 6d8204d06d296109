"""Floats in states, where rounding error splits a state or puts it across a threshold."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from pilearn_gym._warnings import warn
from pilearn_gym.mdp.labels import Label, Labels

_FLOAT_NOISE = 1e-12  # relative to the largest value of the same coordinate
_MOST_PROBED = 200  # states; among many more, some would be twins
_ADVICE = "Count in whole units, or round each next state, as in round(x, 9)."


def report_near_twins(labels: Labels, names: Labels | None = None) -> bool:
    """Warn of two states that differ only by floating-point error, by their `names` if any."""
    if not _has_floats(labels):
        return False
    alike: dict[Any, list[Any]] = {}
    for label, name in zip(labels, names or labels, strict=True):
        numbers: list[float] = []
        alike.setdefault(_skeleton(label, numbers), []).append((name, numbers))
    for group in alike.values():
        points = np.array([numbers for _, numbers in group], dtype=float)
        for column in points.T:
            values, places = np.unique(column, return_inverse=True)
            finite = values[np.isfinite(values)]
            if (finite != finite.round()).any():  # large whole numbers are exact
                apart = ~(np.diff(values) <= _FLOAT_NOISE * np.abs(finite).max())
                column[:] = np.append(0, apart.cumsum())[places]
            else:
                column[:] = places
        first: dict[bytes, Label] = {}
        for (label, _), point in zip(group, points, strict=True):
            if (twin := first.setdefault(point.tobytes(), label)) is not label:
                warn(
                    f"The states {twin!r} and {label!r} are equal up to floating-point error, yet "
                    f"count as two, and a comparison may treat them differently. {_ADVICE}"
                )
                return True
    return False


def _items(label: Any) -> Sequence[Any]:
    if isinstance(label, tuple):
        return label
    return [getattr(label, field.name) for field in fields(label)] if is_dataclass(label) else ()


def _skeleton(label: Any, numbers: list[float]) -> Any:
    """Move a label's numbers into `numbers`, and return the rest of it."""
    if isinstance(label, float) or (type(label) is int and abs(label) < 2**53):
        numbers.append(label)
        return float
    items = _items(label)
    return (type(label), *(_skeleton(item, numbers) for item in items)) if items else label


def report_drift(states: Labels, actions: Labels, listing: Callable[[Any], Any]) -> None:
    """Warn of a state, such as 0.3 − 0.1 − 0.1, whose `listing` is not that of its round twin."""
    if not _has_floats(states):
        return
    grid = set(actions)  # where actions name the next state, its floats are meant as they are
    drifted = [(s, twin) for s in states if s not in grid and (twin := _rounded(s)) != s]
    for state, twin in drifted[:: len(drifted) // _MOST_PROBED + 1]:
        with suppress(Exception):  # the user's functions need not know the twin
            if alike(listing(state), listing(twin)):
                continue
            break
    else:
        return
    warn(
        f"The state {state!r} is {twin!r} up to floating-point error, yet has other actions or "
        f"outcomes than that would have. {_ADVICE}"
    )


def _rounded(label: Any) -> Any:
    if type(label) is float:  # NumPy's floats come from a grid, and not from adding up steps
        near = round(label, 6)
        return near + 0.0 if abs(near - label) <= _FLOAT_NOISE * max(1, abs(label)) else label
    if not (items := _items(label)) or (rounded := [*map(_rounded, items)]) == list(items):
        return label
    if isinstance(label, tuple):
        return getattr(label, "_make", tuple)(rounded)
    with suppress(Exception):  # a dataclass may not be made from its fields
        return replace(label, **{f.name: x for f, x in zip(fields(label), rounded, strict=True)})
    return label


def alike(one: Any, other: Any) -> bool:
    """Whether nested tuples are equal, with their numbers close."""
    numbers: tuple[list[float], list[float]] = [], []
    return _skeleton(one, numbers[0]) == _skeleton(other, numbers[1]) and np.allclose(*numbers)


def _has_floats(labels: Labels) -> bool:
    parts: list[Any] = list(labels)
    while parts and not any(issubclass(kind, float) for kind in set(map(type, parts))):
        parts = [item for part in parts if type(part) not in (int, str) for item in _items(part)]
    return bool(parts)
