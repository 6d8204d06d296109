import csv
import tracemalloc
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pilearn_gym import TabularMDP, solve
from pilearn_gym.envs import problems
from pilearn_gym.files.tables import rows
from tests.references import assert_same_model

HEADER = "state,action,next_state,probability,reward\n"
PLAIN = HEADER + (
    "neuf,run,neuf,0.75,1250.5\nneuf,run,usé,0.25,-2\nusé,run,usé,1,0.5\nusé,fix,neuf,1,-3\n"
)
EXPECTED = TabularMDP.from_transitions(
    [0, 0, 1, 1],
    [0, 0, 0, 1],
    [0, 1, 1, 0],
    [0.75, 0.25, 1, 1],
    [1250.5, -2, 0.5, -3],
    state_labels=["neuf", "usé"],
    action_labels=["run", "fix"],
)
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        EUROPEAN,
        EUROPEAN.replace("1250,5", "1.250,50 €"),
        EUROPEAN.replace("1250,5", "1\xa0250,5"),
        "sep=;\n" + EUROPEAN,
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " , "),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",,\n,,,,,,\n\n"),
        "My machine, 2026\n\n" + PLAIN + "# end\n",
        PLAIN.replace(HEADER, "State,ACTION,Next State,Probability,Reward (EUR)\n"),
        PLAIN + "# checked by Ann, Bob, Cy, Di, Ed\n# usé,sell,neuf,1,9\n",
        PLAIN.replace(HEADER, "s,a,s',p,reward_in_eur\n"),
        PLAIN.replace(HEADER, "idstatefrom,idaction,idstateto,probability,reward\n"),
        PLAIN.replace("0.25", "25%").replace("0.75", "3/4"),
        PLAIN.replace("1250.5", '"$1,250.50"').replace("-2", "(2)").replace("-3", "−3"),
        "\n".join(",".join(["note", *line.split(",")[::-1]]) for line in PLAIN.splitlines()),
        "state,action,next_state,probability,cost\n"
        "neuf,run,neuf,.75,-1250.5\nneuf,run,usé,.25,2\nusé,run,usé,1,-.5\nusé,fix,neuf,1,3",
    ],
)
def test_files_as_people_save_them(read, text):
    assert_same_model(EXPECTED, read(text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(read, encoding):
    assert_same_model(EXPECTED, read(PLAIN, encoding))


def test_code_pages(read, tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_same_model(EXPECTED, read(PLAIN, "cp1252"))
    (tmp_path / "ru.csv").write_bytes(PLAIN.replace("usé", "стар").encode("cp1251"))
    assert TabularMDP.read(tmp_path / "ru.csv", encoding="cp1251").state_labels[1] == "стар"


@pytest.mark.parametrize(
    ("text", "reward"),
    [
        (EUROPEAN.replace("1250,5", "1.250"), 1250),
        (EUROPEAN.replace("1250,5", "1,250"), 1.25),
        (PLAIN.replace("1250.5", '"1,250"'), 1250),
        (PLAIN.replace("1250.5", "1.250"), 1.25),
        (HEADER + "0,0,0,1,1.250", 1.25),
    ],
)
def test_the_rest_of_the_file_settles_a_doubtful_number(read, text, reward):
    assert read(text).rewards[0] == reward


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            PLAIN.replace("0.25", "0.325"),
            r"'neuf', action 'run' sum to 1.075, not 1 \(m.csv, lines 2-3",
        ),
        ("title\n\n" + PLAIN.replace("0.25", "lots"), r"'lots' is not a number \(m.csv, line 5"),
        (PLAIN.replace("0.25", "04-Jan"), "line 3.*date"),
        (PLAIN.replace("-3", "1 1/2"), "line 5"),
        (PLAIN.replace("-3", ""), "reward is missing.*line 5"),
        (PLAIN.replace("-3", "nan"), "is nan.*line 5"),
        (PLAIN.replace("fix,neuf", "fix,nuef"), "'nuef' has no action.*line 5"),
        (PLAIN.replace("usé,fix", ",fix"), "state is missing.*line 5"),
        (PLAIN.replace("0.25", "0,25"), "6 cells.*line 3"),
        (PLAIN.replace("probability", "chance"), "no column for probability.*line 1"),
        (PLAIN.replace("reward", "reward,cost"), "both"),
        (PLAIN.replace("reward", "reward,p"), "both mean probability"),
        (HEADER.replace(",", ";") + "0;0;0;1;1.250", "ambiguous.*line 2"),
        (HEADER + '0,0,0,1,"1,250"', "ambiguous.*line 2"),
        (HEADER, "no transitions"),
        ("0,0,0,1,1", "no header"),
        ("", "empty"),
    ],
)
def test_a_wrong_file_gets_its_line_and_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("row", ["0,1,{},1,0", "0,{},0,1,0", "{},0,0,1,0"])
def test_a_stray_huge_index_allocates_nothing(read, row):
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"size limit.*line 3"):
        read(HEADER + "0,0,0,1,0\n" + row.format(10**11))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


