"""Other people's envs, as their packages make them."""

import contextlib
import io

import gymnasium as gym
import numpy as np


class GridWorld(gym.Env):
    """The problem of Gymnasium's env template, which is a project skeleton and not a package."""

    def __init__(self, size=5):
        box = gym.spaces.Box(0, size - 1, (2,), int)
        self.observation_space = gym.spaces.Dict({"agent": box, "target": box})
        self.action_space, self.size = gym.spaces.Discrete(4), size

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        cells = self.np_random.choice(self.size**2, 2, replace=False)
        self.agent, self.target = (np.array(divmod(cell, self.size)) for cell in cells)
        return {"agent": self.agent, "target": self.target}, {}

    def step(self, action):
        move = [(1, 0), (0, 1), (-1, 0), (0, -1)][action]
        self.agent = np.clip(self.agent + move, 0, self.size - 1)
        there = bool((self.agent == self.target).all())
        return {"agent": self.agent, "target": self.target}, float(there), there, False, {}


def template():
    return gym.wrappers.TimeLimit(GridWorld(), 300)


def minigrid(name):
    from minigrid.wrappers import FullyObsWrapper

    class FixedLayout(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=1, options=options)

    return FullyObsWrapper(FixedLayout(gym.make(f"MiniGrid-{name}-v0")))


def classic(name):
    import gym_classics

    if f"{name}-v0" not in gym.registry:
        gym_classics.register("gymnasium")
    return gym.make(f"{name}-v0")


def sepsis():
    with contextlib.redirect_stderr(io.StringIO()):  # the old Gym, which it imports, has a notice
        return gym.make("icu_sepsis:Sepsis/ICU-Sepsis-v2")


def mountain_car():
    return gym.wrappers.DiscretizeObservation(gym.make("MountainCar-v0"), bins=20)


# How to make each, and the episodes that score a policy.
ENVS = {
    "Gymnasium's env template": (template, 500),
    "MiniGrid Empty 8×8": (lambda: minigrid("Empty-8x8"), 2),
    "MiniGrid DoorKey 6×6": (lambda: minigrid("DoorKey-6x6"), 2),
    "Jack's car rental": (lambda: classic("JacksCarRental"), 200),
    "Stochastic windy grid": (lambda: classic("WindyGridworldKingsStochastic"), 1000),
    "KrakenCrossing": (lambda: gym.make("kraken_crossing:KrakenCrossing-v0"), 2000),
    "ICU-Sepsis": (sepsis, 4000),
    "MountainCar, 20 bins": (mountain_car, 200),
}
