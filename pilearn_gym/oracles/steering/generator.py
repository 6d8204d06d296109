"""The `Generator` that a simulator is given while it is steered."""

import math
from typing import Any

import numpy as np

from pilearn_gym.oracles.steering import quantiles as laws
from pilearn_gym.oracles.steering.quantiles import quantile, quantiles
from pilearn_gym.oracles.steering.sequence import SampleIds, fill_uniforms

_SCALARS = frozenset({int, float, np.int64, np.float64})
_WIDEST_RANGE = 2**30  # a wider range of integers is taken to be asked for as a seed


class Inversions:
    """The methods that are drawn by inversion. Compiled simulators run this same code."""

    _reals: Any
    _counts: Any

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._reals(laws.NORMAL, loc, scale, size)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return self._reals(laws.LOGNORMAL, mean, sigma, size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return self._reals(laws.EXPONENTIAL, scale, 0.0, size)

    def weibull(self, a: Any, size: Any = None) -> Any:
        return self._reals(laws.WEIBULL, a, 0.0, size)

    def pareto(self, a: Any, size: Any = None) -> Any:
        return self._reals(laws.PARETO, a, 0.0, size)

    def rayleigh(self, scale: Any = 1.0, size: Any = None) -> Any:
        return self._reals(laws.RAYLEIGH, scale, 0.0, size)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return self._reals(laws.GAMMA, shape, scale, size)

    def chisquare(self, df: Any, size: Any = None) -> Any:
        return self._reals(laws.CHISQUARE, df, 0.0, size)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        return self._reals(laws.BETA, a, b, size)

    def geometric(self, p: Any, size: Any = None) -> Any:
        return self._counts(laws.GEOMETRIC, p, 0.0, size)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return self._counts(laws.POISSON, lam, 0.0, size)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._counts(laws.BINOMIAL, n, p, size)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._counts(laws.NEGATIVE_BINOMIAL, n, p, size)


class SteeredGenerator(Inversions, np.random.Generator):
    """A stock generator but for `Inversions`. Most of its other methods invert already."""

    def standard_normal(self, size: Any = None, *rest: Any, **more: Any) -> Any:
        if rest or more:  # a dtype, or an array to fill
            return super().standard_normal(size, *rest, **more)
        return self.normal(size=size)

    def standard_exponential(self, size: Any = None, *rest: Any, **more: Any) -> Any:
        if rest or more:
            return super().standard_exponential(size, *rest, **more)
        return self.exponential(size=size)

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return [np.random.Generator(bits) for bits in self.bit_generator.spawn(n_children)]

    def __reduce__(self) -> Any:
        return SteeredGenerator, (self.bit_generator,)

    def _reals(self, law: int, a: Any, b: Any, size: Any) -> Any:
        if size is None and type(a) in _SCALARS and type(b) in _SCALARS:
            value = quantile(law, self.random(), float(a), float(b))
            if value == value:
                return int(value) if law >= laws.GEOMETRIC else value
        shape = _shape(size, a, b)
        values = np.array(self.random(shape), order="C")
        columns = (np.array(np.broadcast_to(x, shape), float).ravel() for x in (a, b))
        quantiles(law, values.reshape(-1), *columns)
        if np.isnan(values).any():  # NumPy says what is wrong with the parameters
            takes_two = getattr(Inversions, laws.NAMES[law]).__code__.co_argcount == 4
            return getattr(np.random.Generator, laws.NAMES[law])(
                self, *(a, b)[: 1 + takes_two], size
            )
        values = values.astype(np.int64) if law >= laws.GEOMETRIC else values
        return values.item() if size is None and not shape else values

    _counts = _reals  # only Numba needs to know the type beforehand


class BatchGenerator(SteeredGenerator):
    """For one call of a vectorised simulator: along an axis of the batch's length, i is sample i's.

    Any other draw is loose: it comes from the bit generator, and is plain pseudo-random.

    Attributes:
        matched: the draws so far that were dealt out to the samples.
        trusted: how many may be. It falls to `matched` at the first array of another length, since
            a draw whose length varies may equal the batch's by chance.
    """

    def __init__(self, loose: Any, point: Any, sample_ids: SampleIds, trusted: float) -> None:
        super().__init__(loose)
        self._point, self._sample_ids, self._drawn = point, sample_ids, 0
        self.matched, self.trusted, self._loose = 0, trusted, loose

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        shape, n = _shape(size), self._sample_ids.size
        if shape and n not in shape:
            self.trusted = min(self.trusted, self.matched)
        belongs = (n in shape if n == 1 else shape.count(n) == 1) and self.matched < self.trusted
        if not belongs or out is not None or np.dtype(dtype) != np.float64:
            return super().random(size, dtype, out)
        axis = shape.index(n)
        numbers = np.empty((math.prod(shape) // n, n))
        fill_uniforms(self._point, self._sample_ids, self._drawn, numbers)
        self._drawn, self.matched = self._drawn + len(numbers), self.matched + 1
        stacked = numbers.reshape(*shape[:axis], *shape[axis + 1 :], n)
        return np.ascontiguousarray(np.moveaxis(stacked, -1, axis))

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        low, high = np.asarray(low, float), np.asarray(high, float)  # a Series would not broadcast
        shape, width = _shape(size, low, high), high - low
        if not (shape and np.all((width >= 0) & (width < np.inf))):
            return super().uniform(low, high, size)
        return low + width * self.random(shape)

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: bool = False,
    ) -> Any:
        least, most = (0, low) if high is None else (low, high)
        least, most = np.floor(np.asarray(least, float)), np.floor(np.asarray(most, float))
        shape, width = _shape(size, least, most), most - least + endpoint
        self._loose.seeded |= bool(np.any(width >= _WIDEST_RANGE))
        plain = np.all((width > 0) & (abs(least) + width < _WIDEST_RANGE))
        if not (shape and plain and np.dtype(dtype) in (np.int32, np.int64)):
            return super().integers(low, high, size, dtype, endpoint)
        return (least + np.floor(width * self.random(shape))).astype(dtype)


def _shape(size: Any, *parameters: Any) -> tuple[int, ...]:
    if size is None:
        return np.broadcast_shapes(*map(np.shape, parameters))
    return np.broadcast_shapes(size)
