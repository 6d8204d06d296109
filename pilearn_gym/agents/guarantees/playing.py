"""Following a policy through an env's own episodes, a step at a time."""

import bisect
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.learner import Floats
from pilearn_gym.envs.events import EventEnv
from pilearn_gym.envs.function import FunctionEnv
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.envs.spaces.hashables import label_of
from pilearn_gym.oracles.oracle import Terminated
from pilearn_gym.oracles.placing import PlacingOracle
from pilearn_gym.oracles.trajectories import TrajectoryOracle

_BEGUN = 0.0, 0.0, 0  # an episode's total, its time and its steps


class Chooser(NamedTuple):
    """A policy that no array can hold, since its states are numbered as they are met."""

    choose: Callable[[Codec, int, NDArray[np.bool_]], int]  # numbering, state, allowed actions


class Following(gym.Wrapper[Any, Any, Any, Any]):
    """An env with one action, which is to follow a function of the observation."""

    def __init__(self, env: Any, rule: Callable[[Any], Any]) -> None:
        super().__init__(env)
        self.action_space, self._rule = gym.spaces.Discrete(1), rule

    def reset(self, **how: Any) -> tuple[Any, dict[str, Any]]:
        """Begin an episode."""
        self._observation, _ = returned = self.env.reset(**how)
        return returned

    def step(self, action: Any) -> Any:
        """Take the rule's action. A masked one is refused, since the env would take another."""
        action, core = self._rule(self._observation), self.unwrapped
        if isinstance(core, EventEnv | FunctionEnv) and self.env.action_space is core.action_space:
            allowed = core.allowed or ()
            if action not in allowed and label_of(action, core.action_space) not in allowed:
                raise ValueError(
                    f"The policy takes {action!r} in state {self._observation!r}, which allows "
                    f"only {allowed}."
                )
        returned = self.env.step(action)
        self._observation = returned[0]
        return returned

    def action_masks(self) -> NDArray[np.bool_]:
        """Allow the one action."""
        return np.ones(1, bool)


class Player:
    """Follows (S, A) probabilities from where the oracle is, which must be an episode's start.

    An empty or missing row means the first allowed action. An episode is stopped after `length`
    steps, or `in_time` after that much time. With no `gamma`, the "episodes" are the blocks of one
    long run.
    """

    def __init__(
        self,
        oracle: TrajectoryOracle,
        policy: Floats | Chooser,
        gamma: float | None,
        length: int,
        rng: np.random.Generator,
        in_time: bool = False,
    ) -> None:
        self._oracle, self._policy, self._rng = oracle, policy, rng
        self._gamma, self._length, self._in_time = gamma, length, in_time
        self._rules: dict[int, tuple[list[int], list[float]]] = {}
        self._finished: list[list[tuple[float, float]]] = [[] for _ in range(oracle.lanes)]
        self._running = [_BEGUN] * oracle.lanes
        self.cut = 0  # the episodes that were stopped before the env ended them
        self.lost = 0.0  # the most weight that the discount had left when the env truncated one

    def play(self, episodes: int, until: int) -> Floats:
        """Go on until each sub-environment has so many episodes, or up to `until`.

        Return a row for each episode: its total and its time.
        """
        oracle, watching = self._oracle, self._oracle.watching
        while oracle.spent < until and min(map(len, self._finished)) < episodes:
            lanes, cut_before = [oracle.lane], self.cut
            while not (steps := oracle.act(self._choose(oracle.state))):
                lanes.append(oracle.lane)
            if oracle.watching != watching:
                raise Terminated
            for lane, step in zip(lanes, steps, strict=True):
                _, _, successor, reward, terminated, truncated, duration = step
                if truncated and not terminated and isinstance(oracle, PlacingOracle):
                    oracle.place(successor)  # and go on as if it had not been cut
                    truncated = False
                self._add(lane, reward, terminated, truncated, duration)
            if self.cut > cut_before:
                oracle.abandon()
                self._running = [_BEGUN] * oracle.lanes
        # As many from each, or short episodes would count for more than their share.
        each = min(map(len, self._finished))
        return np.array([totals[:each] for totals in self._finished]).reshape(-1, 2)

    def _add(
        self, lane: int, reward: float, terminated: bool, truncated: bool, duration: float
    ) -> None:
        (total, time, steps), gamma = self._running[lane], self._gamma
        weight = 1.0 if gamma is None else gamma**time
        total, time, steps = total + weight * reward, time + duration, steps + 1
        self._running[lane] = total, time, steps
        if truncated and not terminated:
            self.lost = max(self.lost, weight)
        ended = gamma is not None and (terminated or truncated)
        if ended or (time if self._in_time else steps) >= self._length:
            self._finished[lane].append((total, time))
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
        if masked := actions[~allowed[actions]].tolist():
            name = self._oracle.states.name(state)
            raise ValueError(f"The policy takes masked action {masked[0]} in state {name}.")
        return actions.tolist(), np.cumsum(self._policy[state, actions])[:-1].tolist()
