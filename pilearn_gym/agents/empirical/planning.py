"""Solving the empirical model, by the Newton steps (inexact policy iteration) that `solve` uses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._threads import Threads
from pilearn_gym.agents.arrays import Floats
from pilearn_gym.agents.empirical.bellman import NO_BONUS, Operator, survey
from pilearn_gym.agents.empirical.counts import Counts
from pilearn_gym.agents.empirical.reductions import Uniformisation
from pilearn_gym.exact.linear import LooseSystem
from pilearn_gym.exact.newton import ROUNDING, newton_steps

_LARGE = 20_000  # states, at which a solve to rounding error costs about as much as the sampling
_BLOCK = 1 << 15  # pairs that NumPy works on at once, so that its temporaries stay small
_PRIOR_SAMPLES = 2.0  # a pair's variance is shrunk towards its state's, and that towards everyone's
_PLENTY = 100  # samples, from which a pair's own variance stands alone
_LARGEST_REWARD = 1e20


def largeness(n_states: int) -> float:
    """Return a number that rises smoothly from 0 to 1 as planning becomes costly."""
    return 1 / (1 + (_LARGE / n_states) ** 2)


@dataclass(frozen=True)
class Values:
    """A solution of h = max(r − level + γPh) on the counts. Where nothing ends, h has mean 0.

    With durations, a step of this model is one tick of `timing`.

    Attributes:
        rewards: the least and the greatest mean reward, and a typical size.
    """

    operator: Operator
    gamma: float
    h: Floats
    policy: NDArray[np.int64]
    rewards: tuple[float, float, float]
    threads: int = 1
    timing: Uniformisation | None = None

    @classmethod
    def near(cls, counts: Counts, gamma: float, level: float) -> "Values":
        """Start from the h in the counts."""
        low, high, typical, worst, ends = survey(counts)
        if max(-low, high) > _LARGEST_REWARD:
            raise ValueError(
                f"Rewards beyond ±{_LARGEST_REWARD:g} overflow the agent's single-precision sums. "
                "Scale them down, and bar an action with a mask rather than with a penalty."
            )
        if ends:
            operator = Operator(counts, 0.0, float(counts.h[worst]), -1, NO_BONUS)
        else:
            operator = Operator(counts, level, low - level, worst, NO_BONUS)
        return cls(operator, gamma, counts.h, np.zeros(0, np.int64), (low, high, typical))

    @property
    def reward_span(self) -> float:
        """The range of the pairs' mean rewards."""
        return self.rewards[1] - self.rewards[0]

    @property
    def ends(self) -> bool:
        """Whether any sample has ended an episode."""
        return self.operator.worst < 0

    @property
    def level(self) -> float:
        """Where nothing ends, about the gain. Otherwise 0."""
        return self.operator.level

    @property
    def tick(self) -> float:
        """The time that a step of this model takes."""
        return self.timing.tick if self.timing else 1.0

    def rates(self) -> Any:
        """Return the (S, A) real steps that a step of this model stands for."""
        shape = self.h.size, self.operator.counts.n_actions
        return self.timing.rates.reshape(shape) if self.timing else np.broadcast_to(1.0, shape)

    def with_bonus(self, bonus: NDArray[Any]) -> "Values":
        """Add (S, A) amounts to the rewards, in place of any earlier ones."""
        bonus = bonus.astype(np.float32, copy=False).ravel()
        return replace(self, operator=self.operator._replace(bonus=bonus))

    def without_bonus(self) -> "Values":
        """Return the same h, on the rewards as they were sampled."""
        return self.with_bonus(NO_BONUS)

    def improved(self, steps: int, tolerance: float) -> "Values":
        """Take Newton steps. In a large model, stop within a share of a typical reward."""
        operator, h = self.operator, self.h.copy()
        tolerance *= largeness(h.size) ** 2 * min(self.reward_span, 2 * self.rewards[2])
        with Threads(self.threads) as pool:
            model: Any = SimpleNamespace(
                backup=partial(operator.backup, threads=pool),
                chain=partial(operator.chain, threads=pool),
            )
            run = newton_steps(model, h, self.gamma, not self.ends, threads=pool)
            for last in islice(run, steps + 1):
                if last.gap <= max(tolerance, 100 * ROUNDING * last.size):
                    break
        rise = 0.0 if self.ends else (last.low + last.high) / 2
        operator = operator._replace(level=operator.level + rise, floor=operator.floor - rise)
        return replace(self, operator=operator, h=h, policy=last.policy)

    def occupancy(self, policy: NDArray[Any], start: Floats, accuracy: float = 1e-7) -> Floats:
        """Return a policy's expected discounted visits to each state."""
        accuracy = max(accuracy, (accuracy**0.5 * largeness(start.size)) ** 1.1)
        with Threads(self.threads) as pool:
            P, _, ending = self.operator.chain(policy, pool)
            system = LooseSystem(P, self.gamma, ending, transposed=True, threads=pool)
            del P, _, ending
            visits = np.maximum(system.solve(start, accuracy, 400).x, start)
        return visits if self.ends else visits / (visits.sum() * (1 - self.gamma))

    def blocks(self) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Yield runs of states, with their pairs' weights, Q and shrunk variances of r + γhⱼ."""
        n_actions = self.operator.counts.n_actions
        step = max(_BLOCK // n_actions, 1)
        for first in range(0, self.h.size, step):
            states = slice(first, first + step)
            weights, q, variances = self.operator.measure(self.h, self.gamma, states)
            if self.timing:
                pairs = slice(first * n_actions, (first + step) * n_actions)
                found = self.timing.moments(self.h, self.level, self.gamma, pairs)
                weights, variances = (each.reshape(q.shape) for each in found)
            squares, freedom = weights * variances, np.maximum(weights - 1, 0)
            everyone = squares.sum() / max(freedom.sum(), 1)
            ones = np.ones((n_actions, 1))  # a product sums short rows sooner than `sum`
            state = (squares @ ones + _PRIOR_SAMPLES * everyone) / (freedom @ ones + _PRIOR_SAMPLES)
            shrunk = (squares + _PRIOR_SAMPLES * state) / (freedom + _PRIOR_SAMPLES)
            yield states, weights, q, np.where(weights < _PLENTY, shrunk, variances)

    def errors(self) -> NDArray[np.float32]:
        """Return the (S, A) standard errors of Q, were the samples independent."""
        errors = np.empty((self.h.size, self.operator.counts.n_actions), np.float32)
        for states, weights, _, variances in self.blocks():
            errors[states] = np.sqrt(variances / np.maximum(weights, 1))
        return errors

    def q(self) -> Floats:
        """Return the (S, A) Q of a whole step, less `level`. It is −∞ for a pair with no sample."""
        q = np.concatenate([q for _, _, q, _ in self.blocks()])
        return self.h[:, None] + (q - self.h[:, None]) / self.rates() if self.timing else q
