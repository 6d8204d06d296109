"""A sketch kept beside a rule that has none of its own, for the report and for exploring."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.learner import Learner, propose, update, update_batch
from pilearn_gym.agents.problem import Problem
from pilearn_gym.agents.sampling.plan import Plan
from pilearn_gym.agents.sketch.slots import MOST_WEIGHT, Slots, add_batch
from pilearn_gym.oracles.oracle import Batch

_NEVER = 1 << 62


class Witnessed(NamedTuple):
    """Passes a rule's samples to the slots too, and asks for none once a pause is due."""

    rule: Any
    slots: Slots
    until_pause: NDArray[np.int64]

    @property
    def plan(self) -> Plan:
        """The rule's round, if it has one."""
        return self.rule.plan

    def propose(self, batch: Batch, count: int) -> int:
        """Ask what the rule asks."""
        count = min(count, self.until_pause[0])
        return int(propose(self.rule, batch, count)) if count > 0 else 0

    def update(self, batch: Batch, count: int) -> None:
        """Give the answers to both."""
        update(self.rule, batch, count)
        add_batch(self.slots, batch, count)
        self.until_pause[0] -= count


class WitnessedLearner(Learner):
    """The base of the paper variant and the baselines. The sketch has no say in their rule.

    `rule` is a named tuple with compiled `propose` and `update` methods.
    """

    rule: Any

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._until_pause = np.array([_NEVER])

    @property
    def state(self) -> Witnessed:
        """The rule and the slots, as one."""
        return Witnessed(self.rule, self.sketch.slots, self._until_pause)

    def renew_sketch(self) -> None:
        """Between rounds, bring the h by which the slots are shared out up to date."""
        sketch, visits = self.sketch, self.problem.visits
        due = visits.sum() >= 3 * sketch.planned_at and sketch.slots.weights[:, -1].any()
        if due or visits.max() > MOST_WEIGHT:
            sketch.replan()

    def take(self, steps: Sequence[Any]) -> None:
        """Give the rule steps of a trajectory, which the sketch has had already."""
        batch = Batch.empty(len(steps))
        columns: list[Any] = list(batch)
        for column, values in zip(columns, zip(*steps, strict=True), strict=False):
            column[:] = values
        update_batch(self.rule, batch, len(steps))

    def pause_after(self, samples: float) -> None:
        """Have `replan` called after so many samples, for a rule that has no rounds."""
        self._until_pause[0] = samples
