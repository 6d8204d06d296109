"""A copy is the env as it was given, and repeats no other copy's draws."""

import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from pilearn_gym import SimulatorEnv, TabularMDP
from pilearn_gym.envs.copying import EnvCopies, copy_env
from tests.experiments.test_given_env import EzLevers


def test_an_ezpickle_env_keeps_later_changes_however_it_is_copied():
    (env := EzLevers()).prize = 3.0
    assert pickle.loads(pickle.dumps(env)).prize == 0  # which is the trap
    wrapped = gym.wrappers.TimeLimit(env, 5)
    for twin in copy_env(wrapped), pickle.loads(pickle.dumps(EnvCopies(wrapped)))():
        assert twin.unwrapped is not env
        assert twin.unwrapped.prize == 3
    assert TabularMDP.from_env(env).rewards.tolist() == [1, 3]


def in_torch():
    torch = pytest.importorskip("torch")
    own = torch.Generator().manual_seed(0)
    return lambda: torch.rand(1, generator=own, dtype=torch.float64).item()


def in_pandas():
    own = pytest.importorskip("pandas").DataFrame({"rng": [np.random.default_rng(0)]})
    return lambda: own["rng"][0].random()


def in_array(dtype):
    own = np.empty((2, 2), dtype)
    cells = own["rng"] if own.dtype.names else own
    cells[1, 0] = random.Random(0)
    return lambda: (own["rng"] if own.dtype.names else own)[1, 0].random()


def holding(own, use):
    return lambda: lambda: use(own)


@pytest.mark.parametrize(
    "make",
    [
        in_torch,
        in_pandas,
        lambda: in_array(object),
        lambda: in_array([("id", int), ("rng", object)]),
        holding(np.random.default_rng(0), lambda own: own.spawn(1)[0].random()),
        holding(np.random.SeedSequence(0), lambda own: own.spawn(1)[0].generate_state(1)[0]),
        holding(stats.qmc.Halton(1), lambda own: own.rng.random()),
    ],
)
def test_a_generator_is_reseeded_wherever_it_is_held(make):
    draw = make()
    copies = EnvCopies(SimulatorEnv(lambda state, action, rng: (0, draw()), 1, 1))
    rewards = [copies().sample([0] * 10, 0)[1] for _ in range(2)]
    assert np.unique(rewards).size == 20
