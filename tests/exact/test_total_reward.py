import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from pilearn_gym import TabularMDP, evaluate, solve
from pilearn_gym.exact.solvers import GapScale
from pilearn_gym.exact.total_reward import UnboundedError, plan_total
from tests.references import dense

either_way = pytest.mark.usefixtures("either_way")

SEEDS = st.integers(0, 10**6)
SIGNS = st.sampled_from([(0, 0, 1), (0, 0, -1), (0, 0, -1, -2, 1), (-3, -1, 1, 2), (0, -1, 1)])


def model(*rows, **options):
    """Rows of state, action, next state, probability, reward and terminated."""
    *columns, terminated = zip(*rows, strict=True)
    return TabularMDP.from_transitions(*columns, terminated=terminated, **options)


def random_episodes(seed, rewards, most_states=9):
    """Many loops, and a costly way out of every state."""
    rng = np.random.default_rng(seed)
    S, rows = int(rng.integers(2, most_states)), []
    for s in range(S):
        rows += [(s, 2, s, 0.5, -1, True), (s, 2, rng.integers(S), 0.5, rng.integers(-4, 4), False)]
        for a in range(2):
            weights, reward = rng.integers(1, 4, rng.integers(1, 3)), rng.choice(rewards)
            ends = rng.random(weights.size) < 0.1 + 0.6 * (reward > 0)
            for weight, end in zip(weights / weights.sum(), ends, strict=True):
                rows.append((s, a, rng.integers(S), weight, reward, end))
    return model(*rows)


def total_reward_lp(P, R):
    """The least v with v ≥ r + Pv, and v ≥ 0 where it can be had for nothing. None if unbounded."""
    S = len(P)
    free = np.ones(S, dtype=bool)
    for _ in range(S):
        free = ((R == 0) & (P @ ~free == 0)).any(axis=1)
    steps = (P - np.eye(S)[:, None]).reshape(-1, S)
    bounds = [(0 if is_free else None, None) for is_free in free]
    return linprog(np.ones(S), A_ub=steps, b_ub=-R.ravel(), bounds=bounds).x


def gambler(win, goal, capital):
    return model(
        *(
            (s, stake, s + step, chance, s + step == goal, s + step in (0, goal))
            for s in range(1, goal)
            for stake in range(min(s, goal - s) + 1)
            for step, chance in ((stake, win), (-stake, 1 - win))
        ),
        start=capital,
    )


def lake(name="FrozenLake-v1", **arguments):
    return TabularMDP.from_env(gym.make(name, **arguments))


def chance_of_ending(mdp, policy):
    P, _ = dense(mdp)
    return 1 - np.linalg.matrix_power(P[np.arange(len(P)), policy], 10**6).sum(axis=1)


@either_way
@pytest.mark.filterwarnings("ignore:The best policy never ends")
@settings(max_examples=150)
@given(SEEDS, SIGNS)
def test_solve_agrees_with_a_linear_program(seed, rewards):
    mdp = random_episodes(seed, rewards)
    P, R = dense(mdp)
    expected = total_reward_lp(P, R.round(12))
    if expected is None:
        with pytest.raises(ValueError, match=r"no limit: from state \d"):
            solve(mdp, 1)
        return
    best = solve(mdp, 1)
    np.testing.assert_allclose(best.state_values, expected, atol=1e-8)
    np.testing.assert_allclose(best.q_values, R + P @ expected, atol=1e-8)
    chosen, earned = (np.arange(len(P)), best.policy), np.zeros(len(P))
    moves, sums = P[chosen], R[chosen]
    for _ in range(22):  # doubles the steps each time
        earned = sums = sums + moves @ sums
        moves = moves @ moves
    np.testing.assert_allclose(earned, expected, atol=1e-7)


@settings(max_examples=30)
@given(SEEDS, SIGNS)
def test_evaluate_is_the_limit_of_discounting_for_every_policy(seed, rewards):
    mdp = random_episodes(seed, rewards, most_states=5)
    P, R = dense(mdp)
    for policy in itertools.product(range(2), repeat=len(P)):
        chosen = np.arange(len(P)), policy
        near = np.linalg.solve(np.eye(len(P)) - (1 - 1e-8) * P[chosen], R[chosen])
        expected = np.where(np.abs(near) < 1e4, near, np.copysign(np.inf, near))
        np.testing.assert_allclose(evaluate(mdp, policy, 1).state_values, expected, atol=1e-3)


