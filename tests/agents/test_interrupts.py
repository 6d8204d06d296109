"""Wherever Ctrl-C falls, a transition is counted for its own pair or not at all."""

import copy
import itertools
import sys

import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym import PiLearningAgent, SimulatorEnv, TabularMDP
from pilearn_gym.agents import run
from tests.agents.cast import short_runs

pytestmark = short_runs


def interrupted(agent, entry, *arguments):
    """Raise on entering the package's function number `entry`. Say whether the run got so far."""
    entries = itertools.count()

    def trace(frame, event, _):
        in_package = frame.f_globals.get("__name__", "").startswith("pilearn_gym")
        if in_package and frame.f_code.co_name[0] != "<" and next(entries) == entry:
            raise KeyboardInterrupt

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        agent.learn(*arguments)
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
    return False


@pytest.fixture(autouse=True)
def appraise_once(monkeypatch):
    """The appraisal only reads, and has thousands of entries. So the first stands for all."""
    found, appraise = [], run.appraise
    monkeypatch.setattr(run, "appraise", lambda *x: found[0] if found else appraise(*x))
    monkeypatch.setattr(run, "is_finished", lambda *x: found.append(x[-1]))
    monkeypatch.setattr("pilearn_gym.agents.agent.objective_notice", lambda *_: None)


def hop(state, action, rng=None):
    return (state + action + 1) % 3, float(3 * state + action)


HOPS = {
    "table": TabularMDP.from_function(lambda i, a: [(1, *hop(i, a))], 0, range(2)),
    "simulator": SimulatorEnv(hop, 3, 2),
}


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", HOPS)
@pytest.mark.slow
def test_at_every_function_entry_of_a_run_on_a_generative_model(name):
    q = np.zeros((3, 2))
    successors, rewards = np.vectorize(hop)(*np.indices((3, 2)))
    for _ in range(60):
        q = rewards + 0.5 * q.max(axis=1)[successors]

    trained = PiLearningAgent(gamma=0.5, seed=0).learn(HOPS[name], 44)
    for entry in itertools.count():
        agent = PiLearningAgent(gamma=0.5, seed=0)
        agent._state = copy.deepcopy(trained._state)
        if not interrupted(agent, entry, HOPS[name], 14):  # it ends a round, plans and checks
            break
        agent.learn(HOPS[name], 1)
        np.testing.assert_allclose(agent.q_values, q, atol=1e-9, err_msg=f"entry {entry}")
        counts = agent._trained().model.counts
        assert (counts.totals() == counts.visits).all()
    assert entry > 200


class Staircase(gym.Env):
    """Every episode is one step from a new start to a new state, and is then cut."""

    observation_space = gym.spaces.Box(0, np.inf, (1,), np.int64)
    action_space = gym.spaces.Discrete(1)

    def __init__(self, first):
        self.at = self.first = first

    def reset(self, *, seed=None, options=None):
        return np.array([self.at]), {}

    def step(self, action):
        self.at += 1
        return np.array([self.at]), float(self.at), False, True, {}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_at_every_function_entry_of_a_walk_that_outgrows_its_arrays():
    trained = PiLearningAgent(gamma=0.5, seed=0).learn(Staircase(0), 60)
    for entry in itertools.count():
        agent = PiLearningAgent(gamma=0.5, seed=0)
        agent._state = copy.deepcopy(trained._state)
        if not interrupted(agent, entry, Staircase(len(trained.h) - 1), 8):
            break
        agent.learn(Staircase(len(agent.h) - 1), 1)
        stairs = np.arange(len(agent.h))
        assert agent.index(stairs[:, None]).tolist() == stairs.tolist()
        tried, q, h = np.flatnonzero(agent.visits), agent.q_values[:, 0], agent.h
        np.testing.assert_allclose(q[tried], tried + 1 + 0.5 * h[tried + 1], err_msg=f"{entry}")
    assert len(trained.h) <= 64 < len(agent.h)
