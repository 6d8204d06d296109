import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

from pilearn_gym import PiLearningAgent, TabularMDP, envs, evaluate, solve
from pilearn_gym.envs import CrissCross, FourQueues, LostSales, problems

every_problem = pytest.mark.parametrize("name", problems.PROBLEMS)


def make(name, **arguments):
    return gym.make(f"pilearn/{name}-v0", **arguments)


@every_problem
@pytest.mark.filterwarnings("error")
def test_a_problem_is_a_proper_env(name):
    problem = problems.PROBLEMS[name]
    assert getattr(envs, problem.__name__) is problem
    assert all(f"{heading}:" in problem.__doc__ for heading in ("States", "Actions", "Rewards"))
    check_env(make(name).unwrapped)
    env = make(name, render_mode="ansi")
    first = env.reset(seed=0)[0]
    endings = [env.step(np.array(1))[2:4] for _ in range(1000)]
    assert endings == [(False, False)] * 999 + [(False, True)]
    for twin in copy.deepcopy(env), pickle.loads(pickle.dumps(env)):
        np.testing.assert_array_equal(twin.reset(options={"state": first})[0], first)
        assert f"state {tuple(first.tolist()) if np.ndim(first) else first}" in twin.render()


@every_problem
@pytest.mark.filterwarnings("error")
def test_a_problem_suits_stable_baselines3(name):
    pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.env_checker import check_env
    from stable_baselines3.common.env_util import make_vec_env

    check_env(make(name), skip_render_check=False)
    assert len(make_vec_env(f"pilearn/{name}-v0", 2).reset()) == 2


@every_problem
def test_gymnasium_collects_the_frames(name):
    env = make(name, render_mode="ansi_list")
    env.reset(seed=0)
    env.step(0)
    assert ["after action" in frame for frame in env.render()] == [False, True]


def test_gymnasium_shows_the_picture_in_a_window(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")
    pytest.importorskip("pygame")
    with pytest.warns(UserWarning, match="HumanRendering"):
        env = make("RiverSwim", render_mode="human")
    with env:
        env.reset(seed=0)
        assert (env.render_mode, env.window.get_size()) == ("human", (480, 32))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("RiverSwim", {"n_states": 1}),
        ("Garnet", {"branching": 99}),
        ("Garnet", {"n_states": 10**9}),
        ("ServiceRate", {"arrival": 0.9}),
        ("FourQueues", {"buffers": (1, 2)}),
        ("Forest", {"fire": 2}),
        ("CrissCross", {"regime": "heavy"}),
        ("CrissCross", {"cap": 10**6}),
        ("LostSales", {"demand": "normal"}),
        ("LostSales", {"penalty": float("nan")}),
        ("LostSales", {"lead_time": 12}),
        ("LostSales", {"lead_time": 10**9}),
        ("LostSales", {"mean": 1e9}),
    ],
)
def test_wrong_parameters(name, arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))}|size limit"):
        make(name, **arguments)


@pytest.mark.parametrize("branching", [3, 20])
def test_garnets_successors_are_distinct(branching):
    mdp = problems.garnet(20, 4, branching)
    assert (np.diff(mdp.transition_matrix().indptr) == branching).all()


@pytest.mark.parametrize(
    "build",
    [
        lambda: FourQueues((2, 1, 2, 1), structured=True),
        lambda: CrissCross("IH", 2),
        lambda: LostSales(1),
        lambda: LostSales(3, 2, "geometric", mean=1),
    ],
)
def test_a_simulator_follows_its_table(build):
    env, draws = build(), 400
    table = env.table()
    env.reset(seed=0)
    states, actions = np.nonzero(env.mask)
    cells = np.stack(np.unravel_index(states, env.shape), axis=-1)
    successors, rewards, _ = env.sample(cells[:, None], actions[:, None].repeat(draws, axis=1))
    numbers = np.ravel_multi_index(np.moveaxis(successors, -1, 0), env.shape)
    seen = np.array([np.bincount(row, minlength=table.n_states) for row in numbers])
    chances = table.transition_matrix().toarray()[env.mask.ravel()]

    assert table.transition_matrix().nnz == table.next_states.size <= env.n_transitions
    np.testing.assert_allclose(table.transition_matrix().sum(axis=1), table.mask.ravel())
    assert not seen[chances == 0].any()
    common = draws * chances >= 5
    misfit = ((seen - draws * chances)[common] ** 2 / (draws * chances[common])).sum()
    assert stats.chi2.sf(misfit, common.sum() - len(seen)) > 1e-4
    errors = rewards - table.expected_rewards[env.mask][:, None]
    assert abs(errors.mean()) <= 4 * errors.std() / errors.size**0.5 + 1e-12
    assert len(env.axis_names) == len(env.shape)


