"""Where each state lies in its problem's own coordinates, and slices through them."""

import ast
import dataclasses
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.mdp.labels import Grid

_MOST_AXES = 8  # beyond this, an observation is a picture or a code, and has no useful slice
_MOST_PANELS = 4


class Axis(NamedTuple):
    """One component of the state. `places[state]` is an index into `ticks`, or -1 for none."""

    name: str
    ticks: Sequence[Any]
    places: NDArray[Any]


class Slice(NamedTuple):
    """`states[y, x]` is the state in a cell, or -1. With one axis there is one row, and no `y`."""

    states: NDArray[Any]
    x: Axis
    y: Axis | None
    title: str


def grid_axes(ranges: Sequence[Sequence[Any]], names: Sequence[str] = ()) -> list[Axis]:
    """Return the axes of states that fill a grid, the last axis fastest."""
    shape = [len(ticks) for ticks in ranges]
    places = np.indices(shape, dtype=np.int32).reshape(len(shape), -1)
    return list(map(Axis, names or _plain_names(len(shape)), ranges, places))


def label_axes(labels: Sequence[Any]) -> list[Axis]:
    """Return an axis for each component of the labels. Odd ones, such as "done", lie on none."""
    if isinstance(labels, Grid):
        return grid_axes([range(size) for size in labels.shape])
    if isinstance(labels, range):
        return grid_axes([labels])
    rows = [dict(_components(label, "")) for label in labels]
    names = Counter(map(tuple, rows)).most_common(1)[0][0]
    columns = [[row[name] if tuple(row) == names else None for row in rows] for name in names]
    axes = list(map(_axis_of, map(_title, names), columns))
    is_one_hot = (Counter(row.values()) == {0: len(axes) - 1, 1: 1} for row in rows)
    if len(axes) > 2 and all(is_one_hot):
        return [_axis_of("state", [list(row.values()).index(1) for row in rows])]
    if not 0 < sum(len(axis.ticks) > 1 for axis in axes) <= _MOST_AXES:
        return grid_axes([range(len(rows))], ["state number"])
    return axes


def component_names(label: Any) -> list[str]:
    """Name the parts of a state, such as "agent[0]" in a dict or "state[0]" in a tuple."""
    return [_title(path) for path, _ in _components(label, "")]


def cut(axes: list[Axis], actions: NDArray[Any], shown: Any, at: Mapping[Any, Any]) -> list[Slice]:
    """Slice along the axes `shown`, as (x,) or (x, y), with the others held as `at` says.

    `actions` is the policy, with -1 for states to leave out. An axis that `at` leaves open is held
    where the policy varies most. If it is the only one and is short, each value gets a slice.
    """
    held = {_find(axes, key): value for key, value in at.items()}
    if shown is None:
        free = [k for k in range(len(axes)) if k not in held]
        drawn = ([k for k in free if len(axes[k].ticks) > 1] or free)[:2]
    else:
        drawn = [_find(axes, key) for key in ([shown] if isinstance(shown, str | int) else shown)]
    if not 1 <= len(set(drawn) - set(held)) == len(drawn) <= 2:
        raise ValueError(f"axes must be one or two of {_names(axes)} that are not in `at`.")
    rest = [k for k in range(len(axes)) if k not in drawn and k not in held]
    rest = [k for k in rest if len(axes[k].ticks) > 1]
    several = any(isinstance(value, list | range) for value in held.values())
    if len(rest) == 1 and len(axes[rest[0]].ticks) <= _MOST_PANELS and not several:
        held[rest[0]], rest = list(axes[rest[0]].ticks), []

    parts: list[tuple[Any, list[str]]] = [((actions >= 0) & (axes[0].places >= 0), [])]
    for k, values in held.items():
        wanted = values if isinstance(values, list | range) else [values]
        parts = [_hold(part, axes[k], _place(axes[k], each)) for part in parts for each in wanted]
    parts = [part for part in parts if part[0].any()]
    if not parts:
        raise ValueError(f"No state that the policy knows lies at {dict(at)}.")
    for k in rest:
        parts = [_hold(part, axes[k], _liveliest(axes[k], actions, part[0])) for part in parts]
    return [_slice(inside, [axes[k] for k in drawn], ", ".join(words)) for inside, words in parts]


def _hold(part: tuple[Any, list[str]], axis: Axis, place: int) -> tuple[Any, list[str]]:
    return part[0] & (axis.places == place), [*part[1], f"{axis.name} = {axis.ticks[place]}"]


def _liveliest(axis: Axis, actions: NDArray[Any], inside: NDArray[np.bool_]) -> int:
    """Return the place with the most states that do not take its commonest action."""
    counts = np.zeros((len(axis.ticks), actions.max() + 1), int)
    np.add.at(counts, (axis.places[inside], actions[inside]), 1)
    states = counts.sum(axis=1)
    return int((states - counts.max(axis=1) + states / (1 + states.max())).argmax())


def _slice(inside: NDArray[np.bool_], axes: list[Axis], title: str) -> Slice:
    """Lay the states out, without the empty rows and columns at the edges."""
    states, cropped = np.flatnonzero(inside), []
    for name, ticks, places in axes:
        first, last = places[states].min(), places[states].max()
        cropped.append(Axis(name, ticks[first : last + 1], places[states] - first))
    x, y = cropped[0], cropped[1] if len(axes) > 1 else None
    cells = np.full((len(y.ticks) if y else 1, len(x.ticks)), -1)
    cells[y.places if y else 0, x.places] = states
    return Slice(cells, x, y, title)


def _components(label: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(label, np.ndarray | np.generic):
        label = label.tolist()
    if isinstance(label, str) and label.startswith("("):  # a tuple that went through a file
        with suppress(ValueError, SyntaxError, TypeError):
            label = ast.literal_eval(label)
    if dataclasses.is_dataclass(label) and not isinstance(label, type):
        label = {field.name: getattr(label, field.name) for field in dataclasses.fields(label)}
    if hasattr(label, "_asdict"):
        label = label._asdict()
    if isinstance(label, Mapping):
        for key, part in label.items():
            yield from _components(part, f"{name}.{key}")
    elif isinstance(label, tuple | list):
        for k, part in enumerate(label):
            yield from _components(part, f"{name}[{k}]")
    else:
        yield name, "None" if label is None else label


def _title(path: str) -> str:
    return path[1:] if path.startswith(".") else f"state{path}"


def _axis_of(name: str, column: list[Any]) -> Axis:
    ticks = list(dict.fromkeys(value for value in column if value is not None))
    numbers = sorted(tick for tick in ticks if isinstance(tick, Real) and not math.isnan(tick))
    ticks = numbers + [tick for tick in ticks if not isinstance(tick, Real) or math.isnan(tick)]
    place_of = {tick: k for k, tick in enumerate(ticks)}
    return Axis(name, ticks, np.array([place_of.get(value, -1) for value in column]))


def _plain_names(count: int) -> list[str]:
    return ["state"] if count == 1 else [f"state[{k}]" for k in range(count)]


def _names(axes: list[Axis]) -> list[str]:
    return [axis.name for axis in axes]


def _find(axes: list[Axis], key: Any) -> int:
    if key in _names(axes):
        return _names(axes).index(key)
    if key in range(len(axes)):
        return int(key)
    raise ValueError(f"There is no axis {key!r}. Give one of {_names(axes)}, or its number.")


def _place(axis: Axis, value: Any) -> int:
    if value not in axis.ticks:
        raise ValueError(
            f"{axis.name} is never {value!r}. It runs from {axis.ticks[0]!r} to {axis.ticks[-1]!r}."
        )
    return axis.ticks.index(value)
