import json

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.report import MODELS
from pilearn_gym import TabularMDP, evaluate, solve
from pilearn_gym.envs import problems
from tests.references import dense, limit_matrix, multichain_lp, random_arrays

either_way = pytest.mark.usefixtures("either_way")

METHODS = "policy-iteration", "lp"
KINDS = st.sampled_from(["sparse", "periodic", "multichain", "dense"])
SEEDS = st.integers(0, 10**6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "arguments", "gain", "digits"),
    [
        ("RiverSwim", {}, 0.428622, 6),
        ("JumpRiverSwim", {}, 0.209603, 6),
        ("AccessControl", {}, 2.747642, 6),
        ("ServiceRate", {}, -19.4247, 4),
        ("Maintenance", {}, -95 / 219, 12),
        ("Forest", {}, 3.24, 12),
        ("Forest", {"n_states": 10}, 1.549681956, 12),
    ],
)
def test_known_gains(name, arguments, gain, digits, method):
    mdp = TabularMDP.from_env(gym.make(f"pilearn/{name}-v0", **arguments))
    assert solve(mdp, method=method).value == pytest.approx(gain, abs=0.51 * 10**-digits)


def test_published_policies():
    assert solve(problems.service_rate()).policy[:40].tolist() == [0] * 3 + [1] * 6 + [2] * 31
    assert solve(problems.maintenance()).policy.tolist() == [0, 0, 0, 1, 0, 0]


@pytest.mark.skipif(not MODELS.is_dir(), reason="other projects' models are not distributed")
@pytest.mark.parametrize("method", METHODS)
def test_other_projects_models(method):
    for name, answer in json.loads((MODELS / "answers.json").read_text()).items():
        gains = solve(TabularMDP.read(MODELS / name), method=method).state_values
        np.testing.assert_allclose(gains, answer["optimal_gain"], rtol=1e-8, err_msg=name)


@either_way
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("P", "R", "gains"),
    [
        ([[0, 1], [1, 0]], [1, 0], [0.5, 0.5]),
        (np.eye(2), [1, 0], [1, 0]),
        ([[1 - 1e-7, 1e-7], [2e-7, 1 - 2e-7]], [0, 1], [1 / 3, 1 / 3]),
        ([[1]], [-4], [-4]),
        (np.full((2, 3, 2), 0.5), [7, 7], [7, 7]),
    ],
)
def test_chains_that_trip_other_solvers(P, R, gains, method):
    solution = solve(TabularMDP.from_arrays(P, R), method=method)
    np.testing.assert_allclose(solution.state_values, gains, rtol=1e-12)


@given(SEEDS, KINDS, st.sampled_from(METHODS))
def test_solve_agrees_with_a_multichain_lp(seed, kind, method):
    P, R = random_arrays(seed, kind)
    solution = solve(TabularMDP.from_arrays(P, R, action_axis=1), method=method)
    chosen = np.arange(len(P)), solution.policy
    np.testing.assert_allclose(solution.state_values, multichain_lp(P, R), atol=1e-8)
    np.testing.assert_allclose(
        limit_matrix(P[chosen]) @ R[chosen], solution.state_values, atol=1e-9
    )


@given(SEEDS, KINDS)
def test_evaluate_agrees_with_the_limit_and_deviation_matrices(seed, kind):
    P, R = random_arrays(seed, kind)
    policy = np.random.default_rng(seed).dirichlet(np.ones(R.shape[1]), len(R))
    chain, rewards = np.einsum("sa,saj->sj", policy, P), (policy * R).sum(axis=1)
    limit, identity = limit_matrix(chain), np.eye(len(P))
    result = evaluate(TabularMDP.from_arrays(P, R, action_axis=1), policy)
    bias = np.linalg.solve(identity - chain + limit, (identity - limit) @ rewards)
    np.testing.assert_allclose(result.state_values, limit @ rewards, atol=1e-9)
    np.testing.assert_allclose(result.bias, bias, atol=1e-7, rtol=1e-7)


@given(SEEDS, KINDS, st.sampled_from([0, 0.5, 0.95]), st.sampled_from(METHODS))
def test_discounted_solve_agrees_with_value_iteration(seed, kind, gamma, method):
    P, R = random_arrays(seed, kind)
    values = np.zeros(len(P))
    for _ in range(700):
        values = (R + gamma * P @ values).max(axis=1)
    solution = solve(TabularMDP.from_arrays(P, R, action_axis=1), gamma, method=method)
    np.testing.assert_allclose(solution.state_values, values, atol=1e-9)


def test_the_dual_solution_is_the_optimal_stationary_flow():
    mdp = problems.garnet(8, 3, 8)
    P, _ = dense(mdp)
    solution = solve(mdp, method="lp")
    chosen = np.arange(8), solve(mdp).policy
    np.testing.assert_allclose(solution.mu[chosen], limit_matrix(P[chosen])[0], atol=1e-9)
    assert solution.mu.sum() == pytest.approx(1)


@either_way
def test_long_rivers_whose_bad_policies_take_for_ever_to_leave():
    river = problems.river_swim(1500)
    assert solve(river).value == pytest.approx(3 / 7, rel=1e-12)
    np.testing.assert_allclose(evaluate(river, np.arange(1500) > 20).state_values, 0.005)
    assert evaluate(river, np.ones(1500)).value == pytest.approx(3 / 7, rel=1e-12)


@either_way
@given(SEEDS, KINDS, st.sampled_from([None, 0.9]))
def test_q_values_look_one_step_ahead_and_their_best_actions_are_optimal(seed, kind, gamma):
    P, R = random_arrays(seed, kind)
    mask = np.random.default_rng(seed).random(R.shape) < 0.8
    mask[:, 0] = True
    mdp = TabularMDP.from_arrays(P, R, action_axis=1, mask=mask)
    best = solve(mdp, gamma)
    values, q = best.state_values, best.q_values
    expected = R + gamma * P @ values if gamma else R - values[:, None] + P @ best.bias
    keeps_gain = mask & (bool(gamma) | (np.abs(P @ values - values[:, None]) < 1e-9))
    np.testing.assert_array_equal(np.isfinite(q), mask)
    np.testing.assert_allclose(q[keeps_gain], expected[keeps_gain], atol=1e-9)
    np.testing.assert_allclose(evaluate(mdp, q.argmax(1), gamma).state_values, values, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda mdp: solve(mdp, 1.5), "gamma"),
        (lambda mdp: solve(mdp, method="magic"), "method"),
        (lambda mdp: solve(gym.make("FrozenLake-v1")), "from_env"),
        (lambda mdp: solve(mdp, horizon=0), "horizon"),
        (lambda mdp: solve(mdp, horizon=2.5), "horizon"),
        (lambda mdp: solve(mdp, horizon=10**12), "too large"),
        (lambda mdp: solve(mdp, horizon=3, method="lp"), "default method"),
        (lambda mdp: solve(mdp, tolerance=0), "tolerance"),
        (lambda mdp: solve(mdp, tolerance=np.nan), "tolerance"),
        (lambda mdp: solve(mdp, n_jobs=0), "n_jobs"),
        (lambda mdp: evaluate(mdp, np.zeros((4, 3)), horizon=5), "5 rows"),
        (lambda mdp: evaluate(mdp, [0, 0]), "shape"),
        (lambda mdp: evaluate(mdp, [0, 0, 2]), "from 0 to 1"),
        (lambda mdp: evaluate(mdp, np.ones((3, 2))), "sum to 1"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(problems.forest())
