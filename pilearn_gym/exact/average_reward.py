"""The best average reward, by maximal end components (de Alfaro 1997).

Each end component has one optimal gain. Which of them to head for is a total reward problem, and
so is the bias of the way there, among the actions that keep the gain.
"""

import numpy as np

from pilearn_gym.exact.bellman import SMALL, Dynamics
from pilearn_gym.exact.chains import ChainValues
from pilearn_gym.exact.components import optimise_in_order
from pilearn_gym.exact.graph import Flags, end_components
from pilearn_gym.exact.improvement import drift
from pilearn_gym.exact.linear import ConvergenceError
from pilearn_gym.exact.newton import Actions
from pilearn_gym.exact.policy_iteration import UnboundedError, finish, greedy_start, iterate

_SAME_GAIN = 1e-13


def optimise_by_end_components(model: Dynamics) -> tuple[Actions, ChainValues] | None:
    """Return an optimal policy with its gains and bias, or None if this way does not suit."""
    if (found := end_components(model)) is None:
        return None
    inside, labels = found
    staying, (own_gains, own_bias, error, _) = _best_inside(model, inside, labels)
    assert own_gains is not None
    recurrent = labels >= 0
    gains, tied = np.full(labels.size, own_gains.max()), model.mask
    stays, heading = recurrent, None
    if np.ptp(own_gains[recurrent]) > 0:
        heading = optimise_in_order(model, 1, np.zeros(inside.shape), own_gains)
        gains, tied, error = heading.exact.values, heading.tied, max(error, heading.exact.error)
        stays = recurrent & (gains <= own_gains + _SAME_GAIN * np.abs(gains) + heading.exact.error)
        stays = np.isin(labels, labels[stays])
        gains, tied[stays] = np.where(stays, own_gains, gains), tied[stays] | inside[stays]

    # Measured against an end component's own bias, no loop in it earns, even by rounding.
    level = np.where(stays, own_bias, 0)
    rewards = model.relative_rewards(gains) + drift(model, level)[0]
    np.minimum(rewards, 0, out=rewards, where=inside & stays[:, None])
    rewards[stays, staying[stays]], rewards[~tied] = 0, -np.inf
    try:
        policy, rest, *_ = optimise_in_order(model, 1, rewards, np.where(stays, 0, -np.inf))
        if rest.values.min() == -np.inf or (heading and not heading.is_kept_by(model, policy)):
            return None
    except (ConvergenceError, UnboundedError):  # the bias overflows, or rounding hides a gain
        return None
    policy = np.where(policy == model.n_actions, staying, policy)
    return policy, ChainValues(gains, level + rest.values, max(error, rest.error))


def _best_inside(model: Dynamics, inside: Flags, labels: Actions) -> tuple[Actions, ChainValues]:
    """Solve each end component apart from the rest: a large one alone, the small ones together."""
    n = labels.size
    policy, gains, bias, error = np.zeros(n, np.int64), np.full(n, -np.inf), np.zeros(n), 0.0
    rewards = np.where(inside.ravel(), model.table.rewards, -np.inf)
    states = np.flatnonzero(labels >= 0)
    transitions = np.diff(model.table.offsets[:: model.n_actions])[states]
    is_large = np.bincount(labels[states], transitions) >= SMALL
    groups = np.where(is_large[labels[states]], labels[states], -1)
    for group in np.unique(groups):
        members = states[groups == group]
        part = model.part(members, rewards)
        # Bounds on the gain cannot meet where the small ones differ.
        attempt = iterate(part, None) if group >= 0 else greedy_start(part)
        policy[members], exact = finish(part, None, attempt)
        gains[members], bias[members], error = exact.gains, exact.values, max(error, exact.error)
    return policy, ChainValues(gains, bias, error)
