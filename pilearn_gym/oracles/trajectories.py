"""What the oracles that follow an env's own episodes share: the states met, and what they show."""

import math
from collections import Counter
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym._warnings import warn
from pilearn_gym.envs.answers import as_number
from pilearn_gym.envs.spaces import Codec, codecs_of
from pilearn_gym.envs.spaces.met import MetCodec
from pilearn_gym.mdp.checks import MAX_PAIRS
from pilearn_gym.oracles.oracle import Oracle
from pilearn_gym.oracles.probing.goals import HIDDEN_GOAL, GoalWatch

# state, action, next state, reward, terminated, truncated, duration
Step = tuple[int, int, int, float, bool, bool, float]

MOST_STATES_MET = 2_000_000
_MOST_BYTES_MET = 2**30
FIRST_CENSUS = 1000  # states met, when it is first asked whether they will ever end
_FIRST_ROWS = 64
_UNLIKELY = 1e-6
_MASKS_REREAD, _REREAD_EVERY = 2000, 17  # each of the first steps, and then one in so many

USE_TRUNCATED = (
    "If that is a time limit, set `truncated` instead, or the objective becomes a discounted one "
    "that the env does not have. If it is a true end, put the time in the observation."
)


class TrajectoryOracle(Oracle):
    """Follows episodes, one action at a time. A state's row of `mask` is empty until it is met.

    Attributes:
        state: the state that awaits an action.
        lanes, lane: how many episodes run side by side, and the one that `state` is of.
        budget: the most that `spent` may reach.
        has_masks: whether the env bars any actions.
        known: (S,), whether a state's row of `mask` has been read.
        reread_at: the count of samples from which a known mask is next read again.
    """

    access = "trajectories"
    generative = False
    start_is_exact = False
    mask_grows = True
    has_masks = False
    lanes, lane = 1, 0
    budget: float = math.inf
    reread_at: float = 0
    state: int

    def __init__(self, env: Any, states: Codec | None) -> None:
        one = gym.spaces.Discrete(1)
        super().__init__(SimpleNamespace(observation_space=one, action_space=one))
        self.states, self.actions = codecs_of(env, states)
        self.env = env
        self.number_of = self.states.quick_encoder()
        rows = max(self.states.size, _FIRST_ROWS * self.states.grows)
        self.mask = np.zeros((rows, self.actions.size), bool)
        self.known = np.zeros(rows, bool)
        self._starts: dict[int, int] = {}  # how many episodes began in each state
        self._cuts: Counter[tuple[int, int]] = Counter()  # truncations, by state and age
        self._met: set[int] = set()  # the states in which an episode has gone on
        self._went_on = np.zeros(self.mask.shape, bool)  # the pairs after which one has
        self._size_before = self._counted = self.states.size
        self._census = self.states.size + FIRST_CENSUS
        self._oldest = self._terminations = 0
        self._by_chance = 1.0  # that the oldest episodes all ended at the same age
        self._goals = GoalWatch(self.lanes)

    @property
    def start(self) -> NDArray[np.float64]:  # type: ignore[override]
        """The share of the episodes so far that began in each state."""
        counts = np.zeros(len(self.mask))
        counts[list(self._starts)] = list(self._starts.values())
        return counts / counts.sum()

    def act(self, action: int) -> list[Step]:
        """Take an action in `state`, and return the steps that this completes."""
        raise NotImplementedError

    def abandon(self) -> None:
        """Drop the episodes in progress, and begin new ones."""
        raise NotImplementedError

    def doubt(self, reason: str) -> None:
        """Note, and warn once of, a reason to think that the observations are not Markov."""
        if reason not in self.doubts:
            self.doubts.append(reason)
            warn(reason)

    def cuts(self, visits: NDArray[np.int64]) -> dict[int, int]:
        """Count each state's truncations, but for those at an age when a clock is seen to cut."""
        clocked = {age for i, age in self._cuts if i < len(visits) and visits[i].any()}
        cuts: Counter[int] = Counter()
        for (i, age), n in self._cuts.items():
            cuts[i] += n * (age not in clocked)
        return cuts

    def share_mask(self, mask: NDArray[np.bool_]) -> None:
        """Go on from a mask that holds all that is known, and record new states' actions in it."""
        self.mask = mask
        self.known |= mask.any(axis=1)

    def number(self, observation: Any, terminated: bool = False) -> int:
        """Return an observation's state number, or refuse it.

        Nothing is decided after a termination, so state 0 stands for one outside the space.
        """
        try:
            try:
                state = self.number_of(observation)
            except TypeError:
                state = self.states.encode_one(observation)
        except ValueError:
            if not terminated:
                raise
            return 0
        if state >= self._counted:
            self._make_room()
        return state

    def _meet(self, state: int, read: Callable[[], Any] | None) -> None:
        """Record the allowed actions of a state that an episode has reached for the first time."""
        if not self.known[state]:
            row = read() if read else None
            self.mask[state], self.known[state] = True if row is None else row, True
        if self.has_masks and not self.mask[state].any():
            raise self._dead_end(state)
        self._met.add(state)

    def _compare_mask(self, state: int, row: NDArray[np.bool_] | None) -> None:
        """Doubt an env that allows other actions in a state than it did before."""
        spent = self.spent
        self.reread_at = 0 if spent < _MASKS_REREAD else spent + _REREAD_EVERY
        if row is not None and (row != self.mask[state]).any():
            self.reread_at = math.inf
            self.doubt(
                f"The allowed actions of state {self.states.name(state)} have changed, so they "
                "depend on hidden state, and the agent may take a barred one. Make the "
                "observation a Dict that holds the mask as 'action_mask'."
            )

    def _dead_end(self, state: int) -> Exception:
        return ValueError(
            f"State {self.states.name(state)} has no action: its mask bars them all, and the "
            "episode has not terminated."
        )

    def _checked_reward(self, state: int, action: int, successor: int, reward: Any) -> float:
        gain = as_number(reward)
        low, high = self.reward_range or (-math.inf, math.inf)
        if not (abs(gain) < math.inf and low <= gain <= high):
            raise self.bad_answer(state, action, successor, reward)
        return gain

    def _watch_goals(self, lane: int, state: int, action: int, terminated: bool) -> None:
        if self._goals.convicts(lane, (state, action), bool(terminated)):
            self.doubt(HIDDEN_GOAL)

    def _end_episode(
        self, state: int, action: int, successor: int, terminated: bool, age: int
    ) -> None:
        """Note how an episode ended, and watch for `terminated` that comes by the clock."""
        if age > self._oldest:
            self._oldest, self._by_chance = age, 1.0
        if not terminated:
            self.time_limit = self.time_limit or age
            self._cuts[successor, age] += 1
            return
        self.terminates, self.watching = True, False
        self._terminations += 1
        # Where the observation shows the time, or the end, such a step always terminates.
        if age == self._oldest > 1 and successor in self._met and self._went_on[state, action]:
            usual = self._terminations / max(self.spent, age)
            self._by_chance *= max(usual, self._goals.risk((state, action)))
            if self._by_chance < _UNLIKELY and not any(USE_TRUNCATED in d for d in self.doubts):
                self.doubt(
                    f"The env sets `terminated` after {age} steps, whatever the state. "
                    + USE_TRUNCATED
                )

    def _make_room(self) -> None:
        """Take in the states that have been numbered since the last call."""
        self._counted = size = self.states.size
        if size >= self._census:
            self._take_census()
        if size > len(self.mask):
            extra = max(size, 2 * len(self.mask)) - len(self.mask)
            self.mask = np.pad(self.mask, [(0, extra), (0, 0)])
            self._went_on = np.pad(self._went_on, [(0, extra), (0, 0)])
            self.known = np.pad(self.known, (0, extra))

    def _take_census(self) -> None:
        """Refuse an env whose states show no sign of ending."""
        states, new = self.states, self.states.size - self._size_before
        assert isinstance(states, MetCodec)
        cap = min(
            MOST_STATES_MET,
            MAX_PAIRS // self.actions.size,
            _MOST_BYTES_MET // max(states.bytes_each, 1),
        )
        seen = self.spent + sum(self._starts.values())
        # The more states there are, the fewer repeats it takes to clear the env.
        novel = new > seen * 0.97 ** (new / FIRST_CENSUS)
        if novel and states.looks_continuous():
            raise ValueError(
                f"The observations are continuous: {new:,} of the first {max(seen, new):,} were "
                "all different, and a tabular agent must meet each state many times. Round them to "
                "cells, as in gymnasium.wrappers.TransformObservation(env, lambda x: np.round(x / "
                "width), None), with a width for each coordinate. If the Box has finite bounds, "
                "gymnasium.wrappers.DiscretizeObservation(env, bins=20) does it too."
            )
        if states.size > cap:
            raise ValueError(
                f"The env has shown more than {cap:,} different observations, which is the size "
                "limit for them. Drop what the policy does not need (a clock, an id, a running "
                "total), or round to coarser cells, with gymnasium.wrappers.TransformObservation."
            )
        self._census = min(states.size + new, cap + 1)
