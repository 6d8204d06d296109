"""Oracles that answer any pair. They choose each sample's random numbers, so any worker can."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.answers import as_number
from pilearn_gym.oracles.oracle import Batch, Oracle
from pilearn_gym.oracles.steering.sequence import Tickets, issue, new_point, withdraw

Part = Any  # which questions of a batch go together: a slice, or rising indices


class Questions(NamedTuple):
    """Some pairs to sample, with the tickets that fix their random numbers."""

    states: NDArray[np.uint32]
    actions: NDArray[np.uint32]
    tickets: Tickets

    def at(self, part: Part) -> "Questions":
        """Return some of the questions."""
        return Questions(
            self.states[part].copy(), self.actions[part].copy(), self.tickets[part].copy()
        )


class Answers(NamedTuple):
    """The good answers up to the first error, or up to and with a watched termination."""

    next_states: NDArray[Any]
    rewards: NDArray[np.float64]
    terminated: NDArray[np.bool_]
    error: BaseException | None = None
    notes: Any = None  # what else this kind of oracle learns from sampling


class Workers(Protocol):
    """Runs an oracle's `ask` in several places at once."""

    size: int

    def ask(self, questions: Sequence[Questions]) -> list[Answers]:
        """Return the answers, in order."""


class GenerativeOracle(Oracle):
    """A subclass supplies `ask`, and calls `draw_afresh` when it is made.

    Attributes:
        point: the generator's state, from which a ticket gives a sample's numbers.
        visits: (S, A), the usable answers so far.
        answered: how many answers of the last batch are usable, even if the env raised.
    """

    generative = True
    batch_size = 1024
    batch_matters = False  # whether the answers may depend on how the questions are batched
    # The attributes that `ask` reads and that change in a run. Workers get them with each batch.
    terms: ClassVar[tuple[str, ...]] = "point", "steering", "watching", "reward_range"
    answered = 0

    def draw_afresh(self, key: Any) -> None:
        """Draw independent samples, with visits of the oracle's own."""
        self.draw_from(int(key), np.zeros(self.mask.shape, np.int64), steered=False)

    def draw_from(self, key: int, visits: NDArray[np.int64], steered: bool) -> None:
        """Make each sample a function of the key, its pair and that pair's (S, A) `visits`."""
        usable = visits.flags.c_contiguous and visits.flags.writeable and visits.dtype == np.int64
        if not usable or visits.shape != self.mask.shape:
            raise ValueError(f"visits must be a writable int64 array of shape {self.mask.shape}.")
        self._key, self.visits = int(key), visits
        self.steering = self.steered = bool(steered)
        self.point = new_point(self._key, self.steering)

    @contextmanager
    def independent(self) -> Iterator[None]:
        """Draw independent samples for a while, unrelated to any steered one."""
        before = self.point, self.steering, self.steered
        self.draw_from(self._key, self.visits, steered=False)
        try:
            yield
        finally:
            self.point, self.steering, self.steered = before

    def answer(self, batch: Batch, count: int, workers: Workers | None = None) -> None:
        """Fill in the answers to the first `count` questions, and set `answered`."""
        tickets, self.answered = np.empty(count, np.uint64), 0
        try:
            issue(self.visits, self.point, batch, count, tickets)
            whole = Questions(batch.states[:count], batch.actions[:count], tickets)
            parts = self.split(whole, workers.size if workers else 1)
            asked = [whole.at(part) for part in parts]
            self.take(batch, count, parts, workers.ask(asked) if workers else self._ask_all(asked))
        finally:
            withdraw(self.visits, batch, self.answered, count)

    def split(self, questions: Questions, workers: int) -> list[Part]:
        """Deal out the questions in turn, so that slow states are shared evenly."""
        return [slice(first, None, workers) for first in range(min(workers, len(questions.states)))]

    def ask(self, questions: Questions) -> Answers:
        """Sample some pairs. An error in the env is returned, with the answers before it."""
        raise NotImplementedError

    def take(self, batch: Batch, count: int, parts: list[Part], replies: list[Answers]) -> None:
        """Keep the answers up to the first that is missing, as one worker would have."""
        done, error, everyone = count, None, np.arange(count)
        for part, reply in zip(parts, replies, strict=True):
            places, given = everyone[part], len(reply.rewards)
            filled = part if given == places.size else places[:given]
            batch.next_states[:count][filled] = reply.next_states
            batch.rewards[:count][filled] = reply.rewards
            batch.terminated[:count][filled] = reply.terminated
            if given < places.size and places[given] < done:
                done, error = int(places[given]), reply.error
        self.answered = done
        if self.watching and batch.terminated[:done].any():
            self.terminates, self.watching = True, False
            self.answered, error = int(batch.terminated.argmax()), None
            done = self.answered + 1
        self.counter += count if self.batch_matters and not error else done
        if error:
            raise error

    def checked(self, questions: Questions, columns: Sequence[Any], error: Any) -> Answers:
        """Return next states, rewards and endings from Python, up to the first bad one."""
        count = min(map(len, columns))  # Ctrl-C may have come between two columns
        successors, gains = (_as_numbers(column[:count]) for column in columns[:2])
        good = np.isfinite(gains) & (successors >= 0) & (successors < self.states.size)
        good &= successors == np.floor(successors)
        if self.reward_range:
            good &= (gains >= self.reward_range[0]) & (gains <= self.reward_range[1])
        if not good.all():
            count = int(good.argmin())
            pair = questions.states[count], questions.actions[count]
            error = self.bad_answer(*pair, columns[0][count], columns[1][count])
        endings = np.array(columns[2][:count], dtype=bool).reshape(count)
        return Answers(successors[:count].astype(np.uint32), gains[:count], endings, error)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"visits": None}  # a worker is given tickets instead

    def _ask_all(self, asked: list[Questions]) -> list[Answers]:
        replies: list[Answers] = []
        for questions in asked:
            error = replies[-1].error if replies else None
            replies.append(no_answers(error) if error else self.ask(questions))
        return replies


def no_answers(error: BaseException | None) -> Answers:
    """Return the reply of a call that failed as a whole."""
    return Answers(np.empty(0, np.uint32), np.empty(0), np.empty(0, bool), error)


def _as_numbers(values: Any) -> NDArray[np.float64]:
    try:
        return np.array(values, dtype=np.float64).reshape(len(values))
    except (TypeError, ValueError):
        return np.array([as_number(value) for value in values])
