import io
import json
import sys
from pathlib import Path

import pytest

from pilearn_gym import LearningCurve, PiLearningAgent
from pilearn_gym.cli import main
from pilearn_gym.envs import FourQueues
from pilearn_gym.envs.registry import PROBLEMS

SHEET = (
    "State;Action;Next state;Probability;Cost\n=a;wait;=a;1;2\n=a;+go;007;1;5\n007;wait;007;1;0,5\n"
)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.csv").write_text(SHEET)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_learn_shows_the_value_beside_the_optimum_and_saves(run):
    status, out, _ = run(
        "learn pilearn/Maintenance-v0 --seed 0 --samples 2e5 --save a --plot a.png"
    )
    assert status == 0
    assert out.split().count("-0.43379") == 2
    assert "200,000 in" in out
    assert PiLearningAgent.load("a").predict(3)[0] == 1
    assert Path("a.png").stat().st_size > 10_000


def test_a_module_in_the_working_directory_can_register_an_env(run, monkeypatch):
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path not in ("", ".")])
    Path("own_lake.py").write_text(
        "import gymnasium as gym\n"
        "gym.register('OwnLake-v0', 'gymnasium.envs.toy_text:FrozenLakeEnv', "
        "kwargs={'map_name': '8x8'})"
    )
    status, out, _ = run("solve own_lake:OwnLake-v0 --gamma 1")
    assert (status, out.split("Optimum")[1].split()[0]) == (0, "1")
    assert "--policy FILE.csv" in out


@pytest.mark.parametrize("command", ["learn", "solve", "diagnose"])
def test_a_file_in_and_json_and_a_text_policy_out(run, command):
    status, out, _ = run(f"{command} m.csv --json --policy p.csv")
    facts = json.loads(out, parse_constant=pytest.fail)
    assert status == 0
    assert Path("p.csv").read_text().splitlines() == ["state,action", "'=a,'+go", "'007,wait"]
    if command == "diagnose":
        assert (facts["ergodic"], facts["tau_bounds"]["upper"]) == (False, None)
    else:
        assert (facts["value"], facts["policy"]) == (-0.5, {"=a": "+go", "007": "wait"})


def test_env_arguments_and_objectives(run):
    for options, value in [("--gamma 0.5", 0.5**5), ("--continuing --method lp", 1 / 6)]:
        _, out, _ = run(f"solve FrozenLake-v1 --set is_slippery=false --json {options}")
        assert json.loads(out)["value"] == pytest.approx(value)


def test_a_certificate_on_the_command_line(run):
    proof = json.loads(run("learn Forest --epsilon 0.1 --delta 0.01 --seed 0 --json")[1])[
        "certificate"
    ]
    assert proof["certified"]
    assert proof["lower"] <= 3.24 <= proof["upper"]


def test_variants_and_step_sizes_reach_the_agent(run):
    assert "variant='model-free'" in run("learn Forest --variant model-free --samples 100")[1]
    out = run("learn Forest --variant paper --alpha 0.1 --beta 0.01 --samples 100")[1]
    assert "alpha=0.1, beta=0.01" in out


def test_the_paper_variant_says_where_its_constants_come_from(run):
    assert "worked out" in run("learn JumpRiverSwim --variant paper --samples 100")[2]
    assert "stand-in" in run("learn RiverSwim --variant paper --samples 100 --json")[2]


def test_without_a_table_the_value_is_simulated(run, monkeypatch):
    assert json.loads(run("learn FourQueues --samples 1e6 --seed 0 --exact --json")[1])["gap"] < 0.1
    monkeypatch.setattr(FourQueues, "table", pytest.fail)
    facts = json.loads(run("learn FourQueues --samples 1e6 --seed 0 --json")[1])
    assert facts["access"] == "compiled simulator"
    assert -3.6 < facts["interval"][0] < facts["value"] < facts["interval"][1] < -3.2


