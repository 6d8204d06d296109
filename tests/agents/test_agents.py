"""What every agent promises."""

import os
import pickle
import random
import signal
import threading

import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym import PiLearningAgent, SimulatorEnv, TabularMDP
from pilearn_gym.agents import ModelBasedAgent
from pilearn_gym.envs import problems
from tests import shop
from tests.agents.cast import ACCESS_CONTROL, AGENTS, WeighedShop, every_agent, short_runs
from tests.references import dense, multichain_lp, value_iteration

pytestmark = short_runs


@pytest.mark.parametrize(
    ("P", "R"), [([[1.0]], [2]), (np.ones((1, 3, 1)), [5]), ([[0, 1], [1, 0]], [0, 0])]
)
@pytest.mark.filterwarnings("error")
@every_agent
def test_degenerate_models(make, P, R):
    agent = make(seed=0).learn(TabularMDP.from_arrays(P, R), 2000)
    np.testing.assert_allclose(agent.policy.sum(axis=1), 1)
    assert np.isfinite([agent.h, agent.xi]).all()


@every_agent
def test_a_seed_fixes_the_result_and_global_state_is_untouched(make):
    before = pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002
    first, same, other = (make(seed=seed).learn(ACCESS_CONTROL, 12_345) for seed in (1, 1, 2))
    assert first.num_timesteps == 12_345
    assert np.array_equal(first.h, same.h)
    assert not np.array_equal(first.h, other.h)
    assert not first.policy[~ACCESS_CONTROL.mask].any()
    assert before == pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002


def test_two_calls_equal_one():
    split = PiLearningAgent(seed=0).learn(ACCESS_CONTROL, 777).learn(ACCESS_CONTROL, 9223)
    np.testing.assert_array_equal(split.h, PiLearningAgent(seed=0).learn(ACCESS_CONTROL, 10_000).h)


@every_agent
def test_another_problem_is_refused_and_nothing_is_lost(make):
    agent = make(seed=0).learn(shop.table(), 2000)
    policy = agent.policy
    for other, message in [
        (ACCESS_CONTROL, "8 states"),
        (shop.table(masked=True), "other actions"),
    ]:
        with pytest.raises(ValueError, match=message):
            agent.learn(other, 100)
    np.testing.assert_array_equal(agent.policy, policy)


def test_predict_gives_a_scalar_for_a_scalar():
    env = gym.make("FrozenLake-v1")
    agent = PiLearningAgent(seed=0).learn(env, 10**5)
    observation, _ = env.reset(seed=0)
    for form in (observation, np.int32(observation), np.array(observation)):
        action, state = agent.predict(form)
        assert (np.isscalar(action), state) == (True, None)
    assert env.step(action)[0] in env.observation_space
    assert agent.predict(np.array([0]))[0].shape == (1,)
    with pytest.raises(ValueError, match="16 is not in the observation space"):
        agent.predict([0, 16])


@pytest.mark.parametrize("name", ["practical", "adaptive", "uniform", "phased", "differential"])
def test_q_values_are_near_the_true_ones(name):
    mdp = shop.table(masked=True)
    P, R = dense(mdp)
    q = value_iteration(P, np.where(shop.MASK, R, -np.inf), 0.8)
    agent = AGENTS[name](seed=0, gamma=0.8).learn(mdp, 10**6)
    np.testing.assert_allclose(agent.q_values, q, atol=0.4)  # and −∞ in the same places
    np.testing.assert_allclose(agent.q_values.max(axis=1), agent.h, atol=1e-6)
    np.testing.assert_array_equal(agent.q_values.argmax(axis=1), agent.policy.argmax(axis=1))


def test_q_values_of_average_reward_leave_out_the_gain():
    P, R = dense(mdp := problems.garnet(10, 3, 4))
    agent = PiLearningAgent(seed=0).learn(mdp, 10**6)
    np.testing.assert_allclose(agent.q_values, R - multichain_lp(P, R)[0] + P @ agent.h, atol=0.05)


