"""The paper variant's guarantees: Theorems 1 to 3."""

import math
import os
import signal

import gymnasium as gym
import joblib
import numpy as np
import pytest

from pilearn_gym import (
    LearningCurve,
    PiLearningAgent,
    SimulatorEnv,
    TabularMDP,
    diagnose,
    evaluate,
    solve,
)
from pilearn_gym.agents.primal_dual import trials
from tests.agents.cast import nearly_uniform, short_runs
from tests.agents.test_guarantees import assert_true

pytestmark = short_runs


def test_theorem_2_holds_where_tau_is_near_1():
    reached = 0
    for seed in range(9):
        mdp = nearly_uniform(seed)
        found = diagnose(mdp)
        agent = PiLearningAgent(variant="paper", tau=found.tau, t_mix=found.t_mix, seed=seed)
        agent.learn(mdp, epsilon=0.1)
        assert found.tau < 1.4
        assert evaluate(mdp, mdp.mask / 3).value < solve(mdp).value - 0.1
        assert agent.num_timesteps == math.ceil(found.samples(0.1).upper)
        reached += evaluate(mdp, agent.policy).value >= solve(mdp).value - 0.1
    assert reached >= 6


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
    outcomes, run = [], trials._Trial.run
    monkeypatch.setattr(trials._Trial, "run", lambda *x: outcomes.append(run(*x)) or outcomes[-1])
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
@pytest.mark.slow
def test_workers_do_not_change_the_result(backend):
    with joblib.parallel_config(backend, n_jobs=2):
        _, parallel = boosted()
    np.testing.assert_array_equal(parallel.policy, boosted()[1].policy)


@pytest.mark.slow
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
        return agent.learn(SimulatorEnv(simulate, 2, 2), epsilon=3, delta=0.05)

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


def test_theorem_2_is_void_with_the_step_sizes_of_another_run():
    agent = PiLearningAgent(variant="paper", tau=1.3, t_mix=1, seed=0).learn(nearly_uniform(0), 100)
    with pytest.warns(UserWarning, match="fixed the step sizes"):
        agent.learn(nearly_uniform(0), epsilon=0.3)


@pytest.mark.parametrize("steps", [{"alpha": 0.01}, {"beta": 0.001}])
@pytest.mark.parametrize("delta", [None, 0.3])
def test_step_sizes_of_ones_own_void_the_theorems(steps, delta):
    agent = PiLearningAgent(variant="paper", tau=1.3, t_mix=1, seed=0, **steps)
    with pytest.warns(UserWarning, match="(does not hold|No certificate).*alpha or beta was set"):
        agent.learn(nearly_uniform(0), epsilon=0.9, delta=delta)
    assert agent.certificate is None


class Levers(gym.Env, gym.utils.EzPickle):
    """Pickling it calls the constructor again, which forgets later changes to the table."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)
    initial_state_distrib = np.ones(1)

    def __init__(self):
        gym.utils.EzPickle.__init__(self)
        self.pay(1.0, 0.0)

    def pay(self, *prizes):
        self.P = {0: {a: [(1.0, 0, prize, False)] for a, prize in enumerate(prizes)}}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = 0
        return 0, {}

    def step(self, action):
        return *self.P[0][action][0][1:], False, {}


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.slow
def test_workers_run_the_env_as_it_was_given(backend):
    env = Levers()
    env.pay(0.0, 0.5)
    agent = PiLearningAgent(variant="paper", tau=1, t_mix=1, reward_range=(0, 1), seed=0)
    with joblib.parallel_config(backend, n_jobs=2):
        agent.learn(env, epsilon=0.2, delta=0.3)
    value = agent.policy[0] @ [0, 0.5]
    assert agent.certificate.certified
    assert agent.certificate.lower <= value <= 0.5 <= agent.certificate.upper
