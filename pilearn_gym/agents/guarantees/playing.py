"""Following a policy through an env's own episodes, a step at a time."""

import bisect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.learner import Floats
from pilearn_gym.agents.sampling.sampler import Terminated
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.oracles.trajectories import Step, TrajectoryOracle


class Chooser(NamedTuple):
    """A policy that no array can hold, since its states are numbered as they are met."""

    choose: Callable[[Codec, int, NDArray[np.bool_]], int]  # numbering, state, allowed actions


class Played(NamedTuple):
    """The summed rewards of each episode or block.

    Attributes:
        cut: how many episodes were stopped before the env ended them.
        lost: the most weight that the discount had left when the env truncated one.
    """

    totals: list[float]
    cut: int
    lost: float


class Player:
    """Follows (S, A) probabilities. An empty or missing row means the first allowed action."""

    def __init__(
        self, oracle: TrajectoryOracle, policy: Floats | Chooser, rng: np.random.Generator
    ) -> None:
        self._oracle, self._policy, self._rng = oracle, policy, rng
        self._rules: dict[int, tuple[list[int], list[float]]] = {}

    def play(self, gamma: float | None, episodes: int, length: float, until: int) -> Played:
        """Play so many episodes of at most `length` steps in each lane, or stop at `until`.

        With no `gamma`, they are the blocks of one long run.
        """
        oracle, watching, lanes = self._oracle, self._oracle.watching, range(self._oracle.lanes)
        finished: list[list[float]] = [[] for _ in lanes]
        running = [(0.0, 1.0, 0) for _ in lanes]  # each lane's total, weight and age
        discount, cut, lost = 1.0 if gamma is None else gamma, 0, 0.0
        oracle.abandon()
        while oracle.spent < until and min(map(len, finished)) < episodes:
            acting: list[int] = []
            steps: list[Step] = []
            while not steps:
                acting.append(oracle.lane)
                steps = oracle.act(self._choose(oracle.state))
            if oracle.watching != watching:
                raise Terminated
            overdue = False
            for lane, (*_, reward, terminated, truncated) in zip(acting, steps, strict=True):
                total, weight, age = running[lane]
                running[lane] = total + weight * reward, weight * discount, age + 1
                if truncated and not terminated:
                    lost = max(lost, weight)
                ended = gamma is not None and (terminated or truncated)
                if ended or age + 1 >= length:
                    finished[lane].append(running[lane][0])
                    running[lane] = 0.0, 1.0, 0
                    if gamma is not None and not ended:
                        cut, overdue = cut + 1, True
            if overdue:
                oracle.abandon()
                running = [(0.0, 1.0, 0) for _ in lanes]
        # As many from each lane, or short episodes would count for more than their share.
        each = min(map(len, finished))
        return Played([total for totals in finished for total in totals[:each]], cut, lost)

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
