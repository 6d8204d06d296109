"""Confidence intervals that hold after every number of samples, so a proof may stop when it likes.

`docs/guarantees.md` derives them. `risk` is the probability that one is ever wrong.
"""

import math
from typing import Any

import numpy as np

from pilearn_gym.agents.learner import Floats

_BETS = 0.8 / 2.0 ** np.arange(16)  # the λ that are tried


def mean_radius(squares: Any, width: float, n: Any, risk: float) -> Any:
    """Return how far the mean of n samples, in a range of this width, may be off to one side.

    `squares` adds up the squared distance of each sample from the mean of those before it.
    """
    log, scaled = math.log(_BETS.size / risk), squares / (width or 1)
    least = np.inf
    for bet in _BETS:
        least = np.minimum(least, (width * log - (math.log1p(-bet) + bet) * scaled) / bet)
    return least / n


def radius_of(samples: Floats, low: float, high: float, risk: float) -> float:
    """Return `mean_radius` for samples between `low` and `high` that are all at hand."""
    centred = samples - (low + high) / 2
    before = np.append(0, np.cumsum(centred)[:-1] / np.arange(1, samples.size))
    return float(mean_radius(((centred - before) ** 2).sum(), high - low, samples.size, risk))


def probability_interval(hits: Any, n: Any, log_risk: Any) -> tuple[Floats, Floats]:
    """Return bounds on the probability of an event that happened `hits` times in n."""
    share, slack = hits / n, (np.log(n + 1) - log_risk) / n
    low = share - np.sqrt(2 * share * slack)
    high = share + slack + np.sqrt(slack * (slack + 2 * share))
    return np.maximum(low, 0), np.minimum(high, 1)


def is_lopsided(heads: Any, tails: Any, risk: float) -> Any:
    """Return whether these tosses are too uneven for a fair coin (Hoeffding, for every count)."""
    n = heads + tails
    return np.abs(heads - tails) > np.sqrt(2 * n * (math.log(2 / risk) + 2 * np.log(n + 1)))
