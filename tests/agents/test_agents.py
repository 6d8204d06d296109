"""What every agent promises."""

import json
import os
import pickle
import random
import signal
import threading
import zipfile
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym import PiLearningAgent, SimulatorEnv, TabularMDP
from pilearn_gym.agents import DifferentialQAgent, ModelBasedAgent, PhasedQAgent, RandomizedVIAgent
from pilearn_gym.envs import problems
from tests import shop
from tests.references import gap

BASELINES = {
    "adaptive": ModelBasedAgent,
    "uniform": partial(ModelBasedAgent, sampling="uniform"),
    "phased": PhasedQAgent,
    "randomized": RandomizedVIAgent,
    "differential": DifferentialQAgent,
}
AGENTS = BASELINES | {
    "practical": PiLearningAgent,
    "paper": partial(PiLearningAgent, variant="paper", tau=9, t_mix=2),
}
ACCESS_CONTROL = problems.access_control()
DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(params=AGENTS)
def make(request):
    return AGENTS[request.param]


@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.parametrize(
    "env_id", ["pilearn/Garnet-v0", "pilearn/AccessControl-v0", "FrozenLake-v1"]
)
def test_baselines_reach_a_small_gap(name, env_id):
    env = gym.make(env_id)
    assert gap(TabularMDP.from_env(env), BASELINES[name](seed=0).learn(env).policy) <= 0.02


@pytest.mark.parametrize("name", BASELINES)
def test_baselines_share_the_oracles(name):
    agent = BASELINES[name](seed=0).learn(shop.ResettableInfoMaskShop(), 50_000)
    assert gap(shop.table(masked=True), agent.policy) <= 0.05
    if name in ("phased", "randomized"):
        with pytest.raises(ValueError, match="GenerativeWrapper"):
            BASELINES[name]().learn(shop.Shop())
    else:
        agent = BASELINES[name](seed=0).learn(shop.InfoMaskShop(), 30_000)
        assert gap(shop.table(masked=True), agent.policy) <= 0.05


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
    ("P", "R"), [([[1.0]], [2]), (np.ones((1, 3, 1)), [5]), ([[0, 1], [1, 0]], [0, 0])]
)
@pytest.mark.filterwarnings("error")
def test_degenerate_models(make, P, R):
    agent = make(seed=0).learn(TabularMDP.from_arrays(P, R), 2000)
    np.testing.assert_allclose(agent.policy.sum(axis=1), 1)
    assert np.isfinite([agent.h, agent.xi]).all()


def test_a_seed_fixes_the_result_and_global_state_is_untouched(make):
    before = pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002
    first, same, other = (make(seed=seed).learn(ACCESS_CONTROL, 12_345) for seed in (1, 1, 2))
    assert first.num_timesteps == 12_345
    assert np.array_equal(first.h, same.h)
    assert not np.array_equal(first.h, other.h)
    assert not first.policy[~ACCESS_CONTROL.mask].any()
    assert before == pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002


def test_a_loaded_agent_continues_exactly(make, tmp_path):
    agent = make(seed=3).learn(ACCESS_CONTROL, 5003)
    agent.save(tmp_path / "agent")
    loaded = type(agent).load(tmp_path / "agent")
    for each in (agent, loaded):
        each.learn(ACCESS_CONTROL, 7001)
    assert (repr(loaded), loaded.num_timesteps) == (repr(agent), 12_004)
    for name in ("policy", "h", "xi", "pi"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(agent, name))
    np.testing.assert_array_equal(loaded.predict(range(44))[0], agent.predict(range(44))[0])


@pytest.mark.parametrize(
    "make_env", [shop.Shop, shop.ResettableShop, lambda: SimulatorEnv(shop.simulate_compiled, 8, 4)]
)
def test_a_loaded_agent_continues_exactly_without_a_table(make_env, tmp_path):
    agent = PiLearningAgent(seed=0).learn(make_env(), 1001)
    agent.save(tmp_path / "agent.zip")
    loaded = PiLearningAgent.load(tmp_path / "agent.zip")
    np.testing.assert_array_equal(loaded.learn(make_env(), 999).h, agent.learn(make_env(), 999).h)


@pytest.mark.parametrize("name", [*AGENTS, "trajectories"])
def test_files_of_format_version_1_still_open(name):
    cls = type(AGENTS.get(name, PiLearningAgent)())
    agent = cls.load(DATA / f"v1-{name}.zip")
    saved = json.loads((DATA / "v1-policies.json").read_text())[name]
    np.testing.assert_allclose(agent.policy, saved)
    assert agent.learn(shop.table(), 1000).num_timesteps == 6000


def test_two_calls_equal_one():
    split = PiLearningAgent(seed=0).learn(ACCESS_CONTROL, 777).learn(ACCESS_CONTROL, 9223)
    np.testing.assert_array_equal(split.h, PiLearningAgent(seed=0).learn(ACCESS_CONTROL, 10_000).h)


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


def test_ctrl_c_leaves_a_usable_agent():
    agent = PiLearningAgent(seed=0).learn(ACCESS_CONTROL, 10**5)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        agent.learn(ACCESS_CONTROL, 10**10)
    whole = PiLearningAgent(seed=0).learn(ACCESS_CONTROL, agent.num_timesteps + 50)
    np.testing.assert_array_equal(agent.learn(ACCESS_CONTROL, 50).h, whole.h)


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


def test_load_on_an_instance_loads_into_it(tmp_path):
    PiLearningAgent(gamma=0.5).learn(ACCESS_CONTROL, 500).save(tmp_path / "a")
    agent = PiLearningAgent()
    agent.load(tmp_path / "a")
    assert (agent.num_timesteps, agent.gamma) == (500, 0.5)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    agent = PiLearningAgent().learn(ACCESS_CONTROL, 500)
    agent.save(tmp_path / "a.zip")
    monkeypatch.setattr(np.lib.format, "write_array", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        agent.learn(ACCESS_CONTROL, 500).save(tmp_path / "a.zip")
    assert os.listdir(tmp_path) == ["a.zip"]
    assert PiLearningAgent.load(tmp_path / "a.zip").num_timesteps == 500


def test_damaged_foreign_and_newer_files(tmp_path):
    good, bad = tmp_path / "good.zip", tmp_path / "bad.zip"
    PiLearningAgent().learn(ACCESS_CONTROL, 500).save(good)

    def refused(message):
        with pytest.raises(ValueError, match=message):
            PiLearningAgent.load(bad)

    def edit(old, new):
        with zipfile.ZipFile(good) as source, zipfile.ZipFile(bad, "w") as target:
            for name in source.namelist():
                target.writestr(name, source.read(name).replace(old, new))

    for content in (b"", good.read_bytes()[:-300], pickle.dumps({})):
        bad.write_bytes(content)
        refused("damaged, or is not")
    edit(b'"version": 1', b'"version": 2')
    refused("newer")
    edit(b"(44,)", b"(43,)")
    refused("checksum")
    edit(b"pilearn-gym agent", b"other")
    refused("not a pilearn-gym agent")
    PhasedQAgent().save(bad)
    refused("Use PhasedQAgent.load")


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
