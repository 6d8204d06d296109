"""A chain's linear system, solved loosely by preconditioned BiCGSTAB in one compiled loop."""

from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import KERNEL_OPTIONS, UNWRAPPED, inlined, kernel
from pilearn_gym._threads import ONE_THREAD, Threads
from pilearn_gym.exact.linear.elimination import Vector
from pilearn_gym.exact.linear.preconditioner import Reals, Triangles, split, sweep_down, sweep_up
from pilearn_gym.exact.progress import report

_ENTRIES_A_CALL = 100_000_000  # Python sees Ctrl-C only between calls
_LEAST_COSINE = 0.7  # Sleijpen and van der Vorst's guard against a vanishing ω
_NOT_SUBNORMAL = 1e-20  # subnormal numbers are a hundred times slower
_BROKEN = 1e30

# An iteration has four phases, each of which needs sums over all blocks from the one before.
_BEGIN, _BEGIN_LEVEL, _WEIGH_LEVEL = -3, -2, -1
_NEW_DIRECTION, _APPLY_TO_DIRECTION, _HALF_STEP, _APPLY_TO_RESIDUAL = range(4)
_X, _R, _SHADOW, _P, _V, _Z = range(6)
_ALPHA, _BETA, _OMEGA, _RHO, _FIRST_SQUARE, _SQUARE, _LEVEL_WEIGHT = range(7)


class Rough(NamedTuple):
    """A loose solution, the share of the residual that is left, and the iterations it took."""

    x: Vector
    left: float
    iterations: int


