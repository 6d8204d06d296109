"""Noticing, from how episodes end, a goal that `reset` draws and the observations do not show."""

HIDDEN_GOAL = (
    "The env has hidden state: steps that end some episodes hardly ever end one in which they have "
    "been tried before, so reset seems to draw a goal that the observations do not show. The "
    "policy may fall far short. Put the goal in the observation, or fix it with reset_options."
)

# Of a Poisson count with a mean of 40, a tenth or less comes with a chance of 5 in 10¹³.
_LEAST_EXPECTED, _FAR_FEWER = 40, 0.1
_GROWTH = 1.2  # of the endings, between verdicts


class GoalWatch:
    """In an MDP, a pair is as likely to end an episode at a later try as at the episode's first.

    Attributes:
        pairs: for each pair that has ended an episode, its tries, repeats and endings since then.
    """

    def __init__(self, lanes: int) -> None:
        self.pairs: dict[tuple[int, int], list[int]] = {}
        self._tried: list[set[tuple[int, int]]] = [set() for _ in range(lanes)]
        self._endings = self._ended_repeats = 0
        self._judge_at: float = _LEAST_EXPECTED

    def begin(self, lane: int) -> None:
        """Note that a lane begins an episode."""
        self._tried[lane].clear()

    def risk(self, pair: tuple[int, int]) -> float:
        """Return a generous estimate of a pair's chance to end an episode; 0 if there is none."""
        tries, _, endings = self.pairs.get(pair, (0, 0, 0))
        return (endings + 1) / (tries + 1) if tries else 0.0

    def convicts(self, lane: int, pair: tuple[int, int], terminated: bool) -> bool:
        """Take a step that terminated or is of one of `pairs`, and say if the evidence is in."""
        if (counts := self.pairs.get(pair)) is None:
            self.pairs[pair] = [0, 0, 0]
            return False
        repeated = pair in self._tried[lane]
        counts[0] += 1
        counts[1] += repeated
        if not terminated:
            self._tried[lane].add(pair)
            return False
        counts[2] += 1
        self._endings += 1
        self._ended_repeats += repeated
        if self._endings < self._judge_at:
            return False
        self._judge_at *= _GROWTH
        expected = sum(repeats * ends / n for n, repeats, ends in self.pairs.values() if ends)
        return expected > _LEAST_EXPECTED and self._ended_repeats < _FAR_FEWER * expected
