"""Optimal policies: by iteration where its bounds meet, and else by Howard's policy iteration."""

import zlib
from collections.abc import Callable

import numpy as np

from pilearn_gym.exact.bellman import Dynamics
from pilearn_gym.exact.bounds import Attempt, Chain, Tolerance, converge
from pilearn_gym.exact.chains import (
    ChainValues,
    chain_values,
    loop_values,
    recurrent_classes,
)
from pilearn_gym.exact.graph import Flags, Predecessors, reachable
from pilearn_gym.exact.improvement import improve
from pilearn_gym.exact.linear import ConvergenceError
from pilearn_gym.exact.newton import Actions
from pilearn_gym.exact.progress import report
from pilearn_gym.exact.semi_markov import uniformised

# On the way to the optimum, undiscounted values can overflow. Those at this discount cannot.
_FAR_SIGHTED = 1 - 1e-8
_LARGE_COMPONENT = 1000  # states, beyond which elimination is seldom the quickest
_SAME_VALUE = 1e-9


class UnboundedError(ValueError):
    """A policy that takes `action` in `state` never ends, and earns `gain` a step."""

    state: int
    action: int
    gain: float


def policy_values(model: Dynamics, policy: np.ndarray, gamma: float | None) -> ChainValues:
    """Evaluate a policy exactly."""
    (P, rewards, ending), times = model.chain(policy), model.chain_durations(policy)
    if gamma != 1 and model.worth_iterating():
        alone = Dynamics(1, P.indptr, P.indices, P.data, rewards, ending, durations=times)
        plain, tick = uniformised(alone)
        chain = Chain(P if times is None else plain.matrix(), plain.table.rewards, ending)

        def needs_newton() -> bool:
            return alone.components.share_in_large(_LARGE_COMPONENT) > 0.01

        if tick and (found := converge(plain, gamma, None, chain, needs_newton).values):
            if found.stationary is not None and times is not None:  # it counts ticks, not steps
                found = found._replace(stationary=found.stationary / times)
            return found._replace(values=tick * found.values)
    return chain_values(P, rewards, ending, gamma, times)


def iterate(
    model: Dynamics,
    gamma: float | None,
    tolerance: Tolerance | None = None,
    needs_newton: Callable[[], bool] = lambda: True,
) -> Attempt:
    """Try for average reward or a discount below 1 by iteration, if the model is large enough."""
    if not model.worth_iterating():
        return greedy_start(model)
    plain, tick = uniformised(model)
    policy, found, settled = converge(plain, gamma, tolerance, None, needs_newton)
    found = found._replace(values=tick * found.values) if tick and found else None
    return Attempt(policy, found, settled)


def greedy_start(model: Dynamics) -> Attempt:
    """Return the policy that takes the best reward at once."""
    policy = np.zeros(model.n_states, np.int64)
    model.backup(np.zeros(policy.size), 1.0, policy, np.empty(policy.size))
    return Attempt(policy, None, False)


def finish(model: Dynamics, gamma: float | None, attempt: Attempt) -> tuple[Actions, ChainValues]:
    """Return an optimal policy and its values, by Howard's method if the attempt has not."""
    policy, found, settled = attempt
    if found:
        return policy, found
    if gamma is None and not settled:
        policy, _ = howard(uniformised(model)[0], _FAR_SIGHTED, policy)
    return howard(model, gamma, policy)


def best_proper(model: Dynamics) -> tuple[Actions, ChainValues]:
    """Return the best total reward of a policy that surely ends, where every state has one."""
    policy, _, settled = iterate(model, _FAR_SIGHTED)
    if not settled:
        policy, _ = howard(model, _FAR_SIGHTED, policy)
    if _loops(model, policy).any():
        P, _, ending = model.chain(policy)
        ways_out = Predecessors(model).ways_out(model.mask)
        policy = np.where(reachable(P.T, ending > 0), policy, ways_out)
    return howard(model, 1.0, policy)


def howard(model: Dynamics, gamma: float | None, policy: Actions) -> tuple[Actions, ChainValues]:
    """Evaluate exactly and improve, up to the optimum. For total reward, `policy` is proper."""
    scores: dict[tuple[int, int], float] = {}
    while True:
        exact = chain_values(*model.chain(policy), gamma, model.chain_durations(policy))
        merit = exact.values if exact.gains is None else exact.gains
        if not np.isfinite(exact.values).all():
            raise ConvergenceError("The values of a policy are beyond floating point's range.")
        key = zlib.crc32(policy.data), zlib.adler32(policy.data)
        # Meeting a policy again means that only rounding tells it from its rivals: take the best.
        slack = _SAME_VALUE * np.abs(merit).max()
        if key in scores and merit.mean() >= max(scores.values()) - slack:
            return policy, exact
        if scores.get(key) == -np.inf:
            raise ConvergenceError("Policy iteration goes in circles: rounding hides the optimum.")
        scores[key] = -np.inf if key in scores else merit.mean()

        improved = improve(model, gamma, exact, policy)
        # Unless a new loop earns, only rounding made it look better.
        while gamma == 1 and (looping := _loops(model, improved)).any():
            improved[looping] = policy[looping]
        if not (changes := np.count_nonzero(improved != policy)):
            return policy, exact
        report(f"policy {len(scores)} changes {changes:,} states")
        policy = improved


def _loops(model: Dynamics, policy: Actions) -> Flags:
    """Return the states that a policy circles among for ever. Refuse a loop that earns."""
    P, rewards, ending = model.chain(policy)
    looping = recurrent_classes(P, ending) >= 0
    if (rewards[looping] > 0).any():
        gains, _ = loop_values(P[looping][:, looping], rewards[looping])
        if gains.max() > 0:
            loop = UnboundedError("The total reward has no limit.")
            loop.state, loop.gain = int(np.flatnonzero(looping)[gains.argmax()]), gains.max()
            loop.action = int(policy[loop.state])
            raise loop
    return looping
