"""Sampling a table in compiled code."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, read_only
from pilearn_gym._random import as_fraction
from pilearn_gym.envs.tabular import InverseCDF, pick_inline
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.oracles.checks import EnvFindings
from pilearn_gym.oracles.generative import CompiledOracle
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.steering.sequence import Point, plain_bits, ticket_of


class TableSource(NamedTuple):
    """Draws a table's transitions. `durations` and `reward_rates` are empty if it has none."""

    table: InverseCDF
    durations: NDArray[np.float64]
    reward_rates: NDArray[np.float64]
    point: Point = None
    log_gamma: float = 0.0

    def draw(self, batch: Batch, rows: tuple[int, int]) -> int:
        """Draw a transition for each of these rows."""
        for k in range(np.uint64(rows[0]), np.uint64(rows[1])):
            pair = batch.states[k] * self.table.n_actions + batch.actions[k]
            ticket = ticket_of(self.point, self.table.n_actions, batch, k)
            u = as_fraction(plain_bits(self.point, ticket, np.uint64(0)))
            batch.next_states[k], reward, batch.terminated[k], row = pick_inline(
                self.table, pair, u
            )
            if self.durations.size and batch.durations.size:
                reward, batch.durations[k] = _hold(self, row, reward, ticket)
            batch.rewards[k] = reward
        return rows[1]

    def bind(self, oracle: CompiledOracle, point: Point) -> "TableSource":
        """Return this source, ready to draw."""
        gamma = 1.0 if oracle.gamma is None else oracle.gamma
        return self._replace(point=point, log_gamma=math.log(max(gamma, 1e-300)))

    def stopped(self) -> bool:
        """A table has no bad transitions, and its terminations are known."""
        return False


@inlined
def _hold(source: TableSource, row: Any, reward: float, ticket: np.uint64) -> tuple[float, float]:
    """Return a transition's reward and duration, as `TabularMDP.draw_steps` does."""
    mean = source.durations[row]
    if not source.reward_rates.size:
        return reward, mean
    time = -mean * math.log1p(-as_fraction(plain_bits(source.point, ticket, np.uint64(1))))
    rate, exponent = source.reward_rates[row], source.log_gamma * time
    discounted_time = math.expm1(exponent) / source.log_gamma if source.log_gamma else time
    return (reward - rate * mean) * math.exp(exponent) + rate * discounted_time, time


def table_oracle(env: Any, mdp: TabularMDP, findings: EnvFindings) -> CompiledOracle:
    """Return an oracle for a table that is known to be the truth about an env."""
    columns = mdp.durations, mdp.reward_rates
    durations, rates = (read_only(np.empty(0) if x is None else x) for x in columns)
    oracle = CompiledOracle(env, findings, TableSource(InverseCDF.of(mdp), durations, rates))
    oracle.access, oracle.timed = "table", mdp.durations is not None
    oracle.mask, oracle.start, oracle.terminates = mdp.mask, mdp.start, mdp.terminates
    if mdp.reward_rates is None:  # or else rewards grow with the holding time
        oracle.reward_range = float(mdp.rewards.min()), float(mdp.rewards.max())
    return oracle
