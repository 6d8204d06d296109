"""Durations as people write them: 2.5, 2 days, 90min and 1:30:00, in one unit for a table."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.files.tables.numbers import NumberReader
from pilearn_gym.mdp.checks import ModelError

# Each unit's length in seconds, and its other spellings. A month has no fixed length.
_UNITS = {
    "milliseconds": (1e-3, "ms msec millisecond"),
    "seconds": (1, "s sec secs second"),
    "minutes": (60, "min mins minute"),
    "hours": (3600, "h hr hrs hour"),
    "days": (86_400, "d day"),
    "weeks": (604_800, "w wk wks week"),
    "months": (None, "mo mos month"),
    "years": (None, "y yr yrs year"),
}
_UNIT_OF = {word: unit for unit, (_, words) in _UNITS.items() for word in (unit, *words.split())}
_WITH_UNIT = re.compile(r"(.*[\d.])\s*([^\W\d_]+)\.?")
_CLOCK = re.compile(r"(?:(-?\d+) days?,? \+?)?(\d+):(\d\d):(\d\d(?:\.\d+)?)")
_SEVERAL_UNITS = re.compile(r"\d\s*(?!e\d)[^\W\d_]+[\s,]*\d")


def unit_in(title: str) -> str | None:
    """Return the unit of time that a column's title ends with.

    >>> unit_in("Duration (h)"), unit_in("cost_per_day"), unit_in("durations")
    ('hours', 'days', None)
    """
    words = re.findall(r"[^\W\d_]+", title.casefold())
    return _UNIT_OF.get(words[-1]) if len(words) > 1 else None


def is_time_span(cell: str) -> bool:
    """Whether a cell is a number with a unit of time."""
    match = _WITH_UNIT.fullmatch(text := cell.strip().casefold())
    is_span = match and match[2] in _UNIT_OF and re.fullmatch(r"[\d.,]+", match[1])
    return bool(is_span or _CLOCK.fullmatch(text))


class DurationReader:
    """Reads a column of durations piece by piece. Its unit is the title's, or the first cell's."""

    def __init__(self, titles: Sequence[str], numbers: NumberReader) -> None:
        named = {unit: title for title in titles if (unit := unit_in(title))}
        if len(named) > 1:
            raise ModelError(f"The columns {' and '.join(map(repr, named.values()))} mix units.")
        self._numbers, self._named = numbers, next(iter(named), None)
        self._first = (self._named, named[self._named]) if self._named else None

    def read(self, cells: Sequence[str], first_row: int) -> NDArray[np.float64]:
        """Convert cells. An empty one is NaN, which is refused unless its row is impossible."""
        bare: dict[str, str] = {}
        spans: dict[str, float] = {}
        for cell in dict.fromkeys(cells):
            try:
                number, unit = self._split(cell)
                if unit is not None:
                    self._require_one_unit(unit, cell)
            except ModelError as error:
                raise ModelError(str(error), [first_row + cells.index(cell)]) from None
            if isinstance(number, float):
                bare[cell], spans[cell] = "0", number
            else:
                bare[cell] = number
        values = self._numbers.read([bare[cell] for cell in cells], "duration", first_row, True)
        return values + [spans.get(cell, 0.0) for cell in cells] if spans else values

    def _split(self, cell: str) -> tuple[str | float, str | None]:
        """Return a cell's number, and its unit: "" for a bare number, None if any will do."""
        text = cell.strip().casefold()
        if text in ("", "0", "0.0"):
            return text or "nan", None
        if clock := _CLOCK.fullmatch(text):
            seconds = float(np.dot([float(n or 0) for n in clock.groups()], (86_400, 3600, 60, 1)))
            unit = self._named or "days"
            length = _UNITS[unit][0]
            if length is None or (not self._named and seconds % length):
                raise ModelError(
                    f"The duration {cell!r} needs a unit to be counted in. Name one of fixed "
                    "length in the column's title, as in 'duration (hours)'."
                )
            return seconds / length, unit
        if not (match := _WITH_UNIT.fullmatch(text)):
            return cell, self._named or ("" if re.search(r"\d\W*$", text) else None)
        if _SEVERAL_UNITS.search(text):
            raise ModelError(f"The duration {cell!r} mixes units. Write it in one.")
        number, word = match.groups()
        return number, _UNIT_OF.get(word) or word.removesuffix("s") + "s"

    def _require_one_unit(self, unit: str, cell: str) -> None:
        self._first = self._first or (unit, cell)
        if unit != self._first[0]:
            raise ModelError(
                f"The durations mix units: {cell.strip()!r} after {self._first[1].strip()!r}. "
                "Write them all in one unit."
            )
