"""`compare` scores the env that it was given, on any number of workers."""

import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import gymnasium as gym
import pytest

from pilearn_gym import compare

pytestmark = pytest.mark.slow


class Levers(gym.Env):
    """Lever 1 pays `prize` and lever 0 pays 1, so the best gain is the larger."""

    prize = 0.0
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)
    last = 0

    @property
    def P(self):
        return [[[(1.0, 0, reward, False)] for reward in (1.0, self.prize)]]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        self.last = action
        return 0, self.prize if action else 1.0, False, False, {}


class EzLevers(Levers, gym.utils.EzPickle):
    def __init__(self, prize=0.0):
        gym.utils.EzPickle.__init__(self, prize)
        self.prize = prize


class Forgetful(Levers):
    def __getstate__(self):
        return {}


INNER = Levers()


def pay_for_lever_1(reward):
    return 5.0 * INNER.last


def values(env, n_jobs=None):
    result = compare(env, ["pi"], total_timesteps=500, seeds=1, points=1, n_jobs=n_jobs)
    return [run.value for run in result.runs]


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_ezpickle_env_changed_after_it_was_made(n_jobs):
    env = EzLevers()
    env.prize = 3.0
    assert values(gym.wrappers.TimeLimit(env, 50), n_jobs) == pytest.approx([3])
    assert env.last == 0


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_wrapper_whose_lambda_reads_the_inner_env(n_jobs):
    inner = Levers()
    env = gym.wrappers.TransformReward(inner, lambda reward: 5.0 * inner.last)
    assert values(env, n_jobs) == pytest.approx([5])


def test_what_cannot_be_copied_asks_for_a_factory():
    def changed(env, **attributes):
        vars(env).update(attributes)
        return env

    for env, cause in [
        (gym.wrappers.TransformReward(INNER, pay_for_lever_1), "still reads the original"),
        (changed(Forgetful(), prize=3.0), "loses its prize"),
        (changed(EzLevers(), prize=3.0, lock=threading.Lock()), "lock"),
    ]:
        with pytest.raises(ValueError, match=f"{cause}.*Pass a factory"):
            values(env)
    assert values(lambda: changed(Levers(), prize=3.0, lock=threading.Lock())) == [3]


def test_a_change_to_a_module_that_workers_miss(monkeypatch):
    monkeypatch.setattr(Levers, "prize", 3.0)
    assert values(Levers) == [3]
    with pytest.warns(UserWarning, match="behaves otherwise on a worker"):
        assert values(Levers, n_jobs=2) == []


def test_a_factory_of_random_maps_is_held_to_its_first():
    seeds = iter(range(1000))

    def lake():
        from gymnasium.envs.toy_text.frozen_lake import generate_random_map

        return gym.make(
            "FrozenLake-v1", desc=generate_random_map(6, seed=next(seeds)), is_slippery=False
        )

    runs = compare(lake, ["pi"], total_timesteps=20_000, seeds=3, points=1).runs
    assert [run.gap for run in runs] == pytest.approx([0, 0, 0], abs=1e-9)


SCRIPT = """
import json
import gymnasium as gym
from tests.experiments.test_given_env import Levers, values

class Mine(Levers):
    prize = 3.0

gym.register("Mine-v0", "__main__:Mine")
gym.spec("pilearn/Forest-v0").kwargs["wait_reward"] = 40
envs = "Mine-v0", lambda: gym.make("Mine-v0"), "pilearn/Forest-v0"
print(json.dumps([values(env, 2) for env in envs]))
"""


def test_ids_registered_or_edited_in_a_script(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    found = json.loads(subprocess.check_output([sys.executable, script], env=environment))
    # The oldest forest is reached by two years with no fire.
    assert found == [[3], [3], pytest.approx([40 * 0.9**2])]
