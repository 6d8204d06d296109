"""Choosing actions along a trajectory: spells of seeking what is little tried, and of following."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import kernel
from pilearn_gym._random import Stream, uniform
from pilearn_gym.agents.learner import Floats, Records, records

_NOVELTY_DISCOUNT = 0.98
_NOVELTY_STEP = 0.3
_RANDOM_ACTIONS = 0.1


class Explorer(NamedTuple):
    """Q-learning on a reward of 1/√visits, which leads to far-off pairs where dithering cannot."""

    novelty: Floats
    visits: Floats
    run: Records

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Explorer":
        """Start out hopeful about every pair."""
        hope = np.full(shape, 1 / (1 - _NOVELTY_DISCOUNT))
        return cls(hope, np.zeros(shape), records(1, steps="i8", following="?"))


@kernel
def choose_action(
    explorer: Explorer,
    mask: NDArray[np.bool_],
    scores: Floats,
    temperature: float,
    stream: Stream,
    last_state: int,
    last_action: int,
    state: int,
) -> int:
    """Note the last step, if `last_action` is not -1, and return the action to take in `state`."""
    novelty, run = explorer.novelty, explorer.run[0]
    if last_action >= 0:
        ahead = 0.0
        for a in range(mask.shape[1]):
            ahead = max(ahead, novelty[state, a] * mask[state, a])
        explorer.visits[last_state, last_action] += 1
        visits = explorer.visits[last_state, last_action]
        target = 1 / math.sqrt(visits + 1) + _NOVELTY_DISCOUNT * ahead
        step = max(_NOVELTY_STEP, 1 / math.sqrt(visits))
        novelty[last_state, last_action] += step * (target - novelty[last_state, last_action])

    run.steps += 1
    if uniform(stream) < 1 / math.sqrt(run.steps):  # spells grow longer, to reach further
        run.following = not run.following
    at_random = run.following and uniform(stream) < _RANDOM_ACTIONS
    choice, lead = 0, -np.inf
    for a in range(mask.shape[1]):
        noise = -math.log(1e-300 - math.log(1 - uniform(stream)))  # Gumbel: its argmax is a softmax
        if at_random:
            value = noise
        elif run.following:
            value = scores[state, a] + temperature * noise
        else:
            value = novelty[state, a] + 1e-9 * noise
        if mask[state, a] and not value <= lead:
            choice, lead = a, value
    return choice
