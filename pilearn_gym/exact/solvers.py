"""Exact answers: the optimal policy, and the value of any policy."""

import warnings
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilearn_gym._threads import Threads
from pilearn_gym.exact.bellman import Dynamics
from pilearn_gym.exact.bounds import Tolerance
from pilearn_gym.exact.chains import ChainValues
from pilearn_gym.exact.horizon import best_schedule, schedule_values
from pilearn_gym.exact.improvement import drift
from pilearn_gym.exact.linear import ConvergenceError, Vector
from pilearn_gym.exact.policies import as_policy, as_schedule
from pilearn_gym.exact.policy_iteration import howard, optimise, policy_values
from pilearn_gym.exact.progress import showing_progress
from pilearn_gym.exact.total_reward import optimise_total
from pilearn_gym.mdp.checks import require_count
from pilearn_gym.mdp.model import TabularMDP, require_model
from pilearn_gym.mdp.objective import check_gamma, resolve_gamma

_LP_AGREEMENT = 1e-6
_TIE = 1e-10
_LONG_RUN = 1e12  # steps over which a Q-value counts a change of gain


@dataclass(frozen=True, eq=False)
class Solution:
    """A policy and its exact values, in the model's reward units.

    Attributes:
        policy: an action for each state, or (N, S) with a horizon. From `evaluate`, as given.
        value: the gain, or the return, from the start distribution.
        state_values: the same from each state.
        bias: for average reward, h, with mean zero under the stationary distribution; else None.
        gamma: the discount that was used, 1.0 for total reward, or None for average reward.
        mu: from `method="lp"`, the dual solution μ*, (S, A); else None.
        q_values: (S, A), the return of an action followed by the policy, or -inf if it is barred.
            For average reward, r − gain + Ph. With a horizon, at the first step.
        horizon: the number of steps, or None.
    """

    policy: NDArray[Any]
    value: float
    state_values: Vector
    bias: Vector | None
    gamma: float | None
    mu: Vector | None = None
    q_values: Vector = field(default_factory=lambda: np.empty((0, 0)), repr=False)
    horizon: int | None = None


def solve(
    mdp: TabularMDP,
    gamma: float | None = None,
    *,
    horizon: int | None = None,
    tolerance: float | None = None,
    method: Literal["policy-iteration", "lp"] = "policy-iteration",
    n_jobs: int | None = None,
) -> Solution:
    """Return a policy that is optimal from every state.

    Args:
        gamma: None is average reward, or a discount of 0.99 if the model terminates. 1 is average
            reward too, or the total reward if the model terminates.
        horizon: plan for this many steps, undiscounted unless `gamma` is given.
        tolerance: stop once the value is proven within this relative error.
        method: "lp" solves the paper's linear program, which also gives `.mu`. Policy iteration
            then fills in the states that μ* never visits.
        n_jobs: threads; -1 uses every core. The result is the same on any number.

    >>> solve(TabularMDP.from_arrays([[0, 1], [1, 0]], [1, 0])).value
    0.5
    """
    gamma = _objective(mdp, gamma, horizon)
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise ValueError(f"tolerance must be above 0 and below 1, or None; got {tolerance!r}.")
    if method not in ("policy-iteration", "lp"):
        raise ValueError(f"method must be 'policy-iteration' or 'lp'; got {method!r}.")
    if method == "lp" and (horizon or gamma == 1):
        raise ValueError(
            "The paper's linear program has no horizon or total reward. Use the default method."
        )
    with Threads.for_jobs(n_jobs) as threads, showing_progress("solve"):
        model = Dynamics.of(mdp, threads, snapped=gamma == 1)
        if horizon:
            assert gamma is not None
            return _finite_solution(mdp, *best_schedule(model, gamma, horizon), gamma, horizon)
        if method == "lp":
            return _solve_by_lp(mdp, model, gamma)
        if gamma == 1:
            return _solution(mdp, model, *optimise_total(mdp, model), gamma)
        allowed = Tolerance(float(tolerance), mdp.start) if tolerance else None
        return _solution(mdp, model, *optimise(model, gamma, allowed), gamma)


def evaluate(
    mdp: TabularMDP, policy: ArrayLike, gamma: float | None = None, *, horizon: int | None = None
) -> Solution:
    """Return the exact values of a policy: (S,) actions or (S, A) probabilities.

    `gamma` and `horizon` mean what they do in `solve`. With a horizon, the policy may have a row
    for each step. A total reward is -inf or inf where the policy may lose or earn without end.
    """
    gamma = _objective(mdp, gamma, horizon)
    schedule = as_schedule(policy, mdp.mask, horizon) if horizon else None
    checked = as_policy(policy, mdp.mask) if schedule is None else schedule
    with showing_progress("evaluate"):
        model = Dynamics.of(mdp, snapped=gamma == 1)
        if not horizon:
            return _solution(mdp, model, checked, policy_values(model, checked, gamma), gamma)
        assert gamma is not None
        if schedule is None:
            schedule = np.broadcast_to(checked, (horizon, *checked.shape))
        values, q = schedule_values(model, schedule, gamma)
        return _finite_solution(mdp, checked, values, q, gamma, horizon)


