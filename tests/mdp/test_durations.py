"""Durations and rates, checked by dense linear algebra on the model's own arrays."""

import itertools
import math
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pilearn_gym import TabularMDP

# Gosavi's two states, by action.
P = np.array([[[0.7, 0.3], [0.4, 0.6]], [[0.9, 0.1], [0.2, 0.8]]])
R = np.array([[[6, -5], [7, 12]], [[10, 17], [-14, 13]]])
T = np.array([[[1, 5], [120, 60]], [[50, 75], [7, 2]]])


def chain(mdp, policy, weights=1.0):
    """Return a policy's matrix with weighted entries, and which transitions are its own."""
    states, actions = mdp.transition_pairs()
    own = actions == np.asarray(policy)[states]
    matrix = np.zeros((mdp.n_states, mdp.n_states))
    np.add.at(matrix, (states, mdp.next_states), own * mdp.probabilities * weights)
    return matrix


def gain(mdp, policy):
    system = np.vstack([chain(mdp, policy).T - np.eye(mdp.n_states), np.ones(mdp.n_states)])
    visits = np.linalg.lstsq(system, np.eye(mdp.n_states + 1)[-1], rcond=None)[0]
    own = np.arange(mdp.n_states), policy
    return visits @ mdp.expected_rewards[own] / (visits @ mdp.expected_durations[own])


def values(mdp, policy, gamma):
    rewards, discounts = mdp.discounted(gamma)
    going = chain(mdp, policy, discounts * ~mdp.terminated)
    return np.linalg.solve(np.eye(mdp.n_states) - going, chain(mdp, policy, rewards).sum(axis=1))


def gosavi_as_a_function(s, a):
    return [(P[a, s, j], j, R[a, s, j], False, T[a, s, j]) for j in range(2)]


def test_every_constructor_takes_durations():
    a, s, j = np.indices(P.shape).reshape(3, -1)
    as_sparse = [[sparse.csr_array(matrix) for matrix in table] for table in (P, R, T)]
    for mdp in (
        TabularMDP.from_arrays(P, R, durations=T, action_axis=0),
        TabularMDP.from_arrays(*as_sparse[:2], durations=as_sparse[2], action_axis=0),
        TabularMDP.from_transitions(s, a, j, P.ravel(), R.ravel(), durations=T.ravel()),
        TabularMDP.from_function(gosavi_as_a_function, 0, [0, 1]),
    ):
        best = max(gain(mdp, policy) for policy in itertools.product((0, 1), repeat=2))
        assert best == pytest.approx(2.1045, abs=5e-5)
        assert not mdp.durations.flags.writeable
    assert TabularMDP.from_arrays(P, R, action_axis=0).durations is None


def test_a_reward_comes_at_the_start_of_a_fixed_duration():
    mdp = TabularMDP.from_arrays([[1.0]], [5], durations=3)
    assert values(mdp, [0], 0.9) == pytest.approx(5 / (1 - 0.9**3))


def machine(up, action):
    yield (0.5, False, -3) if up else (4, True, -1)
    if action == "inspect":  # an event that changes nothing
        yield 7, up, 0


@pytest.mark.parametrize("action", [0, 1])
def test_rates_agree_with_the_generator(action):
    mdp = TabularMDP.from_rates(machine, True, ["run", "inspect"], lambda up, action: 10 * up)
    generator, earning = np.array([[-0.5, 0.5], [4, -4]]), np.array([10 - 1.5, -4])
    assert gain(mdp, [action] * 2) == pytest.approx(earning @ [8 / 9, 1 / 9])
    expected = np.linalg.solve(-math.log(0.8) * np.eye(2) - generator, earning)
    assert values(mdp, [action] * 2, 0.8) == pytest.approx(expected)
    assert values(mdp.mix_actions(0.4), [action] * 2, 0.8) == pytest.approx(expected)


@pytest.mark.parametrize("gamma", [0, 0.3, 1])
def test_drawn_steps_have_the_means_that_the_solver_uses(gamma):
    mdp = TabularMDP.from_rates(machine, True, ["run"], lambda up, action: 10 * up)
    uniforms = (np.arange(100_000) + 0.5) / 100_000
    rewards, times = mdp.draw_steps(np.zeros(uniforms.size, int), uniforms, gamma)
    expected = [column[0] for column in mdp.discounted(gamma)]
    assert [rewards.mean(), (gamma**times).mean()] == pytest.approx(expected, abs=1e-3)
    assert (times.mean(), times.std()) == pytest.approx((2, 2), rel=1e-3)


