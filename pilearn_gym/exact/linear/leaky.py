"""The linear system of a chain that leaks, solved in the way that suits its shape."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from pilearn_gym._compile import inlined, kernel
from pilearn_gym.exact.linear.elimination import Factors, Vector, factorise, substitute
from pilearn_gym.exact.linear.krylov import LooseSystem
from pilearn_gym.exact.linear.preconditioner import Indices, csr_arrays

_CHEAP_ELIMINATION = 1e9  # multiplications
_MAX_FILL = 200_000_000  # entries of L and U
_KRYLOV_STEPS = 1000
_KRYLOV_REDUCTION = 1e-5
_KRYLOV_ERROR = 1e-13


class ConvergenceError(ArithmeticError):
    """An exact method could not reach an answer that it can vouch for."""


class LeakySystem:
    """Solves (I − Q)x = b, where row i of Q sums to 1 − leak[i] and all states leak in the end."""

    def __init__(self, Q: sparse.csr_array, leak: Vector) -> None:
        self._moves = narrow_indices(Q - sparse.diags_array(Q.diagonal()))
        self._leak = np.array(leak, dtype=float)
        self._factors: Factors | None = None
        self._order = np.arange(leak.size)
        self.error = 0.0  # relative error of a solution, beyond rounding
        self._loose: dict[bool, LooseSystem] = {}
        if np.diff(self._moves.indptr).max(initial=0) <= 1 < leak.size:
            self._eliminate_paths()
        elif leak.size and not self._eliminate_if_narrow():
            # A residual of ρ leaves an error of at most ρ times the expected steps to a leak.
            steps = self._refine(np.ones(leak.size), False, lambda residual, _: residual <= 0.5)
            if steps is None:
                self._eliminate_in_sparse_order()
            else:
                self._most_steps, self.error = 2 * steps.max(), _KRYLOV_ERROR

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        """Return x, or with `transposed` the x of xᵀ(I − Q) = bᵀ."""
        if not b.any():
            return np.zeros(b.size)
        if self._factors is None:
            if (x := self._refine(b, transposed, self._is_accurate)) is not None:
                return x
            self._eliminate_in_sparse_order()
        assert self._factors is not None
        ordered, x = b[self._order], np.empty(b.size)
        substitute(self._factors, ordered, transposed)
        x[self._order] = ordered
        return x

    def _eliminate_paths(self) -> None:
        """Eliminate a chain that has no forks. With successors first, only its cycles fill in."""
        _, component = csgraph.connected_components(self._moves, connection="strong")
        self._eliminate(np.argsort(component, kind="stable"))

    def _eliminate_if_narrow(self) -> bool:
        """Eliminate if some order keeps the entries near the diagonal, as a queue's are."""
        n = self._leak.size
        links = narrow_indices(self._moves + self._moves.T + sparse.eye_array(n))
        order = csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
        place = np.argsort(order)
        widths = place - np.minimum.reduceat(place[links.indices], links.indptr[:-1])
        if np.square(widths, dtype=float).sum() > _CHEAP_ELIMINATION:
            return False
        self._eliminate(order)
        return True

    def _eliminate_in_sparse_order(self) -> None:
        # SciPy offers its fill-reducing order only through a factorisation: ask for an empty one.
        pattern = narrow_indices(2 * sparse.eye_array(self._leak.size) - self._moves).tocsc()
        sketch = linalg.spilu(pattern, drop_tol=1, fill_factor=1, diag_pivot_thresh=0)
        self._eliminate(np.argsort(sketch.perm_c))

    def _eliminate(self, order: np.ndarray) -> None:
        self._order, self.error = order, 0.0
        self._factors = factorise(self._moves[order][:, order], self._leak[order], _MAX_FILL)
        if self._factors is None:
            raise ConvergenceError(
                f"A chain of {order.size:,} states mixes too slowly to iterate and is too densely "
                "linked to eliminate. Try a discount, or a smaller model."
            )

    def _is_accurate(self, residual: float, size: float) -> bool:
        return bool(residual * self._most_steps <= _KRYLOV_ERROR * size)

    def _refine(
        self, b: Vector, transposed: bool, is_enough: Callable[[float, float], bool]
    ) -> Vector | None:
        """Add loose solutions until the norms of the residual and x suffice. None if that stalls.

        The residual is updated, never recomputed, so x's own rounding sets no floor to it.
        """
        if transposed not in self._loose:
            self._loose[transposed] = LooseSystem(self._moves, 1, self._leak, transposed=transposed)
        arrays, norm = csr_arrays(self._moves), 1 if transposed else np.inf
        x, residual, before = np.zeros(b.size), b.astype(float), np.inf
        while (size := float(np.linalg.norm(residual, norm))) < before / 2:
            if is_enough(size, float(np.linalg.norm(x, norm))):
                return x
            step = self._loose[transposed].solve(residual, _KRYLOV_REDUCTION, _KRYLOV_STEPS).x
            _subtract_product(*arrays, self._leak, step, transposed, residual, np.zeros(b.size))
            x, before = x + step, size
        return None


def narrow_indices(matrix: sparse.sparray) -> sparse.csr_array:
    """Return a matrix with 32-bit indices, which SciPy's graph routines want before 1.15."""
    P = matrix.tocsr()
    indices = (index.astype(np.int32, copy=False) for index in (P.indices, P.indptr))
    return sparse.csr_array((P.data, *indices), shape=P.shape)


@kernel
def _subtract_product(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    leak: Vector,
    x: Vector,
    transposed: bool,
    residual: Vector,
    carry: Vector,
) -> None:
    """Subtract (I − Q)x or its transpose, with no error but that of rounding each rate.

    Values enter only as differences, and a flow leaves one state just as it enters another.
    """
    for i in range(x.size):
        _add(residual, carry, i, -leak[i] * x[i])
        for k in range(indptr[i], indptr[i + 1]):
            j = int(indices[k])
            if transposed:
                _add(residual, carry, i, -data[k] * x[i])
                _add(residual, carry, j, data[k] * x[i])
            else:
                _add(residual, carry, i, data[k] * (x[j] - x[i]))
    for i in range(x.size):
        residual[i] += carry[i]


@inlined
def _add(sums: Vector, carry: Vector, i: int, term: float) -> None:
    """Add to sums[i], and keep what rounding drops in carry[i] (Knuth's two-sum)."""
    total = sums[i] + term
    taken = total - sums[i]
    carry[i] += (sums[i] - (total - taken)) + (term - taken)
    sums[i] = total
