import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.models import forked, six_arms
from pilearn_gym import PiLearningAgent, SimulatorEnv, TabularMDP, evaluate, solve
from pilearn_gym.agents.empirical.counts import SLOTS, Counts, add_batch, forget
from pilearn_gym.agents.empirical.planning import Values
from pilearn_gym.envs import problems
from pilearn_gym.oracles.oracle import Batch
from tests.agents.cast import gambler, lake, short_runs
from tests.references import (
    dense,
    gap,
    limit_matrix,
    multichain_lp,
    random_model,
    value_iteration,
    with_rewards,
)
from tests.versions import needs_rainy_taxi

pytestmark = short_runs


@pytest.mark.parametrize("env_id", [name for name in gym.registry if name.startswith("pilearn/")])
def test_every_built_in_problem_with_no_settings(env_id):
    env = gym.make(env_id)
    mdp = TabularMDP.from_env(env)
    assert gap(mdp, PiLearningAgent(seed=0).learn(env).policy) <= 0.02


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        ("Taxi-v4", {}),
        pytest.param("Taxi-v4", {"is_rainy": True}, marks=needs_rainy_taxi),
        ("CliffWalking-v1", {}),
        ("CliffWalking-v1", {"is_slippery": True}),
        ("FrozenLake-v1", {}),
        ("FrozenLake8x8-v1", {}),
        *(("FrozenLake-v1", {"desc": generate_random_map(n, seed=n)}) for n in (5, 8, 10, 12)),
    ],
)
def test_toy_text_within_three_percent(env_id, arguments):
    env = gym.make(env_id, **arguments)
    mdp, agent = TabularMDP.from_env(env), PiLearningAgent(seed=0).learn(env)
    assert (agent.access, agent.gamma) == ("table", 0.99)
    assert evaluate(mdp, agent.policy).value == pytest.approx(solve(mdp).value, rel=0.03)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6), (0.01, -500)])
@pytest.mark.parametrize("gamma", [None, 0.95])
def test_scaled_and_shifted_rewards_do_as_well(scale, shift, gamma):
    for mdp in (problems.river_swim(15), problems.access_control(), problems.service_rate()):
        changed = with_rewards(mdp, scale * mdp.rewards + shift)
        agent = PiLearningAgent(seed=0, gamma=gamma).learn(changed, 10**6)
        assert gap(mdp, agent.policy, gamma) <= 0.01


@settings(max_examples=25)
@given(st.integers(0, 1000), st.sampled_from(["sparse", "periodic", "multichain", "dense"]))
def test_random_models_of_every_structure(seed, kind):
    mdp = random_model(seed, kind)
    gains = evaluate(mdp, PiLearningAgent(seed=seed).learn(mdp).policy).state_values
    np.testing.assert_allclose(gains, solve(mdp).state_values, atol=0.05)


def test_a_long_horizon_with_few_samples():
    mdp = problems.river_swim(40)
    assert gap(mdp, PiLearningAgent(seed=0).learn(mdp, 300 * 80).policy) <= 0.001


def test_h_and_xi_approach_the_bias_and_the_stationary_distribution():
    mdp = problems.garnet(10, 3, 4)
    agent, best = PiLearningAgent(seed=0).learn(mdp, 10**7), solve(mdp)
    stationary = limit_matrix(dense(mdp)[0][np.arange(10), best.policy])[0]
    np.testing.assert_allclose(agent.h, best.bias, atol=0.01)
    np.testing.assert_allclose(agent.xi, stationary, atol=0.02)
    np.testing.assert_allclose(agent.pi.sum(axis=1), 1)


@pytest.mark.parametrize("gamma", [0.99, 0.99999, 1])
@pytest.mark.parametrize("size", ["4x4", "8x8"])
def test_frozen_lake_at_every_discount(size, gamma):
    mdp = lake(size)
    best = solve(mdp, gamma).value
    for seed in range(3):
        policy = PiLearningAgent(seed=seed, gamma=gamma).learn(mdp).policy
        assert evaluate(mdp, policy, gamma).value >= 0.98 * best


@pytest.mark.slow
def test_the_gambler_plays_timidly_when_the_odds_are_good():
    mdp = gambler(0.55, 10, 100)
    agent = PiLearningAgent(seed=0, gamma=1).learn(mdp)
    ruin = (1 - (9 / 11) ** 10) / (1 - (9 / 11) ** 100)  # 0.865569, by stakes of 1
    assert evaluate(mdp, agent.policy, 1).value == pytest.approx(ruin, rel=0.02)


