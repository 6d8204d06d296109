"""Exact answers: the optimal policy, and the value of any policy."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilearn_gym.exact.bellman import Dynamics
from pilearn_gym.exact.chains import ChainValues
from pilearn_gym.exact.linear import ConvergenceError, Vector
from pilearn_gym.exact.policy_iteration import optimise, policy_values
from pilearn_gym.mdp.checks import as_floats, as_indices
from pilearn_gym.mdp.model import TabularMDP, require_model
from pilearn_gym.mdp.objective import resolve_gamma

_LP_AGREEMENT = 1e-6
_TIE = 1e-10


@dataclass(frozen=True, eq=False)
class Solution:
    """A policy and its exact values, in the model's reward units.

    Attributes:
        policy: an action for each state, or (S, A) probabilities if `evaluate` was given those.
        value: the gain, or the discounted return, from the start distribution.
        state_values: the same from each state.
        bias: for average reward, h, with mean zero under the stationary distribution; else None.
        gamma: the discount that was used, or None for average reward.
        mu: from `method="lp"`, the dual solution μ*, (S, A); else None.
    """

    policy: NDArray[Any]
    value: float
    state_values: Vector
    bias: Vector | None
    gamma: float | None
    mu: Vector | None = None


def solve(
    mdp: TabularMDP,
    gamma: float | None = None,
    *,
    method: Literal["policy-iteration", "lp"] = "policy-iteration",
) -> Solution:
    """Return a policy that is optimal from every state.

    With `gamma=None`, a continuing model is solved for average reward, and one that terminates for
    the return discounted at 0.99. `method="lp"` solves the paper's linear program, which also gives
    `.mu`; policy iteration then fills in the states that μ* never visits.

    >>> solve(TabularMDP.from_arrays([[0, 1], [1, 0]], [1, 0])).value
    0.5
    """
    gamma = _objective(mdp, gamma)
    if method == "policy-iteration":
        return _solution(mdp, *optimise(Dynamics.of(mdp), gamma), gamma)
    if method != "lp":
        raise ValueError(f"method must be 'policy-iteration' or 'lp'; got {method!r}.")
    from pilearn_gym.exact.linear_program import (
        optimal_occupancy,  # scipy.optimize is slow to import
    )

    mu = optimal_occupancy(mdp, gamma)
    first_policy = np.where(mdp.mask, mu, -1).argmax(axis=1)
    solution = _solution(mdp, *optimise(Dynamics.of(mdp), gamma, first_policy), gamma, mu)
    earned = (mu * mdp.expected_rewards).sum()
    best = solution.state_values.max() if gamma is None else (1 - gamma) * solution.value
    if abs(earned - best) > _LP_AGREEMENT * np.abs(mdp.expected_rewards).max():
        raise ConvergenceError(
            f"HiGHS's μ earns {earned:.10g} a step, but the optimum is {best:.10g}: the model's "
            "probabilities are too small for its tolerances. Use the default method."
        )
    return solution


def evaluate(mdp: TabularMDP, policy: ArrayLike, gamma: float | None = None) -> Solution:
    """Return the exact values of a policy: (S,) actions or (S, A) probabilities.

    `gamma` means what it does in `solve`.
    """
    gamma = _objective(mdp, gamma)
    checked = as_policy(policy, mdp.mask)
    return _solution(mdp, checked, policy_values(Dynamics.of(mdp), checked, gamma), gamma)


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
    return np.where(mdp.mask, here[:, None] - worth, 0.0)


class GapScale:
    """Turns a value into a gap: 0 for an optimal policy, 1 for acting uniformly at random."""

    def __init__(self, mdp: TabularMDP, gamma: float | None = None) -> None:
        self.optimum = solve(mdp, gamma).value
        self.uniform = evaluate(mdp, mdp.mask / mdp.mask.sum(axis=1, keepdims=True), gamma).value

    def gap(self, value: float) -> float:
        """Return (optimum − value) / (optimum − uniform), or 0 where all policies tie."""
        spread = self.optimum - self.uniform
        if spread <= _TIE * max(abs(self.optimum), abs(self.uniform)):
            return 0.0
        return max(0.0, (self.optimum - value) / spread)


def as_policy(policy: ArrayLike, mask: NDArray[np.bool_]) -> NDArray[Any]:
    """Check (S,) actions or (S, A) probabilities against the allowed actions."""
    n_states, n_actions = mask.shape
    array: NDArray[Any] = as_floats(policy, "policy")
    if array.shape == (n_states,):
        array = as_indices(array, "The policy's actions", n_actions)
        used = array[:, None] == np.arange(n_actions)
    elif array.shape == mask.shape:
        sums = array.sum(axis=1)
        valid = (array >= 0).all(axis=1) & (np.abs(sums - 1) <= 1e-5)
        if not valid.all():
            state = valid.argmin()
            raise ValueError(
                f"The policy's probabilities in state {state} must be at least 0 and sum to 1; "
                f"got {array[state]}."
            )
        array, used = array / sums[:, None], array > 0
    else:
        raise ValueError(
            f"policy must have shape {(n_states,)} or {mask.shape}; got {array.shape}."
        )
    if (barred := np.argwhere(used & ~mask)).size:
        raise ValueError(f"The policy takes barred action {barred[0, 1]} in state {barred[0, 0]}.")
    return array


def _objective(mdp: TabularMDP, gamma: float | None) -> float | None:
    require_model(mdp)
    return resolve_gamma(gamma, mdp.terminates)


def _solution(
    mdp: TabularMDP,
    policy: NDArray[Any],
    exact: ChainValues,
    gamma: float | None,
    mu: Vector | None = None,
) -> Solution:
    state_values, bias = (
        (exact.values, None) if exact.gains is None else (exact.gains, exact.values)
    )
    if not np.isfinite(state_values).all():
        raise ConvergenceError("The policy's values are beyond floating point's range.")
    return Solution(policy, float((mdp.start * state_values).sum()), state_values, bias, gamma, mu)
