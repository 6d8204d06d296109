"""The way to the least tried pairs: W(i, a) = max(1/(n + 1), γ·Σⱼ p(j)·max W(j, ·))."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, kernel
from pilearn_gym.agents.records import Floats
from pilearn_gym.agents.sketch.slots import FREE, SLOTS, Slots, look_ahead

DISCOUNT = 0.998  # so a pair with half the samples is worth a walk of 350 steps
_SETTLED = 1.02
_MOST_SWEEPS = 30


@inlined
def novelty_of(slots: Slots, visits: NDArray[Any], novelty: Floats, i: Any, a: Any) -> float:
    """Return W(i, a). An action that leaves the state where it was is taken again."""
    pair = np.uint64(i * slots.n_actions + a)
    leaving, ahead = np.float64(slots.pairs[pair].ended) + 1e-9, 0.0
    for k in range(SLOTS):
        j, weight = slots.successors[pair, k], slots.weights[pair, k]
        if j == FREE:
            break
        leaving += weight * (1 - DISCOUNT) if j == i else weight
        ahead += 0.0 if j == i else weight * novelty[j]
    return float(max(1 / (visits[i, a] + 1), DISCOUNT * ahead / leaving))


@inlined
def renew(
    slots: Slots, mask: NDArray[Any], visits: NDArray[Any], met: NDArray[Any], novelty: Floats
) -> int:
    """Work out max W afresh for the states met, and return how many pairs that took.

    From below it takes a few sweeps. From the old values, a pair that has since been tried would
    fade only at the discount's pace.
    """
    for i in met:
        novelty[i] = 0
    sweeps, rising = 0, True
    while rising and sweeps < _MOST_SWEEPS:
        sweeps, rising = sweeps + 1, False
        for place in range(met.size):
            i = met[met.size - 1 - place if sweeps % 2 else place]
            best = 0.0
            for a in range(slots.n_actions):
                best = max(best, novelty_of(slots, visits, novelty, i, a) if mask[i, a] else 0.0)
            rising |= bool(best > _SETTLED * novelty[i])
            novelty[i] = best
    return sweeps * met.size * slots.n_actions


@kernel
def look_one_step_further(
    slots: Slots, mask: NDArray[Any], visits: NDArray[Any], nearer: Floats, out: Floats
) -> None:
    """Write max W for a walk of one step more than `nearer` is of."""
    for i in range(out.size):
        out[i] = 0
        for a in range(slots.n_actions):
            if mask[i, a]:
                weight, ahead = look_ahead(slots, np.uint64(i * slots.n_actions + a), nearer)
                out[i] = max(out[i], 1 / (visits[i, a] + 1), DISCOUNT * ahead / (weight + 1e-9))
