"""What is left to explore within a time limit, and whether the limit may hide something better."""

import numpy as np

from pilearn_gym.agents.records import Floats
from pilearn_gym.agents.sketch.slots import moments
from pilearn_gym.agents.walking.explorer import Explorer, current_novelty
from pilearn_gym.agents.walking.novelty import look_one_step_further

OUT_OF_REACH = (
    "Episodes are cut after {:,} steps, which keeps some states out of reach, and a better average "
    "reward may lie there. That does no harm in episodes of this length. For longer ones, raise "
    "the time limit, or let the agent set the env's state."
)

_BACKUPS_A_STEP = 100  # what heeding a time limit may cost
_COSTLY = 2  # times the gain's size, below the gain


def novelty_within(explorer: Explorer, limit: int | None) -> Floats:
    """Return max W for walks of at most `limit` steps, if that is cheap, or else for any walk."""
    if not limit or limit * explorer.mask.size > _BACKUPS_A_STEP * explorer.run[0]["steps"]:
        return current_novelty(explorer)
    novelty, nearer = np.zeros((2, explorer.novelty.size))
    for _ in range(limit):
        novelty, nearer = nearer, novelty
        look_one_step_further(explorer.slots, explorer.mask, explorer.visits, nearer, novelty)
    return novelty


def novelty_at_low_cost(explorer: Explorer) -> Floats:
    """Return max W for walks of any length that avoid costly states, such as a long queue."""
    slots, gain = explorer.slots, explorer.run[0]["level"]
    rewards = slots.pairs["centre"] + moments(slots._replace(gamma=0.0))[1]
    rewards = np.where(explorer.visits > 0, rewards.reshape(explorer.mask.shape), np.inf)
    cheap = rewards.max(axis=1, keepdims=True) >= gain - _COSTLY * abs(gain)
    unfaded = np.ones(explorer.novelty.size)
    return current_novelty(explorer._replace(mask=explorer.mask & cheap, novelty=unfaded))
