"""Sampling a table in compiled code."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._random import Stream, uniform
from pilearn_gym.envs.alias import AliasTable, pick_inline
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.oracles.oracle import Batch, Oracle


class TableDraws(NamedTuple):
    """A compiled oracle for a table."""

    table: AliasTable
    stream: Stream
    counter: NDArray[np.int64]

    def answer(self, batch: Batch, count: int) -> int:
        """Draw an outcome for each of the first `count` pairs."""
        for k in range(count):
            pair = batch.states[k] * self.table.n_actions + batch.actions[k]
            outcome = pick_inline(self.table, pair, uniform(self.stream))
            batch.next_states[k], batch.rewards[k], batch.terminated[k] = outcome
        self.counter[0] += count
        return count


class TableOracle(Oracle):
    """Samples from a table that is known to be the truth about an env."""

    access = "table"
    fast = True
    batch_size = 256

    def __init__(self, env: Any, mdp: TabularMDP, stream: Stream) -> None:
        super().__init__(env)
        self.compiled = TableDraws(AliasTable.of(mdp), stream, self.counter)
        self.mask, self.start, self.terminates = mdp.mask, mdp.start, mdp.terminates
        self.reward_range = float(mdp.rewards.min()), float(mdp.rewards.max())
