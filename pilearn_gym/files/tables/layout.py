"""Finding a table's header, and what each column means."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from pilearn_gym.files.tables.times import unit_in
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
    "duration": "duration durations holdingtime sojourntime transitiontime",
}
_COLUMN_OF = {name: column for column, names in _NAMES.items() for name in names.split()}
# These count only where no column has one of the names above.
_SECOND_NAMES = {
    "state": "observation observations obs",
    "next_state": "nextobservation nextobservations nextobs newstate",
    "count": "count counts frequency occurrences",
    "rate": "rate rates transitionrate",
    "step": "step",
}
_SECOND_COLUMN_OF = {name: key for key, names in _SECOND_NAMES.items() for name in names.split()}
_MONEY = {"reward", "cost", "reward_rate", "cost_rate"}
# What a table of each kind must have: one of the columns in each set.
Needs = dict[str, set[str]]
POLICY: Needs = {"state": {"state"}, "action": {"action"}}
MODEL: Needs = POLICY | {"next_state": {"next_state"}, "reward (or cost)": _MONEY}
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
        return not self.columns.keys() & {"probability", "rate"}

    def named(self) -> list[int]:
        """Return the places of the columns that have a title, as a frame's index has not."""
        return [k for k, cell in enumerate(self.header) if not _NAMELESS.fullmatch(cell)]

    def unused(self) -> list[int]:
        """Return the places of the named columns that mean nothing to a model."""
        return [place for place in self.named() if place not in self.columns.values()]

    def meant_as(self, place: int) -> str | None:
        """Return the optional column that an unused one may be a misspelling of."""
        absent = {"probability", "terminated", "start", "duration"} - self.columns.keys()
        near = difflib.get_close_matches(_plain(self.header[place]), absent, cutoff=0.75)
        return near[0] if near else None


class NoHeader(ModelError):
    """Nothing in the table comes near to a header."""


def find_header(
    rows: Iterable[tuple[int, str, list[str]]], name: str, unit: str, needs: Needs
) -> Layout:
    """Find the header among (number, separator, cells), passing over any title above it."""

    def where(layout: Layout) -> str:
        return f"({name}, {unit} {layout.header_line})" if layout.header_line > 0 else f"({name})"

    closest, is_empty = Layout(",", 0, [], {}), True
    for number, separator, cells in rows:
        layout = Layout(separator, number, cells, _find_columns(cells, needs))
        if not _missing(layout, needs):
            return _checked(layout, where(layout))
        if len(layout.columns) > max(1, len(closest.columns)):
            closest = layout
        is_empty &= not "".join(cells).strip()
    if closest.columns:
        missing = " or ".join(_missing(closest, needs))
        raise ModelError(f"The header has no column for {missing} {where(closest)}.")
    wanted = "state, action, next_state, probability, and reward or cost"
    raise NoHeader(
        f"{name} {'is empty' if is_empty else 'has no header'}. Its first {unit} should name the "
        f"columns: {wanted if needs is MODEL else ' and '.join(needs)}."
    )


def _find_columns(header: list[str], needs: Needs) -> dict[str, int]:
    titles = [_plain(cell) for cell in header]
    found = {_COLUMN_OF[title]: k for k, title in enumerate(titles) if title in _COLUMN_OF}
    if "duration" not in found:
        found |= _with_a_unit(header, "duration", found)
    # A count belongs to a log, a rate stands for both a probability and a duration, and a
    # step's number belongs to a policy.
    rivals = {"count": {"probability"}, "rate": {"probability", "duration", "count"}}
    for column, place in sorted((_SECOND_COLUMN_OF.get(t, ""), k) for k, t in enumerate(titles)):
        if column and not found.keys() & rivals.get(column, ()):
            found.setdefault(column, place)
    if needs is MODEL:
        found.pop("step", None)
    if found.keys() & {"duration", "rate"}:
        for place, cell in enumerate(header):
            if (money := _accruing(cell)) and f"{money}_rate" not in found:
                found = {column: k for column, k in found.items() if k != place}
                found[f"{money}_rate"] = place
        for money in "reward", "cost":  # 'cost (per day)' may have hidden a plain 'cost'
            plain = [k for k, title in enumerate(titles) if _COLUMN_OF.get(title) == money]
            if free := set(plain) - set(found.values()):
                found[money] = max(free)
    if not found.keys() & {"reward", "cost"}:
        is_timed = found.keys() & {"duration", "rate"}
        lumps = ["" if is_timed and _accruing(cell) else cell for cell in header]
        found |= _with_a_unit(lumps, "reward|cost", found)
    return found


def _accruing(cell: str) -> str | None:
    """Return "cost" for a title such as 'cost_rate', 'Cost per day' or 'Cost (€/h)'."""
    text = cell.casefold().replace("_", " ")
    money = re.match(r"\s*(?:\w+ )?(reward|cost)s?( ?rate\b|\b)", text)
    is_per_time = re.search(r"\bper\b|/", text) and (unit_in(text) or "time" in text)
    return money[1] if money and (money[2] or is_per_time) else None


def _plain(cell: str) -> str:
    """'Next State', 'next_state' and 'Cost (EUR)' become 'nextstate' and 'cost'."""
    text = unicodedata.normalize("NFKC", cell).casefold().strip()
    return "nextstate" if _PRIMED.fullmatch(text) else re.sub(r"\(.*\)|\[.*\]|[\W_]", "", text)


def _with_a_unit(header: list[str], names: str, taken: dict[str, int]) -> dict[str, int]:
    """Find a column such as 'Cost in EUR' or 'duration_days', if there is just one."""
    matches = ((re.match(rf"\s*({names})s?[\W_]", c.casefold()), k) for k, c in enumerate(header))
    found = [(match[1], k) for match, k in matches if match and k not in taken.values()]
    if names == "duration":  # 'duration_sd' is something else
        found = [(column, place) for column, place in found if unit_in(header[place])]
    return dict(found) if len(found) == 1 else {}


def _missing(layout: Layout, needs: Needs) -> list[str]:
    return [name for name, columns in needs.items() if not layout.columns.keys() & columns]


def _checked(layout: Layout, where: str) -> Layout:
    if layout.columns.keys() >= {"reward", "cost"}:
        raise ModelError(f"The header has both a reward and a cost column; keep one {where}.")
    for place, cell in enumerate(layout.header):
        column = _COLUMN_OF.get(_plain(cell))
        if column and place not in layout.columns.values():
            other = layout.header[layout.columns[column]]
            raise ModelError(
                f"Columns {cell!r} and {other!r} both mean {column}; keep one {where}."
            )
    return layout
