"""Reading a spreadsheet workbook, through python-calamine."""

import io
import re
import zipfile
from pathlib import Path
from typing import Any

from pilearn_gym._warnings import warn
from pilearn_gym.files.tables.layout import Layout, Needs, NoHeader
from pilearn_gym.files.tables.numbers import UNCALCULATED
from pilearn_gym.files.tables.rows import Rows, TextTable, as_text
from pilearn_gym.mdp.checks import ModelError

# python-calamine gives a failed formula as an empty cell, so these rewrite it as text first.
_AS_TEXT = {
    rb"""(<(?:\w+:)?c\b[^<>]*\bt=["'])e(?=["'])""": rb"\1str",
    rb'<c( r="\w+")(?: s="\d+"| t="n")*><f\b[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>': (
        rb'<c\1 t="str"><v>' + UNCALCULATED.encode() + rb"</v></c>"
    ),
    rb' office:string-value=""(?=[^<>]*value-type="error")': b"",
}


def open_workbook(path: Path, sheet: str | None, needs: Needs) -> TextTable:
    """Open the named sheet, or else the only one that has the header."""
    sheets, hides_errors = _load(path, sheet)
    tables, complaints = {}, []
    for title, rows in sheets.items():
        name = path.name if len(sheets) == 1 and sheet is None else f"{path.name}, sheet {title!r}"
        try:
            tables[title] = TextTable.of_cells(name, rows, needs)
        except ModelError as error:
            complaints.append(error)
    if len(tables) > 1:
        raise ModelError(
            f"{path.name} has a model on each of the sheets {', '.join(map(repr, tables))}. "
            f"Choose one, as with sheet={next(iter(tables))!r}."
        )
    if not tables:
        near_misses = [error for error in complaints if not isinstance(error, NoHeader)]
        raise (near_misses or complaints or [ModelError(f"{path.name} has no sheet.")])[0]
    table = tables.popitem()[1]
    if hides_errors:
        table.rows = _reporting_gaps(table.rows, table.layout, table.name)
    return table


def _with_errors_as_text(path: Path) -> io.BytesIO | None:
    """Return a workbook in which failed formulas are text, or None if its format is binary."""
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as book, zipfile.ZipFile(result := io.BytesIO(), "w") as copy:
        if "xl/workbook.bin" in book.namelist():
            return None
        for name in book.namelist():
            content = book.read(name)
            if name == "content.xml" or "worksheets/" in name:
                for pattern, text in _AS_TEXT.items():
                    content = re.sub(pattern, text, content)
            copy.writestr(name, content)
    result.seek(0)
    return result


def _reporting_gaps(rows: Rows, layout: Layout, name: str) -> Rows:
    """Pass the rows on, and warn of the first with an empty cell that would count as something."""
    places = [layout.columns.get(column) for column in ("state", "terminated", "start")]
    gap = None
    for number, row in rows:
        if gap is None and not all(row[place] for place in places if place is not None):
            gap = number
        yield number, row
    if gap is not None:
        warn(
            f"Row {gap} of {name} has an empty cell, or an error such as #N/A: in this format the "
            "two cannot be told apart. Save it as .xlsx to have it checked."
        )


def _load(path: Path, wanted: str | None) -> tuple[dict[str, Rows], bool]:
    try:
        from python_calamine import CalamineWorkbook
    except ImportError:
        raise ModelError(
            f"{path.name} is a spreadsheet workbook. To read it, run "
            "pip install 'pilearn-gym[excel]', or save its sheet as CSV."
        ) from None
    try:
        with (rewritten := _with_errors_as_text(path)) or path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        titles = book.sheet_names
        sheets = {t: _sheet(book, t) for t in titles if wanted in (None, t)}
    except Exception as error:  # each format has errors of its own
        raise ModelError(
            f"{path.name} is damaged, has a password, or is not a workbook: {error}"
        ) from error
    if wanted is not None and not sheets:
        raise ModelError(
            f"{path.name} has no sheet {wanted!r}, only {', '.join(map(repr, titles))}."
        )
    return {title: _rows(*found) for title, found in sheets.items()}, rewritten is None


def _sheet(book: Any, title: str) -> tuple[Any, Any]:
    """Return a sheet, and its ranges of merged cells if python-calamine can tell them."""
    import python_calamine

    if not hasattr(python_calamine, "MergedCellsNotSupported"):  # older releases have no choice
        sheet = book.get_sheet_by_name(title)
        return sheet, getattr(sheet, "merged_cell_ranges", None)
    try:
        sheet = book.get_sheet_by_name(title, load_merged_cells=True)
    except python_calamine.MergedCellsNotSupported:
        return book.get_sheet_by_name(title, load_merged_cells=False), None
    return sheet, sheet.merged_cell_ranges


def _rows(sheet: Any, merged: Any) -> Rows:
    cells = sheet.to_python(skip_empty_area=False)
    # A cell that is merged down several rows, such as a state's name, counts in each.
    for (top, left), (bottom, _) in merged or ():
        for row in cells[top + 1 : bottom + 1]:
            row[left : left + 1] = cells[top][left : left + 1]
    first = sheet.start[1] if sheet.start else 0
    for number, row in enumerate(cells, start=1):
        yield number, [as_text(cell) for cell in row[first:]]
