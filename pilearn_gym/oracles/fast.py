"""Oracles that answer in compiled code, without the interpreter's lock."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import compiled_method, kernel
from pilearn_gym.oracles.generative import Answers, GenerativeOracle, Part, Questions
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.steering.sequence import Tickets, issue, withdraw

# A source is a named tuple with a `point`, `tickets`, and `draw(batch, count)`, which answers the
# questions that hold those tickets and returns how many answers are usable.
draw = compiled_method("draw")

_SPENT, _PENDING = 8, 9  # in the middle of `Ticketed.tally`, away from other threads' memory


class Ticketed(NamedTuple):
    """A source as a learner's compiled loop sees it."""

    source: Any
    visits: NDArray[np.int64]
    tally: NDArray[np.int64]

    def answer(self, batch: Batch, count: int) -> int:
        """Answer the first `count` questions, and return how many answers are usable."""
        issue(self.visits, self.source.point, batch, count, self.source.tickets)
        self.tally[_PENDING] = count
        usable = draw(self.source, batch, count)
        withdraw(self.visits, batch, usable, count)
        self.tally[_PENDING] = 0
        self.tally[_SPENT] += usable + (usable < count)
        return usable


class FastOracle(GenerativeOracle):
    """A subclass supplies the `source`. Threads may sample different pairs at once."""

    fast = True
    batch_size = 256

    def source(self, tickets: Tickets) -> Any:
        """Return a source for the calling thread."""
        raise NotImplementedError

    def failure(self, source: Any, batch: Batch, raised: Exception | None) -> tuple[int, Any]:
        """Return the question at which a source stopped, and the error; None for a termination."""
        raise NotImplementedError

    def run(self, loop: Callable[..., None], state: Any, batch: Batch, budget: int) -> None:
        """Call `loop(state, compiled oracle, batch, budget)`, and raise if a sample went wrong."""
        source = self.source(np.empty(batch.states.size, np.uint64))
        tally = np.zeros(2 * _PENDING, np.int64)
        try:
            loop(state, Ticketed(source, self.visits, tally), batch, budget)
        except Exception as error:
            if tally[_PENDING]:  # the simulator raised, so the learner never saw this batch
                withdraw(self.visits, batch, 0, tally[_PENDING])
                self.failure(source, batch, error)
            raise
        finally:
            self.counter += tally[_SPENT]
        if source.stopped():
            if problem := self.failure(source, batch, None)[1]:
                raise problem
            self.terminates, self.watching = True, False

    def split(self, questions: Questions, workers: int) -> list[Part]:
        """Cut the questions into runs, which are quick to copy."""
        length = -(-len(questions.states) // workers)
        return [slice(first, first + length) for first in range(0, len(questions.states), length)]

    def ask(self, questions: Questions) -> Answers:
        """Sample some pairs. An error in the env is returned, with the answers before it."""
        count, source, error = len(questions.states), self.source(questions.tickets), None
        batch = Batch.empty(count)._replace(states=questions.states, actions=questions.actions)
        try:
            if _draw(source, batch, count) < count:
                count, error = self.failure(source, batch, None)
                count += error is None
        except Exception as raised:
            count, error = self.failure(source, batch, raised)
        return Answers(
            batch.next_states[:count], batch.rewards[:count], batch.terminated[:count], error
        )


@kernel
def _draw(source: Any, batch: Batch, count: int) -> int:
    return int(draw(source, batch, count))
