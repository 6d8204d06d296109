"""A queue with no cap and a stock with no floor, as envs and as wide tables."""

import gymnasium as gym
import numpy as np
from scipy import stats

from pilearn_gym import TabularMDP


class Counter(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.int64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count = 0
        return np.array([0]), {}

    def step(self, action):
        cost = self.move(int(action), self.np_random)
        return np.array([self.count]), -float(cost), False, False, {}


class Queue(Counter):
    """A step is an arrival. Those come at rate 2, and service at 1. Refusing costs 20, and a job 1
    a unit of time. Admitting below 3 is best, at 23.6 a unit of time, which is 11.8 a step."""

    action_space = gym.spaces.Discrete(2)

    def move(self, admit, rng):
        self.count, cost = self.count + admit, 20 * (1 - admit)
        while True:
            rate = 2 + (self.count > 0)
            cost += self.count * rng.exponential(1 / rate)
            if rng.random() < 2 / rate:
                return cost
            self.count -= 1


class Stock(Counter):
    """Demand is Poisson(3), and orders are of 0 to 5. Holding costs 1, and a backorder 9."""

    action_space = gym.spaces.Discrete(6)

    def move(self, order, rng):
        self.count += order - rng.poisson(3)
        return max(self.count, -9 * self.count)


class Lattice(gym.Env):
    """`move(*state, action, rng)` gives the next state and its cost. It starts at the origin."""

    def __init__(self, move, n_axes, n_actions):
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (n_axes,), np.int64)
        self.action_space, self.move = gym.spaces.Discrete(n_actions), move

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = (0,) * self.observation_space.shape[0]
        return np.array(self.state), {}

    def step(self, action):
        self.state, cost = self.move(*self.state, int(action), self.np_random)
        return np.array(self.state), -float(cost), False, False, {}


def junction():
    """Two roads with no cap share a traffic light, and to change it takes a step."""

    def move(first, second, green, wanted, rng):
        cost = first + second
        first = max(first - (green == wanted == 0), 0) + (rng.random() < 0.3)
        second = max(second - (green == wanted == 1), 0) + (rng.random() < 0.25)
        return (first, second, wanted), cost

    return Lattice(move, 3, 2)


def _queue_table(cap=300):
    def rows():
        for n, admit in np.ndindex(cap + 1, 2):
            top = min(n + admit, cap)
            served = np.arange(min(top, 40) + 1)
            reached = 3.0**-served
            cost = 20 * (1 - admit) + reached @ (top - served) / 3
            for k in served:
                yield n, admit, top - k, reached[k] * (1 if k == served[-1] else 2 / 3), -cost

    return TabularMDP.from_transitions(*zip(*rows(), strict=True)), np.arange(cap + 1)[:, None]


def _stock_table(reach=300):
    level, order, demand = np.indices((2 * reach + 1, 6, 25)).reshape(3, -1)
    after = level - reach + order - demand
    columns = np.clip(after + reach, 0, 2 * reach), stats.poisson.pmf(demand, 3)
    mdp = TabularMDP.from_transitions(
        level, order, *columns, -np.maximum(after, -9 * after), start=reach, normalise=True
    )
    return mdp, np.arange(-reach, reach + 1)[:, None]


PROBLEMS = {"queue": (Queue, *_queue_table()), "stock": (Stock, *_stock_table())}
