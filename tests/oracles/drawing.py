"""Drawing from an oracle without an agent."""

from typing import NamedTuple

import numpy as np

from pilearn_gym._random import new_stream
from pilearn_gym.agents.sampling.sampler import Sampler
from pilearn_gym.agents.sampling.tally import Tally
from pilearn_gym.oracles.access import as_env, open_oracle
from pilearn_gym.oracles.oracle import Batch


class Drawn(NamedTuple):
    next_states: np.ndarray
    rewards: np.ndarray


def opened(env, key=0, steered=True):
    rng = np.random.default_rng(0)
    oracle = open_oracle(as_env(env), rng, new_stream(rng), None)
    oracle.draw_from(key, np.zeros(oracle.mask.shape, np.int64), steered)
    return oracle


def draw(oracle, count, state=0, action=0, workers=None):
    """Return the next samples of one pair, or of one pair each."""
    batch = Batch.empty(count)
    batch.states[:], batch.actions[:] = state, action
    oracle.answer(batch, count, workers)
    return Drawn(batch.next_states, batch.rewards)


def tally(oracle, each, **options):
    """Sample every pair so many times, and return the sums of reward + next state."""
    state = Tally.of(oracle.mask * each, np.arange(len(oracle.mask), dtype=float))
    with Sampler(oracle, **options) as sampler:
        sampler.finish(state, 2**62)
    return state.sums
