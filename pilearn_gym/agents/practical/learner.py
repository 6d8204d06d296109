"""The practical variant. No theorem of the paper covers it; `docs/algorithms.md` has the reasons.

It works in rounds that grow. After each:

    h  solves the sketched problem: h = max over a of r + γPh
    π  puts exponential weights on r + γPh − h, in standard errors
    ξ  is where the best actions spend their time

and the next round samples where ξ and π point.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.learner import Learner
from pilearn_gym.agents.practical.inheritance import Inheritance
from pilearn_gym.agents.practical.shares import (
    hold_back,
    levelled_quotas,
    next_shares,
    stakes,
)
from pilearn_gym.agents.problem import Problem
from pilearn_gym.agents.records import Arrays, Floats, normalised, under, within
from pilearn_gym.agents.sampling.plan import GOLDEN, Plan, move_on, next_questions
from pilearn_gym.agents.sketch.evenness import Evenness
from pilearn_gym.agents.sketch.planning import Values
from pilearn_gym.agents.sketch.slots import MOST_WEIGHT, SLOTS, Slots, add_batch
from pilearn_gym.oracles.oracle import Batch

# A round adds this share of all samples so far. In a large problem a plan costs as much as many
# samples a pair, so there are fewer, unless the slots overflow: their corrections need a fresh h.
GROWTH, LARGE_GROWTH = 0.3, 1.0
STEERING_WORKS = 0.85  # where it leaves less than this share of a mean's variance
MANY_OUTCOMES = 0.2  # the share of pairs that overflow their slots in a problem with long tails
RESTART = 0.05  # the share of ξ that starts from anywhere


class Round(NamedTuple):
    """A round's plan, and the slots that take its samples."""

    plan: Plan
    slots: Slots

    @property
    def by_pair(self) -> bool:
        """A sample changes only its own pair, so threads can share a round."""
        return True

    def propose(self, batch: Batch, count: int) -> int:
        """Ask for the round's next samples."""
        return next_questions(self.plan, batch, count)

    def update(self, batch: Batch, count: int) -> None:
        """Count the answers."""
        add_batch(self.slots, batch, count)
        move_on(self.plan, batch, count)


class PracticalLearner(Learner):
    """The default learner."""

    kind = "practical"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._plan = Plan.of(problem.mask, SLOTS)  # sweeps that fit the slots, so need no h
        self._evenness = Evenness()
        self._everywhere = False
        self._inheritance: Inheritance | None = None

    @property
    def state(self) -> Round:
        """The round under way."""
        return Round(self._plan, self.sketch.slots)

    def replan(self) -> None:
        """Solve for h, and lay out the next round by ξ and π."""
        sketch, mask = self.sketch, self.problem.mask
        calm = self._evenness.measure(sketch) if sketch.steered else 1.0
        values, _ = sketch.replan()
        xi, drawn = self._xi(values), sketch.planned_at
        many_outcomes = self._has_many_outcomes()
        growth = LARGE_GROWTH if values.is_large and not many_outcomes else GROWTH
        size = max(growth * drawn, int(mask.sum()))
        if calm < STEERING_WORKS and many_outcomes and not self._everywhere:
            quotas = levelled_quotas(values, xi, mask, self.problem.visits, drawn + size)
            self._plan = Plan.of(quotas)
        else:
            shares = next_shares(values, xi, mask, drawn)
            size = min(size, MOST_WEIGHT / float(shares.max()))
            if values.is_large:
                size = hold_back(shares, size, sketch.slots, self.problem.visits)
            self._plan = self._plan.divided(shares, int(size), drawn * GOLDEN % 1)
        self._evenness.watch(sketch, values, xi)
        sketch.calm = calm

    def _has_many_outcomes(self) -> bool:
        overflowing = np.count_nonzero(self.sketch.slots.pairs["moved"])
        return bool(overflowing > MANY_OUTCOMES * np.count_nonzero(self.problem.mask))

    def _xi(self, values: Values) -> Floats:
        live = normalised(self.problem.live)
        origin = (1 - RESTART) * self.problem.start + RESTART * live
        xi = normalised(values.occupancy(values.policy, origin, rough=True))
        return (xi + live) / 2 if self._everywhere else xi

    def with_discount(self, gamma: float) -> Learner:
        """Keep the slots, which do not depend on the objective."""
        self.problem.gamma = gamma
        self.sketch.follow_problem()
        return self

    def attend_everywhere(self, everywhere: bool) -> None:
        """Aim at an h that is accurate in all states, not only in those that matter."""
        self._everywhere = everywhere

    def saved(self) -> Arrays:
        """Return what `restore` needs, beside the sketch."""
        arrays = {"bounds": self._plan.bounds, "cursor": self._plan.cursor} | under(
            "evenness", self._evenness.saved()
        )
        return arrays | under("inherited", self._inheritance._asdict() if self._inheritance else {})

    def restore(self, saved: Arrays) -> None:
        """Take back what was saved."""
        if "bounds" in saved:
            self._plan = self._plan._replace(bounds=saved["bounds"], cursor=saved["cursor"])
            self._evenness = Evenness(**within("evenness", saved))
        if inherited := within("inherited", saved):
            self._inheritance = Inheritance(**inherited)

    def best_actions(self) -> NDArray[Any]:
        """Return the action with the largest r + γPh."""
        if self._inheritance:
            return self._inheritance.best_actions(self.q_values(), self.problem)
        return self.sketch.best_actions()

    def h(self) -> Floats:
        """Return the estimated bias, or values."""
        return self._blend("h", self.sketch.h())

    def q_values(self) -> Floats:
        """Return r + γPh, less the gain for average reward."""
        q, old = self.sketch.q_values(), self._inheritance
        return old.blend_q(q, self.sketch.h(), self.problem) if old else q

    def xi(self) -> Floats:
        """Return the share of its time that the policy spends in each state."""
        return self._blend("xi", self.sketch.xi())

    def pi(self) -> Floats:
        """Return how each state's samples are split among its actions, beyond the even share."""
        values = self.sketch.solved()
        shares = stakes(values, np.ones(values.h.size), self.problem.mask)
        pi = normalised(np.where(shares.any(axis=1, keepdims=True), shares, self.problem.mask))
        return self._blend("pi", pi)

    def visits(self) -> NDArray[np.int64]:
        """Return the (S, A) numbers of samples."""
        old = self._inheritance
        return self.problem.visits + (np.ceil(old.counts).astype(np.int64) if old else 0)

    def _blend(self, name: str, new: Floats) -> Floats:
        return self._inheritance.blend(name, new, self.problem) if self._inheritance else new
