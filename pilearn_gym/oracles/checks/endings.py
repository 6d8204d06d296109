"""How an env's episodes end: by a time limit, by a clock, or at a goal that is not observed."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.oracles.checks import EnvFindings

Pair = tuple[int, int]

_HIDDEN_GOAL = (
    "The env has hidden state: steps that end some episodes hardly ever end one in which they have "
    "been tried before, so reset seems to draw a goal that the observations do not show. The "
    "policy may fall far short. Put the goal in the observation, or fix it with reset_options."
)
_BY_THE_CLOCK = (
    "The env sets `terminated` after {} steps, whatever the state. If that is a time limit, set "
    "`truncated` instead, or the objective becomes a discounted one that the env does not have. If "
    "it is a true end, put the time in the observation."
)

_FALSE_ALARM = 1e-6  # of a clock
# A Poisson count with a mean of 40 is a tenth of that or less with probability 5 in 10¹³.
_LEAST_EXPECTED, _FAR_FEWER = 40, 0.1
_GROWTH = 1.2  # of the terminations, between tests for a goal


class Endings:
    """Watches the episodes of some sub-environments. What it finds becomes a doubt.

    Attributes:
        ages: the steps of each episode in progress. The oracle counts them.
        pairs: for each pair that has terminated, its tries, repeats and terminations since then.
    """

    def __init__(self, lanes: int, findings: EnvFindings) -> None:
        self.ages = [0] * lanes
        self.pairs: dict[Pair, list[int]] = {}
        self._findings = findings
        self._tried: list[set[Pair]] = [set() for _ in range(lanes)]
        self._truncations: Counter[tuple[int, int]] = Counter()  # by state and age
        self._terminations = self._oldest = self._ended_repeats = 0
        self._p_value = 1.0  # of all the oldest episodes ending at the same age
        self._test_at: float = _LEAST_EXPECTED
        self._first_step, self._clock_found = int(findings.counter[0]), False

    def begin(self, lane: int) -> None:
        """Note that an episode begins. If the last did not terminate, no clock ends at its age."""
        if self.ages[lane] >= self._oldest:
            self._oldest, self._p_value = self.ages[lane], np.inf
        self.ages[lane] = 0
        self._tried[lane].clear()

    def tried(self, lane: int, pair: Pair, terminated: bool) -> None:
        """Take a step that terminated, or is of one of `pairs`, and test for a hidden goal.

        In an MDP, a pair is as likely to end an episode at a later try as at the episode's first.
        """
        self._terminations += terminated
        if (counts := self.pairs.get(pair)) is None:
            self.pairs[pair] = [0, 0, 0]
            return
        repeated = pair in self._tried[lane]
        counts[0] += 1
        counts[1] += repeated
        if not terminated:
            self._tried[lane].add(pair)
            return
        counts[2] += 1
        self._ended_repeats += repeated
        if self._terminations - len(self.pairs) >= self._test_at:
            self._test_at *= _GROWTH
            expected = sum(repeats * ends / n for n, repeats, ends in self.pairs.values() if ends)
            if expected > _LEAST_EXPECTED and self._ended_repeats < _FAR_FEWER * expected:
                self._findings.doubt(_HIDDEN_GOAL)

    def truncated(self, lane: int, state: int) -> None:
        """Note a truncation on entering a state."""
        self._truncations[state, self.ages[lane]] += 1

    def terminated(self, lane: int, pair: Pair, sometimes: bool) -> None:
        """Note a termination, and test for a clock.

        `sometimes` says that episodes have also gone on after this pair and in its next state.
        Where the observation shows the time, or the end, they never do.
        """
        age, self.ages[lane] = self.ages[lane], -1
        if age > self._oldest:
            self._oldest, self._p_value = age, 1.0
        if age == self._oldest > 1 and sometimes and not self._clock_found:
            steps = int(self._findings.counter[0]) - self._first_step
            tries, _, ends = self.pairs[pair]
            generous = (ends + 1) / (tries + 1) if tries else 0.0
            self._p_value *= max(self._terminations / max(steps, age), generous)
            if self._p_value < _FALSE_ALARM:
                self._clock_found = True
                self._findings.doubt(_BY_THE_CLOCK.format(age))

    def cuts(self, visits: NDArray[np.int64]) -> dict[int, int]:
        """Count each state's truncations, but for those at an age when a clock is seen to cut."""
        clocked = {age for i, age in self._truncations if i < len(visits) and visits[i].any()}
        cuts: Counter[int] = Counter()
        for (i, age), n in self._truncations.items():
            cuts[i] += n * (age not in clocked)
        return cuts
