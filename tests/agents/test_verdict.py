"""Each of the report's reasons is provoked, and its advice is followed."""

import warnings
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit
from scipy import stats

from benchmarks.report import MODELS
from pilearn_gym import (
    DurationWrapper,
    PiLearningAgent,
    SimulatorEnv,
    TabularMDP,
    evaluate,
)
from pilearn_gym.agents.empirical.model import EmpiricalModel, Problem
from pilearn_gym.agents.empirical.planning import _shrunk
from pilearn_gym.agents.guarantees import rare_outcomes
from pilearn_gym.agents.guarantees.appraisal import appraise
from pilearn_gym.envs import problems
from pilearn_gym.exact.linear import LooseSystem
from pilearn_gym.oracles.oracle import Batch
from tests import shop, unbounded
from tests.agents.cast import ACCESS_CONTROL, AGENTS, Walked, short_runs, table
from tests.references import gap

pytestmark = short_runs

ELEVATORS = MODELS / "large" / "qvbs_elevators_a.npz"


def two_roads(usual, rare, strides, length=400):
    """One choice, then a road that pays 9 a step or one with a rare reward, and back.

    A step is of 1 to `strides` states. With many, steered pairs get common random numbers.
    """
    rows = [(0, 0, 1, 1, 0), (0, 1, length + 1, 1, 0)]
    for k in range(1, length + 1):
        ahead = [(k + stride) * (k + stride <= length) for stride in range(1, strides + 1)]
        rows += [(k, 0, j, 1 / strides, 9) for j in ahead]
        rows += [(length + k, 0, j and length + j, 0.999 / strides, usual) for j in ahead]
        rows.append((length + k, 0, ahead[0] and length + ahead[0], 0.001, rare))
    return table(rows)


RARE_LOSS, RARE_GAIN = two_roads(10, -2990, strides=8), two_roads(8, 3008, strides=8)
RARE_DOOR = table([(0, 0, 0, 1, 0.1), (0, 1, 0, 0.999, 0), (0, 1, 1, 0.001, 0), (1, 0, 1, 1, 1)])
SHARED_RISK = table(  # action 1 looks best until it shows the loss that action 2 often has
    [
        (0, 0, 0, 1, 0),
        (0, 1, 0, 0.9997, 1),
        (0, 1, 0, 0.0003, -1e4),
        (0, 2, 0, 0.5, -1),
        (0, 2, 0, 0.49, 1),
        (0, 2, 0, 0.01, -1e4),
    ]
)
RARE_FAULT = table(
    [(0, 0, 0, 0.5, r) for r in (0, 1)] + [(0, 1, 0, 0.999, 1), (0, 1, 0, 0.001, -999)]
)
SHARED_FAULT = table(  # steered pairs with so many successors get common random numbers
    [(i, a, (i + j) % 100, (1 - a / 500) / 8, a) for i, a, j in np.ndindex(100, 2, 8)]
    + [(i, 1, 0, 1 / 500, -999) for i in range(100)]
)
RIVER = table(
    (i, a, min(i + 1, 30) * a, 1, 1 if i == 30 else 0.1 * (1 - a)) for i, a in np.ndindex(31, 2)
)


def noisy_arms(means, noise):
    return SimulatorEnv(lambda i, a, rng: (0, means[a] + noise[a] * rng.normal()), 1, len(means))


def report(env, samples=None, *, make=PiLearningAgent, **settings):
    return make(**{"seed": 0} | settings).learn(env, samples).report


def stopped_early():
    agent = PiLearningAgent(seed=0)
    return agent.learn(ACCESS_CONTROL, 10**6, callback=lambda a: a.num_timesteps < 20_000)


ENDLESS = SimulatorEnv(lambda state, stay, rng: (0, 1.0, not stay), 1, 2)
CLOSE_ARMS = noisy_arms([0, 0.1, 0.2, 0.25], [1] * 4)
SPREAD = table([(0, a, 1, 1, a) for a in range(2)] + [(1, 0, 0, 0.5, r) for r in (-9, 9)])
LOCK = table((i, a, (i + 1) % 40 * a, 1, i == 39) for i, a in np.ndindex(40, 2))
LONG_RIVER = problems.river_swim(25)
MORE = "Raise total_timesteps"

