import csv
import json
import os
import sys
from importlib.util import find_spec

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from pilearn_gym import (
    EventEnv,
    PiLearningAgent,
    TabularEnv,
    TabularMDP,
    compare,
    evaluate,
)
from pilearn_gym.agents import PhasedQAgent
from pilearn_gym.envs import FourQueues, problems
from pilearn_gym.experiments.arena import Arena
from tests import shop
from tests.agents.test_unmet_states import WAIT, lamps
from tests.references import gap

needs_sb3 = pytest.mark.skipif(not find_spec("stable_baselines3"), reason="needs Stable-Baselines3")
needs_contrib = pytest.mark.skipif(not find_spec("sb3_contrib"), reason="needs sb3-contrib")
GARNET = "pilearn/Garnet-v0"

pytestmark = pytest.mark.slow


class AlwaysFirst:
    def learn(self, env, total_timesteps):
        env.reset()
        for _ in range(total_timesteps + 7):
            env.step(0)

    def predict(self, observation, deterministic=False):
        return 0, None


@needs_sb3
def test_real_sb3_agents_get_exactly_the_same_samples():
    names = ["pi", "pi-trajectory", "ppo", "dqn", "a2c"]
    # Short rollouts and few updates, of which 2,501 samples are still no whole number.
    settings = {"ppo": {"n_steps": 1024, "n_epochs": 1}, "dqn": {"train_freq": 100}}
    settings["a2c"] = {"n_steps": 100}
    env = "pilearn/AccessControl-v0"
    result = compare(env, names, total_timesteps=2501, seeds=[4], settings=settings)
    assert [(run.agent, run.seed, run.samples) for run in result.runs] == [
        (n, 4, 2501) for n in names
    ]
    assert [run.access for run in result.runs] == ["table"] + ["trajectories"] * 4
    assert all(0 <= run.gap < 3 and run.seconds > 0 and len(run.curve) == 8 for run in result.runs)
    assert result.runs[0].gap < 0.2
    assert "may reset to any state" in str(result)
    assert "gamma=0.99" in str(result)


@needs_sb3
def test_sb3_learns_here_and_takes_settings():
    from stable_baselines3 import A2C

    bandit = TabularMDP.from_arrays(np.full((2, 3, 2), 0.5), [[0, 0, 1], [0, 1, 0]])
    agents = {"ppo": "ppo", "class": A2C, "own": lambda env, seed: A2C("MlpPolicy", env, seed=seed)}
    settings = {"ppo": {"gamma": 0.5, "n_steps": 64}}
    result = compare(bandit, agents, total_timesteps=600, seeds=1, settings=settings)
    assert [run.gap for run in result.runs] == [0, 0, 0]
    assert "gamma=0.5, n_steps=64" in str(result)


def test_trajectories_start_anywhere_or_where_the_env_does():
    for uniform, expected in [(True, set(range(16))), (False, {0})]:
        arena = Arena(gym.make("FrozenLake-v1"), 0, uniform)
        assert {arena.reset(seed=seed)[0] for seed in range(200)} == expected


def test_gaps_are_exact_and_intervals_are_students():
    mdp = TabularMDP.from_env(gym.make(GARNET))
    result = compare(GARNET, ["pi", "pi-paper"], total_timesteps=1000, seeds=3)
    gaps = [gap(mdp, PiLearningAgent(seed=seed).learn(mdp, 1000).policy) for seed in range(3)]
    assert [run.gap for run in result.runs[:3]] == pytest.approx(gaps)
    radius = stats.sem(gaps) * stats.t.ppf(0.975, 2)
    assert result.to_dict()["summary"][0]["gap_radius"] == pytest.approx(radius)
    assert "stand-in" in str(result)


def test_where_all_policies_tie_the_gap_is_zero():
    mdp = TabularMDP.from_arrays(np.full((2, 3, 2), 0.5), [0.1, 0.7])
    assert compare(mdp, ["pi"], total_timesteps=100, seeds=1).runs[0].gap == 0


