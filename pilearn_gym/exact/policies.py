"""Checks of the policies that users give."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilearn_gym.mdp.checks import as_floats, as_indices


def as_policy(policy: ArrayLike, mask: NDArray[np.bool_]) -> NDArray[Any]:
    """Check (S,) actions or (S, A) probabilities against the allowed actions."""
    n_states, n_actions = mask.shape
    array: NDArray[Any] = as_floats(policy, "policy")
    if array.shape == (n_states,):
        array = as_indices(array, "The policy's actions", n_actions)
        used = array[:, None] == np.arange(n_actions)
    elif array.shape == mask.shape:
        sums = array.sum(axis=1)
        valid = (array >= 0).all(axis=1) & (np.abs(sums - 1) <= 1e-5)
        if not valid.all():
            state = valid.argmin()
            raise ValueError(
                f"The policy's probabilities in state {state} must be at least 0 and sum to 1; "
                f"got {array[state]}."
            )
        array, used = array / sums[:, None], array > 0
    else:
        raise ValueError(
            f"policy must have shape {(n_states,)} or {mask.shape}; got {array.shape}."
        )
    if (barred := np.argwhere(used & ~mask)).size:
        raise ValueError(f"The policy takes barred action {barred[0, 1]} in state {barred[0, 0]}.")
    return array


def as_schedule(policy: ArrayLike, mask: NDArray[np.bool_], horizon: int) -> NDArray[Any] | None:
    """Check a policy with a row for each step. Return None if it is one policy for all steps.

    Where N = S = A, integers are a row of actions for each step, and floats are probabilities.
    """
    array = as_floats(policy, "policy")
    by_step = array.shape in ((horizon, len(mask)), (horizon, *mask.shape))
    if array.shape == mask.shape:
        by_step &= np.asarray(policy).dtype.kind in "iu"
    elif not by_step and array.shape != (len(mask),):
        raise ValueError(
            f"With horizon={horizon}, policy must have shape {(len(mask),)} or {mask.shape}, or "
            f"{horizon} rows of either; got {array.shape}."
        )
    return np.array([as_policy(rule, mask) for rule in array]) if by_step else None