@either_way
@pytest.mark.parametrize(
    ("mdp", "value"),
    [
        (lake, 14 / 17),
        (lambda: lake("FrozenLake8x8-v1"), 1),
        (lambda: lake(is_slippery=False), 1),
        (lambda: gambler(0.55, 100, 10), (1 - (9 / 11) ** 10) / (1 - (9 / 11) ** 100)),
        (lambda: gambler(0.4, 100, 50), 0.4),
        (
            lambda: lake(
                "CliffWalking-v1" if "CliffWalking-v1" in gym.registry else "CliffWalking-v0"
            ),
            -13,
        ),
    ],
)
def test_known_totals_by_policies_that_end(mdp, value):
    mdp = mdp()
    best = solve(mdp, 1)
    assert (best.value, best.gamma, best.bias) == (pytest.approx(value, rel=1e-12), 1, None)
    assert evaluate(mdp, best.policy, 1).value == pytest.approx(value, rel=1e-11)
    np.testing.assert_allclose(chance_of_ending(mdp, best.policy), 1)


@either_way
def test_ties_show_in_the_q_values_and_go_to_the_soonest_end():
    best = solve(gambler(0.4, 100, 51), 1)
    q = best.q_values[51]
    assert np.flatnonzero(q > q.max() - 1e-12).tolist() == [0, 1, 49]  # a stake of 0 only waits
    assert (q[50:] == -np.inf).all()
    assert best.policy[51] in (1, 49)
    path = solve(lake(is_slippery=False), 1).policy
    assert evaluate(lake(is_slippery=False), path, horizon=6).value == 1


@either_way
@pytest.mark.parametrize("gamma", [0.99999, 1 - 1e-9, 1 - 1e-13])
def test_a_near_tie_does_not_go_to_a_loop(gamma):
    mdp = lake()
    assert evaluate(mdp, solve(mdp, gamma).policy, 1).value == pytest.approx(14 / 17)


@either_way
def test_a_free_loop_that_beats_every_way_out_is_taken_with_a_warning():
    mdp = model((0, 0, 0, 1, -5, True), (0, 1, 0, 1, 0, False), state_labels=["home"])
    with pytest.warns(UserWarning, match="never ends from state 'home'"):
        assert solve(mdp, 1).value == 0


@either_way
def test_a_fair_bet_is_a_free_loop_despite_rounding():
    bet = [(0, 0, 0, 0.1, 0.7, False), (0, 0, 0, 0.2, 0.7, False), (0, 0, 0, 0.7, -0.3, False)]
    mdp = model(*bet, (0, 1, 0, 1, 2, True))
    assert (solve(mdp, 1).value, evaluate(mdp, [0], 1).value) == (2, 0)


@either_way
def test_a_dead_end_is_an_error_only_if_an_episode_can_meet_it():
    rows = (0, 0, 0, 1, -1, True), (1, 0, 1, 1, -1, False), (2, 0, 1, 1, 0, False)
    labels = {"state_labels": ["road", "pit", "edge"]}
    assert solve(model(*rows, **labels), 1).state_values.tolist() == [-1, -np.inf, -np.inf]
    for mdp in (model(*rows, (0, 1, 1, 1, 0, False), **labels), model(*rows, start=1, **labels)):
        with pytest.raises(ValueError, match="no policy can end the episode from state 'pit'"):
            solve(mdp, 1)


@either_way
@pytest.mark.filterwarnings("error")
def test_planning_takes_any_model_and_says_only_that_it_is_unbounded():
    risk = (0, 0, 1, 0.5, 9, False), (0, 0, 0, 0.5, 9, True), (1, 0, 1, 1, -1, False)
    slim_hope = (2, 0, 2, 1, -1, False), (2, 1, 1, 0.9, -1, False), (2, 1, 2, 0.1, -1, True)
    policy, values = plan_total(model(*risk, (0, 1, 0, 1, 0, False), *slim_hope))
    assert (policy.tolist(), values.tolist()) == ([1, 0, 1], [0, -np.inf, -np.inf])
    with pytest.raises(UnboundedError) as caught:
        plan_total(model(*risk, (1, 1, 1, 1, 2, False)))
    assert (caught.value.state, caught.value.action) == (1, 1)


