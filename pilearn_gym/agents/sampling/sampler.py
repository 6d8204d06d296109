"""Feeding a learner from an oracle, in pieces short enough for progress, callbacks and Ctrl-C."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pilearn_gym._compile import inlined, kernel
from pilearn_gym._threads import count_threads, count_workers
from pilearn_gym._warnings import warn
from pilearn_gym.agents.learner import (
    Learner,
    propose,
    propose_batch,
    run_compiled,
    update,
    update_batch,
)
from pilearn_gym.agents.sampling.plan import Plan, move_on, next_questions
from pilearn_gym.agents.sampling.threads import Threads
from pilearn_gym.oracles.oracle import Batch

# How long a piece should take. Each ends with the workers waiting for the slowest of them.
_SECONDS_ALONE, _SECONDS_ON_THREADS, _SECONDS_ON_WORKERS = 0.05, 0.2, 2.0
_ROUND_TRIPS = 5  # a piece on workers lasts at least so many of the quickest, which is all overhead
_WORTH_SHARING = 1 / 256  # of a piece
_LARGEST_BATCH = 1 << 18
_ONE_TRAJECTORY = (
    "n_jobs has no effect: this env can only be followed along its trajectories. To step several "
    "copies at once, pass a vector env, such as gym.make_vec(id, 4, vectorization_mode='async')."
)


class Stopped(Exception):
    """A callback asked for the end of the run."""


class Terminated(Exception):
    """A problem that was taken for continuing has terminated, so the objective changes."""


class Observer:
    """Is told how a run goes. This one does nothing about it."""

    def samples_until_due(self) -> int:
        """Return how many samples may pass before the next `report`."""
        return 1 << 62

    def report(self, spent: int) -> None:
        """Take the number of samples drawn so far. May raise `Stopped`."""


class Sampler:
    """Joins learners to one oracle, and owns the workers.

    Neither the workers nor how the run is cut into pieces changes its result.

    Args:
        n_jobs: the workers, as `count_workers` reads it.
        factory: makes the env on a worker, if it cannot be copied.

    Attributes:
        threads: how many a learner's planning may use.
    """

    def __init__(
        self,
        oracle: Any,
        observer: Observer | None = None,
        n_jobs: int | None = None,
        factory: Callable[[], Any] | None = None,
    ) -> None:
        self.oracle, self.observer = oracle, observer or Observer()
        self.threads = count_threads(n_jobs)
        self._workers = _hire(oracle, n_jobs, factory)
        self._batch = Batch.empty(oracle.batch_size if oracle.generative else 1)
        self._crew, self._quickest = self._workers.size if self._workers else 1, math.inf
        self._fixed = oracle.generative and oracle.batch_matters
        self._piece = oracle.batch_size if self._fixed else self._crew

    def __enter__(self) -> "Sampler":
        return self

    def __exit__(self, kind: Any, *_: object) -> None:
        """Let the workers go. After Ctrl-C, none is left."""
        if self._workers:
            self._workers.close(kill=kind is KeyboardInterrupt)

    def feed(self, learner: Learner, until: int) -> None:
        """Sample the pairs that a learner proposes, until the oracle has given `until` in all."""
        learner.threads = self.threads
        while self.oracle.spent < until:
            if not self._run_piece(partial(self._sample, learner.state, learner), until):
                learner.replan()

    def finish(self, state: Any, until: int) -> None:
        """Sample until a compiled state has nothing more to ask, or up to `until`."""
        work = partial(self._sample, state, None)
        while self.oracle.spent < until and self._run_piece(work, until):
            pass

    def _run_piece(self, work: Callable[[int], None], until: int) -> bool:
        """Do a little work, report, and say whether any sample was drawn."""
        oracle = self.oracle
        before, was_watching, began = oracle.spent, oracle.watching, time.perf_counter()
        work(min(until - before, self._piece, self.observer.samples_until_due()))
        drawn, seconds = oracle.spent - before, time.perf_counter() - began
        if drawn:
            self._fit_piece(drawn, seconds)
            self.observer.report(oracle.spent)
        if was_watching and not oracle.watching:
            raise Terminated
        return drawn > 0

    def _fit_piece(self, drawn: int, seconds: float) -> None:
        self._quickest = min(self._quickest, seconds)
        wanted = _SECONDS_ON_THREADS if self._workers else _SECONDS_ALONE
        if self._workers and not self.oracle.fast:
            wanted = max(_SECONDS_ON_WORKERS, _ROUND_TRIPS * self._quickest)
        if not self._fixed and (drawn == self._piece or seconds > wanted):
            fitting = drawn * min(8, wanted / max(seconds, 1e-9))
            self._piece = max(1, int(fitting / self._crew)) * self._crew

    def _sample(self, state: Any, learner: Learner | None, count: int) -> None:
        """Draw up to `count` samples, in the quickest way that the state and the oracle allow."""
        oracle, planned = self.oracle, isinstance(getattr(state, "plan", None), Plan)
        due = min(count, state.plan.left()) if planned else 0
        shared = self._workers and due and not (oracle.fast and due < _WORTH_SHARING * self._piece)
        if oracle.fast and not shared:
            oracle.run(run_compiled, state, self._batch, count)
        elif not planned:
            self._follow_proposals(state, count)
        elif due and not (oracle.fast and self._workers.run(state, due)):
            self._read_ahead(state, learner, min(count, state.plan.left(with_repeats=True)))

    def _follow_proposals(self, state: Any, count: int) -> None:
        oracle, batch, watching = self.oracle, self._batch, self.oracle.watching
        while count > 0 and oracle.watching == watching:
            asked = propose_batch(state, batch, min(count, oracle.batch_size))
            if asked == 0:
                return
            try:
                oracle.answer(batch, asked)
            finally:  # whatever the env answered before it raised is kept
                update_batch(state, batch, oracle.answered)
            count -= asked

    def _read_ahead(self, state: Any, learner: Learner | None, count: int) -> None:
        """Answer a plan's next questions in one batch, however few the state takes at a time."""
        oracle = self.oracle
        count = min(count, _LARGEST_BATCH if self._workers else oracle.batch_size)
        if count > self._batch.states.size:
            self._batch = Batch.empty(count)
        batch = self._batch
        _questions(state.plan._replace(cursor=state.plan.cursor.copy()), batch, count)
        asked = batch.states[:count].copy(), batch.actions[:count].copy()
        try:
            oracle.answer(batch, count, self._workers)
        finally:
            done = 0
            while (done := _deliver(state, batch, done, oracle.answered)) < oracle.answered:
                assert learner is not None
                learner.replan()  # it makes room, and keeps the plan
                state = learner.state
        assert all(map(np.array_equal, asked, (batch.states[:count], batch.actions[:count])))


