import enum
import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pilearn_gym import PiLearningAgent, TabularMDP, evaluate, solve
from tests.references import assert_same_model


def test_the_gamblers_ruin():
    def bet(capital, stake):
        yield 0.55, capital + stake, float(capital + stake == 20)
        yield 0.45, capital - stake, 0

    mdp = TabularMDP.from_function(bet, 5, lambda capital: range(1, min(capital, 20 - capital) + 1))
    assert (mdp.state_labels, mdp.action_labels) == (tuple(range(21)), tuple(range(1, 11)))
    timid, odds = np.zeros(21, int), 0.45 / 0.55
    assert evaluate(mdp, timid, 1 - 1e-10).value == pytest.approx((1 - odds**5) / (1 - odds**20))


def test_a_toy_text_table_gives_the_same_values():
    env = gym.make("FrozenLake-v1").unwrapped
    mdp = TabularMDP.from_function(lambda state, action: env.P[state][action], 0, range(4))
    expected = solve(TabularMDP.from_env(env), 0.99).state_values
    assert solve(mdp, 0.99).state_values == pytest.approx(expected)


def test_what_ends_is_impossible_or_is_barred_is_not_followed():
    def outcomes(state, action):
        assert state == "start"
        return {
            "end": [(1, "over", 5, True), (0, "impossible", 0)],
            "cheat": [(0.5, "forbidden", 9), (0.5, "forbidden", -np.inf)],
            "nothing": [],
        }[action]

    mdp = TabularMDP.from_function(outcomes, "start", ["nothing", "cheat", "end"])
    assert (mdp.state_labels, mdp.mask[0].tolist()) == (("start", "over"), [False, False, True])
    assert solve(mdp).value == 5


def test_a_state_that_ends_one_move_and_not_another_is_expanded():
    moves = {"a": [(0.5, "b", 0, True), (0.5, "b", 0, False)], "b": [(1, "c", 8, True)]}
    mdp = TabularMDP.from_function(lambda state, action: moves[state], "a", [None])
    assert solve(mdp, 0.5).value == pytest.approx(2)


def test_a_start_distribution_actions_of_an_enum_and_weights():
    Move = enum.Enum("Move", "STAY SWAP")

    def outcomes(state, move):
        return [(7, state[::-1] if move is Move.SWAP else state, state[0])]

    mdp = TabularMDP.from_function(outcomes, {(0, 1): 0.25, (2, 2): 0.75}, Move, normalise=True)
    assert (mdp.state_labels, mdp.action_labels) == (((0, 1), (2, 2), (1, 0)), tuple(Move))
    assert solve(mdp).value == pytest.approx(0.25 * 1 + 0.75 * 2)


@pytest.mark.parametrize(
    ("outcomes", "start"),
    [
        (lambda n, action: [(0.5, n + 1, 0), (0.5, max(n - 1, 0), 0)], 0),
        (lambda n, action: ((0.0, k, 0) for k in itertools.count()), 0),
        (lambda past, action: [(1, (*past, action), 0)], ()),
        (lambda past, action: [(1, (past,), 0)], ()),
        (lambda n, action: [(1, 1000 * n, 0)], 1),
    ],
)
def test_states_that_do_not_end(outcomes, start):
    with pytest.raises(ValueError, match="do not seem to end"):
        TabularMDP.from_function(outcomes, start, [0], max_states=5000)


@pytest.mark.parametrize(
    ("listed", "start", "actions", "message"),
    [
        ([(0.5, "a", 0)], "a", ["go"], "state 'a', action 'go' sum to 0.5.* may be missing"),
        ([(0, "a", 0)], "a", ["go"], "all 0"),
        ([(1, "a")], "a", ["go"], r"outcomes\('a', 'go'\) must list"),
        ((1, "a", 0), "a", ["go"], "must list"),
        ([("a", 1, 0)], "a", ["go"], "must list"),
        ([(1, ["a"], 0)], "a", ["go"], "hashable next_state"),
        ([(1, "a", -np.inf)], "a", ["go"], "'a' has no action"),
        ([], "a", ["go"], "start, 'a', has no action"),
        ([(1, "a", 0)], ["a"], ["go"], "start must be hashable"),
        ([(1, "a", 0)], {"a": 0.5}, ["go"], "start probabilities"),
        ([(1, "a", 0)], "a", 2, r"such as range\(3\)"),
        ([(1, "a", 0)], "a", lambda state: ["go", "go"], "'go' twice"),
    ],
)
def test_wrong_functions(listed, start, actions, message):
    with pytest.raises(ValueError, match=message):
        TabularMDP.from_function(lambda state, action: listed, start, actions)


def test_the_users_own_error_names_its_pair():
    with pytest.raises(ZeroDivisionError, match=r"outcomes\(0, 'go'\)"):
        TabularMDP.from_function(lambda n, action: [(1, n - 1, 1 / n)], 2, ["go"])


def test_a_policy_is_read_by_label_and_a_label_is_not_taken_for_a_batch():
    def outcomes(cell, step):
        return [(1, (min(max(cell[0] + step, 0), 2), 0), float(cell[0] == 1))]

    mdp = TabularMDP.from_function(outcomes, (0, 0), [-1, 0, 1])
    agent = PiLearningAgent(seed=0).learn(mdp, 2000)
    for policy in solve(mdp).policy, agent.policy:
        assert mdp.label_policy(policy) == {(0, 0): 1, (1, 0): 0, (2, 0): -1}
    for method in agent.predict, agent.index:
        with pytest.raises(ValueError, match=r"label.* index, 2.*label_policy"):
            method((2, 0))
    assert agent.predict([2, 0])[0].tolist() == [0, 2]
    for wrong in np.full((3, 3), 1 / 3), solve(mdp, horizon=2).policy, [0, 1, 3]:
        with pytest.raises(ValueError, match="policy"):
            mdp.label_policy(wrong)


def test_numbers_out_of_order_keep_their_places_in_a_csv_file(tmp_path):
    TabularMDP.from_function(lambda s, a: [(1, s, a)], 0, [1, -1]).write(tmp_path / "m.csv")
    assert TabularMDP.read(tmp_path / "m.csv").expected_rewards.tolist() == [[1, -1]]


SIMPLE = st.none() | st.booleans() | st.integers(-2, 2) | st.text("1a=", max_size=2) | st.just(0.5)


@given(st.lists(SIMPLE | st.tuples(SIMPLE, st.tuples(SIMPLE)), min_size=1, max_size=5, unique=True))
def test_labels_of_any_kind_survive_a_file(tmp_path_factory, labels):
    def outcomes(state, action):
        return [(1, action, labels.index(state))]

    mdp, folder = (
        TabularMDP.from_function(outcomes, labels[0], labels),
        tmp_path_factory.mktemp("m"),
    )
    for name in "m.npz", "m.csv":
        mdp.write(folder / name)
    assert_same_model(mdp, TabularMDP.read(folder / "m.npz"))
    as_text = TabularMDP.read(folder / "m.csv")
    for name in "offsets", "next_states", "rewards", "start":  # every index is where it was
        np.testing.assert_array_equal(getattr(as_text, name), getattr(mdp, name))


def test_labels_that_no_file_can_hold_come_back_as_text(tmp_path):
    mdp = TabularMDP.from_function(lambda state, action: [(1, state, 0)], frozenset([1]), [1, "1"])
    for name in "m.npz", "m.csv":
        mdp.write(tmp_path / name)
        assert TabularMDP.read(tmp_path / name).state_labels == ("frozenset({1})",)
    assert TabularMDP.read(tmp_path / "m.csv").action_labels == ("1", "'1'")
