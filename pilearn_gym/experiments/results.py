"""What a comparison found, as a table, a file or a plot."""

import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pilearn_gym.agents.guarantees.estimate import student_radius
from pilearn_gym.experiments.plots import plot_comparison
from pilearn_gym.files.atomic import atomic_write
from pilearn_gym.files.tables.labels import as_cell
from pilearn_gym.files.tables.writer import write_rows
from pilearn_gym.mdp.objective import describe_objective

RESULT_SUFFIXES = ".csv", ".json"


class Point(NamedTuple):
    """A score along a run. `lower` and `upper` bracket a simulated value, at 95%."""

    samples: int
    seconds: float
    value: float
    lower: float
    upper: float
    gap: float | None


@dataclass(frozen=True)
class Run:
    """One agent on one seed. `samples`, `seconds`, `value` and `gap` are those at its end.

    `steered` says whether it chose the env's random numbers. `unsettled` holds the reasons that its
    report gives for doubting its policy, if there are any. `blind` says that the env's steps have
    durations, and that it learned without them.
    """

    agent: str
    seed: int
    access: str
    curve: list[Point]
    steered: bool = False
    unsettled: tuple[str, ...] = ()
    blind: bool = False

    @property
    def samples(self) -> int:
        """The samples that it really used."""
        return self.curve[-1].samples

    @property
    def seconds(self) -> float:
        """The time that it learned for, without compiling and scoring."""
        return self.curve[-1].seconds

    @property
    def value(self) -> float:
        """Its policy's gain or return."""
        return self.curve[-1].value

    @property
    def gap(self) -> float | None:
        """0 for an optimal policy and 1 for acting at random. None if there is no table."""
        return self.curve[-1].gap


class Failure(NamedTuple):
    """A run that did not finish."""

    agent: str
    seed: int
    error: str

    def __str__(self) -> str:
        return f"{self.agent}, seed {self.seed}: {' '.join(self.error.split())}"


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`. Print it for a table with 95% intervals over the seeds."""

    env: str
    gamma: float | None
    optimum: float | None
    runs: list[Run]
    failures: list[Failure]
    notes: list[str]
    timed: bool = False

    def by_agent(self) -> dict[str, list[Run]]:
        """Return each agent's runs."""
        names = dict.fromkeys(run.agent for run in self.runs)
        return {name: [run for run in self.runs if run.agent == name] for name in names}

    def to_dict(self) -> dict[str, Any]:
        """Return everything as plain data, with each agent's means and intervals."""
        return {
            "env": self.env,
            "gamma": self.gamma,
            "objective": describe_objective(self.gamma, self.timed),
            "optimum": self.optimum,
            "notes": self.notes,
            "summary": [_summarise(runs) for runs in self.by_agent().values()],
            "runs": [
                vars(run) | run.curve[-1]._asdict() | {"curve": [p._asdict() for p in run.curve]}
                for run in self.runs
            ],
            "failures": [failure._asdict() for failure in self.failures],
        }

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a `.csv` file with a row for each run, or a `.json` file with everything."""
        suffix = Path(path).suffix.lower()
        if suffix not in RESULT_SUFFIXES:
            raise ValueError(f"Cannot write {os.fspath(path)}: its name must end in .csv or .json.")
        if suffix == ".json":
            with atomic_write(path) as file:
                file.write(to_json(self.to_dict()).encode())
            return
        blank = [""] * (len(Point._fields) + 1)
        rows: list[list[Any]] = [
            ["agent", "seed", "access", *Point._fields, "error", "steered", "unsettled", "blind"],
            *(
                [as_cell(run.agent), run.seed, run.access, *run.curve[-1], ""]  # noqa: RUF005
                + [run.steered, as_cell(" ".join(run.unsettled)), run.blind]
                for run in self.runs
            ),
            *(
                [as_cell(lost.agent), lost.seed, *blank, as_cell(lost.error), "", "", ""]
                for lost in self.failures
            ),
        ]
        rows = rows if self.timed else [row[:-1] for row in rows]
        write_rows(path, rows, str(rows).isascii())

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Plot the gap against samples and against seconds. Returns the Matplotlib figure."""
        return plot_comparison(self, path)

    def __str__(self) -> str:
        exact = self.optimum is not None
        rows = [["agent", "access", "seeds", "samples", "seconds", "value", *["gap"] * exact, ""]]
        for row in map(_summarise, self.by_agent().values()):
            access = row["access"] + ", steered" * row["steered"] + ", blind" * row["blind"]
            cells = [row["agent"], access, str(row["seeds"]), f"{row['samples']:,.0f}"]
            cells += [
                f"{row['seconds']:.3g}",
                _plus_minus(row["value"], row["value_radius"], ".5g"),
            ]
            cells += [_plus_minus(row["gap"], row["gap_radius"], ".4f")] * exact
            rows.append([*cells, f"{row['unsettled']} unsettled" if row["unsettled"] else ""])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        how = f"optimum {self.optimum:.6g}" if exact else "no table, so values are simulated"
        return "\n".join(
            [
                f"{self.env}: {describe_objective(self.gamma, self.timed)}, {how}",
                "",
                *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows),
                "",
                "± is a 95% interval." + " Gap 0 is optimal, and 1 is acting at random." * exact,
                *self.notes,
                *(f"Not finished: {failure}" for failure in self.failures),
            ]
        )


def to_json(data: Any) -> str:
    """Write strict JSON: `null` for an infinite number, and text for a label of any other kind."""
    return json.dumps(_finite(data), indent=2, default=str)


def _finite(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_finite(value) for value in data]
    if isinstance(data, np.generic):
        data = data.item()
    return None if isinstance(data, float) and not math.isfinite(data) else data


def _summarise(runs: list[Run]) -> dict[str, Any]:
    row: dict[str, Any] = {"agent": runs[0].agent, "access": runs[0].access, "seeds": len(runs)}
    row["steered"] = any(run.steered for run in runs)
    row["blind"] = any(run.blind for run in runs)
    row["unsettled"] = sum(bool(run.unsettled) for run in runs)
    for name in ("samples", "seconds", "value", "gap"):
        values = np.array([getattr(run, name) for run in runs], dtype=float)
        known = not np.isnan(values).any()
        row[name] = float(values.mean()) if known else None
        if name in ("value", "gap"):
            has_spread = len(runs) > 1 and np.isfinite(values).all()
            row[f"{name}_radius"] = student_radius(values, 0.05) if has_spread else None
    if len(runs) == 1 and runs[0].gap is None:  # one seed still has its simulation's interval
        row["value_radius"] = runs[0].curve[-1].upper - runs[0].value
    return row


def _plus_minus(mean: float | None, radius: float | None, form: str) -> str:
    if mean is None:
        return ""
    return f"{mean:{form}}" + ("" if radius is None else f" ± {radius:{form.replace('5g', '2g')}}")
