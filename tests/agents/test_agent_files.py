"""Saving and loading, and the files of every format version. Never regenerate those."""

import json
import os
import pickle
import zipfile
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym import PiLearningAgent, SimulatorEnv, TabularMDP
from pilearn_gym.agents import PhasedQAgent
from pilearn_gym.files.archive import VERSION
from tests import shop
from tests.agents.cast import (
    ACCESS_CONTROL,
    AGENTS,
    WeighedShop,
    every_agent,
    short_runs,
)
from tests.references import gap, with_rewards

pytestmark = short_runs

DATA = Path(__file__).parents[1] / "data"
VERSION_1 = list(json.loads((DATA / "v1-policies.json").read_text()))
every_version_1_file = pytest.mark.parametrize("name", VERSION_1)


def opened(version, name):
    return type(AGENTS.get(name, PiLearningAgent)()).load(DATA / f"v{version}-{name}.zip")


def recorded(file, name):
    return json.loads((DATA / f"{file}.json").read_text())[name]


@every_agent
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
    edit(b'"version": %d' % VERSION, b'"version": %d' % (VERSION + 1))
    refused("newer")
    edit(b"(44,)", b"(43,)")
    refused("checksum")
    edit(b"pilearn-gym agent", b"other")
    refused("not a pilearn-gym agent")
    PhasedQAgent().save(bad)
    refused("Use PhasedQAgent.load")


@every_version_1_file
def test_version_1_opens_with_the_policy_and_h_that_its_release_gave(name, tmp_path):
    agent = opened(1, name)
    agent.save(tmp_path / "again")
    for each in (agent, type(agent).load(tmp_path / "again")):
        np.testing.assert_allclose(each.policy, recorded("v1-policies", name))
        np.testing.assert_allclose(each.h, recorded("v1-h", name), atol=1e-9)
        assert (each.num_timesteps, each.report) == (5000, None)


@every_version_1_file
def test_version_1_goes_on_from_what_it_knew(name):
    # So few samples could not even try each pair, so all that is kept here came from the file.
    agent, h = opened(1, name).learn(shop.table(), 10), np.array(recorded("v1-h", name))
    assert agent.num_timesteps == 5010
    np.testing.assert_allclose(agent.policy, recorded("v1-policies", name), atol=0.01)
    np.testing.assert_allclose(agent.h, h, atol=0.05 * np.ptp(h))


@pytest.mark.parametrize("name", [name for name in VERSION_1 if name != "paper"])
def test_version_1_learns_on_to_the_optimum(name):
    assert gap(shop.table(), opened(1, name).learn(shop.table(), 3 * 10**6).policy) <= 1e-9


def test_what_version_1_knew_fades_along_trajectories():
    env = gym.wrappers.TransformReward(shop.Shop(), lambda reward: -reward)
    agent = opened(1, "trajectories").learn(env, 100_000)
    assert gap(with_rewards(shop.table(), -shop.table().rewards), agent.policy) <= 0.05


@pytest.mark.parametrize("name", ["practical", "trajectories", "adaptive"])
def test_version_2_opens_and_goes_on_learning(name):
    agent, walked = opened(2, name), name == "trajectories"  # with states numbered as they were met
    rows = [agent.index(WeighedShop.weigh(stock) if walked else stock) for stock in range(8)]
    np.testing.assert_allclose(agent.policy[rows], recorded("v2-policies", name))
    assert (agent.report.samples, agent.report.states_met) == (20_000, 8)

    visits = agent.visits
    more = 60_000 if walked else 10**6
    agent.learn(WeighedShop() if walked else shop.table(), more)
    assert agent.num_timesteps == agent.visits.sum() == 20_000 + more
    assert (agent.visits >= visits).all()
    assert gap(shop.table(), agent.policy[rows]) <= 1e-9


def test_version_2_of_the_paper_variant_opens_and_goes_on_learning():
    mdp = TabularMDP.from_arrays(np.full((2, 2, 2), 0.5), np.eye(2), action_axis=1)
    agent = opened(2, "paper")
    np.testing.assert_allclose(agent.policy, recorded("v2-policies", "paper"))
    before = gap(mdp, agent.policy)
    assert agent.learn(mdp, 200_000).visits.sum() == 220_000
    assert gap(mdp, agent.policy) <= 0.9 * before  # its steps stay those of the first, short run


def timed_walk():
    def simulate(state, action, rng):
        side, place = state
        return (side, (place + (action == "on")) % 3), float(place), False, 1 + rng.random()

    return SimulatorEnv.from_function(simulate, ("left", 0), ("stay", "on"))


VERSION_3 = {
    "practical": (PiLearningAgent, shop.table),
    "model-free": (partial(PiLearningAgent, variant="model-free"), shop.table),
    "adaptive": (AGENTS["adaptive"], shop.table),
    "trajectories": (PiLearningAgent, WeighedShop),
    "durations": (PiLearningAgent, timed_walk),
}


def policy_of(agent):
    return {"actions": agent.policy.argmax(axis=1).tolist(), "value": agent.report.value}


@pytest.mark.parametrize("name", VERSION_3)
def test_version_3_opens_with_its_policy_and_value_and_goes_on(name):
    agent, saved = opened(3, name), recorded("v3-policies", name)
    assert policy_of(agent) == saved | {"value": pytest.approx(saved["value"], rel=1e-6)}
    assert agent.learn(VERSION_3[name][1](), 1000).visits.sum() == 21_000


def test_version_4_opens_with_its_policy_and_value_and_goes_on():
    agent, saved = opened(4, "practical"), recorded("v4-policies", "practical")
    assert policy_of(agent) == saved | {"value": pytest.approx(saved["value"], rel=1e-6)}
    assert agent.learn(shop.table(), 1000).visits.sum() == 21_000


@pytest.mark.parametrize("version", [4, 5])
def test_a_walk_opens_with_its_policy_and_value_and_goes_on(version):
    agent = opened(version, "trajectories")
    saved = recorded(f"v{version}-trajectories", "trajectories")
    assert policy_of(agent) == saved | {"value": pytest.approx(saved["value"], rel=1e-6)}
    assert agent._trained().model.counts.rewards.any() == (version == 5)
    counts = agent.learn(WeighedShop(), 1000)._trained().model.counts
    assert agent.visits.sum() == 21_000
    np.testing.assert_allclose(counts.rewards.sum(axis=1), counts.pairs["total"], atol=1e-6)


@pytest.mark.parametrize(("version", "unmet_action"), [(5, 0), (6, 2)])
def test_a_state_never_met_keeps_the_action_that_it_had_when_saved(version, unmet_action):
    agent, saved = opened(version, "lamps"), recorded(f"v{version}-lamps", "lamps")
    assert policy_of(agent) == saved | {"value": pytest.approx(saved["value"], rel=1e-6)}
    with pytest.warns(UserWarning, match="never met"):
        assert agent.predict(120)[0] == saved["actions"][120] == unmet_action


def test_a_round_under_way_keeps_its_kind_of_random_numbers():
    assert [opened(each, "practical")._trained().round.common for each in (3, 4)] == [True, False]
