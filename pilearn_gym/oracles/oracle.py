"""The sampling oracle: given states and actions, it samples their transitions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._warnings import add_note
from pilearn_gym.envs.outcomes import EVERY_STATE_IS_SAMPLED, as_number, bad_outcome
from pilearn_gym.envs.spaces import Codec, codecs_of
from pilearn_gym.envs.spaces.hashables import KIND
from pilearn_gym.oracles.checks import EnvFindings


class Batch(NamedTuple):
    """State-action pairs, and the transitions that were sampled from them.

    Attributes:
        indices: which sample of its pair each row is. That fixes its random numbers.
        durations: empty, unless the problem has durations.
    """

    states: NDArray[np.uint32]  # unsigned, so Numba does not look for negative indices
    actions: NDArray[np.uint32]
    indices: NDArray[np.uint64]
    next_states: NDArray[np.uint32]
    rewards: NDArray[np.float64]
    terminated: NDArray[np.bool_]
    durations: NDArray[np.float64]

    @classmethod
    def empty(cls, size: int, timed: bool = False) -> "Batch":
        """Make room for `size` samples."""
        kinds = np.uint32, np.uint32, np.uint64, np.uint32, np.float64, np.bool_
        columns: list[Any] = [np.zeros(size, kind) for kind in kinds] + [np.ones(size * timed)]
        return cls(*columns)

    @property
    def size(self) -> int:
        """The number of samples."""
        return self.states.size

    def rows(self, first: int, last: int) -> "Batch":
        """Return a view of some samples."""
        columns: list[Any] = [column[first:last] for column in self]
        return Batch(*columns)


class Terminated(Exception):
    """A problem that was taken for continuing has terminated, or its first sample has shown a
    duration. So the objective changes."""


class Oracle:
    """Whatever stands behind an env, in numbered states and actions.

    Attributes:
        access: how states are reached, in the words that `agent.access` reports.
        fast: whether samples are drawn in compiled code.
        mask: (S, A), the allowed actions. A row is empty if its state is terminal or, where
            `mask_grows`, has not been met yet.
        has_masks: whether masks are read from the env as it steps.
        opens_states: whether any state can be sampled, but only once it has been met.
        start: the start distribution, estimated from resets unless `start_is_exact`.
        reset: gives the observation of a real reset, where a table's `start` is only an estimate.
        terminates: None until a termination is seen, where that cannot be known beforehand.
        watching: a termination would change the objective, so it ends the batch, unused.
        reward_range: a table's least and greatest reward, or the limits that the user gave.
        findings: what is known of the env. `counter`, `doubts` and `remarks` are its own.
        time_limit: the steps after which the env truncates an episode, if that is known.
        timed: whether steps have durations.
        timing_is_open: that is False only until a Python simulator's first sample has shown it.
        gamma: the objective's discount, or None for average reward.
        steerable: False once the env is known to draw numbers that cannot be steered.
    """

    access: str
    generative = True
    fast = False
    mask: NDArray[np.bool_]
    mask_grows = has_masks = False
    opens_states = False
    start: NDArray[np.float64]
    start_is_exact = True
    reset: Callable[[], Any] | None = None
    terminates: bool | None = None
    watching = False
    reward_range: tuple[float, float] | None = None
    time_limit: int | None = None
    timed = timing_is_open = False
    gamma: float | None = None
    steerable = True

    def __init__(
        self, env: Any, findings: EnvFindings | None = None, states: Codec | None = None
    ) -> None:
        """`states` is an earlier numbering to go on with."""
        self.env = env
        self.states, self.actions = codecs_of(env, states)
        self.findings = found = findings or EnvFindings()
        self.counter, self.doubts, self.remarks = found.counter, found.doubts, found.remarks

    @property
    def spent(self) -> int:
        """The samples drawn so far."""
        return int(self.counter[0])

    def find_timing(self) -> bool:
        """Return `timed`, at the cost of a trial step if no sample has shown it yet."""
        if self.timing_is_open:
            self.timed, self.timing_is_open = self.env.duration_key is not None, False
        return self.timed

    def set_objective(self, gamma: float | None) -> None:
        """Take the discount. For average reward, a first termination will end its batch."""
        self.gamma, self.watching = gamma, gamma is None and self.terminates is None

    def go_on_with(self, actions: Codec) -> None:
        """Take an agent's numbering of the actions, or refuse it if its labels are others."""
        if actions.kind == self.actions.kind == KIND and actions != self.actions:
            raise ValueError(
                f"This agent has learned the actions {actions}, but the env has {self.actions}. "
                "Use a new agent."
            )

    def share_mask(self, mask: NDArray[np.bool_]) -> None:
        """Go on from a learner's mask, and record in it the actions of any state that is met."""

    def cuts(self, visits: NDArray[np.int64]) -> dict[int, int]:
        """Count the truncations in each state that was never entered without one."""
        return {}

    def limit_rewards(self, low: float, high: float) -> None:
        """Refuse any reward outside a range on which a guarantee rests."""
        if self.reward_range and not low <= self.reward_range[0] <= self.reward_range[1] <= high:
            raise ValueError(
                f"The env's rewards span {self.reward_range}, outside reward_range {(low, high)}."
            )
        self.reward_range = low, high

    def draw_starts(self, count: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """Draw states from the true start distribution."""
        if self.reset:
            number_of = self.states.quick_encoder()
            return np.array([number_of(self.reset()) for _ in range(count)], np.int64)
        return rng.choice(self.start.size, count, p=self.start)

    def name_pair(self, state: int, action: int) -> str:
        """Name a pair as the env does."""
        return f"state {self.states.name(state)}, action {self.actions.name(action)}"

    def locate(self, error: Exception, state: int, action: int) -> None:
        """Add to an env's error the pair that was being sampled, unless it is one of ours."""
        if EVERY_STATE_IS_SAMPLED not in str(error):
            pair = self.name_pair(state, action)
            add_note(error, f"It came from {pair}. {EVERY_STATE_IS_SAMPLED}")

    def bad_outcome(self, state: int, action: int, outcome: Sequence[Any]) -> ValueError:
        """Say what is wrong with a pair's (next state, reward, terminated, duration)."""
        where, reward = self.name_pair(state, action), outcome[1]
        low, high = self.reward_range or (-np.inf, np.inf)
        if as_number(reward) < low or as_number(reward) > high:
            return ValueError(
                f"The reward of {where} is {reward}, outside reward_range {(low, high)}."
            )
        return bad_outcome(where, outcome, self.states.size, self.timed)
