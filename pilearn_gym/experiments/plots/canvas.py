"""Making and saving a figure."""

import os
from pathlib import Path
from typing import Any

from pilearn_gym.experiments.extras import require_extra
from pilearn_gym.files.atomic import atomic_write

PLOT_SUFFIXES = ".png", ".svg", ".pdf"

_LINEAR_BELOW = 1e-3  # a gap can be 0, so its axis is logarithmic only above this


def new_figure(rows: int, columns: int, height: float = 3.6, **options: Any) -> tuple[Any, Any]:
    """Return a figure that needs no display, and its (rows, columns) axes."""
    require_extra("plot", "Plotting")
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * columns, 0.4 + height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def gap_axis(axis: Any) -> None:
    """Give the y axis the scale and name of a gap."""
    axis.set_yscale("symlog", linthresh=_LINEAR_BELOW, linscale=0.5)
    axis.set(ylabel="gap (0 optimal, 1 random)", ylim=(-_LINEAR_BELOW / 10, None))


def literal(text: object) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def finish(figure: Any, path: str | os.PathLike[str] | None) -> Any:
    """Save the figure if there is a path, and return it."""
    if path is not None:
        with atomic_write(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower() or "png", dpi=120)
    return figure
