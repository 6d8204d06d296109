"""What steering promises: even luck, shared by pairs or not, however the samples are batched."""

import gc
import os
import subprocess
import sys
import weakref

import gymnasium as gym
import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pilearn_gym import GenerativeWrapper, PiLearningAgent, SimulatorEnv, TabularMDP
from pilearn_gym._internals import derived_from
from pilearn_gym.envs.tabular import InverseCDF, pick
from tests.oracles.drawing import draw, opened, tally

CHANCES = np.array([0.1, 0.2, 0.3, 0.4])
BOUNDS = CHANCES.cumsum()


def roll(state, action, rng):
    return np.searchsorted(BOUNDS, rng.random(), "right"), 1.0 * state


def roll_all(states, actions, rng):
    return np.searchsorted(BOUNDS, rng.random(len(states)), "right"), states


class Die(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(4), gym.spaces.Discrete(2)
    broken = False

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        if self.broken:
            raise KeyError("jammed")
        self.state, reward = roll(self.state, action, self.np_random)
        return self.state, reward, False, False, {}


def settable(env):
    return GenerativeWrapper(env, lambda core, state: setattr(core, "state", state))


KINDS = {
    "table": TabularMDP.from_arrays(np.tile(CHANCES, (2, 4, 1)), np.tile(np.arange(4), (2, 1)).T),
    "plain": SimulatorEnv(roll, 4, 2),
    "vectorized": SimulatorEnv(roll_all, 4, 2, vectorized=True),
    "compiled": SimulatorEnv(numba.njit(roll), 4, 2),
    "settable": settable(Die()),
}
every_kind = pytest.mark.parametrize("env", KINDS.values(), ids=KINDS)


@every_kind
def test_any_run_of_samples_is_even_and_all_pairs_have_the_same_luck(env):
    oracle = opened(env, key=5)
    first, rival = draw(oracle, 2000).next_states, draw(oracle, 2000, 3, 1).next_states
    assert oracle.steerable
    assert (first == rival).all()
    for start, stop in (0, 2000), (17, 117), (1234, 1900):
        assert np.abs(np.bincount(first[start:stop]) - CHANCES * (stop - start)).max() < 4
    assert (draw(opened(env, key=6), 2000).next_states != first).any()


@every_kind
def test_a_pairs_own_numbers_are_as_even(env):
    oracle = opened(env, key=5, common=False)
    drawn = [draw(oracle, 500, *pair).next_states for pair in np.ndindex(4, 2)]
    assert len({each.tobytes() for each in drawn}) == 8
    for each in drawn:
        assert np.abs(np.bincount(each) - CHANCES * 500).max() < 4


def test_with_their_own_numbers_the_right_share_of_pairs_shows_a_rare_outcome():
    env = SimulatorEnv(
        lambda s, a, rng: (0 * s, rng.random(len(s)) < 1e-3), 400, 1, vectorized=True
    )
    for key in range(10):
        assert 20 < tally(opened(env, key, common=False), 100).sum() < 60  # binomial, 40 ± 6


@every_kind
def test_independent_samples_are_unrelated_to_each_other_and_to_steered_ones(env):
    steered, oracle = draw(opened(env), 4000).next_states, opened(env, steered=False)
    first, rival = draw(oracle, 4000).next_states, draw(oracle, 4000, 0, 1).next_states
    again = draw(oracle, 4000).next_states
    for other in steered, rival, again, np.roll(first, 1):
        assert (first == other).mean() == pytest.approx(CHANCES @ CHANCES, abs=0.03)


@every_kind
@pytest.mark.parametrize("steered", [True, False])
def test_samples_depend_only_on_the_key_the_pair_and_its_visits(env, steered):
    states = np.random.default_rng(0).integers(4, size=1500)
    whole = draw(oracle := opened(env, steered=steered), 1500, states).next_states
    assert (oracle.visits[:, 0] == np.bincount(states)).all()

    visits, pieces = np.zeros((4, 2), np.int64), np.empty(1500)
    for piece in np.split(np.argsort(states, kind="stable"), [1, 3, 700]):
        (oracle := opened(env, steered=steered)).visits = visits
        pieces[piece] = draw(oracle, piece.size, states[piece]).next_states
    assert (pieces == whole).all()


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.floats(-14, 0), min_size=1, max_size=40))
def test_a_table_is_inverted_in_its_own_order(exponents):
    chances = 10.0 ** np.array(exponents)
    chances /= chances.sum()
    n = len(chances)
    mdp = TabularMDP.from_arrays(np.tile(chances, (n, 1)), np.zeros(n))
    bounds = mdp.probabilities[:n].cumsum()[:-1]
    edges = np.concatenate([bounds, np.arange(n) / n, [1]])
    numbers = np.concatenate([edges, np.nextafter(edges, 0)])
    for u in numbers[numbers < 1]:
        assert pick(InverseCDF.of(mdp), 0, u)[0] == bounds.searchsorted(u, "right")


