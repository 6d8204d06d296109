import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym import SimulatorEnv, TabularMDP, evaluate, solve
from pilearn_gym.agents import ModelBasedAgent, PhasedQAgent
from pilearn_gym.agents.baselines.greedy import greedy_actions
from pilearn_gym.envs import problems
from tests import shop
from tests.agents.cast import (
    BASELINES,
    gambler,
    lake,
    short_runs,
)
from tests.references import gap

pytestmark = short_runs


@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.parametrize(
    "env_id", ["pilearn/Garnet-v0", "pilearn/AccessControl-v0", "FrozenLake-v1"]
)
def test_baselines_reach_a_small_gap(name, env_id):
    env = gym.make(env_id)
    assert gap(TabularMDP.from_env(env), BASELINES[name](seed=0).learn(env).policy) <= 0.02


def test_the_uniform_plug_in_samples_all_pairs_alike():
    counts = np.zeros((8, 4))

    def simulate(state, action, rng):
        np.add.at(counts, (state, action), 1)
        return shop.simulate(state, action, rng)

    ModelBasedAgent(sampling="uniform").learn(
        SimulatorEnv(simulate, 8, 4, vectorized=True), 32 * 300
    )
    assert (counts == 300).all()


@pytest.mark.parametrize(
    ("name", "make_env", "samples"),
    [
        *((name, shop.ResettableInfoMaskShop, 50_000) for name in BASELINES),
        *((name, shop.InfoMaskShop, 30_000) for name in ("adaptive", "uniform", "differential")),
    ],
)
@pytest.mark.slow
def test_baselines_share_the_oracles(name, make_env, samples):
    # The runners-up have gaps of 0.08 and 0.12. With no model, up to one run in four picks one.
    seeds = range(1 if name in ("adaptive", "uniform") else 6)
    agents = (BASELINES[name](seed=seed).learn(make_env(), samples) for seed in seeds)
    assert np.mean([gap(shop.table(masked=True), agent.policy) for agent in agents]) <= 0.05


@pytest.mark.parametrize("name", ["phased", "randomized"])
def test_methods_with_phases_refuse_trajectories(name):
    with pytest.raises(ValueError, match="GenerativeWrapper"):
        BASELINES[name]().learn(shop.Shop())


@pytest.mark.parametrize("size", ["4x4", "8x8"])
@pytest.mark.parametrize(
    ("name", "gamma"),
    [("randomized", 0.99), *((name, 1) for name in BASELINES)],
)
def test_a_near_tie_never_goes_to_a_loop(name, gamma, size):
    mdp = lake(size)
    for seed in range(2):
        agent = BASELINES[name](seed=seed, gamma=gamma).learn(mdp, 20_000 * mdp.mask.size)
        assert evaluate(mdp, agent.policy, gamma).value >= 0.95 * solve(mdp, gamma).value


@pytest.mark.parametrize(
    ("q", "expected"),
    [
        ([[1.0, 0.9], [1.0, 0.5]], [1, 0]),  # the cheaper way out is taken, and only that one
        ([[1.0, 0.5], [1.0, 0.9]], [0, 1]),
        ([[1.0, 0.5], [0.9, 1.0]], [0, 1]),  # greedy leaves already
        ([[1.0, -0.1], [1.0, -np.inf]], [0, 0]),  # circling for nothing beats a loss
        ([[0.0, -1.0], [0.0, -1.0]], [0, 0]),
    ],
)
def test_the_way_out_of_an_idle_loop(q, expected):
    # Action 0 swaps the two states for nothing, and action 1 ends the episode.
    mdp = TabularMDP.from_transitions(
        [0, 0, 1, 1],
        [0, 1, 0, 1],
        [1, 0, 0, 1],
        [1] * 4,
        [0, 1, 0, 1],
        terminated=[False, True] * 2,
    )
    learner = PhasedQAgent(gamma=1).learn(mdp, 100)._trained()
    assert greedy_actions(np.array(q), learner.problem, learner.model.counts).tolist() == expected


@pytest.mark.parametrize("name", BASELINES)
def test_waiting_for_nothing_does_not_hide_the_total_reward(name):
    mdp = gambler(0.4, 5, 20)
    agent = BASELINES[name](seed=0, gamma=1).learn(mdp)
    bold = 0.4**2  # double twice
    assert evaluate(mdp, agent.policy, 1).value == pytest.approx(bold, rel=0.1)


def test_the_plug_in_keeps_rewards_by_slot_only_while_it_is_small(monkeypatch):
    mdp = problems.garnet(50, 2, 30, seed=0)

    def learned():
        return ModelBasedAgent(sampling="uniform", seed=0).learn(mdp, 30_000)

    small = learned()
    monkeypatch.setattr("pilearn_gym.agents.empirical.model._SMALL", 1000)
    large = learned()
    assert small._trained().model.counts.rewards.size > 0
    assert large._trained().model.counts.rewards.size == 0
    assert large.q_values == pytest.approx(small.q_values)
