"""Sampling a generative model, in pieces short enough for progress, callbacks and Ctrl-C."""

import itertools
import math
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import compiled_method, kernel
from pilearn_gym._threads import Threads, count_threads, count_workers
from pilearn_gym._warnings import warn
from pilearn_gym.agents.empirical.model import INDEPENDENT, STEERED
from pilearn_gym.agents.learner import Learner
from pilearn_gym.agents.rounds import Round
from pilearn_gym.oracles.generative import Drawn, draw
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.steering.sequence import Point, new_point

# How long a piece should take. Each ends with the workers waiting for the slowest of them.
_SECONDS_ALONE, _SECONDS_ON_THREADS, _SECONDS_ON_WORKERS = 0.05, 0.2, 2.0
_ROUND_TRIPS = 5  # a piece on workers lasts at least so many of the quickest, which is all overhead
_RUNS_A_THREAD = 4  # more than one, since some pairs are slower than others
_LARGEST_BATCH = 1 << 18

# A rule's `propose(batch, k)` writes a pair to row k, or returns False if it has finished. Its
# `update(batch, k)` takes that row's transition.
_propose, _update = compiled_method("propose"), compiled_method("update")

Take = Callable[[Batch], None]


class Stopped(Exception):
    """A callback asked for the end of the run."""


class Observer:
    """Is told how a run goes. This one does nothing about it."""

    def samples_until_due(self) -> int:
        """Return how many samples may pass before the next `report`."""
        return 1 << 62

    def report(self, spent: int) -> None:
        """Take the number of samples drawn so far. May raise `Stopped`."""


