"""Plots of a comparison and of one agent. They need the `plot` extra."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from pilearn_gym.agents.agent import Agent
from pilearn_gym.experiments.curve import LearningCurve
from pilearn_gym.experiments.extras import require_extra
from pilearn_gym.files.atomic import atomic_write
from pilearn_gym.mdp.objective import describe_objective

PLOT_SUFFIXES = ".png", ".svg", ".pdf"

_LINEAR_BELOW = 1e-3  # a gap can be 0, so its axis is logarithmic only above this
_MOST_MARKERS = 100
_MOST_NAMED = 20


def plot_comparison(comparison: Any, path: str | os.PathLike[str] | None) -> Any:
    """Draw each agent's mean over seeds, in a band from its best seed to its worst."""
    figure, axes = _figure(1, 2, sharey=True)
    measure = "value" if comparison.optimum is None else "gap"
    lines = []
    for runs in comparison.by_agent().values():
        shared = min(len(run.curve) for run in runs)
        scores, *spans = (
            np.array([[getattr(point, field) for point in run.curve[-shared:]] for run in runs])
            for field in (measure, "samples", "seconds")
        )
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
        _gap_axis(axes[0])
    else:
        axes[0].set_ylabel("simulated value")
    names = [_literal(name) for name in comparison.by_agent()]
    figure.legend(lines, names, loc="outside right center", frameon=False)
    figure.suptitle(
        f"{_literal(comparison.env)}, {describe_objective(comparison.gamma)}. "
        "Bands span the seeds; dashed agents follow trajectories.",
        fontsize=10,
    )
    return _finish(figure, path)


def plot_agent(
    agent: Agent, curve: LearningCurve | None = None, path: str | os.PathLike[str] | None = None
) -> Any:
    """Plot an agent's policy, ξ and h, and its learning curve if one was recorded.

    Returns the Matplotlib figure, and saves it if `path` is given.
    """
    policy = agent.policy
    figure, grid = _figure(2, 2) if curve else _figure(1, 3)
    *top, policy_axis, xi_axis, h_axis = grid.ravel()
    if curve:
        top[0].plot(curve.samples, curve.gaps, label="the policy's gap")
        top[0].plot(curve.samples, curve.duality_gaps, ":", label="duality gap (reward units)")
        top[0].set(title="Learning curve", xlabel="samples", xscale="log")
        _gap_axis(top[0])
        top[0].tick_params(which="minor", labelbottom=False)
        top[0].legend(loc="lower left", fontsize=8)

    image = policy_axis.imshow(
        policy.T,
        aspect="auto",
        origin="lower",
        cmap="Blues",
        vmin=0,
        vmax=1,
        interpolation="nearest",
    )
    figure.colorbar(image, label="probability")
    policy_axis.set(title="Policy", ylabel="action")
    marker = "." if len(policy) <= _MOST_MARKERS else ""
    xi_axis.plot(agent.xi, marker=marker)
    xi_axis.set(title="ξ: the weight on each state", ylim=(0, None))
    h_axis.plot(agent.h, marker=marker)
    h_axis.set(title="h: the bias" if agent.gamma is None else "h: the discounted values")

    policy_axis.yaxis.get_major_locator().set_params(integer=True)
    if curve and curve.mdp.n_actions <= _MOST_NAMED:
        policy_axis.set_yticks(range(policy.shape[1]), map(_literal, curve.mdp.action_labels))
    for axis in (policy_axis, xi_axis, h_axis):
        axis.set_xlabel("state")
        axis.xaxis.get_major_locator().set_params(integer=True)
        if curve and curve.mdp.n_states <= _MOST_NAMED:
            axis.set_xticks(range(len(policy)), map(_literal, curve.mdp.state_labels))
    figure.suptitle(f"{agent!r} after {agent.num_timesteps:,} samples", fontsize=10)
    return _finish(figure, path)


def _figure(rows: int, columns: int, **options: Any) -> tuple[Any, Any]:
    require_extra("plot", "Plotting")
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 0.8 + 3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def _gap_axis(axis: Any) -> None:
    axis.set_yscale("symlog", linthresh=_LINEAR_BELOW, linscale=0.5)
    axis.set(ylabel="gap (0 optimal, 1 random)", ylim=(-_LINEAR_BELOW / 10, None))


def _literal(text: object) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def _finish(figure: Any, path: str | os.PathLike[str] | None) -> Any:
    if path is not None:
        with atomic_write(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower() or "png", dpi=120)
    return figure
