"""Sampling a vectorised simulator, and noticing one that shares a random number across a call."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.outcomes import call_vectorized
from pilearn_gym.envs.simulator import SimulatorEnv
from pilearn_gym.oracles.checks import EnvFindings
from pilearn_gym.oracles.generative import Drawn, Pairs, Part, PythonOracle, Reply, no_reply
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.steering.bits import SteeredBits
from pilearn_gym.oracles.steering.generator import BatchGenerator
from pilearn_gym.oracles.steering.sequence import DRAWN, is_steered, new_point

_CALL_SIZE = 4096
_AUDITS, _AUDIT_CALLS, _SHORTEST_AUDIT_CALL = 16, 8, 512
_TRACED_CALLS = 12
_FALSE_ALARM = 1e-9  # for each look at the evidence
_REMEDY = "Draw a number for each state, as in rng.random(len(states)), or set vectorized=False."


class Trace(NamedTuple):
    """How one call used its generator."""

    size: int
    loose: int  # numbers that went to no sample in particular
    matched: int
    trusted: float
    seeded: bool


class VectorizedOracle(PythonOracle):
    """Calls a simulator on arrays. The calls are the same on any number of workers.

    The first batches are audited at no cost in samples. For each couple of neighbouring samples of
    one pair, a coin decides whether they go to the same call. With a right simulator the coin says
    nothing about how far their outcomes differ; with a shared number, those of one call agree.
    """

    access = "vectorized simulator"
    batch_size, batch_matters = 8 * _CALL_SIZE, True
    terms = *PythonOracle.terms, "trusted"

    def __init__(self, env: SimulatorEnv, findings: EnvFindings) -> None:
        super().__init__(env, findings)
        self.trusted = math.inf  # see `BatchGenerator`
        self._audits = 0
        self._traces: list[Trace] | None = []  # None once they have given their verdict
        self._couples: tuple[NDArray[Any], NDArray[Any]] | None = None
        # Σ ±difference and Σ difference², of next states, rewards and durations.
        self._evidence = np.zeros((2, 3))

    def split(self, pairs: Pairs, workers: int) -> list[Part]:
        """Cut a batch into calls: at random while it is audited, and otherwise into runs."""
        states, actions, _, point = pairs
        self._steered = is_steered(point)
        couples = np.flatnonzero((states[1:] == states[:-1]) & (actions[1:] == actions[:-1]))
        self._couples = None
        n_calls = min(states.size // _SHORTEST_AUDIT_CALL, _AUDIT_CALLS)
        if self._audits == _AUDITS or n_calls < 2 or not couples.size:
            return [slice(first, first + _CALL_SIZE) for first in range(0, states.size, _CALL_SIZE)]
        coins = np.random.default_rng(_identity(pairs))
        moves = coins.integers(2, size=states.size) * coins.integers(1, n_calls, states.size)
        calls = np.cumsum(moves) % n_calls
        self._couples = couples, np.where(moves[couples + 1], 1, -1)
        return [np.flatnonzero(calls == call) for call in np.unique(calls)]

    def ask(self, pairs: Pairs) -> Reply:
        """Make one call. An error in the env is returned."""
        try:
            columns, trace = self._call(pairs)
        except Exception as error:
            if (culprit := self._culprit(pairs)) is not None:
                self.locate(error, *culprit)
            return no_reply(error)
        return self.checked(pairs, columns, None)._replace(notes=trace)

    def take(self, batch: Batch, parts: list[Part], replies: list[Reply]) -> Drawn:
        """Keep the transitions, and learn from them how the simulator uses its generator."""
        done, error = super().take(batch, parts, replies)
        traces = [reply.notes for reply in replies]
        if done < batch.size or not traces:
            return done, error
        self.trusted = min(trace.trusted for trace in traces)
        unmatched = all(trace.loose and not trace.matched for trace in traces)
        if self._steered and self.steerable and unmatched:
            self.steerable = False
            self.remarks.append(
                "The vectorized simulator was not steered: only draws as long as the batch can be."
            )
        if self._couples:
            self._audits += 1
            self._weigh(batch, *self._couples)
        self._count_draws(traces)
        return done, error

    def _call(self, pairs: Pairs) -> tuple[list[NDArray[Any]], Trace]:
        loose = SteeredBits(new_point(_identity(pairs) + 1, steered=False))
        rng = BatchGenerator(loose, pairs.point, pairs.sample_ids, self.trusted)
        columns = call_vectorized(self.env.flat_simulate, *pairs[:2], rng)
        use = int(loose.point[DRAWN]), rng.matched, rng.trusted, loose.seeded
        return columns, Trace(len(pairs.states), *use)

    def _culprit(self, pairs: Pairs) -> tuple[int, int] | None:
        """Find by halving a pair on which the simulator raises, if it does so again."""
        if (count := len(pairs.states)) == 1:
            return int(pairs.states[0]), int(pairs.actions[0])
        for half in slice(count // 2), slice(count // 2, None):
            fewer = pairs.at(half)
            try:
                self._call(fewer)
            except Exception:
                return self._culprit(fewer)
        return None

    def _weigh(self, batch: Batch, couples: NDArray[Any], signs: NDArray[Any]) -> None:
        """Raise if couples differ less within calls than Hoeffding's inequality allows."""
        moved = batch.next_states[couples] != batch.next_states[couples + 1]
        times = batch.durations if batch.durations.size else np.zeros(batch.size)
        gaps = [abs(column[couples] - column[couples + 1]) for column in (batch.rewards, times)]
        differences = np.array([moved, *gaps])
        self._evidence += differences @ signs, (differences**2).sum(axis=1)
        lead, squares = self._evidence
        if (lead > np.sqrt(-2 * math.log(_FALSE_ALARM) * squares)).any():
            raise ValueError(
                "The vectorized simulator shares a random number across a batch: samples of one "
                f"pair agree more often within a call than between calls. {_REMEDY}"
            )

    def _count_draws(self, traces: list[Trace]) -> None:
        """Doubt calls that all draw the same few numbers, for what they decide may be rare."""
        if self._traces is None:
            return
        self._traces += [trace for trace in traces if trace.size > 1]
        counts, sizes = {t.loose for t in self._traces}, [t.size for t in self._traces]
        if len(counts) > 1 or counts == {0} or traces[0].seeded or len(sizes) > _CALL_SIZE:
            self._traces = None
        elif len(sizes) >= _TRACED_CALLS and max(sizes) >= 2 * max(min(sizes), *counts):
            self._traces = None
            self.doubts.append(
                "The vectorized simulator seems to share a random number across a batch: each "
                f"call draws {max(counts)}, however many states it is given. {_REMEDY}"
            )


def _identity(pairs: Pairs) -> int:
    """Tell a call from all others, by its first sample."""
    first = [int(column[0]) for column in pairs[:3]] + [int(pairs.point[-1])]
    return int(np.random.SeedSequence(first).generate_state(1, np.uint64)[0])