@pytest.mark.parametrize("steer", [True, False])
@pytest.mark.parametrize(
    ("mdp", "per_pair"),
    [(forked(problems.river_swim(20), stay=0.9), 300), (six_arms(), 1000)],
    ids=["sticky RiverSwim", "SixArms"],
)
def test_rare_moves_with_few_samples(mdp, per_pair, steer):
    agents = (PiLearningAgent(seed=seed, steer=steer) for seed in range(8))
    gaps = [gap(mdp, agent.learn(mdp, per_pair * mdp.mask.size).policy) for agent in agents]
    assert np.mean(gaps) <= 0.05


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(2, SLOTS), st.sampled_from([0.5, 0.95, None]))
def test_with_few_successors_it_solves_the_counted_model(seed, S, gamma):
    P, R = dense(problems.garnet(S, 3, S, seed))
    counts, rewards = np.zeros((S, 3, S)), np.zeros((S, 3))

    def simulate(i, a, rng):
        j = int(rng.random() * S) if rng.random() < 0.5 else P[i, a].argmax()
        reward = R[i, a] + rng.normal()
        if counts.sum() < 2700:  # the last tenth is the check sample
            counts[i, a, j] += 1
            rewards[i, a] += reward
        return j, reward

    agent = PiLearningAgent(seed=seed, gamma=gamma)
    agent.learn(SimulatorEnv(simulate, S, 3), 3000)
    n = counts.sum(axis=2)
    P, R = counts / n[..., None], rewards / n
    if gamma is None:  # then h solves g + h = max(r + Ph)
        q = R - multichain_lp(P, R)[:, None] + P @ agent.h
    else:
        q = value_iteration(P, R, gamma)
    np.testing.assert_allclose(agent.q_values, q, atol=1e-4)
    np.testing.assert_allclose(agent.h, q.max(axis=1), atol=1e-4)
    np.testing.assert_array_equal(agent.policy.argmax(axis=1), q.argmax(axis=1))


@given(st.integers(0, 10**6), st.integers(SLOTS + 1, 60), st.sampled_from([0.5, 1.0]))
def test_with_many_successors_the_slots_keep_the_sample_mean(seed, S, gamma):
    rng, slots = np.random.default_rng(seed), Counts.of(S, 1, gamma)
    slots.h[:] = rng.standard_cauchy(S)  # outliers, so that slots are joined too
    successors = np.r_[rng.permutation(S), rng.integers(S, size=200)]
    rewards, ended = rng.normal(5, 2, successors.size), rng.random(successors.size) < 0.1
    batch = Batch.empty(successors.size)
    batch.states[:] = batch.actions[:] = 0
    batch.next_states[:], batch.rewards[:], batch.terminated[:] = successors, rewards, ended
    add_batch(slots, batch, -1)

    weights, q, _ = Values.near(slots, gamma, 0.0).operator.measure(slots.h, gamma, slice(0, 1))
    assert weights.item() == successors.size
    assert q.item() == pytest.approx((rewards + gamma * slots.h[successors] * ~ended).mean())


@given(st.integers(0, 10**6), st.sampled_from([0.5, 1.0]))
def test_rewards_by_slot_give_the_sample_variance_of_the_target(seed, gamma):
    rng, counts = np.random.default_rng(seed), Counts.of(SLOTS, 1, gamma).with_slot_rewards()
    counts.h[:], batch = rng.normal(20, 3, SLOTS), Batch.empty(200)
    batch.states[:] = batch.actions[:] = 0
    batch.next_states[:], batch.terminated[:] = rng.integers(SLOTS, size=200), rng.random(200) < 0.1
    ahead = gamma * counts.h[batch.next_states] * ~batch.terminated
    batch.rewards[:] = rng.normal(5 - ahead)
    add_batch(counts, batch, -1)

    measured = Values.near(counts, gamma, 0.0).operator.measure(counts.h, gamma, slice(0, 1))
    expected = pytest.approx(np.var(batch.rewards + ahead), rel=1e-2)
    assert (measured[2].item(), counts.moments()[2][0]) == (expected, expected)


@given(st.integers(0, 10**6))
def test_rewards_by_slot_add_up_through_aggregation_and_forgetting(seed):
    rng, counts = np.random.default_rng(seed), Counts.of(40, 1, 0.9).with_slot_rewards()
    counts.h[:], batch = rng.standard_cauchy(40), Batch.empty(200)
    batch.states[:] = batch.actions[:] = batch.terminated[:] = 0
    batch.next_states[:], batch.rewards[:] = rng.integers(40, size=200), rng.normal(5, 2, 200)
    add_batch(counts, batch, -1)
    forget(counts, 2.0)
    assert counts.rewards.sum() == pytest.approx(counts.pairs["total"][0])
