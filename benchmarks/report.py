"""Timing, and printing results as Markdown tables."""

import os
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

QUICK = bool(os.environ.get("BENCH_QUICK"))  # fewer seeds and smaller sizes
# Other projects' models, which are not distributed: .npz files, and their `answers.json`.
MODELS = Path(os.environ.get("BENCH_MODELS", "outside-models"))


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """Return the least time of a few runs, which is the one least disturbed."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def geometric_mean(values: Any) -> Any:
    return np.exp(np.log(values).mean(axis=0))


def _cell(value: Any) -> str:
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e8 else f"{value:.3g}"
    return str(value)
