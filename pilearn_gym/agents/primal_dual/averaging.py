"""The sums of π and of μ over all steps, at O(1) a step.

With πᵢₐ = wᵢₐ/Zᵢ, let Cᵢ be the sum of 1/Zᵢ over the steps so far. Then Σπᵢₐ = banked + wᵢₐ·Cᵢ, if
a weight that drops by d banks d·Cᵢ. The same holds for μᵢₐ = ξᵢπᵢₐ, with the sum of ξᵢ/Zᵢ in place
of Cᵢ. A weight that rises banks a negative amount, so Zᵢ is kept near 1, or digits would cancel.
"""

from typing import NamedTuple

import numpy as np

from pilearn_gym._compile import inlined
from pilearn_gym.agents import sum_tree
from pilearn_gym.agents.arrays import Floats, Records, records

_PI_RANGE, _XI_RANGE = 2.0**10, 2.0**64  # how far a tree's total may stray from 1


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
            records(n_states, pi_clock="f8", mu_clock="f8", steps="f8", inverse_total="f8"),
            records(1, steps="f8", inverse_total="f8"),  # the sum of 1/W, where ξᵢ = wᵢ/W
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
def sum_pi(averages: Averages, i: int, a: int, Z_i: float, drop: float, weight: float) -> None:
    """Count the current π `weight` times, just before wᵢₐ drops."""
    run, row = averages.run[0], averages.rows[i]
    run.steps += weight
    row.pi_clock += (run.steps - row.steps) / Z_i
    row.steps = run.steps
    averages.banked[i, a].pi += drop * row.pi_clock


@inlined
def sum_mu(averages: Averages, i: int, a: int, Z_i: float, drop: float, xi: sum_tree.Tree) -> None:
    """Count the current μ, just before wᵢₐ and ξᵢ drop."""
    run, row = averages.run[0], averages.rows[i]
    run.inverse_total += 1 / xi[1]
    row.mu_clock += (run.inverse_total - row.inverse_total) * sum_tree.weight(xi, i) / Z_i
    row.inverse_total = run.inverse_total
    averages.banked[i, a].mu += drop * row.mu_clock


@inlined
def keep_in_range(averages: Averages, xi: sum_tree.Tree, pi: sum_tree.Tree, i: int) -> None:
    """Rescale the trees that a step in state i has taken far from a total of 1. This is rare."""
    while pi[i, 1] < 1 / _PI_RANGE or pi[i, 1] > _PI_RANGE:
        row = averages.rows[i]
        for a, banked in enumerate(averages.banked[i]):
            banked.pi += sum_tree.weight(pi[i], a) * row.pi_clock
            banked.mu += sum_tree.weight(pi[i], a) * row.mu_clock
        row.pi_clock = row.mu_clock = 0.0
        sum_tree.scale(pi[i], _PI_RANGE if pi[i, 1] < 1 else 1 / _PI_RANGE)
    while xi[1] < 1 / _XI_RANGE or xi[1] > _XI_RANGE:
        factor = _XI_RANGE if xi[1] < 1 else 1 / _XI_RANGE
        sum_tree.scale(xi, factor)
        averages.run[0].inverse_total /= factor
        for row in averages.rows:
            row.inverse_total /= factor
