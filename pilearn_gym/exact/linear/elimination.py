"""Sparse Gaussian elimination without subtractions (Grassmann, Taksar and Heyman).

A chain that leaves a set of states once in 10¹⁶ steps makes an ordinary LU singular. Here each
pivot is the sum of the probabilities of leaving, not 1 minus that of staying, so no digit is lost.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import inlined, kernel
from pilearn_gym.exact.progress import report

Vector = NDArray[np.float64]

_SMALLEST_PIVOT = 1e-300
_WORK_A_CALL = 5_000_000  # multiplications. Python sees Ctrl-C only between calls


class Factors(NamedTuple):
    """Row i has its L entries in starts[i]:splits[i], and its U entries up to starts[i + 1]."""

    starts: NDArray[np.int64]
    splits: NDArray[np.int64]
    columns: NDArray[np.int32]
    values: Vector
    pivots: Vector


class Elimination(NamedTuple):
    """The matrix diag(exits + row sums of moves) − moves, its factors, and scratch arrays."""

    indptr: NDArray[np.int64]
    indices: NDArray[np.int32]
    data: Vector
    exits: Vector  # elimination adds to these
    factors: Factors
    row: Vector
    seen_in: NDArray[np.int64]  # starts at -1
    heap: NDArray[np.int64]
    later: NDArray[np.int64]

    @classmethod
    def room(cls, n: int, moves: int, fill: int) -> "Elimination":
        """Allocate for up to `n` states, `moves` moves, and `fill` entries of the factors."""
        starts, splits, indptr, heap, later = np.zeros((5, n + 1), np.int64)
        factors = Factors(starts, splits, np.empty(fill, np.int32), np.empty(fill), np.empty(n))
        matrix = indptr, np.empty(moves, np.int32), np.empty(moves), np.empty(n)
        return cls(*matrix, factors, np.empty(n), np.full(n, -1), heap, later)


def factorise(
    moves: sparse.csr_array, exits: Vector, max_entries: int, passes: float = np.inf
) -> Factors | None:
    """Factorise diag(exits + row sums of moves) − moves, or return None if it fills in too much.

    It also gives up once the rows so far have cost more than some `passes` over them.
    """
    n, done, spent = exits.size, 0, 0
    system = Elimination.room(n, moves.nnz, min(4 * (moves.nnz + n), n * n) + n)
    system.indptr[:], system.indices[:] = moves.indptr, moves.indices
    system.data[:], system.exits[:] = moves.data, exits
    while (done := eliminate(system, n, done, _WORK_A_CALL)) < n:
        report(f"eliminated {done:,} of {n:,} states")
        factors, spent = system.factors, spent + _WORK_A_CALL
        if spent > passes * (moves.indptr[done] + done) + _WORK_A_CALL:
            return None
        if factors.starts[done] + n > factors.values.size:
            if factors.values.size > max_entries:
                return None
            grow = 0, factors.values.size
            columns, values = np.pad(factors.columns, grow), np.pad(factors.values, grow)
            system = system._replace(factors=factors._replace(columns=columns, values=values))
    return system.factors


@kernel
def eliminate(system: Elimination, n: int, first_row: int, most_work: int) -> int:
    """Eliminate rows until all `n` are done, or room or work runs out. Return the rows finished."""
    indptr, indices, data, exits, factors, row, seen_in, heap, later = system
    starts, splits, columns, values, pivots = factors
    work = 0
    for i in range(first_row, n):
        used = starts[i]
        if used + n > values.size or work > most_work:
            return i
        heap[0] = n_later = 0
        # Scatter the row itself, then the U row of each earlier state that it can move to.
        source, weights, begin, end, share = indices, data, indptr[i], indptr[i + 1], 1.0
        while True:
            for entry in range(begin, end):
                j = source[entry]
                if seen_in[j] != i:
                    seen_in[j], row[j] = i, 0.0
                    if j < i:
                        _push(heap, j)
                    elif j > i:
                        later[n_later] = j
                        n_later += 1
                row[j] += share * weights[entry]
            work += end - begin + 10
            if heap[0] == 0:
                break
            k = _pop(heap)
            share = row[k] / pivots[k]
            columns[used], values[used] = k, share
            used += 1
            exits[i] += share * exits[k]
            source, weights, begin, end = columns, values, splits[k], starts[k + 1]
        splits[i] = used
        pivot = exits[i]
        for entry in range(n_later):
            columns[used + entry], values[used + entry] = later[entry], row[later[entry]]
            pivot += row[later[entry]]
        starts[i + 1] = used + n_later
        pivots[i] = pivot if pivot > _SMALLEST_PIVOT else _SMALLEST_PIVOT
    return n


@kernel
def substitute(factors: Factors, x: Vector, transposed: bool) -> None:
    """Replace the right-hand side `x` by the solution."""
    starts, splits, columns, values, pivots = factors
    if transposed:
        for i in range(x.size):
            x[i] /= pivots[i]
            for entry in range(splits[i], starts[i + 1]):
                x[columns[entry]] += values[entry] * x[i]
        for i in range(x.size - 1, -1, -1):
            for entry in range(starts[i], splits[i]):
                x[columns[entry]] += values[entry] * x[i]
    else:
        for i in range(x.size):
            for entry in range(starts[i], splits[i]):
                x[i] += values[entry] * x[columns[entry]]
        for i in range(x.size - 1, -1, -1):
            for entry in range(splits[i], starts[i + 1]):
                x[i] += values[entry] * x[columns[entry]]
            x[i] /= pivots[i]


# A binary heap with its length in slot 0. `heapq` needs a list, which a kernel cannot allocate.


@inlined
def _push(heap: NDArray[Any], value: int) -> None:
    heap[0] += 1
    slot = heap[0]
    while slot > 1 and heap[slot >> 1] > value:
        heap[slot] = heap[slot >> 1]
        slot >>= 1
    heap[slot] = value


@inlined
def _pop(heap: NDArray[Any]) -> Any:
    least, last = heap[1], heap[heap[0]]
    heap[0] -= 1
    slot, child = 1, 2
    while child <= heap[0]:
        child += child < heap[0] and heap[child + 1] < heap[child]
        if last <= heap[child]:
            break
        heap[slot] = heap[child]
        slot, child = child, 2 * child
    heap[slot] = last
    return least
