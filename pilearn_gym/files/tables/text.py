"""Reading a CSV file: its encoding, its separator and its lines."""

import codecs
import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pilearn_gym.files.tables.layout import Layout, Needs, find_header
from pilearn_gym.files.tables.rows import Rows, TextTable
from pilearn_gym.mdp.checks import ModelError

_SEPARATORS = ",;\t| "
_HEAD_CHARACTERS = 1 << 16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@contextmanager
def open_csv(path: Path, encoding: str | None, needs: Needs) -> Iterator[TextTable]:
    """Open a file in the given encoding, or else in the one that it seems to have."""
    chosen = encoding or _find_encoding(path)
    is_guessed = chosen == "cp1252" and not encoding
    try:
        # A guessed code page may be the wrong one, which should cost some letters and no more.
        errors = "backslashreplace" if is_guessed else "strict"
        file = path.open(encoding=chosen, errors=errors, newline="")
    except LookupError:
        raise ModelError(f"There is no encoding called {chosen!r}.") from None
    try:
        with file:
            layout = _find_layout(file, path.name, needs)
            yield TextTable(path.name, "line", layout, _rows(file, layout, path.name), is_guessed)
    except UnicodeError as error:
        raise ModelError(f"{path.name} is not {chosen} text: {error}") from None


def _find_encoding(path: Path) -> str:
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


def _find_layout(file: io.TextIOWrapper, name: str, needs: Needs) -> Layout:
    head = file.read(_HEAD_CHARACTERS).replace("\0", "")  # Python 3.10's csv refuses a NUL
    candidates = (
        (
            number,
            separator,
            next(csv.reader([line], delimiter=separator, skipinitialspace=True), []),
        )
        for number, line in enumerate(io.StringIO(head, newline=""), start=1)
        for separator in _SEPARATORS
    )
    return find_header(candidates, name, "line", needs)


def _rows(file: io.TextIOWrapper, layout: Layout, name: str) -> Rows:
    file.seek(0)
    for _ in range(above := layout.header_line):
        file.readline()
    reader = csv.reader(file, delimiter=layout.separator, skipinitialspace=True)
    try:
        for row in reader:
            yield above + reader.line_num, row
    except csv.Error as error:
        raise ModelError(
            f"The row cannot be read, perhaps for an unclosed quote: {error} "
            f"({name}, line {above + reader.line_num})."
        ) from None
