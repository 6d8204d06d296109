"""A line at the terminal that shows how a long solve is going."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_PATIENCE = 2.0  # seconds before anything is shown

_line: ContextVar[Any] = ContextVar("line", default=None)


@contextmanager
def showing_progress(title: str) -> Iterator[None]:
    """Show what `report` is told meanwhile, if stderr is a terminal, and clear it afterwards."""
    if not getattr(sys.stderr, "isatty", bool)():
        yield
        return
    from tqdm import tqdm

    layout = f"{title} [{{elapsed}}] {{desc}}"
    with tqdm(bar_format=layout, delay=_PATIENCE, leave=False, miniters=0) as line:
        token = _line.set(line)
        try:
            yield
        finally:
            _line.reset(token)


def report(status: str | None = None) -> None:
    """Say what is going on, or with no status just let the clock move."""
    if (line := _line.get()) is not None:
        if status:
            line.set_description_str(status, refresh=False)
        line.update()
