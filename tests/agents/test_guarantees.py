import math
import os
import signal
import warnings

import gymnasium as gym
import joblib
import numba
import numpy as np
import pytest

from pilearn_gym import (
    GenerativeWrapper,
    LearningCurve,
    PiLearningAgent,
    SimulatorEnv,
    TabularMDP,
    diagnose,
    estimate_value,
    evaluate,
    solve,
)
from pilearn_gym.agents import ModelBasedAgent
from pilearn_gym.agents.guarantees.residuals import bernstein_radius
from pilearn_gym.envs import problems
from tests import shop
from tests.agents.test_paper_variant import nearly_uniform
from tests.references import blackjack_return, random_model


def assert_true(certificate, mdp, agent):
    value, optimum = evaluate(mdp, agent.policy, agent.gamma).value, solve(mdp, agent.gamma).value
    assert certificate.lower <= value <= optimum + 1e-9 <= certificate.upper + 2e-9


@pytest.mark.parametrize("gamma", [None, 0.8])
@pytest.mark.parametrize("kind", ["sparse", "periodic", "multichain", "dense"])
def test_certificates_hold_on_random_models(kind, gamma):
    closed = 0
    for seed in range(6):
        mdp, agent = random_model(seed, kind), PiLearningAgent(seed=seed, gamma=gamma)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            agent.learn(mdp, 10**7, epsilon=0.4, delta=0.05)
        assert_true(agent.certificate, mdp, agent)
        assert agent.certificate.certified == (not caught)
        closed += agent.certificate.certified
    assert closed >= 4 or (kind, gamma) == ("multichain", None)


def test_a_hundredth_of_theorem_2s_rate():
    mdp = problems.garnet(8, 3, 8, seed=97)
    found = diagnose(mdp)
    agent = PiLearningAgent(seed=0).learn(mdp, epsilon=0.01, delta=0.05)
    assert (int(found.tau), found.t_mix) == (20, 2)
    assert agent.certificate.upper - agent.certificate.lower <= 0.01
    assert agent.num_timesteps <= found.tau**2 * 2**2 * 24 / 0.01**2 / 100
    assert_true(agent.certificate, mdp, agent)


@pytest.mark.parametrize("cls", [PiLearningAgent, ModelBasedAgent])
def test_a_terminating_problem_is_certified(cls):
    env = gym.make("FrozenLake-v1")
    agent = cls(seed=0, gamma=0.9).learn(env, epsilon=0.03)
    assert agent.certificate.certified
    assert_true(agent.certificate, TabularMDP.from_env(env), agent)


@pytest.mark.parametrize("gamma", [None, 0.5])
def test_without_a_table_all_steps_count(gamma, tmp_path):
    env = GenerativeWrapper(shop.Shop(), shop.set_stock)
    with pytest.raises(ValueError, match="reward_range"):
        PiLearningAgent().learn(env, epsilon=1)
    env.unwrapped.steps = 0
    agent = PiLearningAgent(seed=0, gamma=gamma, reward_range=(-6, 9)).learn(env, epsilon=1.5)
    assert agent.certificate.certified
    assert agent.num_timesteps == env.unwrapped.steps
    assert_true(agent.certificate, shop.table(), agent)
    agent.save(tmp_path / "a")
    assert PiLearningAgent.load(tmp_path / "a").certificate == agent.certificate
    assert agent.learn(env, 100).certificate is None


@pytest.mark.parametrize("simulate", [shop.simulate, shop.simulate_compiled])
def test_a_false_reward_range_is_caught(simulate):
    with pytest.raises(ValueError, match="outside reward_range"):
        PiLearningAgent(reward_range=(0, 1)).learn(SimulatorEnv(simulate, 8, 4), epsilon=0.1)


def test_trajectories_cannot_be_certified():
    with pytest.raises(ValueError, match="certificate must start from any state"):
        PiLearningAgent(reward_range=(-6, 9)).learn(shop.Shop(), epsilon=1)


@pytest.mark.parametrize("cap", [10, 300, 1000, 12_345, 10**6])
def test_the_cap_gives_wider_bounds_and_a_warning(cap):
    mdp = problems.garnet(8, 3, 8)
    with pytest.warns(UserWarning, match="cap of"):
        agent = PiLearningAgent(seed=0).learn(mdp, cap, epsilon=1e-4)
    assert (agent.num_timesteps, agent.certificate.certified) == (cap, False)
    assert agent.certificate.upper - agent.certificate.lower < (0.03 if cap == 10**6 else 1)
    assert_true(agent.certificate, mdp, agent)


def test_a_multichain_model_is_named_as_the_cause():
    with pytest.warns(UserWarning, match="multichain"):
        PiLearningAgent().learn(TabularMDP.from_arrays(np.eye(2), [1, 0]), 10**5, epsilon=0.1)


