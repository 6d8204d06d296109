"""A poor policy never comes back in silence, and a good one comes back without noise."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym import PiLearningAgent, SimulatorEnv, TabularMDP, UnsettledWarning, evaluate, solve
from pilearn_gym.agents import ModelBasedAgent
from pilearn_gym.envs import problems
from tests import shop
from tests.agents.cast import (
    ACCESS_CONTROL,
    AGENTS,
    Walked,
    WeighedShop,
    every_agent,
    lake,
    short_runs,
)
from tests.references import gap


def learn(agent, *arguments):
    """Learn, and check that one warning gives all reasons, just when it has not settled."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        report = agent.learn(*arguments).report
    told = [each for each in caught if each.category is UnsettledWarning]
    assert len(told) == (not report.settled) == bool(report.reasons)
    assert all(
        reason in str(told[0].message) and reason in str(report) for reason in report.reasons
    )
    assert all(each.filename == __file__ for each in told)
    return agent


def combination_lock(length):
    """Only action 1, `length` times in a row, pays."""
    rows = [(s, 0, 0, 1, 0) for s in range(length)]
    rows += [(s, 1, (s + 1) % length, 1, s == length - 1) for s in range(length)]
    return TabularMDP.from_transitions(*zip(*rows, strict=True))


@pytest.mark.parametrize("make", [PiLearningAgent, ModelBasedAgent])
def test_no_reward_is_ever_seen(make):
    report = learn(make(seed=0), Walked(combination_lock(3000)), 2000).report
    assert "No reward has been seen" in " ".join(report.reasons)
    assert report.states_met < 2000


def test_a_table_that_pays_the_same_everywhere_is_settled():
    mdp = TabularMDP.from_arrays(np.full((2, 3, 2), 0.5), np.ones((2, 3)), action_axis=1)
    report = learn(PiLearningAgent(seed=0), mdp, 1000).report
    assert (report.settled, report.value) == (True, pytest.approx(1))


@pytest.mark.parametrize(("walked", "samples"), [(False, 10**6), (False, 8000), (True, 50_000)])
@pytest.mark.parametrize("make", [PiLearningAgent, ModelBasedAgent])
def test_a_long_river_is_learned_or_flagged(make, walked, samples):
    mdp = problems.river_swim(400)
    agent = learn(make(seed=0), Walked(mdp) if walked else mdp, samples)
    assert gap(mdp, agent.policy) <= 0.1 or not agent.report.settled


@every_agent
def test_a_budget_that_cannot_try_every_pair(make):
    reason, *_ = learn(make(seed=0), ACCESS_CONTROL, 30).report.reasons
    assert f"had tried all {ACCESS_CONTROL.mask.sum()} state-action pairs" in reason
    assert "total_timesteps" in reason


@pytest.mark.slow
def test_poor_policies_from_small_budgets_are_flagged():
    models = (
        ACCESS_CONTROL,
        shop.table(),
        lake(),
        problems.garnet(30, 4, 5),
        problems.service_rate(),
    )
    flags = [
        not agent.report.settled
        for mdp in models
        for make in AGENTS.values()
        for per_pair in (5, 30)
        if gap(mdp, (agent := learn(make(seed=0), mdp, per_pair * mdp.mask.size)).policy) > 0.1
    ]
    assert len(flags) >= 20
    assert np.mean(flags) >= 0.95


@pytest.mark.parametrize(
    ("mdp", "gamma"),
    [
        (ACCESS_CONTROL, None),
        (ACCESS_CONTROL, 0.9),
        (shop.table(masked=True), None),
        (problems.river_swim(12), None),
        (lake("8x8"), 0.99),
        (lake(), 1),
    ],
)
@pytest.mark.parametrize("make", [PiLearningAgent, ModelBasedAgent])
def test_a_default_run_settles_and_knows_its_own_value(make, mdp, gamma):
    agent = learn(make(seed=0, gamma=gamma), mdp)
    report, exact = agent.report, evaluate(mdp, agent.policy, gamma).value
    random = evaluate(mdp, mdp.mask / mdp.mask.sum(axis=1, keepdims=True), gamma).value
    assert report.reasons == ()
    assert report.value == pytest.approx(exact, abs=0.05 * (solve(mdp, gamma).value - random))
    assert (report.access, report.gamma, report.samples) == ("table", gamma, agent.num_timesteps)
    assert "not a proof" in str(report)


