"""Counting a log of steps into a model."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._warnings import warn
from pilearn_gym.mdp.checks import ModelError, check_size
from pilearn_gym.mdp.labels import Labels

FEW_STEPS = 10  # with fewer, an outcome of probability 1/4 is missed more than one time in 20

Columns = dict[str, NDArray[Any]]


def count_log(log: Columns, states: Labels, actions: Labels, name: str) -> dict[str, Any]:
    """Return the arguments of `from_transitions`: each outcome's share, and its mean reward."""
    check_size(len(states), len(actions))
    weights = log.get("count", np.ones(log["state"].size))
    times = log.get("duration", np.zeros(1))
    for noun, column, valid in (
        ("reward", log["reward"], np.isfinite(log["reward"])),
        ("count", weights, np.isfinite(weights) & (weights >= 0)),
        ("duration", times, np.isfinite(times) & (times >= 0)),
    ):
        if not valid.all():
            found = column[valid.argmin()]
            found = "missing" if noun == "duration" and np.isnan(found) else found
            raise ModelError(f"The {noun} is {found}.", [int(valid.argmin())])
    rows = np.flatnonzero(weights)
    if not rows.size:
        raise ModelError("Every count is 0.")
    state, successor, weights = log["state"][rows], log["next_state"][rows], weights[rows]
    pair = state.astype(np.int64) * len(actions) + log["action"][rows]
    steps = np.bincount(pair, weights, len(states) * len(actions))
    never_left = np.bincount(state, minlength=len(states)) == 0
    flagged = log["terminated"][rows] if "terminated" in log else np.zeros(rows.size, bool)
    ends = flagged | never_left[successor]
    _report_pairs(steps, states, actions, name)
    cut_off = np.bincount(successor, weights * (ends & ~flagged), len(states))
    cut_off[successor[flagged]] = 0
    _report_ends(cut_off, states, name)

    outcomes, which = np.unique((pair * len(states) + successor) * 2 + ends, return_inverse=True)
    durations = None
    if "duration" in log:  # a discount is not linear in time, so a mean duration would not do
        lengths, length = np.unique(times[rows], return_inverse=True)
        kinds, which = np.unique(which * lengths.size + length, return_inverse=True)
        outcomes, durations = outcomes[kinds // lengths.size], lengths[kinds % lengths.size]
    counts = np.bincount(which, weights)
    pairs, successors = np.divmod(outcomes // 2, len(states))
    begins = np.concatenate([[True], ends[:-1] | (state[1:] != successor[:-1])])
    begins[1:] &= "count" not in log  # such rows are not in the order of time
    final = np.flatnonzero(never_left)
    return {
        "states": np.concatenate([pairs // len(actions), final]),
        "actions": np.pad(pairs % len(actions), (0, final.size)),
        "next_states": np.concatenate([successors, final]),
        "probabilities": np.concatenate([counts / steps[pairs], np.ones(final.size)]),
        "rewards": np.pad(
            np.bincount(which, weights * log["reward"][rows]) / counts, (0, final.size)
        ),
        "terminated": np.concatenate([outcomes % 2 == 1, np.ones(final.size, bool)]),
        "durations": None if durations is None else np.pad(durations, (0, final.size)),
        "start": np.bincount(state[begins], minlength=len(states)) / begins.sum(),
    }


def _report_pairs(steps: NDArray[Any], states: Labels, actions: Labels, name: str) -> None:
    rare = np.flatnonzero((steps > 0) & (steps < FEW_STEPS))
    if rare.size:
        examples = "; ".join(
            f"state {states[pair // len(actions)]!r}, action {actions[pair % len(actions)]!r} "
            f"({steps[pair]:g})"
            for pair in rare[np.argsort(steps[rare], kind="stable")[:3]].tolist()
        )
        warn(
            f"With no probability column, {name} is read as a log. {rare.size:,} of its "
            f"{np.count_nonzero(steps):,} pairs were seen fewer than {FEW_STEPS} times, so a "
            f"policy may rest on their luck: {examples}{'; …' if rare.size > 3 else '.'}"
        )


def _report_ends(entries: NDArray[Any], states: Labels, name: str) -> None:
    rare = np.flatnonzero((entries > 0) & (entries < FEW_STEPS))
    if rare.size:
        others = f", like {rare.size - 1:,} more" if rare.size > 1 else ""
        warn(
            f"In {name}, state {states[rare[0]]!r} is seldom entered and never left{others}, so it "
            "is taken as terminal. If the log only stopped there, drop the rows that enter it."
        )
