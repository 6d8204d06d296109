"""What a policy is worth on the empirical model, and what that model's errors may be costing it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph

from pilearn_gym.agents.arrays import Floats, normalised
from pilearn_gym.agents.empirical.counts import FREE
from pilearn_gym.agents.empirical.model import SHORTEST_HORIZON, STEERED
from pilearn_gym.agents.empirical.planning import Values, largeness
from pilearn_gym.agents.empirical.reductions import WELL_KNOWN
from pilearn_gym.agents.exploration.novelty import best_rewards, interest_of, novelty_from_start
from pilearn_gym.agents.guarantees.check import ALL_PAIRS, ON_POLICY, Shift
from pilearn_gym.agents.learner import Learner
from pilearn_gym.agents.rounds import GOLDEN

_MOST_DRAWS, _PAIRS_IN_ALL_DRAWS = 8, 100_000  # a large problem averages over its own states
_MOST_MIXED_PAIRS = 200_000
_STEPS, _TOLERANCE = 6, 1e-3
_REACH = 10  # episodes


class Appraisal(NamedTuple):
    """Estimates in reward units."""

    value: float
    error: float
    loss: float
    unit: float
    turnover: float
    unreached: float
    untried: float
    steps: float
    novelty: tuple[float, float]
    on_policy: Shift | None
    all_pairs: Shift | None

    @property
    def is_refuted(self) -> bool:
        return False


def own_value(learner: Learner) -> float:
    """Return the value of a learner's output, on its empirical model."""
    return _follow(learner.model.solved().without_bonus(), output_of(learner), learner)[0]


def typical_rewards(values: Values, start: Floats) -> tuple[float, float]:
    """Return the greedy policy's reward per unit of time, and the mean size of a step's reward."""
    values = values.without_bonus()
    xi = normalised(values.occupancy(values.policy, start, 1e-3))
    rewards = values.operator.chain(values.policy)[1] + values.level
    steps = xi @ values.rates()[np.arange(xi.size), values.policy]
    return float(xi @ rewards / values.tick), float(xi @ np.abs(rewards) / steps) or np.inf


def appraise(learner: Learner, time_limit: int | None) -> Appraisal:
    """Solve a few problems that the samples could as well have come from, and score the output.

    In each, the loss is Σᵢ ξᵢ·(hᵢ − Qᵢ,π(i)), with ξ the policy's visits and h the optimum there.
    """
    model, problem, policy = learner.model, learner.problem, output_of(learner)
    values = model.solved().without_bonus()
    value, turnover, xi = _follow(values, policy, learner)
    errors = values.errors()
    spread = xi * _under(policy, errors)
    steered = model.share(STEERED)
    ratio = 1 - steered * (1 - min(model.variance_ratio, 1))
    # Steered samples share their luck, so their errors are smaller but do not average out.
    error = min(np.linalg.norm(spread), ratio**0.5 * spread.sum())
    error = max(error, 2 * steered * spread @ np.maximum(_under(policy, model.visits), 1) ** -0.5)
    errors *= np.float32(ratio**0.5)
    novelty = 0.0, 0.0
    if model.is_walked:
        samples = model.visits.sum(axis=1)
        errors[(samples < WELL_KNOWN) & (xi * samples.sum() < xi.sum())] = 0
        mean, scale = typical_rewards(values, problem.start)
        interest = interest_of(best_rewards(model, mean), scale)
        novelty = novelty_from_start(model, interest, time_limit)

    loss = _expected_loss(values, errors, policy, xi)
    del errors

    tried = model.visits > 0
    untried = xi @ (problem.mask & ~tried).any(axis=1) / xi.sum()
    at_random = _follow(values, as_mixture(tried), learner)[0]
    unit = value + xi @ _shortfalls(values, policy) - at_random
    unreached = _unreached(values, xi, learner)
    steps = xi @ _under(policy, values.rates())
    figures = value, error, loss, unit, turnover, unreached, untried, steps
    shifts = map(learner.check.shift, (ON_POLICY, ALL_PAIRS))
    return Appraisal._make([*map(float, figures), novelty, *shifts])


