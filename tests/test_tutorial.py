import runpy
from pathlib import Path

import pytest
from scipy.stats import binom

from pilearn_gym import TabularMDP, UnsettledWarning, evaluate, solve
from tests.test_manual import blocks


def outcomes(state, bought):
    charge, price = state
    chances = binom.pmf(range(8), 7, 0.2 + 0.6 * (price - 1) / 7)
    profit = -bought * price * (0.9 if bought < 0 else 1)
    return [(chance, (charge + bought, k + 1), profit) for k, chance in enumerate(chances)]


def test_the_tutorial_is_true(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text("\n".join(blocks("tutorial.md", "python")), "utf-8")
    with pytest.warns(UnsettledWarning):
        page = runpy.run_path("page.py")
    agent, learned = page["agent"], page["learned"]
    assert (page["hasty"].report.settled, agent.report.settled) == (False, True)

    mdp = TabularMDP.from_function(
        outcomes, (0, 4), lambda state: [b for b in (-1, 0, 1) if 0 <= state[0] + b <= 6]
    )
    policy = [
        list(mdp.action_labels).index(agent.predict({"charge": charge, "price": price})[0] - 1)
        for charge, price in mdp.state_labels
    ]
    optimum = solve(mdp).value
    assert optimum == pytest.approx(0.67, abs=0.005)
    assert evaluate(mdp, policy).value == pytest.approx(optimum, abs=0.002)
    assert agent.report.value == pytest.approx(optimum, abs=0.01)
    assert learned.value == pytest.approx(evaluate(mdp, policy, horizon=168).value, abs=3)
    assert learned.lower > page["usual"].upper
    assert Path("battery.png").stat().st_size > 10_000
    assert capsys.readouterr().out.endswith("sell\n")
