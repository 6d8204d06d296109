"""Checks on a model's raw numbers, made before anything is sized by them."""

from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilearn_gym._warnings import warn

MAX_PAIRS = 100_000_000
LEAST_PROBABILITY = -1e-12  # up to 0 it counts as 0, since rounding can take 1 − p − q below that

_EXACT = 1e-13  # closer sums are left alone, so that writing and reading changes no digit
_FLOAT32_NOISE = 1e-6
_CUT_TAIL = 2e-3
_COARSEST_ROUNDING = 0.025
_LONG_TAIL = 0.05


class ModelError(ValueError):
    """A wrong model. `rows` are the input transitions at fault, so a reader can name lines."""

    def __init__(self, message: str, rows: Sequence[int] | NDArray[Any] = ()) -> None:
        super().__init__(message)
        self.rows = [int(row) for row in rows]


def require_count(at_least: int = 1, **counts: object) -> None:
    """Refuse a parameter that is not a whole number of at least `at_least`."""
    for name, count in counts.items():
        if not isinstance(count, Integral) or int(count) < at_least:
            raise ValueError(f"{name} must be a whole number, {at_least} or more; got {count!r}.")


def require_probability(at_most: float = 1, **probabilities: object) -> None:
    """Refuse a parameter that is not a probability of at most `at_most`."""
    for name, probability in probabilities.items():
        if not isinstance(probability, Real) or not 0 <= float(probability) <= at_most + 1e-12:
            raise ValueError(
                f"{name} must be a probability from 0 to {at_most}; got {probability!r}."
            )


def as_floats(values: ArrayLike, name: str) -> NDArray[np.float64]:
    """Convert to floats, or say which argument is not numeric."""
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a regular array of numbers: {error}") from None


def as_durations(durations: ArrayLike) -> NDArray[np.float64]:
    """Convert to floats. NumPy would turn time spans into counts of a unit that nobody chose."""
    first = next(iter(durations), None) if isinstance(durations, list | tuple) else None
    for given in durations, first:
        if getattr(getattr(given, "dtype", None), "kind", None) in ("m", "M"):
            raise ModelError(
                "durations must be plain numbers. Divide time spans by your unit of time, such "
                'as np.timedelta64(1, "h").'
            )
    return as_floats(durations, "durations")


def as_indices(values: ArrayLike, name: str, limit: int | None = None) -> NDArray[np.int64]:
    """Convert to whole numbers from 0 up to, but not including, `limit`."""
    array = np.asarray(values)
    if array.dtype.kind not in "iu":
        array = as_floats(array, name)
    end = MAX_PAIRS if limit is None else limit
    valid = (array >= 0) & (array < end)
    if array.dtype.kind == "f":
        valid &= array == np.floor(array)
    if not valid.all():
        row = int(np.argmin(valid))
        reason = " (the size limit)" if limit is None else ""
        raise ModelError(
            f"{name} must be whole numbers from 0 to {end - 1:,}{reason}; got {array.flat[row]}.",
            [row],
        )
    return array.astype(np.int64, copy=False)


def check_size(n_states: int, n_actions: int, rows: Sequence[int] = ()) -> None:
    """Refuse a problem whose per-pair arrays would not fit in memory."""
    if n_states * n_actions > MAX_PAIRS:
        raise ModelError(
            f"{n_states:,} states × {n_actions:,} actions is past the size limit of "
            f"{MAX_PAIRS:,} state-action pairs.",
            rows,
        )


def as_mask(mask: ArrayLike, n_states: int, n_actions: int) -> NDArray[np.bool_]:
    """Convert to an (S, A) array that is True where an action is allowed."""
    array = np.asarray(mask)
    if array.shape != (n_states, n_actions):
        raise ModelError(f"mask must have shape {(n_states, n_actions)}; got {array.shape}.")
    if array.dtype != bool and not np.isin(array, (0, 1)).all():
        raise ModelError("mask must hold only True (allowed) and False (not).")
    return np.array(array, dtype=bool, order="C")


def as_start(start: ArrayLike | None, n_states: int) -> NDArray[np.float64]:
    """Turn None (state 0), a state or a distribution into a distribution."""
    if start is None or np.ndim(start) == 0:
        distribution = np.zeros(n_states)
        distribution[as_indices(0 if start is None else start, "start states", n_states)] = 1
        return distribution
    distribution = as_floats(start, "start").copy()
    if distribution.shape != (n_states,):
        raise ModelError(
            f"start must be a state or {n_states} probabilities; got shape {distribution.shape}."
        )
    total = distribution.sum()
    if not ((distribution >= 0).all() and abs(total - 1) <= rounding_slack(distribution)):
        raise ModelError(
            f"The start probabilities must be at least 0 and sum to 1; they sum to {total:.10g}."
        )
    return distribution if abs(total - 1) <= _EXACT else distribution / total


def rounding_slack(probabilities: NDArray[np.float64]) -> float:
    """How far from 1 these may sum through rounding alone: 0.33 three times is fine."""
    for decimals in (2, 3, 4):
        if np.allclose(probabilities, probabilities.round(decimals), rtol=0, atol=1e-7):
            lost = 0.49 * np.count_nonzero(probabilities) / 10**decimals
            return float(np.clip(lost, _CUT_TAIL, _COARSEST_ROUNDING))
    return _CUT_TAIL


def rescale(
    probabilities: NDArray[np.float64],
    offsets: NDArray[np.int64],
    rows: NDArray[np.int64],
    name_pair: Callable[[int], str],
    any_sum: bool,
) -> None:
    """Make each pair's probabilities sum to 1 in place.

    Unless `any_sum` will do, refuse a sum that rounding cannot explain.
    """
    pairs = np.flatnonzero(np.diff(offsets))
    sums = np.add.reduceat(probabilities, offsets[pairs])
    miss = np.abs(sums - 1)

    def complaint(k: int) -> str:
        return f"The probabilities of {name_pair(pairs[k])} sum to {sums[k]:.10g}, not 1."

    for k in [] if any_sum else np.flatnonzero(miss > _CUT_TAIL).tolist():
        span = slice(offsets[pairs[k]], offsets[pairs[k] + 1])
        if miss[k] > rounding_slack(probabilities[span]):
            advice = "If they are only weights, or a tail was cut off, pass normalise=True."
            if sums[k] < 1 - _LONG_TAIL:  # rescaling would hide the usual cause
                advice = f"An outcome may be missing, or a name misspelt. {advice}"
            if np.mean(miss > _LONG_TAIL) >= 0.5:  # a slip spoils few pairs, and rates most
                advice += (
                    " If they are rates in continuous time, rescaling would lose the time that a "
                    "step takes: use TabularMDP.from_rates, or call a table's column rate."
                )
            raise ModelError(f"{complaint(k)} {advice}", rows[span])
    if miss.max() > _FLOAT32_NOISE and not any_sum:
        warn(
            f"{complaint(int(miss.argmax()))} That looks like rounding, so "
            f"{np.count_nonzero(miss > _FLOAT32_NOISE):,} such pair(s) were rescaled to sum to 1."
        )
    if miss.max() > _EXACT:
        probabilities /= np.repeat(np.where(miss > _EXACT, sums, 1.0), np.diff(offsets)[pairs])
