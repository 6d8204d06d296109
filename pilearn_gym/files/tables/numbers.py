"""Numbers as people write them: 0.25, 0,25, 25%, 1/4, 1 234,5, $3 and (3)."""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.mdp.checks import ModelError

# 1.234 and 1,234 are about one in some countries and over a thousand in others.
_TWO_READINGS = re.compile(r"^ *[-+]?[1-9]\d{0,2}[.,]\d{3} *$", re.MULTILINE)
_DECORATION = re.compile(r"[\s'’$€£¥]")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as typed in East Asia
# 4-Jan, 4. Januar, Jan-04 and 2026-01-04
_DATE = re.compile(r"\d\d?(-|/|\. ?)[^\W\d]{3}|[^\W\d]{3}[-./ ]+\d+$|\d+[-./]\d+[-./]\d")
# What a spreadsheet shows where a formula has failed, or has never been calculated.
UNCALCULATED = "#UNCALCULATED!"
ERROR_VALUE = re.compile(r"#(N/A|NV|N/D|DIV/0!|[¡¿]?[A-Z_]{3,}[!?])|Err:5\d\d")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}


class TypedNumber(str):
    """A cell that held a number, not text: its point is decimal, and says nothing of the rest."""

    __slots__ = ()


class NumberReader:
    """Reads a file's numeric columns piece by piece, and learns its decimal mark on the way."""

    def __init__(self, separator: str) -> None:
        self._likely_mark = "," if separator == ";" else "."
        self._may_be_typed = not separator
        self._marks: set[str] = set()  # those that some cell proves to be decimal
        self._doubts: dict[str, list[tuple[str, NDArray[np.int64], str]]] = {".": [], ",": []}

    def read(
        self, cells: Sequence[str], column: str, first_row: int, may_be_large: bool = False
    ) -> NDArray[np.float64]:
        """Convert cells, reading a doubtful mark as decimal until `settle` knows better."""
        try:
            values, texts = np.fromiter(map(float, cells), float, len(cells)), cells
        except ValueError:
            known = {cell: self._convert(cell) for cell in set(cells)}
            if bad := [row for row, cell in enumerate(cells) if known[cell] is None]:
                raise _not_a_number(cells[bad[0]], column, first_row + bad[0]) from None
            numbers, texts = zip(*(known[cell] or (0, "") for cell in cells), strict=True)
            values = np.array(numbers)

        if self._may_be_typed:
            texts = ["" if type(c) is TypedNumber else t for c, t in zip(cells, texts, strict=True)]
        joined = "\n".join(texts)
        if may_be_large and (doubtful := set(_TWO_READINGS.findall(joined))):
            for mark, doubts in self._doubts.items():
                rows = [k for k, text in enumerate(texts) if text in doubtful and mark in text]
                if rows:
                    doubts.append((column, np.array(rows) + first_row, cells[rows[0]]))
            joined = _TWO_READINGS.sub("", joined)
        self._marks.update(mark for mark in ".," if mark in joined)
        return values

    def settle(self, columns: dict[str, NDArray[np.float64]]) -> None:
        """Correct the large columns' doubtful cells by the rest of the file, or refuse to guess."""
        marks = self._marks or {self._likely_mark}
        for mark, doubts in self._doubts.items():
            for column, rows, cell in doubts:
                if len(marks) > 1 or (not self._marks and marks != {mark}):
                    plain = cell.strip().replace(mark, "")
                    raise ModelError(
                        f"{cell.strip()!r} is ambiguous: {mark!r} may mark decimals or thousands. "
                        f"Write {plain}, or add a fourth decimal.",
                        rows[:1],
                    )
                if mark not in marks:
                    columns[column][rows] = np.round(columns[column][rows] * 1000)

    def _convert(self, cell: str) -> tuple[float, str] | None:
        """Return the value, and the bare text in which any remaining mark is taken as decimal."""
        cell = cell.translate(_FULL_WIDTH)
        text = _DECORATION.sub("", re.sub(r"(?<=\d)\s+(?=\d+\s*/)", "?", cell))  # not 1 1/2 as 11/2
        text = text.replace("−", "-").replace("–", "-").replace("∞", "inf")
        if re.search(r"\d\s+(?!\d{3}(\D|$))\d", cell):
            return None
        if text.startswith("(") and text.endswith(")"):
            text = f"-{text[1:-1]}"
        elif text.endswith("-"):
            text = f"-{text[:-1]}"
        for mark, other in (".,", ",."):
            if _GROUPED[mark].fullmatch(text) and not _TWO_READINGS.match(text):
                self._marks.add(mark)
                text = text.replace(other, "")
                return float(text.replace(mark, ".")), ""
        number = text.replace(",", ".")
        try:
            if number.endswith("%"):
                return float(Decimal(number[:-1]).scaleb(-2)), text
            top, slash, bottom = number.partition("/")
            return (float(top) / float(bottom) if slash else float(top)), text
        except (ValueError, ArithmeticError):
            return None


def refuse_error_value(cell: str, column: str, rows: list[int]) -> None:
    """Refuse a cell whose formula has failed."""
    if cell == UNCALCULATED:
        raise ModelError(
            f"The cell under {column} is a formula with no saved value. Open the workbook in a "
            "spreadsheet, and save it.",
            rows,
        )
    if ERROR_VALUE.fullmatch(cell.strip()):
        raise ModelError(f"The cell under {column} holds the error {cell.strip()}.", rows)


def _not_a_number(cell: str, column: str, row: int) -> ModelError:
    refuse_error_value(cell, column, [row])
    if not cell.strip():
        return ModelError(f"The {column} is missing.", [row])
    looks_like_date = _DATE.match(cell.strip())
    hint = " A spreadsheet may have turned a fraction into a date." if looks_like_date else ""
    return ModelError(f"The {column} {cell.strip()!r} is not a number.{hint}", [row])
