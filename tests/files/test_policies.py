import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pilearn_gym import TabularMDP
from pilearn_gym.files.policies import read_policy_file, write_policy, write_schedule
from tests.mdp.test_from_function import SIMPLE


def actions(state):
    return ["Wait", 2] if state != "end" else [2]


MDP = TabularMDP.from_function(
    lambda state, action: [(0.5, 0.5, 0), (0.5, "end", 0)], (0, "a"), actions
)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "p.csv").write_text(text, "utf-8")
        return read_policy_file(tmp_path / "p.csv", MDP, None).tolist()

    return read


def test_a_policy_as_people_type_it(read):
    typed = "My rule\n\nState;Action;note\n0,50;2.0;\n(0,a);wait;why not\n"
    assert read(typed) == [[1, 0], [0, 1], [0, 1]]
    random = "state;action;p\n0.5;2;25%\n0.5;Wait;3/4\n[0, 'a'];2;1\nend;Wait;0"
    assert read(random) == [[0, 1], [0.75, 0.25], [0, 1]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("", "no rows"),
        ("\n0.5,2", r"no action for state \(0, 'a'\)"),
        ("\n0.6,2", r"no state '0.6' \(p.csv, line 2\)"),
        ("\n0.5,0", "no action '0'.* are Wait, 2"),
        ("\n0.5,", "action is missing"),
        ("\nend,Wait", "'Wait' is not allowed in state 'end'"),
        ("\n0.5,2\n0.5,Wait\n(0a),2", "no state"),
        ('\n0.5,2\n0.5,Wait\n"(0,a)",2', "several actions .*lines 2-3"),
        (',p\n0.5,2,0.7\n"(0,a)",2,1', "sum to 0.7"),
        (",p\n0.5,2,-1", "no valid probability"),
        (",step\n0.5,2,0\n0.5,2,2", "no gap"),
    ],
)
def test_wrong_policies(read, rows, message):
    with pytest.raises(ValueError, match=message):
        read("state,action" + rows)


@settings(max_examples=30)
@given(st.lists(SIMPLE | st.tuples(SIMPLE), min_size=2, max_size=4, unique=True), st.integers(0))
def test_a_written_policy_is_read_back(tmp_path_factory, labels, seed):
    mdp = TabularMDP.from_function(lambda state, action: [(1, action, 0)], labels[0], labels)
    path, rng, n = tmp_path_factory.mktemp("p") / "p.csv", np.random.default_rng(seed), len(labels)
    names, schedule = (mdp.state_labels, mdp.action_labels), rng.integers(n, size=(3, n))
    for policy in np.eye(n)[schedule[0]], rng.dirichlet(np.ones(n), n):
        write_policy(path, policy, *names)
        assert read_policy_file(path, mdp, None) == pytest.approx(policy)
    write_schedule(path, schedule, *names)
    assert (read_policy_file(path, mdp, None) == np.eye(n)[schedule]).all()
