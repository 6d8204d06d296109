"""Following a policy through an env's own episodes, a step at a time."""

import bisect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.learner import Floats
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.oracles.oracle import Terminated
from pilearn_gym.oracles.trajectories import TrajectoryOracle

_BEGUN = 0.0, 1.0, 0  # an episode's total, the weight of its next reward, and its age


class Chooser(NamedTuple):
    """A policy that no array can hold, since its states are numbered as they are met."""

    choose: Callable[[Codec, int, NDArray[np.bool_]], int]  # numbering, state, allowed actions


class Player:
    """Follows (S, A) probabilities from where the oracle is, which must be an episode's start.

    An empty or missing row means the first allowed action. An episode is stopped after `length`
    steps. With no `gamma`, the "episodes" are the blocks of one long run.
    """

    def __init__(
        self,
        oracle: TrajectoryOracle,
        policy: Floats | Chooser,
        gamma: float | None,
        length: int,
        rng: np.random.Generator,
    ) -> None:
        self._oracle, self._policy, self._rng = oracle, policy, rng
        self._gamma, self._length = gamma, length
        self._rules: dict[int, tuple[list[int], list[float]]] = {}
        self._finished: list[list[float]] = [[] for _ in range(oracle.lanes)]
        self._running = [_BEGUN] * oracle.lanes
        self.cut = 0  # the episodes that were stopped before the env ended them
        self.lost = 0.0  # the most weight that the discount had left when the env truncated one

    def play(self, episodes: int, until: int) -> Floats:
        """Go on until each lane has so many episodes, or up to `until`. Return all their totals."""
        oracle, watching = self._oracle, self._oracle.watching
        while oracle.spent < until and min(map(len, self._finished)) < episodes:
            lanes, cut_before = [oracle.lane], self.cut
            while not (steps := oracle.act(self._choose(oracle.state))):
                lanes.append(oracle.lane)
            if oracle.watching != watching:
                raise Terminated
            for lane, step in zip(lanes, steps, strict=True):
                self._add(lane, *step[3:6])
            if self.cut > cut_before:
                oracle.abandon()
                self._running = [_BEGUN] * oracle.lanes
        # As many from each lane, or short episodes would count for more than their share.
        each = min(map(len, self._finished))
        return np.array([totals[:each] for totals in self._finished]).ravel()

    def _add(self, lane: int, reward: float, terminated: bool, truncated: bool) -> None:
        (total, weight, age), gamma = self._running[lane], self._gamma
        total += weight * reward
        self._running[lane] = total, weight if gamma is None else weight * gamma, age + 1
        if truncated and not terminated:
            self.lost = max(self.lost, weight)
        ended = gamma is not None and (terminated or truncated)
        if ended or age + 1 >= self._length:
            self._finished[lane].append(total)
            self._running[lane] = _BEGUN
            self.cut += gamma is not None and not ended

    def _choose(self, state: int) -> int:
        actions, bounds = self._rules.get(state) or self._rules.setdefault(state, self._rule(state))
        return actions[bisect.bisect(bounds, self._rng.random())] if bounds else actions[0]

    def _rule(self, state: int) -> tuple[list[int], list[float]]:
        """Return a state's actions, and the bounds between their shares of [0, 1]."""
        allowed = self._oracle.mask[state]
        if isinstance(self._policy, Chooser):
            choice = self._policy.choose(self._oracle.states, state, allowed)
            return [choice if allowed[choice] else int(allowed.argmax())], []
        if state >= len(self._policy) or not self._policy[state].any():
            return [int(allowed.argmax())], []
        actions = np.flatnonzero(self._policy[state])
        if barred := actions[~allowed[actions]].tolist():
            name = self._oracle.states.name(state)
            raise ValueError(f"The policy takes barred action {barred[0]} in state {name}.")
        return actions.tolist(), np.cumsum(self._policy[state, actions])[:-1].tolist()
