"""`SimulatorEnv.from_function`: the user's own states, opened as the policy needs them."""

from collections import namedtuple
from dataclasses import dataclass, field
from enum import Enum
from fractions import Fraction

import joblib
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from pilearn_gym import PiLearningAgent, SimulatorEnv, estimate_value, plot_policy
from pilearn_gym.agents import DifferentialQAgent, ModelBasedAgent

pytestmark = pytest.mark.filterwarnings("ignore::pilearn_gym.UnsettledWarning")

from_function = SimulatorEnv.from_function


def queue(jobs, action, rng):
    """Arrivals at rate 2 and service at 1. Admitting below 3 is best, at 23.6 a unit of time."""
    rate = 2 + (jobs > 0)
    arrives, time = rng.random() < 2 / rate, rng.exponential(1 / rate)
    cost = jobs * time + 20 * (arrives and action == "refuse")
    return jobs + (action == "admit" if arrives else -1), -cost, False, time


def stock(units, order, rng):
    """Demand is Poisson(3), a unit held costs 1 and one backlogged 9. Order up to 5, at 3.346."""
    units += order - rng.poisson(3)
    return units, -max(units, -9 * units)


def same(one, other):
    return one.h.tolist() == other.h.tolist() and one._state.codecs == other._state.codecs


@pytest.mark.parametrize("kind", [PiLearningAgent, ModelBasedAgent])
def test_a_queue_with_no_cap(kind):
    env = from_function(queue, 0, ["refuse", "admit"])
    agent = kind(seed=0).learn(env, 80_000)  # admitting at 3 costs only 0.9% more
    assert agent.predict([0, 1, 2, 3])[0] == ["admit"] * 3 + ["refuse"]
    assert (agent.num_timesteps, agent.access) == (80_000, "simulator")
    assert agent.report.settled
    assert agent.report.value == pytest.approx(-23.6, rel=0.02)
    found = estimate_value(env, agent, 10_000, seed=0)
    assert found.lower < -23.6 < found.upper < -21


def test_negative_states_whose_actions_have_no_end(tmp_path):
    def simulate(units, order, rng):
        assert 0 <= order <= 8 - units
        return stock(units, order, rng)

    env = from_function(simulate, 0, lambda units: range(8 - units, -1, -1))
    PiLearningAgent(seed=0).learn(env, 20_000).save(tmp_path / "agent")
    agent = PiLearningAgent.load(tmp_path / "agent").learn(env, 40_000)
    assert [units + agent.predict(units)[0] for units in range(-3, 6)] == [5] * 9
    assert agent.report.value == pytest.approx(-3.346, abs=min(3 * agent.report.error, 0.3))
    assert agent.report.settled
    with pytest.warns(UserWarning, match="never met"):
        assert agent.predict(-1000)[0] == 1008  # the first that is listed
    assert plot_policy(agent).axes[0].get_xlabel() == "state"


def test_an_action_that_only_a_distant_state_lists(tmp_path):
    def simulate(age, action, rng):
        return (0, 300, False, 10) if action == "sell" else (age + 1, 0, False, 1)

    env = from_function(simulate, 0, lambda age: ["keep"] * (age < 55) + ["sell"] * (age >= 50))
    assert env.action_space.labels == ("keep",)
    PiLearningAgent(seed=0).learn(env, 3000).save(tmp_path / "agent")
    agent = PiLearningAgent.load(tmp_path / "agent").learn(env, 1000)
    assert agent.predict([49, 50])[0] == ["keep", "sell"]
    assert agent.report.value == pytest.approx(300 / 60, rel=0.03)
    assert estimate_value(env, agent, 51 * 32).value == pytest.approx(300 / 60)


def test_only_states_that_a_step_leads_to_are_sampled_and_ends_are_not():
    def simulate(place, move, rng):
        assert place % 2 == 0
        assert abs(place) < 40
        return place + move, 100 * (place + move == 40) - 1, place + move == 40

    env = from_function(simulate, {0: 0.5, 2: 0.5}, lambda place: [-2, 2] * (place > -40))
    check_env(env, skip_render_check=True)
    agent = PiLearningAgent(gamma=1, seed=0).learn(env, 5000)
    assert agent.report.value == pytest.approx(100 - 19.5)


