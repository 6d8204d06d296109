from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym import LearningCurve, PiLearningAgent, TabularMDP, plot_agent, plot_policy, solve
from pilearn_gym.envs import FourQueues, problems
from tests.experiments.test_compare import Corridor

pytestmark = pytest.mark.slow


def written(axis):
    """The text in each cell, under its (x, y) tick labels."""
    xs, ys = ([t.get_text() for t in side.get_ticklabels()] for side in (axis.xaxis, axis.yaxis))
    return {(xs[t.get_position()[0]], ys[t.get_position()[1]]): t.get_text() for t in axis.texts}


def test_blackjack_is_a_strategy_card(tmp_path):
    agent = PiLearningAgent(seed=0).learn("Blackjack-v1", 20_000)
    hard, _, soft, _ = plot_policy(agent, path=tmp_path / "card.png").axes[:4]
    assert (hard.get_xlabel(), hard.get_ylabel()) == ("dealer's card", "player's sum")
    assert soft.get_title().endswith("usable ace = yes")
    assert (written(hard)["10", "20"], written(hard)["10", "11"]) == ("stick", "hit")
    assert {int(total) for _, total in written(soft)} == set(range(12, 22))
    assert len(plot_agent(agent).axes[0].texts) == len(hard.texts)


def test_arrows_on_a_map_lead_to_the_goal():
    moves = {"←": (-1, 0), "→": (1, 0), "↑": (0, -1), "↓": (0, 1)}
    cliff = next(name for name in gym.registry if name.startswith("CliffWalking-"))
    for env, (x, y), steps in [
        (gym.make("FrozenLake8x8-v1", is_slippery=False), (0, 0), 14),
        (gym.make(cliff), (0, 3), 13),
    ]:
        axis = plot_policy(solve(TabularMDP.from_env(env)), env).axes[0]
        for _ in range(steps):
            x, y = np.add((x, y), moves[written(axis)[str(x), str(y)]])
        assert (written(axis)[str(x), str(y)], axis.yaxis_inverted()) == ("goal", True)


def test_arrows_are_not_drawn_where_a_wrapper_renames_the_actions():
    env = gym.wrappers.TransformAction(gym.make("FrozenLake-v1"), lambda a: 3 - a, None)
    assert written(plot_policy(np.ones(16, int), env).axes[0])["0", "0"] == "1"


def test_a_chosen_slice_of_a_grid():
    env = FourQueues(buffers=(2, 3, 4, 5))
    best = solve(env.table())
    figure = plot_policy(best, env, axes=("queue 4", 0), at={"queue 2": [1, 3], 2: 4})
    assert figure.axes[2].get_title() == "Policy\nqueue 2 = 3, queue 3 = 4"
    for axis, array in zip(figure.axes[2:4], (best.policy, best.bias), strict=True):
        np.testing.assert_array_equal(axis.images[0].get_array(), array.reshape(env.shape)[:, 3, 4])
    line = plot_policy(best, env, axes="queue 3", at={0: 1, 1: 2, 3: 0}).axes[1].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), best.bias.reshape(env.shape)[1, 2, :, 0])
    assert plot_policy(env.rule_of_thumb(), env).axes[0].get_title().endswith("queue 4 = 0")


class Stock(NamedTuple):
    units: int
    price: str


def sale():
    def outcomes(state, action):
        if action == "$ell$":
            return [(1, "sold", state.units * (3 if state.price == "high" else 1), True)]
        return [(0.5, Stock(min(state.units + 10, 30), price), 0) for price in ("low", "high")]

    return TabularMDP.from_function(outcomes, Stock(10, "low"), ["wait", "$ell$"])


def test_the_labels_of_a_model_written_as_a_function():
    axis = plot_policy(solve(mdp := sale()), mdp).axes[0]
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("units", "price")
    waits = dict.fromkeys([("10", "low"), ("20", "low"), ("30", "low"), ("20", "high")], "wait")
    assert written(axis) == waits | {("30", "high"): r"\$ell\$"}


def test_a_step_of_a_horizon_under_the_users_names():
    best = solve(mdp := sale(), horizon=3)
    (axis,) = plot_policy(best, mdp, step=2, axis_names="xy", action_names=["keep", "sell"]).axes
    assert (axis.get_xlabel(), set(written(axis).values())) == ("x", {"sell"})


def test_a_loaded_agent_whose_states_were_numbered_as_met(tmp_path):
    PiLearningAgent(gamma=0.5, seed=0).learn(Corridor(), 2000).save(tmp_path / "a")
    line = plot_policy(PiLearningAgent.load(tmp_path / "a")).axes[1].lines[0]
    assert line.get_ydata() == pytest.approx([1 / 8, 1 / 4, 1 / 2, 1], abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": ("queue 1", "queue 9")}, "no axis 'queue 9'"),
        ({"axes": (0, 1, 2)}, "one or two"),
        ({"axes": (0, 1), "at": {0: 1}}, "not in `at`"),
        ({"at": {"queue 1": 7}}, "runs from 0 to 3"),
        ({"action_names": ["a"]}, "needs 4 names"),
        ({"env_or_mdp": problems.forest()}, "256 states, but the problem has 3"),
    ],
)
def test_wrong_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        plot_policy(FourQueues().rule_of_thumb(), **{"env_or_mdp": FourQueues()} | options)


def test_plotting_one_agent():
    curve = LearningCurve(problems.forest(), every=100)
    agent = PiLearningAgent(seed=0).learn(problems.forest(), 1000, callback=curve)
    progress, policy, xi, h = plot_agent(agent, curve).axes[:4]
    np.testing.assert_array_equal(progress.lines[0].get_ydata(), curve.gaps)
    np.testing.assert_array_equal(policy.images[0].get_array(), agent.policy.T)
    np.testing.assert_array_equal(
        [xi.lines[0].get_ydata(), h.lines[0].get_ydata()], [agent.xi, agent.h]
    )
