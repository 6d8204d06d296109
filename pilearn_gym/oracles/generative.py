"""Generative models: oracles that sample any state-action pair.

A sample's random numbers are a function of (key, pair, index), so any worker can draw it.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import compiled_method, kernel
from pilearn_gym.envs.outcomes import as_number
from pilearn_gym.oracles.checks import EnvFindings
from pilearn_gym.oracles.oracle import Batch, Oracle, Terminated
from pilearn_gym.oracles.steering.sequence import Point, SampleIds, is_steered, sample_ids_of

Part = Any  # which samples of a batch go together: a slice, or rising indices
Drawn = tuple[int, BaseException | None]  # how many samples are usable, and what ended them early

# A source is a named tuple whose `draw(batch, (first, last))` samples those rows in compiled code,
# and returns the row at which it stopped. In Python, `bind(oracle, point)` readies it for a call,
# `stopped()` says whether it ended early, and `failure(oracle, batch, raised)` where and why.
draw = compiled_method("draw")


class GenerativeOracle(Oracle):
    """An oracle that samples any pair."""

    batch_size = 1024
    batch_matters = False  # whether the samples may depend on how they are batched

    def sample(self, batch: Batch, point: Point, workers: "Workers | None" = None) -> Drawn:
        """Fill in the transitions of a batch's pairs, from the generator state `point`.

        An error is returned, not raised, so that the caller can keep the samples before it. A
        watched termination counts as the error `Terminated`.
        """
        raise NotImplementedError


class CompiledOracle(GenerativeOracle):
    """Samples a table or a compiled simulator without the GIL, so threads may share it."""

    fast = True
    batch_size = 1 << 15
    code: Any = None  # keeps alive a function that the source knows only by its address

    def __init__(self, env: Any, findings: EnvFindings, source: Any) -> None:
        super().__init__(env, findings)
        self._source = source

    def source(self, point: Point) -> Any:
        """Return a source for the calling thread."""
        return self._source.bind(self, point)

    def sample(self, batch: Batch, point: Point, workers: "Workers | None" = None) -> Drawn:
        """Fill in the transitions of a batch's pairs."""
        return self.run(_draw_all, batch, point)

    def run(self, loop: Callable[[Any, Batch], int], batch: Batch, point: Point) -> Drawn:
        """Like `sample`, where `loop(source, batch)` may choose each pair as it goes."""
        source, error = self.source(point), None
        try:
            count = loop(source, batch)
        except Exception as raised:
            count, error = source.failure(self, batch, raised)
        if source.stopped():
            count, error = source.failure(self, batch, None)
            if error is None:
                self.terminates, self.watching, error = True, False, Terminated()
                self.counter += 1
        self.counter += count
        return count, error


@kernel
def _draw_all(source: Any, batch: Batch) -> int:
    return int(draw(source, batch, (0, batch.states.size)))


class Pairs(NamedTuple):
    """Some pairs to sample, with what fixes their random numbers."""

    states: NDArray[np.uint32]
    actions: NDArray[np.uint32]
    sample_ids: SampleIds
    point: Point

    def at(self, part: Part) -> "Pairs":
        """Return some of the pairs."""
        states, actions, sample_ids, point = self
        return Pairs(states[part].copy(), actions[part].copy(), sample_ids[part].copy(), point)


class Reply(NamedTuple):
    """The good transitions up to the first error, or up to and with a watched termination."""

    next_states: NDArray[Any]
    rewards: NDArray[np.float64]
    terminated: NDArray[np.bool_]
    error: BaseException | None = None
    notes: Any = None  # what else this kind of oracle learns from sampling
    durations: NDArray[np.float64] | None = None


class Workers(Protocol):
    """Runs an oracle's `ask` in several places at once."""

    size: int

    def ask(self, parts: Sequence[Pairs]) -> list[Reply]:
        """Return the replies, in order."""


