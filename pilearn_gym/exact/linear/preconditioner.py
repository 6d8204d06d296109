"""A chain's matrix, split into two triangles whose product is close to it.

The triangles are those of the relaxed modified incomplete LU factorisation that changes only the
diagonal. With rows scaled to pivots of 1, the matrix is (I − L) + (I − U) − diag(excess), so one
sweep down and one up apply both it and the preconditioner (Eisenstat's trick).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import inlined, kernel, read_only
from pilearn_gym._threads import Threads, block_edges
from pilearn_gym.exact.linear.elimination import Vector

Indices = NDArray[np.uint32]  # unsigned, which spares Numba a check for negative ones
Reals = NDArray[Any]  # of single or double precision

# The share of dropped fill that the pivots make up for. At 1, sweeps can grow exponentially.
_RELAXATION = 0.93
_ONE = np.uint64(1)


class Triangles(NamedTuple):
    """Block b fills entries room[b]:room[b + 1], with L from the front and U from the back.

    A move to state j of another block is kept with L, negated, under column S + j.
    """

    edges: NDArray[np.int64]
    room: Indices
    lower_ends: Indices
    upper_starts: Indices
    columns: Indices
    values: Reals
    excess: Reals
    scales: Reals


def split(
    P: sparse.csr_array,
    gamma: float,
    ending: Vector,
    damping: float,
    transposed: bool,
    real: type[np.floating[Any]],
    threads: Threads,
) -> Triangles:
    """Split (1 + damping)·I − γP or its transpose, where rows of P fall short of 1 by `ending`."""
    n, edges, rows = ending.size, block_edges(ending.size), csr_arrays(P)
    excess, scales, onward = (np.empty(n, real) for _ in range(3))
    system = float(gamma), read_only(ending), float(1 - gamma + damping)
    threads.share(
        lambda first, last: _pivot(*rows, *system, edges[first : last + 1], excess, scales, onward),
        edges.size - 1,
    )
    if transposed:
        rows = csr_arrays(P.T.tocsr())
    room = rows[0][edges]
    places = np.empty(n, np.uint32), np.empty(n, np.uint32), np.empty(room[-1], np.uint32)
    parts = Triangles(edges, room, *places, np.empty(room[-1], real), excess, scales)
    threads.share(lambda first, last: _fill(*rows, system[0], parts, first, last), edges.size - 1)
    return parts


def csr_arrays(P: sparse.csr_array) -> tuple[Indices, Indices, Vector]:
    """Return a matrix's arrays in the one form that kernels are compiled for."""
    indptr, indices = (
        read_only(index.astype(np.int32, copy=False).view(np.uint32))
        for index in (P.indptr, P.indices)
    )
    return indptr, indices, read_only(P.data.astype(float, copy=False))


@kernel
def _pivot(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    gamma: float,
    ending: Vector,
    shift: float,
    edges: NDArray[np.int64],
    excess: Reals,
    scales: Reals,
    onward: Reals,
) -> None:
    for block in range(edges.size - 1):
        begin, end = np.uint64(edges[block]), np.uint64(edges[block + 1])
        for i in range(begin, end):
            leaving, upper, fill = ending[i], 0.0, 0.0
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                if j != i:
                    leaving += data[k]
                if i < j < end:
                    upper += data[k]
                elif begin <= j < i:
                    fill += data[k] * onward[j]
            diagonal = shift + gamma * leaving
            # Scaled by its tiny diagonal, an absorbing state's residual would drown all others.
            scale = 1 / (diagonal - _RELAXATION * gamma * fill) if leaving else 1.0
            excess[i], scales[i], onward[i] = 2 - diagonal * scale, scale, gamma * upper * scale


@kernel
def _fill(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    gamma: float,
    parts: Triangles,
    first: int,
    last: int,
) -> None:
    edges, room, lower_ends, upper_starts, columns, values, _, scales = parts
    for block in range(first, last):
        begin, end = np.uint64(edges[block]), np.uint64(edges[block + 1])
        low, high = np.uint64(room[block]), np.uint64(room[block + 1])
        for i in range(begin, end):
            for k in range(indptr[i], indptr[i + 1]):
                j, value = indices[k], gamma * data[k] * scales[i]
                if i < j < end:
                    high -= _ONE
                    columns[high], values[high] = j, value
                elif j != i:
                    outside = j < begin or j > i
                    columns[low] = j + scales.size * outside
                    values[low] = -value if outside else value
                    low += _ONE
            lower_ends[i], upper_starts[i] = low, high


@inlined
def sweep_down(parts: Triangles, block: int, source: Reals, t: Reals) -> float:
    """Solve (I − U)·t = source on a block, and return the sum of t."""
    edges, room, _, upper_starts, columns, values, _, _ = parts
    begin, i = np.uint64(edges[block]), np.uint64(edges[block + 1])
    k, total = np.uint64(upper_starts[i - _ONE]), np.float64(0)
    while i > begin:
        i -= _ONE
        value, until = source[i], upper_starts[i - _ONE] if i > begin else room[block + 1]
        while k < until:
            value += values[k] * t[columns[k]]
            k += _ONE
        t[i] = value
        total += value
    return total


@inlined
def sweep_up(
    parts: Triangles, block: int, source: Reals, shift: Any, swept: Reals, target: Reals
) -> None:
    """Write (I − L)⁻¹·(matrix·t + shift) to a block of `target`, after `sweep_down`.

    The second half of `swept` is t, and the first is scratch.
    """
    edges, room, lower_ends, _, columns, values, excess, scales = parts
    k, t = np.uint64(room[block]), swept[scales.size :]
    for i in range(np.uint64(edges[block]), np.uint64(edges[block + 1])):
        value = source[i] - excess[i] * t[i] + shift * scales[i]
        while k < lower_ends[i]:
            value += values[k] * swept[columns[k]]
            k += _ONE
        swept[i], target[i] = value, value + t[i]
