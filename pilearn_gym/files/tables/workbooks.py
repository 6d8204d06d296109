"""Reading a spreadsheet workbook, through python-calamine."""

from pathlib import Path
from typing import Any

from pilearn_gym.files.tables.layout import NoHeader
from pilearn_gym.files.tables.reader import read_table
from pilearn_gym.files.tables.rows import Rows, Table, as_text
from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.model import TabularMDP


def read_workbook(path: Path, sheet: str | None, normalise: bool) -> TabularMDP:
    """Read the named sheet, or else the only one that has a model's header."""
    sheets = _load(path, sheet)
    tables, complaints = {}, []
    for title, rows in sheets.items():
        name = path.name if len(sheets) == 1 and sheet is None else f"{path.name}, sheet {title!r}"
        try:
            tables[title] = Table.of_cells(name, rows)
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
    return read_table(tables.popitem()[1], normalise)


def _load(path: Path, wanted: str | None) -> dict[str, Rows]:
    try:
        from python_calamine import CalamineWorkbook
    except ImportError:
        raise ModelError(
            f"{path.name} is a spreadsheet workbook. To read it, run "
            "pip install 'pilearn-gym[excel]', or save its sheet as CSV."
        ) from None
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        titles = book.sheet_names
        sheets = {t: book.get_sheet_by_name(t) for t in titles if wanted in (None, t)}
    except Exception as error:  # each format has errors of its own
        raise ModelError(
            f"{path.name} is damaged, has a password, or is not a workbook: {error}"
        ) from error
    if wanted is not None and not sheets:
        raise ModelError(
            f"{path.name} has no sheet {wanted!r}, only {', '.join(map(repr, titles))}."
        )
    return {title: _rows(sheet) for title, sheet in sheets.items()}


def _rows(sheet: Any) -> Rows:
    cells = sheet.to_python(skip_empty_area=False)
    # A cell that is merged down several rows, such as a state's name, counts in each.
    for (top, left), (bottom, _) in getattr(sheet, "merged_cell_ranges", None) or ():
        for row in cells[top + 1 : bottom + 1]:
            row[left : left + 1] = cells[top][left : left + 1]
    first = sheet.start[1] if sheet.start else 0
    for number, row in enumerate(cells, start=1):
        yield number, [as_text(cell) for cell in row[first:]]
