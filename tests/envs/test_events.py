"""`EventEnv`: its steps, its failures, what it leaves behind, and learning on real simulators."""

import gc
import signal
import traceback

import gymnasium as gym
import numpy as np
import pytest
from greenlet import greenlet
from gymnasium.utils.env_checker import check_env

from benchmarks.event_models import PROBLEMS
from pilearn_gym import EventEnv, PiLearningAgent, estimate_value
from pilearn_gym.envs.copying import copy_env

pytestmark = pytest.mark.filterwarnings("ignore::pilearn_gym.UnsettledWarning")

# Gosavi's two states: by action, state and next state.
P = [[[0.7, 0.3], [0.4, 0.6]], [[0.9, 0.1], [0.2, 0.8]]]
R = [[[6, -5], [7, 12]], [[10, 17], [-14, 13]]]
T = [[[1, 5], [120, 60]], [[50, 75], [7, 2]]]
NAMES = ("up", -1), ("down", None)


def gosavi(decide, rng, decisions=500):
    state = now = total = 0
    for _ in range(decisions):
        a = decide(NAMES[state], time=now, total=total) == "b"
        j = int(rng.random() < P[a][state][1])
        state, now, total = j, now + T[a][state][j], total + R[a][state][j]
    return total / now


def calling(*calls):
    def model(decide, rng):
        for call in calls:
            taken.append(decide(*call))

    taken = []
    env = EventEnv(model, [5, 7])
    env.reset()
    return env, taken


def test_a_step_runs_from_one_decision_to_the_next():
    env, taken = calling(("a", 2, 10), (-3, 2, 9, [7]), ((1, "x"), 4.5, 20))
    assert env.step(np.int64(7)) == (-3, -1, False, False, {"duration": 0})
    assert env.action_masks().tolist() == [False, True]
    assert env.step(5) == ((1, "x"), 11, False, False, {"duration": 2.5})
    assert env.step(5) == ((1, "x"), 0, False, True, {"duration": 0})
    assert [(action, type(action)) for action in taken] == [(7, int), (7, int), (5, int)]
    with pytest.raises(gym.error.ResetNeeded):
        env.step(5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ((0, 0.5, 0), "time went back from 1.0 to 0.5"),
        ((0, None, 0), "finite numbers; got None"),
        ((0, 2, np.nan), "finite numbers"),
        ((0, 2, 0, []), "allowed must list"),
        ((0, 2, 0, [6]), "allowed must list"),
        ((0, 2, 0, [True, False]), "not flags"),
    ],
)
def test_a_bad_call_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        calling((0, 1, 0), call)[0].step(5)


def test_bad_arguments_are_named():
    for actions, message in (2, "range"), ([], "one or more"), ("ab", "sequence"), (len, "allowed"):
        with pytest.raises(ValueError, match=message):
            EventEnv(gosavi, actions)
    with pytest.raises(ValueError, match="not among the actions"):
        calling((0, 0, 0))[0].step(0)
    with pytest.raises(ValueError, match="before it called decide"):
        calling()
    with pytest.raises(ValueError, match="must be hashable"):
        PiLearningAgent().learn(calling((0, 0, 0), ([1], 1, 0))[0], 10)


def in_simpy(body):
    import simpy

    def process():
        while True:
            yield sim.timeout(1)
            body(sim.now)

    (sim := simpy.Environment()).process(process())
    sim.run()


def in_salabim(body):
    import salabim

    class Clock(salabim.Component):
        def process(self, acts):
            while True:
                self.hold(1)
                if acts:
                    body(sim.now())

    sim = salabim.Environment(yieldless=True)
    Clock(acts=False, env=sim), Clock(acts=True, env=sim)
    sim.run()


def suspended():
    return sum(type(each) is greenlet and bool(each) for each in gc.get_objects())


@pytest.mark.parametrize("run", [in_simpy, in_salabim])
def test_errors_and_ctrl_c_reach_the_caller_and_nothing_is_left_running(run):
    def model(decide, rng):
        def body(now):
            if decide(0, time=now, total=0) == "fail":
                raise OSError("the pump is off")
            if interrupts:
                signal.raise_signal(interrupts.pop())

        try:
            run(body)
        finally:
            ended.append(True)

    ended, interrupts, env = [], [], EventEnv(model, ["go", "fail"])
    gc.collect()
    before = suspended()
    env.reset(), env.step("go"), env.reset()
    assert len(ended) == 1
    with pytest.raises(OSError, match="the pump is off") as caught:
        env.step("fail")
    assert "in body" in "".join(traceback.format_exception(caught.value))

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        env.reset(), interrupts.append(signal.SIGINT)
        with pytest.raises(KeyboardInterrupt):
            env.step("go")
    finally:
        signal.signal(signal.SIGINT, handler)
    env.reset(), env.close()
    EventEnv(model, ["go"]).reset()  # and dropped
    assert (len(ended), suspended()) == (5, before)


