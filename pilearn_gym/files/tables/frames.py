"""Reading a data frame, without importing the library that made it."""

from collections.abc import Mapping
from typing import Any

from pilearn_gym.files.tables.layout import Needs
from pilearn_gym.files.tables.rows import Rows, TextTable, as_text
from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.frames import join_by_index

_PIECE = 4096  # rows


def open_frame(frame: Any, needs: Needs) -> TextTable:
    """Open a frame of pandas or polars, or a dict of columns. Rows are counted from 0."""
    titles, columns = _columns(frame)
    try:
        lengths = {len(column) for column in columns}
    except TypeError:
        lengths = set()
    if len(lengths) != 1:
        raise ModelError("The data frame needs columns that are sequences of one length.")
    return TextTable.of_cells("the data frame", _rows(titles, columns), needs)


def _columns(frame: Any) -> tuple[list[Any], list[Any]]:
    if isinstance(frame, Mapping):
        return list(frame), join_by_index(frame)
    if hasattr(type(frame), "collect_schema"):  # polars
        frame = frame.lazy().collect()
        return frame.columns, frame.get_columns()
    if hasattr(type(frame), "iloc") and frame.ndim == 2:  # pandas
        # After set_index or groupby, some columns are in the index.
        levels = [name for name in frame.index.names if name is not None and name not in frame]
        frame = frame.reset_index(levels) if levels else frame
        return list(frame.columns), [column for _, column in frame.items()]
    raise ModelError(
        "Expected a path, a data frame of pandas or polars, or a dict of columns; "
        f"got {type(frame).__name__}."
    )


def _rows(titles: list[Any], columns: list[Any]) -> Rows:
    yield -1, [as_text(title) for title in titles]
    for begin in range(0, len(columns[0]), _PIECE):
        cells = (map(as_text, _values(column, slice(begin, begin + _PIECE))) for column in columns)
        yield from enumerate(map(list, zip(*cells, strict=True)), begin)


def _values(column: Any, span: slice) -> Any:
    if hasattr(column, "iloc"):  # pandas has several ways to say that a value is missing
        piece = column.iloc[span].astype(object)
        return piece.where(piece.notna(), None).tolist()
    piece = column[span]
    return piece.to_list() if hasattr(piece, "to_list") else piece
