"""Sampling a table in compiled code."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, read_only
from pilearn_gym.envs.tabular import InverseCDF, pick_inline
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.oracles.checks import EnvFindings
from pilearn_gym.oracles.generative import CompiledOracle
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.steering.sequence import Point, unjittered


class TableSource(NamedTuple):
    """Draws a table's transitions. `durations` and `reward_rates` are empty if it has none."""

    table: InverseCDF
    durations: NDArray[np.float64]
    reward_rates: NDArray[np.float64]
    point: Point = None
    log_gamma: float = 0.0

    def draw(self, batch: Batch, rows: tuple[int, int]) -> int:
        """Draw a transition for each of these rows."""
        first, end = np.uint64(rows[0]), np.uint64(rows[1])
        for k in range(first, end):
            outcome = pick_inline(self.table, _pair(self, batch, k), _number(self, batch, k, 0))
            batch.next_states[k], batch.rewards[k], batch.terminated[k], _ = outcome
        if self.durations.size and batch.durations.size:
            for k in range(first, end):
                batch.rewards[k], batch.durations[k] = _hold(self, batch, k)
        return rows[1]

    def bind(self, oracle: CompiledOracle, point: Point) -> "TableSource":
        """Return this source, ready to draw."""
        gamma = 1.0 if oracle.gamma is None else oracle.gamma
        return self._replace(point=point, log_gamma=math.log(max(gamma, 1e-300)))

    def stopped(self) -> bool:
        """A table has no bad transitions, and its terminations are known."""
        return False


@inlined
def _pair(source: TableSource, batch: Batch, k: Any) -> int:
    return batch.states[k] * source.table.n_actions + batch.actions[k]


@inlined
def _number(source: TableSource, batch: Batch, k: Any, d: int) -> float:
    return unjittered(source.point, _pair(source, batch, k), batch.indices[k], d)


@inlined
def _hold(source: TableSource, batch: Batch, k: Any) -> tuple[float, float]:
    """Return the k-th sample's reward and duration, as `TabularMDP.draw_steps` does."""
    _, reward, _, row = pick_inline(
        source.table, _pair(source, batch, k), _number(source, batch, k, 0)
    )
    mean = source.durations[row]
    if not source.reward_rates.size:
        return reward, mean
    time = -mean * math.log1p(-_number(source, batch, k, 1))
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
