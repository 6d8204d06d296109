"""What a policy does, rules by label, final values, and the default discount."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pilearn_gym import TabularMDP, evaluate, solve
from tests.references import dense, limit_matrix, random_arrays

pytestmark = pytest.mark.filterwarnings("error")

KINDS = st.sampled_from(["sparse", "periodic", "multichain", "dense"])
SEEDS = st.integers(0, 10**6)


def shop(orders=(1, 2, 3, 4)):
    def outcomes(stock, order):
        held = min(stock + order, 6)
        return [(0.25, max(held - d, 0), 3 * min(held, d) - order - held / 4) for d in range(1, 5)]

    return TabularMDP.from_function(outcomes, 0, orders)


def secretary(n):
    def outcomes(state, action):
        seen, is_best = state
        if action == "hire" or seen == n:
            return [(1, "done", is_best * seen / n, True)]
        return [(1 / (seen + 1), (seen + 1, True), 0), (seen / (seen + 1), (seen + 1, False), 0)]

    return TabularMDP.from_function(outcomes, (1, True), ["pass", "hire"])


@settings(max_examples=80)
@given(SEEDS, KINDS, st.sampled_from([None, 0, 0.9]), st.sampled_from([None, None, 7]))
def test_occupancy_against_dense_matrices(seed, kind, gamma, horizon):
    P, R = random_arrays(seed, kind)
    rng = np.random.default_rng(seed)
    start = rng.dirichlet(np.ones(len(P))) if seed % 2 else np.eye(len(P))[-1]
    policy = rng.dirichlet(np.ones(R.shape[1]), len(P))
    if seed % 3:
        policy = np.eye(R.shape[1])[policy.argmax(axis=1)]
    chain, mdp = (
        np.einsum("sa,saj->sj", policy, P),
        TabularMDP.from_arrays(P, R, action_axis=1, start=start),
    )
    if horizon:
        step = chain if gamma is None else gamma * chain
        visits = sum(np.linalg.matrix_power(step, k) for k in range(horizon))
    else:
        visits = (
            limit_matrix(chain) if gamma is None else np.linalg.inv(np.eye(len(P)) - gamma * chain)
        )
    result = evaluate(mdp, policy, gamma, horizon=horizon)
    np.testing.assert_allclose(result.occupancy, start @ visits, atol=1e-10)
    assert result.mean(lambda s, a: R[s, a]) == pytest.approx(result.value, abs=1e-9)


def test_means_agree_with_a_long_path():
    mdp, rng = shop(), np.random.default_rng(0)
    best, stock, seen = solve(mdp), 0, []
    rule = mdp.label_policy(best.policy)
    for demand in rng.integers(1, 5, 50_000).tolist():
        seen.append((stock, rule[stock], stock == 0))
        stock = max(min(stock + rule[stock], 6) - demand, 0)
    found = best.mean(lambda stock, order: (stock, order, stock == 0))
    np.testing.assert_allclose(found, np.mean(seen, axis=0), atol=0.02)


def test_total_reward_counts_visits_which_may_never_end():
    def outcomes(state, _):
        if state == "walk":
            return [(0.8, "walk", 1), (0.1, "home", 0, True), (0.1, "pub", 0)]
        return [(1, state, 0)]

    mdp = TabularMDP.from_function(outcomes, "walk", ["go"])
    result = solve(mdp, 1)
    visits = dict(zip(mdp.state_labels, result.occupancy, strict=True))
    assert visits == pytest.approx({"walk": 5, "home": 0, "pub": np.inf})
    assert result.mean(lambda state, _: state == "walk") == pytest.approx(5)


def test_a_result_survives_pickling():
    result = solve(shop())
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).occupancy, result.occupancy)


def test_rules_by_label():
    mdp = shop()
    best = solve(mdp)
    assert evaluate(mdp, mdp.label_policy(best.policy)).value == pytest.approx(best.value)
    always_two = evaluate(shop([2]), lambda stock: 2).value
    for rule in (lambda stock: 2, dict.fromkeys(range(99), 2), lambda stock: {2: 1.0, 3: 0}):
        assert evaluate(mdp, rule).value == pytest.approx(always_two)
    coin = evaluate(mdp, lambda stock: {1: 0.5, 4: 0.5})
    np.testing.assert_array_equal(coin.policy, np.tile([0.5, 0, 0, 0.5], (mdp.n_states, 1)))
    by_step = evaluate(mdp, [lambda stock: 4, lambda stock: 1], horizon=2)
    np.testing.assert_array_equal(by_step.policy[:, 0], [3, 0])


def test_a_rule_is_not_asked_about_a_terminal_state_and_may_list_names():
    mdp = secretary(10)
    rule = evaluate(mdp, lambda state: "hire" if state[1] and state[0] > 3 else "pass", 1)
    assert rule.value == pytest.approx(0.3 * sum(1 / k for k in range(3, 10)))
    assert evaluate(mdp, ["hire"] * mdp.n_states, 1).value == pytest.approx(0.1)


def test_a_series_is_joined_by_its_index_unless_that_only_counts():
    pandas = pytest.importorskip("pandas")
    mdp = TabularMDP.from_function(lambda s, a: [(1, (s + 1) % 3, a * s)], 2, [0, 1])
    mdp = replace(mdp, state_labels=(2, 0, 1))
    assert evaluate(mdp, pandas.Series({1: 0, 2: 1, 0: 0})).policy.tolist() == [1, 0, 0]
    with pytest.warns(UserWarning, match="read by position"):
        assert evaluate(mdp, pandas.Series([0, 0, 1])).policy.tolist() == [0, 0, 1]


def test_numbers_that_could_be_labels_stay_indices_with_a_warning():
    mdp = shop()
    with pytest.warns(UserWarning, match="2 means the action labelled 3.*dict or a function"):
        found = evaluate(mdp, [2] * mdp.n_states).value
    assert found == evaluate(mdp, lambda stock: 3).value
    with pytest.raises(ValueError, match="not the action labelled 4"):
        evaluate(mdp, [4] * mdp.n_states)
    evaluate(mdp, [0] * mdp.n_states)  # no label
    evaluate(shop(range(4)), [2] * shop(range(4)).n_states)
    few = shop((1, 2, 3))
    for own in (evaluate(few, lambda stock: 2).policy, solve(few, horizon=3).policy[0]):
        evaluate(few, own)


@pytest.mark.parametrize("gamma", [None, 0.9])
def test_final_values_and_values_by_step(gamma):
    mdp, horizon = shop(), 5
    (P, R), expected = dense(mdp), [1.5 * np.array(mdp.state_labels)]
    for _ in range(horizon):
        expected.insert(0, (R + (gamma or 1) * P @ expected[0]).max(axis=1))
    best = solve(mdp, gamma, horizon=horizon, final_values=lambda stock: 1.5 * stock)
    np.testing.assert_allclose(best.values_by_step, expected)
    again = evaluate(mdp, best.policy, gamma, horizon=horizon, final_values=expected[-1])
    np.testing.assert_allclose(again.state_values, expected[0])
    plain = solve(mdp, gamma, horizon=horizon)
    assert plain.mean(R) == pytest.approx(plain.value)
    assert solve(mdp).values_by_step is None


def test_a_terminal_states_final_value_is_not_paid():
    mdp = secretary(5)
    assert solve(mdp, horizon=1, final_values=lambda state: 7.0 * state[0]).value == 14
    with pytest.warns(UserWarning, match="'done' is terminal"):
        assert solve(mdp, horizon=9, final_values=lambda _: 1).value < 1


def test_the_default_discount_is_named_where_it_decides():
    mdp = secretary(100)
    with pytest.warns(UserWarning, match=r"0\.2095.*0\.371\b.*gamma=1"):
        best = solve(mdp)
    with pytest.warns(UserWarning, match="gamma=1"):
        evaluate(mdp, best.policy)
    assert solve(mdp, 0.99).value == best.value
    assert solve(mdp, 1).value == pytest.approx(0.3710, abs=5e-5)


def test_a_selling_season_is_not_discounted_in_silence():
    def outcomes(day, price):
        return [(1, day + 1, price, day == 999)]

    with pytest.warns(UserWarning, match="With no discount it is 2000"):
        solve(TabularMDP.from_function(outcomes, 0, (1, 2)))


def test_no_warning_where_the_discount_changes_nothing_or_is_needed():
    def machine(_, action):
        return [(1, 0, 1)] if action == "nurse" else [(1, 0, 50, True)]

    assert solve(TabularMDP.from_function(machine, 0, ["nurse", "scrap"])).value == pytest.approx(
        100
    )
    assert solve(TabularMDP.from_function(machine, 0, ["scrap"])).value == 50
    solve(TabularMDP.from_env(gym.make("FrozenLake-v1")), horizon=5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda mdp: evaluate(mdp, {0: 2}), "no action for state"),
        (lambda mdp: evaluate(mdp, lambda stock: 0), "takes 0, but .* are 1, 2, 3, 4"),
        (lambda mdp: evaluate(mdp, lambda stock: {1: 0.5}), "sum to 1"),
        (lambda mdp: evaluate(mdp, [{}], horizon=2), "give 2 rules"),
        (lambda mdp: solve(mdp, final_values=abs), "need a horizon"),
        (lambda mdp: solve(mdp, horizon=2, final_values=[1]), "shape"),
        (lambda mdp: solve(mdp, horizon=2, final_values=lambda _: -np.inf), "finite"),
        (lambda mdp: solve(mdp).mean([1, 2]), "shape"),
        (lambda mdp: solve(mdp).mean(lambda *_: None), "no number for state"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(shop())
