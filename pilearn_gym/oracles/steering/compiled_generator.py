"""The steered generator as a Numba type: a stock `Generator` with some methods replaced."""

import zlib
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_cast, overload_method, register_model
from numba.np.random.generator_core import NumPyRandomGeneratorTypeModel

from pilearn_gym._compile import inline_call
from pilearn_gym.oracles.steering.bits import draw_addresses
from pilearn_gym.oracles.steering.generator import Inversions
from pilearn_gym.oracles.steering.quantiles import quantile
from pilearn_gym.oracles.steering.sequence import next_double

_OVERLOAD = {"strict": False, "jit_options": {"forceinline": True}}


class SteeredType(types.NumPyRandomGeneratorType):
    """Converts to the stock type, so that functions with fixed signatures can take it."""

    def __init__(self) -> None:
        super().__init__("steered")
        # A simulator with cache=True keeps our code inside its own, filed under this name.
        source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
        self.name = f"SteeredGenerator{zlib.crc32(source)}"

    def can_convert_to(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == STOCK else None


STOCK, STEERED = numba.typeof(np.random.default_rng(0)), SteeredType()
_BITS = numba.typeof(np.random.PCG64(0))
register_model(SteeredType)(NumPyRandomGeneratorTypeModel)


@lower_cast(SteeredType, types.NumPyRandomGeneratorType)
def _as_stock(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return value


def assembler(kind: Any) -> Any:
    """Return an intrinsic that makes a generator from the addresses of its object and its point.

    The generator holds no reference, so Numba drops the code that would count them.
    """

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        draws = [context.get_constant(types.uintp, address) for address in draw_addresses()]
        bits = cgutils.create_struct_proxy(_BITS)(context, builder)
        bits.state = bits.state_address = values[1]
        bits.fnptr_next_uint64, bits.fnptr_next_uint32, bits.fnptr_next_double = draws
        rng = cgutils.create_struct_proxy(kind)(context, builder)
        rng.bit_generator = bits._getvalue()
        rng.parent = builder.inttoptr(values[0], context.get_value_type(types.pyobject))
        return rng._getvalue()

    draw_addresses()  # compiles, which must not happen in the middle of `generate`
    return intrinsic(lambda _context, rng, point: (kind(types.int64, types.int64), generate))


@intrinsic
def as_point(_context: Any, address: Any) -> Any:
    """Return the point at an address."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.uint64)(types.int64), generate


@intrinsic
def _point(_context: Any, rng: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = cgutils.create_struct_proxy(rng)(context, builder, values[0]).bit_generator
        address = cgutils.create_struct_proxy(_BITS)(context, builder, bits).state
        return builder.inttoptr(address, context.get_value_type(signature.return_type))

    return types.CPointer(types.uint64)(rng), generate


@overload_method(SteeredType, "random", **_OVERLOAD)
def _random(self: Any, size: Any = None) -> Any:
    def one(self: Any, size: Any = None) -> Any:
        return next_double(_point(self))

    def many(self: Any, size: Any = None) -> Any:
        values = np.empty(size)
        for i in range(values.size):
            values.flat[i] = next_double(_point(self))
        return values

    return one if _is_none(size) else many


def _inversion(kind: Any) -> Any:
    def one(self: Any, law: Any, a: Any, b: Any, size: Any) -> Any:
        return kind(_draw(self, law, a, b))

    def many(self: Any, law: Any, a: Any, b: Any, size: Any) -> Any:
        values = np.empty(size, kind)
        for i in range(values.size):
            values.flat[i] = _draw(self, law, a, b)
        return values

    return lambda self, law, a, b, size: one if _is_none(size) else many


@numba.njit(forceinline=True)
def _draw(rng: Any, law: int, a: float, b: float) -> float:
    # Inlined, only one law is left, and what constant parameters give is worked out once.
    value = inline_call(quantile(law, next_double(_point(rng)), np.float64(a), np.float64(b)))
    if np.isnan(value):
        raise ValueError("A distribution was given parameters outside its range.")
    return value


def _is_none(size: Any) -> bool:
    return size is None or isinstance(size, types.NoneType | types.Omitted)


def _standard_normal(self: Any, size: Any = None) -> Any:
    return self.normal(0.0, 1.0, size)


def _standard_exponential(self: Any, size: Any = None) -> Any:
    return self.exponential(1.0, size)


def _replace(name: str, method: Any) -> None:
    def choose(*arguments: Any, **keywords: Any) -> Any:
        return method

    choose.__wrapped__ = method  # type: ignore[attr-defined]
    overload_method(SteeredType, name, **_OVERLOAD)(choose)


overload_method(SteeredType, "_reals", **_OVERLOAD)(_inversion(np.float64))
overload_method(SteeredType, "_counts", **_OVERLOAD)(_inversion(np.int64))
_replace("standard_normal", _standard_normal)
_replace("standard_exponential", _standard_exponential)
for _name, _method in vars(Inversions).items():
    if not _name.startswith("_"):
        _replace(_name, _method)