def test_the_value_is_that_of_the_output_and_not_of_the_best_policy():
    mdp = shop.table()
    agent = learn(AGENTS["paper"](seed=0), mdp, 200_000)
    assert gap(mdp, agent.policy) > 0.3
    assert not agent.report.settled
    assert agent.report.value == pytest.approx(evaluate(mdp, agent.policy).value, abs=0.1)


@pytest.mark.parametrize("make_env", [shop.Shop, shop.ResettableShop])
def test_the_report_draws_no_samples(make_env):
    env = make_env()
    report = learn(PiLearningAgent(seed=0), env, 4321).report
    assert (env.steps, report.samples, report.states_met) == (4321, 4321, 8)


@short_runs
@pytest.mark.slow
def test_reading_the_report_changes_nothing():
    read = PiLearningAgent(seed=0).learn(ACCESS_CONTROL, 9000, callback=lambda a: bool(a.report))
    np.testing.assert_array_equal(read.h, PiLearningAgent(seed=0).learn(ACCESS_CONTROL, 9000).h)


def test_with_no_budget_the_seed_fixes_an_early_stop():
    mdp = problems.garnet(500, 4, 3)
    first, second = (learn(PiLearningAgent(seed=5), mdp) for _ in range(2))
    assert first.report == second.report
    assert first.num_timesteps < 20_000 * mdp.mask.size  # the most that the manual allows it
    assert first.report.settled
    assert gap(mdp, first.policy) <= 0.005


@pytest.mark.parametrize("make_env", [shop.table, shop.Shop, WeighedShop])
@pytest.mark.parametrize("samples", [100, 30_000])
def test_the_report_survives_a_file(make_env, samples, tmp_path):
    agent = learn(PiLearningAgent(seed=0), make_env(), samples)
    agent.save(tmp_path / "agent")
    assert PiLearningAgent.load(tmp_path / "agent").report == agent.report


def test_there_is_no_report_before_learning():
    assert PiLearningAgent().report is None


def test_the_warning_as_an_error_loses_nothing():
    agent = PiLearningAgent(seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="has not settled"):
            agent.learn(ACCESS_CONTROL, 30)
    assert agent.visits.sum() == 30


def test_a_ruinous_action_does_not_make_a_poor_policy_look_settled():
    means = np.linspace(0, 0.4, 10)

    def pull(state, arm, rng):
        return 0, -1000.0 if arm == 10 else means[arm] + 10 * rng.normal()

    with pytest.warns(UnsettledWarning, match="room for a better policy"):
        PiLearningAgent(steer=False, seed=0).learn(SimulatorEnv(pull, 1, 11), 5000)


def test_an_endless_total_reward_is_flagged():
    def stay_or_end(state, stay, rng):
        return 0, 1.0, not stay

    with pytest.warns(UnsettledWarning, match="may never end"):
        PiLearningAgent(gamma=1, seed=0).learn(SimulatorEnv(stay_or_end, 1, 2), 1000)


def test_rewards_too_large_to_sum_are_refused():
    with pytest.raises(ValueError, match="mask rather than with a penalty"):
        PiLearningAgent(seed=0).learn(SimulatorEnv(lambda s, a, rng: (0, -1e30 * a), 1, 2), 1000)


def test_a_walk_gets_out_of_a_trap():
    class Ledge(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(3)

        def reset(self, *, seed=None, options=None):
            self._fallen = [0]
            return 0, {}

        def step(self, action):
            self._fallen[0] |= int(action != 2)
            return self._fallen[0], 1.0 - self._fallen[0], False, False, {}

    for seed in range(3):
        agent = PiLearningAgent(seed=seed).learn(Ledge(), 20_000)
        assert (agent.access, agent.predict(0)[0]) == ("trajectories", 2)
