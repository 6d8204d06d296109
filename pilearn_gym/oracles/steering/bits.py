"""A NumPy bit generator whose numbers are those of `sequence`."""

import ctypes
from functools import cache
from typing import Any

import numba
import numpy as np

from pilearn_gym._compile import KERNEL_OPTIONS, cached
from pilearn_gym.oracles.steering import sequence
from pilearn_gym.oracles.steering.sequence import POINT_SIZE, Point

_PADDING = 16  # words on each side of a point, so that no two threads write to one cache line

_DRAWS = (
    (sequence.next_uint64, ctypes.c_uint64),
    (sequence.next_uint32, ctypes.c_uint32),
    (sequence.next_double, ctypes.c_double),
)
_pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class SteeredBits(np.random.BitGenerator):
    """Draws from `point`, a copy of the one given, in which the oracle sets each ticket."""

    def __init__(self, point: Point) -> None:
        super().__init__(0)
        self.point = np.pad(point, _PADDING)[_PADDING:-_PADDING]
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

    def spawn(self, n_children: int) -> list[Any]:
        """Return stock bit generators, seeded from the sample's next numbers."""
        return [np.random.PCG64(self.random_raw(2)) for _ in range(n_children)]

    def __reduce__(self) -> Any:
        return type(self), (self.point,)


@cache
def draw_addresses() -> list[int]:
    """Return the addresses of C functions for next_uint64, next_uint32 and next_double."""
    return [address for address, _ in _c_functions()]


@cache  # this also keeps the code at the addresses alive
def _c_functions() -> list[tuple[Any, Any]]:
    wrap = _interpreted if numba.config.DISABLE_JIT else _compiled
    return [wrap(draw, kind) for draw, kind in _DRAWS]


def _compiled(draw: Any, _kind: Any) -> tuple[Any, Any]:
    function = cached(numba.njit(draw.py_func, no_cpython_wrapper=True, **KERNEL_OPTIONS))
    arguments = (numba.types.CPointer(numba.uint64),)
    function.compile(arguments)
    code = function.overloads[arguments]
    return code.library.get_pointer_to_function(code.fndesc.llvm_cfunc_wrapper_name), function


def _interpreted(draw: Any, kind: Any) -> tuple[Any, Any]:
    def call(address: int) -> Any:
        words = (ctypes.c_uint64 * POINT_SIZE).from_address(address)
        return np.asarray(draw(np.ctypeslib.as_array(words))).item()

    function = ctypes.CFUNCTYPE(kind, ctypes.c_void_p)(call)
    return ctypes.cast(function, ctypes.c_void_p).value, function
