"""Columns that the model does not use. One of numbers or of times may matter."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._warnings import warn
from pilearn_gym.files.tables.logs import Columns
from pilearn_gym.files.tables.numbers import NumberReader
from pilearn_gym.files.tables.rows import TextTable
from pilearn_gym.files.tables.times import is_time_span
from pilearn_gym.mdp.checks import ModelError


class UnusedColumns:
    """Tells, from the first cells that each has, which unused columns hold numbers."""

    def __init__(self, table: TextTable) -> None:
        self._table, self._layout = table, table.layout
        self._undecided = self._layout.unused()
        self._numeric: dict[int, list[NDArray[np.float64]]] = {}  # with their values, in a log

    def read(self, piece: list[Sequence[str]]) -> None:
        """Look at some more rows."""
        for place in list(self._undecided):
            if filled := [cell for cell in piece[place] if cell.strip()]:
                self._undecided.remove(place)
                is_number = np.isfinite(_numbers(filled)) | [*map(is_time_span, filled)]
                if 2 * is_number.sum() >= len(filled):
                    self._numeric[place] = []
        if self._layout.is_log:
            for place, values in self._numeric.items():
                values.append(_numbers(piece[place]))

    def report(self, columns: Columns) -> None:
        """Warn of what is ignored. Refuse to count as a log what has probabilities after all."""
        header, name = self._layout.header, self._table.name
        for place in self._layout.unused():
            meant, values = self._layout.meant_as(place), self._numeric.get(place)
            if meant == "probability" or (values and _sum_to_one(np.concatenate(values), columns)):
                raise self._table.refusal(
                    f"The header has no column for probability. If {header[place]!r} is one, call "
                    "it so. If the rows are a log of steps, remove it",
                    [self._layout.header_line] * (self._layout.header_line > 0),
                )
            if meant:
                warn(f"Column {header[place]!r} is ignored. Is it {meant!r}? ({name})")
        if titles := [repr(header[place].strip()) for place in sorted(self._numeric)]:
            is_timed = self._layout.columns.keys() & {"duration", "rate"}
            warn(
                f"The model does not use the numbers under {', '.join(titles)} ({name}). Each row "
                "pays only its reward or cost"
                + (
                    "."
                    if is_timed
                    else ", and takes one unit of time unless a column is called duration."
                )
            )


def _numbers(cells: Sequence[str]) -> NDArray[np.float64]:
    """Convert cells, giving NaN for those that are not numbers."""
    with suppress(ModelError):
        return NumberReader(",").read(cells, "", 0)
    return np.concatenate([_numbers([cell]) for cell in cells]) if cells[1:] else np.array([np.nan])


def _sum_to_one(values: NDArray[np.float64], log: Columns) -> bool:
    """Whether a column sums to 1, or to 100, over the rows of most pairs that have several."""
    if values.size < log["state"].size or (values < 0).any() or np.isin(values, (0, 1)).all():
        return False
    keys = log["state"].astype(np.int64) * (int(log["action"].max()) + 1) + log["action"]
    _, pair, rows = np.unique(keys, return_inverse=True, return_counts=True)
    sums = np.bincount(pair, values)[rows > 1]
    fits = (np.abs(sums - 1) < 0.05) | (np.abs(sums - 100) < 2)
    return bool(2 * fits.sum() > fits.size)
