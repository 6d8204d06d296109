"""The three variants beside Stable-Baselines3: a table, and the picture in the README."""

from pathlib import Path

import numpy as np

from benchmarks.report import QUICK, table
from pilearn_gym import compare

PICTURE = Path(__file__).parents[1] / "docs" / "variants.png"
OURS = {  # label, colour and line
    "pi": ("default (steered)", "#0b4f9e", "-"),
    "pi-model-free": ("model-free", "#00a087", "-"),
    "pi-paper": ("paper (Algorithm 1)", "#8e6bbf", "-"),
}
FOLLOWERS = {
    "pi-trajectory": ("default", "#0b4f9e", "--"),
    "ppo": ("PPO", "#d1402f", "--"),
    "dqn": ("DQN", "#e69f00", "--"),
    "a2c": ("A2C", "#6e6e6e", "--"),
}
AGENTS = OURS | FOLLOWERS


def against_sb3():
    options = {"total_timesteps": 20_000, "seeds": 2 if QUICK else 4, "n_jobs": -1}
    results = {
        name: compare(f"pilearn/{name}-v0", list(AGENTS), **options).by_agent()
        for name in ("Garnet", "AccessControl", "RiverSwim")[: 1 if QUICK else 3]
    }
    rows = [
        (name, *(f"{np.mean([run.gap for run in runs[agent]]):.4f}" for agent in AGENTS))
        for name, runs in results.items()
    ]
    header = "problem", *(f"`{agent}`" for agent in AGENTS)
    table("Against Stable-Baselines3, 20,000 samples", header, rows)
    if not QUICK:
        _draw(results).savefig(PICTURE, dpi=130)


def _draw(results):
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    figure, lines = Figure(figsize=(11, 3.9), layout="constrained"), {}
    axes = figure.subplots(1, len(results), sharey=True)
    for axis, (name, by_agent) in zip(axes, results.items(), strict=True):
        for agent, (label, colour, style) in AGENTS.items():
            curves = [
                [(point.samples, point.gap) for point in run.curve] for run in by_agent[agent]
            ]
            (lines[agent],) = axis.plot(
                *np.mean(curves, axis=0).T,
                style,
                color=colour,
                label=label,
                linewidth=3.6
                if agent == "pi"
                else 2
                if agent in OURS
                else 1.5,  # pi is overlaid at 0
                zorder=3 if agent in OURS else 2,
                clip_on=False,
            )
        axis.set_xscale("log")
        axis.set_yscale("symlog", linthresh=1e-3, linscale=0.5)
        axis.set_title(name, loc="left", fontweight="bold")
        axis.set_xticks([200, 2000, 20_000], ["200", "2,000", "20,000"])
        axis.set_yticks([0, 0.001, 0.01, 0.1, 1], ["optimal 0", "0.001", "0.01", "0.1", "random 1"])
        axis.set(xlabel="samples", ylim=(-2e-4, 2))
        axis.minorticks_off()
        axis.grid(axis="y", color="0.9")
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("gap, mean of four seeds")
    anywhere, along = (
        Line2D([], [], linestyle="", label=x)
        for x in ("Sampling any state", "\nAlong trajectories")
    )
    handles = [anywhere, *map(lines.get, OURS), along, *map(lines.get, FOLLOWERS)]
    legend = figure.legend(handles=handles, loc="outside right center", frameon=False)
    for heading in 0, 1 + len(OURS):
        legend.get_texts()[heading].set_fontweight("bold")
    return figure


BENCHMARKS = (against_sb3,)
