"""One attempt at a proof: freeze a learner, and sample where the bounds on its value are loose."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.guarantees.confidence import radius_of
from pilearn_gym.agents.guarantees.evidence import Evidence, Intervals
from pilearn_gym.agents.guarantees.optimism import Optimist
from pilearn_gym.agents.learner import Floats, Learner
from pilearn_gym.agents.sampling.plan import apportion
from pilearn_gym.agents.sampling.sampler import Sampler

_EVEN_SHARE = 0.05  # of the samples go to all pairs alike
_LARGEST_RISE = 2.0  # a round adds at most this many times a pair's samples, if it can
_TOLERANCE = 0.005  # of ε, for each solve
_LEAST_WORK = 2_000_000  # transitions that a solve may read; else as many as there are samples
_START_RISK = 0.1  # of the risk, for starts that must be sampled
_START_ERROR = 0.04  # of the width, for each side's error from those starts


class Bounds(NamedTuple):
    """lower ≤ the policy's value ≤ the optimum ≤ upper."""

    lower: float
    upper: float

    @property
    def width(self) -> float:
        """The most that the policy can fall short."""
        return self.upper - self.lower


class Proof:
    """Bounds that narrow with each round. They all hold together, but for `risk`.

    Attributes:
        bounds: the latest; at first, those that the reward range alone gives.
        blame: each allowed pair's part in their width.
    """

    def __init__(
        self,
        learner: Learner,
        sampler: Sampler,
        rewards: tuple[float, float],
        risk: float,
        rng: np.random.Generator,
    ) -> None:
        problem, oracle = learner.problem, sampler.oracle
        self._sampler, self._rng, self._risk, self._gamma = sampler, rng, risk, problem.gamma
        self._may_terminate = problem.gamma is not None and oracle.terminates is not False
        self._chosen = (learner.policy() > 0)[problem.mask]
        self._evidence = Evidence(
            problem, learner.h(), rewards, self._may_terminate, (1 - _START_RISK) * risk
        )
        self._start, self._rounds = oracle.start, 0
        self.bounds = self._trivial = _trivial_bounds(rewards, problem.gamma, self._may_terminate)
        self.blame = np.ones(self._chosen.size)

    @property
    def counts(self) -> NDArray[np.int64]:
        """The samples of each allowed pair."""
        return self._evidence.counts

    def begin(self, samples: int, shares: Floats, epsilon: float) -> None:
        """Draw the first round: one sample of each pair, and the rest by the shares."""
        self._draw(1 + apportion(_with_even_share(shares), samples - shares.size), epsilon)

    def narrow(self, samples: int, epsilon: float) -> None:
        """Draw another round. Samples in proportion to the blame make the width smallest."""
        shares, room = _with_even_share(self.blame), _LARGEST_RISE * self.counts / samples
        for _ in range(8):
            shares = np.minimum(shares / shares.sum(), room)
        self._draw(apportion(shares, samples), epsilon)

    def gains_differ(self, epsilon: float) -> bool:
        """Whether the policy's residuals clearly disagree, as they do on a multichain model."""
        if self._gamma is not None or not self._rounds:
            return False
        own = self._evidence.intervals().rows(self._chosen)
        return bool((own.residuals - own.radii).max() - (own.residuals + own.radii).min() > epsilon)

    def _draw(self, quotas: NDArray[np.int64], epsilon: float) -> None:
        self._evidence.gather(self._sampler, quotas)
        if self._sampler.oracle.doubts:
            return
        self._rounds += 1
        every = self._evidence.intervals()
        own = every.rows(self._chosen)
        work = max(int(self.counts.sum()), _LEAST_WORK)
        above = self._solve(every, epsilon, work)
        below = self._solve(own._replace(residuals=-own.residuals), epsilon, work)

        h = self._evidence.h
        levels = self._start_levels([h + above.w[:-2], below.w[:-2] - h], epsilon, quotas.sum())
        lower, upper = -below.ceiling(levels[1]), above.ceiling(levels[0])
        self.bounds = Bounds(max(lower, self._trivial.lower), min(upper, self._trivial.upper))
        self.blame = above.blame(self._start, work)
        self.blame[self._chosen] += below.blame(self._start, work)

    def _solve(self, intervals: Intervals, epsilon: float, work: int) -> Optimist:
        optimist = Optimist(intervals, self._start.size, self._gamma, self._may_terminate)
        optimist.improve(_TOLERANCE * epsilon, work)
        return optimist

    def _start_levels(self, vectors: list[Floats], epsilon: float, most: int) -> list[float]:
        """Return an upper bound on each vector's mean over the start distribution."""
        oracle = self._sampler.oracle
        means = [float(self._start @ vector) for vector in vectors]
        if oracle.start_is_exact or self._gamma is None:
            return means
        risk = _START_RISK * self._risk / (2 * self._rounds * (self._rounds + 1))
        log, error = math.log(16 / risk), _START_ERROR * max(epsilon, sum(means))
        variance, span = self._start @ (vectors[0] - means[0]) ** 2, np.ptp(vectors[0])
        wanted = 2 * variance * log / error**2 + 2 * span * log / error
        with oracle.independent():
            starts = oracle.draw_starts(2 + int(min(wanted, most)), self._rng)
        self._start = (self._start + np.bincount(starts, None, self._start.size) / starts.size) / 2
        return [
            float(vector[starts].mean())
            + radius_of(vector[starts], vector.min(), vector.max(), risk)
            for vector in vectors
        ]


def _with_even_share(shares: Floats) -> Floats:
    return (1 - _EVEN_SHARE) * shares / (shares.sum() or 1) + _EVEN_SHARE / shares.size


def _trivial_bounds(rewards: tuple[float, float], gamma: float | None, may_end: bool) -> Bounds:
    low, high = (min(rewards[0], 0.0), max(rewards[1], 0.0)) if may_end else rewards
    if gamma == 1:
        return Bounds(-math.inf if low else 0.0, math.inf if high else 0.0)
    return Bounds(low / (1 - (gamma or 0)), high / (1 - (gamma or 0)))
