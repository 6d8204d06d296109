"""Input from pandas, which is joined by its index, as pandas would, and not by position."""

from collections.abc import Mapping, Sequence
from typing import Any

from pilearn_gym._warnings import warn
from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.labels import Labels


def join_by_index(columns: Mapping[Any, Any]) -> list[Any]:
    """Return the columns with their rows in one order. Series and dicts have an index.

    >>> join_by_index({"a": {0: "x", 1: "y"}, "b": {1: 20, 0: 10}})
    [['x', 'y'], [10, 20]]
    """
    indexes = {
        name: list(column) if isinstance(column, Mapping) else column.index.tolist()
        for name, column in columns.items()
        if isinstance(column, Mapping) or hasattr(column, "iloc")
    }
    joined = {n: [*c.values()] if isinstance(c, Mapping) else c for n, c in columns.items()}
    first, order = next(iter(indexes.items()), (None, []))
    others = [name for name, index in indexes.items() if index != order]
    if not others or any(len(indexes[name]) != len(order) for name in others):
        return list(joined.values())
    keys = set(order)
    if shifted := [name for name in others if set(indexes[name]) != keys]:
        warn(
            f"The columns {first!r} and {shifted[0]!r} have different indexes, so all columns are "
            "joined by position. If that is meant, pass their values, as with to_numpy(). To join "
            "them by index, make a DataFrame of them first."
        )
        return list(joined.values())
    unindexed = [n for n, c in columns.items() if n not in indexes and hasattr(c, "__len__")]
    if unindexed or len(keys) < len(order):
        reason = f"{unindexed[0]!r} has no index" if unindexed else "their index has repeats"
        raise ModelError(
            f"The columns {first!r} and {others[0]!r} are in different orders, and cannot be "
            f"joined, since {reason}. Put them in one order."
        )
    for name in others:
        places = {key: place for place, key in enumerate(indexes[name])}
        rows, column = [places[key] for key in order], joined[name]
        joined[name] = column.iloc[rows] if hasattr(column, "iloc") else [column[k] for k in rows]
    return list(joined.values())


def in_order(tables: Sequence[Any], states: Labels | None, actions: Labels | None) -> list[Any]:
    """Sort the axes of frames, also in lists, by the labels or else as the first has them."""
    if not any(map(_has_frames, tables)):
        return list(tables)
    orders = [list(labels) for labels in (states, actions) if labels is not None]

    def sort(table: Any) -> Any:
        if not _has_frames(table):
            return table
        if not hasattr(table, "iloc"):
            return [sort(each) for each in table]
        for axis, labels in enumerate(table.axes):
            fits = (o for o in orders if len(o) == len(labels) and set(o) == set(labels))
            if (order := next(fits, None)) is None:
                orders.append(labels.tolist())
            elif order != labels.tolist():
                table = table.reindex(columns=order) if axis else table.reindex(order)
        return table

    return [sort(table) for table in tables]


def action_axis_of(frame: Any, P: Any, states: Labels | None) -> int | None:
    """Return the axis of a frame that has the actions, if just the other one names the states."""
    if states is None and _has_frames(P):
        states = (P if hasattr(P, "iloc") else P[0]).columns
    if states is None or not hasattr(frame, "iloc"):
        return None
    in_rows, in_columns = (set(axis) == set(states) for axis in frame.axes)
    return None if in_rows == in_columns else int(in_rows)


def _has_frames(table: Any) -> bool:
    return hasattr(table[0] if isinstance(table, list | tuple) and table else table, "iloc")
