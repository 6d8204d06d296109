"""One small inventory problem, in every form that a user might have it."""

import gymnasium as gym
import numba
import numpy as np

from pilearn_gym import TabularMDP

CAPACITY, ORDERS, DEMANDS = 7, 4, 4
MASK = np.add.outer(np.arange(CAPACITY + 1), np.arange(ORDERS)) <= CAPACITY


def day(stock, order, demand):
    shelf = np.minimum(stock + order, CAPACITY)
    sold = np.minimum(shelf, demand)
    return shelf - sold, 3.0 * sold - order - 1.5 * (order > 0) - 0.2 * shelf


def table(masked=False):
    stock, order, demand = np.indices((CAPACITY + 1, ORDERS, DEMANDS)).reshape(3, -1)
    left, profit = day(stock, order, demand)
    profit = np.where(MASK[stock, order] | (not masked), profit, -np.inf)
    return TabularMDP.from_transitions(stock, order, left, np.full(stock.size, 1 / DEMANDS), profit)


# What `day` gives, by stock, order and demand. NumPy is slow on single numbers.
DAYS = [
    [[tuple(x.item() for x in day(s, a, d)) for d in range(DEMANDS)] for a in range(ORDERS)]
    for s in range(CAPACITY + 1)
]


def simulate(state, action, rng):
    if isinstance(state, int):
        return DAYS[state][action][rng.integers(DEMANDS)]
    return day(state, action, rng.integers(DEMANDS, size=np.shape(state)))


compiled_day = numba.njit(day)


@numba.njit
def simulate_compiled(state, action, rng):
    return compiled_day(state, action, int(rng.random() * DEMANDS))


def set_stock(env, stock):
    env.stock = stock


class Shop(gym.Env):
    """It ignores `options`, as most envs do."""

    def __init__(self):
        self.observation_space = gym.spaces.Discrete(CAPACITY + 1)
        self.action_space = gym.spaces.Discrete(ORDERS)
        self.steps = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock = 0
        return self.stock, self.info()

    def step(self, action):
        self.steps += 1
        self.stock, profit = DAYS[self.stock][action][int(self.np_random.random() * DEMANDS)]
        return self.stock, profit, False, False, self.info()

    def info(self):
        return {}


class Resettable:
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock = (options or {}).get("state", 0)
        return self.stock, self.info()


class ResettableShop(Resettable, Shop):
    pass


class StrictShop(Shop):
    def step(self, action):
        assert MASK[self.stock, action], "a barred action was sampled"
        return super().step(action)


class InfoMaskShop(StrictShop):
    def info(self):
        return {"action_mask": MASK[self.stock].astype(np.int8)}


class ResettableInfoMaskShop(Resettable, InfoMaskShop):
    pass


class MethodMaskShop(StrictShop):
    def action_masks(self):
        return MASK[self.stock].tolist()
