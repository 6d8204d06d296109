"""The examples run and find the right answers, and so does the code in the manual."""

import functools
import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from benchmarks.models import model
from pilearn_gym import evaluate, solve
from pilearn_gym.cli import main
from tests.versions import needs_rainy_taxi

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}

# Some pages stop a run early to keep it short, and its verdict says so.
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "error::UserWarning",
        "default::pilearn_gym.UnsettledWarning",
        "ignore:.*deprecated - use:UserWarning",  # from pyparsing, under the oldest Matplotlib
    ),
]


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", PAGES[page].read_text("utf-8"), re.DOTALL)


def test_quick_start():
    assert example("quick_start")["learned"] == pytest.approx(2.747642, abs=1e-3)


def test_custom_env():
    found = example("custom_env")
    mdp = model(
        (s, a, max(s + a - d, 0), p, 4 * min(s + a, d) - a - 3 * (a > 0) - 0.3 * max(s + a - d, 0))
        for s in range(11)
        for a in range(11 - s)
        for d, p in enumerate(stats.poisson.pmf(np.arange(30), 2))
    )
    value = evaluate(mdp, found["agent"].policy).value
    assert value == pytest.approx(solve(mdp).value, abs=0.01)
    assert found["profit"].value == pytest.approx(value, abs=0.1)  # three standard errors


def test_compiled_simulator():
    def gain(limit):  # a birth-death chain
        mass = 0.9 ** np.arange(limit + 1)
        return (0.45 * mass[:-1].sum() - 0.02 * mass @ np.arange(limit + 1)) / mass.sum()

    agent = example("compiled_simulator")["agent"]
    proof, learned = agent.certificate, gain(agent.policy[:, 1].argmin())
    assert proof.certified
    assert proof.lower <= learned <= max(map(gain, range(21))) <= proof.upper


def test_model_as_a_function():
    found = example("model_as_a_function")

    # Plain backward induction, with no table.
    @functools.cache
    def worth(days, seats):
        if not (days and seats):
            return 0
        sold, unsold = worth(days - 1, seats - 1), worth(days - 1, seats)
        return max(p * (fare + sold) + (1 - p) * unsold for fare, p in found["DEMAND"].items())

    assert found["best"].value == pytest.approx(worth(30, 10))
    assert (found["fares"][30, 10], found["fares"][1, 10], found["fares"][20, 1]) == (120, 80, 200)
    assert found["learned"] > 0.99 * worth(30, 10)


def test_spreadsheet_table(capsys):
    example("spreadsheet_table")
    # Five good days on average, and then a repair for 60.
    assert "worn: repair\nfailing: repair\nbroken: replace\nLeast cost a day: 10.00\n" in (
        capsys.readouterr().out
    )


# The tutorial has a test of its own.
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python") and p != "tutorial.md"])
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    warning_line = r"^( *)(.*)  # warns.*"  # which must warn, as no other line may
    code = re.sub(warning_line, r"\1with warns(UserWarning): \2", code, flags=re.MULTILINE)
    Path("page.py").write_text(code, "utf-8")
    try:
        runpy.run_path("page.py", {"warns": pytest.warns}, run_name="__main__")
    except ImportError as error:
        if re.search("stable.baselines3", str(error)):
            pytest.importorskip("stable_baselines3")  # the page ran as far as it can without torch
        raise


@pytest.mark.parametrize(
    "line",
    [
        pytest.param(line, marks=[needs_rainy_taxi] * ("is_rainy" in line))
        for line in blocks("cli.md", "sh")[0].splitlines()
    ],
)
def test_the_documented_commands_succeed(line, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(line)[1:]) == 0


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", PAGES[page].read_text("utf-8")):
        target = PAGES[page].parent / (path or page)
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
