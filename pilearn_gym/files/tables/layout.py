"""Finding a CSV file's encoding, separator and header."""

import codecs
import csv
import difflib
import io
import re
import unicodedata
import warnings
from pathlib import Path
from typing import NamedTuple

from pilearn_gym.mdp.checks import ModelError

_NAMES = {
    "state": "state states idstatefrom from fromstate statefrom currentstate s",
    "action": "action actions idaction a",
    "next_state": "nextstate nextstates idstateto to tostate stateto next successor",
    "probability": "probability probabilities prob transitionprobability p",
    "reward": "reward rewards r",
    "cost": "cost costs",
    "terminated": "terminated terminal terminates done",
    "start": "start initial startstate startprobability",
}
_COLUMN_OF = {name: column for column, names in _NAMES.items() for name in names.split()}
_REQUIRED = "state", "action", "next_state", "probability"
_PRIMED = re.compile("(s|state)['’′]")
_SEPARATORS = ",;\t| "
_HEAD_CHARACTERS = 1 << 16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class Layout(NamedTuple):
    """How a file's rows are split, and which cell holds which column."""

    separator: str
    header_line: int
    header: list[str]
    columns: dict[str, int]


def find_encoding(path: Path) -> str:
    """Follow a byte-order mark; else take UTF-8 if it fits, and otherwise Windows-1252."""
    with path.open("rb") as file:
        block = file.read(1 << 20)
        for mark, encoding in _MARKS:
            if block.startswith(mark):
                return encoding
        if block[:200].count(0) > len(block[:200]) // 3:
            return "utf-16-le" if block[1:200:2].count(0) > block[:200:2].count(0) else "utf-16-be"
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = file.read(1 << 20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8"


def find_layout(file: io.TextIOWrapper, name: str) -> Layout:
    """Find the header among the first lines, passing over any title above it."""
    lines = io.StringIO(file.read(_HEAD_CHARACTERS), newline="").readlines()
    closest = Layout(",", 0, [], {})
    for number, line in enumerate(lines, start=1):
        for separator in _SEPARATORS:
            header = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            found = {_COLUMN_OF.get(_plain(cell), ""): k for k, cell in enumerate(header)}
            found.pop("", None)
            if not found.keys() & {"reward", "cost"}:
                found |= _money_with_a_unit(header)
            layout = Layout(separator, number, header, found)
            if not _missing(layout):
                return _checked(layout, name)
            if len(found) > max(1, len(closest.columns)):
                closest = layout
    if closest.columns:
        raise ModelError(
            f"The header has no column for {' or '.join(_missing(closest))} "
            f"({name}, line {closest.header_line})."
        )
    problem = "has no header" if "".join(lines).strip() else "is empty"
    raise ModelError(
        f"{name} {problem}. Line 1 should name the columns: state, action, next_state, "
        "probability, and reward or cost."
    )


def _plain(cell: str) -> str:
    """'Next State', 'next_state' and 'Cost (EUR)' become 'nextstate' and 'cost'."""
    text = unicodedata.normalize("NFKC", cell).casefold().strip()
    return "nextstate" if _PRIMED.fullmatch(text) else re.sub(r"\(.*\)|\[.*\]|[\W_]", "", text)


def _money_with_a_unit(header: list[str]) -> dict[str, int]:
    """Find a column such as 'Cost in EUR', if there is just one."""
    matches = (
        (re.match(r"\s*(reward|cost)s?[\W_]", c.casefold()), k) for k, c in enumerate(header)
    )
    found = [(match[1], place) for match, place in matches if match]
    return dict(found) if len(found) == 1 else {}


def _missing(layout: Layout) -> list[str]:
    missing = [column for column in _REQUIRED if column not in layout.columns]
    return missing + ([] if layout.columns.keys() & {"reward", "cost"} else ["reward (or cost)"])


def _checked(layout: Layout, name: str) -> Layout:
    where = f"({name}, line {layout.header_line})"
    if layout.columns.keys() >= {"reward", "cost"}:
        raise ModelError(f"The header has both a reward and a cost column; keep one {where}.")
    for place, cell in enumerate(layout.header):
        column = _COLUMN_OF.get(_plain(cell))
        if column and layout.columns[column] != place:
            other = layout.header[layout.columns[column]]
            raise ModelError(
                f"Columns {cell!r} and {other!r} both mean {column}; keep one {where}."
            )
        unused = {"terminated", "start"} - layout.columns.keys()
        if not column and (near := difflib.get_close_matches(_plain(cell), unused, cutoff=0.75)):
            warnings.warn(f"Column {cell!r} is ignored. Is it {near[0]!r}? {where}", stacklevel=6)
    return layout
