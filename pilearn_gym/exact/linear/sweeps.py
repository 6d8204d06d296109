"""Gauss-Seidel sweeps, which are all that a chain needs if it mixes in a few steps."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import kernel, read_only
from pilearn_gym.exact.linear.elimination import Vector
from pilearn_gym.exact.linear.preconditioner import csr_arrays


def relax(
    P: sparse.csr_array,
    rewards: Vector,
    gamma: float,
    h: Vector,
    gain: float | None,
    goal: float,
    rate: float,
) -> bool:
    """Move h towards g + h = r + γPh by Gauss-Seidel sweeps, from a guess of g (None: 0).

    Say whether the changes shrank to `goal`, by about `rate` a sweep or faster.
    """
    arrays, g, allowed = (*csr_arrays(P), read_only(rewards)), gain or 0.0, np.inf
    while True:
        mean, spread = _sweep(*arrays, gamma, h, g)
        if gain is None:
            spread += abs(mean)
        else:
            g += mean / 2  # half of a state's successors have moved, so an error in g shows twice
        if spread <= goal or not spread < allowed:
            return spread <= goal
        allowed = rate * min(allowed, 2 * spread)


@kernel
def _sweep(
    indptr: NDArray[Any],
    indices: NDArray[Any],
    data: Vector,
    rewards: Vector,
    gamma: float,
    h: Vector,
    gain: float,
) -> tuple[float, float]:
    k, rise, low, high = np.uint64(0), 0.0, np.inf, -np.inf
    for i in range(h.size):
        ahead = 0.0
        while k < indptr[i + 1]:
            ahead += data[k] * h[indices[k]]
            k += np.uint64(1)
        new = rewards[i] - gain + gamma * ahead
        change, h[i] = new - h[i], new
        rise, low, high = rise + change, min(low, change), max(high, change)
    return rise / h.size, high - low