def test_the_users_own_agents():
    agents = [
        AlwaysFirst,
        PhasedQAgent,
        PiLearningAgent(gamma=0.5),
        ("mine", lambda seed: PhasedQAgent(seed=seed)),
    ]
    runs = compare(shop.table(), agents, total_timesteps=500, seeds=1).runs
    assert [run.agent for run in runs] == ["AlwaysFirst", "PhasedQAgent", "PiLearningAgent", "mine"]
    assert (runs[0].samples, runs[0].value, runs[1].value) == (507, 0, runs[3].value)


def test_without_a_table_values_are_simulated():
    (run,) = compare(shop.ResettableShop, ["pi"], total_timesteps=3000, seeds=1, points=1).runs
    policy = PiLearningAgent(seed=0).learn(shop.ResettableShop(), 3000).policy
    assert run.gap is None
    assert run.curve[0].lower < evaluate(shop.table(), policy).value < run.curve[0].upper


def test_a_failed_run_loses_no_other():
    with pytest.warns(UserWarning, match="2 of 4 runs.*ZeroDivisionError"):
        result = compare(GARNET, {"bad": lambda: 1 / 0, "pi": "pi"}, total_timesteps=500, seeds=2)
    assert [run.agent for run in result.runs] == ["pi", "pi"]
    assert "Not finished: bad, seed 1" in str(result)


def test_ctrl_c_returns_the_finished_runs():
    def impatient(seed):
        if seed == 2:
            raise KeyboardInterrupt
        return PiLearningAgent(seed=seed)

    with pytest.warns(UserWarning, match="interrupted"):
        assert len(compare(GARNET, [impatient], total_timesteps=500, seeds=4).runs) == 2


def test_in_parallel_even_a_dead_worker_loses_no_other_run():
    with pytest.warns(UserWarning, match="1 of 2 runs"):
        result = compare(
            GARNET,
            {"dies": lambda: os._exit(1), "pi": "pi"},
            total_timesteps=500,
            seeds=1,
            n_jobs=2,
        )
    alone = compare(GARNET, ["pi"], total_timesteps=500, seeds=1)
    assert [run.gap for run in result.runs] == [alone.runs[0].gap]


def test_files_and_plots(tmp_path):
    result = compare(GARNET, {"=pi $x": "pi"}, total_timesteps=4000, seeds=2)
    result.write(tmp_path / "r.csv")
    result.write(tmp_path / "r.json")
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    assert [(row["agent"], float(row["gap"])) for row in rows] == [
        ("'=pi $x", r.gap) for r in result.runs
    ]
    assert json.loads((tmp_path / "r.json").read_text())["runs"][1]["samples"] == 4000
    figure = result.plot(tmp_path / "r.png")
    assert [axis.get_xlabel() for axis in figure.axes] == ["samples", "seconds"]
    assert figure.axes[0].lines[0].get_ydata()[-1] == np.mean([run.gap for run in result.runs])
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    with pytest.raises(ImportError, match=r"pilearn-gym\[sb3\]"):
        compare(GARNET, ["pi", "ppo"], total_timesteps=100, seeds=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"agents": ["sarsa"]}, "Choose from"),
        ({"agents": ["pi", "pi"]}, "distinct names"),
        ({"seeds": 0}, "seeds"),
        ({"total_timesteps": 0}, "total_timesteps"),
        ({"settings": {"ppo": {}}}, "settings for"),
    ],
)
def test_wrong_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        compare(GARNET, **{"agents": ["pi"], "total_timesteps": 100, "seeds": 1} | changes)


