"""A step's duration comes through every kind of access, and is never assumed."""

import math
from contextlib import closing
from functools import partial

import gymnasium as gym
import numba
import numpy as np
import pytest
from scipy import stats

from pilearn_gym import (
    ContinuingWrapper,
    DurationWrapper,
    GenerativeWrapper,
    PiLearningAgent,
    SimulatorEnv,
    TabularEnv,
    TabularMDP,
    evaluate,
    solve,
)
from pilearn_gym.oracles.access import open_oracle, open_trajectories
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.steering.sequence import new_point
from tests.oracles.drawing import opened
from tests.oracles.test_vector import KINDS as VECTOR_KINDS

# Gosavi's two states, by action, state and next state. The best gain is 2.1045 a unit of time.
P = np.array([[[0.7, 0.3], [0.4, 0.6]], [[0.9, 0.1], [0.2, 0.8]]])
R = np.array([[[6.0, -5], [7, 12]], [[10, 17], [-14, 13]]])
T = np.array([[[1, 5], [120, 60]], [[50, 75], [7, 2]]])


def simulate(state, action, rng):
    successor = int(rng.random() >= P[action, state, 0])
    return successor, R[action, state, successor], False, T[action, state, successor]


def simulate_all(states, actions, rng):
    successors = (rng.random(len(states)) >= P[actions, states, 0]).astype(int)
    return successors, R[actions, states, successors], False, T[actions, states, successors]


def in_tuples(state, action, rng):
    successor, *rest = simulate(state[0], action, rng)
    return (successor,), *rest


class Gosavi(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(2)

    def __init__(self, key="duration", ends=False):
        self.key, self.ends = key, ends

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = 0
        return 0, {self.key: 0}

    def step(self, action):
        self.at, reward, _, time = simulate(self.at, action, self.np_random)
        return self.at, reward, self.ends and self.at == 1, False, {self.key: time}


def settable(env):
    return GenerativeWrapper(env, lambda core, state: setattr(core, "at", state))


def listed(times=T):
    env = Gosavi()
    env.P = [
        [[(P[a, i, j], j, R[a, i, j], False, times[a, i, j]) for j in (0, 1)] for a in (0, 1)]
        for i in (0, 1)
    ]
    return env


def model():
    a, i, j = np.indices(P.shape).reshape(3, -1)
    return TabularMDP.from_transitions(i, a, j, P.ravel(), R.ravel(), durations=T.ravel())


def sample(oracle, states, actions, steered=True):
    batch = Batch.empty(len(states), oracle.timed)
    batch.states[:], batch.actions[:], batch.indices[:] = states, actions, range(len(states))
    if error := oracle.sample(batch, new_point(0, steered))[1]:
        raise error
    return batch


def walk(oracle, count=200):
    rng, steps = np.random.default_rng(0), []
    while len(steps) < count:
        steps += oracle.act(int(rng.integers(2)))
    return steps


WAYS = [
    ("table", lambda: TabularEnv(model())),
    ("table", lambda: DurationWrapper(listed())),
    ("simulator", lambda: SimulatorEnv(simulate, 2, 2)),
    ("simulator", lambda: DurationWrapper(SimulatorEnv(in_tuples, (2,), 2))),
    ("vectorized simulator", lambda: SimulatorEnv(simulate_all, 2, 2, vectorized=True)),
    ("compiled simulator", lambda: SimulatorEnv(COMPILED, 2, 2)),
    ("setter", lambda: settable(DurationWrapper(Gosavi("hours"), "hours"))),
    ("setter", lambda: DurationWrapper(settable(Gosavi()))),
    ("reset", lambda: gym.wrappers.TransformReward(TabularEnv(model()), float)),
]
COMPILED = numba.njit(simulate)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("access", "make"), WAYS)
def test_every_sample_and_every_step_has_its_own_duration(access, make):
    oracle = open_oracle(make(), np.random.default_rng(0), 4000)
    assert (oracle.access, oracle.find_timing()) == (access, True)
    batch = sample(oracle, *np.random.default_rng(0).integers(2, size=(2, 300)))
    cells = batch.actions, batch.states, batch.next_states
    assert batch.durations.tolist() == T[cells].tolist()
    assert batch.rewards.tolist() == R[cells].tolist()
    assert np.unique(batch.durations).size == 8
    for i, a, j, *_, duration in walk(open_trajectories(make(), np.random.default_rng(0)), 50):
        assert duration == T[a, i, j]


