"""Solving the sketched problem: loosely between rounds, and closely for the output."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._threads import Threads
from pilearn_gym.agents.records import Floats
from pilearn_gym.agents.sketch.outlook import NO_BONUS, Outlook
from pilearn_gym.agents.sketch.slots import Slots, survey, typical_reward
from pilearn_gym.exact.linear import LooseSystem
from pilearn_gym.exact.newton import ROUNDING, newton_steps

LARGE = 20_000  # states, beyond which a solve to rounding error is no longer nearly free
_BLOCK = 1 << 15  # pairs that NumPy works on at once, so that its temporaries stay small
_PRIOR_SAMPLES = 2.0  # a pair's variance starts out as its state's, and a state's as everyone's
_LARGEST_REWARD = 1e20
_PLENTY = 100  # samples, from which a pair's own variance stands alone


@dataclass(frozen=True)
class Values:
    """A solution of h = max(r − level + γPh) on a sketch. Where nothing ends, h has mean 0."""

    outlook: Outlook
    gamma: float
    h: Floats
    policy: NDArray[np.int64]
    rewards: tuple[float, float]  # the least and the greatest mean
    threads: int

    @classmethod
    def near(cls, slots: Slots, gamma: float, level: float, threads: int = 1) -> "Values":
        """Start from the h in the slots."""
        low, high, worst, ends = survey(slots, slots.h)
        if max(-low, high) > _LARGEST_REWARD:
            raise ValueError(
                f"Rewards beyond ±{_LARGEST_REWARD:g} overflow the agent's single-precision sums. "
                "Scale them down, and bar an action with a mask rather than with a penalty."
            )
        if ends:
            outlook = Outlook(slots, 0.0, float(slots.h[worst]), -1, NO_BONUS)
        else:
            outlook = Outlook(slots, level, low - level, worst, NO_BONUS)
        return cls(outlook, gamma, slots.h, np.zeros(0, np.int64), (low, high), threads)

    @property
    def reward_span(self) -> float:
        """The range of the pairs' mean rewards."""
        return self.rewards[1] - self.rewards[0]

    @property
    def ends(self) -> bool:
        """Whether any sample has ended an episode."""
        return self.outlook.worst < 0

    @property
    def is_large(self) -> bool:
        """Whether planning is dear enough to be done loosely."""
        return self.h.size > LARGE

    @property
    def level(self) -> float:
        """Where nothing ends, about the gain. Otherwise 0."""
        return self.outlook.level

    def with_bonus(self, bonus: NDArray[Any]) -> "Values":
        """Add (S, A) amounts to the rewards."""
        bonus = bonus.astype(np.float32, copy=False).ravel()
        return replace(self, outlook=self.outlook._replace(bonus=bonus))

    def improved(self, steps: int, tolerance: float = 0.0) -> "Values":
        """Take Newton steps, until the residual is within a share of a typical reward."""
        outlook, h = self.outlook, self.h.copy()
        if tolerance:
            tolerance *= min(self.reward_span, 2 * typical_reward(outlook.slots))
        with Threads(self.threads) as pool:
            model: Any = SimpleNamespace(
                backup=partial(outlook.backup, threads=pool),
                chain=partial(outlook.chain, threads=pool),
            )
            run = newton_steps(model, h, self.gamma, not self.ends, threads=pool)
            for last in islice(run, steps + 1):
                if last.gap <= max(tolerance, 100 * ROUNDING * last.size):
                    break
        rise = 0.0 if self.ends else (last.low + last.high) / 2
        outlook = outlook._replace(level=outlook.level + rise, floor=outlook.floor - rise)
        return replace(self, outlook=outlook, h=h, policy=last.policy)

    def occupancy(self, policy: NDArray[Any], start: Floats, rough: bool = False) -> Floats:
        """Return a policy's expected discounted visits to each state."""
        accuracy = ((1e-7, 1e-3), (1e-4, 3e-2))[self.is_large][rough]
        with Threads(self.threads) as pool:
            P, _, ending = self.outlook.chain(policy, pool)
            system = LooseSystem(P, self.gamma, ending, transposed=True, threads=pool)
            del P, _, ending
            visits = np.maximum(system.solve(start, accuracy, 400).x, start)
        return visits if self.ends else visits / (visits.sum() * (1 - self.gamma))

    def blocks(self) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Yield runs of states, with their pairs' weights, Q and guarded variances of r + γhⱼ."""
        step = max(_BLOCK // self.outlook.slots.n_actions, 1)
        for first in range(0, self.h.size, step):
            states = slice(first, first + step)
            weights, q, variances = self.outlook.measure(self.h, self.gamma, states)
            squares, freedom = weights * variances, np.maximum(weights - 1, 0)
            everyone = squares.sum() / max(freedom.sum(), 1)
            ones = np.ones((weights.shape[1], 1))  # a product sums short rows sooner than `sum`
            state = (squares @ ones + _PRIOR_SAMPLES * everyone) / (freedom @ ones + _PRIOR_SAMPLES)
            guarded = (squares + _PRIOR_SAMPLES * state) / (freedom + _PRIOR_SAMPLES)
            yield states, weights, q, np.where(weights < _PLENTY, guarded, variances)

    def errors(self) -> NDArray[np.float32]:
        """Return the (S, A) standard errors of Q, were the samples independent."""
        errors = np.empty((self.h.size, self.outlook.slots.n_actions), np.float32)
        for states, weights, _, variances in self.blocks():
            errors[states] = np.sqrt(variances / np.maximum(weights, 1))
        return errors

    def q(self) -> Floats:
        """Return (S, A) r − level + γPh, which is −∞ for a pair with no sample."""
        return np.concatenate([q for _, _, q, _ in self.blocks()])