def test_a_far_reward_is_found_or_doubted():
    def simulate(place, move, rng):
        return max(place + move, 0), {0: 0.01, 130: 1}.get(place, 0)

    env = from_function(simulate, 0, lambda place: [-1, 0, 1][: 3 - (place == 130)])
    agent = PiLearningAgent(seed=0).learn(env, 10_000)
    assert agent.report.value == pytest.approx(0.01)
    assert "may lie beyond" in agent.report.reasons[0]
    assert agent.learn(env, 80_000).report.value == pytest.approx(1, rel=0.05)
    assert not any("may lie beyond" in reason for reason in agent.report.reasons)


def test_beside_a_policy_that_idles_a_long_investment_is_looked_into():
    def simulate(stage, action, rng):
        if action == "abandon":
            return stage, 0, True
        return stage + 1, 200 * (stage == 89) - 1, stage == 89

    env = from_function(simulate, 0, ["abandon", "go on"])
    assert PiLearningAgent(gamma=1, seed=0).learn(env, 10_000).report.value > 109.9


def test_a_prize_a_little_way_behind_high_costs_is_found_and_a_far_one_assumed_away():
    def learn(prize):
        def simulate(place, move, rng):
            return max(place + move, 0), 1 if place == prize else -place

        actions = [-1, 0, 1]
        return PiLearningAgent(seed=0).learn(from_function(simulate, 0, actions), 10_000).report

    assert learn(20).value == pytest.approx(1, rel=0.05)
    far = learn(2000)
    assert (far.settled, far.value) == (True, pytest.approx(0, abs=1e-6))
    assert sum("nothing better is assumed" in remark for remark in far.remarks) == 1


def serve(jobs, speed, rng):
    """Jobs come faster than the slow speed serves them."""
    luck, (rate, cost) = rng.random(), {"slow": (0.2, 0), "fast": (0.6, 8)}[speed]
    return max(jobs + (luck < 0.35) - (luck > 1 - rate), 0), -jobs - cost


def test_beyond_the_open_states_a_queue_is_kept_stable(tmp_path):
    env = from_function(serve, 0, ["slow", "fast"])
    PiLearningAgent(seed=0).learn(env, 20_000).save(tmp_path / "agent")
    agent = PiLearningAgent.load(tmp_path / "agent")
    with pytest.warns(UserWarning, match="nearest well-known state"):
        assert agent.predict(list(range(200, 500)))[0] == ["fast"] * 300
    assert agent.predict([0, 10])[0] == ["slow", "fast"]
    assert agent.report.states_met < 200


@dataclass(frozen=True)
class Configured:
    jobs: int
    settings: dict = field(default_factory=dict, compare=False)