@pytest.mark.filterwarnings("ignore::pilearn_gym.UnsettledWarning")
@pytest.mark.parametrize(
    "make", [Gosavi, lambda: settable(Gosavi()), lambda: gym.vector.SyncVectorEnv([Gosavi] * 2)]
)
def test_the_best_policy_per_unit_of_time_is_learned(make):
    agent = PiLearningAgent(seed=0).learn(DurationWrapper(make()), 6000)
    assert evaluate(model(), agent.policy).value == pytest.approx(2.1045, abs=1e-4)


def test_sample_gives_durations_fourth():
    for env in TabularEnv(model()), SimulatorEnv(simulate, 2, 2):
        successors, _, _, durations = env.sample([1] * 20, 0)
        assert durations.tolist() == T[0, 1, successors].tolist()


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", ["NextStep", "SameStep", "Disabled", "SB3", "async SameStep"])
@pytest.mark.parametrize("inside", [True, False])
def test_vector_envs_give_the_duration_of_an_episodes_last_step_too(kind, inside):
    make = partial(Gosavi, "hours", ends=True)
    env = VECTOR_KINDS[kind]((lambda: DurationWrapper(make(), "hours")) if inside else make)
    with closing(env):
        if kind == "SB3" and not inside:
            with pytest.raises(ValueError, match="wrapper_class=DurationWrapper"):
                DurationWrapper(env)
            return
        timed = env if inside else DurationWrapper(env, "hours")
        steps = walk(open_trajectories(timed, np.random.default_rng(0)), 60)
    assert {step[4] for step in steps} == {True, False}
    assert all(duration == T[a, i, j] for i, a, j, *_, duration in steps)


def test_a_vector_env_does_not_round_durations_unnoticed():
    class Mixed(Gosavi):
        def step(self, action):
            return 0, 0.0, False, False, {"duration": [1, 0.5][action]}

    inside = gym.vector.SyncVectorEnv([lambda: DurationWrapper(Mixed())] * 2)
    steps = walk(open_trajectories(inside, np.random.default_rng(0)))
    assert {(step[1], step[6]) for step in steps} == {(0, 1), (1, 0.5)}
    outside = DurationWrapper(gym.vector.SyncVectorEnv([Mixed] * 2))
    with pytest.raises(ValueError, match="mix of int and float"):
        walk(open_trajectories(outside, np.random.default_rng(0)))


@pytest.mark.parametrize("key", ["duration", "hours"])
def test_a_restart_keeps_the_duration_of_the_step_that_ended(key):
    for env in (
        ContinuingWrapper(DurationWrapper(Gosavi(key, ends=True), key)),
        DurationWrapper(ContinuingWrapper(Gosavi(key, ends=True)), key),
    ):
        steps = walk(open_trajectories(env, np.random.default_rng(0)))
        assert {(step[3], step[6]) for step in steps} == {(6, 1), (-5, 5), (10, 50), (17, 75)}


def test_from_env_keeps_durations_and_checks_them():
    for env in TabularEnv(model()), DurationWrapper(listed()):
        assert solve(TabularMDP.from_env(env)).value == pytest.approx(2.1045, abs=1e-4)
    with pytest.raises(ValueError, match="in the time 120, which P does not list"):
        TabularMDP.from_env(DurationWrapper(listed(np.minimum(T, 100))))
    with pytest.raises(ValueError, match="add a DurationWrapper"):
        TabularMDP.from_env(listed())
    with pytest.raises(ValueError, match="its table has none"):
        TabularMDP.from_env(DurationWrapper(gym.make("FrozenLake-v1")))


def repair_shop():
    """One state. Jobs end at the rate 2 or 4 and pay 3, and running costs 1 a unit of time."""
    return TabularMDP.from_rates(lambda s, rate: [(rate, s, 3.0)], 0, [2, 4], lambda s, a: -1.0)


@pytest.mark.parametrize("gamma", [None, 0.5])
def test_holding_times_from_rates_are_exponential(gamma):
    narrowed = gym.Wrapper(TabularEnv(repair_shop()))
    narrowed.action_space = gym.spaces.Discrete(1, start=1)
    (oracle := opened(narrowed)).set_objective(gamma)
    batch = sample(oracle, [0] * 4000, 0)
    assert stats.kstest(batch.durations, stats.expon(scale=1 / 4).cdf).statistic < 0.003
    # The mean of 3·exp(−βT) − ∫exp(−βt)dt is (3·4 − 1)/(4 + β).
    assert batch.rewards.mean() == pytest.approx(11 / (4 - math.log(gamma or 1)), abs=0.002)

    narrowed.reset(seed=0)
    rewards, times = np.transpose([(x[1], x[4]["duration"]) for x in map(narrowed.step, [1] * 500)])
    assert rewards == pytest.approx(3 - times)
    assert stats.kstest(times, stats.expon(scale=1 / 4).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "make", [Gosavi, lambda: settable(Gosavi("dt")), lambda: gym.vector.SyncVectorEnv([Gosavi] * 2)]
)
def test_a_duration_in_info_is_not_assumed_but_gets_a_warning(make):
    def use():
        oracle = open_oracle(make(), np.random.default_rng(0), None)
        assert {step[6] for step in walk(oracle)} == {1}
        return oracle

    with pytest.warns(UserWarning, match="DurationWrapper") as caught:
        oracle = use()
    assert (oracle.timed, len(caught), len(oracle.remarks)) == (False, 1, 1)


