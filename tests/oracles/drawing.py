"""Drawing from an oracle without an agent."""

from typing import NamedTuple

import numpy as np

from pilearn_gym.agents.rounds import Round
from pilearn_gym.agents.sampler import Sampler
from pilearn_gym.oracles.access import as_env, open_oracle
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.steering.sequence import new_point


class Drawn(NamedTuple):
    next_states: np.ndarray
    rewards: np.ndarray


def opened(env, key=0, steered=True, common=True):
    """Return an oracle that carries what a learner would: a generator's state, and the visits."""
    oracle = open_oracle(as_env(env), np.random.default_rng(0), None)
    oracle.find_timing()
    oracle.point = new_point(key, steered, common)
    oracle.visits = np.zeros(oracle.mask.shape, np.int64)
    return oracle


def draw(oracle, count, state=0, action=0, workers=None):
    """Return the next samples of one pair, or of one pair each."""
    batch, visits = Batch.empty(count, oracle.timed), oracle.visits.copy()
    batch.states[:], batch.actions[:] = state, action
    if np.ndim(state) == np.ndim(action) == 0:
        batch.indices[:] = visits[state, action] + np.arange(count)
    else:
        for k, pair in enumerate(zip(batch.states.tolist(), batch.actions.tolist(), strict=True)):
            batch.indices[k] = visits[pair]
            visits[pair] += 1
    done, error = oracle.sample(batch, oracle.point, workers)
    np.add.at(oracle.visits, (batch.states[:done], batch.actions[:done]), 1)
    if error:
        raise error
    return Drawn(batch.next_states, batch.rewards)


def tally(oracle, each, **options):
    """Sample every pair so many times, and return the sums of reward + next state."""
    sums = np.zeros(oracle.mask.shape)

    def take(batch):
        pairs = batch.states, batch.actions
        np.add.at(sums, pairs, batch.rewards + batch.next_states * ~batch.terminated)
        np.add.at(oracle.visits, pairs, 1)

    with Sampler(oracle, **options) as sampler:
        sampler.draw(Round(oracle.mask * each), oracle.visits, take, oracle.point, shared=True)
    return sums
