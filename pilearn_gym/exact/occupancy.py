"""Where a policy spends its time, from a start distribution."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.exact.bellman import Dynamics
from pilearn_gym.exact.chains import AnchoredChain, recurrent_classes
from pilearn_gym.exact.graph import reachable
from pilearn_gym.exact.linear import SubstochasticSystem, Vector


def pair_occupancy(
    model: Dynamics, policy: NDArray[Any], gamma: float | None, start: Vector
) -> Vector:
    """Return (S, A): the long-run share of time, or with `gamma` the expected discounted visits."""
    P, _, ending = model.chain(policy)
    chosen = _probabilities(policy, model.n_actions)
    met = reachable(P, start > 0)
    if not met.all():  # the rest is exactly 0, and might overflow
        P, ending, start, chosen = P[met][:, met], ending[met], start[met], chosen[met]
    if gamma is None:
        if model.durations is not None:
            chosen = chosen * model.durations.reshape(model.mask.shape)[met]
        visits = AnchoredChain(P).visit_rates(start, chosen.sum(axis=1))
    else:
        visits, exits = np.full(start.size, np.inf), 1 - gamma + gamma * ending
        transient = recurrent_classes(P, ending) < 0 if gamma == 1 else exits > -1
        if not transient.all():
            rows = P[transient]
            P, exits = rows[:, transient], exits[transient] + rows @ (~transient).astype(float)
        system = SubstochasticSystem(gamma * P, exits)
        visits[transient] = system.solve(start[transient], transposed=True).clip(0)
    occupancy = np.zeros(model.mask.shape)
    occupancy[met] = np.where(chosen > 0, visits[:, None], 0) * chosen
    return occupancy


def shares_of_time(stationary: Vector, policy: NDArray[Any], durations: Vector) -> Vector:
    """Return `pair_occupancy` for a chain whose only stationary distribution is known."""
    times = stationary.clip(0)[:, None] * _probabilities(policy, durations.shape[1]) * durations
    return times / times.sum()


def schedule_occupancy(
    model: Dynamics, schedule: NDArray[Any], gamma: float, start: Vector
) -> Vector:
    """Return (S, A): the expected discounted visits under a policy with a row for each step."""
    arrivals, occupancy, here = model.matrix().T, np.zeros(model.mask.shape), start
    for rule in schedule:
        flow = here[:, None] * _probabilities(rule, model.n_actions)
        occupancy += flow
        here = gamma * (arrivals @ flow.ravel())
    return occupancy


def _probabilities(policy: NDArray[Any], n_actions: int) -> NDArray[Any]:
    return policy if policy.ndim == 2 else policy[:, None] == np.arange(n_actions)
