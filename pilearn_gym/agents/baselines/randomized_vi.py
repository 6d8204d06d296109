"""Randomised value iteration (Sidford, Wang, Wu and Ye): sampled backups with reduced variance.

An epoch estimates r + γP·v₀ well, once. Its inner backups then need only γP·(v − v₀), which varies
little and takes few samples.
"""

import math

import numpy as np

from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.baselines.phased_q import PhasedLearner
from pilearn_gym.agents.learner import Problem
from pilearn_gym.agents.method import Anytime
from pilearn_gym.agents.sampling.tally import Tally

ANCHOR_SHARE = 0.3  # an epoch's anchor draws this share of all samples so far
INNER_SHARE = 0.7  # its inner backups together draw this share of the anchor's samples
MOST_BACKUPS = 32
# With no discount an overestimate never fades, so for total reward the anchor errs on the low side,
# by so many standard errors.
MARGIN = 0.5


class RandomizedVILearner(PhasedLearner):
    """Phases that alternate between one anchor and several corrections."""

    kind = "randomized-vi"
    _NOTES = *PhasedLearner._NOTES, "backups_left", "anchor_q", "anchor_h"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.notes["backups_left"] = np.zeros(1, np.int64)

    def replan(self) -> None:
        """Back up h, and plan the next correction or anchor."""
        self.renew_sketch()
        tally, notes, mask = self.rule, dict(self.notes), self.problem.mask
        size = int(tally.sums["count"].max())
        if tally.reward_weight:  # an anchor has just been measured
            # Each backup adds the anchor's error again, which is 1/√size of the spread of h. With
            # more than about √size of them, that spread would grow from epoch to epoch.
            backups = min(MOST_BACKUPS, math.ceil(math.sqrt(size) / 2))
            size = math.ceil(INNER_SHARE * size / backups)
            q = np.where(tally.sums["count"] > 0, tally.means(), -np.inf)
            if self.problem.gamma == 1:
                q -= MARGIN * np.sqrt(tally.variances() / np.maximum(tally.sums["count"], 1))
            notes |= {"anchor_q": q, "anchor_h": notes["h"], "backups_left": np.array([backups])}
        else:
            q = notes["anchor_q"] + tally.means()
            notes["backups_left"] = notes["backups_left"] - 1
        h, drawn = self._backed_up(q), notes["drawn"] + tally.sums["count"].max()
        gamma = self.problem.discount
        if notes["backups_left"][0]:
            phase = Tally.of(mask * size, gamma * (h - notes["anchor_h"]), reward_weight=0.0)
        else:
            phase = Tally.of(mask * math.ceil(ANCHOR_SHARE * drawn[0]), gamma * h)
        self.rule, self.notes = phase, notes | {"h": h, "q": q, "drawn": drawn}


class RandomizedVIAgent(Agent):
    """A baseline: variance-reduced value iteration, with epochs that lengthen."""

    _method = Anytime(RandomizedVILearner, bound_to_rounds="RandomizedVIAgent")
