"""A fixed number of steps, by backward induction."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.exact.bellman import Dynamics
from pilearn_gym.exact.linear import Vector
from pilearn_gym.exact.newton import Actions
from pilearn_gym.exact.progress import report

_MOST_DECISIONS = 10**9  # 8 GB


def best_schedule(
    model: Dynamics, gamma: float, horizon: int, final: Vector
) -> tuple[Actions, Vector, Vector]:
    """Return the best actions, (N, S), and the state and action values at the first step."""
    if horizon * model.n_states > _MOST_DECISIONS:
        raise ValueError(
            f"A policy for {horizon:,} steps of {model.n_states:,} states is too large to hold. "
            "Leave out horizon to get one policy for all steps."
        )
    schedule = np.empty((horizon, model.n_states), np.int64)
    values, later = final.copy(), np.zeros(model.n_states)
    for step in reversed(range(horizon)):
        values, later = later, values
        model.backup(later, gamma, schedule[step], values)
        report(f"{step:,} steps to go")
    return schedule, values, model.action_values(later, gamma)


def schedule_values(
    model: Dynamics, schedule: NDArray[Any], gamma: float, values: Vector
) -> Iterator[tuple[Vector, Vector]]:
    """Yield state and action values, last step first, under (N, S) actions or (N, S, A) shares."""
    states = np.arange(model.n_states)
    for step in reversed(range(len(schedule))):
        q, rule = model.action_values(values, gamma), schedule[step]
        values = q[states, rule] if rule.ndim == 1 else (rule * np.where(rule, q, 0)).sum(axis=1)
        report(f"{step:,} steps to go")
        yield values, q
