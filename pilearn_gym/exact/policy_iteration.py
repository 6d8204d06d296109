"""Howard's policy iteration, in its multichain form for average reward."""

import zlib

import numpy as np

from pilearn_gym.exact.bellman import Dynamics, drift, improve_in_place, relax
from pilearn_gym.exact.chains import WORTH_ITERATING, ChainValues, average_values, discounted_values
from pilearn_gym.exact.linear import ConvergenceError, Vector
from pilearn_gym.exact.newton import Actions

_FAR_SIGHTED = 1 - 1e-8
_MOST_WARM_SWEEPS = 8
_WARM_ENOUGH = 1e-4
_SAME_VALUE = 1e-9


def policy_values(
    model: Dynamics, policy: np.ndarray, gamma: float | None, guess: Vector | None = None
) -> ChainValues:
    """Evaluate a policy exactly."""
    P, rewards, ending = model.chain(policy)
    if gamma is None:
        return average_values(P, rewards, guess)
    return discounted_values(P, rewards, ending, gamma, guess)


def optimise(
    model: Dynamics, gamma: float | None, policy: Actions | None = None
) -> tuple[Actions, ChainValues]:
    """Return an optimal policy and its values, starting from `policy` if there is one."""
    guess = None
    if policy is None:
        policy, guess, settled = _warm_start(model, 1.0 if gamma is None else gamma)
        if gamma is None and not settled:
            # On the way to the optimum, an average-reward bias can overflow. These values cannot.
            policy, _ = optimise(model, _FAR_SIGHTED, policy)

    scores: dict[tuple[int, int], float] = {}
    while True:
        exact = policy_values(model, policy, gamma, guess)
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

        improved, guess = policy.copy(), exact.values
        if exact.error and (exact.gains is None or np.ptp(exact.gains) == 0):
            # Values from iteration are tame, so a plain backup can confirm the policy, and sooner.
            model.backup(guess, 1.0 if gamma is None else gamma, improved, np.empty(policy.size))
            if np.array_equal(improved, policy):
                return policy, exact
            improved = policy.copy()
        if gamma is None:
            _improve_average(model, exact, improved)
        else:
            improve_in_place(model.table, exact.values.copy(), gamma, exact.error, improved)
        if np.array_equal(improved, policy):
            return policy, exact
        policy = improved


def _warm_start(model: Dynamics, gamma: float) -> tuple[Actions, Vector, bool]:
    """Run modified policy iteration while it makes quick progress. Say whether it settled."""
    n_states = model.table.rewards.size // model.n_actions
    policy, h, ahead = np.zeros(n_states, np.int64), np.zeros(n_states), np.empty(n_states)
    span, sweeps, ends = np.inf, 2, model.table.ending.any()
    is_large = model.table.probabilities.size >= WORTH_ITERATING
    while True:
        model.backup(h, gamma, policy, ahead)
        span, before = np.ptp(ahead - h), span
        settled = span <= _WARM_ENOUGH * np.ptp(ahead)
        if settled or not is_large or not span < 0.8 * before:
            return policy, ahead, bool(settled)
        P, rewards, _ = model.chain(policy)
        sweeps = min(sweeps + 1, _MOST_WARM_SWEEPS)  # a better policy deserves a better evaluation
        h, gain = ahead.copy(), None if ends else (ahead - h).mean()
        relax(P, rewards, gamma, h, gain, sweeps)


def _improve_average(model: Dynamics, exact: ChainValues, policy: Actions) -> None:
    """Switch to actions that raise the gain; if there are none, to those that raise the bias."""
    assert exact.gains is not None
    current = np.arange(policy.size) * model.n_actions + policy

    def lead(values: Vector, rewards: Vector | float) -> tuple[Vector, Vector]:
        """Each action's lead over the current one, and the least lead that is not rounding."""
        score, noise = np.empty(model.table.rewards.size), np.empty(model.table.rewards.size)
        drift(model.table, values, score, noise)
        score += rewards
        noise += 1e-14 * np.abs(rewards)
        return (
            score.reshape(policy.size, -1) - score[current, None],
            noise.reshape(policy.size, -1) + (noise[current, None] + exact.error),
        )

    def switch(margin: Vector) -> bool:
        states = np.unique(np.flatnonzero(margin > 0) // model.n_actions)
        policy[states] = margin[states].argmax(axis=1)
        return bool(states.size)

    loses_gain: np.ndarray | None = None
    if np.ptp(exact.gains) > 0:
        gain_lead, noise = lead(exact.gains, 0.0)
        if switch(gain_lead - noise):
            return
        loses_gain = gain_lead < -noise
    margin = np.subtract(*lead(exact.values, model.table.rewards))
    switch(margin if loses_gain is None else np.where(loses_gain, -np.inf, margin))
