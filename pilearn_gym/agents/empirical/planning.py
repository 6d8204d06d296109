"""Solving the empirical model, by the Newton steps (inexact policy iteration) that `solve` uses."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._threads import Threads
from pilearn_gym.agents.arrays import Floats, by_policy
from pilearn_gym.agents.empirical.bellman import NO_BONUS, Operator, survey
from pilearn_gym.agents.empirical.counts import Counts
from pilearn_gym.agents.empirical.reductions import Uniformisation, ending_at
from pilearn_gym.exact.chains import recurrent_classes
from pilearn_gym.exact.linear import ConvergenceError, LooseSystem, SubstochasticSystem
from pilearn_gym.exact.newton import ROUNDING, newton_steps
from pilearn_gym.exact.solvers import solve
from pilearn_gym.exact.total_reward import UnboundedError, plan_total

SIGNIFICANT = 3  # standard errors

_LARGE = 20_000  # states, at which a solve to rounding error costs about as much as the sampling
_BLOCK = 1 << 15  # pairs that NumPy works on at once, so that its temporaries stay small
_PRIOR_SAMPLES = 2.0  # the weight of a prior variance
_MOST_PRIOR = 10.0  # its cap, as a multiple of the state's own variance
_PLENTY = 100  # samples, from which a pair's own variance stands alone
_LARGEST_REWARD = 1e20
# The residual bounds the error of the gain, by which exploring updates its values between plans.
_TAME, _MORE_STEPS = 0.01, 20  # the first is a share of the range of the rewards


def largeness(n_states: int) -> float:
    """Return a number that rises smoothly from 0 to 1 as planning becomes costly."""
    return 1 / (1 + (_LARGE / n_states) ** 2)


@dataclass(frozen=True)
class Values:
    """A solution of h = max(r − level + γPh) on the counts. Where nothing ends, h has mean 0.

    With durations, a step of this model is one tick of `timing`.

    Attributes:
        rests: for total reward, the states where the policy stays for ever and is paid nothing.
        residual: the span of the Bellman residual that is left.
        rewards: the least and the greatest mean reward, and a typical size.
    """

    operator: Operator
    gamma: float
    h: Floats
    policy: NDArray[np.int64]
    rewards: tuple[float, float, float]
    threads: int = 1
    timing: Uniformisation | None = None
    rests: NDArray[np.bool_] | None = None
    residual: float = 0.0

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
        values, timing = self, self.timing
        if not (timing and timing.padding.any()):
            return self._newton(steps, tolerance)
        for _ in range(1 + steps // 5):
            before = values.operator.counts
            counts = timing.refunded(before, values.h, values.level, self.gamma)
            old, new = before.pairs["centre"], counts.pairs["centre"]
            if values is not self and np.abs(new - old).max() <= 1e-5 * np.abs(new).max():
                break
            values = replace(values, operator=values.operator._replace(counts=counts))
            values = values._newton(steps, tolerance)
        return values

    def converged(self, steps: int, tolerance: float) -> "Values":
        """Take so many Newton steps, then more while h is wild, and at last solve as `solve` does.

        Loose steps can go in circles where a few samples close into traps, as far out in a queue.
        """
        values, span = self, self.reward_span or self.rewards[2]
        for count in steps, _MORE_STEPS:
            values = values.improved(count, tolerance)
            if values.residual <= (_TAME + largeness(self.h.size) ** 2) * span:
                return values
        try:
            exact = solve(self.operator.as_mdp(), self.gamma).state_values
        except ConvergenceError:
            return values
        return replace(self, h=exact).improved(steps, tolerance)

    def _newton(self, steps: int, tolerance: float) -> "Values":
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
        if self.timing and last.gap > 2 * max(map(abs, self.rewards)):
            rise = 0.0  # the level prices time, and these bounds on it are too wide to use
        operator = operator._replace(level=operator.level + rise, floor=operator.floor - rise)
        return replace(self, operator=operator, h=h, policy=last.policy, residual=last.gap)

    def for_total_reward(self, start: Floats) -> "Values | None":
        """Solve for the total reward as `solve` does, or return None if that is not finite.

        With a discount near 1 in its place, loops that pay nothing make Newton's method singular.
        """
        try:
            policy, h = plan_total(self.operator.as_mdp())
        except UnboundedError:
            return None
        if (improper := np.isinf(h))[start > 0].any():
            return None
        h[improper] = self.rewards[0] / (1 - self.gamma)
        P, _, ending = self.operator.chain(policy)
        rests = (recurrent_classes(P, ending) >= 0) & ~improper
        counts = self.operator.counts
        if rests.any():
            counts = ending_at(counts, np.flatnonzero(rests) * counts.n_actions + policy[rests])
        operator = self.operator._replace(counts=counts)
        return replace(self, operator=operator, h=h, policy=policy, rests=rests)

    def occupancy(self, policy: NDArray[Any], start: Floats, accuracy: float = 1e-7) -> Floats:
        """Return a policy's expected discounted visits to each state."""
        accuracy = max(accuracy, (accuracy**0.5 * largeness(start.size)) ** 1.1)
        with Threads(self.threads) as pool:
            P, _, ending = self.operator.chain(policy, pool)
            system = LooseSystem(P, self.gamma, ending, transposed=True, threads=pool)
            del P, _, ending
            visits, left, _ = system.solve(start, accuracy, 400)
        if left > accuracy**0.5 + largeness(start.size) ** 2:  # as on a long walk with no drift
            P, _, ending = self.operator.chain(policy)
            with suppress(ConvergenceError):
                exact = SubstochasticSystem(self.gamma * P, 1 - self.gamma + self.gamma * ending)
                visits = exact.solve(start, transposed=True)
        visits = np.maximum(visits, start)
        return visits if self.ends else visits / (visits.sum() * (1 - self.gamma))

    def spans(self) -> Iterator[tuple[slice, slice]]:
        """Yield runs of states, and their pairs."""
        n_actions = self.operator.counts.n_actions
        step = max(_BLOCK // n_actions, 1)
        for first in range(0, self.h.size, step):
            yield slice(first, first + step), slice(first * n_actions, (first + step) * n_actions)

    def blocks(self, shrink: bool = True) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Yield runs of states, with their pairs' weights, Q and variances of r + γhⱼ."""
        for states, pairs in self.spans():
            weights, q, variances = self.operator.measure(self.h, self.gamma, states)
            if self.timing:
                found = self.timing.moments(self.h, self.level, self.gamma, pairs)
                weights, variances = (each.reshape(q.shape) for each in found)
            yield states, weights, q, _shrunk(variances, weights) if shrink else variances

    def errors(self, shrink: bool = True) -> NDArray[np.float32]:
        """Return the (S, A) standard errors of Q, were the samples independent."""
        errors = np.empty((self.h.size, self.operator.counts.n_actions), np.float32)
        for states, weights, _, variances in self.blocks(shrink):
            errors[states] = np.sqrt(variances / np.maximum(weights, 1))
        return errors

    def shortfalls(self, policy: NDArray[Any]) -> Floats:
        """Return how far each state's action is behind its best one."""
        shortfalls = np.empty(self.h.size)
        for states, _, q, _ in self.blocks(shrink=False):
            known = np.where(q > -np.inf, q, np.nan)
            behind = np.nan_to_num(np.fmax.reduce(known, axis=1, keepdims=True) - known)
            shortfalls[states] = by_policy(policy[states], behind)
        return shortfalls

    def q(self) -> Floats:
        """Return the (S, A) Q of a whole step, less `level`. It is −∞ for a pair with no sample."""
        q = np.concatenate([q for _, _, q, _ in self.blocks(shrink=False)])
        return self.h[:, None] + (q - self.h[:, None]) / self.rates() if self.timing else q


def _shrunk(variances: Floats, weights: Floats) -> Floats:
    """Shrink (S, A) variances from few samples towards their state's, and that towards all."""
    ones = np.ones((weights.shape[1], 1))  # a product sums short rows sooner than `sum`
    squares, freedom = weights * variances, np.maximum(weights - 1, 0)
    state_squares, state_freedom = squares @ ones, freedom @ ones
    pooled = squares.sum() / max(freedom.sum(), 1)
    # The far end of a queue is thousands of times as noisy, and says nothing of the near end.
    own = np.where(state_squares > 0, state_squares / np.maximum(state_freedom, 1), np.inf)
    prior = np.minimum(pooled, _MOST_PRIOR * own)
    state = (state_squares + _PRIOR_SAMPLES * prior) / (state_freedom + _PRIOR_SAMPLES)
    shrunk = (squares + _PRIOR_SAMPLES * state) / (freedom + _PRIOR_SAMPLES)
    return np.where(weights < _PLENTY, shrunk, variances)