def test_an_infinite_rate_is_at_once_and_a_state_with_no_event_goes_on_paying():
    moves = {"new": [(math.inf, "on", -2), (5, "lost", 0)], "on": [(2, "off", 0)], "off": []}
    pay = {"new": 99, "on": 0, "off": -1}
    mdp = TabularMDP.from_rates(lambda s, a: moves[s], "new", [0], lambda s, a: pay[s])
    assert mdp.state_labels == ("new", "on", "off")
    assert values(mdp, [0] * 3, math.exp(-1))[0] == pytest.approx(-2 - 2 / 3)
    free = TabularMDP.from_rates(lambda s, a: moves[s], "new", [0])
    assert free.terminates
    assert gain(free.continuing(), [0] * 3) == pytest.approx(-2 / 0.5)


def test_an_action_with_no_event_is_asked_about():
    def events(state, action, standing=()):
        return [(1, 1 - state, 0)] if action == "go" else standing

    with pytest.warns(UserWarning, match=r"events\(0, 'wait'\) lists nothing.* rate 0"):
        assert not TabularMDP.from_rates(events, 0, ["go", "wait"]).mask[:, 1].any()
    mdp = TabularMDP.from_rates(
        lambda s, a: events(s, a, [(0, s, 0)]), 0, ["go", "wait"], lambda s, a: s
    )
    assert gain(mdp, [0, 1]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        ([(1, "a", 0, False, -1)], "duration of state 'a', action 'go' is -1"),
        ([(1, "a", 0, False, math.inf)], "duration .* is inf"),
        ([(1, "a", 0, False, None)], "duration .* is missing"),
        ([(0.5, "a", 0, False, 1), (0.5, "a", 0)], "others have none"),
        ([(1, "a", 0, 2.5)], "terminated is 2.5, but durations come fifth"),
        ([(1, "a", 0, 3, False)], "terminated is 3, but durations come fifth"),
        ([(1, "a", 0, False, 0)], "loop that takes no time, through state 'a', action 'go'"),
        ([(3, "a", 0), (2, "a", 1)], "sum to 5.*from_rates"),
    ],
)
def test_wrong_durations(listed, message):
    with pytest.raises(ValueError, match=message):
        TabularMDP.from_function(lambda state, action: listed, "a", ["go"])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"terminated": [2.5]}, "pass them as durations"),
        ({"durations": [1, 2]}, "equally long"),
        ({"durations": np.array([1], "m8[D]")}, "Divide time spans"),
    ],
)
def test_wrong_columns_of_durations(given, message):
    with pytest.raises(ValueError, match=message):
        TabularMDP.from_transitions([0], [0], [0], [1], [0], **given)


@pytest.mark.parametrize(
    ("listed", "reward_rate", "message"),
    [
        ([(-1, "a", 0)], None, "rate of -1"),
        ([(math.nan, "a", 0)], None, "rate of nan"),
        ([(1,)], None, r"events\('a', 'go'\) must list \(rate"),
        ([(math.inf, "a", 0)], None, "takes no time"),
        ([(math.inf, "a", 0), (math.inf, "b", 0)], None, "several infinite"),
        ([(1, "a", 0)], 3, "must be a function"),
        ([(1, "a", 0)], lambda state, action: math.nan, r"reward_rate\('a', 'go'\) is nan"),
    ],
)
def test_wrong_rates(listed, reward_rate, message):
    with pytest.raises(ValueError, match=message):
        TabularMDP.from_rates(lambda state, action: listed, "a", ["go"], reward_rate)


@given(st.integers(0, 10**6))
def test_a_model_is_refused_just_when_some_policy_stops_the_clock(seed):
    rng = np.random.default_rng(seed)
    moves = rng.random((3, 2, 3)) < 0.25
    moves[np.arange(3)[:, None], np.arange(2), rng.integers(3, size=(3, 2))] = True
    times = (rng.random(moves.shape) < 0.4) * 1.0
    instant = moves / moves.sum(axis=2, keepdims=True) * (times == 0)
    stops = any(
        np.linalg.matrix_power(instant[np.arange(3), policy], 4096).max() > 0.01
        for policy in itertools.product((0, 1), repeat=3)
    )
    with pytest.raises(ValueError, match="takes no time") if stops else nullcontext():
        TabularMDP.from_arrays(moves, np.zeros(3), durations=times, normalise=True)
