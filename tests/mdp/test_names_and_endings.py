import numpy as np
import pytest
from scipy import stats

from pilearn_gym import TabularMDP, evaluate, solve
from tests.references import assert_same_model

pytestmark = pytest.mark.filterwarnings("error")

P = np.array([[0, 0.9, 0.1], [0.9, 0, 0.1], [0, 0, 1]])
R = [-10, -10, 0]
NAMES = "here", (0, 1), "end"
VALUE = -10 / (1 - 0.5 * 0.9)  # at gamma = 0.5


def test_absorbing_states_that_pay_nothing_become_terminal():
    mdp = TabularMDP.from_arrays(P, R).episodic()
    np.testing.assert_array_equal(mdp.terminated, mdp.next_states == 2)
    assert mdp.episodic() is mdp
    assert not TabularMDP.from_arrays(P, [-10, -10, 1]).episodic().terminates
    may_leave = TabularMDP.from_arrays([P, np.roll(np.eye(3), 1, axis=1)], R, action_axis=0)
    assert not may_leave.episodic().terminates


@pytest.mark.parametrize(
    "terminal", [2, [2], {"end"}, "end", [False, False, True], np.array([0, 0, 1]), (2,)]
)
@pytest.mark.parametrize("last_row", [(0, 0, 0), (0, 0, 1), (1, 0, 0)])
def test_terminal_states_in_arrays(terminal, last_row):
    moves = np.vstack([P[:2], last_row])
    mdp = TabularMDP.from_arrays(moves, R, terminal=terminal, state_labels=NAMES, start=(0, 1))
    assert (mdp.state_labels, mdp.start.tolist()) == (NAMES, [0, 1, 0])
    np.testing.assert_array_equal(mdp.terminated, mdp.next_states == 2)
    assert solve(mdp, 0.5).state_values == pytest.approx([VALUE, VALUE, 0])


@pytest.mark.parametrize("labels", [range(1, 4), [2, 1, 0], range(30, 0, -10), np.arange(-1, 2)])
def test_a_number_is_a_label_where_it_can_be(labels):
    mdp = TabularMDP.from_arrays(P, R, state_labels=labels, start=labels[1], terminal=[labels[2]])
    assert (list(mdp.state_labels), mdp.start.tolist()) == (list(labels), [0, 1, 0])
    np.testing.assert_array_equal(mdp.terminated, mdp.next_states == 2)


def test_any_action_will_do_in_a_terminal_state():
    mdp = TabularMDP.from_arrays([P, P], R, terminal=2, action_labels=["a", "b"])
    assert evaluate(mdp, [1, 1, 1], 0.5).value == pytest.approx(VALUE)


def test_a_reward_that_is_never_paid_is_pointed_out_at_the_users_line():
    with pytest.warns(UserWarning, match="State 2 is terminal, so its reward") as caught:
        TabularMDP.from_arrays(P, [0, 0, 1], terminal=2)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state_labels": NAMES}, r"'end' has no action.*terminal=\['end'\]"),
        ({"terminal": 3}, "terminal states must be whole numbers from 0 to 2"),
        ({"terminal": "goal"}, "terminal names 'goal'"),
        ({"terminal": [False, True]}, "a flag for each of 3 states"),
        ({"terminal": 2, "state_labels": "ab"}, "2 labels, but P has 3 states"),
        ({"terminal": 2, "state_labels": ["a", "b", "a"]}, "must all differ"),
        ({"terminal": 2, "state_labels": NAMES, "start": "there"}, "start names 'there'"),
    ],
)
def test_wrong_names_and_endings(options, message):
    with pytest.raises(ValueError, match=message):
        TabularMDP.from_arrays(P * [[1], [1], [0]], R, **options)


def test_a_demand_cut_short_is_refused_with_a_way_out():
    demand = stats.poisson.pmf(np.arange(8), 2.4)
    with pytest.raises(ValueError, match=r"sum to 0.9966.*normalise=True"):
        TabularMDP.from_arrays([demand] * 8, np.zeros(8))
    mdp = TabularMDP.from_arrays([demand] * 8, np.zeros(8), normalise=True)
    assert mdp.probabilities[:8] == pytest.approx(demand / demand.sum())


def test_transitions_by_name_read_like_a_csv_file(tmp_path):
    rows = [("worn", "run", "new", 1, 1), ("new", "fix", "worn", 3, 2), ("new", "fix", "new", 1, 0)]
    lines = ["s,a,s',p,r", *(",".join(map(str, row)) for row in rows)]
    (tmp_path / "m.csv").write_text("\n".join(lines))
    mdp = TabularMDP.from_transitions(*zip(*rows, strict=True), normalise=True)
    assert_same_model(TabularMDP.read(tmp_path / "m.csv", normalise=True), mdp)
    assert (mdp.state_labels, mdp.probabilities.tolist()) == (("worn", "new"), [1, 0.75, 0.25])


def test_labels_give_names_their_order_and_a_start_may_use_them():
    columns = [(0, 1), "end"], np.array(["go", "go"]), ["end", "end"], [1, 1], [1, 0]
    mdp = TabularMDP.from_transitions(*columns, state_labels=["end", (0, 1)], start={(0, 1): 1})
    assert (mdp.state_labels, mdp.start.tolist()) == (("end", (0, 1)), [0, 1])
    assert mdp.mix_actions(0.5).state_labels == mdp.state_labels
    with pytest.raises(ValueError, match=r"\(0, 1\) is not among the state_labels"):
        TabularMDP.from_transitions(*columns, state_labels=["end"])


@pytest.mark.parametrize("gap", [None, np.nan])
def test_a_missing_name_is_no_state(gap):
    with pytest.raises(ValueError, match="missing"):
        TabularMDP.from_transitions(["a", gap], [0, 0], ["a", "a"], [1, 1], [0, 0])


def test_labels_of_numbered_transitions_become_text():
    columns = ["0", "1"], [0, 1], [1, 0], [1, 1], [0, 0]
    mdp = TabularMDP.from_transitions(
        *columns, state_labels=[(0, 1), None], action_labels=[7, 3], start=(0.5, 0.5)
    )
    assert (mdp.state_labels, mdp.action_labels) == (("(0, 1)", "None"), ("7", "3"))