def shortfalls(mdp: TabularMDP, gamma: float | None) -> Vector:
    """Return (S, A): how much each action loses against the optimum, as g* + h* − r − Ph*."""
    return shortfalls_of(mdp, solve(mdp, gamma))


def shortfalls_of(mdp: TabularMDP, solution: Solution) -> Vector:
    """Return `shortfalls` from a solution that is at hand. Barred actions get 0."""
    if solution.bias is None:
        here, ahead = solution.state_values, solution.state_values * (solution.gamma or 0)
    else:
        here, ahead = solution.state_values + solution.bias, solution.bias
    worth = mdp.expected_rewards + (mdp.transition_matrix() @ ahead).reshape(mdp.mask.shape)
    counts = mdp.mask & np.isfinite(here)[:, None]
    return np.subtract(here[:, None], worth, out=np.zeros(worth.shape), where=counts)


class GapScale:
    """Turns a value into a gap: 0 for an optimal policy, 1 for acting uniformly at random.

    A total reward can be -inf, so there the gap stops at 1. If acting at random is itself worth
    -inf, a gap of 1 is a loss as large as the optimum, or as the largest reward.
    """

    def __init__(self, mdp: TabularMDP, gamma: float | None = None) -> None:
        self.optimum = solve(mdp, gamma).value
        self.uniform = evaluate(mdp, mdp.mask / mdp.mask.sum(axis=1, keepdims=True), gamma).value
        self._spread = self.optimum - self.uniform
        if self._spread == np.inf:
            self._spread = max(abs(self.optimum), float(np.abs(mdp.expected_rewards).max()))
        elif self._spread <= _TIE * max(abs(self.optimum), abs(self.uniform)):
            self._spread = 0.0
        self._most = 1.0 if resolve_gamma(gamma, mdp.terminates) == 1 else np.inf

    def gap(self, value: float) -> float:
        """Return (optimum − value) / (optimum − uniform), or 0 where all policies tie."""
        loss = self.optimum - value
        if self._spread:
            return min(max(0.0, loss / self._spread), self._most)
        # Acting at random may end as well as any policy does, while some policy never ends.
        return float(self._most == 1 and loss > _TIE * max(abs(self.optimum), 1))


def _objective(mdp: TabularMDP, gamma: float | None, horizon: int | None) -> float | None:
    require_model(mdp)
    if horizon is not None:
        require_count(horizon=horizon)
        check_gamma(gamma)
        return 1.0 if gamma is None else float(gamma)
    resolved = resolve_gamma(gamma, mdp.terminates)
    if gamma == 1 and resolved is None and mdp.episodic().terminates:
        warnings.warn(
            "This model never terminates, so gamma=1 gives the reward per step. It has absorbing "
            "states that pay nothing: for the total reward until then, use mdp.episodic().",
            stacklevel=3,
        )
    return resolved


def _solve_by_lp(mdp: TabularMDP, model: Dynamics, gamma: float | None) -> Solution:
    from pilearn_gym.exact.linear_program import optimal_occupancy  # scipy.optimize loads slowly

    mu = optimal_occupancy(mdp, gamma)
    first_policy = np.where(mdp.mask, mu, -1).argmax(axis=1)
    solution = _solution(mdp, model, *howard(model, gamma, first_policy), gamma)
    earned = (mu * mdp.expected_rewards).sum()
    best = solution.state_values.max() if gamma is None else (1 - gamma) * solution.value
    if abs(earned - best) > _LP_AGREEMENT * np.abs(mdp.expected_rewards).max():
        raise ConvergenceError(
            f"HiGHS's μ earns {earned:.10g} a step, but the optimum is {best:.10g}: the model's "
            "probabilities are too small for its tolerances. Use the default method."
        )
    return replace(solution, mu=mu)


def _solution(
    mdp: TabularMDP, model: Dynamics, policy: NDArray[Any], exact: ChainValues, gamma: float | None
) -> Solution:
    gains, values, error = exact
    if gains is None:
        assert gamma is not None
        q = model.action_values(values, gamma)
        return Solution(policy, _from_start(mdp, values), values, None, gamma, q_values=q)
    _require_finite(gains)
    q = model.action_values(values, 1.0, gains[0])
    if np.ptp(gains) > 0:
        change, noise = drift(model, gains)
        lasting = np.where(mdp.mask & (np.abs(change) > 2 * noise + error), change, 0)
        q += (gains[0] - gains)[:, None] + _LONG_RUN * lasting
    return Solution(policy, _from_start(mdp, gains), gains, values, None, q_values=q)


def _finite_solution(
    mdp: TabularMDP, policy: NDArray[Any], values: Vector, q: Vector, gamma: float, horizon: int
) -> Solution:
    _require_finite(values)
    return Solution(policy, _from_start(mdp, values), values, None, gamma, None, q, int(horizon))


def _from_start(mdp: TabularMDP, values: Vector) -> float:
    terms = mdp.start * np.where(mdp.start > 0, values, 0)
    return -np.inf if terms.min() == -np.inf else float(terms.sum())


def _require_finite(values: Vector) -> None:
    if not np.isfinite(values).all():
        raise ConvergenceError("The policy's values are beyond floating point's range.")
