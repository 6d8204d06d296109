"""The Rybko-Stolyar network."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numba
import numpy as np

from pilearn_gym.envs.flat_states import number_states
from pilearn_gym.envs.problems.building import Integers, Outcomes, SimulatedProblem, one_event
from pilearn_gym.mdp.checks import require_count, require_probability


class FourQueues(SimulatedProblem):
    """Two servers share four queues. Jobs go from queue 1 to 2, and from 3 to 4.

    States: the four lengths, all 0 at the start. They are numbered as by `np.ravel_multi_index`,
        unless `structured`.
    Actions: 2 × (the first server takes queue 4, not 1) + (the second takes queue 3, not 2).
    Rewards: minus the total length.

    One thing happens in a step: an arrival, a service, or nothing. A job that finds its next queue
    full is lost.
    """

    axis_names = "queue 1", "queue 2", "queue 3", "queue 4"
    action_names = "1+2", "1+3", "4+2", "4+3"

    def __init__(
        self,
        buffers: Sequence[int] = (3, 3, 3, 3),
        arrival: float = 0.08,
        service: Sequence[float] = (0.12, 0.12, 0.28, 0.28),
        render_mode: str | None = None,
        structured: bool = False,
    ) -> None:
        if np.shape(buffers) != (4,) or np.shape(service) != (4,):
            raise ValueError(f"buffers and service need 4 numbers each; got {buffers}, {service}.")
        for buffer, rate in zip(buffers, service, strict=True):
            require_count(buffers=buffer)
            require_probability(arrival=arrival, service=rate)
        busiest = 2 * arrival + max(service[0], service[3]) + max(service[1], service[2])
        require_probability(1, **{"the sum of a step's arrival and service rates": busiest})
        self.sizes = tuple(int(buffer) + 1 for buffer in buffers)
        self._arrival, self._service = float(arrival), tuple(map(float, service))
        simulate = _simulator(self.sizes, self._arrival, self._service)
        if structured:
            super().__init__(simulate, self.sizes, 4, render_mode=render_mode)
            self._labels = self._labels[0], self.action_names
        else:
            simulate = number_states(simulate, self.sizes)
            super().__init__(simulate, math.prod(self.sizes), 4, render_mode=render_mode)
            self.shape = self.sizes
        self._reward_range = -float(sum(buffers)), 0.0

    @property
    def n_transitions(self) -> int:
        """At most how many transitions `table` would hold, at 21 bytes each."""
        return 5 * self.mask.size

    def rule_of_thumb(self) -> Integers:
        """Serve the downstream queues first: 4 before 1, and 2 before 3."""
        _, two, _, four = np.indices(self.sizes).reshape(4, -1)
        return 2 * (four > 0) + (two == 0)

    def longer_queue_policy(self) -> Integers:
        """Return a weaker rule: each server takes the longer of its queues."""
        one, two, three, four = np.indices(self.sizes).reshape(4, -1)
        return 2 * (four >= one) + (three > two)  # in a tie, the job that is nearer to leaving

    def _outcomes(self, states: Integers, actions: Integers) -> Outcomes:
        lengths = np.array(np.unravel_index(states, self.sizes))
        strides = np.array([[math.prod(self.sizes[k + 1 :])] for k in range(4)])
        joins = strides * (lengths < np.array(self.sizes)[:, None] - 1)
        leaves = (np.array([joins[1], 0 * states, joins[3], 0 * states]) - strides) * (lengths > 0)
        events: list[Any] = [(self._arrival, joins[0]), (self._arrival, joins[2])]
        for queue in np.where(actions >= 2, 3, 0), np.where(actions % 2, 2, 1):
            events.append((np.take(self._service, queue), leaves[queue, np.arange(states.size)]))
        return one_event(states, events, -lengths.sum(axis=0))


@cache
def _simulator(
    sizes: tuple[int, ...], arrival: float, service: tuple[float, ...]
) -> Callable[..., Any]:
    size1, size2, size3, size4 = sizes

    @numba.njit(error_model="numpy")
    def simulate(state: tuple[int, ...], action: int, rng: np.random.Generator) -> Any:
        q1, q2, q3, q4 = state
        cost = q1 + q2 + q3 + q4
        takes4, takes3 = action >= 2, action % 2 == 1
        first_ends = 2 * arrival + service[3 if takes4 else 0]
        second_ends = first_ends + service[2 if takes3 else 1]

        # Flags in place of branches, which the processor would guess wrongly half of the time.
        u = rng.random()
        in1, in3 = u < arrival, (u >= arrival) & (u < 2 * arrival)
        first = (u >= 2 * arrival) & (u < first_ends)
        second = (u >= first_ends) & (u < second_ends)
        out1, out4 = first & (not takes4) & (q1 > 0), first & takes4 & (q4 > 0)
        out2, out3 = second & (not takes3) & (q2 > 0), second & takes3 & (q3 > 0)
        q1, q2 = min(q1 + in1 - out1, size1 - 1), min(q2 + out1 - out2, size2 - 1)
        q3, q4 = min(q3 + in3 - out3, size3 - 1), min(q4 + out3 - out4, size4 - 1)
        return (q1, q2, q3, q4), float(-cost)

    return simulate
