"""Sampling a table or a compiled simulator on several threads."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from pilearn_gym.agents.learner import run_compiled
from pilearn_gym.oracles.fast import FastOracle
from pilearn_gym.oracles.generative import Answers, Questions
from pilearn_gym.oracles.oracle import Batch

_SHARES_A_THREAD = 4  # more than one, since some pairs are slower than others


class Threads:
    """Either runs a learner's whole loop on each thread, or only answers its questions."""

    def __init__(self, oracle: FastOracle, size: int) -> None:
        self.size, self._oracle, self._pool = size, oracle, ThreadPoolExecutor(size)

    def ask(self, questions: Sequence[Questions]) -> list[Answers]:
        """Return the answers, in order."""
        return list(self._pool.map(self._oracle.ask, questions))

    def run(self, state: Any, count: int) -> bool:
        """Draw the plan's next samples, each thread for other pairs; False if they cannot be split.

        That needs a state that is `by_pair`: its update writes only to the pairs in the batch.
        """
        if not getattr(state, "by_pair", False) or self._oracle.watching:
            return False  # a termination must end the run at the same sample on any thread count
        shares = state.plan.cut(count, _SHARES_A_THREAD * self.size)
        if max(size for _, size in shares) * self.size > count:
            return False
        runs = []
        try:
            for plan, size in shares:
                runs.append(self._pool.submit(self._run, state._replace(plan=plan), size))
            wait(runs)
        finally:  # even after Ctrl-C, the plan must tell what has been drawn
            failures = [run.exception() for run in runs]
            for (plan, _), failure in zip(shares, failures, strict=False):
                state.plan.cursor[0] = plan.cursor[0]
                if failure:
                    raise failure
        return True

    def close(self, kill: bool = False) -> None:
        """Wait for the threads, which cannot be ended, but have little left to do."""
        self._pool.shutdown()

    def _run(self, state: Any, count: int) -> None:
        self._oracle.run(run_compiled, state, Batch.empty(self._oracle.batch_size), count)
