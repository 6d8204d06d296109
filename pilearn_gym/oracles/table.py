"""Sampling a table in compiled code."""

from typing import Any, NamedTuple

import numpy as np

from pilearn_gym._random import Stream, as_fraction
from pilearn_gym.envs.inverse_cdf import InverseCDF, pick_inline
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.oracles.fast import FastOracle
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.steering.sequence import Point, Tickets, bits_at


class TableDraws(NamedTuple):
    """The source of a table's samples."""

    table: InverseCDF
    point: Point
    tickets: Tickets

    def draw(self, batch: Batch, count: int) -> int:
        """Draw an outcome for each of the first `count` pairs."""
        for k in range(np.uint64(count)):
            pair = batch.states[k] * self.table.n_actions + batch.actions[k]
            chance = as_fraction(bits_at(self.point, self.tickets[k], np.uint64(0)))
            outcome = pick_inline(self.table, pair, chance)
            batch.next_states[k], batch.rewards[k], batch.terminated[k] = outcome
        return count

    def stopped(self) -> bool:
        """A table has no bad answers, and its terminations are known."""
        return False


class TableOracle(FastOracle):
    """Samples from a table that is known to be the truth about an env."""

    access = "table"

    def __init__(self, env: Any, mdp: TabularMDP, stream: Stream) -> None:
        super().__init__(env)
        self._table = InverseCDF.of(mdp)
        self.mask, self.start, self.terminates = mdp.mask, mdp.start, mdp.terminates
        self.reward_range = float(mdp.rewards.min()), float(mdp.rewards.max())
        stream += np.uint64(1)  # so that the next oracle has another key
        self.draw_afresh(stream[0])

    def source(self, tickets: Tickets) -> TableDraws:
        """Return a source for the calling thread."""
        return TableDraws(self._table, self.point, tickets)