def _expected_loss(
    values: Values, errors: NDArray[np.float32], policy: NDArray[Any], xi: Floats
) -> float:
    """Add noise of the size of `errors` to the rewards, using them up, and score the policy."""
    # Noise on a loop that pays nothing would add up without end, so it is discounted, and h is paid
    # what the discount takes from it.
    gamma = min(values.gamma, 1 - 1 / (_REACH * xi.sum())) if values.ends else values.gamma
    refund = ((values.gamma - gamma) * values.h[:, None]).astype(np.float32)
    rng, losses = np.random.default_rng(0), []
    draws = min(max(_PAIRS_IN_ALL_DRAWS // errors.size, 1), _MOST_DRAWS)
    for draw in range(draws):
        bonus = errors.copy() if draw < draws - 1 else errors
        bonus *= rng.standard_normal(errors.shape, np.float32)
        bonus += refund
        other = replace(values, gamma=gamma).with_bonus(bonus)
        other = other.improved(round(_STEPS - 4 * largeness(xi.size)), _TOLERANCE)
        losses.append(xi @ _shortfalls(other, policy))
    return float(np.mean(losses))


def output_of(learner: Learner) -> NDArray[Any]:
    """Return a learner's policy, as actions where it can be."""
    return as_mixture(learner.policy()) if learner.is_random else learner.best_actions()


def as_mixture(weights: NDArray[Any]) -> NDArray[Any]:
    """Return a random policy. In a large problem, one draw in each state stands for it."""
    if weights.size <= _MOST_MIXED_PAIRS:
        return normalised(weights)
    bounds = weights.cumsum(axis=1, dtype=np.float32)
    chances = np.arange(len(weights)) * GOLDEN % 1 * bounds[:, -1]
    return (bounds > chances[:, None]).argmax(axis=1)


def _under(policy: NDArray[Any], by_pair: NDArray[Any]) -> Floats:
    if policy.ndim == 2:
        return (policy * by_pair).sum(axis=1)
    return by_pair[np.arange(policy.size), policy]


def _follow(values: Values, policy: NDArray[Any], learner: Learner) -> tuple[float, float, Floats]:
    """Return a policy's value, its turnover, and its visits, which for average reward sum to 1."""
    average = learner.problem.gamma is None
    if average:
        values = replace(
            values, gamma=max(values.gamma, 1 - values.rates().mean() / SHORTEST_HORIZON)
        )
    visits = values.occupancy(policy, learner.problem.start)
    if average:
        visits *= (1 - values.gamma) / values.tick
    rewards = values.operator.chain(policy)[1] + values.level
    return float(visits @ rewards), float(visits @ np.abs(rewards)), visits


def _shortfalls(values: Values, policy: NDArray[Any]) -> Floats:
    """Return how far each state's action is behind its best one."""
    shortfalls = np.empty(values.h.size)
    for states, _, q, _ in values.blocks():
        known = np.where(q > -np.inf, q, np.nan)
        behind = np.nan_to_num(np.fmax.reduce(known, axis=1, keepdims=True) - known)
        shortfalls[states] = _under(policy[states], behind)
    return shortfalls


def _unreached(values: Values, xi: Floats, learner: Learner) -> float:
    """Give each pair a chance of 1/n of leading to the best state that none is known to reach."""
    problem, counts = learner.problem, values.operator.counts
    if learner.model.is_walked or problem.mask.size > _MOST_MIXED_PAIRS:
        return 0.0
    tried = learner.model.visits > 0
    moves = values.operator.chain(normalised(tried))[0]
    starts = np.flatnonzero(problem.start).astype(np.int32)
    moves.indices, moves.indptr = moves.indices.astype(np.int32), moves.indptr.astype(np.int32)
    apart = np.isinf(csgraph.dijkstra(moves, indices=starts, unweighted=True, min_only=True))
    entered = (counts.successors[:, 0] != FREE).reshape(tried.shape).any(axis=1)
    if values.ends:  # a goal is entered only by ending, and many envs let a step go on from it
        may_end = _under(values.policy, counts.pairs["ended"].reshape(tried.shape)) > 0
        entered &= ~may_end & (values.h > values.h[~apart].max())
    if not (apart := apart & entered).any():
        return 0.0
    fewest = np.where(tried, learner.model.visits, np.inf).min(axis=1)
    rise = np.maximum(values.h[apart].max() - values.h, 0)
    # No more can be won than by starting in that state.
    most = (1 - values.gamma) * xi @ rise if problem.gamma is None else problem.start @ rise
    return float(min(xi @ (rise / fewest), most))