class PythonOracle(GenerativeOracle):
    """Calls Python code, here or on workers. A subclass supplies `ask`."""

    # The attributes that `ask` reads and that change in a run. Workers get them with each batch.
    terms: ClassVar[tuple[str, ...]] = "watching", "reward_range", "timed"
    _generators: Any = None

    def sample(self, batch: Batch, point: Point, workers: Workers | None = None) -> Drawn:
        """Fill in the transitions of a batch's pairs."""
        sample_ids = sample_ids_of(point, self.actions.size, batch)
        whole = Pairs(batch.states, batch.actions, sample_ids, point)
        parts = self.split(whole, workers.size if workers else 1)
        asked = [whole.at(part) for part in parts]
        count, error = self.take(
            batch, parts, workers.ask(asked) if workers else self._ask_all(asked)
        )
        if (
            self.timing_is_open
            and not count
            and isinstance(error, ValueError)
            and self.find_timing()
        ):
            return 0, Terminated()
        self.timing_is_open = self.timing_is_open and not count
        return count, error

    def split(self, pairs: Pairs, workers: int) -> list[Part]:
        """Deal out the pairs in turn, so that slow states are shared evenly."""
        return [slice(first, None, workers) for first in range(min(workers, len(pairs.states)))]

    def ask(self, pairs: Pairs) -> Reply:
        """Sample some pairs. An error in the env is returned, with the transitions before it."""
        raise NotImplementedError

    def take(self, batch: Batch, parts: list[Part], replies: list[Reply]) -> Drawn:
        """Keep the transitions up to the first that is missing, as one worker would have."""
        done, error, rows = batch.size, None, np.arange(batch.size)
        for part, reply in zip(parts, replies, strict=True):
            places, given = rows[part], len(reply.rewards)
            filled = part if given == places.size else places[:given]
            batch.next_states[filled], batch.rewards[filled], batch.terminated[filled] = reply[:3]
            if reply.durations is not None and batch.durations.size:
                batch.durations[filled] = reply.durations
            if given < places.size and places[given] < done:
                done, error = int(places[given]), reply.error
        spent = batch.size if self.batch_matters and not error else done
        if self.watching and batch.terminated[:done].any():
            self.terminates, self.watching = True, False
            done, error = int(batch.terminated.argmax()), Terminated()
            spent = batch.size if self.batch_matters else done + 1
        self.counter += spent
        return done, error

    def generator(self, point: Point) -> tuple[np.random.Generator, Any]:
        """Return the env's generator, and its state, in which to set SAMPLE_ID and DRAWN."""
        if self._generators is None:
            # These import SciPy's special functions, which a table never needs.
            from pilearn_gym.oracles.steering.bits import SteeredBits
            from pilearn_gym.oracles.steering.generator import SteeredGenerator

            bits = SteeredBits(point)
            self._generators = np.random.Generator(bits), SteeredGenerator(bits)
        rng = self._generators[is_steered(point)]
        rng.bit_generator.point[:] = point
        return rng, rng.bit_generator.point.data  # a memoryview is the quickest to write to

    def checked(self, pairs: Pairs, columns: Sequence[Any], error: Any) -> Reply:
        """Return the transitions up to the first bad one.

        `columns` are next states, rewards, terminated and, if there are any, durations.
        """
        count = min(map(len, columns))  # Ctrl-C may have come between two columns
        successors, gains, flags, *times = (_as_numbers(column[:count]) for column in columns)
        good = np.isfinite(gains) & (successors >= 0) & (successors < self.states.size)
        good &= (successors == np.floor(successors)) & (
            (flags == 0) | (flags == 1) | np.isnan(flags)
        )
        if self.reward_range:
            good &= (gains >= self.reward_range[0]) & (gains <= self.reward_range[1])
        time = times[0] if times else np.nan
        good &= (time >= 0) & (time < np.inf) if self.timed else np.isnan(time)
        if not good.all():
            count = int(good.argmin())
            pair = pairs.states[count], pairs.actions[count]
            error = self.bad_outcome(*pair, [column[count] for column in columns])
        endings = np.array(columns[2][:count], dtype=bool).reshape(count)
        reply = Reply(successors[:count].astype(np.uint32), gains[:count], endings, error)
        return reply._replace(durations=times[0][:count]) if times and self.timed else reply

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_generators": None}

    def _ask_all(self, asked: list[Pairs]) -> list[Reply]:
        replies: list[Reply] = []
        for pairs in asked:
            error = replies[-1].error if replies else None
            replies.append(no_reply(error) if error else self.ask(pairs))
        return replies


def no_reply(error: BaseException | None) -> Reply:
    """Return the reply of a call that failed as a whole."""
    return Reply(np.empty(0, np.uint32), np.empty(0), np.empty(0, bool), error)


def _as_numbers(values: Any) -> NDArray[np.float64]:
    try:
        return np.array(values, dtype=np.float64).reshape(len(values))
    except (TypeError, ValueError):
        return np.array([as_number(value) for value in values])
