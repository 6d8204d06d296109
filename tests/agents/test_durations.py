"""Learning, estimating and comparing per unit of time, against closed forms and `solve`."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym import (
    DurationWrapper,
    LearningCurve,
    PiLearningAgent,
    SimulatorEnv,
    TabularEnv,
    TabularMDP,
    compare,
    estimate_value,
    evaluate,
    solve,
)
from pilearn_gym.agents import DifferentialQAgent, ModelBasedAgent
from pilearn_gym.cli import main
from tests.envs.test_events import P, R, T

pytestmark = pytest.mark.filterwarnings("ignore::pilearn_gym.UnsettledWarning")

GOSAVI = TabularMDP.from_arrays(np.array(P), np.array(R), durations=np.array(T), action_axis=0)


class Followed(gym.Env):
    """Hides a model's table, and every way of setting its state."""

    def __init__(self, mdp):
        self._step, self._reset = (env := TabularEnv(mdp)).step, env.reset
        self.observation_space, self.action_space = env.observation_space, env.action_space

    def reset(self, seed=None, options=None):
        return self._reset(seed=seed)[0], {}

    def step(self, action):
        *outcome, info = self._step(action)
        return *outcome, {"duration": info["duration"]}


def with_instant_steps(n_states, spread):
    """In even states the first action takes no time. Other durations vary by e^±spread."""
    rng, rows = np.random.default_rng(0), []
    for s, a in np.ndindex(n_states, 3):
        instant, mean = a == 0 and s % 2 == 0, np.exp(spread * rng.normal())
        ahead = (
            2 * rng.integers(n_states // 2, size=3) + 1 - (not instant) * rng.integers(2, size=3)
        )
        for j, p in zip(ahead, rng.dirichlet(np.ones(3)), strict=True):
            time = 0 if instant else mean * rng.uniform(0.5, 1.5)
            rows.append((s, a, j, p, time * rng.normal(-3) + 0.3 * rng.normal(), time))
    *columns, times = map(np.array, zip(*rows, strict=True))
    return TabularMDP.from_transitions(*columns, durations=times)


@pytest.mark.parametrize("gamma", [None, 0.9])
@pytest.mark.parametrize(
    ("kind", "n_states", "spread", "followed"),
    [
        (PiLearningAgent, 600, 1, False),
        (ModelBasedAgent, 20, 2, False),
        (PiLearningAgent, 8, 1, True),
    ],
)
def test_steps_that_take_no_time(kind, n_states, spread, followed, gamma):
    mdp = with_instant_steps(n_states, spread)
    env, samples = (DurationWrapper(Followed(mdp)), 60_000) if followed else (mdp, 400_000)
    agent, best = kind(gamma=gamma, seed=0).learn(env, samples), solve(mdp, gamma=gamma).value
    value = evaluate(mdp, agent.policy, gamma=gamma).value
    assert value == pytest.approx(best, rel=0.01 if followed else 0.003)
    assert agent.report.value == pytest.approx(best, rel=0.03 if followed else 0.003)
    assert agent.report.settled


@pytest.mark.parametrize(("gamma", "value"), [(None, 1.0), (0.5, 2.0)])
def test_many_instant_steps_between_two_that_take_time_change_no_value(gamma, value):
    env = SimulatorEnv(lambda s, a, rng: ((s + 1) % 20, s == 19, False, int(s == 19)), 20, 1)
    agent = ModelBasedAgent(gamma=gamma, seed=0).learn(env, 200)
    assert agent.report.value == pytest.approx(value, rel=1e-3)


def test_age_replacement():
    def simulate(state, action, rng):
        life, age = 10 * rng.weibull(2.5), action + 1
        return 0, -5 if life < age else -1, False, min(life, age)

    agent = PiLearningAgent(seed=0).learn(SimulatorEnv(simulate, 1, 20), 20_000)
    assert agent.predict(0)[0] + 1 == 5
    assert agent.report.value == pytest.approx(-0.346, abs=0.002)


def test_service_rates():
    def events(jobs, rate):
        return [(3, min(jobs + 1, 20), 0), (rate, max(jobs - 1, 0), 0)]

    mdp = TabularMDP.from_rates(events, 0, [2, 4, 6], lambda jobs, rate: -jobs - 2 * rate)
    curve = LearningCurve(mdp, 100_000)
    agent = PiLearningAgent(seed=0).learn(mdp, 200_000, callback=curve)
    assert curve.values[-1] == pytest.approx(-8.50, abs=0.01)
    assert -1e-9 < curve.duality_gaps[-1] < 0.05
    assert agent.report.value == pytest.approx(-8.50, abs=0.1)
    exact, found = (
        evaluate(mdp, agent.policy, 0.2).value,
        estimate_value(mdp, agent, 10**6, gamma=0.2),
    )
    assert found.value == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("gamma", [None, 0.95])
@pytest.mark.parametrize("followed", [False, True])
def test_estimates_are_per_unit_of_time(followed, gamma):
    env, samples = (DurationWrapper(Followed(GOSAVI)), 15_000) if followed else (GOSAVI, 10**6)
    found = estimate_value(env, {0: 0, 1: 1}, samples, gamma=gamma, delta=0.01, seed=0)
    discounts = np.array([gamma or 1]) ** np.array([T[0][0], T[1][1]])
    moves, rewards = np.array([P[0][0], P[1][1]]), np.array([R[0][0], R[1][1]])
    exact = 2.1045
    if gamma:
        exact = np.linalg.solve(np.eye(2) - moves * discounts, (moves * rewards).sum(axis=1))[0]
    assert found.lower < exact < found.upper < 1.2 * exact
    assert "per unit of time" in str(found)


def test_an_episode_is_discounted_by_its_time():
    env = SimulatorEnv(lambda s, a, rng: (1, 1, s == 1, 3), 2, 1)
    found = estimate_value(env, [0, 0], 20, gamma=0.5, episode_return=True)
    assert found.value == pytest.approx(1 + 0.5**3)


def test_what_cannot_honour_durations_says_so():
    for refused in (
        lambda: PiLearningAgent().learn(GOSAVI, epsilon=0.1),
        lambda: PiLearningAgent(variant="paper", tau=4, t_mix=4).learn(GOSAVI, 100),
        lambda: DifferentialQAgent().learn(GOSAVI, 100),
        lambda: estimate_value(GOSAVI, [0, 1], epsilon=0.1, t_mix=4),
    ):
        with pytest.raises(ValueError, match="cannot honour durations"):
            refused()
    with pytest.raises(ValueError, match="loop that takes no time"):
        estimate_value(SimulatorEnv(lambda s, a, rng: (0, 1, False, 0), 1, 1), [0], 100)


def test_a_comparison_tells_which_rows_were_blind(tmp_path):
    agents = ["pi", "pi-trajectory", "differential-q"]
    found = compare(GOSAVI, agents, total_timesteps=4000, seeds=1, points=1)
    assert [run.blind for run in found.runs] == [False, False, True]
    assert [run.value for run in found.runs] == pytest.approx([2.1045, 2.1045, 0.18], abs=0.005)
    assert "average reward per unit of time" in str(found)
    assert "Blind to durations: differential-q." in str(found)
    found.write(tmp_path / "runs.csv")
    assert (tmp_path / "runs.csv").read_text().split()[0].endswith(",blind")


def test_the_command_line_learns_per_unit_of_time(tmp_path, capsys):
    GOSAVI.write(path := tmp_path / "gosavi.csv")
    assert main(["learn", str(path), "--samples", "4000", "--seed", "0", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["objective"] == "average reward per unit of time"
    assert math.isclose(facts["value"], 2.1045, abs_tol=1e-4)
