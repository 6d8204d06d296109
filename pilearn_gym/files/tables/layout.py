"""Finding a table's header, and what each column means."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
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
# These count only where no column has one of the names above.
_SECOND_NAMES = {
    "state": "observation observations obs",
    "next_state": "nextobservation nextobservations nextobs newstate",
    "count": "count counts frequency occurrences",
}
_SECOND_COLUMN_OF = {name: key for key, names in _SECOND_NAMES.items() for name in names.split()}
_REQUIRED = "state", "action", "next_state"
_PRIMED = re.compile("(s|state)['’′]")
_NAMELESS = re.compile(r"\s*|Unnamed: \d+")


class Layout(NamedTuple):
    """How a table's rows are split, and which cell holds which column."""

    separator: str  # empty where the cells come apart already
    header_line: int
    header: list[str]
    columns: dict[str, int]

    @property
    def is_log(self) -> bool:
        """Whether the rows are steps that happened, and not transitions with probabilities."""
        return "probability" not in self.columns

    def named(self) -> list[int]:
        """Return the places of the columns that have a title, as a frame's index has not."""
        return [k for k, cell in enumerate(self.header) if not _NAMELESS.fullmatch(cell)]

    def unused(self) -> list[int]:
        """Return the places of the named columns that mean nothing to a model."""
        return [place for place in self.named() if place not in self.columns.values()]

    def meant_as(self, place: int) -> str | None:
        """Return the optional column that an unused one may be a misspelling of."""
        absent = {"probability", "terminated", "start"} - self.columns.keys()
        near = difflib.get_close_matches(_plain(self.header[place]), absent, cutoff=0.75)
        return near[0] if near else None


class NoHeader(ModelError):
    """Nothing in the table comes near to a header."""


def find_header(rows: Iterable[tuple[int, str, list[str]]], name: str, unit: str) -> Layout:
    """Find the header among (number, separator, cells), passing over any title above it."""

    def where(layout: Layout) -> str:
        return f"({name}, {unit} {layout.header_line})" if layout.header_line > 0 else f"({name})"

    closest, is_empty = Layout(",", 0, [], {}), True
    for number, separator, cells in rows:
        layout = Layout(separator, number, cells, _find_columns(cells))
        if not _missing(layout):
            return _checked(layout, where(layout))
        if len(layout.columns) > max(1, len(closest.columns)):
            closest = layout
        is_empty &= not "".join(cells).strip()
    if closest.columns:
        missing = " or ".join(_missing(closest))
        raise ModelError(f"The header has no column for {missing} {where(closest)}.")
    raise NoHeader(
        f"{name} {'is empty' if is_empty else 'has no header'}. Its first {unit} should name the "
        "columns: state, action, next_state, probability, and reward or cost."
    )


def _find_columns(header: list[str]) -> dict[str, int]:
    titles = [_plain(cell) for cell in header]
    found = {_COLUMN_OF[title]: k for k, title in enumerate(titles) if title in _COLUMN_OF}
    for place, title in enumerate(titles):
        column = _SECOND_COLUMN_OF.get(title)
        if column and not (column == "count" and "probability" in found):
            found.setdefault(column, place)
    if not found.keys() & {"reward", "cost"}:
        found |= _money_with_a_unit(header)
    return found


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


def _checked(layout: Layout, where: str) -> Layout:
    if layout.columns.keys() >= {"reward", "cost"}:
        raise ModelError(f"The header has both a reward and a cost column; keep one {where}.")
    for place, cell in enumerate(layout.header):
        column = _COLUMN_OF.get(_plain(cell))
        if column and layout.columns[column] != place:
            other = layout.header[layout.columns[column]]
            raise ModelError(
                f"Columns {cell!r} and {other!r} both mean {column}; keep one {where}."
            )
    return layout
