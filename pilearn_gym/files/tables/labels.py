"""States and actions in a table: names or numbers, which stay text in a spreadsheet."""

import re
import unicodedata
from collections.abc import Sequence
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._warnings import warn
from pilearn_gym.files.tables.numbers import ERROR_VALUE, refuse_error_value
from pilearn_gym.mdp.checks import MAX_PAIRS, ModelError
from pilearn_gym.mdp.floats import report_near_twins
from pilearn_gym.mdp.labels import Label, Labels

_WHOLE_NUMBER = re.compile(r"([-+]?[0-9]{1,300})([.,]0{0,2}|\.0{4,})?")
_PLAIN_NUMBERS = re.compile(r"(?:(?:0|[1-9][0-9]{0,6}),)+")
_EXPONENT_FORM = re.compile(r"[0-9](\.[0-9]+)?[eE]\+[0-9]{2}")  # as np.savetxt writes
_DECIMAL = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?(e-[0-9]+)?")
_NOT_PLAIN_TEXT = re.compile(
    r"'*([=+\-@#＝＋－＠\s].*|.*\s|[0-9.,($][-+0-9.,/:%()eE ]*|true|false|err:5\d\d|)",
    re.DOTALL | re.IGNORECASE,
)


def as_cell(label: Label) -> str:
    """Put an apostrophe before a name that a spreadsheet would run or convert.

    >>> as_cell("worn"), as_cell("=1+1"), as_cell("007"), as_cell(-2)
    ('worn', "'=1+1", "'007", '-2')
    """
    text = str(label)
    is_number = isinstance(label, Integral) and not isinstance(label, bool)
    return f"'{text}" if not is_number and _NOT_PLAIN_TEXT.fullmatch(text) else text


class LabelReader:
    """Gives each distinct cell a code as it is met, and numbers the labels at the end."""

    def __init__(self, noun: str) -> None:
        self._noun = noun
        self._codes: dict[str, int] = {}
        self._code_of_number = np.empty(0, np.int32)  # or -1; a large dict misses the cache

    def read(self, cells: Sequence[str]) -> NDArray[np.int32]:
        """Return the cells' codes."""
        joined = ",".join(cells)
        if joined.count(",") >= len(cells) or not _PLAIN_NUMBERS.fullmatch(joined + ","):
            return self._look_up(cells)
        numbers = np.fromstring(joined, np.int64, sep=",")
        if (top := numbers.max()) >= self._code_of_number.size:
            self._code_of_number = np.pad(self._code_of_number, (0, top + 1), constant_values=-1)
        codes = self._code_of_number[numbers]
        if (new := np.flatnonzero(codes < 0)).size:
            codes[new] = self._look_up([cells[row] for row in new.tolist()])
            self._code_of_number[numbers] = codes
        return codes

    def finish(self, *columns: NDArray[np.int32]) -> Labels:
        """Turn the columns' codes into indices, in place, and return the labels.

        Whole numbers are sorted. Names keep the order in which the first column has them.
        """

        def row_of(code: int) -> list[int]:
            return [int(np.any([column == code for column in columns], axis=0).argmax())]

        cells = list(self._codes)
        for code, cell in enumerate(cells):
            if not cell.strip() or ERROR_VALUE.fullmatch(cell.strip()):
                noun = self._noun if code in columns[0] else f"next {self._noun}"
                refuse_error_value(cell, noun, row_of(code))
                raise ModelError(f"The {noun} is missing.", row_of(code))
        if len(columns) > 1:
            marked = [code for code, cell in enumerate(cells) if cell[0] == "#"]
            if marked and not np.isin(marked, columns[1]).any():
                raise ModelError(
                    f"{cells[marked[0]]!r} may be a name, or a row that is commented out. Put an "
                    "apostrophe before a name, or a space after the #.",
                    row_of(marked[0]),
                )
        numbers = [number for cell in cells if (number := whole_number(cell)) is not None]
        meanings: Sequence[Label]
        labels: Labels
        if len(numbers) == len(cells):
            meanings, ordered = numbers, sorted(set(numbers))
            self._check_for_stray(ordered, row_of(numbers.index(ordered[-1])))
            gapless = ordered[-1] - ordered[0] + 1 == len(ordered)
            labels = range(ordered[0], ordered[-1] + 1) if gapless else tuple(ordered)
        else:
            meanings = self._one_spelling_each([name_in(cell) for cell in cells])
            codes, rows = np.unique(columns[0], return_index=True)
            first = (meanings[code] for code in codes[np.argsort(rows)])
            labels = tuple(dict.fromkeys([*first, *meanings]))
        place = {label: index for index, label in enumerate(labels)}
        indices = np.array([place[meaning] for meaning in meanings], np.int32)
        for column in columns:
            column[:] = indices[column]
        return labels

    def _look_up(self, cells: Sequence[str]) -> NDArray[np.int32]:
        codes = self._codes
        return np.array([codes.setdefault(cell, len(codes)) for cell in cells], np.int32)

    def _one_spelling_each(self, names: list[str]) -> list[str]:
        """Join names whose accents are only stored differently, and point out likely slips."""
        first: dict[str, str] = {}
        names = [first.setdefault(unicodedata.normalize("NFC", name), name) for name in names]
        folded: dict[str, str] = {}
        for name in first.values():
            if (twin := folded.setdefault(_folded(name), name)) != name:
                warn(f"{twin!r} and {name!r} are read as two {self._noun}s.")
                break
        if self._noun == "state":
            decimals = [*filter(_DECIMAL.fullmatch, first)]
            report_near_twins([*map(float, decimals)], decimals)
        return names

    def _check_for_stray(self, ordered: list[int], rows: list[int]) -> None:
        """Look for one number far beyond a numbering that starts at 0 or 1."""
        if len(ordered) < 2 or ordered[0] > 1 or ordered[-1] < 1000 * max(ordered[-2], 1):
            return
        complaint = (
            f"The {self._noun} {ordered[-1]} lies far beyond the others, which end at {ordered[-2]}"
        )
        if ordered[-1] >= MAX_PAIRS:
            raise ModelError(f"{complaint}, and past the size limit of {MAX_PAIRS:,}.", rows)
        warn(f"{complaint}. It is taken as a label.")


def _folded(name: str) -> str:
    """Drop what is easily overlooked in a name: case, width, hidden characters, a final period."""
    text = unicodedata.normalize("NFKC", name).casefold()
    text = text if text.isprintable() else "".join(filter(str.isprintable, text))
    return " ".join(text.split()).removesuffix(".") or name


def find_label(cell: str, labels: Labels) -> int | None:
    """Return the index of the label that a cell names, if any."""
    label = name_in(cell) if isinstance(labels[0], str) else whole_number(cell)
    return labels.index(label) if label is not None and label in labels else None


def name_in(cell: str) -> str:
    """Undo `as_cell`."""
    return cell[1:] if cell[:1] == "'" and _NOT_PLAIN_TEXT.fullmatch(cell[1:]) else cell.strip()


def whole_number(cell: str) -> int | None:
    """Read 3, 3.0 or 3e+00, and return None for anything else."""
    text = cell.strip().replace("−", "-")
    if match := _WHOLE_NUMBER.fullmatch(text):
        return int(match[1])
    return int(float(text)) if _EXPONENT_FORM.fullmatch(text) and float(text).is_integer() else None
