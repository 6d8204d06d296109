"""The one table reader: from rows of text, whatever their source, to a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.files.tables.labels import LabelReader, find_label
from pilearn_gym.files.tables.logs import Columns, count_log
from pilearn_gym.files.tables.numbers import NumberReader
from pilearn_gym.files.tables.rows import Table
from pilearn_gym.files.tables.unused import UnusedColumns
from pilearn_gym.mdp.checks import ModelError, as_start
from pilearn_gym.mdp.labels import Labels
from pilearn_gym.mdp.model import TabularMDP

_TRUE = "1 1.0 1,0 1.00 1,00 true t yes y x wahr ja vrai oui verdadero vero"
_FALSE = "0 0.0 0,0 0.00 0,00 false f no n - falsch nein faux non falso"
_FLAGS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys([*_FALSE.split(), ""], False)


def read_table(table: Table, normalise: bool) -> TabularMDP:
    """Read one transition, or one step of a log, from each row. A complaint names its rows."""
    try:
        columns, starts, states, actions = _read_columns(table)
        if table.layout.is_log:
            arguments = count_log(columns, states, actions, table.name)
        else:
            arguments = {
                "states": columns["state"],
                "actions": columns["action"],
                "next_states": columns["next_state"],
                "probabilities": columns["probability"],
                "rewards": columns["reward"],
                "terminated": columns.get("terminated"),
            }
        if any(starts):
            arguments["start"] = _start(starts, columns, states, table.layout.is_log)
        return TabularMDP.from_transitions(
            **arguments, state_labels=states, action_labels=actions, normalise=normalise
        )
    except ModelError as error:
        raise table.located(error) from None


def _read_columns(table: Table) -> tuple[Columns, list[str], Labels, Labels]:
    """Return the columns as numbers, the cells that the start column numbers, and the labels."""
    layout, unused = table.layout, UnusedColumns(table)
    states, actions = LabelReader("state"), LabelReader("action")
    numbers, starts = NumberReader(layout.separator), dict[str, int]()
    parts: dict[str, list[NDArray[Any]]] = {column: [] for column in layout.columns}
    money = "reward" if "reward" in parts else "cost"
    count = 0
    for piece in table.pieces():
        for column, place in layout.columns.items():
            cells, values = piece[place], parts[column]
            if column in ("probability", "count", money):
                values.append(numbers.read(cells, column, count, column != "probability"))
            elif column == "terminated":
                values.append(_flags(cells, count))
            elif column == "start":
                values.append(np.array([starts.setdefault(c.strip(), len(starts)) for c in cells]))
            else:
                values.append((actions if column == "action" else states).read(cells))
        unused.read(piece)
        count += len(piece[0])
    if not count:
        raise ModelError("The table has a header but no transitions.")

    columns = {column: np.concatenate(parts.pop(column)) for column in layout.columns}
    numbers.settle(columns)
    if money == "cost":
        columns["reward"] = 0 - columns.pop("cost")
    state_labels = states.finish(columns["state"], columns["next_state"])
    action_labels = actions.finish(columns["action"])
    if not layout.is_log and "%" in layout.header[layout.columns["probability"]]:
        # Under such a header a cell may hold 25, or 25%, which is 0.25 already.
        pairs = np.unique(
            columns["state"].astype(np.int64) * len(action_labels) + columns["action"]
        )
        if np.nansum(columns["probability"]) > 10 * pairs.size:
            columns["probability"] /= 100
    unused.report(columns)
    return columns, list(starts), state_labels, action_labels


def _flags(cells: Sequence[str], first_row: int) -> NDArray[np.bool_]:
    meaning = {cell: _FLAGS.get(cell.strip().casefold()) for cell in set(cells)}
    flags = [meaning[cell] for cell in cells]
    if None in flags:
        row = flags.index(None)
        raise ModelError(
            f"terminated must be true or false; got {cells[row]!r}.", [first_row + row]
        )
    return np.array(flags)


def _start(cells: list[str], columns: Columns, labels: Labels, is_log: bool) -> Any:
    """Read a start column: a flag or probability for each row's state, or one state's label."""
    codes, states = columns["start"], columns["state"]
    written = [cell for cell in cells if cell]
    if len(written) == 1 and (named := find_label(written[0], labels)) is not None:
        marked = np.unique(states[codes == cells.index(written[0])])
        if not _FLAGS.get(written[0].casefold()):
            return named
        if marked.size == len(labels) > 1:
            raise ModelError(
                f"A start of {written[0]} in every state may name that state or flag them all. "
                "Flag only the start states, or give probabilities.",
                [0],
            )
    _, first_rows = np.unique(codes, return_index=True)
    reader = NumberReader(",")
    chances = np.array(
        [
            _FLAGS[cell.casefold()]
            if cell.casefold() in _FLAGS
            else reader.read([cell], "start", row)[0]
            for cell, row in zip(cells, first_rows, strict=True)
        ],
        dtype=float,
    )[codes]
    rows = np.flatnonzero(chances)
    start = np.zeros(len(labels))
    start[states[rows]] = chances[rows]
    if (clashes := rows[start[states[rows]] != chances[rows]]).size:
        state = states[clashes[0]]
        raise ModelError(
            f"State {labels[state]!r} has two values of start.", rows[states[rows] == state]
        )
    if rows.size and (chances[rows] == 1).all():
        if is_log:  # each flag marks an episode
            start[:] = np.bincount(states, chances * columns.get("count", 1), len(labels))
        return start / start.sum()
    try:
        return as_start(start, len(labels))
    except ModelError as error:
        raise ModelError(str(error), rows if rows.size else [0]) from None
