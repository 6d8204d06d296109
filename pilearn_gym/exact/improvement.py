"""Policy improvement that never takes rounding error for a gain."""

import numpy as np

from pilearn_gym._compile import kernel
from pilearn_gym.exact.bellman import Dynamics, Table
from pilearn_gym.exact.chains import ChainValues
from pilearn_gym.exact.linear import Vector
from pilearn_gym.exact.newton import Actions

ROUNDING = 2e-14


def improve(model: Dynamics, gamma: float | None, exact: ChainValues, policy: Actions) -> Actions:
    """Return a better policy than the one whose values are given, or the same if it is optimal.

    For average reward, actions that raise the gain come first, and then those that raise the bias.
    """
    better = policy.copy()
    if gamma is not None and gamma < 1:
        _improve_in_place(model.table, exact.values.copy(), gamma, exact.error, better)
        return better
    margin = np.subtract(*leads(model, policy, exact.values, exact.error, gains=exact.gains))
    if exact.gains is not None and np.ptp(exact.gains) > 0:
        lead, noise = leads(model, policy, exact.gains, exact.error, rewarded=False)
        margin = lead - noise if (lead > noise).any() else np.where(lead < -noise, -np.inf, margin)
    states = np.unique(np.flatnonzero(margin > 0) // model.n_actions)
    better[states] = margin[states].argmax(axis=1)
    return better


def leads(
    model: Dynamics,
    policy: Actions,
    values: Vector,
    error: float,
    rewarded: bool = True,
    gains: Vector | None = None,
) -> tuple[Vector, Vector]:
    """Return each action's undiscounted lead over the policy's, and the least that is not noise."""
    score, noise = drift(model, values)
    if rewarded:
        rewards = model.table.rewards.reshape(score.shape)
        score += rewards
        noise += 1e-14 * np.abs(rewards)
    if gains is not None and model.durations is not None:
        forgone = gains[:, None] * model.durations.reshape(score.shape)
        score -= forgone
        noise += 1e-14 * np.abs(forgone)
    current = np.arange(policy.size), policy, None
    return score - score[current], noise + (noise[current] + error)


def drift(model: Dynamics, values: Vector) -> tuple[Vector, Vector]:
    """Return each pair's expected change of `values`, and a bound on its rounding error."""
    change, noise = np.empty((2, model.n_states, model.n_actions))
    _drift(model.table, values, change.ravel(), noise.ravel())
    return change, noise


@kernel
def _improve_in_place(
    model: Table, values: Vector, gamma: float, error: float, policy: Actions
) -> None:
    """Improve a discounted policy state by state, up and then down, using each new value at once.

    Plain policy iteration moves along a chain by one state an iteration; this crosses it.
    """
    n_actions, offsets, successors, probabilities, rewards, ending = model
    n = values.size
    for visit in range(2 * n):
        i = visit if visit < n else 2 * n - 1 - visit
        best, best_noise, current = -np.inf, 0.0, policy[i]
        for shift in range(n_actions):
            a = (current + shift) % n_actions  # the current action first: it wins ties
            pair = i * n_actions + a
            value, size, leaving = rewards[pair], abs(rewards[pair]), ending[pair]
            for k in range(offsets[pair], offsets[pair + 1]):
                if successors[k] != i:
                    value += gamma * probabilities[k] * values[successors[k]]
                    size += gamma * probabilities[k] * abs(values[successors[k]])
                    leaving += probabilities[k]
            stay = 1 / (1 - gamma + gamma * leaving)  # discounted steps until the state changes
            value, noise = stay * value, stay * ROUNDING * size + error
            if value - noise > best + best_noise and offsets[pair] < offsets[pair + 1]:
                best, best_noise, policy[i] = value, noise, a
        values[i] = best


@kernel
def _drift(model: Table, values: Vector, out: Vector, noise: Vector) -> None:
    n_actions, offsets, successors, probabilities, _, ending = model
    for i in range(values.size):
        for pair in range(i * n_actions, (i + 1) * n_actions):
            total, size = -ending[pair] * values[i], ending[pair] * abs(values[i])
            for k in range(offsets[pair], offsets[pair + 1]):
                other = values[successors[k]]
                total += probabilities[k] * (other - values[i])
                size += probabilities[k] * (abs(other) + abs(values[i])) * (other != values[i])
            out[pair] = total if offsets[pair] < offsets[pair + 1] else -np.inf
            noise[pair] = ROUNDING * size
