import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from hypothesis import given, settings
from hypothesis import strategies as st

from pilearn_gym import PiLearningAgent, SimulatorEnv, TabularMDP, evaluate, solve
from pilearn_gym.agents.practical import learner as practical
from pilearn_gym.envs import problems
from tests.references import dense, gap, limit_matrix, random_model, with_rewards
from tests.versions import needs_rainy_taxi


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


def test_against_a_plain_version_of_the_update():
    P, R = dense(problems.garnet(4, 3, 3))
    samples, hurry_after = [], []

    def simulate(i, a, rng):
        samples.append((i, a, int(rng.choice(4, p=P[i, a])), R[i, a] + rng.normal()))
        return samples[-1][2:]

    def note_hurry(agent):
        hurry_after.append(agent._known.learner.state.run["hurry"][0])

    note_hurry.every = 1
    agent = PiLearningAgent(seed=0, gamma=0.9)
    agent.learn(SimulatorEnv(simulate, 4, 3), 3000, callback=note_hurry)
    states, actions, successors, rewards = map(np.array, zip(*samples, strict=True))
    ends = np.flatnonzero(np.diff(3 * states + actions) < 0) + 1
    D, N, h, old_h = np.zeros((4, 3)), np.zeros((4, 3)), np.zeros(4), np.zeros(4)
    hurry = [0.0] + [hurry_after[end - 1] for end in ends]
    for k, rows in enumerate(np.split(np.arange(3000), ends)[:-1]):
        for i, a in np.ndindex(4, 3):
            mine = rows[(states[rows] == i) & (actions[rows] == a)]
            now, before = (
                (rewards[mine] + 0.9 * x[successors[mine]] - x[i]).mean() for x in (h, old_h)
            )
            N[i, a] = N[i, a] * k / (k + practical.FORGETTING) + mine.size
            D[i, a] = now + (1 - mine.size / N[i, a]) * (D[i, a] - before)
        h, old_h = h + (practical.H_STEP + practical.HURRY_STEP * hurry[k]) * D.max(axis=1), h
    assert len(ends) > 50
    np.testing.assert_allclose(agent.h, h)
    np.testing.assert_array_equal(agent.policy.argmax(axis=1), D.argmax(axis=1))