def test_too_many_rows(read, monkeypatch):
    monkeypatch.setattr(rows, "MAX_ROWS", 4096)
    with pytest.raises(ValueError, match="size limit"):
        read(HEADER + "0,0,0,0.0002,0\n" * 5000)


def test_numbers_from_one_keep_their_labels_and_start_at_the_lowest(read):
    mdp = read(HEADER + "2,1,2,1,5\n1.0,1,1,1,3\n")
    assert (list(mdp.state_labels), list(mdp.action_labels), solve(mdp).value) == ([1, 2], [1], 3)


@pytest.mark.parametrize(
    ("cells", "start"),
    [
        (("", "x"), [0, 1]),
        (("b", "b"), [0, 1]),
        (("25%", "0.75"), [0.25, 0.75]),
        (("1", "1"), [0.5, 0.5]),
    ],
)
def test_start_and_terminated_columns(read, cells, start):
    mdp = read(
        HEADER[:-1] + ",terminated,start\na,go,b,1,0,no,{}\nb,go,a,1,1,TRUE,{}".format(*cells)
    )
    assert (mdp.start.tolist(), mdp.terminated.tolist()) == (start, [False, True])


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_round_trips(tmp_path, suffix):
    taxi = TabularMDP.from_env(gym.make("Taxi-v4"))
    lake = TabularMDP.from_env(gym.make("FrozenLake-v1"))  # lists some successors twice
    unused = TabularMDP.from_arrays(np.ones((1, 3, 1)), [[-np.inf, 1.125, -np.inf]])
    for mdp in (EXPECTED, taxi, lake, unused, problems.access_control(), problems.garnet(2000, 2)):
        mdp.write(tmp_path / f"m.{suffix}")
        assert_same_model(mdp, TabularMDP.read(tmp_path / f"m.{suffix}"))


NAMES = st.text("ab1.,;'\"=+-@ \t\n#é", max_size=4) | st.sampled_from(
    ["state", "action", "007", "1e3"]
)


@given(st.lists(NAMES, min_size=2, max_size=2, unique=True), st.floats(-1e9, 1e9), st.booleans())
def test_any_names_survive_and_stay_text(tmp_path_factory, names, reward, barred):
    mdp = TabularMDP.from_transitions(
        [0, 0, 1], [0, 1, 0], [1, 0, 0], [1 - barred, 1, 1], [reward, 0.1, 1.234],
        start=[0.3, 0.7], state_labels=names, action_labels=names[::-1],
    )  # fmt: skip
    folder = tmp_path_factory.mktemp("names")
    for path in (folder / "m.npz", folder / "m.csv"):
        mdp.write(path)
        assert_same_model(mdp, TabularMDP.read(path))
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert not any(
            cell.startswith(tuple("=+-@\t")) for row in csv.reader(file) for cell in row[:3]
        )