def test_ctrl_c_still_reports_and_saves(run, monkeypatch):
    def interrupt(self, agent):
        raise KeyboardInterrupt

    monkeypatch.setattr(LearningCurve, "__call__", interrupt)
    status, out, _ = run("learn Forest --save a --plot a.png")
    assert (status, "interrupted" in out, PiLearningAgent.load("a").num_timesteps) == (130, True, 6)


def test_compare_and_list(run):
    line = "compare m.csv --agents pi,phased-q --samples 500 --seeds 2 --jobs 1 --out r.json"
    status, out, _ = run(line + " --agent-set pi.gamma=0.1")
    assert (status, "phased-q" in out) == (0, True)
    assert [run["value"] for run in json.loads(Path("r.json").read_text())["runs"]] == [
        -2,
        -2,
        -0.5,
        -0.5,
    ]
    assert run("list")[1].count("pilearn/") == len(PROBLEMS)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("learn Nowhere-v0", "pilearn list"),
        ("learn CartPole-v1", "Discretize"),
        ("learn absent.csv", "no file"),
        ("learn Forest --samples many", "whole number"),
        ("learn Forest --gamma 7", "gamma"),
        ("learn Forest --set trees=3", "trees"),
        ("learn Forest --save m.csv/a", "cannot be written"),
        ("learn Forest --tau 3", "--variant paper"),
        ("learn Forest --variant model-free --beta 0.1", "--variant paper"),
        ("learn RiverSwim --variant paper --epsilon 0.1", "true values"),
        ("solve m.csv --policy m.csv", "overwrite"),
        ("evaluate m.csv", "--policy"),
        ("evaluate m.csv --policy absent.csv", "no file"),
        ("evaluate Forest --policy m.csv", "no state '=a'"),
        ("solve Blackjack-v1", "no transition table"),
        ("solve absent.xlsx", "no file"),
        ("solve Forest --normalise", "for files"),
        ("solve Forest --horizon 0", "whole number"),
        ("solve Forest --tolerance -1", "tolerance"),
        ("learn Forest --jobs 0", "workers"),
        ("compare Forest --agents sarsa", "Choose from"),
        ("compare Forest --out r.txt", ".csv or .json"),
    ],
)
def test_a_mistake_gets_one_line(run, line, cause):
    status, out, err = run(line)
    assert (status != 0, out, err.count("\n")) == (True, "", 1)
    assert cause in err


def test_constants_that_the_table_contradicts(run):
    _, out, err = run("learn RiverSwim --variant paper --tau 1 --t-mix 1 --epsilon 0.9 --seed 0")
    assert "Optimum" in out
    assert "guarantee does not hold" in err


