"""What independent samples prove about each pair, given a frozen h, and what they call in doubt."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import kernel
from pilearn_gym.agents.arrays import Floats, Records, records
from pilearn_gym.agents.guarantees.confidence import is_lopsided, mean_radius, probability_interval
from pilearn_gym.agents.learner import Batch, Learner, Problem
from pilearn_gym.agents.sampler import Sampler

_FEWEST_SLOTS, _MOST_SLOTS = 4, 32  # successors that a pair counts
_SLOTS_IN_ALL = 1 << 22
_ROUNDING = 1e-13
_FALSE_ALARM = 1e-9  # of the test for correlation


class Tallies(NamedTuple):
    """Sums of r + γhⱼ for each pair, and counts of the first few successors that it showed."""

    ahead: Floats  # γh less the middle of the range; the last entry stands for termination
    sums: Records
    successors: NDArray[np.uint32]  # (S, A, slots)
    hits: NDArray[np.int64]  # 0 marks a free slot


@kernel
def _add(self: Tallies, batch: Batch) -> None:
    ended = np.uint32(self.ahead.size - 1)
    for k in range(batch.states.size):
        i, a = batch.states[k], batch.actions[k]
        j = ended if batch.terminated[k] else batch.next_states[k]
        sums, value = self.sums[i, a], batch.rewards[k] + self.ahead[j]

        # Of three independent samples, the first is as likely to be nearer to either other.
        if sums.count % 3 == 2:
            to_second, to_third = abs(sums.older - sums.last), abs(sums.older - value)
            sums.nearer += to_second < to_third
            sums.farther += to_second > to_third
        sums.older, sums.last = sums.last, value

        deviation = value - sums.mean
        sums.count += 1
        sums.mean += deviation * (1 / sums.count)
        sums.squares += deviation * deviation
        for slot in range(self.hits.shape[2]):
            if self.successors[i, a, slot] == j or self.hits[i, a, slot] == 0:
                self.successors[i, a, slot] = j
                self.hits[i, a, slot] += 1
                break


class Intervals(NamedTuple):
    """Bounds on the allowed pairs, a row each: on D = r + γPh − h, and on where they lead.

    Successor S stands for termination. Column 0 is "elsewhere", S + 1: all that has no slot.
    """

    states: NDArray[np.int64]
    residuals: Floats
    radii: Floats
    successors: NDArray[np.int64]
    shares: Floats
    least: Floats
    most: Floats

    def rows(self, chosen: NDArray[np.bool_]) -> "Intervals":
        """Keep some of the pairs."""
        columns: tuple[Any, ...] = self
        return Intervals(*(column[chosen] for column in columns))


class Evidence:
    """Gathers samples. All the `intervals` that it ever gives hold together, but for `risk`."""

    def __init__(
        self,
        problem: Problem,
        h: Floats,
        rewards: tuple[float, float],
        may_terminate: bool,
        risk: float,
    ) -> None:
        mask, live = problem.mask, problem.live
        self.h = np.where(live & np.isfinite(h), h, 0.0)
        self._mask, self._risk = mask, risk / int(mask.sum())
        # NaN marks what the proof takes for impossible. It spoils the mean of a pair that does it.
        ahead = np.append(np.where(live, problem.discount * self.h, np.nan), np.nan)
        if may_terminate:
            ahead[-1] = 0
        low, high = rewards[0] + np.nanmin(ahead), rewards[1] + np.nanmax(ahead)
        self._middle, self._width = (low + high) / 2, high - low
        self._rounding = _ROUNDING * (np.abs(self.h).max() + np.abs(rewards).max() or 1)
        slots = min(max(_SLOTS_IN_ALL // mask.size, _FEWEST_SLOTS), _MOST_SLOTS, ahead.size)
        counts = dict.fromkeys(("count", "nearer", "farther"), "i8")
        self._tallies = Tallies(
            ahead - self._middle,
            records(mask.shape, **counts, mean="f8", squares="f8", older="f8", last="f8"),
            np.zeros((*mask.shape, slots), np.uint32),
            np.zeros((*mask.shape, slots), np.int64),
        )
        self._floor, self._ceiling = np.full((2, mask.sum()), [[-np.inf], [np.inf]])

    @property
    def counts(self) -> NDArray[np.int64]:
        """The samples of each allowed pair."""
        return self._tallies.sums["count"][self._mask]

    def change_to(self, h: Floats) -> Floats:
        """Return how far another h is from the frozen one."""
        return np.where(np.isfinite(h), h - self.h, 0.0)

    def gather(self, learner: Learner, sampler: Sampler, quotas: NDArray[np.int64]) -> None:
        """Draw so many more samples of each allowed pair, and tell the oracle of any doubt."""
        oracle, table = sampler.oracle, np.zeros(self._mask.shape, np.int64)
        table[self._mask] = quotas
        sampler.hold_out(learner, table, partial(_add, self._tallies), is_thread_safe=True)
        for suspects, doubt in self._checks():
            if suspects.any():
                pair = np.argwhere(self._mask)[suspects.argmax()]
                oracle.doubts.append(doubt.format(oracle.name_pair(*pair)))
                break

    def intervals(self) -> Intervals:
        """Return what the samples so far prove. Half the risk goes to D, and half to P."""
        tallies, mask, n = self._tallies, self._mask, self.counts[:, None]
        n_states, slots = len(mask), tallies.hits.shape[2]
        used = int(tallies.hits.any(axis=(0, 1)).sum())
        hits, successors = tallies.hits[mask, :used], tallies.successors[mask, :used]
        filled = hits > 0

        # The samples chose the slots, so the risk is shared among all sets that they could be.
        sizes = np.column_stack([filled.sum(axis=1), np.ones_like(hits)])
        log_risk = math.log(self._risk / 2 / slots) - sizes * math.log(n_states + 1)
        hits = np.column_stack([n - hits.sum(axis=1, keepdims=True), hits])
        least, most = probability_interval(hits, n, log_risk)
        most[:, 1:] *= filled
        targets = np.column_stack([np.full_like(n, n_states + 1), successors])
        return Intervals(np.nonzero(mask)[0], *self._residuals(), targets, hits / n, least, most)

    def _residuals(self) -> tuple[Floats, Floats]:
        sums = self._tallies.sums
        means = (sums["mean"] + (self._middle - self.h[:, None]))[self._mask]
        radii = mean_radius(sums["squares"][self._mask], self._width, self.counts, self._risk / 4)
        return means, radii + self._rounding

    def _checks(self) -> list[tuple[NDArray[np.bool_], str]]:
        """Return the pairs whose samples cannot be those of the assumed MDP, for each reason."""
        means, radii = self._residuals()
        self._floor = np.maximum(self._floor, means - radii)
        self._ceiling = np.minimum(self._ceiling, means + radii)
        nearer, farther = (self._tallies.sums[name][self._mask] for name in ("nearer", "farther"))
        correlated = is_lopsided(nearer, farther, _FALSE_ALARM / nearer.size)
        if is_lopsided(nearer.sum(), farther.sum(), _FALSE_ALARM):
            correlated[np.abs(nearer - farther).argmax()] = True
        return [
            (
                np.isnan(means),
                "A step from {} ended an episode that was taken to be endless, or led to a state "
                "with no action.",
            ),
            (
                correlated,
                "Successive samples of {} are correlated: the env keeps state that the "
                "observations do not show, or reuses random numbers.",
            ),
            (
                self._floor > self._ceiling,
                "The samples of {} changed in the course of the run: the env drifts, or keeps "
                "state that the observations do not show.",
            ),
        ]
