"""The empirical model of a problem: what was sampled and how, and the best policy on that."""

import copy
import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.arrays import Arrays, Floats, any_in_row, as_values, normalised, resized
from pilearn_gym.agents.empirical.bootstrap import resample
from pilearn_gym.agents.empirical.counts import FREE, MOST_WEIGHT, Counts, add_batch, forget
from pilearn_gym.agents.empirical.planning import Values
from pilearn_gym.agents.empirical.reductions import Uniformisation, without_artefacts
from pilearn_gym.oracles.oracle import Batch

INDEPENDENT, STEERED, WALKED = range(3)  # how samples were drawn

# Few samples show traps that are not there, so for average reward planning looks HORIZON·n² steps
# ahead at n samples a pair (Jiang, Kulesza, Singh and Lewis, 2015).
HORIZON, SHORTEST_HORIZON, LONGEST_HORIZON = 10.0, 1e3, 1e8
# Along trajectories, pairs that were tried once can close into a loop that seems to pay well for
# ever. While one sample in m shows a new successor, planning looks WALKED_HORIZON·m² steps ahead.
WALKED_HORIZON, _SHORTEST_WALK = 10.0, 3
_WIDE_HORIZON = 0.2  # in its place, where pairs have far more than eight successors
PESSIMISM = 0.3  # standard errors taken from a pair's reward, along trajectories
_MOST_PESSIMISM = 10  # times the largest reward: a cap, since the penalty feeds back into h

_MOST_SLOTS = 1 << 26  # in all, of a model that grows
# Along trajectories, a small model gets more slots. Aggregating successors under the rough h of
# rarely met states feeds its errors back, without bound.
_WALKED_SLOTS = 64  # for a pair
_SMALL = 1 << 20  # slots in all. A larger generative model keeps no rewards by slot, to save memory
_SPARSE = 4  # where fewer than one state in so many was met, planning leaves the others out
ROUGH, _CLOSE = 1e-3, 1e-4  # tolerances, between rounds and for the output
_MOST_STEPS = 200
_ARRAYS = "successors", "weights", "pairs", "rewards", "durations", "visits", "h", "extremes"
_FIELDS = "drawn", "level", "planned_at", "variance_ratio", "walked_horizon", "grows"
_MERGING = threading.Lock()


@dataclass(frozen=True)
class Problem:
    """What a learner is told.

    Attributes:
        mask: (S, A), the allowed actions. A state's row is empty until it is known.
        start: the start distribution.
        gamma: None for average reward, and 1 for total reward.
        timed: whether steps have durations, so that both are per unit of time.
    """

    mask: NDArray[np.bool_]
    start: Floats
    gamma: float | None
    timed: bool = False

    @property
    def live(self) -> NDArray[np.bool_]:
        """(S,), the states that are known to have an action."""
        return any_in_row(self.mask)

    @property
    def discount(self) -> float:
        """The factor on the next state's value: gamma, or 1 for average reward."""
        return 1.0 if self.gamma is None else self.gamma


