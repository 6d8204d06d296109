"""What trajectories have left to explore, as the report judges it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph

from pilearn_gym._compile import kernel
from pilearn_gym.agents.arrays import Floats, resized
from pilearn_gym.agents.empirical.counts import FREE, Counts, look_ahead
from pilearn_gym.agents.empirical.model import EmpiricalModel
from pilearn_gym.agents.empirical.planning import SIGNIFICANT
from pilearn_gym.agents.exploration.novelty import (
    DISCOUNT,
    REMOTE,
    TOLERANCE,
    Novelty,
    interest_of,
    interests,
    renew,
)

USUAL_TRIES = 10  # of each pair, before it counts as explored
_ENTRIES = 6  # a state that is expected to be entered so many times is missed once in 400
_LADDER = USUAL_TRIES * 2.0 ** np.arange(0, 4.5, 0.5)
_HOLDS = 0.9  # the probability of staying, from which the agent can stay in a state for long
_CROSSING = 3  # a walk with no drift takes about depth² steps, and so many times that still count
_BACKUPS_A_SAMPLE = 1000  # what working out W may cost
_FEWEST_PAIRS = 30  # from which a fall in rewards can be told
# In fewer steps no state is excused for its cost: even a prize close behind is often missed.
_SHORTEST_SEARCH = 10_000
# States with no end can never all be tried. Where so many have been met, and their rewards fall
# outwards however gently, so many steps are enough.
_MANY, _STEPS_A_STATE, _FEWEST_STEPS = 300, 100, 10**6


class Frontier(NamedTuple):
    """Max W at the start, which is about 1/n for the least tried pair within reach.

    Attributes:
        novelty: for walks within the time limit. The n is scaled so that `USUAL_TRIES` stands for
            as many tries as this env needs.
        unlimited: the same for walks of any length.
        depth: if both are lowered because rewards fall outwards, the moves to the furthest state.
    """

    novelty: float
    unlimited: float
    depth: int = 0

    @classmethod
    def of(cls, model: EmpiricalModel, limit: int | None, is_finite: bool) -> "Frontier":
        """Work W out afresh."""
        problem, (interest, _, scale) = model.problem, interests(model, model.solved())
        if model.samples < _SHORTEST_SEARCH:
            interest, scale = np.ones_like(interest), np.inf
        met = np.flatnonzero(model.visits.any(axis=1))
        depths = _depths(model)
        # The far end of a long chain must not count as explored because the walk to it is long.
        discount = max(DISCOUNT, 1 - 1 / (_CROSSING * depths.max() ** 2 + 1))
        worth = USUAL_TRIES / _tries_needed(model, met[interest[met] > REMOTE], is_finite)
        novelty = Novelty(model.counts, problem.mask, interest, interest.copy(), discount, worth)
        most_sweeps = _BACKUPS_A_SAMPLE * model.samples // max(met.size * problem.mask.shape[1], 1)
        # Along a chain, the states' errors add up, and each step back on the way takes a sweep.
        renew(novelty, met, most_sweeps, TOLERANCE / max(met.size, 1) ** 0.5)
        within = unlimited = float(problem.start @ novelty.w)
        if limit and limit <= most_sweeps:
            nearer, further = np.zeros((2, interest.size))
            for _ in range(limit):
                _one_step_further(novelty._replace(w=nearer), met, further)
                nearer, further = further, nearer
                if (within := float(problem.start @ nearer)) >= 0.9 * unlimited:
                    break
        if not is_finite and (most := _beyond_a_fall(model, depths, scale)) < unlimited:
            return cls(min(within, most), most, int(depths.max()))
        return cls(within, unlimited)


def _depths(model: EmpiricalModel) -> Floats:
    """Return how many moves from the starts each state is, or 0 if no way to it is known."""
    graph, starts = model.counts.graph(), np.flatnonzero(model.problem.start)
    moves = csgraph.dijkstra(graph, indices=starts, unweighted=True, min_only=True)
    return np.nan_to_num(moves, posinf=0)


def _beyond_a_fall(model: EmpiricalModel, depths: Floats, scale: float) -> float:
    """Return the most novelty that counts, which is infinite unless rewards fall outwards.

    They do if the furthest third of the pairs pays significantly less than the third before it.
    The fall is steep if it pays over two typical rewards less than the nearest third.
    """
    counts, samples = model.counts, model.samples
    pairs, n_met = np.flatnonzero(counts.visits), int(model.visits.any(axis=1).sum())
    if pairs.size < _FEWEST_PAIRS:
        return np.inf
    outwards = pairs[np.argsort(depths[pairs // counts.n_actions], kind="stable")]
    rewards, actions = counts.mean_rewards()[outwards], outwards % counts.n_actions
    # What sets the actions apart, such as the price of an order, would drown a holding cost.
    rewards -= np.bincount(actions, rewards)[actions] / np.bincount(actions)[actions]
    inner, middle, outer = np.array_split(rewards, 3)
    error = np.sqrt((middle.var() + outer.var()) / outer.size)
    if middle.mean() - outer.mean() <= SIGNIFICANT * error:
        return np.inf
    steps = max(_STEPS_A_STATE * n_met, _FEWEST_STEPS) if n_met >= _MANY else np.inf
    # A steep fall lets a short run settle, but is no reason to end a long one early.
    if interest_of(outer.mean() - inner.mean(), scale) < 1 and samples >= USUAL_TRIES * n_met:
        steps = min(steps, samples)
    return steps / (USUAL_TRIES * samples)


def _tries_needed(model: EmpiricalModel, states: NDArray[np.int64], is_finite: bool) -> float:
    """Return the tries of each pair that would surely have found these states.

    Those that are left to meet may be as hard to find. The tail of any distribution is seldom
    entered, so the less visited half counts only where the agent could stay, and earn for long.
    """
    counts, samples = model.counts, model.visits.sum(axis=1)
    if counts.is_deterministic():
        return 1
    if not states.size or (is_finite and samples.all()):
        return USUAL_TRIES
    rows = counts.rows(counts.pairs_of(states))
    stays = counts.stays(states)
    # The extra try keeps a pair that was tried once, and happened to stay, from counting.
    holds = (stays > _HOLDS * (rows.weights.sum(axis=2) + rows.pairs["ended"] + 1)).any(axis=1)
    wanted = states[holds | (samples[states] >= np.median(samples[states]))]
    enough = (n for n in _LADDER if _found(model, _ENTRIES / n)[wanted].all())
    return float(next(enough, _LADDER[-1]))


def _found(model: EmpiricalModel, least: float) -> NDArray[np.bool_]:
    """Grow a set from the starts, by any state whose probabilities from it sum to `least`.

    Each new successor of a pair counts with the probability of them all. One of many outcomes is
    unlikely, as a roll of dice is, but the step out of the set is not.
    """
    starts = model.problem.start > 0
    inflow, queue = np.where(starts, least, 0.0), resized(np.flatnonzero(starts), starts.size)
    _spread(model.counts, least, inflow, queue, int(starts.sum()))
    return inflow >= least


@kernel
def _spread(counts: Counts, least: float, inflow: Floats, queue: Any, size: int) -> None:
    head = 0
    while head < size:
        for pair in range(queue[head] * counts.n_actions, (queue[head] + 1) * counts.n_actions):
            total, leaving = look_ahead(counts, pair, inflow)[0], 0.0
            for k, j in enumerate(counts.successors[pair]):
                if j != FREE and inflow[j] < least:
                    leaving += counts.weights[pair, k]
            for j in counts.successors[pair]:
                if j != FREE and inflow[j] < least:
                    inflow[j] += leaving / total
                    if inflow[j] >= least:
                        queue[size] = j
                        size += 1
        head += 1


@kernel
def _one_step_further(self: Novelty, met: NDArray[np.int64], out: Floats) -> None:
    counts = self.counts
    out[:] = 0
    for i in met:
        for a in range(counts.n_actions):
            if self.mask[i, a]:
                pair = np.uint64(i * counts.n_actions + a)
                weight, ahead = look_ahead(counts, pair, self.w)
                here = self.interest[i] / (self.worth * counts.visits[pair] + 1)
                out[i] = max(out[i], here, self.discount * ahead / (weight + 1e-9))
