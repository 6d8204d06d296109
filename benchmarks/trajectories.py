"""Learning along trajectories: other people's envs against Q-learning, and deep problems."""

import time
from functools import partial

import gymnasium as gym
import joblib
import numpy as np

from benchmarks import q_learning as rival
from benchmarks.outside_envs import ENVS
from benchmarks.report import QUICK, table
from pilearn_gym import PiLearningAgent, TabularMDP, evaluate
from pilearn_gym._compat import without_warnings
from pilearn_gym.agents import ModelBasedAgent
from pilearn_gym.exact.solvers import GapScale

LONGEST_EPISODE = 1000  # for scoring, in an env with no time limit
TUNING_SEED = 100


class OnlyEpisodes(gym.Wrapper):
    """Leaves no way to choose a state."""

    unwrapped = property(lambda self: self)

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed)


def score(name, choose):
    """The mean return of whole episodes, from the same seed for every policy."""
    make, episodes = ENVS[name]
    env, total, choices = make(), 0.0, {}
    env.reset(seed=12345)
    for _ in range(episodes):
        observation, _ = env.reset()
        for _ in range(LONGEST_EPISODE):
            if (seen := rival.key(observation)) not in choices:
                choices[seen] = choose(observation)
            observation, reward, terminated, truncated, _ = env.step(choices[seen])
            total += reward
            if terminated or truncated:
                break
    return total / episodes


def ours(name, make, steps, seed):
    with without_warnings():
        agent = make(seed=seed).learn(ENVS[name][0](), steps)
        found = score(name, lambda observation: agent.predict(observation)[0])
    return found, agent.num_timesteps, agent.report.settled


def theirs(name, settings, steps, seed):
    with without_warnings():
        return score(name, rival.q_learning(ENVS[name][0](), int(steps), seed, **settings))
