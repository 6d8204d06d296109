import math

import gymnasium as gym
import numba
import numpy as np
import pytest

from pilearn_gym import PiLearningAgent, SimulatorEnv, TabularMDP, estimate_value, evaluate, solve
from tests import shop
from tests.references import blackjack_return

pytestmark = pytest.mark.filterwarnings("ignore::pilearn_gym.UnsettledWarning")


def test_lemma_3_on_a_sticky_chain():
    flip = numba.njit(lambda s, a, rng: (1 - s if rng.random() < 0.02 else s, float(s)))
    estimates = [
        estimate_value(
            SimulatorEnv(flip, 2, 1), [0, 0], epsilon=0.02, t_mix=17, reward_range=(0, 1), seed=seed
        )
        for seed in range(20)
    ]
    assert all(estimate.lower <= 0.5 <= estimate.upper for estimate in estimates)
    assert estimates[0].samples == pytest.approx(4.5 * 17 * math.log(40) / 0.02**2, abs=32)


@pytest.mark.parametrize("gamma", [None, 0.9])
@pytest.mark.parametrize("make", [shop.table, shop.Shop, shop.ResettableShop])
def test_simulated_values_match_exact_ones(make, gamma):
    policy = np.random.default_rng(0).dirichlet(np.ones(4), 8)
    estimate = estimate_value(make(), policy, 30_000, gamma=gamma, delta=0.001, seed=0)
    exact = evaluate(shop.table(), policy, gamma).value
    assert estimate.lower < exact < estimate.upper < estimate.lower + 1


def test_a_simulated_value_follows_termination():
    policy = (np.arange(32) < 17).repeat(22)
    estimate = estimate_value("Blackjack-v1", policy, 20_000, delta=0.001, seed=0)
    assert estimate.gamma == 0.99
    assert estimate.lower < blackjack_return(lambda total, *_: total < 17, 0.99) < estimate.upper


class Ramp(gym.Env):
    """Pays 1 a step from the tenth step on, and cannot be put in a state."""

    observation_space, action_space = gym.spaces.Discrete(11), gym.spaces.Discrete(1)
    truncates = False

    def reset(self, *, seed=None, options=None):
        self.x = 0
        return 0, {}

    def step(self, action):
        paid, self.x = self.x == 10, min(self.x + 1, 10)
        return self.x, float(paid), False, self.truncates and paid, {}


@pytest.mark.parametrize(("gamma", "value"), [(None, 1), (0.95, 0.95**10 / 0.05)])
def test_a_time_limit_does_not_cut_an_estimate_short(gamma, value):
    env = gym.wrappers.TimeLimit(Ramp(), 20)
    assert estimate_value(env, [0] * 11, 5000, gamma=gamma).value == pytest.approx(value, abs=0.01)
    env.reset()
    assert [env.step(0)[3] for _ in range(20)] == [False] * 19 + [True]
    env.unwrapped.truncates = True
    with pytest.warns(UserWarning, match="truncates its episodes itself"):
        estimate_value(env, [0] * 11, 5000, gamma=gamma)


def lake_return(actions, steps, gamma=1.0):
    """Backward induction on Gymnasium's own table."""
    P, values = gym.make("FrozenLake-v1").unwrapped.P, np.zeros(16)
    for _ in range(steps):
        values = [
            sum(p * (r + gamma * values[j] * (not ends)) for p, j, r, ends in P[i][actions[i]])
            for i in range(16)
        ]
    return values[0]


@pytest.fixture(scope="module")
def skater():
    return PiLearningAgent(seed=0).learn("FrozenLake-v1", 200_000)


@pytest.mark.parametrize(
    ("asked", "steps", "gamma"),
    [
        ({}, 100, 1),
        ({"episode_return": True, "gamma": 0.95}, 100, 0.95),
        ({"episode_return": False}, 3000, 0.99),
        ({"gamma": 1}, 3000, 1),
    ],
)
def test_an_agent_on_frozen_lake(skater, asked, steps, gamma):
    found = estimate_value("FrozenLake-v1", skater, delta=0.001, seed=0, **asked)
    exact = lake_return(skater.policy.argmax(axis=1), steps, gamma)
    assert found.lower < exact < found.upper < found.lower + 0.07
    assert (found.gamma, found.episodes is not None) == (gamma, steps == 100)