class LooseSystem:
    """Solves ((1 + damping)·I − γP)·x = b loosely, where rows of P fall short of 1 by `ending`.

    With `transposed`, Pᵀ takes P's place. Single precision halves the memory and its traffic,
    and serves while x is under about 10⁵ times b. P is not kept.
    """

    def __init__(
        self,
        P: sparse.csr_array,
        gamma: float,
        ending: Vector,
        damping: float = 0.0,
        *,
        transposed: bool = False,
        single: bool = False,
        threads: Threads = ONE_THREAD,
    ) -> None:
        real = np.float32 if single else np.float64
        with np.errstate(all="ignore"):
            self._parts = split(P, gamma, ending, damping, transposed, real, threads)
        self._threads = threads

    def solve(self, b: Vector, reduction: float, iterations: int, *, level: bool = False) -> Rough:
        """Shrink the residual by `reduction`, or as far as `iterations` go. x is always finite.

        With `level`, the equations need to hold only up to a constant that is common to all.
        """
        parts, n, size = self._parts, b.size, max(b.max(), -b.min())
        if not 0 < size < np.inf:
            return Rough(np.zeros(n), float(size != 0), 0)
        n_blocks, real = parts.edges.size - 1, parts.values.dtype
        vectors, swept = np.zeros((6, n), real), np.zeros(2 * n, real)
        sums, scalars = np.zeros((2, n_blocks, 5)), np.zeros((n_blocks, 7))
        phase, final = _BEGIN, 4 * iterations
        alone = min(self._threads.count, n_blocks) == 1
        stride = 1 + alone * (_ENTRIES_A_CALL // (parts.values.size + 4 * n))
        with np.errstate(all="ignore"):
            np.divide(b, size, out=vectors[_R])
            vectors[_R] *= parts.scales
            vectors[_R] += _NOT_SUBNORMAL
            run = partial(_run, parts, vectors, swept, sums, scalars, reduction**2, level, final)
            while True:
                stop = phase + stride
                phase = self._threads.share(partial(run, phase, stop), n_blocks)
                if phase < stop:
                    break
                report()
            del run, swept
            x = np.multiply(vectors[_X], size, dtype=float)
            left = float(np.sqrt(scalars[0, _SQUARE] / scalars[0, _FIRST_SQUARE]))
            if not (left < 1 and np.isfinite(x.sum())):
                x[:], left = 0, 1.0
        return Rough(x, left, phase // 4)


@kernel
def _run(
    parts: Triangles,
    vectors: Reals,
    swept: Reals,
    sums: Vector,
    scalars: Vector,
    goal: float,
    level: bool,
    final: int,
    phase: int,
    stop: int,
    first: int,
    last: int,
) -> int:
    """Take some blocks through the phases up to `stop`. Return an earlier phase if it was the last.

    Each block works out the same scalars for itself, so threads share nothing that they write.
    """
    real, t = swept.dtype.type, swept[parts.scales.size :]
    while phase < stop:
        kind, done = phase & 3 if phase >= 0 else phase, False
        for block in range(first, last):
            own, found = scalars[block], sums[phase & 1, block]
            begin, end = parts.edges[block], parts.edges[block + 1]
            done = _steer(phase, sums[~phase & 1], own, goal, level) or phase == final
            source, target, shift = _R, _Z, own[_LEVEL_WEIGHT] * _total(sums[~phase & 1], 0)
            if kind == _BEGIN:
                target = _SHADOW
            elif kind == _BEGIN_LEVEL:
                source, shift = _P, 1.0  # p is still 0
            elif kind == _WEIGH_LEVEL:
                source = _Z
            elif kind < _HALF_STEP:
                source, target = _P, _V
            if kind in (_NEW_DIRECTION, _HALF_STEP):
                _move(phase, own, vectors, t, begin, end)
            if kind in (_NEW_DIRECTION, _HALF_STEP, _WEIGH_LEVEL):
                found[0] = 0 if done else sweep_down(parts, block, vectors[source], t)
            else:
                sweep_up(parts, block, vectors[source], real(shift), swept, vectors[target])
                _dots(vectors[_SHADOW], vectors[source], vectors[target], begin, end, found)
        if done:
            break
        phase += 1
    return phase


@inlined
def _steer(phase: int, sums: Vector, own: Vector, goal: float, level: bool) -> bool:
    """Update BiCGSTAB's scalars from the last phase's sums, and say whether to stop."""
    first = _total(sums, 0)
    if phase == _BEGIN_LEVEL:
        own[_RHO] = own[_SQUARE] = own[_FIRST_SQUARE] = first
    elif phase == 0:
        # Adding this multiple of Σx to every equation moves the zero eigenvalue to about 1.
        own[_LEVEL_WEIGHT] = level / first
    elif phase > 0 and phase & 3 == _HALF_STEP:
        alpha = own[_RHO] / first
        own[_ALPHA] = alpha if abs(alpha) < _BROKEN else 0.0
        return not abs(alpha) < _BROKEN
    elif phase > 0 and phase & 3 == _NEW_DIRECTION:
        rz, zz, rr = _total(sums, 1), _total(sums, 2), _total(sums, 4)
        omega = np.copysign(max(abs(rz), _LEAST_COSINE * np.sqrt(zz * rr)), rz) / zz
        omega = omega if abs(omega) < _BROKEN else np.float64(0)
        rho = _total(sums, 3) - omega * first
        own[_BETA] = rho / own[_RHO] * own[_ALPHA] / omega
        own[_OMEGA], own[_RHO], own[_SQUARE] = omega, rho, abs(rr + omega * (omega * zz - 2 * rz))
        return not (goal < own[_SQUARE] / own[_FIRST_SQUARE] < _BROKEN > abs(own[_BETA]))
    return False


@inlined
def _move(phase: int, own: Vector, vectors: Reals, t: Reals, begin: int, end: int) -> None:
    """Add the last sweep's step to x, and update the residual r and the direction p."""
    x, r, p, v, z = vectors[_X], vectors[_R], vectors[_P], vectors[_V], vectors[_Z]
    real, block = t.dtype.type, range(np.uint64(begin), np.uint64(end))
    alpha, beta, omega = real(own[_ALPHA]), real(own[_BETA]), real(own[_OMEGA])
    if phase == 0:
        for i in block:
            r[i] = p[i] = vectors[_SHADOW, i]
    elif phase & 3 == _NEW_DIRECTION:
        for i in block:
            x[i] += omega * t[i]
            r[i] -= omega * z[i]
            p[i] = r[i] + beta * (p[i] - omega * v[i])
    else:
        for i in block:
            x[i] += alpha * t[i]
            r[i] -= alpha * v[i]


@numba.njit(fastmath={"reassoc"}, **UNWRAPPED, **KERNEL_OPTIONS)
def _dots(shadow: Reals, r: Reals, z: Reals, begin: int, end: int, out: NDArray[Any]) -> None:
    """Write shadow·z, r·z, z·z, shadow·r and r·r. Free reordering lets the sums use SIMD."""
    sz = rz = zz = sr = rr = 0.0
    for i in range(np.uint64(begin), np.uint64(end)):
        a, b, c = np.float64(shadow[i]), np.float64(r[i]), np.float64(z[i])
        sz, rz, zz, sr, rr = sz + a * c, rz + b * c, zz + c * c, sr + a * b, rr + b * b
    out[0], out[1], out[2], out[3], out[4] = sz, rz, zz, sr, rr


@inlined
def _total(sums: Vector, column: int) -> Any:
    total = np.float64(0)
    for block in range(len(sums)):
        total += sums[block, column]
    return total
