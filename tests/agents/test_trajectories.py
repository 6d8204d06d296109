"""Learning where states cannot be set. One problem needs daring, and the other caution."""

import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym import PiLearningAgent
from pilearn_gym.agents import ModelBasedAgent
from pilearn_gym.envs import problems
from tests.agents.cast import (
    Walked,
    short_runs,
    table,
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


@short_runs
@pytest.mark.slow
def test_a_discount_is_learned_from_a_start_that_the_walk_leaves_for_good():
    rows = []
    for capital in range(40):
        output, down = (1 + capital) ** 0.5, min(0.01 * capital, 0.1)
        for action, saved in enumerate((0, 0.2, 0.4, 0.6)):
            up, utility = min(saved * output / 2, 0.85), np.log((1 - saved) * output)
            for move, chance in (1, up), (-1, down), (0, 1 - up - down):
                rows.append((capital, action, np.clip(capital + move, 0, 39), chance, utility))
    mdp = table(rows, start=0)
    agents = (PiLearningAgent(gamma=0.95, seed=k).learn(Walked(mdp), 100_000) for k in range(6))
    assert np.mean([gap(mdp, agent.policy, 0.95) for agent in agents]) < 0.15
