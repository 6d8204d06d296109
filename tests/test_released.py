"""What a release offered, and what it saved, still works."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym import TabularMDP
from tests import surface

DATA = Path(__file__).parent / "data"


@pytest.mark.slow
def test_every_name_argument_flag_and_json_key_is_still_there():
    today, paths = surface.describe(), sorted(DATA.glob("v*-surface.json"))
    assert len(paths) >= 3
    for path in paths:
        assert_kept(json.loads(path.read_text("utf-8")), today)


def assert_kept(released, today):
    for name, entries in released["lists"].items():
        assert set(entries) <= set(today["lists"][name]), name
    assert released["calls"].keys() <= today["calls"].keys()
    for name, old in released["calls"].items():
        new = today["calls"][name] or []
        defaults = {argument: default for argument, _, default in new}
        for place, (argument, by_position, default) in enumerate(old or []):
            assert argument in defaults, (name, argument)
            assert default in (None, defaults[argument]), (name, argument)
            assert not by_position or new[place][:2] == [argument, True], (name, argument)
        added = defaults.keys() - {argument for argument, _, _ in old or []}
        assert all(defaults[argument] is not None for argument in added), name


@pytest.mark.parametrize(
    ("name", "arguments", "n_states"),
    [
        ("RiverSwim", {"n_states": 4}, 4),
        ("JumpRiverSwim", {"n_states": 4, "jump": 0.1}, 4),
        ("AccessControl", {"n_servers": 2, "payments": (1, 2), "free_probability": 0.1}, 6),
        ("ServiceRate", {"buffer": 3, "arrival": 0.1, "service": (0.1, 0.2)}, 4),
        ("Maintenance", {"repair_costs": (1, 2, 3), "breakdown_cost": 5}, 6),
        ("Forest", {"n_states": 4, "fire": 0.2, "wait_reward": 1, "cut_reward": 1}, 4),
        ("Garnet", {"n_states": 4, "n_actions": 2, "branching": 2, "seed": 1}, 4),
        ("FourQueues", {"buffers": (1, 1, 1, 2), "arrival": 0.1, "service": (0.1,) * 4}, 24),
    ],
)
def test_the_arguments_of_the_env_ids(name, arguments, n_states):
    env = gym.make(f"pilearn/{name}-v0", render_mode="ansi", **arguments)
    assert env.observation_space == gym.spaces.Discrete(n_states)


def test_an_npz_model_of_format_version_3():
    mdp = TabularMDP.read(DATA / "v3-model.npz")
    assert (mdp.state_labels, mdp.action_labels) == ((("up", 1), ("down", 0)), ("run",))
    assert (mdp.durations.tolist(), mdp.reward_rates.tolist()) == ([2, 0.25], [10, 0])
    assert (mdp.next_states.tolist(), mdp.rewards.tolist()) == ([1, 0], [17, -1])


def test_an_npz_model_of_format_version_1():
    mdp = TabularMDP.read(DATA / "v1-model.npz")
    assert (mdp.state_labels, mdp.action_labels) == (("new", "=worn", "détruit"), (3, 7))
    assert mdp.offsets.tolist() == [0, 2, 3, 4, 5, 5, 6]
    assert mdp.next_states.tolist() == [0, 1, 2, 0, 2, 2]
    assert mdp.terminated.tolist() == [False] * 4 + [True] * 2
    np.testing.assert_array_equal(mdp.probabilities, [0.25, 0.75, 1, 1, 1, 1])
    np.testing.assert_array_equal(mdp.rewards, [1, -2.5, 0, 3, 4, 0])
    np.testing.assert_array_equal(mdp.start, [0.5, 0.5, 0])
