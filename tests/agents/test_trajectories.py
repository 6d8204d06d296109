"""Learning where states cannot be set. One problem needs daring, and the other caution."""

import gymnasium as gym
import pytest

from pilearn_gym import PiLearningAgent
from pilearn_gym.agents import ModelBasedAgent
from pilearn_gym.envs import problems
from tests.agents.cast import (
    Walked,
    short_runs,
)
from tests.references import gap


@short_runs
@pytest.mark.parametrize(("make", "seed"), [(PiLearningAgent, 0), (ModelBasedAgent, 1)])
@pytest.mark.parametrize(
    "mdp", [problems.river_swim(90), problems.service_rate()], ids=["RiverSwim", "ServiceRate"]
)
def test_one_set_of_defaults_learns_both(mdp, make, seed):
    agent = make(seed=seed).learn(gym.wrappers.TimeLimit(Walked(mdp), 1000), 200_000)
    assert agent.access == "trajectories"
    assert gap(mdp, agent.policy) <= 0.05