def test_a_model_that_catches_everything_cannot_hang_a_reset():
    def model(decide, rng):
        while True:
            try:
                decide(0, time=0, total=0)
            except BaseException:
                continue

    env = EventEnv(model, range(2))
    assert env.reset()[0] == env.reset()[0] == 0


@pytest.mark.parametrize("space", [None, gym.spaces.MultiDiscrete([2, 3])])
def test_it_is_a_gymnasium_env_that_can_be_copied_and_learned(space):
    def model(decide, rng):
        total = 0
        for day in range(10**9):
            state = int(rng.integers(2)), day % 3
            total += decide(state, time=day, total=total) == ["left", "right"][state[0]]

    env = EventEnv(model, ["left", "right"], space)
    check_env(env, skip_render_check=True)
    assert isinstance(env.action_space, gym.spaces.Discrete)
    agent = PiLearningAgent(seed=0).learn(copy_env(env), 1000)
    assert [agent.predict((side, 2))[0] for side in (0, 1)] == ["left", "right"]
    assert estimate_value(env, agent, 320, seed=0).value == 1


def test_gosavi_is_learned_per_unit_of_time_and_drops_back_into_the_model(tmp_path):
    PiLearningAgent(seed=0).learn(EventEnv(gosavi, ["a", "b"]), 10_000).save(tmp_path / "agent")
    agent = PiLearningAgent.load(tmp_path / "agent")
    assert agent.predict(list(NAMES))[0] == ["a", "b"]
    assert agent.predict(NAMES[0], action_masks=[False, True])[0] == "b"
    assert agent.report.settled
    assert agent.report.value == pytest.approx(2.1045, abs=3 * agent.report.error)
    assert "per unit of time" in str(agent.report)
    assert gosavi(agent.decide, np.random.default_rng(0), 50_000) == pytest.approx(2.1045, rel=0.05)
    with pytest.raises(ValueError, match=r"has learned the actions \['a', 'b'\]"):
        agent.learn(EventEnv(gosavi, ["b", "a"]), 10)
    with pytest.warns(UserWarning, match="never met"):
        assert agent.decide("new", allowed=["b"]) == "b"


@pytest.mark.parametrize(
    ("name", "rule", "exact"),
    [
        ("admission", lambda jobs: "admit" if jobs < 3 else "refuse", -23.6),
        ("(s, S) stock", lambda units: 8 if units < 2 else "wait", None),
        ("routing", lambda queues: "slow" if queues[0] > 2 * queues[1] + 1 else "fast", None),
        ("service speed", lambda jobs: 6 if jobs > 2 else 2, None),
        ("replacement", lambda state: 5, -0.3462),
        ("trunk reservation", lambda s: "accept" if s[0] == "gold" or s[1] > 1 else "refuse", None),
    ],
)
@pytest.mark.filterwarnings("ignore:The env truncates")
@pytest.mark.slow
def test_real_simulators_earn_what_their_tables_say(name, rule, exact):
    problem = PROBLEMS[name]
    value = problem.value(lambda state, allowed: rule(state))
    if exact:
        assert value == pytest.approx(exact, abs=1e-3) == problem.optimum()
    found = estimate_value(problem.env(), rule, 3200, delta=0.001, seed=0)
    assert found.lower < value < found.upper < value + 0.5 * abs(value)


@pytest.mark.slow
def test_a_simpy_stock_with_no_floor_is_explored_to_an_end_and_stays_stable():
    problem = PROBLEMS["(s, S) stock"]
    agents = [PiLearningAgent(seed=seed).learn(problem.env(), 70_000) for seed in range(5)]
    assert sum("Exploring" in " ".join(agent.report.reasons) for agent in agents) <= 2
    for agent in agents:  # aggregation would feed errors of h into the rewards
        assert agent._state.learner.model.counts.pairs["moved"].sum() < 20
    with pytest.warns(UserWarning, match="never met"):
        values = [problem.value(agent.decide) for agent in agents]
    assert np.median(values) == pytest.approx(problem.optimum(), rel=0.06)
