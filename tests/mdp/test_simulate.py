import numpy as np
import pytest

from pilearn_gym import TabularMDP, evaluate, solve
from tests.mdp.test_durations import P, R, T, machine

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("policy", [[0, 1], [[0.3, 0.7], [1, 0]], {0: {0: 0.5, 1: 0.5}, 1: 1}])
def test_a_long_path_earns_the_gain_and_spends_the_occupancy(policy):
    mdp = TabularMDP.from_arrays(P, R, durations=T, action_axis=0)
    path, exact = mdp.simulate(policy, 50_000, seed=0), evaluate(mdp, policy)
    time = path["duration"].sum()
    assert path["reward"].sum() / time == pytest.approx(exact.value, rel=0.03)
    shares = np.bincount(path["state"], path["duration"]) / time
    assert shares == pytest.approx(exact.occupancy, abs=0.015)
    assert (path["state"][1:] == path["next_state"][:-1]).all()
    counted = TabularMDP.read(path)
    again = evaluate(counted, policy, 0.9).value
    assert again == pytest.approx(evaluate(mdp, policy, 0.9).value, rel=0.05)


def test_holding_times_are_exponential_and_pay_while_they_last():
    mdp = TabularMDP.from_rates(machine, True, ["run"], lambda up, action: 10 * up)
    path = mdp.simulate(lambda up: "run", 20_000, seed=0)
    times = path["duration"][path["state"]]
    assert (times.mean(), times.std()) == pytest.approx((2, 2), rel=0.05)
    assert path["reward"][path["state"]] == pytest.approx(10 * times - 3)


def test_episodes_start_afresh_and_a_seed_repeats_them():
    def outcomes(cell, action):
        return [(0.5, (cell[0], 1), 1), (0.5, "out", 0, True)]

    mdp = TabularMDP.from_function(outcomes, {(0, 0): 0.2, (1, 0): 0.8}, ["go"])
    path = mdp.simulate(solve(mdp, 1).policy, 10_000, seed=1)
    firsts = path["state"][1:][path["terminated"][:-1]].tolist()
    assert set(firsts) == {(0, 0), (1, 0)}
    assert firsts.count((0, 0)) / len(firsts) == pytest.approx(0.2, abs=0.02)
    assert solve(TabularMDP.read(path), 1).value == pytest.approx(1, abs=0.06)
    for seed, same in (1, True), (2, False):
        assert (mdp.simulate({}, 10_000, seed)["reward"] == path["reward"]).all() == same


def test_a_horizons_policy_is_followed_step_by_step():
    def outcomes(wealth, action):
        return [(1, min(wealth + 1, 9), 0) if action == "save" else (1, wealth, wealth)]

    mdp = TabularMDP.from_function(outcomes, 0, ["save", "spend"])
    path = mdp.simulate(solve(mdp, horizon=6).policy, 6)
    assert path["action"].tolist() == ["save"] * 3 + ["spend"] * 3
    with pytest.raises(ValueError, match="steps"):
        mdp.simulate([0] * 10, 0)
