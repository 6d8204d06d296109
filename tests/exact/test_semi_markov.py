import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from pilearn_gym import TabularMDP, diagnose, evaluate, solve
from pilearn_gym.envs import FourQueues
from pilearn_gym.exact.solvers import shortfalls
from tests.references import limit_matrix, multichain_lp, random_arrays

either_way = pytest.mark.usefixtures("either_way")

KINDS = st.sampled_from(["sparse", "periodic", "multichain", "dense"])
SEEDS = st.integers(0, 10**6)


def random_timed(seed, kind):
    """Durations by transition. Some pairs that only move to higher states take none."""
    P, R = random_arrays(seed, kind)
    rng = np.random.default_rng(seed)
    T = rng.choice([0.01, 0.5, 1, 7], P.shape)
    rises = (P > 0).argmax(axis=2) > np.arange(len(P))[:, None]
    T[rises & (rng.random(R.shape) < 0.7)] = 0
    return TabularMDP.from_arrays(P, R, durations=T, action_axis=1), P, R, T


def gosavi():
    P = [[[0.7, 0.3], [0.4, 0.6]], [[0.9, 0.1], [0.2, 0.8]]]
    R = [[[6, -5], [7, 12]], [[10, 17], [-14, 13]]]
    T = [[[1, 5], [120, 60]], [[50, 75], [7, 2]]]
    return TabularMDP.from_arrays(np.array(P), np.array(R), durations=np.array(T), action_axis=0)


def speeds():
    def events(jobs, speed):
        return [(3, min(jobs + 1, 20), 0), (speed, max(jobs - 1, 0), 0)]

    return TabularMDP.from_rates(events, 0, (2, 4, 6), lambda jobs, speed: -jobs - 2 * speed)


@either_way
@settings(max_examples=40)
@given(SEEDS, KINDS)
def test_gains_agree_with_a_linear_program(seed, kind):
    mdp, P, R, T = random_timed(seed, kind)
    best, times = solve(mdp), (P * T).sum(axis=2)
    gains = multichain_lp(P, R, times)
    np.testing.assert_allclose(best.state_values, gains, rtol=1e-8, atol=1e-7)
    np.testing.assert_allclose(evaluate(mdp, best.policy).bias, best.bias, rtol=1e-8, atol=1e-7)
    keeps_gain = np.abs(P @ gains - gains[:, None]) < 1e-9
    q = np.where(keeps_gain, R - gains[:, None] * times + P @ best.bias, -np.inf)
    np.testing.assert_allclose(q.max(axis=1), best.bias, rtol=1e-7, atol=1e-6)
    np.testing.assert_allclose(best.q_values[keeps_gain], q[keeps_gain], rtol=1e-7, atol=1e-6)


@settings(max_examples=30)
@given(SEEDS, KINDS)
def test_a_random_policys_gains_and_shares_of_time(seed, kind):
    mdp, P, R, T = random_timed(seed, kind)
    policy = np.random.default_rng(seed).dirichlet(np.ones(R.shape[1]), len(R))
    limit, times = limit_matrix(np.einsum("sa,saj->sj", policy, P)), (P * T).sum(axis=2)
    rates = limit @ (limit / (limit @ (policy * times).sum(axis=1))[:, None])
    result, shares = evaluate(mdp, policy), rates[0][:, None] * policy * times
    np.testing.assert_allclose(result.state_values, rates @ (policy * R).sum(axis=1), atol=1e-8)
    np.testing.assert_allclose(result.occupancy, shares.sum(axis=1), atol=1e-10)
    assert result.mean(R) == pytest.approx((shares * R).sum(), abs=1e-9)


@either_way
@settings(max_examples=40)
@given(SEEDS, KINDS, st.sampled_from([0, 0.5, 0.99]))
def test_discounted_values_agree_with_a_linear_program(seed, kind, gamma):
    mdp, P, R, T = random_timed(seed, kind)
    moves, n = P * gamma**T, len(P)
    steps = (moves - np.eye(n)[:, None]).reshape(-1, n)
    values = linprog(np.ones(n), A_ub=steps, b_ub=-R.ravel(), bounds=(None, None)).x
    best = solve(mdp, gamma)
    np.testing.assert_allclose(best.q_values, R + moves @ values, rtol=1e-7, atol=1e-7)
    assert best.gamma == gamma
    assert evaluate(mdp, best.policy, gamma).value == pytest.approx(values[0], abs=1e-7)
    assert best.mean(R) == pytest.approx(values[0], abs=1e-7)