@either_way
def test_a_rare_exit_from_a_loop_decides():
    exits = [(0, a, 0, 1e-15, prize, True) for a, prize in enumerate((1, 3, 2))]
    loops = [(0, a, 1, 1 - 1e-15, 0, False) for a in range(3)]
    best = solve(model(*exits, *loops, (1, 0, 0, 1, 0, False)), 1)
    assert (best.policy[0], best.value) == (1, pytest.approx(3))


@either_way
def test_a_loop_that_earns_very_little_is_still_refused():
    with pytest.raises(ValueError, match="action 1 earns 1e-12 a step"):
        solve(model((0, 0, 0, 1, 1, True), (0, 1, 0, 1, 1e-12, False)), 1)


@either_way
def test_an_end_that_takes_longer_than_any_discount_sees():
    mdp = model((0, 0, 0, 1, -1, False), (0, 1, 0, 1 - 1e-13, -2, False), (0, 1, 0, 1e-13, 0, True))
    assert solve(mdp, 1).value == pytest.approx(-2e13, rel=1e-9)


def test_a_long_walk_against_its_closed_form():
    n = 20_000
    rows = [(s, 0, s, 1, 0, False) for s in range(n)]
    rows += [(s, 1, max(s - 1, 0), 0.5, 0, s == 0) for s in range(n)]
    rows += [(s, 1, min(s + 1, n - 1), 0.5, s == n - 1, s == n - 1) for s in range(n)]
    best = solve(model(*rows), 1)
    np.testing.assert_allclose(best.state_values, np.arange(1, n + 1) / (n + 1), rtol=1e-10)
    assert best.policy.all()


def test_absorbing_states_keep_the_gain_and_name_the_remedy():
    mdp = TabularMDP.from_arrays([[0, 0.9, 0.1], [0.9, 0, 0.1], [0, 0, 1]], [-10, -10, 0])
    with pytest.warns(UserWarning, match=r"episodic\(\)"):
        assert solve(mdp, 1).value == 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert solve(mdp).value == 0
        assert solve(mdp.episodic(), 1).value == pytest.approx(-100)


def test_gaps_stay_finite_for_policies_that_never_end():
    ways = (0, 0, 0, 1, -1, True), (0, 1, 0, 1, -1, False)
    scale = GapScale(model(*ways), 1)
    assert [scale.gap(value) for value in (-1, -1.5, -50, -np.inf)] == [0, 0.5, 1, 1]
    pit = (0, 2, 1, 1, -4, False), (1, 0, 1, 1, 0, False), (1, 1, 1, 1, -1, False)
    scale = GapScale(model(*ways, *pit), 1)
    assert scale.uniform == -np.inf
    assert [scale.gap(value) for value in (-1, -2, -np.inf)] == [0, 0.25, 1]
    scale = GapScale(model((0, 0, 0, 1, 1, True), (0, 1, 0, 1, 0, False)), 1)
    assert [scale.gap(value) for value in (1, 0)] == [0, 1]  # acting at random is optimal here


@given(SEEDS, SIGNS, st.integers(1, 12), st.sampled_from([None, 0, 0.9, 1]))
def test_a_horizon_agrees_with_plain_backward_induction(seed, rewards, horizon, gamma):
    mdp = random_episodes(seed, rewards)
    P, R = dense(mdp)
    best, discount = solve(mdp, gamma, horizon=horizon), 1 if gamma is None else gamma
    chances = np.random.default_rng(seed).dirichlet(np.ones(3), (horizon, len(P)))
    optimal, followed, mixed, steady = np.zeros((4, len(P)))
    for step in reversed(range(horizon)):
        q = R + discount * P @ optimal
        optimal = q.max(axis=1)
        followed = (R + discount * P @ followed)[np.arange(len(P)), best.policy[step]]
        mixed = ((R + discount * P @ mixed) * chances[step]).sum(axis=1)
        steady = ((R + discount * P @ steady) * chances[0]).sum(axis=1)
    assert (best.policy.shape, best.horizon) == ((horizon, len(P)), horizon)
    for found, expected in (
        (best.state_values, optimal),
        (best.q_values, q),
        (followed, optimal),
        (evaluate(mdp, best.policy, gamma, horizon=horizon).state_values, optimal),
        (evaluate(mdp, chances, gamma, horizon=horizon).state_values, mixed),
        (evaluate(mdp, chances[0], gamma, horizon=horizon).state_values, steady),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-11)


def test_frozen_lake_within_its_time_limit():
    assert solve(lake(), horizon=100).value == pytest.approx(0.7442, abs=5e-5)
