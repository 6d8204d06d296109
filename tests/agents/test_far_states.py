"""Queues and stocks with no cap or a far one: how far exploring goes, and what lies beyond."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.stats import binom

from benchmarks.trajectories import OnlyEpisodes
from pilearn_gym import (
    PiLearningAgent,
    TabularEnv,
    evaluate,
    solve,
)
from pilearn_gym.agents.exploration import frontier
from pilearn_gym.agents.exploration.extrapolation import _nearest
from pilearn_gym.agents.exploration.frontier import Frontier
from tests import unbounded
from tests.agents.cast import Walked, short_runs, table

pytestmark = short_runs


@pytest.mark.parametrize("name", unbounded.PROBLEMS)
def test_an_env_with_no_cap_is_learned_and_stays_stable_far_out(name):
    make, mdp, observations = unbounded.PROBLEMS[name]
    agent = PiLearningAgent(seed=1).learn(make(), 100_000)
    with pytest.warns(UserWarning, match="nearest well-known state"):
        actions = agent.predict(observations)[0]
    best = solve(mdp).value
    assert best == pytest.approx({"queue": -11.8, "stock": -3.673}[name], abs=1e-3)
    assert evaluate(mdp, actions).value >= 1.02 * best
    assert agent.report.states_met < 400
    assert "outside the states that it knows" in str(agent.report)


@pytest.mark.slow
def test_a_short_run_with_no_cap_stays_near_and_knows_its_value():
    reports = [PiLearningAgent(seed=s).learn(unbounded.Stock(), 3000).report for s in range(6)]
    assert max(told.states_met for told in reports) < 200
    errors = [abs(told.value + 3.7) for told in reports]
    assert (np.median(errors) < 0.3, max(errors) < 1.5) == (True, True)


def test_among_two_long_queues_no_plan_has_a_gain_above_every_reward():
    gains = []
    agent = PiLearningAgent(seed=0).learn(
        unbounded.junction(),
        60_000,
        callback=lambda agent: gains.append(agent._trained().model.level),
    )
    assert max(gains[len(gains) // 10 :]) < -1
    assert agent.report.settled


def two_stocks(holding):
    def move(first, second, make, rng):
        sold = min(first, rng.random() < 0.3), min(second, rng.random() < 0.3)
        after = first - sold[0] + (make == 1), second - sold[1] + (make == 2)
        return after, holding * (first + second) - 3 * sum(sold) + (make > 0)

    return unbounded.Lattice(move, 2, 3)


def pushed_walk(slope):
    def move(place, push, rng):
        return (place + push - 1 + rng.integers(-1, 2),), 1 + slope * abs(place) ** 0.5

    return unbounded.Lattice(move, 1, 3)


@pytest.mark.parametrize(("slope", "is_steep"), [(1, True), (0.001, False)])
def test_a_short_run_settles_only_where_costs_rise_steeply_outwards(slope, is_steep):
    report = PiLearningAgent(seed=0).learn(pushed_walk(slope), 10_000).report
    assert report.settled == is_steep
    assert ("nothing better is assumed" in str(report)) == is_steep


def test_a_very_short_run_does_not_assume_that_a_costly_climb_leads_nowhere():
    def climb(height, up, rng):
        after = max(height + (rng.choice([1, 1, 0, -1]) if up else -1), 0)
        return (after,), 0.05 * height + 0.2 * up - 0.2 - 10 * (30 <= height < 33)

    env = unbounded.Lattice(climb, 1, 2)
    agents = [PiLearningAgent(seed=seed).learn(env, 3000) for seed in range(4)]
    poor = [agent for agent in agents if agent.report.value < 1]
    assert poor
    assert not any(agent.report.settled for agent in poor)
    assert poor[0].learn(env, 40_000).report.value > 5


@pytest.mark.parametrize("income", [0, 0.05])
def test_beside_a_policy_that_idles_an_investment_does_not_seem_ruinous(income):
    def build(level, invests, rng):
        after = level + (rng.random() < 0.5) if invests else level - (rng.random() < 0.3)
        return (np.clip(after, 0, 13),), (2 + 0.5 * level) * invests - 30 * (level >= 10) - income

    env = unbounded.Lattice(build, 1, 2)
    assert all(PiLearningAgent(seed=s).learn(env, 4000).report.value > 20 for s in range(3))


def test_a_lump_sum_for_one_action_does_not_hide_a_holding_cost(monkeypatch):
    def move(stock, task, rng):  # wait, make one more, or ship twelve at once
        sold, ships = min(stock, rng.random() < 0.3), task == 2 and stock > 12
        after = stock - sold + (task == 1) - 12 * ships
        return (after,), 0.05 * stock - 3 * sold + (task > 0) - 150 * ships

    monkeypatch.setattr(frontier, "_MANY", 1)
    model = PiLearningAgent(seed=0).learn(unbounded.Lattice(move, 1, 3), 30_000)._trained().model
    assert frontier._beyond_a_fall(model, frontier._depths(model), scale=np.inf) < np.inf


@pytest.mark.slow
def test_ever_new_states_do_not_keep_a_gamble_at_the_start_from_being_tried_again():
    def move(place, action, rng):  # go back, go on, or gamble at the start for a mean of 2
        if action == 2:
            return (place,), 3 - 50 * (place == 0 and rng.random() < 0.1)
        return (action * (place + rng.integers(1, 4)),), -1.0 * (place == action == 0)

    env = unbounded.Lattice(move, 1, 3)
    agents = [PiLearningAgent(seed=seed).learn(env, 20_000) for seed in range(4)]
    assert [agent.predict(np.array([0]))[0] for agent in agents] == [2] * 4


@pytest.mark.slow
def test_a_long_search_of_states_with_no_end_is_enough_and_says_what_it_assumes():
    agent, env = PiLearningAgent(seed=0), pushed_walk(0.05)
    assert "Exploring still finds" in str(agent.learn(env, 200_000).report)
    assert agent.learn(env, 900_000).report.settled
    assert "nothing better is assumed" in agent.report.remarks[-1]


@pytest.mark.slow
@pytest.mark.parametrize(("holding", "is_finite"), [(0.04, False), (0, False), (0.04, True)])
def test_a_search_is_enough_only_if_states_have_no_end_and_rewards_fall(
    holding, is_finite, monkeypatch
):
    monkeypatch.setattr(frontier, "_FEWEST_STEPS", 1)
    monkeypatch.setattr(frontier, "_STEPS_A_STATE", 1)
    model = PiLearningAgent(seed=0).learn(two_stocks(holding), 8000)._trained().model
    is_enough = Frontier.of(model, None, is_finite).novelty < 0.1
    assert is_enough == (holding > 0 and not is_finite)


@pytest.mark.slow
def test_exploring_goes_through_costly_states_to_cheap_ones_that_were_hardly_tried():
    def steer_a_mass(place, speed, thrust, rng):
        gust = int(rng.integers(12))
        after = place + speed, speed + thrust - 1 + (gust == 0) - (gust == 1)
        return after, 0.3 * abs(place) + 0.2 * abs(speed) + (thrust != 1)

    def novelty(seed):
        agent = PiLearningAgent(seed=seed).learn(unbounded.Lattice(steer_a_mass, 2, 3), 100_000)
        return Frontier.of(agent._trained().model, None, is_finite=False).novelty

    assert np.mean([novelty(seed) for seed in range(6)]) < 0.42


@pytest.mark.slow
def test_a_state_far_out_that_once_stayed_in_place_is_not_chased():
    def cost(fame, spend):  # sales level off
        return 1.9 * spend - 10 * fame**2 / (220 + fame**2)

    def move(fame, spend, rng):  # a scandal halves fame
        kept = fame // 2 if rng.random() < 0.08 else max(fame - (rng.random() < 0.4), 0)
        return (kept + spend * rng.integers(4),), cost(fame, spend)

    mdp = table(
        (fame, spend, min(kept + spend * gain, 299), chance / 4, -cost(fame, spend))
        for fame, spend, gain in np.ndindex(300, 3, 4)
        for kept, chance in ((fame // 2, 0.08), (max(fame - 1, 0), 0.368), (fame, 0.552))
    )
    best = solve(mdp).value
    for seed in range(3):
        agent = PiLearningAgent(seed=seed).learn(unbounded.Lattice(move, 1, 3), 60_000)
        assert agent.report.value == pytest.approx(best, rel=0.05)


@pytest.mark.slow
def test_the_actions_that_are_copied_lead_back_along_every_axis():
    def move(jobs, defects, task, arrivals, is_faulty):  # take care, rush two, or mend a defect
        done = min(jobs, (1, 2, 0)[task])
        defects = max(defects - (task == 2), 0) + (task == 1 and done > 0 and is_faulty)
        return (jobs - done + arrivals, defects), jobs + 0.6 * defects - done

    def step(jobs, defects, task, rng):
        return move(jobs, defects, task, rng.binomial(3, 0.3), rng.random() < 0.25)

    def rows():
        for *pair, arrivals, luck in np.ndindex(20, 20, 3, 4, 4):
            after, cost = move(*pair, arrivals, luck == 0)
            states = (np.ravel_multi_index(x, (20, 20), "clip") for x in (pair[:2], after))
            yield next(states), pair[2], next(states), binom.pmf(arrivals, 3, 0.3) / 4, -cost

    mdp, grid = table(rows()), np.array(list(np.ndindex(20, 20)))
    best = solve(mdp).value
    for seed in range(8):
        agent = PiLearningAgent(seed=seed).learn(unbounded.Lattice(step, 2, 3), 3000)
        with pytest.warns(UserWarning, match="nearest well-known state"):
            assert evaluate(mdp, agent.predict(grid)[0]).value > best - 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The agent never met")
def test_one_state_that_juts_out_does_not_make_a_whole_side_unstable():
    def move(jobs, wear, task, rng):  # rush a job, take care over it, or service the machine
        is_done = jobs > 0 and rng.random() < (1, 0.6, 0)[task] / (1 + 0.1 * wear)
        worn = wear + (task == 0 and is_done) - (task == 2 and rng.random() < 0.7)
        worn += rng.random() < 0.08
        return (jobs - is_done + (rng.random() < 0.3), max(worn, 0)), 0.3 * jobs + 0.02 * wear

    def returns(seed):
        agent = PiLearningAgent(seed=seed).learn(unbounded.Lattice(move, 2, 3), 20_000)
        actions = agent.predict(np.array(list(np.ndindex(99, 99))))[0].reshape(99, 99)
        state, rng = (40, 10), np.random.default_rng(0)
        while state[0] and max(state) < 99:
            state = move(*state, actions[state], rng)[0]
        return state[0] == 0

    assert sum(map(returns, range(16))) >= 12


def aloha(cap=np.inf):
    """With fixed chances of sending, a backlog past some size grows for good."""

    def move(backlog, is_eager, rng):
        is_sent = rng.binomial(backlog, (0.4, 0.9)[is_eager]) == 1
        return (min(backlog - is_sent + (rng.random() < 0.2), cap),), 1 + backlog

    env = unbounded.Lattice(move, 1, 2)
    env.observation_space = gym.spaces.Box(0, cap, (1,), np.int64)
    return env


@pytest.mark.slow
def test_an_unstable_policy_is_flagged_until_there_is_a_cap_or_a_discount():
    assert "may be unstable" in str(PiLearningAgent(seed=0).learn(aloha(), 30_000).report)
    assert PiLearningAgent(seed=0).learn(aloha(cap=6), 30_000).report.settled
    assert PiLearningAgent(gamma=0.9, seed=0).learn(aloha(), 30_000).report.settled


def test_a_stable_queue_that_is_mostly_empty_is_not_called_unstable():
    def move(jobs, is_fast, rng):
        is_served = jobs > 0 and rng.random() < (0.4, 0.6)[is_fast]
        return (jobs - is_served + (rng.random() < 0.12),), jobs + 0.3 * is_fast

    for seed in range(3):
        report = PiLearningAgent(seed=seed).learn(unbounded.Lattice(move, 1, 2), 10_000).report
        assert "unstable" not in str(report)


def test_actions_are_copied_also_where_no_state_is_costly():
    def move(misses, leaves, rng):  # a patch that yields nothing is less and less likely to
        is_found = not leaves and rng.random() < 0.6 * 0.7**misses
        return (0 if leaves or is_found else misses + 1,), 0.3 * leaves - is_found

    agent = PiLearningAgent(seed=0).learn(unbounded.Lattice(move, 1, 2), 5000)
    with pytest.warns(UserWarning, match="nearest well-known state"):
        assert agent.predict(np.array([9999]))[0] == 1


def test_far_along_one_axis_the_other_axes_still_choose_the_nearest_state():
    assert _nearest(KDTree([(10, 0), (9, 3), (0, 0)]), np.array([1000, 3])) == 1


def test_a_short_axis_has_as_much_say_in_the_nearest_state_as_a_long_one():
    def move(jobs, alarm, action, rng):  # the alarm sounds only while the queue is short
        after = max(jobs + (1 if rng.random() < 0.35 else -1), 0)
        return (after, after < 3 and rng.random() < 0.5), jobs + 50 * (action != alarm)

    agent = PiLearningAgent(gamma=0.99, seed=0).learn(unbounded.Lattice(move, 2, 2), 30_000)
    with pytest.warns(UserWarning, match="nearest well-known state"):
        assert agent.predict(np.array([[90, 0], [90, 1]]))[0].tolist() == [0, 1]


def capped_queue(bars_serving_nobody=False):
    """Action 0 idles, so a policy that took it beyond the states met would stay at the cap."""
    rows = [
        (n, serve, np.clip(n + move, 0, 999), chance, -n - 3 * serve)
        for n, serve in np.ndindex(1000, 2)
        for move, chance in ((1, 0.3), (-serve, 0.7))
        if n or not (serve and bars_serving_nobody)
    ]
    return table(rows)


def observed_as(mdp, space, write):
    return gym.wrappers.TransformObservation(Walked(mdp), write, space), write(np.arange(1000))


@pytest.mark.parametrize(
    ("space", "write"),
    [
        (gym.spaces.Discrete(1000), lambda n: n),
        (gym.spaces.MultiDiscrete([2, 1000]), lambda n: np.stack([n % 2, n], axis=-1)),
    ],
    ids=["one axis", "two axes"],
)
def test_below_a_far_cap_a_state_never_met_takes_the_nearest_action(space, write):
    mdp = capped_queue()
    env, observations = observed_as(mdp, space, write)
    agent = PiLearningAgent(seed=0).learn(env, 5000)
    with pytest.warns(UserWarning, match="nearest well-known state"):
        actions = agent.predict(observations)[0]
    assert agent.report.states_met < 500
    assert evaluate(mdp, actions).value >= 1.02 * solve(mdp).value
    rows = np.ravel_multi_index(np.atleast_2d(observations.T), getattr(space, "nvec", 1000))
    assert (agent.policy[rows].argmax(axis=1) == actions).all()


@pytest.mark.slow
def test_below_a_far_cap_a_state_that_has_only_idled_copies_an_action_too():
    mdp = capped_queue()
    agents = (PiLearningAgent(seed=seed).learn(Walked(mdp), 5000) for seed in range(12))
    assert min(evaluate(mdp, agent.policy).value for agent in agents) >= 1.02 * solve(mdp).value


def test_a_number_that_packs_several_axes_is_no_position():
    env, observations = observed_as(capped_queue(), gym.spaces.Discrete(5000), lambda n: 5 * n)
    with pytest.warns(UserWarning, match="led back"):
        PiLearningAgent(seed=0).learn(env, 2000).predict(observations)


def test_with_masks_the_policy_array_copies_no_action_that_might_be_barred():
    mdp = capped_queue(bars_serving_nobody=True)
    agent = PiLearningAgent(seed=0).learn(OnlyEpisodes(TabularEnv(mdp)), 2000)
    assert agent.policy[999].tolist() == [1, 0]
    with pytest.warns(UserWarning, match="nearest well-known state"):
        assert agent.predict(999, action_masks=mdp.mask[999])[0] == 1


def test_an_unstable_excursion_is_cut_short_between_plans():
    class Flood(unbounded.Stock):
        def move(self, order, rng):
            self.count += 20 * (order == 5) - rng.poisson(12)
            return abs(self.count)

    report = PiLearningAgent(seed=1).learn(Flood(), 20_000).report
    assert report.states_met < 10_000  # left to drift, nearly every step meets a new one
    assert report.value == pytest.approx(-5.602, abs=0.15)  # the optimum of its table
