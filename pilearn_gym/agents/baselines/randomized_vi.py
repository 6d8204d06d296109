"""Randomised value iteration (Sidford, Wang, Wu and Ye, 2018): backups with reduced variance.

An epoch estimates r + γP·v₀ well, once. Its inner backups then need only γP·(v − v₀), which varies
little and takes few samples.
"""

import math

import numpy as np

from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.baselines.phased_q import PhasedLearner
from pilearn_gym.agents.learner import Problem, Round
from pilearn_gym.agents.run import Method

ANCHOR_SHARE = 0.3  # an epoch's anchor draws this share of all samples so far
INNER_SHARE = 0.7  # its inner backups together draw this share of the anchor's samples
MOST_BACKUPS = 32
# With no discount an overestimate never fades, so for total reward the anchor errs on the low side,
# by so many standard errors.
MARGIN = 0.5


class RandomizedVILearner(PhasedLearner):
    """Phases that alternate between one anchor and several corrections."""

    kind = "randomized-vi"
    saves = *PhasedLearner.saves, "backups_left", "anchor_q", "anchor_h"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.backups_left, self.anchor_q, self.anchor_h = 0, self.q, self.values

    def plan(self) -> Round:
        """Back up, and plan the next correction or anchor."""
        n, q = self.sums["count"], self._means()
        size = max(int(n.max()), 1)
        if self.reward_weight:  # an anchor has just been measured
            # Each backup adds the anchor's error again, which is 1/√size of the spread of h. With
            # more than about √size of them, that spread would grow from epoch to epoch.
            self.backups_left = min(MOST_BACKUPS, math.ceil(math.sqrt(size) / 2))
            size = math.ceil(INNER_SHARE * size / self.backups_left)
            if self.problem.gamma == 1:
                n = np.maximum(n, 2)
                squares = np.maximum(self.sums["squares"] - self.sums["total"] ** 2 / n, 0)
                q -= MARGIN * np.sqrt(squares / (n - 1) / n)
            self.anchor_q, self.anchor_h = q, self.values
        else:
            q = self.anchor_q + np.where(n > 0, q, 0)
            self.backups_left -= 1
        self._back_up(q)
        if self.backups_left > 0:
            return self._measure(size, self.values - self.anchor_h, reward_weight=0.0)
        return self._measure(ANCHOR_SHARE * self.drawn, self.values)


class RandomizedVIAgent(Agent):
    """A baseline: variance-reduced value iteration, with epochs that lengthen."""

    _method = Method(RandomizedVILearner)