def test_four_queues_worked_out_on_paper():
    env = make("FourQueues", buffers=(2, 1, 2, 3)).unwrapped
    here = (1, 1, 1, 0)
    state, P = np.ravel_multi_index(here, env.shape), env.table().transition_matrix().toarray()
    arrivals = {(2, 1, 1, 0): 0.08, (1, 1, 2, 0): 0.08}
    for action, services in [
        (0, {(0, 1, 1, 0): 0.12, (1, 0, 1, 0): 0.12}),  # queue 2 is full, so queue 1's job is lost
        (3, {(1, 1, 0, 1): 0.28}),  # queue 4 is empty
    ]:
        chances = arrivals | services
        chances[here] = 1 - sum(chances.values())
        row = P[4 * state + action].reshape(env.shape)
        assert [row[cell] for cell in chances] == pytest.approx([*chances.values()])
    assert env.sample(state, 0)[1] == -3
    assert env.longer_queue_policy().reshape(env.shape)[2, 0, 1, 1] == 1
    assert env.rule_of_thumb().reshape(env.shape)[2, 1, 2, 1] == 2
    assert make("FourQueues", buffers=(38, 25, 25, 38)).observation_space.n == 1_028_196


@pytest.mark.parametrize(
    ("demand", "penalty", "costs"),
    [
        ("poisson", 4, (4.04, 4.40, 4.60)),
        ("poisson", 39, (7.84, 9.11)),
        ("geometric", 4, (9.82, 10.24, 10.47)),
        ("geometric", 19, (19.22, 20.89)),
    ],
)
def test_lost_sales_has_zipkins_costs(demand, penalty, costs):
    for lead_time, cost in enumerate(costs, start=1):
        table = LostSales(lead_time, penalty, demand).table()
        assert -solve(table).value == pytest.approx(cost, abs=0.005)


def test_lost_sales_has_zipkins_numbers_of_states():
    sizes = [env.mask.any(axis=1).sum() for env in (LostSales(1), LostSales(4, 39, "geometric"))]
    assert sizes == [14, 228_581]


@pytest.mark.parametrize(
    ("regime", "second_load", "optimum", "rule"),
    [("IL", 0.2, 0.671, 0.679), ("BL", 0.3, 0.843, 0.857)],
)
def test_criss_cross_has_dai_and_gluzmans_costs(regime, second_load, optimum, rule):
    env = CrissCross(regime, cap=10)
    table = env.table()
    assert -solve(table).value == pytest.approx(optimum, abs=0.0005)
    # The published rule costs what class 1 first costs: two M/M/1 queues, by Burke's theorem.
    class_1_first = sum(load / (1 - load) for load in (0.3, second_load))
    assert class_1_first == pytest.approx(rule, abs=0.0005)
    assert -evaluate(table, env.threshold_policy(10)).value == pytest.approx(class_1_first, 1e-4)
    # The best threshold is 1, and it is as good as the optimum.
    np.testing.assert_array_equal(best := env.rule_of_thumb(), env.threshold_policy(1))
    assert -evaluate(table, best).value == pytest.approx(optimum, abs=0.0005)


def test_base_stock_has_zipkins_cost_until_his_bounds_improve_it():
    def outcomes(stock, order):
        for demand, chance in enumerate(stats.poisson.pmf(np.arange(40), 5)):
            left = max(stock - demand, 0)
            yield chance, left + order, -left - 4 * max(demand - stock, 0)

    def cost(level, cap):
        order = lambda stock: [min(level - stock, cap)]  # noqa: E731
        return -solve(TabularMDP.from_function(outcomes, 0, order)).value

    env = LostSales(lead_time=1)
    free, bounded = (min(cost(level, cap) for level in range(9, 14)) for cap in (99, 7))
    assert (free, env.action_space.n) == (pytest.approx(4.16, abs=0.005), 7 + 1)
    assert -evaluate(env.table(), env.rule_of_thumb()).value == pytest.approx(bounded)


def test_a_table_has_the_problems_names():
    table = TabularMDP.from_env(make("FourQueues", structured=True))
    assert (table.state_labels[5], table.action_labels[2]) == ((0, 0, 1, 1), "4+2")
    assert TabularMDP.from_env(make("FourQueues")).action_labels == range(4)  # as released
    assert TabularMDP.from_env(make("CrissCross")).action_labels[2] == "idle"


@pytest.mark.parametrize(
    ("build", "family"),
    [
        (LostSales, "base_stock_policy"),
        (lambda: LostSales(2, 9, "geometric"), "base_stock_policy"),
        (lambda: CrissCross("BH", 6), "threshold_policy"),
    ],
)
def test_the_rule_of_thumb_is_the_best_of_its_family(build, family):
    env = build()
    table, policies = env.table(), map(getattr(env, family), range(env.shape[0] + 3))
    best = max(evaluate(table, policy).value for policy in policies)
    assert evaluate(table, env.rule_of_thumb()).value == pytest.approx(best)
    assert best < solve(table).value


def test_an_agent_beats_base_stock_without_the_table(monkeypatch):
    env = make("LostSales")
    table = env.unwrapped.table()
    monkeypatch.setattr(LostSales, "table", None)
    agent = PiLearningAgent(seed=0).learn(env, 10**6)
    assert agent.access == "compiled simulator"
    assert -evaluate(table, agent.policy).value < 4.42
