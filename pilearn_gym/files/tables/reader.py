"""Reading a model from a CSV file with one transition a row."""

import csv
import io
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.files.tables.labels import LabelReader, find_label
from pilearn_gym.files.tables.layout import Layout, find_encoding, find_layout
from pilearn_gym.files.tables.numbers import NumberReader
from pilearn_gym.mdp.checks import ModelError, as_start
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.mdp.transitions import Labels

MAX_ROWS = 100_000_000

_PIECE = 256  # rows; more would leave the processor's cache, and wake the garbage collector
_TRUE = "1 1.0 1,0 1.00 1,00 true t yes y x wahr ja vrai oui verdadero vero"
_FALSE = "0 0.0 0,0 0.00 0,00 false f no n - falsch nein faux non falso"
_FLAGS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys([*_FALSE.split(), ""], False)


def read_csv(path: Path, encoding: str | None) -> TabularMDP:
    """Read a file, and add its name and the lines at fault to any complaint."""
    chosen, lines = encoding or find_encoding(path), list[NDArray[np.int32]]()
    try:
        # A guessed code page may be the wrong one, which should cost some letters and no more.
        errors = "backslashreplace" if chosen == "cp1252" and not encoding else "strict"
        file = path.open(encoding=chosen, errors=errors, newline="")
    except LookupError:
        raise ModelError(f"There is no encoding called {chosen!r}.") from None
    try:
        with file:
            layout = find_layout(file, path.name)
            mdp = _read_rows(_pieces(file, layout, path.name, lines), layout)
    except UnicodeError as error:
        raise ModelError(f"{path.name} is not {chosen} text: {error}") from None
    except ModelError as error:
        if not error.rows:
            raise error if path.name in str(error) else ModelError(_at(error, path.name)) from None
        numbers = np.concatenate(lines)[error.rows].tolist()
        raise ModelError(_at(error, f"{path.name}, {_name_lines(numbers)}")) from None
    if errors != "strict":
        names = (
            label for label in (*mdp.state_labels, *mdp.action_labels) if not str(label).isascii()
        )
        if example := next(names, None):
            warnings.warn(
                f"{path.name} is not Unicode, and was read as Windows-1252. If {example!r} looks "
                "wrong, give the encoding, or save the file as CSV UTF-8.",
                stacklevel=4,
            )
    return mdp


def _pieces(
    file: io.TextIOWrapper, layout: Layout, name: str, lines: list[NDArray[np.int32]]
) -> Iterator[list[Sequence[str]]]:
    """Yield the data a few hundred rows at a time, by column, and note each row's line."""
    file.seek(0)
    for _ in range(layout.header_line):
        file.readline()
    reader = csv.reader(file, delimiter=layout.separator, skipinitialspace=True)
    width = max(k for k, cell in enumerate(layout.header) if cell.strip()) + 1
    state, state_title = layout.columns["state"], layout.header[layout.columns["state"]]
    rows: list[list[str]] = []
    numbers: list[int] = []

    def refusal(complaint: object) -> ModelError:
        return ModelError(_at(complaint, f"{name}, line {layout.header_line + reader.line_num}"))

    def piece() -> list[Sequence[str]]:
        if len(lines) * _PIECE >= MAX_ROWS:
            raise refusal(f"The file is past the size limit of {MAX_ROWS:,} rows")
        lines.append(np.array(numbers, np.int32) + layout.header_line)
        columns: list[Sequence[str]] = list(zip(*rows, strict=True))
        rows.clear()
        numbers.clear()
        return columns

    try:
        for row in reader:
            if row and row[0][:2] == "# ":
                continue
            if len(row) != width or not (row[state] and row[-1]) or row[state] == state_title:
                filled = [cell for cell in row if cell.strip("\x1a \t\xa0")]
                is_comment = len(filled) == 1 and filled[0].startswith("#")
                if not filled or is_comment or row == layout.header:
                    continue
                if "".join(row[width:]).strip():
                    hint = " Quote numbers that have a comma." if layout.separator == "," else ""
                    raise refusal(
                        f"The row has {len(row)} cells, but the header has {width}.{hint}"
                    )
                row = (row + [""] * width)[:width]
            rows.append(row)
            numbers.append(reader.line_num)
            if len(rows) == _PIECE:
                yield piece()
    except csv.Error as error:
        raise refusal(f"The row cannot be read, perhaps for an unclosed quote: {error}") from None
    if rows:
        yield piece()


def _read_rows(pieces: Iterator[list[Sequence[str]]], layout: Layout) -> TabularMDP:
    states, actions = LabelReader("state"), LabelReader("action")
    numbers, starts = NumberReader(layout.separator), dict[str, int]()
    parts: dict[str, list[NDArray[Any]]] = {column: [] for column in layout.columns}
    money = "reward" if "reward" in parts else "cost"
    count = 0
    for piece in pieces:
        for column, place in layout.columns.items():
            cells, values = piece[place], parts[column]
            if column in ("probability", money):
                values.append(numbers.read(cells, column, count, may_be_large=column == money))
                if "%" in layout.header[place] and "%" not in "".join(cells):
                    values[-1] /= 100 if column == "probability" else 1
            elif column == "terminated":
                values.append(_flags(cells, count))
            elif column == "start":
                values.append(np.array([starts.setdefault(c.strip(), len(starts)) for c in cells]))
            else:
                values.append((actions if column == "action" else states).read(cells))
        count += len(piece[0])
    if not count:
        raise ModelError("The file has a header but no transitions.")

    table = {column: np.concatenate(parts.pop(column)) for column in layout.columns}
    numbers.settle(table[money])
    state_labels = states.finish(table["state"], table["next_state"])
    action_labels = actions.finish(table["action"])
    return TabularMDP.from_transitions(
        table["state"],
        table["action"],
        table["next_state"],
        table["probability"],
        table[money] if money == "reward" else 0 - table[money],
        terminated=table.get("terminated"),
        start=_start(list(starts), table["start"], table["state"], state_labels)
        if starts
        else None,
        state_labels=state_labels,
        action_labels=action_labels,
    )


def _flags(cells: Sequence[str], first_row: int) -> NDArray[np.bool_]:
    meaning = {cell: _FLAGS.get(cell.strip().casefold()) for cell in set(cells)}
    flags = [meaning[cell] for cell in cells]
    if None in flags:
        row = flags.index(None)
        raise ModelError(
            f"terminated must be true or false; got {cells[row]!r}.", [first_row + row]
        )
    return np.array(flags)


def _start(cells: list[str], codes: NDArray[Any], states: NDArray[Any], labels: Labels) -> Any:
    """Read a start column: a flag or probability for each row's state, or one state's label."""
    written = [cell for cell in cells if cell]
    if not written:
        return None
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
        return start / start.sum()
    try:
        return as_start(start, len(labels))
    except ModelError as error:
        raise ModelError(str(error), rows if rows.size else [0]) from None


def _at(complaint: object, place: str) -> str:
    first, dot, rest = str(complaint).rstrip(".").partition(". ")
    return f"{first} ({place}){dot}{rest}."


def _name_lines(numbers: list[int]) -> str:
    numbers = sorted(numbers)
    if len(numbers) == 1:
        return f"line {numbers[0]}"
    if numbers[-1] - numbers[0] == len(numbers) - 1:
        return f"lines {numbers[0]}-{numbers[-1]}"
    return f"lines {', '.join(map(str, numbers[:6]))}{', …' * (len(numbers) > 6)}"