@pytest.mark.parametrize(
    "command", ["", "learn", "solve", "evaluate", "diagnose", "compare", "list"]
)
def test_help_on_a_windows_console(command, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    console.seek(0)
    assert "usage: pilearn" in (text := console.read())
    assert "\\u" not in text


def test_the_report_is_printed_and_is_in_the_json(run):
    report = json.loads(run("learn Forest --seed 0 --json")[1])["report"]
    assert (report["settled"], report["steered"], report["reasons"]) == (True, True, [])
    assert report["value"] == pytest.approx(3.24, abs=0.05)

    line = "learn Garnet --seed 0 --samples 50 --no-steer"
    report = json.loads(run(f"{line} --json")[1])["report"]
    assert (report["settled"], report["steered"]) == (False, False)
    status, out, err = run(line)
    assert (status, report["reasons"][0].split()[-1] in out, err) == (0, True, "")
    line = "compare Forest --agents pi,phased-q --samples 500 --seeds 1 --jobs 1"
    assert ["steered" in run(line + flag)[1] for flag in ("", " --no-steer")] == [True, False]


def test_workers_do_not_change_the_result(run):
    line = "learn Garnet --seed 0 --samples 2e4 --json --jobs "
    one, two = (json.loads(run(line + jobs)[1]) for jobs in "12")
    assert (one["policy"], one["report"]["value"]) == (two["policy"], two["report"]["value"])


@pytest.mark.parametrize(
    ("line", "value", "error"),
    [
        ("solve FrozenLake-v1 --gamma 1 --jobs 2 --plot a.png", 14 / 17, 1e-9),
        ("learn FrozenLake-v1 --gamma 1 --seed 0", 14 / 17, 0.02),
        ("solve FrozenLake-v1 --horizon 100 --plot a.png", 0.7442, 1e-4),
        ("solve Forest --tolerance 1e-3", 3.24, 3.24e-3),
    ],
)
def test_total_reward_a_horizon_and_a_tolerance(run, line, value, error):
    assert json.loads(run(f"{line} --json")[1])["value"] == pytest.approx(value, abs=error)


def test_a_horizons_policy_has_every_step(run):
    # Going costs 3 more than waiting, and saves 1.5 at each later step.
    facts = json.loads(run("solve m.csv --horizon 4 --json --policy p.csv")[1])
    steps = facts["policy_by_step"]["=a"]
    assert (facts["policy"]["=a"], steps[0], steps[2:]) == ("+go", "+go", ["wait", "wait"])
    lines = Path("p.csv").read_text().splitlines()
    assert (lines[:2], lines[-1]) == (["step,state,action", "0,'=a,'+go"], "3,'007,wait")


def test_a_workbook_whose_probabilities_fall_short(run):
    pytest.importorskip("python_calamine")
    book = pytest.importorskip("openpyxl").Workbook()
    for name, reward in ("low", 1), ("high", 2):
        sheet = book.create_sheet(name)
        sheet.append(["state", "action", "next state", "probability", "reward"])
        sheet.append(["a", "stay", "a", 0.99, reward])
    book.save("m.xlsx")
    assert "--normalise" in run("solve m.xlsx --sheet high")[2]
    assert json.loads(run("solve m.xlsx --sheet high --normalise --json")[1])["value"] == 2


def test_labels_of_any_kind_reach_the_json(run):
    assert json.loads(run("solve CrissCross --set cap=2 --json")[1])["policy"].keys() >= {
        "(0, 1, 2)"
    }


def words(out):
    return [line.split() for line in out.splitlines()]


def test_costs_are_shown_as_costs_with_each_states_bias(run):
    lines = words(run("solve m.csv")[1])
    assert lines[1:3] == [["Objective", "average", "cost"], ["Optimum", "0.5"]]
    assert lines[-3:] == [["state", "action", "bias"], ["=a", "+go", "4.5"], ["007", "wait", "0"]]
    assert words(run("solve m.csv --gamma 0.5")[1])[-2] == ["=a", "wait", "4"]
    assert json.loads(run("solve m.csv --json")[1])["cost"] == 0.5
    assert ["Cost", "0.5", "(exact)"] in words(run("learn m.csv --samples 500")[1])


def test_evaluate_takes_a_rule_or_what_solve_wrote(run):
    Path("rule.csv").write_text("state,action\n=a,wait\n")
    lines = words(run("evaluate m.csv --policy rule.csv")[1])
    assert lines[2:4] == [["Cost", "2"], ["Optimum", "0.5"]]
    assert lines[-2:] == [["=a", "wait", "2", "0", "1"], ["007", "wait", "0.5", "0", "0"]]
    for problem, how in ("CrissCross --set cap=2", ""), ("FrozenLake-v1", "--horizon 9"):
        best = json.loads(run(f"solve {problem} {how} --json --policy p.csv")[1])["value"]
        facts = json.loads(run(f"evaluate {problem} --json --policy p.csv")[1])
        assert [facts["value"], facts["optimum"]] == pytest.approx([best, best])
    assert "has 9 steps" in run("evaluate FrozenLake-v1 --policy p.csv --horizon 3")[2]


def test_durations_are_said_to_count(run):
    Path("m.csv").write_text("state,action,to,p,reward,duration\na,x,a,1,6,3 h\na,y,a,1,3,1 h")
    Path("p.csv").write_text("state,action\na,x")
    for command, value in ("solve", 3), ("evaluate --policy p.csv", 2), ("learn --samples 500", 3):
        assert "average reward per unit of time" in run(f"{command} m.csv")[1]
        assert json.loads(run(f"{command} m.csv --json")[1])["value"] == value
