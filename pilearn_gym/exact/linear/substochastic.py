"""The linear system of a substochastic matrix, solved in the way that suits its shape."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from pilearn_gym._compile import inlined, kernel
from pilearn_gym.exact.linear.elimination import Factors, Vector, factorise, substitute
from pilearn_gym.exact.linear.krylov import LooseSystem
from pilearn_gym.exact.linear.preconditioner import Indices, csr_arrays
from pilearn_gym.exact.linear.tarjan import strong_components

_CHEAP_ELIMINATION = 1e9  # multiplications
_ALWAYS_CHEAP, _HOPELESS = 1000, 500_000  # states: in all, and in one component
_PASSES_IN_ORDER = 200  # over the moves, that elimination by components may cost
_MAX_FILL = 200_000_000  # entries of L and U
_KRYLOV_STEPS = 1000
_KRYLOV_REDUCTION = 1e-5
_KRYLOV_ERROR = 1e-13


class ConvergenceError(ArithmeticError):
    """An exact method could not reach an answer that it can vouch for."""


class SubstochasticSystem:
    """Solves (I − Q)x = b, where row i of Q sums to 1 − exits[i] and every state is transient."""

    def __init__(self, Q: sparse.csr_array, exits: Vector) -> None:
        self._moves = narrow_indices(Q - sparse.diags_array(Q.diagonal()))
        self._exits = np.array(exits, dtype=float)
        self._factors: Factors | None = None
        self._order: np.ndarray = np.arange(exits.size)
        self.error = 0.0  # relative error of a solution, beyond rounding
        self._loose: dict[bool, LooseSystem] = {}
        if exits.size and not (self._eliminate_by_components() or self._eliminate_if_narrow()):
            # A residual of ρ leaves an error of at most ρ times the expected steps to a exits.
            steps = self._refine(np.ones(exits.size), False, lambda _: 0.5)
            if steps is None:
                self._eliminate_in_sparse_order()
            else:
                self._most_steps, self.error = 2 * steps.max(), _KRYLOV_ERROR

    def solve(self, b: Vector, transposed: bool = False) -> Vector:
        """Return x, or with `transposed` the x of xᵀ(I − Q) = bᵀ."""
        if not b.any():
            return np.zeros(b.size)
        ordered, x = b[self._order], np.empty(b.size)
        if self._factors is None:
            if (found := self._refine(ordered, transposed, self._allowed_residual)) is not None:
                x[self._order] = found
                return x
            self._eliminate_in_sparse_order()
            ordered = b[self._order]
        assert self._factors is not None
        substitute(self._factors, ordered, transposed)
        x[self._order] = ordered
        return x

    def _eliminate_by_components(self) -> bool:
        """Eliminate if the cycles are small or simple. With successors first, only they fill in.

        Otherwise keep the components in order, so that one sweep crosses all between the cycles.
        """
        if self._exits.size <= _ALWAYS_CHEAP:
            return False
        components = strong_components(*csr_arrays(self._moves)[:2])
        if not components.share_in_large(_HOPELESS):
            order = components.order
            moves, exits = self._moves[order][:, order], self._exits[order]
            self._factors = factorise(moves, exits, _MAX_FILL, _PASSES_IN_ORDER)
        if self._factors is not None:
            self._order = components.order
        elif components.starts.size > 2:
            self._reorder(np.argsort(components.labels(), kind="stable"))
        return self._factors is not None

    def _reorder(self, order: np.ndarray) -> None:
        self._moves = narrow_indices(self._moves[order][:, order])
        self._exits, self._order = self._exits[order], self._order[order]

    def _eliminate_if_narrow(self) -> bool:
        """Eliminate if some order keeps the entries near the diagonal, as a queue's are."""
        n = self._exits.size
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
        pattern = narrow_indices(2 * sparse.eye_array(self._exits.size) - self._moves).tocsc()
        sketch = linalg.spilu(pattern, drop_tol=1, fill_factor=1, diag_pivot_thresh=0)
        self._eliminate(np.argsort(sketch.perm_c))

    def _eliminate(self, order: np.ndarray) -> None:
        self._reorder(order)
        self._factors, self.error = factorise(self._moves, self._exits, _MAX_FILL), 0.0
        if self._factors is None:
            raise ConvergenceError(
                f"A chain of {order.size:,} states mixes too slowly to iterate and is too densely "
                "linked to eliminate. Try a discount, or a smaller model."
            )

    def _allowed_residual(self, size: float) -> float:
        return float(_KRYLOV_ERROR * size / self._most_steps)

    def _refine(
        self, b: Vector, transposed: bool, allowed: Callable[[float], float]
    ) -> Vector | None:
        """Add loose solutions until the residual is `allowed` for x's norm. None if they stall.

        The residual is updated, never recomputed, so x's own rounding sets no floor to it.
        """
        if transposed not in self._loose:
            self._loose[transposed] = LooseSystem(
                self._moves, 1, self._exits, transposed=transposed
            )
        arrays, norm = csr_arrays(self._moves), 1 if transposed else np.inf
        x, residual, before = np.zeros(b.size), b.astype(float), np.inf
        while (size := float(np.linalg.norm(residual, norm))) < before / 2:
            goal = allowed(float(np.linalg.norm(x, norm)))
            if size <= goal:
                return x
            # The last round need not go far, but it measures in another norm, so leave a margin.
            needed = min(goal / size / 30, 1e-3) if x.any() else 0
            step = (
                self._loose[transposed]
                .solve(residual, max(needed, _KRYLOV_REDUCTION), _KRYLOV_STEPS)
                .x
            )
            _subtract_product(*arrays, self._exits, step, transposed, residual, np.zeros(b.size))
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
    exits: Vector,
    x: Vector,
    transposed: bool,
    residual: Vector,
    carry: Vector,
) -> None:
    """Subtract (I − Q)x or its transpose, with no error but that of rounding each rate.

    Values enter only as differences, and a flow leaves one state just as it enters another.
    """
    for i in range(x.size):
        _add(residual, carry, i, -exits[i] * x[i])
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
