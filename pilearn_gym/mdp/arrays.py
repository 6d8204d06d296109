"""From the array layouts that other toolboxes use to a list of transitions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from pilearn_gym.mdp.checks import ModelError, as_floats, as_mask, check_size

_LAYOUTS = "0 for P[a, s, s'], 1 for P[s, a, s'] or 2 for P[s, s', a]"


def array_transitions(
    P: Any, R: Any, action_axis: int | None, mask: ArrayLike | None
) -> tuple[tuple[NDArray[Any], ...], int, int]:
    """Return the five columns of `from_transitions`, then S and A."""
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

    entries = sparse.coo_array(matrix)
    pairs, successors, probabilities = entries.row, entries.col, entries.data
    if mask is not None:
        allowed = as_mask(mask, n_states, n_actions).ravel()[pairs]
        pairs, successors, probabilities = (x[allowed] for x in (pairs, successors, probabilities))
    states, actions = np.divmod(pairs, n_actions)

    R = _as_table(R, "R")
    if _shape(R) == (n_states,):
        rewards = R[states]
    elif _shape(R) == (n_states, n_actions):
        rewards = (R.toarray() if sparse.issparse(R) else R)[states, actions]
    elif _shape(R) == _shape(P):
        rewards = _by_pair(R, action_axis, "R")[pairs, successors]
    else:
        raise ModelError(
            f"R must have shape {(n_states,)}, {(n_states, n_actions)} or P's {_shape(P)}; "
            f"got {_shape(R)}."
        )
    return (states, actions, successors, probabilities, rewards), n_states, n_actions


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
