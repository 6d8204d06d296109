"""Drawing from a distribution by inverting one uniform number.

NumPy's quicker methods read low bits or use a varying count of numbers, which undoes the low
discrepancy of quasi-Monte Carlo numbers.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, kernel
from pilearn_gym._internals import special

# The laws, under the names of their `Generator` methods. From GEOMETRIC on they draw whole numbers.
NAMES = (
    *("normal", "lognormal", "exponential", "weibull", "pareto", "rayleigh"),
    *("gamma", "chisquare", "beta", "geometric", "poisson", "binomial", "negative_binomial"),
)
NORMAL, LOGNORMAL, EXPONENTIAL, WEIBULL, PARETO, RAYLEIGH = range(6)
GAMMA, CHISQUARE, BETA, GEOMETRIC, POISSON, BINOMIAL, NEGATIVE_BINOMIAL = range(6, 13)

_SHORT_WALK = 200.0  # up to this mean, adding up the probabilities from 0 is quicker than a search
_LARGEST = 2.0**62


_ndtri = special("ndtri", 1)
_gammaincc, _gammaincinv = special("gammaincc", 2), special("gammaincinv", 2)
_betainc, _betaincinv = special("betainc", 3), special("betaincinv", 3)


@kernel
def quantile(law: int, u: float, a: float, b: float) -> float:
    """Return the law's quantile at u, given its one or two parameters; NaN if they are invalid."""
    u = max(u, 2.0**-53)  # a multiple of this, so 1 − u is exact
    if law >= POISSON:
        return _count(law, u, a, b)
    if law == GEOMETRIC and 0 < a <= 1:
        return min(np.floor(math.log(1 - u) / math.log1p(-a)) + 1, _LARGEST) if a < 1 else 1.0
    if law <= LOGNORMAL and b >= 0:
        normal = a + b * _ndtri(u, 0)
        return normal if law == NORMAL else np.exp(normal)
    if law == EXPONENTIAL and a >= 0:
        return -a * math.log(1 - u)
    if law == WEIBULL and a >= 0:
        return (-math.log(1 - u)) ** (1 / a) if a else 0.0
    if law == PARETO and a > 0:
        return np.expm1(-math.log(1 - u) / a)
    if law == RAYLEIGH and a >= 0:
        return a * math.sqrt(-2 * math.log(1 - u))
    if law == GAMMA and a >= 0 and b >= 0:
        return b * _gammaincinv(a, u, 0) if a else 0.0
    if law == CHISQUARE and a > 0:
        return 2 * _gammaincinv(a / 2, u, 0)
    if law == BETA and a > 0 and b > 0:
        return _betaincinv(a, b, u, 0)
    return math.nan


@kernel
def quantiles(law: int, u: NDArray[Any], a: NDArray[Any], b: NDArray[Any]) -> None:
    """Replace each u by its quantile."""
    for i in range(u.size):
        u[i] = quantile(law, u[i], a[i], b[i])


@inlined
def _count(law: int, u: float, a: float, b: float) -> float:
    """Invert Poisson(a), Binomial(a, b) or NegativeBinomial(a, b)."""
    if law == POISSON and 0 <= a < _LARGEST:
        if a <= _SHORT_WALK:
            return _walk(u, math.exp(-a), 0.0, a)
        return _search(law, u, a, b, a, a)
    if law == BINOMIAL and 0 <= a < _LARGEST and 0 <= b <= 1:
        n, p = np.floor(a), min(b, 1 - b)
        if n * p > _SHORT_WALK:
            return _search(law, u, n, b, n * b, n * p * (1 - p))
        odds = p / (1 - p)
        none = math.exp(n * math.log1p(-p))
        rarer = min(_walk(u if p == b else 1 - u, none, -odds, (n + 1) * odds), n)
        return rarer if p == b else n - rarer
    if law == NEGATIVE_BINOMIAL and a > 0 and 0 < b <= 1 and a / b < _LARGEST:
        mean = a * (1 - b) / b
        if mean <= _SHORT_WALK:
            return _walk(u, b**a, 1 - b, (a - 1) * (1 - b))
        return _search(law, u, a, b, mean, mean / b)
    return math.nan


@inlined
def _walk(u: float, mass: float, alpha: float, beta: float) -> float:
    """Invert a law with P(0) = `mass` and P(k) = (α + β/k)·P(k − 1), from 0 upwards."""
    k, below = 0.0, mass
    while below <= u:
        k += 1
        mass *= alpha + beta / k
        if below + mass <= below:  # rounding has left the sum short of u
            break
        below += mass
    return k


@inlined
def _search(law: int, u: float, a: float, b: float, mean: float, variance: float) -> float:
    """Find the least k with P(X ≤ k) > u, from the normal approximation outwards."""
    high = max(np.floor(mean + math.sqrt(variance) * _ndtri(u, 0) + 0.5), 0.0)
    low, step = high - 1, 1.0
    while _distribution(law, high, a, b) <= u:
        low, high, step = high, high + step, 2 * step
    while low >= 0 and _distribution(law, low, a, b) > u:
        low, high, step = max(low - step, -1.0), low, 2 * step
    while low < np.floor((low + high) / 2) < high:
        middle = np.floor((low + high) / 2)
        low, high = (low, middle) if _distribution(law, middle, a, b) > u else (middle, high)
    return high


@inlined
def _distribution(law: int, k: float, a: float, b: float) -> float:
    if law == POISSON:
        return _gammaincc(k + 1, a, 0)
    if law == BINOMIAL:
        return 1 - _betainc(k + 1, a - k, b, 0) if k < a else 1.0
    return _betainc(a, k + 1, b, 0)
