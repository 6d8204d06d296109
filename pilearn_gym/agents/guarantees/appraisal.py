"""What a policy is worth on the sketch, and how much the sketch's errors may be costing it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph

from pilearn_gym.agents.learner import Learner
from pilearn_gym.agents.records import Floats, normalised
from pilearn_gym.agents.sampling.plan import GOLDEN
from pilearn_gym.agents.sketch.frontier import WELL_KNOWN
from pilearn_gym.agents.sketch.outlook import NO_BONUS
from pilearn_gym.agents.sketch.planning import Values
from pilearn_gym.agents.sketch.sketch import SHORTEST_HORIZON
from pilearn_gym.agents.sketch.slots import FREE

_MOST_DRAWS, _PAIRS_IN_ALL_DRAWS = 8, 100_000  # a large problem averages over its own states
_MOST_MIXED_PAIRS = 200_000
_STEPS, _LARGE_STEPS, _TOLERANCE = 6, 2, 1e-3
_REACH = 10  # episodes


class Appraisal(NamedTuple):
    """Estimates in reward units.

    Attributes:
        value, error: the policy's own value, and its standard error.
        loss: by how much the policy is expected to fall short of the optimum.
        unit: the optimum less the value of acting at random, which is a gap of 1.
        turnover: what the value would be if every reward counted by its size.
        unreached: what better states, to which no sample has shown a way, could add.
        untried: the share of the policy's time in states with an action never tried.
        steps: the discounted steps over which the value is summed; 1 for average reward.
    """

    value: float
    error: float
    loss: float
    unit: float
    turnover: float
    unreached: float
    untried: float
    steps: float


def own_value(learner: Learner) -> float:
    """Return the value of a learner's output, on its sketch."""
    values = neutral_values(learner)
    return _follow(values, output_of(learner), learner)[0]


def appraise(learner: Learner, steered: bool) -> Appraisal:
    """Solve a few problems that the samples could as well have come from, and score the output.

    In each, the loss is Σᵢ ξᵢ·(hᵢ − Qᵢ,π(i)), with ξ the policy's visits and h the optimum there.
    """
    problem, values, policy = learner.problem, neutral_values(learner), output_of(learner)
    value, turnover, xi = _follow(values, policy, learner)
    errors = values.errors()
    spread = xi * _under(policy, errors)
    # Steered samples share their luck, so their errors are smaller but do not average out.
    error = min(np.linalg.norm(spread), learner.sketch.calm**0.5 * spread.sum())
    if steered:  # they fall no faster than 1/n
        error = max(error, 2 * spread @ np.maximum(_under(policy, problem.visits), 1) ** -0.5)
    errors *= np.float32(learner.sketch.calm**0.5)
    if learner.sketch.cautious:
        # Noise on the far edge would close into loops that pay more than any reward. Whether
        # exploring is done is judged apart.
        samples = problem.visits.sum(axis=1)
        errors[(samples < WELL_KNOWN) & (xi * samples.sum() < xi.sum())] = 0

    loss = _expected_loss(values, errors, policy, xi)
    del errors

    tried = problem.visits > 0
    untried = xi @ (problem.mask & ~tried).any(axis=1) / xi.sum()
    at_random = _follow(values, as_mixture(tried), learner)[0]
    unit = value + xi @ _shortfalls(values, policy) - at_random
    unreached = _unreached(values, xi, learner)
    figures = value, error, loss, unit, turnover, unreached, untried, xi.sum()
    return Appraisal(*map(float, figures))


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
        other = other.improved(
            _LARGE_STEPS if values.is_large else _STEPS, _TOLERANCE * (draws == 1)
        )
        losses.append(xi @ _shortfalls(other, policy))
    return float(np.mean(losses))


def neutral_values(learner: Learner) -> Values:
    """Return the solved sketch, with no caution in its rewards."""
    values = learner.sketch.solved()
    return replace(values, outlook=values.outlook._replace(bonus=NO_BONUS))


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
        values = replace(values, gamma=max(values.gamma, 1 - 1 / SHORTEST_HORIZON))
    visits = values.occupancy(policy, learner.problem.start)
    if average:
        visits *= 1 - values.gamma
    rewards = values.outlook.chain(policy)[1] + values.level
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
    problem, slots = learner.problem, values.outlook.slots
    if learner.sketch.cautious or problem.mask.size > _MOST_MIXED_PAIRS:
        return 0.0
    tried = problem.visits > 0
    moves = values.outlook.chain(normalised(tried))[0]
    starts = np.flatnonzero(problem.start).astype(np.int32)
    moves.indices, moves.indptr = moves.indices.astype(np.int32), moves.indptr.astype(np.int32)
    apart = np.isinf(csgraph.dijkstra(moves, indices=starts, unweighted=True, min_only=True))
    entered = (slots.successors[:, 0] != FREE).reshape(tried.shape).any(axis=1)
    if values.ends:  # a goal is entered only by ending, and many envs let a step go on from it
        may_end = _under(values.policy, slots.pairs["ended"].reshape(tried.shape)) > 0
        entered &= ~may_end & (values.h > values.h[~apart].max())
    if not (apart := apart & entered).any():
        return 0.0
    fewest = np.where(tried, problem.visits, np.inf).min(axis=1)
    rise = np.maximum(values.h[apart].max() - values.h, 0)
    # No more can be won than by starting in that state.
    most = (1 - values.gamma) * xi @ rise if problem.gamma is None else problem.start @ rise
    return float(min(xi @ (rise / fewest), most))
