"""What a call to `learn` asks for, and how many samples it gets when it does not say."""

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

from pilearn_gym.oracles.oracle import Oracle

DEFAULT_DELTA = 0.05


class Request(NamedTuple):
    """The checked arguments of `learn`."""

    samples: int | None
    epsilon: float | None
    delta: float | None
    env: Any = None
    reset_options: dict[str, Any] | None = None

    @classmethod
    def of(cls, total_timesteps: Any, epsilon: Any, delta: Any) -> "Request":
        """Refuse arguments that make no sense."""
        if total_timesteps is not None and not (
            _is_between(total_timesteps, 0, 2**62) and total_timesteps == int(total_timesteps)
        ):
            raise ValueError(
                f"total_timesteps must be a whole number, 1 or more; got {total_timesteps!r}."
            )
        if epsilon is not None and not _is_between(epsilon, 0, math.inf):
            raise ValueError(f"epsilon must be a number above 0; got {epsilon!r}.")
        if delta is not None and not _is_between(delta, 0, 1):
            raise ValueError(f"delta must be a number between 0 and 1; got {delta!r}.")
        if delta is not None and epsilon is None:
            raise ValueError("delta is the probability of missing epsilon, so give epsilon too.")
        return cls(
            total_timesteps and int(total_timesteps),
            epsilon and float(epsilon),
            delta and float(delta),
        )


def check_reward_range(reward_range: Any) -> tuple[float, float] | None:
    """Return None or two finite numbers in order."""
    if reward_range is None:
        return None
    try:
        low, high = map(float, reward_range)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low <= high < math.inf:
        raise ValueError(f"reward_range must be finite (lowest, highest); got {reward_range!r}.")
    return low, high


def known_rewards(oracle: Oracle, with_zero: bool) -> tuple[float, float]:
    """Return the reward range, widened if need be to the 0 that follows a termination."""
    if oracle.reward_range is None:
        raise ValueError(
            "This env has no table to read the range of its rewards from. Pass "
            "reward_range=(lowest, highest)."
        )
    low, high = oracle.reward_range
    return (min(low, 0.0), max(high, 0.0)) if with_zero else (low, high)


def default_budget(oracle: Oracle) -> int:
    """The samples that `learn(env)` plans for. The env's size and kind set it, not the clock."""
    per_pair, least, most = (20_000, 10**6, 10**9) if oracle.fast else (500, 200_000, 10**6)
    if oracle.opens_states or not oracle.generative:  # the states are yet to be counted
        return most * (3 if oracle.opens_states else 1)
    return max(min(max(per_pair * _pairs(oracle), least), most), 100 * _pairs(oracle))


def extended_budget(oracle: Oracle, budget: int) -> int:
    """The most samples that `learn(env)` draws, if it has nearly settled at its default budget."""
    growth = 4 if oracle.generative else 8  # a walk spends most steps on getting to where it learns
    return max(min(max(growth * budget, 10**8 * oracle.fast), 10**9), budget)


def stopping_points(oracle: Oracle, budget: int, most: int) -> Iterator[int]:
    """Yield the samples at which a run with no budget asks whether to go on.

    The first comes late enough for rare outcomes to have shown, where that costs little time.
    """
    per_pair, least = (200, 10**7) if oracle.fast else (100, 100_000)
    samples = max(per_pair * _pairs(oracle) * oracle.generative, least)
    while 1.3 * samples < budget:
        yield samples
        samples *= 2
    while budget < most:
        yield budget
        budget *= 2
    yield most


def _pairs(oracle: Oracle) -> int:
    return oracle.mask.size if oracle.mask_grows else int(oracle.mask.sum())


def default_cap(oracle: Oracle) -> int:
    """The most samples that a certified run draws."""
    return max(5 * 10**8 if oracle.fast else 10**7, default_budget(oracle))


def refuse_endless(samples: float, oracle: Oracle, what: str) -> None:
    """Refuse a run that would take hours at best."""
    if samples > (10**11 if oracle.fast else 10**9):
        raise ValueError(
            f"{what} asks for {samples:.2g} samples, too many to finish. Give a larger epsilon, "
            "cap the run with total_timesteps, or use the default variant."
        )


def _is_between(value: Any, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high