@every_agent
def test_visits_are_the_samples_that_the_env_saw(make):
    counts = np.zeros((8, 4), int)

    def simulate(state, action, rng):
        counts[state, action] += 1
        return shop.simulate(state, action, rng)

    env = SimulatorEnv(simulate, 8, 4)
    agent = make(seed=0, reward_range=(-10, 10)).learn(env, 3001)
    np.testing.assert_array_equal(agent.visits, counts)
    assert counts.sum() == 3001


def test_a_pair_never_tried_has_no_q_value():
    agent = PiLearningAgent(seed=0).learn(shop.Shop(), 40)
    assert (agent.visits == 0).any()
    np.testing.assert_array_equal(agent.q_values == -np.inf, agent.visits == 0)


def test_index_of_a_grid_of_states():
    env = SimulatorEnv(
        lambda state, action, rng: (state, float(action == sum(state) % 2)), (3, 4), 2
    )
    agent = PiLearningAgent(seed=0).learn(env, 1000)
    assert agent.index((1, 2)) == 6
    assert agent.index(np.array([[0, 1], [2, 3]])).tolist() == [1, 11]
    for state in np.ndindex(3, 4):
        assert agent.policy[agent.index(state), sum(state) % 2] == 1


def test_index_of_states_numbered_as_met():
    agent = PiLearningAgent(seed=0).learn(WeighedShop(), 20_000)
    weights = [WeighedShop.weigh(stock) for stock in range(8)]
    rows = [agent.index(weight) for weight in weights]
    assert sorted(rows) == list(range(len(agent.h)))
    assert (np.diff(agent.h[rows[3:]]) > 0).all()  # stock that is paid for is worth having
    assert agent.policy[rows].argmax(axis=1).tolist() == [agent.predict(w)[0] for w in weights]
    with pytest.raises(ValueError, match="never met"):
        agent.index(WeighedShop.weigh(99))


def test_ctrl_c_leaves_a_usable_agent():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    for _ in range(10):
        agent = PiLearningAgent(seed=0).learn(ACCESS_CONTROL, 10**5)
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            agent.learn(ACCESS_CONTROL, 10**10)
        if agent._trained().round.left:  # a plan that was interrupted is made again, from a new h
            break
    more = agent.num_timesteps // 2
    whole = PiLearningAgent(seed=0).learn(ACCESS_CONTROL, agent.num_timesteps + more)
    np.testing.assert_array_equal(agent.learn(ACCESS_CONTROL, more).h, whole.h)


def test_the_bar_shows_only_when_asked_or_at_a_terminal(capsys, monkeypatch):
    PiLearningAgent().learn(ACCESS_CONTROL, 1000)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    PiLearningAgent().learn(ACCESS_CONTROL, 1000)
    assert "average reward, table: 100%" in capsys.readouterr().err


def test_a_function_can_stop_the_run():
    agent = PiLearningAgent().learn(
        ACCESS_CONTROL, callback=lambda agent: agent.num_timesteps < 5000
    )
    assert agent.num_timesteps == 5000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PiLearningAgent(variant="best"), "variant"),
        (lambda: PiLearningAgent(gamma=1.1), "gamma"),
        (lambda: PiLearningAgent(tau=0.5), "tau"),
        (lambda: PiLearningAgent(seed=-1), "seed"),
        (lambda: PiLearningAgent(reward_range=(1, 0)), "reward_range"),
        (lambda: ModelBasedAgent(sampling="clever"), "sampling"),
        (lambda: PiLearningAgent().predict(0), "learn"),
        (lambda: PiLearningAgent().learn(ACCESS_CONTROL, -5), "total_timesteps"),
        (lambda: PiLearningAgent().learn(ACCESS_CONTROL, 2.5), "total_timesteps"),
        (lambda: PiLearningAgent().learn(ACCESS_CONTROL, epsilon=0), "epsilon"),
        (lambda: PiLearningAgent().learn(ACCESS_CONTROL, delta=0.1), "epsilon too"),
        (lambda: PiLearningAgent().learn(ACCESS_CONTROL, epsilon=1, delta=1), "delta"),
        (lambda: PiLearningAgent().learn(ACCESS_CONTROL, callback=3), "callback"),
        (
            lambda: PiLearningAgent(reward_range=(0, 1)).learn(ACCESS_CONTROL),
            "outside reward_range",
        ),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
