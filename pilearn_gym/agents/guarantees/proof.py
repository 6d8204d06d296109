"""One attempt at a proof: freeze a learner's h, and sample where the bounds are loose."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pilearn_gym.agents.guarantees.confidence import radius_of
from pilearn_gym.agents.guarantees.evidence import Evidence, Intervals
from pilearn_gym.agents.guarantees.extended_vi import ExtendedValueIteration, best_case, with_ends
from pilearn_gym.agents.learner import Floats, Learner
from pilearn_gym.agents.rounds import apportion
from pilearn_gym.agents.sampler import Sampler
from pilearn_gym.exact.chains import recurrent_classes

_EVEN_SHARE = 0.05  # of the samples go to all pairs alike
_LARGEST_RISE = 2.0  # a round adds at most this many times a pair's samples, if it can
_STALE = 0.6  # radii by which the frozen h may blur the bounds
_TOLERANCE = 0.005  # of ε, for each solve
_LEAST_WORK = 2_000_000  # transitions that a solve may read; else as many as there are samples
_START_RISK = 0.1  # of the risk, for starts that must be sampled
_START_ERROR = 0.04  # of the width, for each side's error from those starts


class ValueBounds(NamedTuple):
    """lower ≤ the policy's value ≤ the optimum ≤ upper."""

    lower: float
    upper: float

    @property
    def width(self) -> float:
        """The most that the policy can fall short."""
        return self.upper - self.lower


class Proof:
    """ValueBounds that narrow with each round. They all hold together, but for `risk`.

    `bounds` has the latest; before a round, those that the reward range alone gives. An `earlier`
    proof only tells where the first round should go.
    """

    def __init__(
        self,
        learner: Learner,
        sampler: Sampler,
        rewards: tuple[float, float],
        risk: float,
        rng: np.random.Generator,
        earlier: "Proof | None" = None,
    ) -> None:
        problem, oracle = learner.problem, sampler.oracle
        self._sampler, self._rng, self._risk, self._gamma = sampler, rng, risk, problem.gamma
        self._may_terminate = problem.gamma is not None and oracle.terminates is not False
        self._learner, self._mask = learner, problem.mask
        self._evidence = Evidence(
            problem, learner.h(), rewards, self._may_terminate, (1 - _START_RISK) * risk
        )
        self._start, self._rounds = oracle.start, 0
        self._sensitivities = np.ones(problem.mask.sum())
        if earlier and earlier.samples:
            self._start, self._sensitivities = (
                earlier._start,
                earlier._evidence.counts.astype(float),
            )
        self._trivial = _trivial_bounds(rewards, problem.gamma, self._may_terminate)
        self.turn_to(learner.policy())

    @property
    def samples(self) -> int:
        """The samples that the bounds rest on."""
        return int(self._evidence.counts.sum())

    def turn_to(self, policy: Floats) -> None:
        """Bound this policy from now on. The samples serve any policy."""
        self._chosen, self.bounds = (policy > 0)[self._mask], self._trivial

    def is_stale(self, h: Floats) -> bool:
        """Whether a better h is so far from the frozen one that it pays to start afresh."""
        if not self._rounds:
            return True
        intervals, change = self._evidence.intervals(), self._evidence.change_to(h)
        blur = sum(
            best_case(intervals, with_ends(sign * change, intervals, self._may_terminate))[1]
            for sign in (1, -1)
        )
        return bool(self._evidence.counts @ (blur / intervals.radii) > _STALE * self.samples)

    def narrow(self, samples: int, epsilon: float) -> None:
        """Draw a round. Samples in proportion to the sensitivities make the width smallest."""
        counts, shares = self._evidence.counts, self._sensitivities
        shares = (1 - _EVEN_SHARE) * shares / (shares.sum() or 1) + _EVEN_SHARE / shares.size
        if self._rounds:
            for _ in range(8):
                shares = np.minimum(shares / shares.sum(), _LARGEST_RISE * counts / samples)
            self._evidence.gather(self._learner, self._sampler, apportion(shares, samples))
        else:
            self._evidence.gather(
                self._learner, self._sampler, 1 + apportion(shares, samples - shares.size)
            )
        if not self._sampler.oracle.doubts:
            self._rounds += 1
            self._bound(epsilon, samples)

    def looks_multichain(self) -> bool:
        """Whether the steps that the policy was seen to take leave it several closed classes."""
        if self._gamma is not None or not self._rounds:
            return False
        own, size = self._evidence.intervals().rows(self._chosen), len(self._mask)
        rows, columns = np.nonzero((own.shares > 0) & (own.successors < size))
        steps = own.states[rows], own.successors[rows, columns]
        classes = recurrent_classes(sparse.csr_array((np.ones(rows.size), steps), (size, size)))
        return bool(np.unique(classes[own.states][classes[own.states] >= 0]).size > 1)

    def _bound(self, epsilon: float, resets: int) -> None:
        every = self._evidence.intervals()
        own = every.rows(self._chosen)
        work = max(self.samples, _LEAST_WORK)
        above = self._solve(every, epsilon, work)
        below = self._solve(own._replace(residuals=-own.residuals), epsilon, work)

        h = self._evidence.h
        levels = self._start_levels([h + above.w[:-2], below.w[:-2] - h], epsilon, resets)
        lower, upper = -below.ceiling(levels[1]), above.ceiling(levels[0])
        self.bounds = ValueBounds(max(lower, self._trivial.lower), min(upper, self._trivial.upper))
        self._sensitivities = above.sensitivities(self._start, work)
        self._sensitivities[self._chosen] += below.sensitivities(self._start, work)

    def _solve(self, intervals: Intervals, epsilon: float, work: int) -> ExtendedValueIteration:
        iteration = ExtendedValueIteration(
            intervals, self._start.size, self._gamma, self._may_terminate
        )
        iteration.improve(_TOLERANCE * epsilon, work)
        return iteration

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
        starts = oracle.draw_starts(2 + int(min(wanted, most)), self._rng)
        self._start = (self._start + np.bincount(starts, None, self._start.size) / starts.size) / 2
        return [
            float(vector[starts].mean())
            + radius_of(vector[starts], vector.min(), vector.max(), risk)
            for vector in vectors
        ]


def _trivial_bounds(
    rewards: tuple[float, float], gamma: float | None, may_end: bool
) -> ValueBounds:
    low, high = (min(rewards[0], 0.0), max(rewards[1], 0.0)) if may_end else rewards
    if gamma == 1:
        return ValueBounds(-math.inf if low else 0.0, math.inf if high else 0.0)
    return ValueBounds(low / (1 - (gamma or 0)), high / (1 - (gamma or 0)))
