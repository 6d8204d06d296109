"""Exact answers: the optimal policy, and the value of any policy."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._threads import Threads
from pilearn_gym._warnings import warn
from pilearn_gym.exact.average_reward import optimise_by_end_components
from pilearn_gym.exact.bellman import Dynamics
from pilearn_gym.exact.bounds import Tolerance
from pilearn_gym.exact.chains import ChainValues
from pilearn_gym.exact.components import optimise_in_order
from pilearn_gym.exact.graph import is_one_piece
from pilearn_gym.exact.horizon import best_schedule, schedule_values
from pilearn_gym.exact.improvement import drift
from pilearn_gym.exact.linear import ConvergenceError, Vector
from pilearn_gym.exact.newton import Actions
from pilearn_gym.exact.policy_iteration import finish, howard, iterate, policy_values
from pilearn_gym.exact.progress import showing_progress
from pilearn_gym.exact.semi_markov import dynamics_for
from pilearn_gym.exact.solution import Solution as Solution
from pilearn_gym.exact.total_reward import optimise_total, warn_of_idling
from pilearn_gym.mdp.checks import require_count
from pilearn_gym.mdp.model import TabularMDP, require_model
from pilearn_gym.mdp.objective import check_gamma, describe_objective, resolve_gamma
from pilearn_gym.mdp.policies import Rule, by_step, known_as_indices, read_final_values, read_policy
from pilearn_gym.mdp.policies import as_policy as as_policy

_LP_AGREEMENT = 1e-6
_TIE = 1e-10
_LONG_RUN = 1e12  # steps over which a Q-value counts a change of gain
_NOTICEABLE = 0.01  # the share of a value that the default discount may take in silence


def solve(
    mdp: TabularMDP,
    gamma: float | None = None,
    *,
    horizon: int | None = None,
    final_values: Rule | None = None,
    tolerance: float | None = None,
    method: Literal["policy-iteration", "lp"] = "policy-iteration",
    n_jobs: int | None = None,
) -> Solution:
    """Return a policy that is optimal from every state.

    Args:
        gamma: None is average reward, or a discount of 0.99 if the model terminates. 1 is average
            reward too, or the total reward if the model terminates. With durations, average reward
            and a discount are per unit of time.
        horizon: plan for this many steps, undiscounted unless `gamma` is given.
        final_values: what each state is worth after them: an array, or a function of its label.
        tolerance: stop once the value is proven within this relative error.
        method: "lp" solves the paper's linear program, which also gives `.mu`. Policy iteration
            then fills in the states that μ* never visits.
        n_jobs: threads; -1 uses every core. The result is the same on any number.

    >>> solve(TabularMDP.from_arrays([[0, 1], [1, 0]], [1, 0])).value
    0.5
    """
    is_default, gamma = gamma is None, _objective(mdp, gamma, horizon, final_values)
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise ValueError(f"tolerance must be above 0 and below 1, or None; got {tolerance!r}.")
    if method not in ("policy-iteration", "lp"):
        raise ValueError(f"method must be 'policy-iteration' or 'lp'; got {method!r}.")
    if method == "lp" and (horizon or gamma == 1 or mdp.durations is not None):
        raise ValueError(
            "The paper's linear program has no horizon, total reward or durations. Use the default "
            "method."
        )
    with Threads.for_jobs(n_jobs) as threads, showing_progress("solve"):
        model, step_gamma = dynamics_for(mdp, gamma, threads)
        if horizon:
            assert gamma is not None
            final = read_final_values(mdp, final_values)
            schedule, values, q = best_schedule(model, gamma, horizon, final)
            return _finite_solution(mdp, schedule, values, q, gamma, horizon, final)
        if gamma == 1:
            policy, exact, idles = optimise_total(mdp, model)
            warn_of_idling(mdp, model, policy, idles)
            return _solution(mdp, model, policy, exact, gamma, gamma)
        if method == "lp":
            result = _solve_by_lp(mdp, model, gamma)
        else:
            allowed = Tolerance(float(tolerance), mdp.start) if tolerance else None
            policy, exact = _optimise(model, step_gamma, allowed)
            result = _solution(mdp, model, policy, exact, gamma, step_gamma)
        if is_default and gamma is not None:
            _warn_of_discount(result, lambda total: optimise_total(mdp, total)[1], threads)
        return result


def evaluate(
    mdp: TabularMDP,
    policy: Rule,
    gamma: float | None = None,
    *,
    horizon: int | None = None,
    final_values: Rule | None = None,
) -> Solution:
    """Return the exact values of a policy.

    It is (S,) action indices, (S, A) probabilities, or a dict or function from a state's label to
    an action's. With a horizon, there may be one for each step. The other arguments mean what they
    do in `solve`. A total reward is -inf or inf where the policy may lose or earn without end.
    """
    is_default, gamma = gamma is None, _objective(mdp, gamma, horizon, final_values)
    checked = read_policy(mdp, policy, horizon)
    with showing_progress("evaluate"):
        model, step_gamma = dynamics_for(mdp, gamma)
        if horizon:
            assert gamma is not None
            final = read_final_values(mdp, final_values)
            [(values, q)] = deque(
                schedule_values(model, by_step(checked, horizon), gamma, final), 1
            )
            return _finite_solution(mdp, checked, values, q, gamma, horizon, final)
        exact = policy_values(model, checked, step_gamma)
        result = _solution(mdp, model, checked, exact, gamma, step_gamma)
        if is_default and gamma is not None:
            _warn_of_discount(result, lambda total: policy_values(total, checked, 1), model.threads)
        return result


def shortfalls(mdp: TabularMDP, gamma: float | None) -> Vector:
    """Return (S, A): how much each action loses against the optimum, as g* + h* − r − Ph*."""
    return shortfalls_of(mdp, solve(mdp, resolve_gamma(gamma, mdp.terminates)))


def shortfalls_of(mdp: TabularMDP, solution: Solution) -> Vector:
    """Return `shortfalls` from a solution that is at hand. Masked actions get 0."""
    if solution.bias is None:
        here, q = solution.state_values, solution.q_values
    else:  # unlike a Q-value, this leaves out a change of gain
        model, here = Dynamics.of(mdp), solution.bias
        q = model.action_values(here, 1.0, model.relative_rewards(solution.state_values))
    counts = mdp.mask & np.isfinite(here)[:, None]
    return np.subtract(here[:, None], q, out=np.zeros(q.shape), where=counts)


class GapScale:
    """Turns a value into a gap: 0 for an optimal policy, 1 for acting uniformly at random.

    A total reward can be -inf, so there the gap stops at 1. If acting at random is itself worth
    -inf, a gap of 1 is a loss as large as the optimum, or as the largest reward.
    """

    def __init__(self, mdp: TabularMDP, gamma: float | None = None) -> None:
        self.gamma = gamma = resolve_gamma(gamma, mdp.terminates)
        self.optimum = solve(mdp, gamma).value
        self.uniform = evaluate(mdp, mdp.mask / mdp.mask.sum(axis=1, keepdims=True), gamma).value
        self._spread = self.optimum - self.uniform
        if self._spread == np.inf:
            self._spread = max(abs(self.optimum), float(np.abs(mdp.expected_rewards).max()))
        elif self._spread <= _TIE * max(abs(self.optimum), abs(self.uniform)):
            self._spread = 0.0
        self._most = 1.0 if gamma == 1 else np.inf

    def gap(self, value: float) -> float:
        """Return (optimum − value) / (optimum − uniform), or 0 where all policies tie."""
        loss = self.optimum - value
        if self._spread:
            return min(max(0.0, loss / self._spread), self._most)
        # Acting at random may end as well as any policy does, while some policy never ends.
        return float(self._most == 1 and loss > _TIE * max(abs(self.optimum), 1))


def _optimise(
    model: Dynamics, gamma: float | None, tolerance: Tolerance | None
) -> tuple[Actions, ChainValues]:
    """Optimise average reward or a discount. With durations, that of a step may be 1."""
    if gamma == 1:
        return optimise_in_order(model, 1)[:2]
    is_whole = cache(partial(is_one_piece, model, gamma))  # sweeps may succeed before it is asked
    attempt = iterate(model, gamma, tolerance, is_whole)
    if not attempt.values and not is_whole():
        if gamma is not None:
            return optimise_in_order(model, gamma)[:2]
        if found := optimise_by_end_components(model):
            return found
        attempt = iterate(model, gamma, tolerance)
    return finish(model, gamma, attempt)


def _objective(
    mdp: TabularMDP, gamma: float | None, horizon: int | None, final_values: Rule | None
) -> float | None:
    require_model(mdp)
    if horizon is None and final_values is not None:
        raise ValueError("final_values are paid after the last step, so they need a horizon.")
    if horizon is not None:
        if mdp.durations is not None:
            raise ValueError(
                "A horizon counts steps, and this model's steps have durations. For a span of "
                "time, put the time in the state, end the episode when it is up, and use gamma=1."
            )
        require_count(horizon=horizon)
        check_gamma(gamma)
        return 1.0 if gamma is None else float(gamma)
    resolved = resolve_gamma(gamma, mdp.terminates)
    if gamma == 1 and resolved is None and mdp.episodic().terminates:
        warn(
            "This model never terminates, so gamma=1 gives the reward per step. It has absorbing "
            "states that pay nothing: for the total reward until then, use mdp.episodic()."
        )
    return resolved


def _warn_of_discount(
    result: Solution, undiscounted: Callable[[Dynamics], ChainValues], threads: Threads
) -> None:
    """Warn if the total reward exists, and is not what the default discount made of it."""
    mdp, values = result._mdp, result.state_values
    try:
        totals = undiscounted(Dynamics.of(mdp, threads, 1)).values
    except (ValueError, ConvergenceError):
        return
    found, total, where = result.value, _from_start(mdp, totals), ""
    if not np.isfinite(total):
        return
    if abs(total - found) <= _NOTICEABLE * max(abs(total), _TIE * np.abs(values).max()):
        errors = np.where(np.isfinite(totals), np.abs(totals - values), 0)
        if errors.max() <= _NOTICEABLE * np.abs(values).max():
            return
        state = int(errors.argmax())
        found, total, where = values[state], totals[state], f" of state {mdp.state_labels[state]!r}"
    warn(
        f"This model terminates, so the default is the {result.objective}, and the value{where} is "
        f"{found:.4g}. With no discount it is {total:.4g}. Pass gamma=1 for that total reward, or "
        f"gamma={result.gamma} to keep the discount."
    )


def _solve_by_lp(mdp: TabularMDP, model: Dynamics, gamma: float | None) -> Solution:
    from pilearn_gym.exact.linear_program import optimal_occupancy  # scipy.optimize loads slowly

    mu = optimal_occupancy(mdp, gamma)
    first_policy = np.where(mdp.mask, mu, -1).argmax(axis=1)
    solution = _solution(mdp, model, *howard(model, gamma, first_policy), gamma, gamma)
    earned = (mu * mdp.expected_rewards).sum()
    best = solution.state_values.max() if gamma is None else (1 - gamma) * solution.value
    if abs(earned - best) > _LP_AGREEMENT * np.abs(mdp.expected_rewards).max():
        raise ConvergenceError(
            f"HiGHS's μ earns {earned:.10g} a step, but the optimum is {best:.10g}: the model's "
            "probabilities are too small for its tolerances. Use the default method."
        )
    return replace(solution, mu=mu)


def _solution(
    mdp: TabularMDP,
    model: Dynamics,
    policy: NDArray[Any],
    exact: ChainValues,
    gamma: float | None,
    step_gamma: float | None,
) -> Solution:
    gains, values, error, stationary = exact
    if gains is None:
        assert step_gamma is not None
        return _result(mdp, policy, values, model.action_values(values, step_gamma), gamma)
    _require_finite(gains)
    q = model.action_values(values, 1.0, model.relative_rewards(gains))
    if np.ptp(gains) > 0:
        change, noise = drift(model, gains)
        q += _LONG_RUN * np.where(mdp.mask & (np.abs(change) > 2 * noise + error), change, 0)
    return replace(_result(mdp, policy, gains, q, None), bias=values, _stationary=stationary)


def _finite_solution(
    mdp: TabularMDP,
    policy: NDArray[Any],
    values: Vector,
    q: Vector,
    gamma: float,
    horizon: int,
    final: Vector,
) -> Solution:
    _require_finite(values)
    result = _result(mdp, policy, values, q, gamma)
    objective = f"{result.objective} of {horizon:,} steps"
    return replace(result, horizon=int(horizon), objective=objective, _final_values=final)


def _result(
    mdp: TabularMDP, policy: NDArray[Any], values: Vector, q: Vector, gamma: float | None
) -> Solution:
    objective = describe_objective(gamma, timed=mdp.durations is not None)
    fields = known_as_indices(policy), _from_start(mdp, values), values, None, gamma
    return Solution(*fields, q_values=q, objective=objective, _mdp=mdp)


def _from_start(mdp: TabularMDP, values: Vector) -> float:
    terms = mdp.start * np.where(mdp.start > 0, values, 0)
    return -np.inf if terms.min() == -np.inf else float(terms.sum())


def _require_finite(values: Vector) -> None:
    if not np.isfinite(values).all():
        raise ConvergenceError("The policy's values are beyond floating point's range.")