def test_npz_files_from_elsewhere(tmp_path):
    path = tmp_path / "m.npz"
    np.savez(path, P=np.array([[0, 1], [1, 0]]), R=np.array([1, 0]))
    assert solve(TabularMDP.read(path)).value == 0.5
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged"):
        TabularMDP.read(path)
    for arrays, message in [
        ({"x": np.ones(2)}, "holds no model"),
        ({"version": 4}, "newer"),
        ({"P": np.array([{}]), "R": 1}, "pickle"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match=message):
            TabularMDP.read(path)


def test_spellings_of_one_name(tmp_path):
    path = tmp_path / "m.csv"
    lines = "state,action,next_state,probability,cost（€）\nusé,go,use\u0301,1,2\nusé,Go,usé,1,3\n"
    path.write_text(lines, "utf-8")
    with pytest.warns(UserWarning, match="'go' and 'Go' are read as two actions"):
        mdp = TabularMDP.read(path)
    assert (mdp.state_labels, mdp.rewards.tolist()) == (("usé",), [-2, -3])


def test_a_file_of_many_pieces_in_which_a_name_follows_the_numbers(tmp_path):
    path, names = tmp_path / "m.csv", [*map(str, range(999, -1, -1)), "007", "1,2"]
    lines = (f'"{a}",0,"{b}",1,0\n' for a, b in zip(names, names[1:] + names[:1], strict=True))
    path.write_text("state,action,next_state,probability,reward\n" + "".join(lines))
    mdp = TabularMDP.read(path)
    assert mdp.state_labels == tuple(names)
    np.testing.assert_array_equal(mdp.next_states, np.roll(np.arange(1002), -1))


def test_semicolons_imply_decimal_commas(read):
    assert read(HEADER.replace(",", ";") + "a;x;a;1;1,125\n").rewards.tolist() == [1.125]


def test_a_hash_may_start_a_name_but_a_row_commented_out_is_not_data(read):
    assert read(PLAIN.replace("usé", "#2")).state_labels == ("neuf", "#2")
    with pytest.raises(ValueError, match=r"commented out.*line 6"):
        read(PLAIN + "#usé,sell,neuf,1,9\n")
    with pytest.raises(ValueError, match="next state is missing"):
        read(PLAIN + "usé,sell,,1,9\n")


def test_a_table_pasted_from_markdown_or_typed_in_full_width(read):
    assert_same_model(EXPECTED, read("```csv\n" + PLAIN.replace("0.25", "０．２５") + "```\n"))


@pytest.mark.parametrize(
    ("cell", "is_date"), [("4-Jan", True), ("Jan-04", True), ("n/a", False), ("ca. 1/4", False)]
)
def test_only_a_date_is_called_one(read, cell, is_date):
    with pytest.raises(ValueError, match="not a number") as caught:
        read(PLAIN.replace("0.25", cell))
    assert ("into a date" in str(caught.value)) == is_date


def test_only_labels_that_need_it_raise_the_npz_version(tmp_path):
    for start, version in ("a", 1), (3, 1), ((0, 1), 2), (0.5, 2):
        TabularMDP.from_function(lambda s, a: [(1, s, 0)], start, [0]).write(tmp_path / "m.npz")
        with np.load(tmp_path / "m.npz") as stored:
            assert stored["version"] == version


def test_an_npz_model_of_format_version_2():
    mdp = TabularMDP.read(Path(__file__).parents[1] / "data" / "v2-model.npz")
    assert (mdp.state_labels.shape, mdp.action_labels) == ((1, 2), ((1, ("up", 0.5)), None, -1))
    assert (mdp.offsets.tolist(), mdp.start.tolist()) == ([0, 2, 3, 3, 3, 3, 4], [0, 1])
    assert mdp.next_states.tolist() == [0, 1, 1, 0]
    assert mdp.probabilities.tolist() == [0.25, 0.75, 1, 1]
    assert (mdp.rewards.tolist(), mdp.terminated.tolist()) == ([1, -2.5, 0, 3], [0, 0, 1, 0])


def test_what_is_no_npz_file_gets_no_advice_to_unpickle_it(tmp_path):
    (tmp_path / "m.npz").write_text("a placeholder for a large file")
    np.save(tmp_path / "m.npy", np.eye(2))
    for name in "m.npz", "m.npy":
        with pytest.raises(ValueError, match=r"not an .npz file as np.savez writes.$"):
            TabularMDP.read(tmp_path / name)
