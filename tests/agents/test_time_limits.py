"""A time limit leaves an edge of hardly tried states that never fills in."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from pilearn_gym import GenerativeWrapper, PiLearningAgent, TabularMDP, UnsettledWarning
from pilearn_gym.agents import ModelBasedAgent
from pilearn_gym.agents.empirical.counts import Counts
from pilearn_gym.agents.empirical.reductions import without_artefacts
from tests.agents.cast import Walked, with_clock

pytestmark = pytest.mark.filterwarnings("error", "ignore::pilearn_gym.UnsettledWarning")


class Queue(gym.Env):
    """Fast service costs 2. Used whenever anyone waits, it costs 25/12 a step in all."""

    observation_space, action_space = gym.spaces.Discrete(51), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.waiting = 0
        return 0, {}

    def step(self, fast):
        served = self.waiting and self.np_random.random() < (0.3, 0.8)[fast]
        self.waiting = min(self.waiting - served + (self.np_random.random() < 0.5), 50)
        return self.waiting, -self.waiting - 2.0 * fast, False, False, {}


@pytest.mark.parametrize(("limit", "seed"), [(100, 0), (100, 2), (100, 4), (200, 0), (200, 1)])
def test_a_queue_whose_far_end_is_seldom_reached(limit, seed):
    make = ModelBasedAgent if seed % 2 else PiLearningAgent  # with two successors they are one
    agent = make(seed=seed).learn(TimeLimit(Queue(), limit), 100_000)
    assert agent.policy[:6].argmax(axis=1).tolist() == [0, 1, 1, 1, 1, 1]
    assert agent.report.value == pytest.approx(-25 / 12, abs=0.06)
    assert agent.report.gap < 0.01


@pytest.mark.slow
def test_such_a_queue_settles():
    assert PiLearningAgent(seed=0).learn(TimeLimit(Queue(), 100)).report.settled


def test_a_better_reward_out_of_reach_is_not_ruled_out():
    def river(place, onward):
        return [
            (1, min(place + 1, 30) if onward else 0, 1.0 if place == 30 else 0.1 * (not onward))
        ]

    env = Walked(TabularMDP.from_function(river, 0, range(2)))
    with pytest.warns(UnsettledWarning, match="cut after 20 steps, which keeps some states out"):
        agent = PiLearningAgent(seed=0).learn(TimeLimit(env, 20), 100_000)
    assert not agent.report.remarks
    assert PiLearningAgent(seed=0).learn(TimeLimit(env, 200), 30_000).report.value > 0.95


def test_caution_stays_bounded_beside_a_true_trap():
    def ledge(place, leap):
        onward = [(0.5, min(place + 1, 25), -1.0), (0.5, 0, -1.0)]
        return [(1, -1, -9.0)] if place < 0 or leap else onward

    env = TimeLimit(Walked(TabularMDP.from_function(ledge, 0, range(2))), 30)
    agent = PiLearningAgent(seed=0).learn(env, 100_000)
    assert np.abs(agent.h).max() < 1e11
    assert agent.predict(0)[0] == 0


def test_only_a_closed_set_of_few_samples_is_taken_for_untried():
    counts = Counts.of(7, 1, 1.0)
    for i, j, count in (0, 0, 100), (1, 2, 1), (2, 0, 1), (3, 4, 2), (4, 3, 2), (5, 5, 100):
        counts.successors[i, 0], counts.weights[i, 0], counts.visits[i] = j, count, count
    counts.pairs["ended"][6] = 1
    assert without_artefacts(counts).weights.sum(axis=1).tolist() == [100, 1, 1, 0, 0, 100, 0]
    assert counts.weights.sum() == 206


def counted(*moves):
    """One action a state, from rows of a state, its successor, a count and a reward."""
    counts = Counts.of(1 + max(i for i, *_ in moves), 1, 1.0)
    for i, j, count, reward in moves:
        slot = np.count_nonzero(counts.weights[i])
        counts.successors[i, slot], counts.weights[i, slot] = j, count
        counts.visits[i] += count
        counts.pairs["centre"][i] = reward
    return counts


def test_a_closed_set_that_pays_well_is_believed_from_ten_tries_on():
    counts = counted((0, 0, 100, 1), (1, 1, 10, 5), (2, 2, 9, 5), (3, 3, 10, -5))
    assert without_artefacts(counts).totals().tolist() == [100, 10, 0, 0]


@pytest.mark.parametrize(("tries", "slips", "pays"), [(1, 1, 1), (10, 1, 5), (1, 0, 5)])
def test_a_neglected_loop_pays_the_mean_unless_nothing_is_random(tries, slips, pays):
    counts = counted((0, 0, 10**5, 1), (0, 1, slips, 1), (1, 2, tries, 5), (2, 1, tries, 5))
    assert without_artefacts(counts).mean_rewards() == pytest.approx([1, pays, pays], abs=0.001)


class Grid(gym.Env):
    """The goal is 14 steps away, and a step from it goes on as from any other cell."""

    observation_space, action_space = gym.spaces.Discrete(64), gym.spaces.Discrete(4)

    def __init__(self, goal=63):
        self.goal = goal

    def reset(self, *, seed=None, options=None):
        self.cell = (options or {}).get("state", 0) if self.goal == 63 else 0
        return self.cell, {}

    def step(self, action):
        row, column = divmod(self.cell, 8)
        down, right = [(1, 0), (0, 1), (-1, 0), (0, -1)][action]
        self.cell = 8 * min(max(row + down, 0), 7) + min(max(column + right, 0), 7)
        return self.cell, float(self.cell == self.goal), self.cell == self.goal, False, {}


def test_a_state_at_the_limits_distance_is_no_true_end():
    report = PiLearningAgent(gamma=0.9, seed=0).learn(TimeLimit(Grid(27), 10), 100_000).report
    assert report.value == pytest.approx(0.9**5)
    assert report.settled
    assert not report.remarks


@pytest.mark.parametrize("goal", [63, 27])
def test_a_goal_is_no_unreached_region(goal):
    env = GenerativeWrapper(Grid(goal), lambda grid, cell: setattr(grid, "cell", cell))
    report = PiLearningAgent(gamma=0.9, seed=0).learn(env, 30_000).report
    assert report.value == pytest.approx(0.9 ** (sum(divmod(goal, 8)) - 1))
    assert report.settled


def test_a_reset_that_cannot_take_the_wrapped_observation_is_not_used():
    env = with_clock(Grid(), 30, flatten=False)
    assert PiLearningAgent(gamma=1, seed=0).learn(env, 2000).access == "trajectories"
