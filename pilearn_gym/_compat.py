"""What Python 3.10 lacks."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


def add_note(error: BaseException, note: str) -> None:
    """Add a line to an error's report. Python 3.10 prints no notes, so there the message has it."""
    if hasattr(error, "add_note"):
        error.add_note(note)
    elif len(error.args) <= 1:
        error.args = (f"{error}\n{note}",)
    else:  # several arguments are data, which its message or its copy on a worker is made from
        vars(error).setdefault("__notes__", []).append(note)


@contextmanager
def without_warnings() -> Iterator[None]:
    """Ignore all warnings for a while."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
