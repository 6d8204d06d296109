"""Envs that are subtly wrong get a message that names the cause, and right ones do not."""

import traceback

import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym import (
    ContinuingWrapper,
    GenerativeWrapper,
    PiLearningAgent,
    SimulatorEnv,
    TabularMDP,
)
from pilearn_gym.oracles.access import open_oracle
from tests import shop

pytestmark = pytest.mark.filterwarnings("ignore:(The policy has not settled|The env set `term)")


def learn(env, samples=5000, seed=0):
    return PiLearningAgent(seed=seed).learn(env, samples)


class Grid(gym.Env):
    observation_space, action_space = gym.spaces.MultiDiscrete([5, 5]), gym.spaces.Discrete(4)

    def __init__(self, slip=0.0):
        self.slip, self.own_generator = slip, np.random.default_rng(0)

    def reset(self, *, seed=None, options=None):
        self.row, self.column = 1, 3
        return (1, 3), {}

    def step(self, action):
        if self.own_generator.random() < self.slip:
            action = self.own_generator.integers(4)
        down, right = [(0, 1), (1, 0), (0, -1), (-1, 0)][action]
        self.row, self.column = (self.row + down) % 5, (self.column + right) % 5
        return (self.row, self.column), float(self.row == 0), False, False, {}


def setter(*names):
    return lambda env, observation: vars(env).update(zip(names, observation, strict=True))


@pytest.mark.parametrize("slip", [0, 0.2])
@pytest.mark.parametrize("names", [("column", "row"), ("row", "col")])
def test_a_setter_that_sets_another_state(names, slip):
    with pytest.raises(ValueError, match="does not set"):
        learn(GenerativeWrapper(Grid(slip), setter(*names)))


@pytest.mark.parametrize("slip", [0, 0.05, 0.3, 1])
def test_a_right_setter_is_never_refused(slip):
    env = GenerativeWrapper(Grid(slip), setter("row", "column"))
    rngs = map(np.random.default_rng, range(20))
    assert {open_oracle(env, rng, 5000).access for rng in rngs} == {"setter"}


class Walk(gym.Env):
    """Stepping on from either end leaves the space."""

    observation_space, action_space = gym.spaces.Discrete(7), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.x = (options or {}).get("state", 3)
        return self.x, {}

    def step(self, action):
        self.x += 2 * action - 1
        return self.x, float(self.x == 6), self.x in (0, 6), False, {}


def test_a_step_from_a_terminal_state_names_the_state_and_a_remedy_that_works():
    for env in (Walk(), SimulatorEnv(lambda s, a, rng: (s + 2 * a - 1, 0.0), 7, 2)):
        with pytest.raises(ValueError, match=r"state (0, action 0|6, action 1).*terminal"):
            learn(env)

    class Masked(Walk):
        action_masks = property(lambda self: [0 < self.x < 6] * 2)

    assert learn(Masked()).predict([1, 2, 3, 4, 5])[0].tolist() == [1] * 5


class Store(Walk):
    def step(self, action):
        self.x += action
        return self.x, float(action), False, False, {}


@pytest.mark.parametrize(
    "env",
    [
        Store(),
        SimulatorEnv(lambda stock, order, rng: (stock + order, 0.0), 7, 2),
        SimulatorEnv(lambda stock, order, rng: ((stock[0] + order,), 0.0), (7,), 2),
    ],
)
def test_a_stock_that_overflows_is_told_to_clip_or_mask(env):
    with pytest.raises(ValueError, match=r"Clip the state.*or mask the actions") as caught:
        learn(env)
    assert "terminated" not in "".join(traceback.format_exception_only(caught.value))


def test_a_reset_that_refuses_some_states_is_named():
    class Walled(shop.ResettableShop):
        def reset(self, *, seed=None, options=None):
            assert options != {"state": 5}, "a wall"
            return super().reset(seed=seed, options=options)

    with pytest.warns(UserWarning, match="refused state 5.*a wall"):
        assert learn(Walled()).access == "trajectories"


def test_masks_that_cannot_be_trusted():
    class StepOnly(shop.InfoMaskShop):
        def reset(self, **arguments):
            return super().reset(**arguments)[0], {}

    class Stored(shop.StrictShop):
        def info(self):
            self.stored = shop.MASK[self.stock]
            return {}

        def action_masks(self):
            return self.stored

    with pytest.raises(ValueError, match="from reset too"):
        learn(StepOnly())
    with pytest.raises(ValueError, match="update the mask"):
        learn(GenerativeWrapper(Stored(), shop.set_stock))


def test_the_old_gym_api_is_named():
    class Old(shop.Shop):
        def step(self, action):
            return *super().step(action)[:3], {}

    class Older(Old):
        def reset(self):
            return 0

    class Plain:
        reset, step = Older.reset, Older.step

    of_gym = type("TimeLimit", (Plain,), {"__module__": "gym.wrappers.time_limit"})
    for env, message in [
        (Old(), r"step must return .*truncated"),
        (Older(), "API of the old `gym`: its reset"),
        (gym.wrappers.TimeLimit(Older(), 5), "API of the old `gym`: its reset"),
        (Plain(), "no gymnasium.Env"),
        (of_gym(), "TimeLimit is an env of the old `gym`"),
    ]:
        with pytest.raises(ValueError, match=f"{message}.*shimmy.GymV21CompatibilityV0"):
            learn(env)


def test_a_table_that_the_steps_contradict_is_refused():
    class Listed(Walk):
        def __init__(self, prize):
            ends = {s: [[(1, s, 0, True)]] * 2 for s in (0, 6)}
            self.P = ends | {
                s: [[(1, j, prize * (j == 6), j in (0, 6))] for j in (s - 1, s + 1)]
                for s in range(1, 6)
            }

    assert TabularMDP.from_env(Listed(prize=1)).n_states == 7
    with pytest.raises(ValueError, match="P is wrong"):
        TabularMDP.from_env(Listed(prize=2))


def test_an_agent_that_keeps_its_discount_says_so():
    agent = learn(gym.make("FrozenLake-v1"))
    with pytest.warns(UserWarning, match="keeps the gamma=0.99"):
        agent.learn(ContinuingWrapper(gym.make("FrozenLake-v1")), 100)
