"""Drawing a policy, or a number for each state, over one slice."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.experiments.plots.canvas import literal
from pilearn_gym.experiments.plots.coordinates import Slice
from pilearn_gym.experiments.plots.scenes import Scene

_MOST_TICKS = 21
_MOST_MARKERS = 100
_MOST_WRITTEN = 26  # cells along a side that still have room for text
_MOST_HUES = 4  # more numbered actions than this are amounts, and get one scale of colour
_LETTERS_ACROSS = 60
_MARK_COLOUR = "0.82"


def draw_policy(axis: Any, part: Slice, scene: Scene, policy: NDArray[Any]) -> None:
    """Draw (S, A) probabilities: all of them along one axis, or the likeliest action over two."""
    chosen = (part.states >= 0) & ~np.isin(part.states, list(scene.marks))
    is_random = bool((policy[part.states[chosen]].max(axis=1) < 1).any())
    if part.y:
        _draw_actions(axis, part, scene, np.ma.array(policy[part.states].argmax(-1), mask=~chosen))
        _frame(axis, part, scene, "Likeliest action" if is_random else "Policy")
        return
    probabilities = (policy[part.states[0]] * chosen[0, :, None]).T
    image = _image(axis, probabilities, cmap="Blues", vmin=0, vmax=1)
    if is_random:
        axis.figure.colorbar(image, label="probability")
    _name_ticks(axis.yaxis, "action", scene.actions)
    _frame(axis, part, scene, "Policy")


def draw_values(axis: Any, part: Slice, scene: Scene, values: NDArray[Any], title: str) -> None:
    """Draw one number for each state."""
    cells = np.ma.masked_invalid(np.where(part.states >= 0, values[part.states], np.nan))
    if part.y:
        cells[np.isin(part.states, list(scene.marks))] = np.ma.masked
        axis.figure.colorbar(_image(axis, cells, cmap="viridis"))
        _draw_marks(axis, part, scene)
    else:
        axis.plot(cells[0].filled(np.nan), marker="." if cells.size <= _MOST_MARKERS else "")
        axis.grid(alpha=0.25)
    _frame(axis, part, scene, title)


def _draw_actions(axis: Any, part: Slice, scene: Scene, cells: Any) -> None:
    from matplotlib import colormaps, colors, patches

    used = np.unique(cells.compressed()).tolist()
    labels = scene.actions
    if len(labels) > _MOST_HUES and all(isinstance(label, Real) for label in labels):
        amounts = np.ma.array(np.array(labels, float)[cells.filled(0)], mask=cells.mask)
        shades = colors.ListedColormap(colormaps["YlOrRd"](np.linspace(0, 0.7, 256)))
        bar = axis.figure.colorbar(_image(axis, amounts, cmap=shades), label="action")
        bar.locator = _whole_numbers()
    else:
        palette = colormaps["Set3"]([4, 5, 6, 3, 2, 1, 0, 9, 7, 10, 11])  # not its grey
        if len(labels) > len(palette):
            palette = colormaps["turbo"](np.linspace(0.15, 0.85, len(labels)))
        _image(axis, cells, cmap=colors.ListedColormap(palette), vmin=-0.5, vmax=len(palette) - 0.5)
        keys = [patches.Patch(color=palette[action]) for action in used[:_MOST_TICKS]]
        names = [literal(labels[action]) for action in used[:_MOST_TICKS]]
        place = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
        axis.legend(keys, names, title="action", frameon=False, fontsize=8, **place)
    if max(cells.shape) <= _MOST_WRITTEN:
        for (y, x), action in np.ma.ndenumerate(cells):
            _write(axis, x, y, str(labels[action]), cells.shape)
    _draw_marks(axis, part, scene)


def _draw_marks(axis: Any, part: Slice, scene: Scene) -> None:
    from matplotlib import colors

    marked = np.isin(part.states, list(scene.marks))
    if marked.any():
        _image(axis, np.ma.array(marked, mask=~marked), cmap=colors.ListedColormap([_MARK_COLOUR]))
    if max(marked.shape) <= _MOST_WRITTEN:
        for y, x in np.argwhere(marked).tolist():
            _write(axis, x, y, scene.marks[part.states[y, x]], marked.shape)


def _write(axis: Any, x: int, y: int, text: str, shape: tuple[int, ...]) -> None:
    """Write in a cell if there is room. Otherwise its colour speaks."""
    if len(text) * shape[1] <= _LETTERS_ACROSS:
        size = min(14 if len(text) == 1 else 9, 160 / shape[0], 360 / shape[1] / max(2, len(text)))
        axis.text(x, y, literal(text), ha="center", va="center", fontsize=size)


def _image(axis: Any, cells: Any, **options: Any) -> Any:
    return axis.imshow(cells, aspect="auto", origin="lower", interpolation="nearest", **options)


def _frame(axis: Any, part: Slice, scene: Scene, title: str) -> None:
    axis.set_title(title + (f"\n{literal(part.title)}" if part.title else ""), fontsize=10)
    _name_ticks(axis.xaxis, part.x.name, part.x.ticks)
    if sum(len(tick.get_text()) + 1 for tick in axis.get_xticklabels()) > _LETTERS_ACROSS:
        axis.tick_params("x", labelrotation=90)
    if part.y:
        _name_ticks(axis.yaxis, part.y.name, part.y.ticks)
        if scene.is_map:
            axis.set_aspect("equal")
            axis.invert_yaxis()


def _name_ticks(side: Any, name: str, ticks: Sequence[Any]) -> None:
    places: Any = range(len(ticks))
    if len(ticks) > _MOST_TICKS:
        round_places = _whole_numbers().tick_values(0, len(ticks) - 1)
        places = [int(place) for place in round_places if 0 <= place < len(ticks)]
    words = (f"{t:.4g}" if isinstance(t := ticks[place], float) else literal(t) for place in places)
    side.set_ticks(places, list(words), fontsize=8)
    side.set_label_text(literal(name))


def _whole_numbers() -> Any:
    from matplotlib.ticker import MaxNLocator

    return MaxNLocator(8, integer=True, steps=[1, 2, 5, 10])
