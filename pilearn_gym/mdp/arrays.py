"""From the array layouts that other toolboxes use to a list of transitions."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from pilearn_gym._warnings import warn
from pilearn_gym.mdp.checks import ModelError, as_floats, as_indices, as_mask, check_size
from pilearn_gym.mdp.durations import as_durations
from pilearn_gym.mdp.labels import Grid, Labels, Values, find_states, plain

_LAYOUTS = "0 for P[a, s, s'], 1 for P[s, a, s'] or 2 for P[s, s', a]"


def array_transitions(
    P: Any,
    R: Any,
    durations: Any,
    action_axis: int | None,
    mask: ArrayLike | None,
    start: Any,
    terminal: Any,
    state_labels: Labels | None,
    action_labels: Labels | None,
) -> dict[str, Any]:
    """Return the arguments of `from_transitions`."""
    if action_axis not in (None, 0, 1, 2):
        raise ModelError(f"action_axis must be {_LAYOUTS}; got {action_axis!r}.")
    if _is_matrix_list(P) and action_axis is None:
        action_axis = 0
    P = _as_table(P, "P")
    if not isinstance(P, list) and P.ndim == 3 and action_axis is None:
        action_axis = _find_action_axis(P.shape)
    matrix = _by_pair(P, action_axis, "P")
    n_states = matrix.shape[1]
    n_actions = matrix.shape[0] // n_states
    check_size(n_states, n_actions)
    state_labels = _sized_labels(state_labels, n_states, "state")
    action_labels = _sized_labels(action_labels, n_actions, "action")
    is_terminal = _terminal_flags(terminal, state_labels)
    allowed = (
        np.ones((n_states, n_actions), bool) if mask is None else as_mask(mask, n_states, n_actions)
    )

    entries = sparse.coo_array(matrix)
    pairs, successors, probabilities = entries.row, entries.col, entries.data
    if not (kept := (allowed & ~is_terminal[:, None]).ravel()[pairs]).all():
        pairs, successors, probabilities = (x[kept] for x in (pairs, successors, probabilities))
    states, actions = np.divmod(pairs, n_actions)

    def per_transition(table: Any, name: str) -> NDArray[np.float64]:
        if _shape(table) == (n_states,):
            return table[states]
        if _shape(table) == (n_states, n_actions):
            return (table.toarray() if sparse.issparse(table) else table)[states, actions]
        if _shape(table) == _shape(P):
            return _by_pair(table, action_axis, name)[pairs, successors]
        raise ModelError(
            f"{name} must have shape {(n_states,)}, {(n_states, n_actions)} or P's {_shape(P)}; "
            f"got {_shape(table)}."
        )

    R = _as_table(R, "R")
    columns = [states, actions, successors, probabilities, per_transition(R, "R")]
    columns.append(is_terminal[successors])
    if durations is not None:
        if not sparse.issparse(durations) and not _is_matrix_list(durations):
            durations = as_durations(durations)
            durations = np.full(n_states, durations) if durations.ndim == 0 else durations
        columns.append(per_transition(_as_table(durations, "durations"), "durations"))
    if is_terminal.any():
        if _shape(R) in ((n_states,), (n_states, n_actions)):
            _report_unpaid(R, is_terminal, state_labels)
        allowed[:, 0] |= ~allowed.any(axis=1)
        final, idle = np.nonzero(allowed & is_terminal[:, None])
        loops = np.broadcast_arrays(final, idle, final, 1.0, 0.0, True, 0.0)[: len(columns)]
        columns = [np.concatenate(parts) for parts in zip(columns, loops, strict=True)]
    _require_actions(columns[0][(columns[3] != 0) & (columns[4] != -np.inf)], state_labels)
    names = "states", "actions", "next_states", "probabilities", "rewards", "terminated"
    if isinstance(start, Real) and plain(start) in state_labels:
        start = state_labels.index(start)
    frame = {"start": start, "state_labels": state_labels, "action_labels": action_labels}
    return dict(zip((*names, "durations"), columns, strict=False)) | frame


def _sized_labels(labels: Labels | None, count: int, noun: str) -> Labels:
    if labels is None:
        return range(count)
    is_compact = isinstance(labels, Grid) or (isinstance(labels, range) and labels.step == 1)
    kept = labels if is_compact else Values.of(labels)
    if len(kept) != count:
        raise ModelError(f"{noun}_labels has {len(kept)} labels, but P has {count} {noun}s.")
    return kept


def _terminal_flags(terminal: Any, labels: Labels) -> NDArray[np.bool_]:
    """Read a flag for each state, or one or several states, each by its index or its label."""
    flags = np.zeros(len(labels), dtype=bool)
    if terminal is None:
        return flags
    terminal = plain(terminal) if isinstance(terminal, np.ndarray) else terminal
    is_one = isinstance(terminal, str) or not isinstance(terminal, Iterable)
    is_one = is_one or (isinstance(terminal, tuple) and terminal in labels)
    given = (terminal,) if is_one else Values.of(terminal)
    # As indices, S zeros and ones would repeat themselves or leave no other state.
    if len(given) == len(labels) and all(each in (0, 1) for each in given):
        return np.array(given, dtype=bool)
    if any(isinstance(each, bool) for each in given):
        raise ModelError(
            f"terminal needs a flag for each of {len(labels)} states; got {len(given)}."
        )
    if labels != range(len(labels)) and set(given) <= set(labels):
        indices, names = [], list(given)
    else:
        indices = [each for each in given if isinstance(each, Real)]
        names = [each for each in given if not isinstance(each, Real)]
    flags[as_indices(np.array(indices), "terminal states", len(labels))] = True
    if names:
        flags[find_states(names, labels, "terminal")] = True
    return flags


def _report_unpaid(R: Any, is_terminal: NDArray[np.bool_], labels: Labels) -> None:
    rewards = (R.toarray() if sparse.issparse(R) else R).reshape(len(labels), -1)
    pays = is_terminal & ((rewards != 0) & np.isfinite(rewards)).any(axis=1)
    if pays.any():
        warn(
            f"State {labels[int(pays.argmax())]!r} is terminal, so its reward in R is never "
            "paid. To pay for reaching it, shape R like P, and reward the moves into it."
        )


def _require_actions(acting: NDArray[Any], labels: Labels) -> None:
    counts = np.bincount(acting, minlength=len(labels))
    if not counts.all():
        state = labels[int(counts.argmin())]
        raise ModelError(
            f"State {state!r} has no action: its rows of P are empty or barred. Give it "
            f"one, or if episodes end there, pass terminal=[{state!r}]."
        )


def _is_matrix_list(table: Any) -> bool:
    is_list = isinstance(table, list | tuple) or getattr(table, "dtype", None) == np.object_
    return is_list and len(table) > 0 and all(getattr(m, "ndim", 0) == 2 for m in table)


def _as_table(table: Any, name: str) -> Any:
    """Return a sparse matrix, a list of them, or a dense array."""
    if sparse.issparse(table):
        return sparse.csr_array(table)
    if _is_matrix_list(table):
        if len({matrix.shape for matrix in table}) > 1:
            raise ModelError(f"The matrices of {name} differ in shape.")
        if any(sparse.issparse(matrix) for matrix in table):
            return [sparse.csr_array(matrix) for matrix in table]
        table = list(table)
    return as_floats(table, name)


def _shape(table: Any) -> tuple[int, ...]:
    return (len(table), *table[0].shape) if isinstance(table, list) else table.shape


def _find_action_axis(shape: tuple[int, ...]) -> int:
    axes = [axis for axis in range(3) if shape[axis - 1] == shape[axis - 2]]
    if not axes:
        raise ModelError(f"P needs two axes of equal length for the states; got shape {shape}.")
    if len(axes) > 1 and shape[0] > 1:
        raise ModelError(f"P's shape {shape} is ambiguous. Pass action_axis: {_LAYOUTS}.")
    return axes[0]


def _by_pair(table: Any, action_axis: int | None, name: str) -> Any:
    """Rearrange into an (S·A, S) matrix whose row s·A + a belongs to state s, action a."""
    shape = _shape(table)
    if 0 in shape:
        raise ModelError(f"{name} is empty: its shape is {shape}.")
    if isinstance(table, list) and shape[1] == shape[2] and action_axis == 0:
        order = np.arange(shape[0] * shape[1]).reshape(shape[:2]).T.ravel()
        return sparse.vstack(table, format="csr")[order]
    if isinstance(table, np.ndarray) and table.ndim == 3 and action_axis is not None:
        table = np.moveaxis(table, action_axis, 1)
        if table.shape[0] == table.shape[2]:
            return table.reshape(-1, table.shape[2])
    if len(shape) == 2 and shape[0] % shape[1] == 0:
        return table
    raise ModelError(
        f"{name}'s shape {shape} with action_axis={action_axis} fits no layout. Give an (S·A, S) "
        f"matrix, a list of A (S, S) matrices, or three axes with action_axis {_LAYOUTS}."
    )