def test_own_agents_learn_the_objective_that_they_are_scored_on():
    class Mine(PiLearningAgent):
        def __init__(self, seed=None):
            super().__init__(seed=seed)

    agents = {"name": "pi", "instance": Mine(), "factory": lambda seed: Mine(seed)}
    runs = compare("pilearn/RiverSwim-v0", agents, gamma=0.5, total_timesteps=9000, seeds=1).runs
    assert [run.gap for run in runs] == [0, 0, 0]


def test_an_own_agent_that_picks_barred_actions_and_overdraws():
    class AlwaysAccept(AlwaysFirst):
        def predict(self, observation):
            return 1

    mdp = problems.access_control()
    result = compare(mdp, [AlwaysAccept], total_timesteps=10, seeds=1)
    assert result.runs[0].value == pytest.approx(evaluate(mdp, mdp.mask[:, 1] * 1).value)
    assert "AlwaysAccept drew over 10 samples" in str(result)


@pytest.mark.parametrize(
    ("agent", "settings", "message"),
    [(lambda e, s: None, {}, "env and seed"), (PiLearningAgent(), {"gamma": 0}, "already built")],
)
def test_own_agents_that_cannot_be_run(agent, settings, message):
    with pytest.raises(ValueError, match=message):
        compare(GARNET, {"own": agent}, total_timesteps=9, seeds=1, settings={"own": settings})


@needs_contrib
def test_maskable_ppo_keeps_to_the_masks_in_learning_and_scoring():
    from sb3_contrib import MaskablePPO

    # The barred action would be played as action 0, which pays least.
    mdp = TabularMDP.from_arrays(np.ones((3, 1, 1)), [[0, 9, 1]], mask=[[True, False, True]])
    models = []

    def own(env, seed):
        models.append(MaskablePPO("MlpPolicy", env, n_steps=64, seed=seed))
        models[0].policy.action_net.bias.data[1] = 50
        return models[0]

    agents = {"own": own, "maskable-ppo": "maskable-ppo", "class": MaskablePPO, "a2c": "a2c"}
    result = compare(mdp, agents, total_timesteps=193, seeds=1)
    assert [run.gap for run in result.runs[:3]] == [0, 0, 0]
    assert 1 not in models[0].rollout_buffer.actions
    assert [note[:3] for note in result.notes if "cannot use them" in note] == ["a2c"]


@needs_contrib
def test_one_sample_past_a_whole_rollout():
    settings = {"trpo": {"n_steps": 128}}
    result = compare(GARNET, ["trpo"], total_timesteps=129, seeds=1, settings=settings)
    assert [run.samples for run in result.runs] == [129]


def test_the_arena_offers_the_masks_both_ways():
    mdp = problems.access_control()
    arena = Arena(TabularEnv(mdp), 0, True)
    for seed in range(60):
        state, info = arena.reset(seed=seed)
        assert arena.action_masks().tolist() == info["action_mask"].tolist() == [*mdp.mask[state]]


def test_total_reward_and_a_policy_that_never_finishes(tmp_path):
    walk = TabularMDP.from_transitions(
        [0, 0], [0, 1], [0, 0], [1, 1], [-1, -3], terminated=[False, True]
    )
    result = compare(walk, ["pi", AlwaysFirst], gamma=1, total_timesteps=500, seeds=2)
    assert [(run.value, run.gap) for run in result.runs] == [(-3, 0)] * 2 + [(-np.inf, 1)] * 2
    assert "-inf" in str(result)
    result.write(tmp_path / "r.json")
    saved = json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)
    assert [row["value"] for row in saved["summary"]] == [-3, None]
    assert len(result.plot().axes[0].lines) == 2


@pytest.mark.filterwarnings("error")
def test_the_table_says_what_was_steered_and_what_did_not_settle():
    agents = {"pi": "pi", "plain": PiLearningAgent(steer=False), "phased-q": "phased-q"}
    result = compare(GARNET, agents, total_timesteps=50, seeds=2)
    assert [row["steered"] for row in result.to_dict()["summary"]] == [True, False, False]
    assert "table, steered" in str(result)
    assert "Not settled: pi, in 2 of 2 runs" in str(result)


