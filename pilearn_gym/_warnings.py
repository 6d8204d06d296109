"""Warnings that point at the user's own line, and notes on errors."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller outside the package, however deep the call is."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def without_warnings() -> Iterator[None]:
    """Ignore all warnings for a while."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def add_note(error: BaseException, note: str) -> None:
    """Add a line to an error's report. Python 3.10 prints no notes, so there the message has it."""
    if hasattr(error, "add_note"):
        error.add_note(note)
    elif len(error.args) <= 1:
        error.args = (f"{error}\n{note}",)
    else:  # several arguments are data, which its message or its copy on a worker is made from
        vars(error).setdefault("__notes__", []).append(note)