def test_the_bernstein_radius_on_paper():
    assert bernstein_radius(0.25, 3, 8, 2 / math.e**4) == pytest.approx(0.5 + 4)


def test_a_rare_jackpot_that_no_sample_shows_is_still_covered():
    mdp = TabularMDP.from_transitions(
        [0, 0, 0], [0, 1, 1], [0] * 3, [1, 1e-5, 1 - 1e-5], [1, 1e6, 0]
    )
    with pytest.warns(UserWarning, match="cap"):
        agent = PiLearningAgent(seed=0).learn(mdp, 5000, epsilon=0.5)
    assert agent.policy[0, 0] == 1
    assert agent.certificate.upper >= 10


def boosted(seed=0, **arguments):
    mdp = nearly_uniform(seed)
    found = diagnose(mdp)
    agent = PiLearningAgent(variant="paper", tau=found.tau, t_mix=found.t_mix, seed=seed)
    return mdp, agent.learn(mdp, **{"epsilon": 0.3, "delta": 0.1} | arguments)


@pytest.mark.parametrize("seed", range(4))
def test_theorem_3_keeps_its_word(seed, capsys):
    mdp, agent = boosted(seed)
    assert f"3 trials, {agent.num_timesteps:,} samples" in capsys.readouterr().err
    assert agent.num_timesteps > 3 * diagnose(mdp).samples(0.1).upper
    assert agent.certificate.certified
    assert_true(agent.certificate, mdp, agent)


def test_theorem_3_keeps_the_best_trial(monkeypatch):
    from pilearn_gym.agents import boosting

    outcomes, run = [], boosting._Trial.run
    monkeypatch.setattr(boosting._Trial, "run", lambda *x: outcomes.append(run(*x)) or outcomes[-1])
    _, agent = boosted(delta=0.01)
    best = max(outcomes, key=lambda outcome: outcome.value)
    assert len({outcome.value for outcome in outcomes}) == 6
    np.testing.assert_array_equal(agent.policy, best.learner.policy())


def test_theorem_3_with_a_discount():
    mdp = TabularMDP.from_transitions([0, 0], [0, 1], [0, 0], [1, 1], [1, 0.9], terminated=[1, 0])
    agent = PiLearningAgent(variant="paper", gamma=0.25, seed=0).learn(mdp, epsilon=0.5, delta=0.3)
    assert_true(agent.certificate, mdp, agent)


@pytest.mark.parametrize("delta", [None, 0.1])
def test_an_endless_budget_is_refused_unless_capped(delta):
    with pytest.raises(ValueError, match=r"e\+1\d samples.*total_timesteps"):
        boosted(epsilon=1e-5, delta=delta)
    with pytest.warns(UserWarning, match="does not hold"):
        _, agent = boosted(epsilon=1e-5, delta=delta, total_timesteps=30_000)
    assert (agent.num_timesteps, agent.certificate) == (30_000, None)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_do_not_change_the_result(backend):
    with joblib.parallel_config(backend, n_jobs=2):
        _, parallel = boosted()
    np.testing.assert_array_equal(parallel.policy, boosted()[1].policy)


def test_a_dask_worker_killed_mid_run(tmp_path):
    from dask.distributed import Client, LocalCluster

    marker, home = tmp_path / "killed", os.getpid()

    def simulate(state, action, rng):
        chance = rng.random()
        if chance < 0.01 and os.getpid() != home and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return int(chance < 0.5), float(state == action)

    def run():
        agent = PiLearningAgent(variant="paper", tau=1, t_mix=1, reward_range=(0, 1), seed=0)
        return agent.learn(SimulatorEnv(simulate, 2, 2), epsilon=0.6, delta=0.05)

    alone = run()
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
    ):
        spread = run()
    assert marker.exists()
    assert spread.num_timesteps == alone.num_timesteps
    np.testing.assert_array_equal(spread.policy, alone.policy)


def test_the_duality_gap_can_be_recorded():
    mdp = nearly_uniform(0)
    curve = LearningCurve(mdp, every=100_000)
    PiLearningAgent(variant="paper", tau=1.3, t_mix=1, seed=0).learn(mdp, 450_000, callback=curve)
    assert curve.samples == [100_000, 200_000, 300_000, 400_000, 450_000]
    assert (np.diff(curve.duality_gaps) < 0).all()
    # The proof of Theorem 2: the shortfall is at most τ times the duality gap.
    assert (solve(mdp).value - np.array(curve.values) <= 1.3 * np.array(curve.duality_gaps)).all()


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


def test_theorem_2_is_void_with_the_step_sizes_of_another_run():
    agent = PiLearningAgent(variant="paper", tau=1.3, t_mix=1, seed=0).learn(nearly_uniform(0), 100)
    with pytest.warns(UserWarning, match="fixed the step sizes"):
        agent.learn(nearly_uniform(0), epsilon=0.3)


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