def test_an_array_keeps_its_discount_unless_episodes_are_asked_for(skater):
    assert estimate_value("FrozenLake-v1", skater.policy, 20_000).gamma == 0.99
    played = estimate_value("FrozenLake-v1", skater.policy, 5000, episode_return=True, seed=0)
    assert played == estimate_value("FrozenLake-v1", skater, 5000, seed=0)
    assert played.samples == 5000
    assert f"mean return of {played.episodes} episodes" in str(played)


def test_the_episodes_are_those_that_a_recorder_sees(skater):
    env = gym.wrappers.RecordEpisodeStatistics(gym.make("FrozenLake-v1"), buffer_length=1000)
    found = estimate_value(env, skater, 5000, seed=0)
    assert (found.episodes, found.value) == (len(env.return_queue), np.mean(env.return_queue))


def test_no_episode_is_dropped_midway(skater):
    monitor = pytest.importorskip("stable_baselines3.common.monitor")
    env = monitor.Monitor(gym.make("FrozenLake-v1"), allow_early_resets=False)
    assert estimate_value(env, skater, 2000).value == np.mean(env.get_episode_rewards())


def test_a_vector_env_gives_the_episode_return(skater):
    lakes = gym.make_vec("FrozenLake-v1", 8, vectorization_mode="sync", max_episode_steps=30)
    found = estimate_value(lakes, skater, 30_000, delta=0.001, seed=0)
    assert found.lower < lake_return(skater.policy.argmax(axis=1), 30) < found.upper
    assert found.samples == 30_000


@pytest.mark.parametrize("gamma", [None, 0.9])
@pytest.mark.parametrize("make", [shop.table, shop.InfoMaskShop, shop.MethodMaskShop])
def test_where_no_episode_ends_an_agent_is_scored_on_its_own_objective(make, gamma):
    agent = PiLearningAgent(gamma=gamma, seed=0).learn(make(), 3000)
    found = estimate_value(make(), agent, 32_000, delta=0.001, seed=0)
    assert (found.gamma, found.samples) == (gamma, 32_000)
    assert found.lower < evaluate(shop.table(), agent.policy, gamma).value < found.upper


class Corridor(gym.Env):
    """Each step costs 1, until the door at 5. The position is a float, in an unbounded Box."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.x = (options or {}).get("at", 0)
        return np.array([self.x / 2]), {}

    def step(self, action):
        self.x = self.x + 1 if action else max(self.x - 1, min(self.x, 0))
        return np.array([self.x / 2]), -1.0, self.x == 5, False, {}


@pytest.mark.parametrize("gamma", [None, 1])
@pytest.mark.parametrize("at", [0, 3, -4])
def test_states_that_are_numbered_as_they_are_met(at, gamma):
    agent = PiLearningAgent(gamma=0.9, seed=0).learn(Corridor(), 2000)
    policy = agent.policy
    found = estimate_value(Corridor(), agent, 500, gamma=gamma, reset_options={"at": at})
    assert (found.lower, found.upper) == (at - 5, at - 5)  # unmet states copy action 1
    np.testing.assert_array_equal(agent.policy, policy)
    with pytest.raises(ValueError, match="Pass the agent"):
        estimate_value(Corridor(), policy)


@pytest.mark.parametrize("episode_return", [True, False])
def test_episodes_that_never_end_are_cut_with_a_warning(episode_return):
    mdp = TabularMDP.from_transitions([0, 0], [0, 1], [0, 0], [1, 1], [-1, 0], terminated=[0, 1])
    with pytest.warns(UserWarning, match="8 of the episodes had not ended after 100 steps"):
        found = estimate_value(mdp, [0], 800, gamma=1, episode_return=episode_return)
    assert found.value == -100


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"gamma": 1, "epsilon": 0.1}, "does not cover total reward"),
        ({"episode_return": True, "epsilon": 0.1}, "does not cover the episode return"),
        ({"episode_return": True, "gamma": 2}, "gamma must be"),
        ({"total_timesteps": 5}, "too few for two episodes"),
        ({"env": "FrozenLake8x8-v1"}, "16 states"),
        ({"policy": PiLearningAgent()}, "has not learned"),
        ({"policy": solve(shop.table())}, "pass its .policy"),
    ],
)
def test_what_cannot_be_estimated_is_refused(skater, asked, message):
    with pytest.raises(ValueError, match=message):
        estimate_value(**{"env": "FrozenLake-v1", "policy": skater, "seed": 0} | asked)


def test_an_array_keeps_its_rows_on_a_vast_grid():
    env = Ramp()
    env.observation_space = gym.spaces.Discrete(1_100_000)
    assert estimate_value(env, np.zeros(1_100_000, int), 5000).value == pytest.approx(1, abs=0.01)