class Corridor(gym.Env):
    """Five cells, seen one-hot. The goal is four steps right, and the mask bars leaping to it."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (5,))
    action_space = gym.spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0
        return np.eye(5, dtype=np.float32)[0], {}

    def action_masks(self):
        return np.array([self.cell > 0, False, True])

    def step(self, action):
        self.cell = max(0, self.cell + action) if action else 4
        return (
            np.eye(5, dtype=np.float32)[self.cell],
            float(self.cell == 4),
            self.cell == 4,
            False,
            {},
        )


@pytest.mark.parametrize(
    "name", ["pi", "pi-trajectory", pytest.param("maskable-ppo", marks=needs_contrib)]
)
def test_states_that_are_numbered_as_they_are_met(name):
    settings = {name: {"n_steps": 64}} if "ppo" in name else None
    result = compare(
        Corridor, [name], gamma=0.5, total_timesteps=600, seeds=1, points=1, settings=settings
    )
    assert [run.value for run in result.runs] == [pytest.approx(0.5**3)]


class Chores(gym.Env):
    """Each chore that is left takes a step, in any order. Those that are done are masked."""

    action_space = gym.spaces.Discrete(12)
    observation_space = gym.spaces.MultiBinary(12)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.done = self.np_random.permutation(np.arange(12) < 4).astype(np.int8)
        return self.done.copy(), {}

    def action_masks(self):
        return self.done == 0

    def step(self, action):
        assert not self.done[action]
        self.done[action] = 1
        return self.done.copy(), -1.0, bool(self.done.all()), False, {}


class FirstChore:
    policy = np.zeros(2**12, int)

    def learn(self, env, total_timesteps):
        return self

    def predict(self, observation):
        return 0


@pytest.mark.parametrize(
    "agent", ["pi", "pi-trajectory", FirstChore(), pytest.param("a2c", marks=needs_sb3)]
)
def test_masks_that_show_only_while_a_policy_is_scored(agent):
    result = compare(Chores, [agent], gamma=1, total_timesteps=100, seeds=1, points=1)
    assert [run.value for run in result.runs] == [-8]


@pytest.mark.parametrize("bars", [WAIT, None])
def test_a_walk_is_scored_as_predict_acts_on_the_tables_masks(bars):
    options = {"total_timesteps": 3000, "seeds": 1, "uniform_starts": False}
    result = compare(lamps(bars=bars), ["pi-trajectory"], **options)
    assert [run.gap < 0.1 for run in result.runs] == [True]


def test_an_agents_own_discount_does_not_change_its_score():
    def rent(decide, rng):
        for time in range(50):
            decide(0, time=time, total=2.0 * time)

    env, settings = EventEnv(rent, ["stay"]), {"pi": {"gamma": 0.9}}
    result = compare(env, ["pi"], total_timesteps=200, seeds=1, points=1, settings=settings)
    assert [run.value for run in result.runs] == [pytest.approx(2)]


def test_a_vector_env_is_refused_by_name():
    with pytest.raises(ValueError, match="this is a vector env"):
        compare(gym.vector.SyncVectorEnv([Chores] * 2), ["pi"], total_timesteps=100, seeds=1)


def test_only_a_small_table_is_built_for_a_simulator(monkeypatch):
    (run,) = compare("pilearn/FourQueues-v0", ["pi"], total_timesteps=9000, seeds=1).runs
    assert (run.access, 0 <= run.gap < 1) == ("compiled simulator", True)
    monkeypatch.setattr(FourQueues, "table", pytest.fail)
    monkeypatch.setattr(FourQueues, "n_transitions", 10**8)
    result = compare("pilearn/FourQueues-v0", ["pi"], total_timesteps=9000, seeds=1, points=1)
    assert (result.runs[0].gap, "was not built" in str(result)) == (None, True)
