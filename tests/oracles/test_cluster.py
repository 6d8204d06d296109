"""Whole runs on a real Dask cluster, on loopback."""

import os

import joblib
import numpy as np
import pytest

from pilearn_gym import PiLearningAgent, SimulatorEnv
from pilearn_gym.agents import ModelBasedAgent

distributed = pytest.importorskip("distributed")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::pilearn_gym.UnsettledWarning", "ignore:The cap"),
]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def shop(on_a_worker=lambda state, action: None):
    home = os.getpid()

    def simulate(state, action, rng):
        if os.getpid() != home:
            on_a_worker(state, action)
        stock = min(state + action, 7)
        left = max(stock - rng.poisson(2), 0)
        return left, 3.0 * (stock - left) - action - 0.2 * left

    return SimulatorEnv(simulate, 8, 4)


def assert_same(shared, alone):
    assert shared.num_timesteps == alone.num_timesteps
    assert shared.certificate == alone.certificate
    for name in "policy", "q_values", "visits":
        assert np.array_equal(getattr(shared, name), getattr(alone, name))


@pytest.mark.parametrize(
    ("kind", "goal"),
    [(PiLearningAgent, {}), (ModelBasedAgent, {}), (PiLearningAgent, {"epsilon": 5})],
)
def test_the_same_agent_as_on_one_worker(client, tmp_path, kind, goal):
    def learn():
        env = shop(lambda state, action: state or (tmp_path / str(os.getpid())).touch())
        return kind(seed=0, reward_range=(-5, 21)).learn(env, 1501, **goal)

    with joblib.parallel_config(backend="dask"):  # which uses all its workers, unless told not to
        shared = learn()
    assert_same(shared, learn())
    assert {int(file.name) for file in tmp_path.iterdir()} == set(client.run(os.getpid).values())


def test_an_error_names_its_pair_and_leaves_a_usable_agent(client):
    agent = PiLearningAgent(seed=0)
    broken = shop(lambda state, action: 1 / (state != 5 or action != 2))
    with (
        joblib.parallel_config(backend="dask"),
        pytest.raises(ZeroDivisionError, match="state 5, action 2"),
    ):
        agent.learn(broken, 600, n_jobs=2)
    drawn = 5 * 8 + 19  # of the pilot's pairs, and of the others up to the broken one
    assert agent.num_timesteps == agent.visits.sum() == drawn
    assert_same(agent.learn(shop(), 600 - drawn), PiLearningAgent(seed=0).learn(shop(), 600))


def test_a_worker_that_is_killed_midway_changes_nothing(client, tmp_path):
    def kill_one(state, action):
        if (tmp_path / "due").exists():
            try:
                (tmp_path / "due").rename(tmp_path / "died")
            except FileNotFoundError:
                return
            os._exit(1)

    def arm(agent):
        if agent.num_timesteps > 300 and not any(tmp_path.iterdir()):
            (tmp_path / "due").touch()

    with joblib.parallel_config(backend="dask"):
        shared = PiLearningAgent(seed=0).learn(shop(kill_one), 1501, n_jobs=2, callback=arm)
    assert (tmp_path / "died").exists()
    assert_same(shared, PiLearningAgent(seed=0).learn(shop(), 1501))