def test_gosavis_two_states():
    best = solve(gosavi())
    assert (best.value, best.policy.tolist()) == (pytest.approx(2.1045, abs=5e-5), [0, 1])
    assert best.objective == "average reward per unit of time"
    assert "per unit of time" in repr(solve(gosavi(), 0.9))
    np.testing.assert_allclose(shortfalls(gosavi(), None).min(axis=1), 0, atol=1e-12)


def test_replacement_at_an_age_against_the_renewal_reward_theorem():
    ages = np.arange(1, 21)
    survives = np.exp(-((ages / 10) ** 2.5))
    lives = (
        np.array([np.exp(-((np.arange(0.0005, a, 0.001) / 10) ** 2.5)).sum() for a in ages]) / 1000
    )

    def outcomes(_, age):
        p, life = survives[age - 1], lives[age - 1]
        return [(p, 0, -1, False, age), (1 - p, 0, -5, False, (life - p * age) / (1 - p))]

    cost = -solve(TabularMDP.from_function(outcomes, 0, ages.tolist())).value
    assert cost == pytest.approx(((5 - 4 * survives) / lives).min())
    assert cost == pytest.approx(0.346, abs=5e-4)


def test_rates_against_a_birth_and_death_chain():
    mdp = speeds()
    best = solve(mdp)
    assert best.value == pytest.approx(-8.50, abs=0.005)
    shares = (3 / 4) ** np.arange(21) / ((3 / 4) ** np.arange(21)).sum()
    jobs = evaluate(mdp, lambda jobs: 4).mean(lambda jobs, speed: jobs)
    assert jobs == pytest.approx(shares @ np.arange(21))


def test_exponential_holding_times_are_discounted_as_such():
    """A machine earns 1 a unit of time until it fails, at rate 2, which costs 3."""
    mdp = TabularMDP.from_rates(lambda *_: [(2, "up", -3, True)], "up", ["run"], lambda *_: 1)
    assert solve(mdp, math.exp(-0.5)).value == pytest.approx((1 - 2 * 3) / (2 + 0.5))
    assert solve(mdp, 1).value == pytest.approx(1 / 2 - 3)


@pytest.mark.parametrize("gamma", [None, 0.99])
@pytest.mark.parametrize("instant", [False, True])
def test_a_large_model_satisfies_the_optimality_equation(gamma, instant, monkeypatch):
    monkeypatch.setattr("pilearn_gym.exact.bounds._HUGE", 0)
    plain = FourQueues((5,) * 4).table()
    states, actions = plain.transition_pairs()
    times = 0.5 + (states + actions) % 3
    times[instant & (states == 7)] = 0
    columns = states, actions, plain.next_states, plain.probabilities, plain.rewards * times
    mdp = TabularMDP.from_transitions(*columns, durations=times)
    best, T = solve(mdp, gamma), mdp.expected_durations
    values, gain = (best.state_values, 0) if gamma else (best.bias, best.value)
    ahead = (gamma or 1) ** T * (mdp.transition_matrix() @ values).reshape(T.shape)
    q = np.where(mdp.mask, mdp.expected_rewards - gain * T + ahead, -np.inf)
    np.testing.assert_allclose(q.max(axis=1), values, atol=1e-7)
    again = evaluate(mdp, best.policy, gamma)
    np.testing.assert_allclose(again.q_values, q, atol=1e-5)
    np.testing.assert_allclose(again.occupancy, best.occupancy, atol=1e-9)
    assert gamma or again.occupancy @ values == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    "call", [diagnose, lambda mdp: solve(mdp, horizon=3), lambda mdp: solve(mdp, method="lp")]
)
def test_what_counts_steps_refuses_durations(call):
    with pytest.raises(ValueError, match="durations"):
        call(gosavi())