# A reason, its advice, a run that gives them, and one that follows the advice.
CASES = {
    "have no sample": (MORE, partial(report, ACCESS_CONTROL, 30), partial(report, ACCESS_CONTROL)),
    "even a common outcome": (
        MORE,
        partial(report, ACCESS_CONTROL, 500),
        partial(report, ACCESS_CONTROL),
    ),
    "samples, an outcome as rare as": (
        MORE,
        partial(report, RARE_FAULT, 1000, steer=False),
        partial(report, RARE_FAULT, 10**6, steer=False),
    ),
    "common random numbers": (
        "Raise total_timesteps, or pass steer=False",
        partial(report, SHARED_FAULT, 8000),
        partial(report, SHARED_FAULT, steer=False),
    ),
    "room for a better policy": (
        MORE,
        partial(report, CLOSE_ARMS, 200, steer=False),
        partial(report, CLOSE_ARMS, 20_000, steer=False),
    ),
    "needs far fewer samples": (
        "The default variant",
        partial(report, shop.table(), 20_000, make=AGENTS["paper"]),
        partial(report, shop.table(), 20_000),
    ),
    "known only to": (
        MORE,
        partial(report, SPREAD, 100, steer=False),
        partial(report, SPREAD, 10**5, steer=False),
    ),
    "a few more samples of it": (
        MORE,
        partial(report, SHARED_RISK, 3000, steer=False),
        partial(report, SHARED_RISK, steer=False),
    ),
    "too rare to have been seen": (
        MORE,
        partial(report, RARE_DOOR, 90),
        partial(report, RARE_DOOR),
    ),
    "Exploring still finds": (
        MORE,
        partial(report, Walked(LONG_RIVER), 500),
        partial(report, Walked(LONG_RIVER), 20_000),
    ),
    "some action was never tried": (
        "let the agent set the env's state",
        partial(report, shop.Shop(), 8),
        partial(report, shop.ResettableShop(), 10_000),
    ),
    "No reward has been seen": (
        MORE,
        partial(report, Walked(LOCK), 60),
        partial(report, Walked(LOCK), 20_000),
    ),
    "keeps some states out of reach": (
        "raise the time limit",
        partial(report, TimeLimit(Walked(RIVER), 20), 40_000),
        partial(report, TimeLimit(Walked(RIVER), 200), 40_000),
    ),
    "may never end": (
        "Give a gamma below 1",
        partial(report, ENDLESS, 1000, gamma=1),
        partial(report, ENDLESS, 3000, gamma=0.9),
    ),
    "the policy's own pairs": (
        MORE,
        partial(report, RARE_LOSS, 80_000),
        partial(report, RARE_LOSS, 4 * 10**6),
    ),
    "Fresh samples of all pairs": (
        "steer=False",
        partial(report, RARE_GAIN, 160_000),
        partial(report, RARE_GAIN, steer=False),
    ),
    "not reached its check": (
        "run to its end",
        lambda: stopped_early().report,
        lambda: stopped_early().learn(ACCESS_CONTROL, 20_000).report,
    ),
}


@pytest.mark.parametrize("reason", CASES)
def test_a_reason_goes_when_its_advice_is_followed(reason):
    advice, provoke, follow = CASES[reason]
    assert any(reason in told and advice in told for told in provoke().reasons)
    assert follow().reasons == ()