@pytest.mark.parametrize(
    ("write", "read"),
    [
        (Configured, lambda state: state.jobs),
        (lambda jobs: 2**1100 + jobs, lambda state: state - 2**1100),
        (lambda jobs: 2 ** (30 * jobs), lambda state: state.bit_length() // 30),
        (lambda jobs: (jobs, "late")[: 1 + (jobs > 99)], lambda state: state[0]),
    ],
)
def test_a_state_with_no_neighbours_takes_the_first_action(write, read):
    def simulate(state, speed, rng):
        jobs, reward = serve(read(state), speed, rng)
        return write(jobs), reward

    agent = PiLearningAgent(seed=0).learn(from_function(simulate, write(0), ["fast", "slow"]), 3000)
    with pytest.warns(UserWarning, match="never met"):
        assert agent.predict([write(0), write(100)])[0] == ["slow", "fast"]


def test_a_function_that_lists_the_actions_has_its_own_rule_beyond_the_open_states():
    env = from_function(serve, 0, lambda jobs: ["fast", "slow"][:: 1 if jobs < 400 else -1])
    agent = PiLearningAgent(seed=0).learn(env, 5000)
    with pytest.warns(UserWarning, match="first action"):
        assert agent.predict([399, 400])[0] == ["fast", "slow"]
    assert "first action that is listed" in str(agent.report)


def test_a_queue_that_no_policy_keeps_stable_is_reported():
    def simulate(jobs, speed, rng):
        return max(jobs + (1 if rng.random() < 1 / (1 + speed) else -1), 0), -jobs - speed

    env = from_function(simulate, 0, [0.5, 0.8], max_states=120)
    report = PiLearningAgent(seed=0).learn(env, 60_000).report
    assert report.states_met == 120
    assert "no policy keeps the system stable" in report.reasons[0]
    assert "max_states" in report.reasons[0]


def test_workers_and_callbacks_do_not_change_the_result():
    def learn(**how):
        env = from_function(stock, 0, range(7))
        return PiLearningAgent(seed=1).learn(env, 12_000, **how)

    def look(agent):
        agent.report, agent.predict(0)

    look.every = 997
    alone = learn()
    assert alone.report.steered
    with joblib.parallel_config("threading"):
        assert same(alone, learn(n_jobs=3))
    assert same(alone, learn(callback=look))


def test_an_interrupted_run_goes_on():
    def simulate(*pair):
        if next(calls) in (3, 700, 5000):
            raise KeyboardInterrupt
        return queue(*pair)

    calls, agent = iter(range(10**6)), PiLearningAgent(seed=0)
    env = from_function(simulate, 0, ["refuse", "admit"])
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            agent.learn(env, 10_000)
    assert agent.learn(env, 30_000).report.value == pytest.approx(-23.6, rel=0.02)


def test_a_model_free_baseline_follows_the_states():
    def simulate(place, move, rng):
        return place + move, -abs(place - 3)

    agent = DifferentialQAgent(seed=0).learn(from_function(simulate, 0, [-1, 0, 1]), 20_000)
    assert agent.predict([0, 2, 3, 5])[0] == [1, 1, 0, -1]


class Move(Enum):
    STAY, GO = "stay", "go"


@dataclass(frozen=True)
class Part:
    wear: Fraction
    tags: frozenset


Shelf = namedtuple("Shelf", "units open")
STATES = [Part(Fraction(1, 3), frozenset("ab")), Shelf(-2, True), ((1.5, None), b"x"), "1", 1]


def test_a_file_keeps_states_and_actions_of_any_plain_kind(tmp_path):
    def simulate(state, move, rng):
        k = STATES.index(state)
        return STATES[(k + (move is Move.GO)) % 5], k == 3

    env = from_function(simulate, STATES[0], Move)
    first = PiLearningAgent(seed=0).learn(env, 1000)
    first.save(tmp_path / "agent")
    agent = PiLearningAgent.load(tmp_path / "agent")
    assert agent.predict(STATES)[0] == [Move.GO] * 3 + [Move.STAY, Move.GO]
    assert list(map(type, agent._state.codecs[0].labels())) == list(map(type, STATES))
    assert same(agent.learn(env, 500), first.learn(env, 500))

    odd = PiLearningAgent().learn(from_function(lambda *_: (range(2), 0), range(2), [0]), 50)
    with pytest.raises(ValueError, match="cannot hold the range"):
        odd.save(tmp_path / "agent")
    assert PiLearningAgent.load(tmp_path / "agent").num_timesteps == 1000


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda x, a, rng: ([x], 0), "must be hashable"),
        (lambda x, a, rng: (x + 1, np.nan if x == 2 else 0), "reward of state 2, action 'a'"),
        (lambda x, a, rng: (x, 0, 2.5), "If that is a duration"),
        (lambda x, a, rng: (x - 1, 0, False, x), "duration of state -1"),
        (lambda x, a, rng: (x + rng.normal(), 0), "Round any floats"),
        (lambda x, a, rng: (1 - x, 1, False, int(a == "b")), "loop that takes no time"),
    ],
)
def test_a_bad_simulator_is_named(simulate, message):
    with pytest.raises(ValueError, match=message):
        PiLearningAgent(seed=0).learn(from_function(simulate, 0, ["a", "b"]), 5000)


def test_what_needs_a_list_of_the_states_says_so():
    env = from_function(stock, 0, range(7))
    with pytest.raises(ValueError, match="A certificate must have all states listed"):
        PiLearningAgent(reward_range=(-99, 0)).learn(env, epsilon=1)
    with pytest.raises(ValueError, match="must have all states listed"):
        PiLearningAgent(variant="paper", gamma=0.9, reward_range=(-99, 0)).learn(env, 100)
