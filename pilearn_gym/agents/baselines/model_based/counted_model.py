"""From counts to a model and its solution."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.baselines.model_based.counts import Counts
from pilearn_gym.agents.learner import Floats, Problem
from pilearn_gym.exact.linear import ConvergenceError
from pilearn_gym.exact.solvers import shortfalls_of, solve
from pilearn_gym.mdp.model import TabularMDP

_NEARLY_AVERAGE, _NEARLY_TOTAL = 1 - 1e-6, 1 - 1e-8


class Fit(NamedTuple):
    """The counted model's solution, and (S, A) statistics for choosing the next samples."""

    model: TabularMDP
    best: NDArray[np.int64]
    h: Floats
    counts: Floats
    shortfalls: Floats
    variances: Floats  # of r + γhⱼ


def fit_model(state: Counts, problem: Problem, penalties: NDArray[Any] | None = None) -> Fit:
    """Build the counted model, and solve it, with any (S, A) penalties taken from its rewards."""
    shape, gamma = problem.mask.shape, problem.gamma
    pairs, successors, ends, seen, rewards, reward_variances = state.columns()
    if penalties is not None:
        rewards = rewards - penalties.ravel()[pairs]

    def per_pair(values: Floats) -> Floats:
        return np.bincount(pairs, values, problem.mask.size).reshape(shape)  # type: ignore[return-value]

    counts = per_pair(seen)
    chances = seen / counts.ravel()[pairs]
    # A state with no sample yet stays where it is, for the least reward that was seen.
    idle = np.flatnonzero(~counts.any(axis=1))
    fillers = idle, problem.mask[idle].argmax(axis=1), idle, 1, min(rewards, default=0), False
    *columns, terminated = (
        np.concatenate([column, np.broadcast_to(filler, idle.size)])
        for column, filler in zip(
            (*np.divmod(pairs, shape[1]), successors, chances, rewards, ends), fillers, strict=True
        )
    )
    model = TabularMDP.from_transitions(
        *columns, terminated=terminated, state_labels=range(shape[0]), action_labels=range(shape[1])
    )
    try:  # a counted model may have loops that pay for ever, so total reward needs a discount
        solution = solve(model, _NEARLY_TOTAL if gamma == 1 else gamma)
    except ConvergenceError:
        solution = solve(model, _NEARLY_AVERAGE)
    h = solution.state_values if solution.bias is None else solution.bias
    targets = rewards + problem.discount * h[successors] * ~ends
    deviations = targets - per_pair(chances * targets).ravel()[pairs]
    variances = per_pair(chances * (deviations**2 + reward_variances))
    return Fit(model, solution.policy, h, counts, shortfalls_of(model, solution), variances)
