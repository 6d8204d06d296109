"""Count-based exploration: W(i, a) = max(interest(i)/(n + 1), γ·Σⱼ p(j)·max W(j, ·)).

W leads to the least tried pairs. Where the states have no end, as in a queue with no cap, that
would lead away for ever. So a state's interest falls with the square of its cost, and the region
that is explored grows only slowly with the samples.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import inlined, kernel
from pilearn_gym.agents.arrays import Floats, any_in_row, normalised
from pilearn_gym.agents.empirical.counts import FREE, TIME, Counts, look_ahead
from pilearn_gym.agents.empirical.model import EmpiricalModel
from pilearn_gym.agents.empirical.planning import Values
from pilearn_gym.exact.graph import reachable

DISCOUNT = 0.998  # so a pair with half the samples is worth a walk of 350 steps
REMOTE = 0.25  # the interest under which a state counts as far worse than the policy's own
_USUAL = 0.1  # the probability from which an outcome is typical of its pair
_CONVERGED = 1.02
_MOST_SWEEPS = 30
_STEPS_A_STATE = 10  # the report heeds walks of this many steps for each state met
_LADDER = 2.0 ** -np.arange(1, 5)
_BACKUPS_A_SAMPLE = 1000  # what heeding a time limit may cost


class Novelty(NamedTuple):
    """What W is worked out from. `w` holds max W for each state."""

    counts: Counts
    mask: NDArray[np.bool_]
    interest: Floats
    w: Floats
    discount: float = DISCOUNT


def interests(
    model: EmpiricalModel, values: Values, states: Any = slice(None)
) -> tuple[Floats, float, float]:
    """Return each state's interest, given the `values` of some `states`.

    Then come the two figures that it rests on: the greedy policy's reward per unit of time, and the
    mean size of its steps' rewards. A state's cost goes by the best step into or out of it.
    """
    xi = normalised(values.occupancy(values.policy, model.problem.start[states], 1e-3))
    own = values.without_bonus().operator.chain(values.policy)[1] + values.level
    steps = xi @ values.rates()[np.arange(xi.size), values.policy]
    gain, scale = float(xi @ own / values.tick), float(xi @ np.abs(own) / steps) or np.inf

    counts, best = model.counts, np.full(len(model.problem.mask), -np.inf)
    rows = counts.rows(tried := np.flatnonzero(counts.visits))
    time = rows.durations[:, TIME] / rows.totals() if rows.is_timed() else 1.0
    rewards, used = rows.mean_rewards() - gain * time, np.nonzero(rows.successors != FREE)
    if rows.is_timed():  # a costly state must not pass for a cheap one because a step was short
        rewards *= np.maximum(values.tick / steps / np.where(time > 0, time, np.inf), 1)
        # Nor because a step that is cheap on average may last long, and then lead to it.
        used = np.nonzero(rows.weights > _USUAL * rows.totals()[:, None])
    np.maximum.at(best, tried // counts.n_actions, rewards)
    np.maximum.at(best, rows.successors[used], rewards[used[0]])
    # Long steps have many successors, whose aggregation in far states would unsettle all of h.
    interest = interest_of(np.where(best > -np.inf, best, 0), scale) ** (1 + rows.is_timed())
    return interest, gain, scale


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
        if counts.pairs[pair].moved > 0:  # a rare successor's slot may stand for common ones
            arrivals = 1
            for other in range(j * counts.n_actions, (j + 1) * counts.n_actions):
                arrivals += counts.visits[other]
            leaving += max(weight - arrivals, 0) * (1 - self.discount)
            weight = min(weight, arrivals)
        leaving += weight * (1 - self.discount) if j == i else weight
        ahead += 0.0 if j == i else weight * self.w[j]
    here = self.interest[i] / (counts.visits[pair] + 1)
    return float(max(here, self.discount * ahead / leaving))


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


class Frontier(NamedTuple):
    """What trajectories have left to explore.

    Attributes:
        novelty: max W at the start, for walks within the time limit. That is about 1/n, for the
            least tried pair within reach.
        unlimited: the same for walks of any length.
        bottleneck: the least probability of a step that it took to reach the states of any
            interest, rounded down to a power of two.
    """

    novelty: float
    unlimited: float
    bottleneck: float

    @classmethod
    def of(cls, model: EmpiricalModel, limit: int | None) -> "Frontier":
        """Work W out afresh."""
        problem, interest = model.problem, interests(model, model.solved())[0]
        met = np.flatnonzero(any_in_row(model.visits > 0))
        # The far end of a long chain must not count as explored because the walk to it is long.
        discount = max(DISCOUNT, 1 - 1 / (_STEPS_A_STATE * max(met.size, 1)))
        novelty = Novelty(model.counts, problem.mask, interest, interest.copy(), discount)
        renew(novelty, met)
        within = unlimited = float(problem.start @ novelty.w)
        if limit and limit * met.size * problem.mask.shape[1] <= _BACKUPS_A_SAMPLE * model.samples:
            nearer, further = np.zeros((2, interest.size))
            for _ in range(limit):
                _one_step_further(novelty._replace(w=nearer), met, further)
                nearer, further = further, nearer
                if (within := float(problem.start @ nearer)) >= 0.9 * unlimited:
                    break
        wanted = met[interest[met] > REMOTE]
        bottleneck = next((p for p in _LADDER if reached(model, p)[wanted].all()), _LADDER[-1] / 2)
        return cls(within, unlimited, bottleneck)


def reached(model: EmpiricalModel, least: float = 0.0) -> NDArray[np.bool_]:
    """Return the states that the start leads to, by steps whose probability is over `least`."""
    counts, n = model.counts, len(model.problem.mask)
    used = counts.weights > (least and least * counts.totals()[:, None])
    offsets = np.append(0, np.cumsum(np.count_nonzero(used.reshape(n, -1), axis=1)))
    moves = sparse.csr_array((np.ones(offsets[-1], bool), counts.successors[used], offsets), (n, n))
    return reachable(moves, model.problem.start > 0)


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
                out[i] = max(out[i], here, self.discount * ahead / (weight + 1e-9))
