"""How far the value could move if pairs showed outcomes that they have not shown yet.

The bootstrap only reweighs a pair's own samples. But a failure or a windfall that one pair has
shown may be just as likely at others. The occupancy ξ is that of the output policy, and the
states `apart` are those with no known way to them.
"""

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.arrays import Floats, any_in_row, by_policy
from pilearn_gym.agents.empirical.counts import FREE, Counts
from pilearn_gym.agents.empirical.model import ROUGH, SHORTEST_HORIZON, EmpiricalModel

_RARE = 1 / 8  # of its pair's samples
_NEWTON_STEPS = 6


def unreached(model: EmpiricalModel, xi: Floats, apart: NDArray[np.bool_]) -> float:
    """Add to each pair in turn one sample that leads to the best state with no known way to it."""
    problem, values = model.problem, model.solved()
    counts, n = values.operator.counts, xi.size
    entered = any_in_row(counts.successors[:, 0].reshape(n, -1) != FREE)
    if values.ends:  # a goal is entered only by ending, and many envs let a step go on from it
        may_end = by_policy(values.policy, counts.pairs["ended"].reshape(n, -1)) > 0
        entered &= ~may_end & (values.h > values.h[~apart].max())
    if not (apart := apart & entered).any():
        return 0.0
    fewest = np.where(model.visits > 0, model.visits / values.rates(), np.inf).min(axis=1)
    rise = np.maximum(values.h[apart].max() - values.h, 0)
    # No more can be won than by starting in that state.
    most = (1 - values.gamma) * xi @ rise if problem.gamma is None else problem.start @ rise
    return float(min(np.max(xi * rise / fewest), most))


def influence(model: EmpiricalModel, xi: Floats, steps: float, apart: NDArray[np.bool_]) -> float:
    """Add to each pair in turn one sample as far from its mean as any rare outcome has been.

    The policy favours the pairs that have been spared a failure, so many of its own are due some.
    Their parts add in squares, as the errors of independent Poisson counts with a mean of 2 would.
    """
    values = model.solved().without_bonus()
    lowest, highest = model.counts.extremes[:2]
    h = np.append(values.h, 0 if values.ends else values.h[0])  # the last is for an episode's end
    # For average reward, h sets an absorbing state as far apart as the planning horizon is long.
    fall, rise = np.minimum(_rare_surprises(model, h), SHORTEST_HORIZON * (highest - lowest))
    most, squares, top, bottom = 0.0, 0.0, h.max(), h.min()
    waits, surprises = np.empty(model.visits.shape, np.float32), _reward_surprises(model.counts)
    for states, weights, q, _ in values.blocks(shrink=False):
        own, rates = (np.arange(len(q)), q.argmax(axis=1)), values.rates()[states]
        visits, n = xi[states] * rates[own] * (q[own] > -np.inf), np.maximum(weights, 1)
        rows = model.counts.rows(slice(*(q.shape[1] * i for i in (states.start, states.stop))))
        failures, windfalls = (each.reshape(q.shape) for each in _possible(rows, surprises))
        up = np.maximum(np.minimum(top - values.h[states], rise)[:, None], windfalls)
        down = np.maximum(np.minimum(values.h[states] - bottom, fall), failures[own])
        advantages = (q - np.nan_to_num(q[own], neginf=0)[:, None]) / rates
        # An action that waits in place for a rare outcome would be taken many times over.
        stays = model.counts.stays(states.start + own[0])
        leaving = 1 - model.problem.discount * (stays / (model.visits[states] + 1))
        repeats = np.maximum(leaving[own][:, None] / leaving, 1)
        taken = np.minimum(visits[:, None] * repeats, steps)
        gains = taken * np.maximum(advantages + up / n, 0)
        most, squares = max(most, gains.max()), squares + np.sum((visits * down / n[own]) ** 2)
        waits[states] = np.where(leaving < _RARE, advantages, -np.inf)
    waits[apart] = -np.inf
    most = max(most, (2 * squares) ** 0.5)
    # Where episodes end, a windfall may be what ends them, and then it cannot be waited for twice.
    return float(most if values.ends else max(most, _loss_to_a_wait(model, xi, waits)))


def _loss_to_a_wait(model: EmpiricalModel, xi: Floats, waits: NDArray[np.float32]) -> float:
    """Return the policy's loss if one more windfall came to the wait where it pays most.

    That may then be worth going to, though the policy never passes there. `waits` holds the (S, A)
    advantages of the pairs that mostly stay in place, and −∞ for the others.
    """
    counts, values, pairs = model.counts, model.solved(), np.flatnonzero(waits > -np.inf)
    windfalls = _possible(counts.rows(pairs), _reward_surprises(counts))[1] / counts.visits[pairs]
    excess = waits.flat[pairs] + windfalls
    if not (excess > 0).any():
        return 0.0
    bonus, best = np.zeros_like(waits), excess.argmax()
    bonus.flat[pairs[best]] = windfalls[best]
    luckier = values.with_bonus(bonus * values.rates()).converged(_NEWTON_STEPS, ROUGH)
    return float(xi @ luckier.shortfalls(values.policy))


def _reward_surprises(counts: Counts) -> tuple[float, float]:
    """Return about how far a reward has been below, and above, its mean for the pair.

    The counts measure from a pair's first sample, which may itself have been the rare one.
    """
    firsts = -counts.pairs["total"] / np.maximum(counts.visits, 1)
    return -min(counts.extremes[2], firsts.min()), max(counts.extremes[3], firsts.max())


def _possible(rows: Counts, surprises: tuple[float, float]) -> tuple[Floats, Floats]:
    """Return each pair's largest failure and windfall that stay within the rewards seen.

    So the usual reward after a failure does not pass for a windfall, nor does a cost far out in a
    queue that is much smaller than usual.
    """
    means, (lowest, highest) = rows.mean_rewards(), rows.extremes[:2]
    return np.clip(means - lowest, 0, surprises[0]), np.clip(highest - means, 0, surprises[1])


def _rare_surprises(model: EmpiricalModel, h: Floats) -> Floats:
    """Return how far h at a rare successor has been below, and above, its mean for the pair."""
    found, h = np.zeros(2), h.astype(np.float32)
    for _, pairs in model.solved().spans():
        rows = model.counts.rows(pairs)
        shares = np.column_stack([rows.weights, rows.pairs["ended"]])
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-30)
        ahead = np.pad(h.take(rows.successors, mode="clip"), ((0, 0), (0, 1)))
        ahead -= np.einsum("pk,pk->p", shares, ahead)[:, None]
        ahead *= (shares > 0) & (shares <= _RARE)
        found = np.maximum(found, (-ahead.min(), ahead.max()))
    return found
