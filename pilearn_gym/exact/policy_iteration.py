"""Optimal policies: by iteration where its bounds meet, and else by Howard's policy iteration."""

import zlib
from collections.abc import Callable

import numpy as np

from pilearn_gym.exact.bellman import Dynamics
from pilearn_gym.exact.bounds import Attempt, Chain, Tolerance, converge
from pilearn_gym.exact.chains import ChainValues, chain_values
from pilearn_gym.exact.improvement import improve
from pilearn_gym.exact.linear import ConvergenceError
from pilearn_gym.exact.newton import Actions
from pilearn_gym.exact.progress import report

# On the way to the optimum, undiscounted values can overflow. Those at this discount cannot.
_FAR_SIGHTED = 1 - 1e-8
_SAME_VALUE = 1e-9


def policy_values(model: Dynamics, policy: np.ndarray, gamma: float | None) -> ChainValues:
    """Evaluate a policy exactly."""
    chain = Chain(*model.chain(policy))
    if gamma != 1 and model.worth_iterating():
        values = converge(model, gamma, chain=chain).values
        if values is not None:
            return values
    return chain_values(*chain, gamma)


def optimise(
    model: Dynamics, gamma: float | None, tolerance: Tolerance | None = None
) -> tuple[Actions, ChainValues]:
    """Return a policy that is optimal for average reward or a discount below 1, and its values."""
    policy, values, settled = _first_attempt(model, gamma, tolerance)
    if values is not None:
        return policy, values
    if gamma is None and not settled:
        policy, _ = howard(model, _FAR_SIGHTED, policy)
    return howard(model, gamma, policy)


def far_sighted_policy(model: Dynamics) -> Actions:
    """Return a policy that is optimal, or nearly, at a discount just below 1."""
    policy, _, settled = _first_attempt(model, _FAR_SIGHTED, None)
    return policy if settled else howard(model, _FAR_SIGHTED, policy)[0]


def howard(
    model: Dynamics,
    gamma: float | None,
    policy: Actions,
    vet: Callable[[Actions, Actions], None] | None = None,
) -> tuple[Actions, ChainValues]:
    """Evaluate exactly and improve, from `policy` to the optimum. `vet(new, old)` may edit new."""
    scores: dict[tuple[int, int], float] = {}
    while True:
        exact = chain_values(*model.chain(policy), gamma)
        worth = exact.values if exact.gains is None else exact.gains
        if not np.isfinite(exact.values).all():
            raise ConvergenceError("The values of a policy are beyond floating point's range.")
        key = zlib.crc32(policy.data), zlib.adler32(policy.data)
        # Meeting a policy again means that only rounding tells it from its rivals: take the best.
        slack = _SAME_VALUE * np.abs(worth).max()
        if key in scores and worth.mean() >= max(scores.values()) - slack:
            return policy, exact
        if scores.get(key) == -np.inf:
            raise ConvergenceError("Policy iteration goes in circles: rounding hides the optimum.")
        scores[key] = -np.inf if key in scores else worth.mean()

        improved = improve(model, gamma, exact, policy)
        if vet:
            vet(improved, policy)
        if not (changes := np.count_nonzero(improved != policy)):
            return policy, exact
        report(f"policy {len(scores)} changes {changes:,} states")
        policy = improved


def _first_attempt(model: Dynamics, gamma: float | None, tolerance: Tolerance | None) -> Attempt:
    if model.worth_iterating():
        return converge(model, gamma, tolerance)
    policy = np.zeros(model.n_states, np.int64)
    model.backup(np.zeros(policy.size), 1.0, policy, np.empty(policy.size))
    return Attempt(policy, None, False)
