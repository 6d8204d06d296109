"""Durations and rates in tables, logs and .npz files."""

import datetime
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pilearn_gym import TabularMDP, solve
from tests.files.test_frames_and_workbooks import save
from tests.references import assert_same_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def cycle(title, first, second, money="reward"):
    return f"state;action;to;p;{money};{title}\na;go;b;1;6;{first}\nb;go;a;1;1;{second}\n"


@pytest.mark.parametrize(
    ("title", "first", "second"),
    [
        ("duration", "2", "1,5"),
        ("Duration", "2 days", "1.5 Day"),
        ("Duration (h)", "2", "3/2 hours"),
        ("duration_min", "2min", "1.5"),
        ("Holding time", "2 shifts", "1.5 shift"),
        ("Duration in hours", "2:00:00", "0 days 01:30:00"),
        ("duration", "2e0", "15e-1"),
    ],
)
def test_spellings_of_durations(read, title, first, second):
    assert solve(read(cycle(title, first, second))).value == pytest.approx(7 / 3.5)


@pytest.mark.parametrize(
    ("title", "second", "message"),
    [
        ("duration", "3 hours", "mix units: '3 hours' after '2 days'"),
        ("duration", "3", "mix units"),
        ("duration", "1 day 3 hours", "mixes units"),
        ("duration", "1:30:00", r"needs a unit"),
        ("duration", "", "is missing"),
        ("duration", "-1 day", "is -1"),
        ("duration", "long", "not a number"),
        ("duration", "#N/A", "error #N/A"),
    ],
)
def test_wrong_durations_name_their_line(read, title, second, message):
    for text in cycle(title, "2 days", second), cycle(title, "2 days", second).replace(";p;", ";;"):
        with pytest.raises(ValueError, match=f"{message}.*m.csv, line 3"):
            read(text)


def test_other_slips_with_time(read):
    with pytest.raises(ValueError, match=r"mix units: '2 days' after 'duration \(h\)'"):
        read(cycle("duration (h)", "2 days", "3 days"))
    with pytest.raises(ValueError, match="mix units"):
        read(cycle("duration (h)", 2, 3, "cost per day"))
    with pytest.raises(ValueError, match=r"takes no time.*line 2"):
        read(cycle("duration", 0, 0))
    with pytest.raises(ValueError, match="call the column duration"):
        read(cycle("done", 2.5, 1))
    with pytest.warns(UserWarning, match="under 'takes'.* called duration"):
        assert read(cycle("takes", "2 days", "3 days")).durations is None
    with pytest.raises(ValueError, match=r"from_rates, or call a table's column rate"):
        read("state,action,to,p,r\na,go,b,3,0\nb,go,a,2,1")


def test_a_cost_per_unit_of_time_accrues(read):
    assert read(cycle("duration", "2 days", "3 days", "Cost (€/day)")).rewards.tolist() == [-12, -3]
    text = "state,action,to,p,cost,cost (per h),duration\na,go,a,1,5,2,3"
    assert read(text).rewards.tolist() == [-11]
    with pytest.warns(UserWarning, match="under 'cost of parts per hour'"):
        read('state,action,to,p,cost per hour,"cost of parts per hour",duration\na,go,a,1,5,2,3')


@pytest.mark.parametrize("source", ["numpy", "datetime", "pandas", "polars", "xlsx"])
def test_typed_time_spans(source, tmp_path):
    spans = [datetime.timedelta(days=2), datetime.timedelta(minutes=90)]
    table = {"s": [0, 1], "a": [0, 0], "to": [1, 0], "p": [1, 1], "r": [0, 0]}
    table["duration (h)"] = np.array(spans, "m8[ns]") if source == "numpy" else spans
    if source == "xlsx":
        save(tmp_path / "m.xlsx", model=[list(table), *zip(*table.values(), strict=True)])
        table = tmp_path / "m.xlsx"
    elif source in ("pandas", "polars"):
        table = pytest.importorskip(source).DataFrame(table)
    assert TabularMDP.read(table).durations.tolist() == [48, 1.5]


def test_a_log_keeps_each_duration_for_the_discount(read):
    mdp = read("state,action,to,reward,duration,count\na,go,a,1,1,30\na,go,a,5,9,10")
    assert solve(mdp).value == pytest.approx(2 / 3)
    assert solve(mdp, 0.5).value == pytest.approx(2 / (1 - 0.75 * 0.5 - 0.25 * 0.5**9))


def test_a_table_of_rates(read):
    text = (
        "state,action,to,Rate (per h),cost,cost per hour\nup,run,down,0.5,3,0\ndown,fix,up,4,0,{}"
    )
    mdp = read(text.format(9))
    assert solve(mdp).value == pytest.approx(-1.5 * 8 / 9 - 9 / 9)
    expected = np.linalg.solve(np.eye(2) - [[-0.5, 0.5], [4, -4]], [-1.5, -9])
    assert solve(mdp, math.exp(-1)).state_values == pytest.approx(expected)
    assert solve(read(text.format("9\ndown,leave,down,0,0,2"))).value == pytest.approx(-2)
    for row, message in ("down,fix,down,1,0,8", "same in all rows"), ("up,run,up,-1,0,0", "is -1"):
        with pytest.raises(ValueError, match=f"{message}.*line"):
            read(text.format(f"9\n{row}"))


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_timed_models_survive_a_file(tmp_path_factory, seed, by_rates):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("m")
    numbers = rng.random((4, 3, 4, 3)) + 0.1

    def listed(s, a):
        rows = enumerate(numbers[s, "zyx".index(a)].tolist())
        return [(p, j, r, j == 3, d)[: 5 - by_rates] for j, (p, r, d) in rows]

    def actions(s):
        return list("zyx")[(s + seed) % 3 :]

    if by_rates:
        mdp = TabularMDP.from_rates(listed, 0, actions, lambda s, a: s - 1.5)
    else:
        mdp = TabularMDP.from_function(listed, 0, actions, normalise=True)
    for name in "m.npz", "m.csv":
        mdp.write(folder / name)
    assert_same_model(mdp, TabularMDP.read(folder / "m.npz"))
    again = TabularMDP.read(folder / "m.csv")
    assert (again.offsets == mdp.offsets).all()
    for mine, other in zip(mdp.discounted(0.8), again.discounted(0.8), strict=True):
        assert mine == pytest.approx(other, rel=1e-12)
    if by_rates and mdp.mask.sum(axis=1).max() > 1:
        with pytest.raises(ValueError, match=r"as \.npz"):
            mdp.mix_actions(0.5).write(folder / "m.csv")


def test_durations_in_an_npz_file_from_elsewhere(tmp_path):
    np.savez(tmp_path / "m.npz", P=[[1]], R=[6], durations=3)
    assert solve(TabularMDP.read(tmp_path / "m.npz")).value == 2
    np.savez(tmp_path / "m.npz", P=[[1]], R=[6], duration=3)
    with pytest.warns(UserWarning, match="Is it 'durations'"):
        TabularMDP.read(tmp_path / "m.npz")


@pytest.mark.parametrize(
    ("name", "slip"), [("up", "up."), ("up", "ｕｐ"), ("up", "up\u200b"), ("0.3", f"{0.1 + 0.2}")]
)
def test_a_misspelt_state_is_pointed_out_where_no_sum_would_show_it(read, name, slip):
    with pytest.warns(UserWarning, match="as two"):
        read(f"state,action,to,rate,cost\n{name},go,{name},1,0\n{slip},go,{name},2,0")
