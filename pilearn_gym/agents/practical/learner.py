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
from pilearn_gym.agents.problem import Problem
from pilearn_gym.agents.records import Arrays, Floats, normalised, under, within
from pilearn_gym.agents.sampling.plan import GOLDEN, Plan, apportion, move_on, next_questions
from pilearn_gym.agents.sketch.evenness import Evenness
from pilearn_gym.agents.sketch.planning import Values
from pilearn_gym.agents.sketch.slots import MOST_WEIGHT, SLOTS, Slots, add_batch
from pilearn_gym.oracles.oracle import Batch

GROWTH = 0.3  # a round adds this share of all samples so far
SHARPNESS = 1.0  # π falls by e^SHARPNESS for each standard error behind the best action
EVEN_SHARE = 0.3  # goes to all pairs alike, since a rare outcome can lie hidden behind any
RESTART = 0.05  # the share of ξ that starts from anywhere
POWER = 0.75
UNSEEN = 1.0
BEST = 0.0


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
        calm = self._evenness.measure(sketch)
        values, _ = sketch.replan()
        xi = self._xi(values)
        shares = self._shares(values, xi)
        shares *= (1 - EVEN_SHARE) / (shares.sum(dtype=float) or 1)
        shares += np.float32(EVEN_SHARE / np.count_nonzero(mask)) * mask
        size = min(GROWTH * sketch.planned_at, MOST_WEIGHT / shares.max())
        size = max(int(size), np.count_nonzero(mask))
        self._plan = Plan.of(apportion(shares.astype(float), size, sketch.planned_at * GOLDEN % 1))
        self._evenness.watch(sketch, values, xi)
        sketch.calm = calm

    def _xi(self, values: Values) -> Floats:
        live = normalised(self.problem.mask.any(axis=1))
        origin = (1 - RESTART) * self.problem.start + RESTART * live
        xi = normalised(values.occupancy(values.policy, origin, 1e-3))
        return (xi + live) / 2 if self._everywhere else xi

    def _shares(self, values: Values, xi: Floats) -> NDArray[np.float32]:
        """Return ξ^¾·π·σ, where σ is the spread of r + γhⱼ, in any unit."""
        shares, top = np.empty(self.problem.mask.shape, np.float32), values.h.max()
        unit = values.reward_span or 1.0
        for states, n, q, variances in values.blocks():
            best = np.arange(len(q)), values.policy[states]
            n = np.maximum(n, 1)
            # An outcome that has not been seen may have a chance of 1/n, and lead anywhere.
            variances += (UNSEEN * (top - values.h[states, None])) ** 2 / n + (1e-9 * unit) ** 2
            squared_errors = variances / n
            behind = np.where(q > -np.inf, np.maximum(q[best], -1e300)[:, None] - q, 0)
            z = behind / np.sqrt(squared_errors + squared_errors[best][:, None])
            pi = np.exp(-SHARPNESS * np.clip(z, 0, 50)) * self.problem.mask[states]
            if BEST:
                pi[best] = 0
                pi[best] = (BEST + np.sqrt((pi**2).sum(axis=1))) * self.problem.mask[states][best]
            shares[states] = xi[states, None] ** POWER * pi * np.sqrt(variances) / unit
        return shares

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
        shares = self._shares(values, np.ones(values.h.size))
        pi = normalised(np.where(shares.any(axis=1, keepdims=True), shares, self.problem.mask))
        return self._blend("pi", pi)

    def visits(self) -> NDArray[np.int64]:
        """Return the (S, A) numbers of samples."""
        old = self._inheritance
        return self.problem.visits + (np.ceil(old.counts).astype(np.int64) if old else 0)

    def _blend(self, name: str, new: Floats) -> Floats:
        return self._inheritance.blend(name, new, self.problem) if self._inheritance else new