def _hire(oracle: Any, n_jobs: int | None, factory: Callable[[], Any] | None) -> Any:
    """Return the workers that suit an oracle, or None to work alone."""
    if (size := count_workers(n_jobs)) == 1:
        return None
    if not oracle.generative:
        if n_jobs is not None:
            warn(_ONE_TRAJECTORY)
        return None
    if oracle.fast:
        return Threads(oracle, size) if (size := count_threads(n_jobs)) > 1 else None
    from pilearn_gym.oracles.workers.processes import Processes  # imports joblib, which is slow

    try:
        return Processes(oracle, size, factory)
    except ValueError as error:
        if n_jobs is not None:
            raise
        warn(f"Learning on one worker. {error}")
        return None


@kernel
def _questions(plan: Plan, batch: Batch, count: int) -> None:
    """Write a plan's next questions, moving it on as though they were answered."""
    done = 0
    while done < count:
        rest = _rest(batch, done)
        asked = next_questions(plan, rest, count - done)
        move_on(plan, rest, asked)
        done += asked


@kernel
def _deliver(state: Any, batch: Batch, done: int, count: int) -> int:
    """Hand a state the answers from `done` on, while it asks, and return how far it got."""
    while done < count:
        rest = _rest(batch, done)
        asked = propose(state, rest, count - done)
        if asked == 0:
            break
        update(state, rest, asked)
        done += asked
    return done


@inlined
def _rest(batch: Batch, done: int) -> Batch:
    states, actions, next_states, rewards, terminated = batch
    return Batch(
        states[done:], actions[done:], next_states[done:], rewards[done:], terminated[done:]
    )
