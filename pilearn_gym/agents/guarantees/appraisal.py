"""What a policy is worth on the empirical model, and what that model's errors may be costing it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.allocation import shares_numbers
from pilearn_gym.agents.arrays import Floats, any_in_row, by_policy, draw_in_row, normalised
from pilearn_gym.agents.empirical.model import SHORTEST_HORIZON, STEERED, EmpiricalModel
from pilearn_gym.agents.empirical.planning import Values, largeness
from pilearn_gym.agents.exploration.frontier import Frontier
from pilearn_gym.agents.guarantees.check import ALL_PAIRS, ON_POLICY
from pilearn_gym.agents.guarantees.rare_outcomes import influence, unreached
from pilearn_gym.agents.learner import Learner
from pilearn_gym.agents.rounds import GOLDEN
from pilearn_gym.exact.graph import reachable

POOR = 0.03  # as a gap: the least shortfall that makes a policy's verdict wrong

_PAIRS_IN_ALL_DRAWS = 100_000  # of the bootstrap. A large problem averages over its own states
# In much noise one wrong choice can cost much, and a few draws may all agree with it.
_DRAWS, _DRAWS_IN_NOISE = 8, 32
_MOST_MIXED_PAIRS = 200_000
# The counts lack the covariance of r and hⱼ, and choosing the best of noisy estimates biases the
# value upwards, by a few times the expected loss. These give ± 2 errors a coverage of about 95%.
_WIDER, _OPTIMISM = 1.25, 3.0


class Appraisal(NamedTuple):
    """Estimates in reward units.

    Attributes:
        value, error: the policy's own value, and its standard error.
        noise: the part of that error which is sampling noise on the policy's own pairs.
        loss: by how much the policy is expected to fall short of the optimum.
        unit: the optimum less the value of acting at random, which is a gap of 1.
        turnover: what the value would be if every reward counted by its size.
        unreached: the most that one more sample could add, if it showed a way to better states.
        influence: how far a few more samples of a rare outcome could move the value.
        unknown: the share of the policy's time in states with an action that was never tried.
        steps: the discounted steps over which the value is summed.
        on_policy, all_pairs: by how much each half of the check sample moves the value, where that
            is more than chance explains; or else 0.
        frontier: along trajectories, what is left to explore.
    """

    value: float
    error: float
    noise: float
    loss: float
    unit: float
    turnover: float
    unreached: float
    influence: float
    unknown: float
    steps: float
    on_policy: float
    all_pairs: float
    frontier: Frontier | None

    @property
    def is_refuted(self) -> bool:
        """Whether the check sample disagrees with the model by enough to matter."""
        shift = max(abs(self.on_policy), abs(self.all_pairs))
        return shift > max(POOR * self.unit, 1e-6 * self.turnover)  # the second is for rounding


def own_value(learner: Learner) -> float:
    """Return the value of a learner's output, on its empirical model."""
    return _follow(learner.model, output_of(learner))[0]


def appraise(learner: Learner, time_limit: int | None, is_finite: bool) -> Appraisal:
    """Score a learner's output on its model, and hold that against the check sample."""
    model, policy = learner.model, output_of(learner)
    values, tried = model.solved().without_bonus(), model.visits > 0
    value, turnover, xi = _follow(model, policy)
    steps = float(xi @ by_policy(policy, values.rates()))
    errors = values.errors()
    noise = _standard_error(model, policy, xi * by_policy(policy, errors))
    # The model's own errors may all lean one way, so the check must exceed them too.
    on_policy = learner.check.shift(ON_POLICY, steps, 2 * noise, model.is_walked)
    typical = np.sum(errors / values.rates(), where=tried) / max(np.count_nonzero(tried), 1)
    all_pairs = learner.check.shift(ALL_PAIRS, steps, steps * float(typical))
    del errors

    shortfall = float(xi @ values.shortfalls(policy))
    unit = value + shortfall - _follow(model, as_mixture(tried))[0]
    apart = ~reachable(model.counts.graph(), model.problem.start > 0)
    weights = xi + _aggregated_flow(model, policy, xi, apart & any_in_row(tried))
    draws = _DRAWS_IN_NOISE if noise > POOR * unit else _DRAWS
    doubt = max(_bootstrap_loss(model, policy, weights, draws) - shortfall, 0)
    if shares_numbers(model):  # they cancel where pairs are compared, unseen by the bootstrap
        doubt *= model.mean_variance_ratio() ** 0.5
    error = math.hypot(_WIDER * noise, _OPTIMISM * doubt, _transient(model, xi))

    least, most = _bounds(model, xi, value, on_policy.earned)
    if on_policy.mean:  # the model's optimism is an upper bound on its loss, and about twice it
        value, doubt = value + on_policy.mean, max(doubt, -on_policy.mean / 2)
        error = float(np.hypot(on_policy.error, on_policy.mean / 2))
        unit = max(unit + min(on_policy.mean + doubt, 0), min(doubt, unit))

    loss = shortfall + doubt
    if longer := model.with_long_horizon():  # a costly way to a better gain takes time to pay
        loss = max(loss, float(xi @ longer.without_bonus().shortfalls(policy)))

    unknown = any_in_row(model.problem.mask & ~tried) | ~any_in_row(tried)
    return Appraisal(
        value=float(np.clip(value, least, most)),
        error=min(error, float(most - least + steps * _reward_spread(model))),
        noise=noise,
        loss=min(loss, max(float(most - least), unit)),
        unit=unit,
        turnover=turnover,
        unreached=0.0 if model.is_walked else unreached(model, xi, apart),
        influence=influence(model, xi, steps, apart),
        unknown=round(float(xi @ unknown / xi.sum()), 12),
        steps=steps,
        on_policy=on_policy.mean,
        all_pairs=all_pairs.mean,
        frontier=Frontier.of(model, time_limit, is_finite) if model.is_walked else None,
    )