class EmpiricalModel:
    """Holds the counts, and keeps their h up to date.

    Attributes:
        grows: add slots as they fill, so that every successor is kept. Otherwise a pair keeps
            eight, or up to 64 along trajectories, and the model takes O(SA) memory.
        drawn: how many of the samples are INDEPENDENT, STEERED and WALKED.
        level: an offset near the gain, taken from all rewards to keep h small.
        planned_at: how many samples there were at the last `replan`.
        variance_ratio: the variance of a mean of steered samples, over that of independent ones.
    """

    def __init__(self, problem: Problem, grows: bool = False) -> None:
        n_states, n_actions = problem.mask.shape
        self.problem, self.grows = problem, grows
        self.counts = Counts.of(n_states, n_actions, problem.discount, problem.timed)
        if self.counts.successors.size <= _SMALL:
            self.counts = self.counts.with_slot_rewards()
        self.drawn = np.zeros(3, np.int64)
        self.level, self.planned_at, self.variance_ratio, self.threads = 0.0, 0, 1.0, 1
        self.walked_horizon = WALKED_HORIZON  # saved, since the output depends on it
        self._solved: tuple[int, Values] | None = None

    @property
    def visits(self) -> NDArray[np.int64]:
        """(S, A), the samples of each pair."""
        return self.counts.visits.reshape(self.problem.mask.shape)

    @property
    def samples(self) -> int:
        """All samples so far."""
        return int(self.counts.visits.sum())

    def share(self, kind: int) -> float:
        """Return the share of the samples that are INDEPENDENT, STEERED or WALKED."""
        return float(self.drawn[kind] / max(self.drawn.sum(), 1))

    @property
    def is_walked(self) -> bool:
        """Whether most samples come from trajectories, so that many pairs have few."""
        return self.share(WALKED) > 0.5

    def add(self, batch: Batch) -> None:
        """Count a batch of transitions. Threads may do so at once, for different pairs."""
        shared, own = self.counts.extremes, self.counts.extremes.copy()
        while batch.size:
            last_slot = self.make_room() if self.grows else -1
            counts = self.counts._replace(extremes=own)
            batch = batch.rows(add_batch(counts, batch, last_slot), batch.size)
        with _MERGING:
            shared[::2], shared[1::2] = np.fmin(shared, own)[::2], np.fmax(shared, own)[1::2]

    def make_room(self) -> int:
        """Double the slots of a model that grows, if some pair needs them. Return the last one."""
        successors = self.counts.successors
        few = successors.shape[1] < _WALKED_SLOTS and 2 * successors.size <= _SMALL
        grows = self.grows or (few and self.is_walked)
        if not grows or 2 * successors.size > _MOST_SLOTS:
            return -1
        if (successors[:, -2] != FREE).any():
            if 2 * successors.size > _SMALL and not self.is_walked:
                self.counts = self.counts._replace(rewards=self.counts.rewards[:0])
            self.counts = self.counts.widened(successors.shape[1])
        return self.counts.successors.shape[1] - 1

    def on(self, problem: Problem) -> "EmpiricalModel":
        """Return the same samples under another discount, start or number of states."""
        other, n = copy.copy(self), len(problem.mask)
        counts = self.counts if n == self.counts.h.size else self.counts.resized(n)
        other.problem = replace(problem, start=resized(problem.start, n))
        other.counts, other._solved = counts._replace(gamma=problem.discount), None
        return other

    def replan(self, steps: int = 5) -> tuple[Values, Any]:
        """Bring h up to date, loosely. Return the values, and the states that they are of."""
        states: Any = slice(None)
        counts, samples = self.counts, self.samples
        if (
            self.is_walked
            and _SPARSE * (met := np.flatnonzero(self.problem.live)).size < counts.h.size
        ):
            states, counts = met, counts.restricted(met)
        values = self._start(counts, min(self.problem.discount, 1 - 1 / self._horizon()))
        # Along trajectories a poor h does harm: the next steps act and aggregate by it.
        values = (values.converged if self.is_walked else values.improved)(steps, ROUGH)
        self.counts.h[:] = values.h.min()
        self.counts.h[states], self.level = values.h, values.level / values.tick
        forget(self.counts, samples / max(self.planned_at, 1))
        self.planned_at, self._solved = samples, None
        return values, states

    def refresh(self) -> None:
        """For a learner that does not plan: replan when aggregation or precision calls for it."""
        samples, counts = self.samples, self.counts
        stale = samples >= 3 * self.planned_at and counts.weights[:, -1].any()
        if samples > self.planned_at and (stale or counts.visits.max() > MOST_WEIGHT):
            self.replan()

    def solved(self) -> Values:
        """Return the best policy on all samples so far. Asking does not change what is learned."""
        if self._solved is None or self._solved[0] != self.samples:
            self._solved = None
            gamma = self.problem.gamma
            horizon = self._horizon() if gamma is None else LONGEST_HORIZON
            values = self._start(self.counts, min(self.problem.discount, 1 - 1 / horizon))
            values = self._exactly(values) or values.converged(_MOST_STEPS, _CLOSE)
            self._solved = self.samples, values
        return self._solved[1]

    def with_long_horizon(self) -> Values | None:
        """Where trajectories have shortened the horizon of `solved`, solve with the usual one."""
        if self.problem.gamma is not None or (horizon := self._horizon(0)) == self._horizon():
            return None
        return self._start(self.counts, 1 - 1 / horizon).converged(_MOST_STEPS, _CLOSE)

    def resampled(self, rng: np.random.Generator, steps: int) -> Values:
        """Solve a model that the samples could as well have come from."""
        other = self.resample(self.solved(), self.problem.start, rng)
        return self._exactly(other) or other.converged(steps, ROUGH)

    def resample(self, values: Values, start: Floats, rng: np.random.Generator) -> Values:
        """Return such a model unsolved, with the h of `values` and with no pessimism."""
        return resample(values, start, self.mean_variance_ratio(), self.is_walked, rng)

    def mean_variance_ratio(self) -> float:
        """Return the variance of a mean of all the samples, over that of independent ones."""
        return 1 - self.share(STEERED) * (1 - min(max(self.variance_ratio, 1e-6), 1))

    def best_actions(self) -> NDArray[np.int64]:
        """Return the best tried action of each state, or else its first allowed one."""
        mask, values = self.problem.mask, self.solved()
        best = values.policy
        if self.is_walked:  # planning may have left some tried states out
            planned = any_in_row(values.operator.counts.totals().reshape(mask.shape) > 0)
            best = np.where(planned, best, self._q().argmax(axis=1))
        return np.where(mask[np.arange(best.size), best], best, mask.argmax(axis=1))

    def h(self) -> Floats:
        """Return the values, or the bias with mean 0 under ξ."""
        return self.solved().h + self._offset()

    def q_values(self) -> Floats:
        """Return r + γPh, less the gain for average reward. It is −∞ for a pair never tried."""
        return self._q() + self._offset()

    def xi(self) -> Floats:
        """Return the share of the best policy's time that each state has."""
        values = self.solved()
        return normalised(values.occupancy(values.policy, self.problem.start))

    def saved(self) -> Arrays:
        """Return all that `restore` needs."""
        arrays = {name: getattr(self.counts, name) for name in _ARRAYS}
        return arrays | {name: np.asarray(getattr(self, name)) for name in _FIELDS}

    def restore(self, saved: Arrays) -> None:
        """Take back what was saved."""
        found = as_values(saved)
        self.counts = self.counts._replace(**{k: found.pop(k) for k in _ARRAYS if k in found})
        vars(self).update(found)
        if "extremes" not in saved and (tried := self.counts.visits > 0).any():
            means = self.counts.mean_rewards()[tried]  # an older file knows only these
            self.counts.extremes[:2] = means.min(), means.max()

    def _q(self) -> Floats:
        """Look one step ahead on every sample, also those that planning left out."""
        values = self.solved()
        counts = values.operator.counts if values.timing else self.counts
        return replace(values, operator=values.operator._replace(counts=counts)).q()

    def _exactly(self, values: Values) -> Values | None:
        is_total = self.problem.gamma == 1 and values.ends
        return values.for_total_reward(self.problem.start) if is_total else None

    def _offset(self) -> float:
        values = self.solved()
        if self.problem.gamma is None:
            return -float(self.xi() @ values.h)
        return values.level / (1 - values.gamma) if self.problem.gamma < 1 else 0.0

    def _horizon(self, walked: float | None = None) -> float:
        """Return how many steps ahead the samples bear planning, if this share is WALKED."""
        samples, walked = self.samples, self.share(WALKED) if walked is None else walked
        per_pair = samples / max(int(np.count_nonzero(self.problem.mask)), 1)
        horizon = min(max(HORIZON * per_pair**2, SHORTEST_HORIZON), LONGEST_HORIZON)
        if self.grows and not self.is_walked:  # the plug-in method, as it is published
            return LONGEST_HORIZON
        if walked and self.problem.gamma is None:
            branches = np.count_nonzero(self.counts.successors[:, 1:] != FREE)
            m = samples / (walked * branches + 1)
            is_wide = self.counts.overflow().sum(dtype=float) > branches
            factor = _WIDE_HORIZON if is_wide else self.walked_horizon
            horizon = min(horizon, _SHORTEST_WALK + factor * m**2)
        return horizon

    def _start(self, counts: Counts, gamma: float) -> Values:
        """Return the problem to solve: with no false loops or traps, in ticks, with pessimism."""
        counts, timing = without_artefacts(counts) if self.is_walked else counts, None
        if self.problem.timed and self.problem.gamma != 1:
            timing = Uniformisation.of(counts)
            decay = 1 - self.problem.discount or (1 - gamma) / timing.mean
            gamma = 1 - min(decay * timing.tick, 1 - 1e-9)
            counts = timing.ticks(gamma)
        values = Values.near(counts, gamma, self.level * (timing.tick if timing else 1))
        values = replace(values, threads=self.threads, timing=timing)
        if not (walked := self.share(WALKED)):
            return values
        most = _MOST_PESSIMISM * max(map(abs, values.rewards))
        return values.with_bonus(-np.minimum(PESSIMISM * walked * values.errors(), most))
