"""The Rybko-Stolyar network: a compiled simulator with no table."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.simulator import SimulatorEnv
from pilearn_gym.mdp.checks import require_chance, require_count


class FourQueues(SimulatorEnv):
    """Two servers share four queues. Jobs go from queue 1 to 2, and from 3 to 4.

    States: the four lengths, numbered as by `np.ravel_multi_index`. All start empty.
    Actions: 2 × (the first server takes queue 4, not 1) + (the second takes queue 3, not 2).
    Rewards: minus the total length.

    One thing happens in a step: an arrival, a service, or nothing. A job that finds its next queue
    full is lost.
    """

    def __init__(
        self,
        buffers: Sequence[int] = (3, 3, 3, 3),
        arrival: float = 0.08,
        service: Sequence[float] = (0.12, 0.12, 0.28, 0.28),
        render_mode: str | None = None,
    ) -> None:
        if np.shape(buffers) != (4,) or np.shape(service) != (4,):
            raise ValueError(f"buffers and service need 4 numbers each; got {buffers}, {service}.")
        for buffer, rate in zip(buffers, service, strict=True):
            require_count(buffers=buffer)
            require_chance(arrival=arrival, service=rate)
        busiest = 2 * arrival + max(service[0], service[3]) + max(service[1], service[2])
        require_chance(1, **{"the sum of a step's arrival and service rates": busiest})
        self.sizes = tuple(int(buffer) + 1 for buffer in buffers)
        simulate = _simulator(self.sizes, float(arrival), tuple(map(float, service)))
        super().__init__(simulate, math.prod(self.sizes), 4, render_mode=render_mode)
        self._reward_range = -float(sum(buffers)), 0.0

    def longer_queue_policy(self) -> NDArray[np.int64]:
        """Return the usual rule of thumb: each server takes the longer of its queues."""
        one, two, three, four = np.indices(self.sizes).reshape(4, -1)
        return 2 * (four >= one) + (three > two)  # in a tie, the job that is nearer to leaving


@cache
def _simulator(
    sizes: tuple[int, ...], arrival: float, service: tuple[float, ...]
) -> Callable[..., Any]:
    # The sizes are constants of the compiled code, which turns its divisions into multiplications.
    size1, size2, size3, size4 = sizes

    @numba.njit(error_model="numpy")
    def simulate(state: int, action: int, rng: np.random.Generator) -> tuple[int, float]:
        q1, q2 = state // (size2 * size3 * size4), state // (size3 * size4) % size2
        q3, q4 = state // size4 % size3, state % size4
        cost = q1 + q2 + q3 + q4
        takes4, takes3 = action >= 2, action % 2 == 1
        first_ends = 2 * arrival + service[3 if takes4 else 0]
        second_ends = first_ends + service[2 if takes3 else 1]

        # Flags in place of branches, which the processor would guess wrongly half of the time.
        chance = rng.random()
        in1, in3 = chance < arrival, (chance >= arrival) & (chance < 2 * arrival)
        first = (chance >= 2 * arrival) & (chance < first_ends)
        second = (chance >= first_ends) & (chance < second_ends)
        out1, out4 = first & (not takes4) & (q1 > 0), first & takes4 & (q4 > 0)
        out2, out3 = second & (not takes3) & (q2 > 0), second & takes3 & (q3 > 0)
        q1, q2 = min(q1 + in1 - out1, size1 - 1), min(q2 + out1 - out2, size2 - 1)
        q3, q4 = min(q3 + in3 - out3, size3 - 1), min(q4 + out3 - out4, size4 - 1)
        return ((q1 * size2 + q2) * size3 + q3) * size4 + q4, -float(cost)

    return simulate
