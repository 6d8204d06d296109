"""The sums of π and of μ over all steps, at O(1) a step.

With πᵢₐ = wᵢₐ/Zᵢ, let Cᵢ be the sum of 1/Zᵢ over the steps so far. Then Σπᵢₐ = banked + wᵢₐ·Cᵢ, if
a weight that drops by d banks d·Cᵢ. Weights only drop, so nothing is subtracted and no digit lost.
The same holds for μᵢₐ = ξᵢπᵢₐ, with the sum of ξᵢ/Zᵢ in place of Cᵢ.
"""

from typing import NamedTuple

import numpy as np

from pilearn_gym._compile import inlined
from pilearn_gym.agents import sum_tree
from pilearn_gym.agents.arrays import Floats, Records, records

_SMALL = 2.0**-64


class Averages(NamedTuple):
    """Banked sums by pair, clocks by state, and the clocks of the whole run."""

    banked: Records
    rows: Records
    run: Records

    @classmethod
    def of(cls, n_states: int, n_actions: int) -> "Averages":
        """Start before the first step."""
        return cls(
            records((n_states, n_actions), pi="f8", mu="f8"),
            records(n_states, pi_clock="f8", mu_clock="f8", steps="i8", inverse_total="f8"),
            records(1, steps="i8", inverse_total="f8"),  # the sum of 1/W, where ξᵢ = wᵢ/W
        )

    def sums(self, xi: sum_tree.Tree, pi: sum_tree.Tree) -> tuple[Floats, Floats]:
        """Return Σπ and Σμ over all steps so far."""
        rows, run, weights = self.rows, self.run[0], sum_tree.leaves(pi)
        totals = np.where(pi[:, 1] > 0, pi[:, 1], 1)
        pi_clock = rows["pi_clock"] + (run["steps"] - rows["steps"]) / totals
        elapsed = run["inverse_total"] - rows["inverse_total"]
        mu_clock = rows["mu_clock"] + elapsed * sum_tree.leaves(xi) / totals
        return (
            self.banked["pi"] + weights * pi_clock[:, None],
            self.banked["mu"] + weights * mu_clock[:, None],
        )


@inlined
def accumulate(
    averages: Averages, i: int, a: int, W: float, w_i: float, Z_i: float, drop: float
) -> None:
    """Count the current iterate, just before wᵢₐ drops."""
    run, row, banked = averages.run[0], averages.rows[i], averages.banked[i, a]
    run.steps += 1
    run.inverse_total += 1 / W
    row.pi_clock += (run.steps - row.steps) / Z_i
    row.mu_clock += (run.inverse_total - row.inverse_total) * w_i / Z_i
    row.steps, row.inverse_total = run.steps, run.inverse_total
    banked.pi += drop * row.pi_clock
    banked.mu += drop * row.mu_clock


@inlined
def keep_in_range(averages: Averages, xi: sum_tree.Tree, pi: sum_tree.Tree, i: int) -> None:
    """Scale up weights that have shrunk a long way, and their clocks down. This is rare."""
    while pi[i, 1] < _SMALL:
        sum_tree.scale(pi[i], 1 / _SMALL)
        averages.rows[i].pi_clock *= _SMALL
        averages.rows[i].mu_clock *= _SMALL
    while xi[1] < _SMALL:
        sum_tree.scale(xi, 1 / _SMALL)
        averages.run[0].inverse_total *= _SMALL
        for row in averages.rows:
            row.inverse_total *= _SMALL
