"""The linear system of a chain that leaks, solved in the way that suits its shape."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from pilearn_gym.exact.linear.elimination import Factors, Vector, factorise, substitute

_CHEAP_ELIMINATION = 1e9  # multiplications
_MAX_FILL = 200_000_000  # entries of L and U
_KRYLOV_STEPS = 400
_KRYLOV_RESTARTS = 6
_KRYLOV_RESIDUAL = 50 * np.finfo(np.longdouble).eps
_KRYLOV_ERROR = 1e-9


class ConvergenceError(ArithmeticError):
    """An exact method could not reach an answer that it can vouch for."""


class LeakySystem:
    """Solves (I − Q)x = b, where row i of Q sums to 1 − leak[i] and all states leak in the end."""

    def __init__(self, Q: sparse.csr_array, leak: Vector) -> None:
        self._moves = sparse.csr_array(Q - sparse.diags_array(Q.diagonal()))
        self._leak = leak
        self._factors: Factors | None = None
        self._order = np.arange(leak.size)
        self.error = 0.0  # relative error of a solution, beyond rounding
        if leak.size and not self._eliminate_if_narrow():
            # The solution for b = leak is all ones, which shows what the residual cannot.
            ones = self._krylov(leak, transposed=False)
            self.error = np.inf if ones is None else 1e-13 + float(np.abs(ones - 1).max())
            if self.error > _KRYLOV_ERROR:
                self._eliminate_in_sparse_order()

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        """Return x, or with `transposed` the x of xᵀ(I − Q) = bᵀ."""
        if not b.any():
            return np.zeros(b.size)
        if self._factors is None:
            if (x := self._krylov(b, transposed)) is not None:
                return x
            self._eliminate_in_sparse_order()
        assert self._factors is not None
        ordered, x = b[self._order], np.empty(b.size)
        substitute(self._factors, ordered, transposed)
        x[self._order] = ordered
        return x

    def _eliminate_if_narrow(self) -> bool:
        """Eliminate if some order keeps the entries near the diagonal, as a queue's are."""
        n = self._leak.size
        links = sparse.csr_array(self._moves + self._moves.T + sparse.eye_array(n))
        order = csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
        place = np.argsort(order)
        widths = place - np.minimum.reduceat(place[links.indices], links.indptr[:-1])
        if np.square(widths, dtype=float).sum() > _CHEAP_ELIMINATION:
            return False
        self._eliminate(order)
        return True

    def _eliminate_in_sparse_order(self) -> None:
        # SciPy offers its fill-reducing order only through a factorisation: ask for an empty one.
        pattern = sparse.csc_array(2 * sparse.eye_array(self._leak.size) - self._moves)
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

    def _krylov(self, b: Vector, transposed: bool) -> Vector | None:
        """Solve by BiCGSTAB, refined with residuals in extended precision. None if that stalls."""
        exact = self._moves.astype(np.longdouble)
        outflow = self._leak + exact.sum(axis=1)
        scale = (1 / outflow).astype(float)
        moves, exact = (self._moves.T, exact.T) if transposed else (self._moves, exact)
        operator = linalg.LinearOperator(
            moves.shape, lambda x: x - scale * (moves @ x), dtype=float
        )
        # BiCGSTAB breaks down on a sparse residual, which an uneven first guess avoids.
        x = np.abs(b / outflow).mean() * np.random.default_rng(0).random(b.size).astype(
            np.longdouble
        )
        size = np.inf
        for _ in range(_KRYLOV_RESTARTS + 1):
            residual = (b + exact @ x) / outflow - x
            size, before = np.abs(residual).max(), size
            if size <= _KRYLOV_RESIDUAL * np.abs(x).max():
                return x.astype(float)
            if not size < 0.1 * before:
                break
            with np.errstate(all="ignore"):
                target = (residual / size).astype(float)
                step, _ = linalg.bicgstab(operator, target, rtol=1e-7, maxiter=_KRYLOV_STEPS)
            x = x + size * step
        return None