@pytest.mark.parametrize(
    ("reward", "mean", "deviation"),
    [
        (lambda rng, n: (rng.random((60, n)) < 0.5).sum(axis=0), 30, 15**0.5),
        (lambda rng, n: rng.integers(10**6, size=n) % 2, 0.5, 0.5),
        (lambda rng, n: rng.random(n) * 1e9 % 1, 0.5, 12**-0.5),
        (lambda rng, n: rng.normal(size=n) * 1e6 % 1 < 0.5, 0.5, 0.5),
        (lambda rng, n: rng.random((20, n))[19], 0.5, 12**-0.5),
    ],
)
def test_late_numbers_and_low_digits_are_not_shared_by_pairs(reward, mean, deviation):
    """Shared, their error over 100 pairs would be ten times that of independent draws."""
    env = SimulatorEnv(lambda s, a, rng: (0 * s, reward(rng, len(s))), 100, 1, vectorized=True)
    errors = [tally(opened(env, key), 300).mean() / 300 - mean for key in range(12)]
    assert np.sqrt(np.mean(np.square(errors))) < 1.7 * deviation / np.sqrt(100 * 300)


@pytest.mark.filterwarnings("ignore::pilearn_gym.UnsettledWarning")
@pytest.mark.parametrize(
    ("sure", "gamble"),
    [
        (29.9, lambda rng, n: (rng.random((60, n)) < 0.5).sum(axis=0)),
        (0.45, lambda rng, n: rng.integers(10**6, size=n) % 2),
    ],
)
def test_two_roads_are_told_apart(sure, gamble):
    """One choice, and then 400 states in a row. The second road pays more on average."""

    def simulate(states, actions, rng):
        ahead = np.where(states == 0, 1 + 400 * actions, (states + 1) * (states % 400 > 0))
        return ahead, np.where(states > 400, gamble(rng, len(states)), sure)

    mask = np.arange(2) <= (np.arange(801) == 0)[:, None]
    env = SimulatorEnv(simulate, 801, 2, mask=mask, vectorized=True)
    assert [PiLearningAgent(seed=k).learn(env, 80_000).predict(0)[0] for k in range(4)] == [1] * 4


def test_an_env_gets_its_own_generator_back_even_after_an_error():
    oracle = opened(settable(die := Die()))
    own, seed = die.np_random, die.np_random_seed
    draw(oracle, 10)
    die.broken = True
    with pytest.raises(KeyError, match="jammed"):
        draw(oracle, 10)
    assert (die.np_random, die.np_random_seed) == (own, seed)
    assert oracle.visits.sum() == 10


def test_a_simulator_that_ignores_the_generator_loses_nothing():
    own = np.random.default_rng(1)
    env = SimulatorEnv(lambda state, action, rng: (0, own.normal()), 1, 1)
    assert (draw(opened(env), 50).rewards == np.random.default_rng(1).normal(size=51)[1:]).all()


def vectorized(simulate):
    return opened(SimulatorEnv(simulate, 4, 2, vectorized=True))


def grow(oracle):
    for each in 2 * 1.5 ** np.arange(18):
        tally(oracle, int(each))


OWN = np.random.default_rng(0)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda s, a, rng: (np.where(rng.random() < 0.5, s, a), 0.0),
        lambda s, a, rng: (s, rng.normal() + rng.normal(size=len(s))),
        lambda s, a, rng: (np.where(OWN.random() < 0.5, s, a), rng.random(len(s))),
        lambda s, a, rng: (np.minimum(s + rng.poisson([1, 2])[a], 3), 0.0),
    ],
)
def test_a_number_shared_across_a_batch_is_noticed(simulate):
    with pytest.raises(ValueError, match=r"shares a random number.*rng.random\(len\(states\)\)"):
        grow(vectorized(simulate))


def test_a_shared_number_that_rarely_matters_is_doubted():
    grow(oracle := vectorized(lambda s, a, rng: (s, -1e9 * (rng.random() < 1e-9))))
    assert ["share a random number" in doubt for doubt in oracle.doubts] == [True]


def some(states, actions, rng):
    rewards = np.zeros(len(states))
    rewards[actions == 1] = rng.normal(size=(actions == 1).sum())
    return states, rewards


@pytest.mark.parametrize(
    ("simulate", "steered"),
    [
        (roll_all, True),
        (lambda s, a, rng: (a, s), True),
        (lambda s, a, rng: (OWN.integers(4, size=len(s)), 0.0), True),
        (lambda s, a, rng: (s, np.random.default_rng(rng.integers(2**32)).random(len(s))), False),
        (lambda s, a, rng: (s, [rng.random() if state == 2 else 0 for state in s]), False),
        (some, False),
    ],
)
def test_right_vectorized_simulators_are_not_suspected(simulate, steered):
    grow(oracle := vectorized(simulate))
    assert not oracle.doubts
    assert (oracle.steerable, bool(oracle.remarks)) == (steered, not steered)


