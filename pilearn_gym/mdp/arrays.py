"""From the array layouts that other toolboxes use to a list of transitions."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from pilearn_gym._warnings import warn
from pilearn_gym.mdp.checks import (
    ModelError,
    as_durations,
    as_floats,
    as_indices,
    as_mask,
    check_size,
)
from pilearn_gym.mdp.frames import action_axis_of, in_order
from pilearn_gym.mdp.labels import Grid, Labels, LabelTuple, find_states, plain

_LAYOUTS = "0 for P[a, s, s'], 1 for P[s, a, s'] or 2 for P[s, s', a]"
_SIDES = "0 for R[a, s] or 1 for R[s, a]"
_STATES_TO_TELL = 5  # among fewer, moves may well be shorter by chance
_PAIR_FORM = (
    "For a row of Q and an entry of R for each allowed pair, as QuantEcon takes them, write "
    "k, j, p = scipy.sparse.find(Q), and call TabularMDP.from_transitions(s_indices[k], "
    "a_indices[k], j, p, R[k])."
)


def array_transitions(
    P: Any,
    R: Any,
    *,
    durations: Any,
    action_axis: int | None,
    reward_action_axis: int | None,
    mask: ArrayLike | None,
    start: Any,
    terminal: Any,
    pay_terminal: bool | None,
    state_labels: Labels | None,
    action_labels: Labels | None,
    normalise: bool,
) -> dict[str, Any]:
    """Return the arguments of `from_transitions`."""
    if action_axis not in (None, 0, 1, 2):
        raise ModelError(f"action_axis must be {_LAYOUTS}; got {action_axis!r}.")
    if reward_action_axis not in (None, 0, 1):
        raise ModelError(f"reward_action_axis must be {_SIDES}; got {reward_action_axis!r}.")
    if isinstance(P, Mapping):
        action_labels = list(P) if action_labels is None else action_labels
        keys = action_labels if set(action_labels) == set(P) else list(P)
        reward_action_axis = 0 if isinstance(R, Mapping) else reward_action_axis
        P, R, durations = (_by_key(table, keys) for table in (P, R, durations))
        action_axis = 0
    elif action_axis in (None, 1) and (counts := _action_counts(P)):
        P, R, durations = (_padded(table, counts) for table in (P, R, durations))
        action_axis = 1
    if hasattr(R, "columns") and reward_action_axis is None:
        reward_action_axis = action_axis_of(R, P, state_labels)
    P, R, durations, mask, start = in_order(
        (P, R, durations, mask, start), state_labels, action_labels
    )
    is_list, P, R = _is_matrix_list(P), _as_table(P, "P"), _as_table(R, "R")
    if len(_shape(P)) == 3 and action_axis is None:
        action_axis = _find_action_axis(P, R, is_list)
    if len(_shape(R)) == 3 > len(_shape(P)) or len(_shape(R)) == 2 > len(_shape(P)):
        swapped = f"P has shape {_shape(P)} and R {_shape(R)}. The probabilities come first."
        raise ModelError(f"{swapped} {_PAIR_FORM}" if len(_shape(P)) == 1 else swapped)
    if _shape(R) == _shape(P)[:1] != _shape(P)[1:] and len(_shape(P)) == 2:
        raise ModelError(
            f"P's shape {_shape(P)} and R's {_shape(R)} do not say whose each row is. If row "
            f"s·A + a is that of state s and action a, reshape R to (S, A). {_PAIR_FORM}"
        )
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
    if len(_shape(P)) == 2 and action_axis != 1:
        _report_stacking(entries, n_actions, action_axis == 0)
    if mask is None and terminal is None:  # else some rows may hold anything
        _refuse_other_matrices(entries, n_actions, normalise)
    if not (kept := (allowed & ~is_terminal[:, None]).ravel()[pairs]).all():
        pairs, successors, probabilities = (x[kept] for x in (pairs, successors, probabilities))
    states, actions = np.divmod(pairs, n_actions)

    def spread(table: Any, name: str) -> tuple[NDArray[Any], NDArray[Any] | None]:
        """Return a value for each transition, and the (S, A) table if it was one."""
        by_pair = _per_pair(table, name, allowed.shape, action_axis, reward_action_axis)
        if by_pair is not None:
            return by_pair[states, actions], by_pair
        if _shape(table) == _shape(P):
            return _by_pair(table, action_axis, name)[pairs, successors], None
        if _shape(table) == (n_states, n_states):
            return table[states, successors], None
        raise ModelError(
            f"{name} must have shape {(n_states,)}, {(n_states, n_actions)} or P's {_shape(P)}; "
            f"got {_shape(table)}."
        )

    rewards, by_pair = spread(R, "R")
    if pay_terminal and by_pair is None:
        raise ModelError("pay_terminal needs an R with a reward for each state, or for each pair.")
    ends = is_terminal[successors] & (not pay_terminal)
    columns = [states, actions, successors, probabilities, rewards, ends]
    if durations is not None:
        if not sparse.issparse(durations) and not _is_matrix_list(durations):
            durations = as_durations(durations)
            durations = np.full(n_states, durations) if durations.ndim == 0 else durations
        columns.append(spread(_as_table(durations, "durations"), "durations")[0])
    if is_terminal.any():
        if pay_terminal is None and by_pair is not None:
            _report_unpaid(by_pair, is_terminal, state_labels)
        allowed[:, 0] |= ~allowed.any(axis=1)
        final, idle = np.nonzero(allowed & is_terminal[:, None])
        paid = by_pair[final, idle] if pay_terminal and by_pair is not None else 0.0
        loops = np.broadcast_arrays(final, idle, final, 1.0, paid, True, 0.0)[: len(columns)]
        columns = [np.concatenate(parts) for parts in zip(columns, loops, strict=True)]
    _require_actions(columns[0][(columns[3] != 0) & (columns[4] != -np.inf)], state_labels)
    names = "states", "actions", "next_states", "probabilities", "rewards", "terminated"
    if isinstance(start, Real) and plain(start) in state_labels:
        start = state_labels.index(start)
    frame = {"start": start, "state_labels": state_labels, "action_labels": action_labels}
    frame["normalise"] = normalise
    return dict(zip((*names, "durations"), columns, strict=False)) | frame


def _by_key(table: Any, actions: Labels) -> Any:
    """Turn a dict by action into a list."""
    if not isinstance(table, Mapping):
        return table
    if set(table) != set(actions):
        raise ModelError(f"Each dict needs P's actions, {list(actions)}; got {list(table)}.")
    return [table[action] for action in actions]


def _action_counts(P: Any) -> list[int] | None:
    """Return how many rows each state has, if P is a list by state and they differ."""
    try:
        counts = [len(rows) for rows in P] if isinstance(P, list | tuple) else []
        fits = len(set(counts)) > 1 and all(len(row) == len(P) for rows in P for row in rows)
    except TypeError:
        return None
    return counts if fits else None


def _padded(table: Any, counts: list[int]) -> Any:
    """Fill a list by state up with zeros, which mask an action, if it has those rows."""
    try:
        if [len(rows) for rows in table] != counts:
            return table
    except TypeError:
        return table
    blank = np.zeros(np.shape(table[int(np.argmax(counts))][0]))
    return [[*rows, *[blank] * (max(counts) - len(rows))] for rows in table]


def _report_stacking(entries: Any, n_actions: int, is_by_action: bool) -> None:
    """Warn of an (A·S, S) matrix, as np.vstack makes. Read by action, its moves are far shorter."""
    rows, n_states = entries.row, entries.shape[1]
    if n_actions == 1 or not (is_by_action or n_states >= _STATES_TO_TELL):
        return
    by_state, by_action = (
        np.abs(entries.col - state) @ entries.data for state in (rows // n_actions, rows % n_states)
    )
    if is_by_action or 2 * by_action < by_state:
        warn(
            "P's row s·A + a is read as that of state s and action a. If that is meant, pass "
            "action_axis=1. If P is one action's matrix on top of another's, pass a list of them."
        )


def _per_pair(
    table: Any, name: str, shape: tuple[int, ...], action_axis: int | None, side: int | None
) -> NDArray[Any] | None:
    """Return a table of (S,), (S, A) or (A, S) as (S, A), and None for any other."""
    if _shape(table) == shape[:1]:
        return np.broadcast_to(table[:, None], shape)
    if _shape(table) not in (shape, shape[::-1]):
        return None
    table = table.toarray() if sparse.issparse(table) else table
    if shape[0] != shape[1]:
        return table if table.shape == shape else table.T
    if side is None and action_axis == 0 and not np.array_equal(table, table.T, equal_nan=True):
        warn(
            f"With as many states as actions, {name} is read as {name}[state, action], though P "
            f"has its actions first. If that is meant, pass reward_action_axis=1. If {name} has a "
            "row for each action, pass reward_action_axis=0."
        )
    return table.T if side == 0 else table


def _refuse_other_matrices(entries: Any, n_actions: int, normalise: bool) -> None:
    """Name a generator matrix and a transposed one, which would only be called wrong."""
    negative, sums = entries.data < 0, entries.sum(axis=1)
    on_diagonal = (entries.col[negative] == entries.row[negative] // n_actions).all()
    if negative.any() and on_diagonal and np.allclose(sums, 0, atol=1e-6 * entries.data.max()):
        raise ModelError(
            "P's rows sum to 0, as those of a generator matrix do. For rates in continuous time, "
            "use TabularMDP.from_rates."
        )
    if not normalise and (np.abs(sums[sums != 0] - 1) > 0.025).any():
        columns = entries.col.astype(np.int64) * n_actions + entries.row % n_actions
        if np.allclose(np.bincount(columns, entries.data, sums.size), 1):
            raise ModelError(
                "P's columns sum to 1, and its rows do not. Transpose each matrix: a row holds the "
                "probabilities of leaving one state."
            )


def _sized_labels(labels: Labels | None, count: int, noun: str) -> Labels:
    if labels is None:
        return range(count)
    is_compact = isinstance(labels, Grid) or (isinstance(labels, range) and labels.step == 1)
    kept = labels if is_compact else LabelTuple.of(labels)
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
    given = (terminal,) if is_one else LabelTuple.of(terminal)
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


def _report_unpaid(rewards: NDArray[Any], is_terminal: NDArray[np.bool_], labels: Labels) -> None:
    pays = is_terminal & ((rewards != 0) & np.isfinite(rewards)).any(axis=1)
    if pays.any():
        warn(
            f"State {labels[int(pays.argmax())]!r} is terminal, so its reward in R is never "
            "paid. To pay it once, before the episode ends there, pass pay_terminal=True. If it "
            "is not to be paid, pass pay_terminal=False."
        )


def _require_actions(acting: NDArray[Any], labels: Labels) -> None:
    counts = np.bincount(acting, minlength=len(labels))
    if not counts.all():
        state = labels[int(counts.argmin())]
        raise ModelError(
            f"State {state!r} has no action: its rows of P are empty or masked. Give it "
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


def _find_action_axis(P: Any, R: Any, is_list: bool) -> int:
    shape = _shape(P)
    axes = [axis for axis in range(3) if shape[axis - 1] == shape[axis - 2]]
    if not axes:
        raise ModelError(f"P needs two axes of equal length for the states; got shape {shape}.")
    if len(axes) > 1 and not is_list and shape[0] > 1:
        raise ModelError(f"P's shape {shape} is ambiguous. Pass action_axis: {_LAYOUTS}.")
    tables = [table for table in (P, R) if len(axes) > 1 and _shape(table) == shape]
    if any((_by_pair(table, 0, "P") != _by_pair(table, 1, "P")).sum() for table in tables):
        warn(
            "With as many states as actions, P is read as a matrix for each action. If that is "
            "meant, pass action_axis=0. If it has a matrix for each state, pass action_axis=1."
        )
    return axes[0]


def _by_pair(table: Any, action_axis: int | None, name: str) -> Any:
    """Rearrange into an (S·A, S) matrix whose row s·A + a belongs to state s, action a."""
    shape = _shape(table)
    if 0 in shape:
        raise ModelError(f"{name} is empty: its shape is {shape}.")
    if isinstance(table, list) and shape[1] == shape[2] and action_axis == 0:
        order = np.arange(shape[0] * shape[1]).reshape(shape[:2]).T.ravel()
        return sparse.vstack(table, format="csr")[order]
    if isinstance(table, list) and shape[0] == shape[2] and action_axis == 1:
        return sparse.vstack(table, format="csr")
    if isinstance(table, np.ndarray) and table.ndim == 3 and action_axis is not None:
        table = np.moveaxis(table, action_axis, 1)
        if table.shape[0] == table.shape[2]:
            return table.reshape(-1, table.shape[2])
    if len(shape) == 2 and shape[0] % shape[1] == 0:
        return table
    raise ModelError(
        f"{name}'s shape {shape} with action_axis={action_axis} fits no layout. Give an (S·A, S) "
        f"matrix, a list of A (S, S) matrices, or three axes with action_axis {_LAYOUTS}."
        + f" {_PAIR_FORM}"
        * (len(shape) == 2)
    )