FAULTS = [
    ((False, -1.0), "duration of state 1, action 0 is -1"),
    ((False, math.inf), "duration of state 1, action 0 is inf"),
    ((False, math.nan), "duration of state 1, action 0 is (nan|missing)"),
    ((2.5, 1.0), "state 1, action 0, terminated is 2.5.*durations"),
]
FLAGS, TIMES = np.array([(0, 1), *(fault for fault, _ in FAULTS)]).T.copy()


def faulty(state, action, rng):
    """Action k goes wrong in the k-th way, in state 1."""
    return 1, 0.0, FLAGS[state * (action + 1)], TIMES[state * (action + 1)]


class Faulty(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(4)
    armed = 0

    def reset(self, *, seed=None, options=None):
        self.at = 0
        return 0, {}

    def step(self, action):
        _, _, flag, time = faulty(self.at * self.armed, action, None)
        return 1, self.at, flag, False, {"duration": time}


@pytest.mark.parametrize("kind", ["plain", "vectorized", "compiled", "setter"])
def test_a_bad_duration_is_refused_with_its_pair(kind):
    function = numba.njit(faulty) if kind == "compiled" else faulty
    if kind == "vectorized":
        function = lambda s, a, rng: (s, *faulty(s, a, rng)[1:])  # noqa: E731
    env = SimulatorEnv(function, 2, 4, vectorized=kind == "vectorized")
    if kind == "setter":
        core = Faulty()
        core.step = lambda a: (*Faulty.step(core, a), setattr(core, "at", 1))[:5]
        env = settable(DurationWrapper(core))
    oracle = opened(env)
    env.unwrapped.armed = 1
    for action, (_, message) in enumerate(FAULTS):
        message = message.replace("action 0", f"action {action}")
        with pytest.raises(ValueError, match=message):
            sample(oracle, [0, 1], action)
        follower = open_trajectories(env, np.random.default_rng(0), reset_options={"state": 1})
        with pytest.raises(ValueError, match=message):
            follower.act(action)


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        ([(0, 0.0, 2.5)] * 2, r"terminated is 2.5.*\(next_state, reward, terminated, duration\)"),
        ([(0, 0.0, False, 1.0), (0, 0.0)], "duration of state 1, action 0 is missing"),
        ([(0, 0.0), (0, 0.0, False, 1.0)], "not for every step"),
        ([(0, 0.0, False, False)] * 2, "got the duration False"),
    ],
)
def test_a_simulator_that_misplaces_its_duration(outcomes, message):
    with pytest.raises(ValueError, match=message):
        sample(opened(SimulatorEnv(lambda state, action, rng: outcomes[state], 2, 1)), [0, 1], 0)


def test_a_key_that_info_lacks():
    for env in DurationWrapper(Gosavi(), "hours"), DurationWrapper(gym.make("pilearn/Forest-v0")):
        with pytest.raises(ValueError, match=r"duration of state \d, action \d is missing"):
            walk(opened_for_steps(env))


def opened_for_steps(env):
    return open_oracle(env, np.random.default_rng(0), None)


@pytest.mark.filterwarnings("ignore::pilearn_gym.UnsettledWarning")
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_simulators_first_sample_shows_its_durations(vectorized):
    def make():
        return SimulatorEnv(
            lambda i, a, rng: (i, 1.0 + a, False, 1.0 + 3 * a), 1, 2, vectorized=vectorized
        )

    agent = PiLearningAgent(seed=0).learn(make(), 200).learn(make(), 100)
    assert (agent.predict(0)[0], agent.report.timed, agent.num_timesteps) == (0, True, 300)
    with pytest.raises(ValueError, match="cannot honour durations"):
        PiLearningAgent(reward_range=(0, 2)).learn(make(), epsilon=0.1)
    with pytest.raises(ValueError, match="have durations, unlike"):
        PiLearningAgent().learn(SimulatorEnv(lambda i, a, rng: (0, 1.0), 1, 2), 50).learn(make(), 9)