class Sampler:
    """Draws from one oracle, and owns the workers.

    Neither the workers nor how the run is cut into pieces changes its result.

    Args:
        key: with a pair and the index of its sample, this fixes the sample's random numbers.
        n_jobs: the workers, as `count_workers` reads it.
        factory: makes the env on a worker, if it cannot be copied.
    """

    def __init__(
        self,
        oracle: Any,
        key: int = 0,
        observer: Observer | None = None,
        n_jobs: int | None = None,
        factory: Callable[[], Any] | None = None,
    ) -> None:
        self.oracle, self.key, self.observer = oracle, key, observer or Observer()
        self.threads, self._lock = count_threads(n_jobs), threading.Lock()
        self._pool = Threads(self.threads) if oracle.fast and self.threads > 1 else None
        self._workers = None if oracle.fast else _processes(oracle, n_jobs, factory)
        self._crew, self._quickest = self._workers.size if self._workers else 1, math.inf
        self._piece = self._crew

    @property
    def largest_batch(self) -> int:
        """The most samples that are asked for at once."""
        return _LARGEST_BATCH if self._workers else self.oracle.batch_size

    def __enter__(self) -> "Sampler":
        return self

    def __exit__(self, kind: Any, *_: object) -> None:
        """Let the workers go. After Ctrl-C, none is left."""
        if self._pool:
            self._pool.close()
        if self._workers:
            self._workers.close(kill=kind is KeyboardInterrupt)

    def train(self, learner: Learner, until: int, steer: bool = False) -> None:
        """Plan, sample, count and update, until the oracle has given `until` samples in all."""
        oracle, learner.model.threads = self.oracle, self.threads
        points = {common: new_point(self.key, steer, common) for common in (False, True)}

        def take(batch: Batch) -> None:
            learner.model.add(batch)
            learner.update(batch)
            with self._lock:
                how = STEERED if steer and oracle.steerable else INDEPENDENT
                learner.model.drawn[how] += batch.size

        while oracle.spent < until:
            if not learner.round.left:
                learner.round = learner.plan()
                if not getattr(learner.round, "left", 0):
                    raise TypeError("A learner's plan must return a Round with some samples in it.")
                learner.model.refresh()
            model, point = learner.model, points[learner.round.common]
            if learner.rule is None:
                shared = learner.is_thread_safe
                self._piece_of(learner.round, model.visits, take, point, until, shared)
            else:
                self._piece_by(learner.rule, learner.round, model.samples, take, point, until)

    def hold_out(
        self, learner: Learner, quotas: NDArray[Any], take: Take, is_thread_safe: bool = False
    ) -> None:
        """Draw so many samples of each pair, independent of each other and of all learned from."""

        def count_and_take(batch: Batch) -> None:
            np.add.at(learner.held_out.ravel(), batch.states * quotas.shape[1] + batch.actions, 1)
            take(batch)

        point = new_point(self.key + 1, steered=False)
        self.draw(Round(quotas), learner.held_out, count_and_take, point, is_thread_safe)

    def draw(
        self, round: Round, visits: NDArray[np.int64], take: Take, point: Point, shared: bool
    ) -> None:
        """Draw a whole round. `take` must add its samples to the (S, A) `visits`."""
        while round.left:
            self._piece_of(round, visits, take, point, 1 << 62, shared)

    def follow(self, rule: Any, until: int) -> None:
        """Sample what a rule proposes, until it has finished, or up to `until`."""
        oracle, point = self.oracle, new_point(self.key + 2, steered=False)
        round = Round(np.array([until - oracle.spent]))
        while round.left > 0 and self._piece_by(rule, round, oracle.spent, len, point, until):
            pass

    def _piece_of(
        self, round: Round, visits: Any, take: Take, point: Point, until: int, shared: bool
    ) -> None:
        """Draw a round's next samples. With `shared`, threads take runs of different pairs."""
        oracle = self.oracle

        def sample(batch: Batch, position: int) -> Drawn:
            round.fill(batch, position, visits)
            return oracle.sample(batch, point, self._workers)

        def work(count: int) -> None:
            run = partial(self._batches, round, sample, take)
            # A termination must end the run at the same sample on any number of threads.
            if self._pool and shared and count > oracle.batch_size and not oracle.watching:
                runs = itertools.pairwise(round.cut(count, _RUNS_A_THREAD * self.threads))
                self._pool.map(lambda _: [run(*ends) for ends in runs], range(self.threads))
            else:
                run(round.position, round.position + count)

        self._timed(work, min(round.left, until - oracle.spent))

    def _piece_by(
        self, rule: Any, round: Round, index: int, take: Any, point: Point, until: int
    ) -> bool:
        """Draw the samples that a rule proposes next, and say whether it has more to ask."""
        oracle, first = self.oracle, round.position

        def sample(batch: Batch, position: int) -> Drawn:
            batch.indices[:] = np.arange(batch.size) + (index + position - first)
            if oracle.fast:
                return oracle.run(partial(_fused, rule), batch, point)
            for k in range(batch.size):
                if not _propose_row(rule, batch, k):
                    return k, None
                count, error = oracle.sample(batch.rows(k, k + 1), point)
                if not count:
                    return k, error
                _update_row(rule, batch, k)
            return batch.size, None

        def work(count: int) -> None:
            self._batches(round, sample, take, first, first + count)

        self._timed(work, min(round.left, until - oracle.spent))
        return round.position > first

    def _batches(
        self, round: Round, sample: Callable[[Batch, int], Drawn], take: Take, first: int, last: int
    ) -> None:
        """Sample and take these positions of a round. What comes before an error is kept."""
        buffer = Batch.empty(min(last - first, self.largest_batch), self.oracle.timed)
        for position in range(first, last, buffer.size):
            batch = buffer if last - position >= buffer.size else buffer.rows(0, last - position)
            count, error = sample(batch, position)
            try:
                take(batch if count == batch.size else batch.rows(0, count))
            finally:
                with self._lock:
                    round.position += count
            if error:
                raise error
            if count < batch.size:
                return

    def _timed(self, work: Callable[[int], None], most: int) -> None:
        """Draw a piece of at most so many samples, report, and fit the next piece to the clock."""
        oracle, before, began = self.oracle, self.oracle.spent, time.perf_counter()
        piece = oracle.batch_size if oracle.batch_matters else self._piece
        work(min(most, piece, self.observer.samples_until_due()))
        drawn, seconds = oracle.spent - before, time.perf_counter() - began
        self._quickest = min(self._quickest, seconds)
        wanted = _SECONDS_ON_THREADS if self._pool else _SECONDS_ALONE
        if self._workers:
            wanted = max(_SECONDS_ON_WORKERS, _ROUND_TRIPS * self._quickest)
        if drawn and (drawn == self._piece or seconds > wanted):
            fitting = drawn * min(8, wanted / max(seconds, 1e-9))
            self._piece = max(1, int(fitting / self._crew)) * self._crew
        self.observer.report(oracle.spent)


def _processes(oracle: Any, n_jobs: int | None, factory: Callable[[], Any] | None) -> Any:
    """Return the workers for an oracle that runs Python code, or None to work alone."""
    if (size := count_workers(n_jobs)) == 1:
        return None
    from pilearn_gym.oracles.workers import Processes  # imports joblib, which is slow

    try:
        return Processes(oracle, size, factory)
    except ValueError as error:
        if n_jobs is not None:
            raise
        warn(f"Learning on one worker. {error}")
        return None


@kernel
def _fused(rule: Any, source: Any, batch: Batch) -> int:
    """Propose, sample and update for each row, without leaving compiled code."""
    for k in range(batch.states.size):
        if not _propose(rule, batch, k) or draw(source, batch, (k, k + 1)) == k:
            return k
        _update(rule, batch, k)
    return batch.states.size


@kernel
def _propose_row(rule: Any, batch: Batch, k: int) -> bool:
    return bool(_propose(rule, batch, k))


@kernel
def _update_row(rule: Any, batch: Batch, k: int) -> None:
    _update(rule, batch, k)
