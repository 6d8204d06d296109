"""The learning curves of a comparison."""

import os
from typing import Any

import numpy as np

from pilearn_gym.experiments.plots.canvas import finish, gap_axis, literal, new_figure
from pilearn_gym.mdp.objective import describe_objective


def plot_comparison(comparison: Any, path: str | os.PathLike[str] | None) -> Any:
    """Draw each agent's mean over seeds, in a band from its best seed to its worst."""
    figure, (axes,) = new_figure(1, 2, 3.4, sharey=True)
    measure = "value" if comparison.optimum is None else "gap"
    lines = []
    for runs in comparison.by_agent().values():
        shared = min(len(run.curve) for run in runs)
        scores, *spans = (
            np.array([[getattr(point, field) for point in run.curve[-shared:]] for run in runs])
            for field in (measure, "samples", "seconds")
        )
        scores = np.where(np.isfinite(scores), scores, np.nan)  # a policy may never finish
        style = "o--" if runs[0].access == "trajectories" else "o-"
        for axis, span in zip(axes, spans, strict=True):
            (line,) = axis.plot(span.mean(axis=0), scores.mean(axis=0), style, markersize=3)
            band = scores.min(axis=0), scores.max(axis=0)
            axis.fill_between(span.mean(axis=0), *band, color=line.get_color(), alpha=0.12, lw=0)
        lines.append(line)
    for axis, label in zip(axes, ("samples", "seconds"), strict=True):
        axis.set(xscale="log", xlabel=label)
        axis.grid(alpha=0.25)
        axis.tick_params(which="minor", labelsize=6)
    if measure == "gap":
        gap_axis(axes[0])
    else:
        axes[0].set_ylabel("simulated value")
    names = [literal(name) for name in comparison.by_agent()]
    figure.legend(lines, names, loc="outside right center", frameon=False)
    figure.suptitle(
        f"{literal(comparison.env)}, {describe_objective(comparison.gamma, comparison.timed)}. "
        "Bands span the seeds; dashed agents follow trajectories.",
        fontsize=10,
    )
    return finish(figure, path)
