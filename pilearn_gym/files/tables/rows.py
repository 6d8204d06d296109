"""What every source of a table comes down to: numbered rows of text."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import chain, islice
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.files.tables.layout import Layout, Needs, find_header
from pilearn_gym.files.tables.numbers import ERROR_VALUE, TypedNumber
from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.labels import plain

MAX_ROWS = 100_000_000

_PIECE = 256  # rows; more would leave the processor's cache, and wake the garbage collector
_HEAD_ROWS = 200  # in which a header is looked for

Rows = Iterator[tuple[int, list[str]]]


@dataclass
class TextTable:
    """The rows below a header, each with the number by which its user knows it."""

    name: str
    unit: str  # "line" or "row"
    layout: Layout
    rows: Rows
    is_guessed: bool = False  # whether its code page is
    _numbers: list[NDArray[np.int32]] = field(default_factory=list)

    @classmethod
    def of_cells(cls, name: str, rows: Rows, needs: Needs) -> "TextTable":
        """Find the header among rows that are split into cells already."""
        head = list(islice(rows, _HEAD_ROWS))
        layout = find_header(((number, "", row) for number, row in head), name, "row", needs)
        below = [(number, row) for number, row in head if number > layout.header_line]
        return cls(name, "row", layout, chain(below, rows))

    def pieces(self) -> Iterator[list[Sequence[str]]]:
        """Yield the data a few hundred rows at a time, by column."""
        header, state = self.layout.header, self.layout.columns["state"]
        width = max(k for k, cell in enumerate(header) if cell.strip()) + 1
        margin = self.layout.named()[0]  # a saved frame numbers even its empty rows there
        rows: list[list[str]] = []
        numbers: list[int] = []

        def piece() -> list[Sequence[str]]:
            if len(self._numbers) * _PIECE >= MAX_ROWS:
                raise self.refusal(
                    f"The table is past the size limit of {MAX_ROWS:,} rows", numbers[:1]
                )
            self._numbers.append(np.array(numbers, np.int32))
            columns: list[Sequence[str]] = list(zip(*rows, strict=True))
            rows.clear()
            numbers.clear()
            return columns

        for number, row in self.rows:
            if row and row[0][:2] == "# ":
                continue
            if len(row) != width or not (row[state] and row[-1]) or row[state] == header[state]:
                inside = row[margin:] if len(row) >= width else row
                filled = [cell for cell in inside if cell.strip("\x1a \t\xa0")]
                is_comment = len(filled) == 1 and filled[0].startswith(("#", "```"))
                is_comment = is_comment and not ERROR_VALUE.fullmatch(filled[0].strip())
                if not filled or is_comment or inside == header[margin:]:
                    continue
                if self.layout.separator and "".join(row[width:]).strip():
                    hint = " Quote numbers that have a comma." * (self.layout.separator == ",")
                    complaint = f"The row has {len(row)} cells, but the header has {width}.{hint}"
                    raise self.refusal(complaint, [number])
                row = (row + [""] * width)[:width]
                if not any(row):  # only a note beside the table
                    continue
            rows.append(row)
            numbers.append(number)
            if len(rows) == _PIECE:
                yield piece()
        if rows:
            yield piece()

    def located(self, error: ModelError) -> ModelError:
        """Add the table's name, and the rows at fault, to a complaint about its transitions."""
        if error.rows:
            return self.refusal(error, np.concatenate(self._numbers)[error.rows].tolist())
        return error if self.name in str(error) else self.refusal(error, [])

    def refusal(self, complaint: object, numbers: list[int]) -> ModelError:
        """Put the place after a complaint's first sentence."""
        first, dot, rest = str(complaint).rstrip(".").partition(". ")
        return ModelError(f"{first} ({self.name}{self._name_rows(sorted(numbers))}){dot}{rest}.")

    def _name_rows(self, numbers: list[int]) -> str:
        if len(numbers) < 2:
            return f", {self.unit} {numbers[0]}" if numbers else ""
        if numbers[-1] - numbers[0] == len(numbers) - 1:
            return f", {self.unit}s {numbers[0]}-{numbers[-1]}"
        return f", {self.unit}s {', '.join(map(str, numbers[:6]))}{', …' * (len(numbers) > 6)}"


def as_text(value: Any) -> str:
    """Write a cell of a workbook or a data frame as a CSV file would have it."""
    kind = type(value)
    if kind is str:
        return value
    if kind is float:
        return TypedNumber(repr(value).removesuffix(".0")) if value == value else ""
    if kind is int or kind is bool:
        return str(value)
    if isinstance(value, np.timedelta64):  # which is an Integral
        if np.isnat(value) or np.datetime_data(value.dtype)[0] in ("Y", "M", "generic"):
            return "" if np.isnat(value) else str(value)
        value = value.astype("m8[us]").item()
    if isinstance(value, Real):
        return as_text(int(value) if isinstance(value, Integral) else float(value))
    if isinstance(value, Decimal):
        return as_text(float(value))
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, np.ndarray | list | tuple):  # an observation with several parts
        return str(plain(tuple(value)))
    return "" if value is None else str(value)
