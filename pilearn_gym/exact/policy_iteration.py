"""Optimal policies: by iteration where its bounds meet, and else by Howard's policy iteration."""

import zlib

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
    arrays = P.indptr, P.indices, P.data, rewards, ending
    alone = Dynamics(1, *arrays, durations=times)
    worth_iterating = gamma != 1 and model.worth_iterating()
    if worth_iterating and alone.components.share_in_large(_LARGE_COMPONENT) > 0.5:
        plain, tick = uniformised(alone)
        chain = Chain(plain.matrix(), plain.table.rewards, ending)
        if tick and (found := converge(plain, gamma, chain=chain).values) is not None:
            return found._replace(values=tick * found.values)
    return chain_values(P, rewards, ending, gamma, times)


def optimise_whole(
    model: Dynamics, gamma: float | None, tolerance: Tolerance | None = None, iterate: bool = True
) -> tuple[Actions, ChainValues]:
    """Return a policy that is optimal for average reward or a discount below 1, and its values."""
    plain, tick = uniformised(model)
    policy, found, settled = _first_attempt(plain, gamma, tolerance, iterate)
    if tick and found is not None:
        return policy, found._replace(values=tick * found.values)
    if gamma is None and not settled:
        policy, _ = howard(plain, _FAR_SIGHTED, policy)
    return howard(model, gamma, policy)


def best_proper(model: Dynamics) -> tuple[Actions, ChainValues]:
    """Return the best total reward of a policy that surely ends, where every state has one."""
    policy, _, settled = _first_attempt(model, _FAR_SIGHTED, None, True)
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


def _first_attempt(
    model: Dynamics, gamma: float | None, tolerance: Tolerance | None, iterate: bool
) -> Attempt:
    if iterate and model.worth_iterating():
        return converge(model, gamma, tolerance)
    policy = np.zeros(model.n_states, np.int64)
    model.backup(np.zeros(policy.size), 1.0, policy, np.empty(policy.size))
    return Attempt(policy, None, False)
