"""A NumPy bit generator whose numbers are those of `sequence`."""

import ctypes
from functools import cache
from typing import Any

import numba
import numpy as np

from pilearn_gym._compile import KERNEL_OPTIONS, cached
from pilearn_gym._internals import LOW_LEVEL, address_of
from pilearn_gym.oracles.steering import sequence
from pilearn_gym.oracles.steering.sequence import DRAWN, POINT_SIZE, Point

_PADDING = 16  # words on each side of a point, so that no two threads write to one cache line
_KEPT_ALIVE: list[Any] = []  # the functions whose addresses NumPy holds

_DRAWS = (
    (sequence.next_uint64, ctypes.c_uint64),
    (sequence.next_uint32, ctypes.c_uint32),
    (sequence.next_double, ctypes.c_double),
)
_pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class SteeredBits(np.random.BitGenerator):
    """Draws from `point`, a copy of the one given, in which the oracle sets each id.

    Attributes:
        seeded: whether its numbers have seeded another generator.
    """

    seeded = False

    def __new__(cls, seed: Any = None) -> Any:
        """NumPy and SciPy spawn by calling a bit generator's class with a seed. They get PCG64."""
        return super().__new__(cls) if isinstance(seed, np.ndarray) else np.random.PCG64(seed)

    def __init__(self, point: Point) -> None:
        super().__init__(seeds := _Seeds(0))
        seeds.bits, self.point = self, np.pad(point, _PADDING)[_PADDING:-_PADDING]
        # NumPy's C struct `bitgen_t`: the state, then next_uint64, _uint32, _double and _raw.
        struct = (ctypes.c_void_p * 5).from_address(_pointer_in(self.capsule, b"BitGenerator"))
        struct[:] = [self.point.ctypes.data, *draw_addresses(), draw_addresses()[0]]

    @property
    def state(self) -> Any:
        """The whole state, which can be set again."""
        return {"bit_generator": type(self).__name__, "state": self.point.tolist()}

    @state.setter
    def state(self, value: Any) -> None:
        self.point[:] = value["state"]

    def jumped(self, jumps: int = 1) -> np.random.BitGenerator:
        """Return a stream that is a function of the state and `jumps`, as NumPy's does."""
        self.seeded = True
        return np.random.PCG64(self.point.tolist()).jumped(jumps)

    def advance(self, delta: int) -> "SteeredBits":
        """Skip `delta` numbers."""
        self.point[DRAWN] = (int(self.point[DRAWN]) + delta) % 2**64
        return self

    def __reduce__(self) -> Any:
        return type(self), (self.point,)


class _Seeds(np.random.SeedSequence):
    """Spawns from the sample's next numbers, so that children differ from sample to sample."""

    bits: SteeredBits

    def spawn(self, n_children: int) -> list[Any]:
        self.bits.seeded = True
        return [np.random.SeedSequence(self.bits.random_raw(2)) for _ in range(n_children)]


@cache
def draw_addresses() -> tuple[int, ...]:
    """Return the addresses of C functions for next_uint64, next_uint32 and next_double."""
    return tuple((_compiled if LOW_LEVEL else _interpreted)(draw, kind) for draw, kind in _DRAWS)


def _compiled(draw: Any, _kind: Any) -> int:
    function = cached(numba.njit(draw.py_func, no_cpython_wrapper=True, **KERNEL_OPTIONS))
    _KEPT_ALIVE.append(function)
    return address_of(function, (numba.types.CPointer(numba.uint64),), for_c=True)


def _interpreted(draw: Any, kind: Any) -> Any:
    def call(address: int) -> Any:
        words = (ctypes.c_uint64 * POINT_SIZE).from_address(address)
        return np.asarray(draw(np.ctypeslib.as_array(words))).item()

    _KEPT_ALIVE.append(function := ctypes.CFUNCTYPE(kind, ctypes.c_void_p)(call))
    return ctypes.cast(function, ctypes.c_void_p).value
