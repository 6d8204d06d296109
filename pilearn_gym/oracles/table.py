"""Sampling a table in compiled code."""

from typing import Any, NamedTuple

import numpy as np

from pilearn_gym._random import as_fraction
from pilearn_gym.envs.inverse_cdf import InverseCDF, pick_inline
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.oracles.generative import CompiledOracle
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.steering.sequence import Point, bits_at, ticket_of


class TableDraws(NamedTuple):
    """The source of a table's samples."""

    table: InverseCDF
    point: Point

    def draw(self, batch: Batch, rows: tuple[int, int]) -> int:
        """Draw an outcome for each of these rows."""
        for k in range(np.uint64(rows[0]), np.uint64(rows[1])):
            pair = batch.states[k] * self.table.n_actions + batch.actions[k]
            ticket = ticket_of(self.point, self.table.n_actions, batch, k)
            bits = bits_at(self.point, ticket, np.uint64(0))
            outcome = pick_inline(self.table, pair, as_fraction(bits))
            batch.next_states[k], batch.rewards[k], batch.terminated[k] = outcome
        return rows[1]

    def stopped(self) -> bool:
        """A table has no bad transitions, and its terminations are known."""
        return False


class TableOracle(CompiledOracle):
    """Samples from a table that is known to be the truth about an env."""

    access = "table"

    def __init__(self, env: Any, mdp: TabularMDP) -> None:
        super().__init__(env)
        self._table = InverseCDF.of(mdp)
        self.mask, self.start, self.terminates = mdp.mask, mdp.start, mdp.terminates
        self.reward_range = float(mdp.rewards.min()), float(mdp.rewards.max())

    def source(self, point: Point) -> TableDraws:
        """Return a source for the calling thread."""
        return TableDraws(self._table, point)
