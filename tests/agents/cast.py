"""The agents and problems that several of these files test with."""

import itertools
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym import PiLearningAgent, TabularMDP
from pilearn_gym.agents import NAMED
from pilearn_gym.envs import problems
from tests import shop

_SHORT = {  # as in the names of the files in tests/data
    "model-based": "adaptive",
    "model-based-uniform": "uniform",
    "phased-q": "phased",
    "randomized-vi": "randomized",
    "differential-q": "differential",
}
BASELINES = {_SHORT.get(n, n): make for n, make in NAMED.items() if not n.startswith("pi")}
AGENTS = BASELINES | {
    "practical": PiLearningAgent,
    "model-free": NAMED["pi-model-free"],
    "paper": partial(PiLearningAgent, variant="paper", tau=9, t_mix=2),
}
ACCESS_CONTROL = problems.access_control()

every_agent = pytest.mark.parametrize("make", AGENTS.values(), ids=AGENTS)
short_runs = pytest.mark.filterwarnings("ignore::pilearn_gym.UnsettledWarning")


def table(rows, **options):
    return TabularMDP.from_transitions(*zip(*rows, strict=True), **options)


class Walked(gym.Env):
    """A model with its table hidden, which can only be followed from its start."""

    def __init__(self, mdp):
        self.observation_space = gym.spaces.Discrete(mdp.n_states)
        self.action_space = gym.spaces.Discrete(mdp.n_actions)
        self._start = mdp.start
        columns = mdp.probabilities, mdp.next_states, mdp.rewards, mdp.terminated
        rows = list(zip(*(column.tolist() for column in columns), strict=True))
        self._outcomes = [rows[begin:end] for begin, end in itertools.pairwise(mdp.offsets)]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._at = int(self.np_random.choice(self._start.size, p=self._start))
        return self._at, {}

    def step(self, action):
        luck = self.np_random.random()
        for outcome in self._outcomes[self._at * self.action_space.n + action]:
            if (luck := luck - outcome[0]) < 0:
                break
        _, self._at, reward, terminated = outcome
        return self._at, reward, terminated, False, {}


def with_clock(env, steps, **options):
    env.spec = gym.envs.registration.EnvSpec("Clocked-v0")  # Gymnasium 1.0 reads the limit there
    return gym.wrappers.TimeAwareObservation(gym.wrappers.TimeLimit(env, steps), **options)


class WeighedShop(gym.ObservationWrapper):
    """The shop's stock as a weight: few states in a space of floats."""

    def __init__(self):
        super().__init__(shop.Shop())
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (1,))

    @staticmethod
    def weigh(stock):
        return np.array([0.5 + 1.25 * stock], np.float32)

    def observation(self, observation):
        return self.weigh(observation)


def nearly_uniform(seed):
    rng = np.random.default_rng(seed)
    return TabularMDP.from_arrays(rng.dirichlet(np.full(4, 300), (4, 3)), rng.random((4, 3)))


def lake(size="4x4"):
    return TabularMDP.from_env(gym.make("FrozenLake-v1", map_name=size))


def gambler(chance, capital, goal):
    """The goal pays 1. A stake of 0 waits for nothing."""

    def outcomes(money, stake):
        for p, after in (chance, money + stake), (1 - chance, money - stake):
            yield p, after, float(after == goal), after in (0, goal)

    return TabularMDP.from_function(
        outcomes, capital, lambda money: range(min(money, goal - money) + 1)
    )
