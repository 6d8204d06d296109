"""Count-based exploration: W(i, a) = max(interest(i)/(n + 1), γ·Σⱼ p(j)·max W(j, ·)).

W leads to the least tried pairs. Where the states have no end, as in a queue with no cap, that
would lead away for ever. So a state's interest falls with the square of its cost, and the region
that is explored grows only slowly with the samples.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, kernel
from pilearn_gym.agents.arrays import Floats, by_policy, normalised
from pilearn_gym.agents.empirical.counts import FREE, TIME, Counts
from pilearn_gym.agents.empirical.model import EmpiricalModel
from pilearn_gym.agents.empirical.planning import Values

DISCOUNT = 0.998  # so a pair with half the samples is worth a walk of 350 steps
REMOTE = 0.25  # the interest under which a state counts as far worse than the policy's own
_USUAL = 0.1  # the probability from which an outcome is typical of its pair
_OFTEN = 0.01  # of the largest occupancy, from which a state is one of the policy's own
SWEEPS, TOLERANCE = 30, 0.02  # of `renew`, which are enough to choose actions by


class Novelty(NamedTuple):
    """What W is worked out from. `w` holds max W for each state, and a try counts for `worth`."""

    counts: Counts
    mask: NDArray[np.bool_]
    interest: Floats
    w: Floats
    discount: float = DISCOUNT
    worth: float = 1.0


def interests(
    model: EmpiricalModel, values: Values, states: Any = slice(None)
) -> tuple[Floats, float, float]:
    """Return each state's interest, given the `values` of some `states`.

    Then come the two figures that it rests on: the greedy policy's reward per unit of time, and the
    mean size of its steps' rewards. Where the policy loses, both are of its first √samples steps.
    A state's cost goes by the best step into or out of it.
    """
    # An early policy may be unstable, and beside its long-run cost all states would seem cheap.
    decay = float(values.rates().mean()) / (model.samples + 2) ** 0.5 * (values.level < 0)
    near = replace(values, gamma=min(values.gamma, 1 - decay))
    xi = normalised(near.occupancy(values.policy, model.problem.start[states], 1e-3))
    own = values.without_bonus().operator.chain(values.policy)[1] + values.level
    steps = xi @ by_policy(values.policy, values.rates())
    gain, own_size = float(xi @ own / values.tick), float(xi @ np.abs(own) / steps)
    scale = max(own_size, cheapest_exit(model, values.policy, xi, states)) or np.inf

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


def cheapest_exit(
    model: EmpiricalModel, policy: NDArray[Any], xi: Floats, states: Any = slice(None)
) -> float:
    """Return the least reward given up by another action that leads out of a policy's states.

    A typical reward counts as at least this. Beside a policy that idles and earns next to nothing,
    any investment would seem ruinous.
    """
    counts, is_own = model.counts, np.zeros(len(model.visits), bool)
    is_own[states] = is_often = xi >= _OFTEN * xi.max()
    rows = counts.rows(counts.pairs_of(np.flatnonzero(is_own)).ravel())
    leads_out = ((rows.weights > 0) & ~is_own.take(rows.successors, mode="clip")).any(axis=1)
    rewards = rows.mean_rewards().reshape(-1, counts.n_actions)
    is_chosen = np.arange(counts.n_actions) == policy[is_often, None]
    costs = (rewards[is_chosen, None] - rewards)[leads_out.reshape(rewards.shape) & ~is_chosen]
    return float(costs.min()) if costs.size else 0.0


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
    here = self.interest[i] / (self.worth * counts.visits[pair] + 1)
    return float(max(here, self.discount * ahead / leaving))


@kernel
def renew(self: Novelty, met: NDArray[np.int64], most_sweeps: int, tolerance: float) -> int:
    """Work out max W afresh for the states met, and return how many pairs that took.

    From below it takes a few sweeps. From the old values, a pair that has since been tried would
    fade only at the discount's pace.
    """
    for i in met:
        self.w[i] = 0
    sweeps, rising = 0, True
    while rising and sweeps < most_sweeps:
        sweeps, rising = sweeps + 1, False
        for place in range(met.size):
            i = met[met.size - 1 - place if sweeps % 2 else place]
            best = 0.0
            for a in range(self.counts.n_actions):
                best = max(best, novelty_of(self, i, a) if self.mask[i, a] else 0.0)
            rising |= bool(best > (1 + tolerance) * self.w[i])
            self.w[i] = best
    return sweeps * met.size * self.counts.n_actions