def test_a_draw_whose_length_varies_is_not_dealt_out_when_it_happens_to_fit():
    def failures(states, actions, rng):  # of as many machines as the state says
        owners = np.repeat(np.arange(len(states)), states)
        return states, np.bincount(owners, rng.random(len(owners)) < 0.3, len(states))

    draw(oracle := vectorized(failures), 10, 3)
    both_fail = draw(oracle, 900, np.tile([0, 1, 2], 300)).rewards[2::3] == 2
    assert both_fail.mean() == pytest.approx(0.09, abs=0.05)


def fragile(state, action, rng):
    if state == 2 and action == 1:
        raise ZeroDivisionError("no stock")
    return 0, 0.0


@pytest.mark.parametrize(
    "env",
    [
        SimulatorEnv(fragile, 4, 2),
        SimulatorEnv(numba.njit(fragile), 4, 2),
        SimulatorEnv(lambda s, a, rng: np.vectorize(fragile)(s, a, None), 4, 2, vectorized=True),
    ],
)
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_simulators_error_names_its_pair_and_leaks_nothing(env, n_jobs):
    agent = PiLearningAgent(seed=0)
    with pytest.raises(ZeroDivisionError, match=r"(?s)no stock.*state 2, action 1"):
        agent.learn(env, 40_000, n_jobs=n_jobs if hasattr(env.simulate, "py_func") else 1)
    assert agent.num_timesteps == agent.visits.sum()
    held = weakref.ref(agent._trained().model.counts.weights)
    del agent
    gc.collect()
    assert held() is None


def test_a_compiled_simulator_may_return_a_list():
    simulate = numba.njit(lambda state, action, rng: [1, 7, state][: 2 + action])
    oracle = opened(SimulatorEnv(simulate, 2, 2))
    assert np.array(draw(oracle, 2, 1, [0, 1])).tolist() == [[1, 1], [7, 7]]
    assert tally(oracle, 1).tolist() == [[8, 8], [8, 7]]
    with pytest.raises(ValueError, match=r"must return \(next_state, reward\)"):
        draw(opened(SimulatorEnv(numba.njit(lambda state, action, rng: [state]), 2, 2)), 1)


def test_a_compiled_simulator_may_return_flags_and_lack_an_else():
    @numba.njit
    def simulate(state, action, rng):
        if action < 2:
            return (action == 1, state[0]), action == 1

    oracle = opened(SimulatorEnv(simulate, (2, 2), 3))
    assert np.array(draw(oracle, 2, 2, [0, 1])).tolist() == [[1, 3], [0, 1]]
    with pytest.raises(TypeError, match=r"(?s)got None.*action 2"):
        draw(oracle, 1, 2, 2)


def test_a_compiled_simulator_is_the_function_that_python_would_call():
    """It raises what that raises, runs new code after `recompile`, and is not kept for ever."""
    scope = {"PRICE": 12}
    exec("def simulate(state, action, rng): return state, PRICE // action", scope)
    simulate = numba.njit(scope["simulate"])
    env = SimulatorEnv(simulate, (2,), 2)
    assert draw(opened(env), 1, action=1).rewards == 12
    with pytest.raises(ZeroDivisionError):
        draw(opened(env), 1, action=0)

    compiled = env.flat_simulate
    assert SimulatorEnv(simulate, (2,), 2).flat_simulate is compiled
    scope["PRICE"] = 13
    simulate.recompile()
    assert draw(opened(env), 1, action=1).rewards == 13

    held = weakref.ref(simulate)
    del simulate, env, compiled
    others = numba.njit(lambda: 0)
    for key in range(24):  # only the latest few are remembered
        derived_from(others, lambda function, key: None, key)
    while gc.collect():  # Numba's finalisers release one layer at a time
        pass
    assert held() is None


@pytest.mark.slow
def test_all_works_with_compiling_switched_off():
    script = """
from tests.oracles.test_steering import *
KINDS["counts"] = SimulatorEnv(lambda s, a, rng: (rng.integers(4), rng.poisson(300) + a), 4, 2)
for env in KINDS.values():
    print(*draw(opened(env), 20), PiLearningAgent(seed=0).learn(env, 400).num_timesteps)
"""
    command = sys.executable, "-W", "error::RuntimeWarning", "-c", script
    off = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run(command, env=off, capture_output=True, text=True, timeout=120, check=False)
    assert run.returncode == 0, run.stderr
    counts = SimulatorEnv(lambda s, a, rng: (rng.integers(4), rng.poisson(300) + a), 4, 2)
    for env in KINDS["table"], KINDS["plain"], counts:
        assert "{} {} 400".format(*draw(opened(env), 20)) in run.stdout
