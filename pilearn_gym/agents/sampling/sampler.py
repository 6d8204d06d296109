"""Feeding a learner from an oracle, in pieces short enough for progress, callbacks and Ctrl-C."""

import time
from collections.abc import Callable
from typing import Any

from pilearn_gym._random import Stream
from pilearn_gym.agents.learner import Learner, propose_batch, run_compiled, update_batch
from pilearn_gym.agents.sampling.explorer import Explorer, choose_action
from pilearn_gym.oracles.oracle import Batch, Oracle
from pilearn_gym.oracles.stepping import EnvOracle

_PIECE_SECONDS = 0.05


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
    """Joins learners to one oracle. How the run is cut into pieces does not change its result."""

    def __init__(
        self,
        oracle: Oracle,
        observer: Observer | None = None,
        n_jobs: int | None = None,
        factory: Callable[[], Any] | None = None,
    ) -> None:
        self.threads = 1
        self.oracle, self.observer = oracle, observer or Observer()
        self._batch = Batch.empty(oracle.batch_size)
        self._piece = oracle.batch_size if oracle.batch_matters else 64
        self._last_move = 0, -1
        self._pending = False

    def __enter__(self) -> "Sampler":
        return self

    def __exit__(self, *_: object) -> None:
        """Let the workers go."""

    def feed(self, learner: Learner, until: int) -> None:
        """Sample the pairs that a learner proposes, until the oracle has given `until` in all."""
        while self.oracle.spent < until:
            if not self._run_piece(self._sample, learner.state, until):
                learner.replan()

    def finish(self, state: Any, until: int) -> None:
        """Sample until a compiled state has nothing more to ask, or up to `until`."""
        while self.oracle.spent < until and self._run_piece(self._sample, state, until):
            pass

    def walk(self, learner: Learner, explorer: Explorer, stream: Stream, until: int) -> None:
        """Follow the env's trajectories, until the oracle has given `until` samples in all."""
        while self.oracle.spent < until:
            self._run_piece(self._walk, (learner, explorer, stream), until)

    def _run_piece(self, work: Any, subject: Any, until: int) -> bool:
        """Do a little work, report, and say whether any sample was drawn."""
        oracle = self.oracle
        before, was_watching, began = oracle.spent, oracle.watching, time.perf_counter()
        work(subject, min(until - before, self._piece, self.observer.samples_until_due()))
        spent = oracle.spent
        quick = time.perf_counter() - began < _PIECE_SECONDS
        if quick and spent - before == self._piece and not oracle.batch_matters:
            self._piece *= 2
        if spent > before:
            self.observer.report(spent)
        if was_watching and not oracle.watching:
            raise Terminated
        return spent > before

    def _sample(self, state: Any, count: int) -> None:
        oracle, batch = self.oracle, self._batch
        if oracle.compiled is not None:
            run_compiled(state, oracle.compiled, batch, count)
            oracle.explain_stop()
            return
        watching = oracle.watching
        while count > 0 and oracle.watching == watching:
            asked = propose_batch(state, batch, min(count, oracle.batch_size))
            if asked == 0:
                return
            oracle.answered = 0
            try:
                oracle.answer(batch, asked)
            finally:  # whatever the env answered before it raised is kept
                update_batch(state, batch, oracle.answered)
            count -= asked
            if oracle.batch_matters and asked > 1:
                return

    def _walk(self, subject: tuple[Learner, Explorer, Stream], count: int) -> None:
        learner, explorer, stream = subject
        oracle, batch = self.oracle, self._batch
        assert isinstance(oracle, EnvOracle)
        states, actions, next_states, rewards, terminated = batch
        if self._pending:
            learner.before_step()
            update_batch(learner.state, batch, 1)
        watching, self._pending = oracle.watching, False
        for _ in range(count):
            state, scores = oracle.state, learner.before_step()
            action = choose_action(explorer, oracle.mask, *scores, stream, *self._last_move, state)
            next_states[0], rewards[0], terminated[0] = oracle.step(action)
            states[0], actions[0] = self._last_move = state, action
            if oracle.watching != watching:
                self._pending = True  # it may be a rare goal: keep it for the new objective
                return
            update_batch(learner.state, batch, 1)
