"""What the oracles that follow an env's own episodes share: the states met, and what they show."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.outcomes import (
    KEEP_IN_RANGE,
    TIME_KEYS,
    as_duration,
    as_number,
    duration_in,
    is_flag,
)
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.envs.spaces.met import MetCodec
from pilearn_gym.mdp.checks import MAX_PAIRS
from pilearn_gym.oracles.checks import EnvFindings
from pilearn_gym.oracles.checks.endings import Endings
from pilearn_gym.oracles.oracle import Oracle

# state, action, next state, reward, terminated, truncated, duration (1 if steps have none)
Step = tuple[int, int, int, float, bool, bool, float]

MOST_STATES_MET = 2_000_000
_MOST_BYTES_MET = 2**30
FIRST_CENSUS = 1000  # states met, when it is first asked whether they will ever end
_FIRST_ROWS = 64
_MASKS_REREAD, _REREAD_EVERY = 2000, 17  # each of the first steps, and then one in so many


class TrajectoryOracle(Oracle):
    """Follows episodes, one action at a time. A state's row of `mask` is empty until it is met.

    Attributes:
        state: the state that awaits an action.
        lanes, lane: how many sub-environments there are, and the one that `state` is of.
        known: (S,), whether a state's row of `mask` has been read.
        reread_at: the count of samples from which a known mask is next read again.
    """

    access = "trajectories"
    generative = False
    start_is_exact = False
    mask_grows = True
    lanes, lane = 1, 0
    reread_at: float = 0
    state: int

    def __init__(self, env: Any, findings: EnvFindings, states: Codec | None, facts: Any) -> None:
        """`facts` is the `Description` of an env, or the `SubEnvs` of a vector env."""
        super().__init__(env, findings, states)
        self.time_limit, self._shows_time = facts.time_limit, facts.shows_time
        self._duration_key = facts.duration_key
        self.timed = self._duration_key is not None
        self._suspect_keys = frozenset() if self.timed else TIME_KEYS
        self.endings = Endings(self.lanes, findings)
        self.number_of = self.states.quick_encoder()
        # A numbering that grows has room for its next state beforehand, in case of Ctrl-C.
        rows = max(self.states.size + 1, _FIRST_ROWS) if self.states.grows else self.states.size
        self.mask = np.zeros((rows, self.actions.size), bool)
        self.known = np.zeros(rows, bool)
        self._starts: dict[int, int] = {}  # how many episodes began in each state
        self._met: set[int] = set()  # the states in which an episode has gone on
        self._went_on = np.zeros(self.mask.shape, bool)  # the pairs after which one has
        self._size_before = self._counted = self.states.size
        self._census = self.states.size + FIRST_CENSUS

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

    def cuts(self, visits: NDArray[np.int64]) -> dict[int, int]:
        """Count each state's truncations, but for those of a time limit."""
        return self.endings.cuts(visits)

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
        except ValueError as error:
            if terminated:
                return 0
            advice = "" if self.states.grows else f" {KEEP_IN_RANGE}"
            raise ValueError(f"{error}{advice}") from None
        if state >= self._counted:
            self._make_room()
        return state

    def _read_mask(self, lane: int, observation: Any, info: Any) -> NDArray[np.bool_] | None:
        """Return the actions that a sub-environment allows now, or None if it does not say."""
        raise NotImplementedError

    def _begin(self, lane: int, observation: Any, info: Any) -> int:
        """Take in the start of an episode, and return its state."""
        state = self.number(observation)
        self.endings.begin(lane)
        self._starts[state] = self._starts.get(state, 0) + 1
        self._enter(lane, state, observation, info)
        return state

    def _observe(self, lane: int, state: int, action: int, answer: Sequence[Any]) -> Step:
        """Check and take in what an env's `step` has returned. The caller counts the sample."""
        observation, reward, terminated, truncated, info = answer
        ends = bool(terminated or (truncated and self._shows_time))
        successor, time, endings = self.number(observation, ends), 1.0, self.endings
        usual = type(reward) is float and terminated is False and math.isfinite(reward)
        if not usual or self.timed or self.reward_range:
            reward, time = self._checked(state, action, (successor, reward, terminated), info)
        if info and not self._suspect_keys.isdisjoint(info):
            self._heed(info)
        endings.ages[lane] += 1
        if ends or (state, action) in endings.pairs:
            endings.tried(lane, (state, action), ends)
        if ends:
            self.terminates, self.watching = True, False
            sometimes = successor in self._met and self._went_on[state, action]
            endings.terminated(lane, (state, action), sometimes)
        else:
            self._went_on[state, action] = True
            if truncated:
                self.time_limit = self.time_limit or endings.ages[lane]
                endings.truncated(lane, successor)
        return state, action, successor, reward, ends, bool(truncated), time

    def _checked(self, state: int, action: int, outcome: Any, info: Any) -> tuple[float, float]:
        """Return a step's reward and duration as floats, or refuse the step."""
        duration = duration_in(info, self._duration_key) if self.timed else None
        gain, time = as_number(outcome[1]), as_duration(duration) if self.timed else 1.0
        low, high = self.reward_range or (-math.inf, math.inf)
        if not (abs(gain) < math.inf and low <= gain <= high and time >= 0 and is_flag(outcome[2])):
            raise self.bad_outcome(state, action, (*outcome, duration))
        return gain, time

    def _heed(self, info: Any) -> None:
        """Warn of a duration in a step's info that nothing declares."""
        for key in sorted(TIME_KEYS.intersection(info))[:1]:
            self._suspect_keys -= TIME_KEYS
            self.findings.warn(
                f"The env's info has {key!r}, which is not used: every step counts as one unit of "
                f"time. If it is the step's duration, use DurationWrapper(env, {key!r})."
            )

    def _enter(self, lane: int, state: int, observation: Any, info: Any) -> None:
        """Note that an episode goes on in a state: read its mask, or now and then read it again."""
        if state not in self._met:
            if not self.known[state]:
                row = self._read_mask(lane, observation, info) if self.has_masks else None
                self.mask[state], self.known[state] = True if row is None else row, True
            if not self.mask[state].any():
                raise ValueError(
                    f"State {self.states.name(state)} has no action: they are all masked, and "
                    "the episode has not terminated."
                )
            self._met.add(state)
        if self.has_masks and (spent := self.counter[0]) >= self.reread_at:
            self.reread_at = 0 if spent < _MASKS_REREAD else spent + _REREAD_EVERY
            row = self._read_mask(lane, observation, info)
            if row is not None and (row != self.mask[state]).any():
                self.reread_at = math.inf
                self.findings.doubt(
                    f"The allowed actions of state {self.states.name(state)} have changed, so they "
                    "depend on hidden state, and the agent may take a masked one. Make the "
                    "observation a Dict that holds the mask as 'action_mask'."
                )

    def _make_room(self) -> None:
        """Take in the states that have been numbered since the last call."""
        if (size := self.states.size) >= len(self.mask):
            extra = 2 * size - len(self.mask)
            self.known = np.pad(self.known, (0, extra))
            self._went_on = np.pad(self._went_on, [(0, extra), (0, 0)])
            self.mask = np.pad(self.mask, [(0, extra), (0, 0)])
        self._counted = size
        if size >= self._census:
            self._take_census()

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