class Fickle(gym.Env):
    """Repeating an action tires it, which the observation shows only if asked to."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(2)

    def __init__(self, shows):
        self.shows = shows

    def reset(self, *, seed=None, options=None):
        self.last = [0]
        return 0, {}

    def step(self, action):
        reward = 0.3 if action == self.last[0] else 1.5
        self.last = [action]
        return action * self.shows, reward, False, False, {}


def test_a_policy_that_earns_less_when_followed_points_to_hidden_state():
    told = report(TimeLimit(Fickle(shows=False), 100), 10_000)
    assert "observations may hide part of the state" in " ".join(told.reasons)
    assert told.value == pytest.approx(0.3, abs=0.05)  # the check's estimate, not the model's
    told = report(TimeLimit(Fickle(shows=True), 100), 10_000)
    assert (told.settled, told.value) == (True, pytest.approx(1.5))


def test_with_no_budget_a_refuted_walk_goes_on_to_eight_times_its_cap(monkeypatch):
    monkeypatch.setattr("pilearn_gym.agents.run.default_budget", lambda _: 5000)
    runs = [report(TimeLimit(Fickle(shows), 100)) for shows in (False, True)]
    assert [told.samples for told in runs] == [40_000, 5000]


@pytest.mark.parametrize("steer", [True, False])
def test_a_rare_loss_is_avoided_or_flagged_with_the_fresh_estimate(steer):
    values = []
    for seed in range(10):
        agent = PiLearningAgent(seed=seed, steer=steer).learn(RARE_LOSS, 80_000)
        if agent.policy[0, 1]:
            assert not agent.report.settled
            values.append(agent.report.value)
    assert len(values) > 4 * steer
    assert not values or np.mean(values) == pytest.approx(7, abs=1.5)


@pytest.mark.parametrize(("mdp", "samples"), [(RARE_FAULT, 500), (SHARED_FAULT, 6000)])
def test_a_small_run_that_misses_a_rare_fault_is_not_settled(mdp, samples):
    agents = [PiLearningAgent(seed=seed).learn(mdp, samples) for seed in range(12)]
    misled = [agent.report for agent in agents if agent.report.value > 0.9]
    assert len(misled) >= 2
    assert not any(told.settled for told in misled)


@pytest.mark.parametrize("rival", range(1, 8))
def test_a_noisy_rival_one_standard_error_behind_is_never_overlooked(rival):
    means, signs = np.eye(8)[0] + 0.8 * np.eye(8)[rival], np.ones(8)

    def pull(state, arm, rng):  # each mean of 450 samples is exact, with a standard error of 0.14
        signs[arm] *= -1
        return 0, means[arm] + 3 * signs[arm] * (means[arm] > 0)

    agent = AGENTS["uniform"](seed=0).learn(SimulatorEnv(pull, n_states=1, n_actions=8), 3600)
    loss = 0.2 * (stats.norm.pdf(1) - stats.norm.sf(1))
    assert loss / 5 < agent.report.gap * (1 - means.mean()) < 5 * loss


def test_a_short_walk_that_misses_a_rare_fault_is_not_settled():
    outcomes = (0, 0.5, 0), (0, 0.5, 1), (1, 0.999, 1), (1, 0.001, -999)
    env = Walked(table([(i, a, 1 - i, p, r) for i in (0, 1) for a, p, r in outcomes], start=[1, 0]))
    reports = [PiLearningAgent(seed=seed).learn(env, 600).report for seed in range(6)]
    misled = [told for told in reports if told.value > 0.9]
    assert {told.access for told in misled} == {"trajectories"}
    assert all("1 in 1,000" in str(told) for told in misled)


def test_steered_pairs_with_few_outcomes_do_not_all_miss_a_rare_one():
    mdp = two_roads(10, -2990, strides=1)
    for seed in range(10):
        agent = PiLearningAgent(seed=seed).learn(mdp, 80_000)
        assert np.count_nonzero(agent._trained().model.counts.mean_rewards()[802::2] < 10) >= 10
        assert agent.policy[0, 0] or not agent.report.settled


@pytest.mark.slow
def test_with_no_budget_a_refuted_run_goes_on_with_independent_draws():
    def simulate(state, action, rng):
        if state == 0:
            return 1 + 400 * action, 0.0
        stride, is_lost = rng.integers(1, 9), rng.random() < 1e-3
        ahead = (state + stride) * ((state - 1) % 400 + stride < 400)
        return ahead, 9 if state <= 400 else 10 - 3000 * is_lost

    agent = PiLearningAgent(seed=0).learn(SimulatorEnv(simulate, 801, 2, mask=RARE_LOSS.mask))
    assert agent.num_timesteps > 100_000
    assert agent.policy[0, 0] == 1 or not agent.report.settled
    assert agent._trained().model.drawn[:2].all()


def test_where_newton_steps_leave_h_wild_the_model_is_solved_exactly(monkeypatch):
    solved = PiLearningAgent(seed=0).learn(unbounded.Queue(), 5000)._trained().model.solved()
    wild = replace(solved, h=np.random.default_rng(0).normal(0, 1e6, solved.h.size))
    monkeypatch.setattr("pilearn_gym.agents.empirical.planning._MORE_STEPS", 0)
    found = wild.converged(0, 1e-4)
    np.testing.assert_allclose(found.h, solved.h, atol=1e-3)
    assert found.level == pytest.approx(solved.level)


def test_where_iteration_finds_no_occupancy_it_is_solved_exactly(monkeypatch):
    model = PiLearningAgent(seed=0).learn(unbounded.Queue(), 5000)._trained().model
    values, start = model.solved(), model.problem.start
    P = values.operator.chain(values.policy)[0].toarray()
    visits = np.linalg.solve(np.eye(start.size) - values.gamma * P.T, start)
    monkeypatch.setattr(LooseSystem, "solve", lambda _, b, *__: (0 * b, 1.0, 400))
    np.testing.assert_allclose(values.occupancy(values.policy, start), visits, 1e-6, 1e-6)


def test_no_resampled_queue_earns_more_than_any_step_has():
    model = PiLearningAgent(seed=0).learn(unbounded.Queue(), 5000)._trained().model
    rng, means = np.random.default_rng(0), model.counts.mean_rewards()
    for _ in range(50):
        other = model.resample(model.solved(), model.problem.start, rng)
        assert (means + other.operator.bonus).max() <= 0


class Timed(gym.Wrapper):
    """Each step takes an exponential time, in which its reward accrues at a steady rate."""

    def step(self, action):
        observation, rate, *ends, _ = self.env.step(action)
        duration = self.np_random.exponential()
        return observation, rate * duration, *ends, {"duration": duration}


def test_with_durations_no_resampled_step_earns_more_than_its_time_is_worth():
    def admit(jobs, action, rng):
        return (max(jobs + action - (rng.random() < 0.3), 0),), jobs + 2 * (1 - action)

    env = DurationWrapper(Timed(unbounded.Lattice(admit, 1, 2)))
    model = PiLearningAgent(seed=0).learn(env, 5000)._trained().model
    values, rng, means = model.solved(), np.random.default_rng(0), model.counts.mean_rewards()
    worth = -values.level / values.rates().ravel()
    costly = (means < -2 * worth) & (values.timing.counts.totals() > 0)
    assert costly.sum() > 10
    for _ in range(50):
        errors = model.resample(values, model.problem.start, rng).operator.bonus
        assert (means + errors / values.rates().ravel() <= worth)[costly].all()


@pytest.mark.parametrize("access", [Walked, lambda mdp: mdp], ids=["trajectories", "table"])
def test_a_reward_is_resampled_with_its_successor(access):
    mdp, potential = problems.garnet(30, 2, 4, seed=0), np.random.default_rng(0).normal(size=30)
    states, actions = mdp.transition_pairs()
    shaping = potential[mdp.next_states] - potential[states]  # every loop pays 0
    shaped = TabularMDP.from_transitions(
        states, actions, mdp.next_states, mdp.probabilities, shaping
    )
    model = PiLearningAgent(seed=0, steer=False).learn(access(shaped), 5000)._trained().model
    rng = np.random.default_rng(0)
    assert max(abs(model.resampled(rng, 6).level) for _ in range(8)) < 0.01


def test_a_noisy_rival_far_from_the_policy_gets_the_samples_that_rule_it_out():
    rows = [(i, 1, (i + 1) % 60, 1, 0) for i in range(60)]
    rows += [(i, 0, 0, 1, float(i == 0)) for i in range(60) if i != 30]
    mdp = table(rows + [(30, 0, 30, 0.5, 0.6 + noise) for noise in (-8, 8)])
    agents = [PiLearningAgent(seed=seed).learn(Walked(mdp), 30_000) for seed in range(3)]
    assert max(agent.visits[30, 0] for agent in agents) > 500  # an even share is 250
    assert all(agent.policy[0, 0] for agent in agents)


def test_with_no_budget_a_run_goes_on_past_its_cap_only_if_it_may_yet_settle():
    def arms(noise):
        def pull(state, arm, rng):
            return 0, 1 + (0, 0.01, 0.02, -0.2)[arm] + noise * rng.normal()

        return SimulatorEnv(pull, 1, 4)

    near, far = (report(arms(noise), steer=False) for noise in (1.5, 100))
    assert (near.settled, near.samples > 200_000) == (True, True)
    assert (far.settled, far.samples) == (False, 200_000)


def test_a_deterministic_env_needs_one_try_of_each_pair():
    moves = 1, -1, 10, -10
    grid = table((i, a, np.clip(i + moves[a], 0, 99), 1, i == 77) for i, a in np.ndindex(100, 4))
    agent = PiLearningAgent(gamma=0.95, seed=0).learn(TimeLimit(Walked(grid), 100), 1500)
    assert agent.report.settled
    assert gap(grid, agent.policy, 0.95) < 1e-9


def test_a_deterministic_table_needs_no_ten_samples_a_pair():
    def grid(slip):
        moves, pairs = (1, -1, 10, -10), list(np.ndindex(100, 4))
        rows = [(i, a, np.clip(i + moves[a], 0, 99), 1 - slip, i == 77) for i, a in pairs]
        return table(rows + [(i, a, i, slip, 0) for i, a in pairs])

    assert report(grid(0), 2000, gamma=0.95).settled
    assert "even a common outcome" in str(report(grid(0), 1000, gamma=0.95))  # too few repeats
    assert "even a common outcome" in str(report(grid(0.01), 2000, gamma=0.95))


def test_many_unlikely_outcomes_do_not_make_a_step_forward_rare():
    rows = [(0, a, j, 1 / 30, a) for a in range(2) for j in range(1, 31)]
    rows += [(j, a, 0, 1, 0) for a in range(2) for j in range(1, 32)]  # the last cannot occur
    assert report(Walked(table(rows)), 4000).settled


def test_where_steps_forward_are_rare_a_few_failures_do_not_end_exploring():
    rows = [(i, 0, max(i - 1, 0), 1, 0.01 * (i == 0)) for i in range(12)]
    rows += [(i, 1, min(i + k, 11), (0.98, 0.02)[k], i == 11) for i, k in np.ndindex(12, 2)]
    for seed in range(8):
        told = report(Walked(table(rows)), 5000, seed=seed)
        assert told.states_met < 12
        assert "Exploring still finds" in " ".join(told.reasons)


def test_a_wide_region_that_shows_no_new_states_may_still_hide_a_way_out():
    rng = np.random.default_rng(0)
    rows = [(400, a, j, p, 2) for a in range(4) for j, p in ((400, 0.99), (0, 0.01))]
    for i, a in np.ndindex(400, 4):
        if (i, a) == (200, 1):
            rows += [(i, a, 400, 0.25, 0), (i, a, 0, 0.75, 0)]
        else:
            rows += [(i, a, j, 1 / 3, (i + a) % 3 / 10) for j in rng.integers(400, size=3)]
    reports = [report(Walked(table(rows)), 12_000, seed=seed) for seed in range(6)]
    missed = [told for told in reports if told.value < 1]
    assert missed
    assert all("Exploring still finds" in " ".join(told.reasons) for told in missed)


@pytest.mark.slow
def test_the_far_end_of_a_slow_climb_does_not_count_as_explored():
    rows = [(59, a, j, p, 5) for a in range(2) for j, p in ((59, 0.99), (0, 0.01))]
    for i in range(59):
        down, cost = max(i - 1, 0), i / 200
        rows += [(i, 0, down, 1, 0.2 * (i == 0) - cost)]
        rows += [(i, 1, down, 0.45, -cost), (i, 1, i + 1, 0.55, -cost)]
    reports = [report(TimeLimit(Walked(table(rows)), 2000), 12_000, seed=k) for k in range(12)]
    assert sum(told.settled and told.states_met < 60 for told in reports) <= 3


@pytest.mark.slow
def test_a_gain_beyond_the_planning_horizon_is_told_and_then_won():
    rows = []
    for capital, market, invest, after in np.ndindex(20, 5, 2, 5):
        chance = stats.binom.pmf(after, 4, 0.3 + 0.1 * market)
        income = 6 + 0.6 * market if capital == 19 else 0.3 * market
        for step, odds in (1, 0.55 * invest), (-1, 1 - 0.55 * invest):
            j, reward = 5 * np.clip(capital + step, 0, 19) + after, income - capital / 25
            rows.append((5 * capital + market, invest, j, chance * odds, reward - invest / 2))
    firm = table(rows, start=0)
    agent = PiLearningAgent(seed=1).learn(TimeLimit(Walked(firm), 2000), 30_000)
    assert gap(firm, agent.policy) > 0.3
    assert "room for a better policy" in " ".join(agent.report.reasons)
    assert gap(firm, agent.learn(TimeLimit(Walked(firm), 2000), 270_000).policy) < 0.01


def test_without_common_numbers_the_loss_in_a_tie_goes_with_the_standard_error():
    coins = table((0, a, 0, 0.5, side - a // 2) for a in range(3) for side in (-1, 1))
    learner = PiLearningAgent(seed=0).learn(coins, 10**5)._trained()

    def loss(variance_ratio):
        learner.model.variance_ratio = variance_ratio
        return appraise(learner, None, is_finite=True).loss

    assert loss(0.25) / loss(1) == pytest.approx(0.5, rel=0.15)


def test_noisy_far_states_do_not_swamp_the_variance_of_near_ones():
    variances, weights = np.array([[0.0, 1.0]] + [[1e6, 1e6]] * 99), np.full((100, 2), 8.0)
    assert (_shrunk(variances, weights)[0] < 2).all()


def test_a_model_of_many_free_loops_is_planned_as_solve_does():
    if not ELEVATORS.exists():
        pytest.skip("the model checkers' benchmark models are not here")
    mdp = TabularMDP.read(ELEVATORS)
    agent = PiLearningAgent(gamma=1, seed=0).learn(mdp, 15 * int(mdp.mask.sum()))
    assert evaluate(mdp, agent.policy, 1).value == pytest.approx(1)
    assert agent.h.max() <= 1 + 1e-6
    assert agent.report.settled


def tic_tac_toe():
    """Against random play. A taken cell changes nothing."""
    lines = [{0, 1, 2}, {3, 4, 5}, {6, 7, 8}, {0, 3, 6}, {1, 4, 7}, {2, 5, 8}, {0, 4, 8}, {2, 4, 6}]

    def outcomes(board, cell):
        mine, theirs = board
        if cell in mine | theirs:
            return [(1, board, 0)]
        mine = mine | {cell}
        won, free = any(line <= mine for line in lines), set(range(9)) - mine - theirs
        if won or not free:
            return [(1, board, float(won), True)]
        replies = [theirs | {reply} for reply in free]
        lost = [any(line <= each for line in lines) for each in replies]
        return [
            (1 / len(free), board if ends else (mine, each), -float(ends), ends)
            for each, ends in zip(replies, lost, strict=True)
        ]

    return TabularMDP.from_function(outcomes, (frozenset(), frozenset()), range(9))


def test_no_estimate_leaves_what_the_rewards_allow():
    mdp = tic_tac_toe()
    agent = PiLearningAgent(gamma=1, seed=0).learn(mdp, 40 * mdp.mask.size)
    assert evaluate(mdp, agent.policy, 1).value == pytest.approx(0.99479, abs=0.01)
    assert 0.97 < agent.report.value <= 1
    assert agent.report.gap < 0.01
    assert agent.learn(mdp, 600 * mdp.mask.size).report.settled


def test_an_absorbing_failure_ends_the_episode_and_episodic_is_named():
    rows = [(0, 0, 0, 0.7, 1), (0, 0, 1, 0.3, 0), (0, 1, 0, 0.5, 1), (0, 1, 1, 0.5, 0)]
    mdp = table([*rows, (1, 0, 1, 1, 0)], terminated=[True, False, True, False, False])
    with pytest.warns(UserWarning, match=r"probability 0.3, .* such as 1 .*episodic\(\)"):
        told = report(mdp, gamma=1)
    assert (told.settled, told.value) == (True, pytest.approx(0.7, abs=1e-3))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert report(mdp.episodic(), gamma=1).remarks == ()


@pytest.mark.slow
def test_the_gap_of_a_large_problem_is_told_within_a_factor_of_two():
    mdp = problems.garnet(24_000, 3, 2, seed=2)
    states, actions = mdp.transition_pairs()
    twice = [np.tile(column, 2) for column in (states, actions, mdp.next_states)]
    rewards = np.r_[mdp.rewards + 3, mdp.rewards - 3]
    noisy = TabularMDP.from_transitions(*twice, np.tile(mdp.probabilities, 2) / 2, rewards)
    agent = PiLearningAgent(gamma=0.95, steer=False, seed=0).learn(noisy, 30 * mdp.mask.size)
    assert 0.5 < agent.report.gap / gap(mdp, agent.policy, 0.95) < 2


def test_a_better_region_is_looked_for_at_any_size():
    n = 120_000
    stay = np.column_stack([np.arange(n), np.zeros(n), np.arange(n), np.ones(n), np.arange(n) == 1])
    rows = np.vstack([stay, stay * [1, 0, 1, 1, 1] + [0, 1, 0, 0, -0.1]])
    mdp = TabularMDP.from_transitions(*rows.T[:3].astype(int), *rows.T[3:])
    assert "too rare to have been seen" in " ".join(report(mdp, 12 * mdp.mask.size).reasons)


def test_somewhat_better_states_that_cannot_occur_raise_no_doubt():
    ring = [(i, a, (i + 1) % 50, 1, a) for i, a in np.ndindex(50, 2)]
    assert report(table([*ring, (50, 0, 50, 1, 1.2)]), 3000, gamma=0.99).settled


def test_one_step_along_a_trajectory_does_not_change_what_table_samples_say():
    agent = PiLearningAgent(seed=0).learn(shop.table(), 20_000)
    h, error = agent.h, agent.report.error
    agent.learn(shop.Shop(), 1)
    np.testing.assert_allclose(agent.h, h, atol=2e-3 * np.ptp(h))
    assert agent.report.error == pytest.approx(error, rel=0.1)


def test_the_error_of_a_long_episode_is_not_bounded_by_the_range_of_h():
    rows = [(0, a, 0, p, a) for a in (0, 1) for p in (0.9, 0.1)]
    mdp = table(rows, terminated=[False, True] * 2)
    reports = [report(mdp, 300, gamma=1, seed=seed) for seed in range(10)]
    assert sum(abs(told.value - 10) <= 2 * told.error for told in reports) >= 9


def test_the_error_of_a_gain_allows_for_a_long_way_in():
    mdp = table((i, a, min(i + 1, 40), 1, (i == 40) * (1 + a)) for i, a in np.ndindex(41, 2))
    told = report(TimeLimit(Walked(mdp), 50), 300)
    assert abs(told.value - 2) <= 2 * told.error < 0.3


def test_a_report_during_a_steered_run_waits_for_the_check():
    trap = table([(0, 0, 0, 1, 0), (0, 1, 0, 0.995, 1), (0, 1, 0, 0.005, -1000)])
    agent = PiLearningAgent(gamma=0.9, seed=0)
    assert agent.learn(trap, 3000, callback=lambda a: not a.report.settled).predict(0)[0] == 0


def test_equal_rewards_do_not_make_policies_equal_where_episodes_end():
    rows = [(0, 0, 0, 0.99, 1), (0, 0, 0, 0.01, 1), (0, 1, 0, 1, 1)]
    assert not report(table(rows, terminated=[False, True, False]), 40, gamma=0.999).settled


def test_rounding_refutes_nothing():
    P = np.random.default_rng(0).dirichlet(np.ones(3), (3, 2))
    assert report(TabularMDP.from_arrays(P, np.full((3, 2), 0.1)), 10_000, gamma=0.9).settled


def test_the_value_is_from_the_start_of_the_latest_env():
    def two_rooms(start):
        return table([(i, a, i, 1, 10 * (1 - i) + a) for i, a in np.ndindex(2, 2)], start=start)

    agent = PiLearningAgent(gamma=0.9, seed=0).learn(two_rooms(0), 100).learn(two_rooms(1), 100)
    assert agent.report.value == pytest.approx(10)


def test_a_wait_that_has_not_paid_yet_is_doubted_for_all_its_steps():
    rows = []
    for stage, chance in enumerate((0.02, 0.002)):  # search for a prize at a small cost, or stop
        rows += [(stage, 0, 1, chance, 100, stage == 1), (stage, 0, stage, 1 - chance, -0.1, False)]
        rows.append((stage, 1, stage, 1, 0, True))
    mdp = table([row[:-1] for row in rows], terminated=[row[-1] for row in rows], start=0)
    agents = [PiLearningAgent(gamma=1, seed=seed).learn(mdp, 5000) for seed in range(10)]
    poor = [agent for agent in agents if gap(mdp, agent.policy, 1) > 0.1]
    assert poor
    assert not any(agent.report.settled for agent in poor)
    assert poor[0].learn(mdp, 100_000, reset_num_timesteps=False).report.settled
    assert gap(mdp, poor[0].policy, 1) < 1e-9


def poor_reports(mdp, samples, **settings):
    """Return the reports of those of 24 runs that have a gap over 0.03."""
    agents = [PiLearningAgent(seed=seed, **settings).learn(mdp, samples) for seed in range(24)]
    return [agent.report for agent in agents if gap(mdp, agent.policy) > 0.03]


def test_a_windfall_may_come_where_the_policy_never_passes():
    rows = [(i, a, np.clip(i + 2 * a - 1, 0, 3), 1, 0) for i, a in np.ndindex(4, 2)]
    for place, chance in enumerate([0, 0.005, 0, 0.007]):
        rows += [(place, 2, place, chance, 200), (place, 2, place, 1 - chance, 0)]
    poor = poor_reports(table(rows), 3500)
    assert poor
    assert not any(told.settled for told in poor)
    assert report(table(rows)).settled


def test_a_cost_far_below_its_mean_is_no_windfall_for_a_wait_elsewhere():
    rows = [(0, 0, 0, 1, -1), (0, 1, 1, 1, -2), (1, 0, 1, 1, -2), (1, 1, 0, 1, -2)]
    rows += [(2, 0, 1, 0.9, -1e4), (2, 0, 1, 0.1, -10)]
    model = PiLearningAgent(seed=0).learn(table(rows), 4000)._trained().model
    assert model.counts.extremes[3] / model.visits[1, 0] > 1  # this would make the wait the best
    waits = np.full((3, 2), -np.inf, np.float32)
    waits[1, 0] = -1
    assert rare_outcomes._loss_to_a_wait(model, np.array([1.0, 0, 0]), waits) == 0


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_rare_reward_counts_the_same_if_it_is_its_pairs_first_sample(sign):
    def influence(place):
        batch = Batch.empty(220, False)
        batch.states[:], batch.next_states[:], batch.terminated[:] = 0, 0, False
        batch.actions[:] = np.repeat([0, 1, 2], [100, 100, 20])
        batch.rewards[:] = np.array([-5, 1, 0])[batch.actions]
        batch.rewards[place] = sign * 400
        model = EmpiricalModel(Problem(np.ones((1, 3), bool), np.ones(1), None))
        model.add(batch)
        return rare_outcomes.influence(model, np.ones(1), 1.0, np.zeros(1, bool))

    # Two more failures of 395 in the policy's 100 samples, or one windfall in a rival's 20.
    expected = 2**0.5 * 3.95 if sign < 0 else 400 / 20 - 1
    assert [influence(0), influence(50)] == pytest.approx([expected] * 2, rel=0.03)


def test_the_loss_counts_the_states_of_a_deal_that_the_model_did_not_keep():
    rng, hands = np.random.default_rng(0), range(1, 301)
    rows = [(0, 0, hand, 1 / 300, 0) for hand in hands]
    for hand, bet in np.ndindex(301, 2):
        wins = rng.uniform(0.3, 0.7)
        rows += [(hand, bet, 0, wins, 1), (hand, bet, 0, 1 - wins, -1)] * (hand > 0)
    mdp = table(rows)
    for seed in range(4):
        agent = PiLearningAgent(seed=seed, steer=False).learn(mdp, 30_000)
        assert 0.5 < agent.report.gap / gap(mdp, agent.policy) < 2
    assert report(mdp).settled


def test_the_failures_that_the_policys_pairs_were_spared_add_up():
    rows = [(age, 0, 0, 1, -3) for age in range(60)]  # replace, or risk a costly failure
    for age in range(59):
        rows += [(age, 1, age + 1, 1 - 4e-5 * age, 0), (age, 1, 0, 4e-5 * age, -300)]
    poor = poor_reports(table(rows), 24_000, steer=False)
    assert poor
    assert not any(told.settled for told in poor)
    assert report(table(rows)).settled


@pytest.mark.slow
def test_with_no_budget_a_run_that_is_refuted_at_its_default_budget_goes_on():
    rows = [(8, 0, 8, 1, 0)]  # a boiler that has burst
    for heat, power in np.ndindex(8, 3):
        risk = 1e-4 * (heat == 7)
        rows.append((heat, power, 8, risk, 0))
        for change, chance in enumerate(stats.binom.pmf(range(3), 2, 0.4 * power)):
            rows.append((heat, power, np.clip(heat + change - 1, 0, 7), (1 - risk) * chance, power))
    mdp = table(rows)
    agents = [PiLearningAgent(seed=seed).learn(mdp) for seed in range(4)]
    assert max(gap(mdp, agent.policy) for agent in agents) < 0.01
