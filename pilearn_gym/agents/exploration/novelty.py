"""Count-based exploration: W(i, a) = max(interest(i)/(n + 1), γ·Σⱼ p(j)·max W(j, ·)).

W leads to the least tried pairs. Where the states have no end, as in a queue with no cap, that
would lead away for ever. So a state's interest falls with the square of its cost, and the region
that is explored grows only slowly with the samples.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, kernel
from pilearn_gym.agents.arrays import Floats
from pilearn_gym.agents.empirical.counts import FREE, TIME, Counts, look_ahead
from pilearn_gym.agents.empirical.model import EmpiricalModel

DISCOUNT = 0.998  # so a pair with half the samples is worth a walk of 350 steps
_CONVERGED = 1.02
_MOST_SWEEPS = 30


class Novelty(NamedTuple):
    """What W is worked out from. `w` holds max W for each state."""

    counts: Counts
    mask: NDArray[np.bool_]
    interest: Floats
    w: Floats


def best_rewards(model: EmpiricalModel, gain: float) -> Floats:
    """Return the best mean reward of a step into or out of each state, less the gain."""
    counts, n = model.counts, len(model.problem.mask)
    tried = np.flatnonzero(counts.visits)
    rows = counts.rows(tried)
    time = rows.durations[:, TIME] / rows.totals() if rows.is_timed() else 1.0
    rewards, best = rows.mean_rewards() - gain * time, np.full(n, -np.inf)
    np.maximum.at(best, tried // counts.n_actions, rewards)
    used = np.nonzero(rows.successors != FREE)
    np.maximum.at(best, rows.successors[used], rewards[used[0]])
    return np.where(best > -np.inf, best, 0)


@register_jitable
def interest_of(best: Any, scale: float) -> Any:
    """Return 1, or 1/cost² for a state that pays over two typical rewards less than the policy."""
    return 1 / np.maximum(-best / (2 * scale), 1.0) ** 2


@inlined
def novelty_of(self: Novelty, i: Any, a: Any) -> float:
    """Return W(i, a). An action that leaves the state where it was is taken again."""
    counts, pair = self.counts, np.uint64(i * self.counts.n_actions + a)
    leaving, ahead = np.float64(counts.pairs[pair].ended) + 1e-9, 0.0
    for k in range(counts.weights.shape[1]):
        j, weight = counts.successors[pair, k], counts.weights[pair, k]
        if j == FREE:
            break
        leaving += weight * (1 - DISCOUNT) if j == i else weight
        ahead += 0.0 if j == i else weight * self.w[j]
    return float(max(self.interest[i] / (counts.visits[pair] + 1), DISCOUNT * ahead / leaving))


@kernel
def renew(self: Novelty, met: NDArray[np.int64]) -> int:
    """Work out max W afresh for the states met, and return how many pairs that took.

    From below it takes a few sweeps. From the old values, a pair that has since been tried would
    fade only at the discount's pace.
    """
    for i in met:
        self.w[i] = 0
    sweeps, rising = 0, True
    while rising and sweeps < _MOST_SWEEPS:
        sweeps, rising = sweeps + 1, False
        for place in range(met.size):
            i = met[met.size - 1 - place if sweeps % 2 else place]
            best = 0.0
            for a in range(self.counts.n_actions):
                best = max(best, novelty_of(self, i, a) if self.mask[i, a] else 0.0)
            rising |= bool(best > _CONVERGED * self.w[i])
            self.w[i] = best
    return sweeps * met.size * self.counts.n_actions


def novelty_from_start(
    model: EmpiricalModel, interest: Floats, limit: int | None
) -> tuple[float, float]:
    """Return max W at the start, for walks of any length, and for those within a time limit."""
    problem, met = model.problem, np.flatnonzero(model.visits.any(axis=1))
    novelty = Novelty(model.counts, problem.mask, interest, interest.copy())
    renew(novelty, met)
    unlimited = float(problem.start @ novelty.w)
    if not limit or limit * met.size * problem.mask.shape[1] > 1000 * model.samples:
        return unlimited, unlimited
    nearer, further = np.zeros((2, interest.size))
    for _ in range(limit):
        _one_step_further(novelty._replace(w=nearer), met, further)
        nearer, further = further, nearer
        if problem.start @ nearer >= 0.9 * unlimited:
            break
    return unlimited, float(problem.start @ nearer)


@kernel
def _one_step_further(self: Novelty, met: NDArray[np.int64], out: Floats) -> None:
    counts = self.counts
    out[:] = 0
    for i in met:
        for a in range(counts.n_actions):
            if self.mask[i, a]:
                pair = np.uint64(i * counts.n_actions + a)
                weight, ahead = look_ahead(counts, pair, self.w)
                here = self.interest[i] / (counts.visits[pair] + 1)
                out[i] = max(out[i], here, DISCOUNT * ahead / (weight + 1e-9))
