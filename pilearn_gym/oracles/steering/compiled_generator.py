"""The steered generator as a Numba type: a stock `Generator` with some methods replaced."""

import zlib
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload_method

from pilearn_gym._internals import inline_call, register_generator, state_of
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


STOCK, STEERED = numba.typeof(np.random.default_rng(0)), SteeredType()
register_generator(SteeredType, STOCK)


@overload_method(SteeredType, "random", **_OVERLOAD)
def _random(self: Any, size: Any = None) -> Any:
    def one(self: Any, size: Any = None) -> Any:
        return next_double(state_of(self))

    def many(self: Any, size: Any = None) -> Any:
        values = np.empty(size)
        for i in range(values.size):
            values.flat[i] = next_double(state_of(self))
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
    value = inline_call(quantile(law, next_double(state_of(rng)), np.float64(a), np.float64(b)))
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
