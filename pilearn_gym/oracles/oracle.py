"""The sampling oracle: it answers (states, actions) with (next states, rewards, terminated)."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compat import add_note
from pilearn_gym._compile import compiled_method
from pilearn_gym.envs.answers import EVERY_STATE_IS_SAMPLED, as_number, describe_bad_answer
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.mdp.checks import check_size


class Batch(NamedTuple):
    """A learner's questions and an oracle's answers. Unsigned, so Numba indexes without checks."""

    states: NDArray[np.uint32]
    actions: NDArray[np.uint32]
    next_states: NDArray[np.uint32]
    rewards: NDArray[np.float64]
    terminated: NDArray[np.bool_]

    @classmethod
    def empty(cls, size: int) -> "Batch":
        """Make room for `size` samples."""
        kinds = np.uint32, np.uint32, np.uint32, np.float64, np.bool_
        columns: list[Any] = [np.zeros(size, kind) for kind in kinds]
        return cls(*columns)


# answer(compiled oracle, batch, count) fills in the answers and returns how many are usable.
answer = compiled_method("answer")


class Oracle:
    """Whatever stands behind an env, in numbered states and actions.

    Attributes:
        access: how states are reached, in the words that `agent.access` reports.
        fast: whether samples are drawn in compiled code.
        mask: (S, A), the allowed actions. A row is empty if its state is terminal or, where
            `mask_grows`, has not been met yet.
        start: the start distribution, estimated from resets unless `start_is_exact`.
        reset: gives the observation of a real reset, where a table's `start` is only an estimate.
        terminates: None until a termination is seen, where that cannot be known beforehand.
        watching: a termination would change the objective, so it ends the batch, unused.
        reward_range: a table's least and greatest reward, or the limits that the user gave.
        counter: the samples drawn so far, in an array that compiled code shares.
        doubts: reasons to think that the samples are not those of one fixed MDP.
        remarks: what else the user should know about how the env was sampled.
        time_limit: the steps after which the env truncates an episode, if that is known.
        steered: whether the env's random numbers are being steered.
    """

    access: str
    generative = True
    fast = False
    mask: NDArray[np.bool_]
    mask_grows = False
    start: NDArray[np.float64]
    start_is_exact = True
    reset: Callable[[], Any] | None = None
    terminates: bool | None = None
    watching = False
    reward_range: tuple[float, float] | None = None
    time_limit: int | None = None
    steered = False

    def __init__(self, env: Any) -> None:
        self.states = Codec.of(env.observation_space, "observation")
        self.actions = Codec.of(env.action_space, "action")
        check_size(self.states.size, self.actions.size)
        self.counter = np.zeros(1, np.int64)
        self.doubts: list[str] = []
        self.remarks: list[str] = []

    @property
    def spent(self) -> int:
        """The samples drawn so far."""
        return int(self.counter[0])

    def draw_from(self, key: int, visits: NDArray[np.int64], steered: bool) -> None:
        """Make each sample a function of the key, its pair and that pair's (S, A) `visits`.

        Along trajectories the env draws its own numbers, so this does nothing.
        """

    @contextmanager
    def independent(self) -> Iterator[None]:
        """Draw independent samples for a while, unrelated to any steered one."""
        yield

    def watch_for_termination(self) -> None:
        """End a batch at the first termination, if it is not known whether one can happen."""
        self.watching = self.terminates is None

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

    def bad_answer(self, state: int, action: int, successor: Any, reward: Any) -> ValueError:
        """Describe an answer that cannot be right."""
        where = self.name_pair(state, action)
        low, high = self.reward_range or (-np.inf, np.inf)
        if as_number(reward) < low or as_number(reward) > high:
            return ValueError(
                f"The reward of {where} is {reward}, outside reward_range {(low, high)}."
            )
        return describe_bad_answer(where, successor, reward, self.states.size)
