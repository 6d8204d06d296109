"""From a list of transitions in any order to a model's checked, sorted arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilearn_gym.mdp.checks import (
    LEAST_PROBABILITY,
    ModelError,
    as_durations,
    as_floats,
    as_indices,
    as_start,
    check_size,
    rescale,
)
from pilearn_gym.mdp.dead_ends import safe_pairs
from pilearn_gym.mdp.floats import report_near_twins
from pilearn_gym.mdp.labels import Label as Label
from pilearn_gym.mdp.labels import Labels as Labels
from pilearn_gym.mdp.labels import as_labels, number_names, start_by_name

_SURELY_AFFORDABLE = 1_000_000  # pairs


def compress(
    columns: list[Any],
    start: ArrayLike | None,
    state_labels: Labels | None,
    action_labels: Labels | None,
    normalise: bool,
) -> dict[str, Any]:
    """Check transitions and return the fields of a `TabularMDP`."""
    states, actions, next_states, probabilities, rewards, terminated, durations = columns
    given_labels = state_labels
    (states, next_states), state_labels = number_names((states, next_states), state_labels, "state")
    (actions,), action_labels = number_names((actions,), action_labels, "action")
    state_limit = None if state_labels is None else len(state_labels)
    state = as_indices(states, "states", state_limit)
    action = as_indices(actions, "actions", None if action_labels is None else len(action_labels))
    successor = as_indices(next_states, "next_states", state_limit)
    probability = as_floats(probabilities, "probabilities")
    reward = as_floats(rewards, "rewards")
    ends = np.zeros(state.shape, dtype=bool) if terminated is None else _as_flags(terminated)
    shapes = [column.shape for column in (state, action, successor, probability, reward, ends)]
    duration = None if durations is None else as_durations(durations)
    if duration is not None:
        duration = np.broadcast_to(duration, state.shape) if duration.ndim == 0 else duration
        shapes.append(duration.shape)
    if len(set(shapes)) > 1 or state.ndim != 1:
        raise ModelError(f"The transitions' columns must be 1-D and equally long; got {shapes}.")
    if not state.size:
        raise ModelError("The model has no transitions.")

    state_names = as_labels(state_labels, max(state.max(), successor.max()) + 1, "state")
    if state_labels is not given_labels:
        report_near_twins(state_names)
    action_names = as_labels(action_labels, action.max() + 1, "action")
    n_states, n_actions = len(state_names), len(action_names)
    widest = action if n_actions > n_states else np.maximum(state, successor)
    check_size(n_states, n_actions, [int(widest.argmax())])
    if action_labels is None and n_actions > max(_SURELY_AFFORDABLE // n_states, 2 * action.size):
        raise ModelError(
            f"Action {n_actions - 1} looks like a stray index: there are only {action.size:,} "
            "transitions. If it is meant, give action_labels.",
            [int(action.argmax())],
        )
    pair = state * n_actions + action

    def name_pair(index: int) -> str:
        i, a = divmod(int(index), n_actions)
        return f"state {state_names[i]!r}, action {action_names[a]!r}"

    for noun, column, valid in (
        ("probability", probability, np.isfinite(probability) & (probability >= LEAST_PROBABILITY)),
        ("reward", reward, reward < np.inf),
    ):
        if not valid.all():
            row = int(valid.argmin())
            raise ModelError(f"A {noun} of {name_pair(pair[row])} is {column[row]}.", [row])

    live = probability > 0
    masked = pair[live & (reward == -np.inf)]
    if masked.size:
        live &= ~np.isin(pair, masked)
    final = _final_states(state, successor, live, ends, state_names)
    if final.size:
        pair = np.concatenate([pair, final * n_actions])
        successor = np.concatenate([successor, final])
        probability, reward, ends, live = (
            np.pad(column, (0, final.size), constant_values=fill)
            for column, fill in ((probability, 1), (reward, 0), (ends, True), (live, True))
        )

    rows = np.flatnonzero(live)
    if (pair[1:] < pair[:-1]).any():
        rows = rows[np.argsort(pair[rows], kind="stable")]
    offsets = np.zeros(n_states * n_actions + 1, dtype=np.int64)
    np.cumsum(np.bincount(pair[rows], minlength=n_states * n_actions), out=offsets[1:])
    probability = probability[rows]
    rescale(probability, offsets, rows, name_pair, any_sum=normalise)
    model = {
        "offsets": offsets,
        "next_states": successor.astype(np.int32)[rows],
        "probabilities": probability,
        "rewards": reward[rows],
        "terminated": ends[rows],
        "start": as_start(start_by_name(start, state_names), n_states),
        "state_labels": state_names,
        "action_labels": action_names,
    }
    if duration is not None:
        model["durations"] = np.pad(duration, (0, final.size))[rows]
        _check_durations(model, rows, name_pair)
    return model


def _as_flags(terminated: ArrayLike) -> NDArray[Any]:
    flags = np.asarray(terminated)
    try:
        return flags if flags.dtype == bool else as_indices(flags, "terminated flags", 2) > 0
    except ModelError as error:
        raise ModelError(
            f"{error} If they are times, pass them as durations.", error.rows
        ) from None


def _final_states(
    state: NDArray[np.int64],
    successor: NDArray[np.int64],
    live: NDArray[Any],
    ends: NDArray[Any],
    labels: Labels,
) -> NDArray[np.int64]:
    """Return the states that need no action because every way into them ends the episode."""
    idle = np.ones(len(labels), dtype=bool)
    idle[state[live]] = False
    if not idle.any():
        return np.empty(0, dtype=np.int64)
    entered = live & idle[successor]
    final = np.unique(successor[entered & ends])
    idle[final] = False
    if (entered & ~ends).any():
        rows = np.flatnonzero(entered & ~ends)[:1]
        culprit, hint = successor[rows[0]], " Give it one, or mark the moves into it as terminated."
    elif idle.any():
        culprit, hint = idle.argmax(), ""
        rows = np.flatnonzero(state == culprit)
        if not rows.size:
            rows = np.array([np.maximum(state, successor).argmax()])
            hint = f" The states run from {labels[0]!r} to {labels[-1]!r}."
            if labels[0] == culprit == 0:
                hint += " To count them from 1, pass a dict of columns to TabularMDP.read."
    else:
        return final
    raise ModelError(f"State {labels[culprit]!r} has no action.{hint}", rows)


def _check_durations(
    model: dict[str, Any], rows: NDArray[np.int64], name_pair: Callable[[int], str]
) -> None:
    """Refuse a duration that is missing, negative or infinite, and a loop that takes no time.

    `model` holds the fields of a `TabularMDP`, and `rows` each transition's place in the input.
    """
    durations, offsets, successors = model["durations"], model["offsets"], model["next_states"]
    valid = (durations >= 0) & (durations < np.inf)
    if not valid.all():
        k = int(valid.argmin())
        pair = int(np.searchsorted(offsets, k, side="right")) - 1
        raise ModelError(
            f"A duration of {name_pair(pair)} is "
            f"{'missing' if np.isnan(durations[k]) else durations[k]}. Where steps have "
            "durations, each needs one that is finite and at least 0.",
            [rows[k]],
        )
    instant = (durations == 0) & ~model["terminated"]
    if not instant.any():
        return
    n_actions = len(model["action_labels"])
    pairs = np.repeat(np.arange(offsets.size - 1), np.diff(offsets))
    timeless = np.diff(offsets) > 0
    timeless[pairs[~instant]] = False
    looping = safe_pairs(timeless.reshape(-1, n_actions), pairs, successors)
    if looping.any():
        # Some of these pairs only lead into a loop, so follow them until one repeats.
        pair, seen = int(looping.argmax()), set()
        while pair not in seen:
            seen.add(pair)
            state = int(successors[offsets[pair]])
            pair = state * n_actions + int(looping[state].argmax())
        raise ModelError(
            f"There is a loop that takes no time, through {name_pair(pair)}: a policy could "
            "follow it for ever while the clock stands still. Give one of its steps a duration "
            "above 0, or merge it with the step that follows it.",
            rows[offsets[pair] : offsets[pair + 1]],
        )
