"""Bounds from the Bellman residuals r + γPh − h of a frozen policy and h, and what they cost."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.learner import Floats, Learner
from pilearn_gym.agents.sampling.plan import apportion
from pilearn_gym.agents.sampling.sampler import Sampler
from pilearn_gym.agents.sampling.tally import Tally

_START_SHARE = 0.1  # of ε, for each side's error in the mean of h over starts that must be sampled
_MARGIN = 2.0  # on the allowance for luck: h has errors too, and a failed proof is wasted
_ROUNDING = 1e-13
_UNREACHABLE = 1e17  # samples


def bernstein_radius(variance: Any, width: float, n: Any, risk: float) -> Any:
    """A mean of n samples in a range of this width is off by more, to one side, at most this often.

    This is Theorem 4 of Maurer and Pontil, "Empirical Bernstein bounds and sample variance
    penalization" (2009).
    """
    log = math.log(2 / risk)
    return np.sqrt(2 * variance * log / n) + 7 * width * log / (3 * (n - 1))


class Residuals:
    """Freezes a learner's policy and h. Arrays run over the allowed pairs."""

    def __init__(
        self,
        learner: Learner,
        sampler: Sampler,
        reward_range: tuple[float, float],
        may_terminate: bool,
        rng: np.random.Generator,
    ) -> None:
        self._sampler, self._rng, self._may_terminate = sampler, rng, may_terminate
        self._mask, self._gamma = learner.problem.mask, learner.problem.gamma
        self._rewards, self._h = reward_range, learner.h()
        self._horizon = 1.0 if self._gamma is None else 1 / (1 - self._gamma)
        self._ahead = learner.problem.discount * self._h
        self._chosen = (learner.policy() > 0)[self._mask]
        span = np.ptp(np.append(self._ahead, 0) if may_terminate else self._ahead)
        self._width = reward_range[1] - reward_range[0] + span
        self._samples_starts = self._gamma is not None and not sampler.oracle.start_is_exact
        # An upper bound for each pair, a lower one for each state, and two for the start.
        self._events = int(self._mask.sum() + self._chosen.sum() + 2)
        self._counts = self._means = self._variances = np.empty(0)

    def measure(self, quotas: NDArray[np.int64]) -> None:
        """Draw fresh samples, at least 2 of each pair, and forget all earlier ones."""
        tally = Tally.of(self._by_pair(quotas), self._ahead)
        self._sampler.finish(tally, self._sampler.oracle.spent + int(quotas.sum()))
        self._means = (tally.means() - self._h[:, None])[self._mask]
        self._counts, self._variances = (
            tally.sums["count"][self._mask],
            tally.variances()[self._mask],
        )

    def bounds(self, risk: float, epsilon: float) -> tuple[float, float]:
        """Return bounds on the policy's value and the optimum that fail at most this often."""
        risk /= self._events
        radius = bernstein_radius(self._variances, self._width, self._counts, risk)
        radius += _ROUNDING * (np.abs(self._h).max() + np.abs(self._rewards).max())
        low, high = (self._means - radius)[self._chosen].min(), (self._means + radius).max()
        if self._gamma is not None:
            if self._may_terminate:
                low, high = min(low, 0), max(high, 0)
            level, error = self._start_value(risk, epsilon)
            low, high = level - error + low * self._horizon, level + error + high * self._horizon
        least, most = self.trivial_bounds()
        return float(max(low, least)), float(min(high, most))

    def trivial_bounds(self) -> tuple[float, float]:
        """Return the bounds that the reward range alone gives."""
        low, high = (reward * self._horizon for reward in self._rewards)
        if self._may_terminate:
            low, high = min(low, self._rewards[0]), max(high, self._rewards[1])
        return low, high

    def samples_to_reach(self, epsilon: float, risk: float) -> Floats:
        """Guess from the last measurement how many samples each pair needs for a width of ε."""
        half = epsilon / self._horizon * (0.5 - _START_SHARE * self._samples_starts)
        # The largest of many noisy means lies this many standard errors above the truth.
        luck = math.sqrt(2 * math.log(self._chosen.sum() + 1))
        error = np.sqrt(self._variances / self._counts)
        offset = self._means - self._centre()
        surely_off = np.where(self._chosen, np.abs(offset), offset) - (luck + 1) * error
        surely_below = np.where(self._chosen, 0, -offset - 2 * error)
        room = half - np.maximum(surely_off, 0) + np.maximum(surely_below, 0)

        # Solve a/√n + b/n = room for n.
        log = math.log(2 * self._events / risk)
        a = (math.sqrt(2 * log) + _MARGIN * luck) * np.sqrt(self._variances)
        b = 1.2 * 7 * self._width * log / 3
        with np.errstate(divide="ignore", invalid="ignore"):
            n = ((a + np.sqrt(a * a + 4 * b * room)) / (2 * room)) ** 2
        return np.ceil(np.where(room > 0, np.minimum(n, _UNREACHABLE), _UNREACHABLE)) + 2

    def narrowest_for(self, total: int, risk: float) -> NDArray[np.int64]:
        """Split `total` samples so that the bounds come out about as narrow as they can."""
        wide = 1e3 * (self._width + np.ptp(self._means) or 1) * self._horizon
        narrow = 1e-12 * wide
        for _ in range(30):
            middle = math.sqrt(wide) * math.sqrt(narrow)
            affordable = self.samples_to_reach(middle, risk).sum() <= total
            wide, narrow = (middle, narrow) if affordable else (wide, middle)
        return self.spread(self.samples_to_reach(wide, risk), total)

    def spread(self, shares: NDArray[Any], total: int) -> NDArray[np.int64]:
        """Give each allowed pair 2 samples, and split the rest of `total` by the shares."""
        shares = shares[self._mask] if shares.ndim == 2 else shares
        return 2 + apportion(shares.astype(float), total - 2 * shares.size)

    def gains_differ(self, epsilon: float) -> bool:
        """Whether the policy's residuals clearly disagree, as they do on a multichain model."""
        if self._gamma is not None or not self._means.size:
            return False
        error = 4 * np.sqrt(self._variances / self._counts)[self._chosen]
        means = self._means[self._chosen]
        return bool((means - error).max() - (means + error).min() > epsilon)

    def _centre(self) -> float:
        """Return the value that the chosen pairs' residuals share if h is right."""
        if self._may_terminate:
            return 0.0
        means, precision = self._means[self._chosen], self._counts[self._chosen]
        return float(np.average(means, weights=precision))

    def _start_value(self, risk: float, epsilon: float) -> tuple[float, float]:
        """Return the mean of h over the start distribution, and a bound on its error."""
        oracle = self._sampler.oracle
        if not self._samples_starts:
            return float(oracle.start @ self._h), 0.0
        span, room, log = np.ptp(self._h), 0.8 * _START_SHARE * epsilon, math.log(2 / risk)
        variance = oracle.start @ (self._h - oracle.start @ self._h) ** 2
        wanted = 2 * variance * log / room**2 + 14 * span * log / (3 * room)
        n = 2 + int(min(wanted, self._counts.sum()))
        values = self._h[oracle.draw_starts(n, self._rng)]
        return values.mean(), bernstein_radius(values.var(ddof=1), span, n, risk)

    def _by_pair(self, values: NDArray[np.int64]) -> NDArray[np.int64]:
        table = np.zeros(self._mask.shape, np.int64)
        table[self._mask] = values
        return table