def output_of(learner: Learner) -> NDArray[Any]:
    """Return a learner's policy, as actions where it can be."""
    return as_mixture(learner.policy()) if learner.is_random else learner.best_actions()


def as_mixture(weights: NDArray[Any]) -> NDArray[Any]:
    """Return a random policy. In a large problem, one draw in each state stands for it."""
    if weights.size <= _MOST_MIXED_PAIRS:
        return normalised(weights)
    bounds = weights.cumsum(axis=1, dtype=np.float32)
    return draw_in_row(bounds, np.arange(len(weights)) * GOLDEN % 1)


def _follow(model: EmpiricalModel, policy: NDArray[Any]) -> tuple[float, float, Floats]:
    """Return a policy's value, its turnover, and the occupancy ξ by which both sum its rewards."""
    values, start = model.solved().without_bonus(), model.problem.start
    rewards = values.operator.chain(policy)[1] + values.level
    if model.problem.gamma is not None:
        xi = values.occupancy(policy, start)
        return float(xi @ rewards), float(xi @ np.abs(rewards)), xi
    decay = _decay(values)
    xi = normalised(replace(values, gamma=1 - decay).occupancy(policy, start))
    # A finite horizon counts the start's bias as a part of the gain, so that is taken out.
    value = xi @ rewards - (1 - values.gamma == decay) * decay * (start - xi) @ values.h
    return float(value / values.tick), float(xi @ np.abs(rewards) / values.tick), xi / values.tick


def _decay(values: Values) -> float:
    """Return one over the horizon that stands in for the long run."""
    return min(1 - values.gamma, float(values.rates().mean()) / SHORTEST_HORIZON)


def _transient(model: EmpiricalModel, xi: Floats) -> float:
    """Return about what the start's bias adds to a gain, where h is too rough to take it out."""
    values = model.solved()
    if model.problem.gamma is not None or _decay(values) == 1 - values.gamma:
        return 0.0
    return float(_decay(values) * (model.problem.start - normalised(xi)) @ values.h / values.tick)


def _bounds(model: EmpiricalModel, xi: Floats, *estimates: float) -> Floats:
    """Return the range that the mean rewards allow a value or, where episodes end, h and 0."""
    values, sampled = model.solved(), model.counts.extremes[:2] if model.samples else np.zeros(2)
    bounds = (
        (values.h.min(), values.h.max(), 0)
        if values.ends
        else xi.sum() * np.array(values.rewards[:2])
    )
    # Aggregation adds differences of h to the means, so the rewards as sampled have the last word.
    if values.ends or values.timing:
        allowed = np.where(sampled * (-1, 1) > 0, (-np.inf, np.inf), 0)
    else:
        allowed = xi.sum() * sampled
    return np.clip([min(*bounds, *estimates), max(*bounds, *estimates)], *allowed)


def _reward_spread(model: EmpiricalModel) -> float:
    """Return about the largest standard deviation of one pair's reward."""
    return float(np.max(model.counts.pairs["squares"] / np.maximum(model.counts.visits, 1)) ** 0.5)


def _standard_error(model: EmpiricalModel, policy: NDArray[Any], each: Floats) -> float:
    """Return the standard error of a fixed policy's value, from each state's part in it."""
    # Steered errors are smaller, and fall no faster than 1/n. They do not average out over states.
    error = min(np.linalg.norm(each), model.mean_variance_ratio() ** 0.5 * each.sum())
    n = np.maximum(by_policy(policy, model.visits), 1)
    common = 2 * model.share(STEERED) * each @ n**-0.5
    return float(max(error, common))


def _aggregated_flow(
    model: EmpiricalModel, policy: NDArray[Any], xi: Floats, apart: NDArray[np.bool_]
) -> Floats:
    """Spread the policy's steps to successors that were not kept over the states `apart`.

    A deal of cards leads to hundreds of states, of which the model visits only those that it kept.
    """
    counts = model.counts
    shares = (counts.pairs["moved"] / np.maximum(counts.totals(), 1)).reshape(xi.size, -1)
    flow = xi @ by_policy(policy, np.minimum(shares, 1) * model.solved().rates())
    return apart * float(flow) / max(int(apart.sum()), 1)


def _bootstrap_loss(model: EmpiricalModel, policy: NDArray[Any], xi: Floats, most: int) -> float:
    """Return the mean of Σᵢ ξᵢ·(hᵢ − Qᵢ,π(i)) over models that the samples could have come from."""
    rng, steps = np.random.default_rng(0), round(6 - 4 * largeness(xi.size))
    draws = min(max(_PAIRS_IN_ALL_DRAWS // model.visits.size, 1), most)
    others = (model.resampled(rng, steps) for _ in range(draws))
    return float(np.mean([xi @ other.shortfalls(policy) for other in others]))
