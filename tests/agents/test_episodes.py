"""An objective that does not fit the env's episodes, or an env that has changed, is pointed out."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from pilearn_gym import (
    GenerativeWrapper,
    PiLearningAgent,
    SimulatorEnv,
    TabularEnv,
    TabularMDP,
    UnsettledWarning,
    estimate_value,
)
from pilearn_gym.agents import ModelBasedAgent
from pilearn_gym.envs import LostSales, garnet
from tests.agents.cast import ACCESS_CONTROL, Walked, with_clock

pytestmark = pytest.mark.filterwarnings("error")

# A plant costs 8 and then pays 1 a step. Five are worth building, but not with 8 steps left.
PLANTS = TabularMDP.from_function(
    lambda plants, build: [(1, min(plants + build, 5), plants - 8.0 * build)], 0, range(2)
)


@pytest.mark.parametrize("env", [TabularEnv(PLANTS), Walked(PLANTS)], ids=["table", "walked"])
def test_a_time_limit_that_decides_the_answer(env, tmp_path):
    with pytest.warns(UserWarning, match="8 steps it earns about -15, where 0 is possible"):
        agent = PiLearningAgent(seed=0).learn(TimeLimit(env, 8), 20_000)
    agent.save(tmp_path / "agent")
    assert agent.report.settled
    assert "TimeAwareObservation" in str(PiLearningAgent.load(tmp_path / "agent").report)


def test_the_advice_on_a_time_limit_works():
    env = with_clock(Walked(PLANTS), 12)
    agent = PiLearningAgent(gamma=1, seed=0).learn(env, 50_000)
    assert estimate_value(env, agent, 1200).value == 3 + 2 + 1
    assert estimate_value(env, agent, 1200, gamma=1).value == 3 + 2 + 1


@pytest.mark.parametrize("lanes", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.slow
def test_the_advice_works_in_a_vector_env(lanes):
    def make():
        return with_clock(Walked(PLANTS), 12)

    envs = lanes([make] * 2)
    agent = PiLearningAgent(gamma=1, seed=0).learn(envs, 30_000)
    envs.close()
    assert estimate_value(make(), agent, 1200).value == 3 + 2 + 1


@pytest.mark.parametrize(("gamma", "limit"), [(None, 500), (0.99, 8)])
def test_a_long_limit_or_a_chosen_discount_gets_no_remark(gamma, limit):
    env = TimeLimit(TabularEnv(PLANTS), limit)
    assert not PiLearningAgent(gamma=gamma, seed=0).learn(env, 20_000).report.remarks


def test_the_default_discount_sells_too_soon():
    def sale(week, sell):
        return [(1, week + 1, 100 * 1.008**week * sell, bool(sell) or week == 51)]

    mdp = TabularMDP.from_function(sale, 0, range(2))
    with pytest.warns(UserWarning, match="about 100, where 150.1 is possible. .* pass gamma=1"):
        PiLearningAgent(seed=0).learn(mdp, 20_000)
    report = PiLearningAgent(gamma=1, seed=0).learn(mdp, 20_000).report
    assert report.value == pytest.approx(100 * 1.008**51)


class Tank(gym.Env):
    """Filling pays, and at the brim the env says `ending`, and shows `brim`."""

    observation_space, action_space = gym.spaces.Discrete(4), gym.spaces.Discrete(2)

    def __init__(self, ending, brim=3):
        self.ending, self.brim = ending, brim

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = 0
        return 0, {}

    def step(self, action):
        self.level = min(self.level + action * (self.np_random.random() < 0.5), 3)
        ends = self.ending if self.level == 3 else None
        shown = self.brim if ends else int(self.level)
        return shown, action - 0.25, ends == "terminated", ends == "truncated", {}


def settable(env):
    return GenerativeWrapper(env, lambda tank, level: setattr(tank, "level", level))


def in_lanes(env):
    return gym.vector.SyncVectorEnv([lambda: Tank(env.ending, env.brim)] * 2)


@pytest.mark.parametrize("wrap", [gym.Wrapper, settable, in_lanes])
def test_truncation_that_the_state_decides(wrap):
    with pytest.warns(UserWarning, match="truncated|not settled") as caught:
        PiLearningAgent(seed=0).learn(wrap(Tank("truncated")), 5000)
    assert "`truncated` whenever it reaches state 3" in str(caught[0].message)


@pytest.mark.parametrize("limit", [1, 2, 8, 50])
def test_truncation_by_the_clock_is_not_taken_for_that(limit):
    agent = PiLearningAgent(gamma=0.9, seed=0).learn(settable(TimeLimit(Tank(None), limit)), 5000)
    assert not agent.report.remarks


@pytest.mark.parametrize(
    ("wrap", "brim"),
    [(gym.Wrapper, 4), (gym.Wrapper, None), (settable, -1), (settable, [9]), (in_lanes, 4)],
)
def test_the_observation_after_a_termination_may_be_anything(wrap, brim):
    agent = PiLearningAgent(gamma=1, seed=0).learn(wrap(Tank("terminated", brim)), 20_000)
    assert agent.report.value == pytest.approx(6 * 0.75, abs=0.15)


@pytest.mark.parametrize("wrap", [gym.Wrapper, settable, in_lanes])
def test_the_observation_after_a_truncation_may_not(wrap):
    with pytest.raises(ValueError, match="not in the observation space"):
        PiLearningAgent(seed=0).learn(wrap(Tank("truncated", 4)), 5000)


@pytest.mark.parametrize("make", [PiLearningAgent, ModelBasedAgent])
def test_going_on_with_other_dynamics_is_flagged_for_good(make, tmp_path):
    agent = make(seed=0).learn(gym.make("FrozenLake-v1", is_slippery=False), 200_000)
    for _ in range(2):
        with pytest.warns(UnsettledWarning, match="the env has changed"):
            agent.learn("FrozenLake-v1", 20_000)
        agent.save(tmp_path / "agent")
        agent = make.load(tmp_path / "agent")


def test_going_on_with_other_prices_is_flagged():
    def stall(price):
        def simulate(stock, order, rng):
            sold = min(stock := min(stock + order, 20), rng.poisson(6))
            return stock - sold, price * sold - order

        return SimulatorEnv(simulate, 21, 8)

    agent = PiLearningAgent(seed=0).learn(stall(3.0), 50_000)
    with pytest.warns(UnsettledWarning, match="the env has changed"):
        agent.learn(stall(1.2), 50_000)


def test_a_short_second_run_shows_a_change_in_a_deterministic_env():
    def ring(stride):
        return SimulatorEnv(lambda i, a, rng: ((i + a * stride) % 20, float(i == 7)), 20, 2)

    agent = PiLearningAgent(seed=0).learn(ring(1), 2000)
    with pytest.warns(UnsettledWarning, match="the env has changed"):
        agent.learn(ring(2), 700)


@pytest.mark.parametrize("steer", [True, False])
@pytest.mark.parametrize("env", [ACCESS_CONTROL, LostSales(), Walked(garnet())])
def test_going_on_with_the_same_env_is_not(env, steer):
    agent = PiLearningAgent(steer=steer, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnsettledWarning)
        for samples in np.array([1, 3, 10, 1]) * 10_000:
            agent.learn(env, samples)
    assert "has changed" not in str(agent.report)
