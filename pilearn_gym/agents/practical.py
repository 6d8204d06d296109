"""The default variant: certainty-equivalent planning on an empirical model, with adaptive sampling.

It is not a primal-dual iteration, and no theorem of the paper covers it. It works in rounds that
grow. After each:

    h  solves the empirical model:  h = max over a of r + γPh
    ξ  is the occupancy of the greedy policy
    π  is e⁻ᶻ for an action that is z standard errors behind the best one

and the next round's samples go where ξ and π point; see `allocation.py`. The output is the greedy
policy.
"""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.allocation import (
    VarianceRatio,
    allocation_weights,
    next_quotas,
    pilot,
    shares_numbers,
)
from pilearn_gym.agents.arrays import Floats, normalised
from pilearn_gym.agents.empirical.counts import SLOTS
from pilearn_gym.agents.empirical.model import STEERED
from pilearn_gym.agents.learner import Learner, Problem, Round

RESTART = 0.05  # the share of ξ that starts from anywhere


class PracticalLearner(Learner):
    """The learner of the default variant and, with a model that `grows`, of `ModelBasedAgent`.

    Args:
        adaptive: False samples all pairs alike, which is the plug-in method.
    """

    kind = "practical"
    saves: ClassVar[tuple[str, ...]] = "adaptive", "watched"
    takes_durations = True

    def __init__(self, problem: Problem, grows: bool = False, adaptive: bool = True) -> None:
        super().__init__(problem)
        self.model.grows, self.adaptive, self._everywhere = grows, adaptive, False
        # Eight samples cannot overflow eight slots, so nothing is aggregated before there is an h.
        self.round = Round(pilot(problem.mask) if adaptive else problem.mask, SLOTS)
        self.watched = VarianceRatio.NOTHING

    is_checked = property(lambda self: self.adaptive)
    is_thread_safe = property(lambda self: not self.model.grows)

    def plan(self) -> Round:
        """Solve for h, and allocate the next round by ξ and π."""
        if not self.adaptive:
            return super().plan()
        model, problem = self.model, self.problem
        if (untried := problem.mask & (model.visits == 0)).any():
            return Round(untried, SLOTS, shares_numbers(model))
        if model.share(STEERED):
            model.variance_ratio = VarianceRatio.measure(model, self.watched)
        values, _ = model.replan()

        live = normalised(problem.live)
        origin = (1 - RESTART) * problem.start + RESTART * live
        xi = normalised(values.occupancy(values.policy, origin, accuracy=1e-3))
        if self._everywhere:
            xi = (xi + live) / 2

        self.watched = VarianceRatio.watch(model, values.policy, xi)
        quotas = next_quotas(model, values, xi, may_level=not self._everywhere)
        return Round(quotas, common=shares_numbers(model))

    def q_values(self) -> Floats:
        """Return r + γPh, less the gain for average reward."""
        return self.model.q_values()

    def h(self) -> Floats:
        """Return the estimated bias, or values."""
        return self.model.h()

    def best_actions(self) -> NDArray[Any]:
        """Return the greedy policy."""
        return self.model.best_actions()

    def xi(self) -> Floats:
        """Return the share of its time that the policy spends in each state."""
        return self.model.xi() if self.adaptive else super().xi()

    def pi(self) -> Floats:
        """Return how each state's samples are split among its actions, beyond the uniform share."""
        if not self.adaptive:
            return super().pi()
        values, mask = self.model.solved(), self.problem.mask
        weights = allocation_weights(values, np.ones(values.h.size), mask)
        return normalised(np.where(weights.any(axis=1, keepdims=True), weights, mask))

    def attend_everywhere(self, everywhere: bool) -> None:
        """Aim at an h that is accurate in all states, as a certificate needs."""
        self._everywhere = everywhere

    def with_discount(self, gamma: float) -> Learner | None:
        """Keep the counts. Durations are stored discounted, so with them it starts afresh."""
        if self.problem.timed:
            return None
        self.model = self.model.on(replace(self.problem, gamma=gamma))
        return self
