"""Textbook models as their authors type them: each is read as meant, or gets a question."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse, stats

from pilearn_gym import TabularMDP, evaluate, solve
from pilearn_gym.mdp import search

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DEMANDS = 1, 3, 2, 4


def production(ending, filtering):
    """Winston's four months of production, in each usual way to say 'the end' and 'infeasible'."""

    def left(state, made):
        return state[1] + made - DEMANDS[state[0]]

    def outcomes(state, made):
        if state[0] < 4 and 0 <= left(state, made) <= 4:
            cost = 3 * (made > 0) + made + left(state, made) / 2
            yield 1, (state[0] + 1, left(state, made)), -cost, ending == "flag" and state[0] == 3

    def actions(state):
        if state[0] == 4:
            return range(4) if ending == "no outcome" else []
        return [n for n in range(4) if filtering == "outcomes" or 0 <= left(state, n) <= 4]

    return outcomes, (0, 0), actions


@pytest.mark.parametrize("filtering", ["outcomes", "actions"])
@pytest.mark.parametrize("ending", ["flag", "no action", "no outcome"])
def test_a_plan_that_falls_short_is_no_free_exit(ending, filtering):
    model = production(ending, filtering)
    with pytest.warns(UserWarning, match=r'State \(3, 0\) has no feasible .*dead_ends="avoid"'):
        assert solve(TabularMDP.from_function(*model), gamma=1).value == -14
    assert solve(TabularMDP.from_function(*model, dead_ends="end"), gamma=1).value == -14
    feasible = TabularMDP.from_function(*model, dead_ends="avoid")
    assert solve(feasible, gamma=1).value == -22.5
    assert (3, 0) not in feasible.state_labels


@pytest.mark.parametrize("filtering", ["outcomes", "actions", "-inf"])
def test_growth_with_log_utility(filtering):
    grid = np.linspace(0, 0.6, 61).round(2).tolist()

    def outcomes(capital, saved):
        if (eaten := capital**0.5 - saved) > 0 or filtering == "-inf":
            yield 1, saved, math.log(eaten) if eaten > 0 else -math.inf

    def actions(capital):
        return [saved for saved in grid if filtering != "actions" or saved < capital**0.5]

    ask = pytest.raises(ValueError, match="avoid") if filtering == "-inf" else None
    with ask or pytest.warns(UserWarning, match="State 0.0 has no feasible action"):
        TabularMDP.from_function(outcomes, 0.2, actions)
    mdp = TabularMDP.from_function(outcomes, 0.2, actions, dead_ends="avoid")
    # Brock and Mirman's closed form, in which a share αβ of output is saved.
    share = 0.5 * 0.9
    level = (math.log(1 - share) + share / (1 - share) * math.log(share)) / 0.1
    assert solve(mdp, 0.9).value == pytest.approx(level + math.log(0.2) / 1.1, abs=1e-3)


ROADS = {"a": {"b": 1, "c": 4}, "b": {"a": 1, "c": 2, "z": 7}, "c": {"b": 2, "z": 1}, "z": {}}


@pytest.mark.parametrize(
    ("outcomes", "start", "actions", "value"),
    [
        (lambda s, to: [(1, to, -ROADS[s][to])], "a", ROADS.get, -4),
        (lambda x, dx: [(1, max(x + dx, 0), -1)] if x < 3 else [], 0, [-1, 1], -3),
        (lambda n, k: [(1, n - k, math.log(k / 9))], 4, lambda n: range(1, n + 1), math.log(4 / 9)),
        (lambda room, size: [(1, room - size, size**2)] * (size <= room), 7, [2, 3], 18),
    ],
    ids=["shortest path", "corridor", "cake", "knapsack"],
)
def test_a_goal_is_not_taken_for_a_dead_end(outcomes, start, actions, value):
    mdp = TabularMDP.from_function(outcomes, start, actions)
    assert solve(mdp, gamma=1).value == pytest.approx(value)


def test_dead_ends_that_cannot_be_avoided():
    def walk(x, action):
        return [(0.5, x + 1, -1), (0.5, 0, -1)] if x < 2 else []

    for choice, message in ("avoid", "No policy is sure to avoid .* 2"), ("skip", "must be"):
        with pytest.raises(ValueError, match=message):
            TabularMDP.from_function(walk, 0, [0], dead_ends=choice)


# Howard's toymaker, by action.
P = np.array([[[0.5, 0.5], [0.4, 0.6]], [[0.8, 0.2], [0.7, 0.3]]])
R = np.array([[6, -3], [4, -5]])


def test_rewards_by_action_where_states_and_actions_are_as_many():
    with pytest.warns(UserWarning, match=r"R\[state, action\].*reward_action_axis=0"):
        released = TabularMDP.from_arrays(P.tolist(), R.tolist(), action_axis=0)
    assert solve(released).value == pytest.approx(44 / 9)
    for rewards, axis in (R, 0), (R.T, 1):
        mdp = TabularMDP.from_arrays(P, rewards, action_axis=0, reward_action_axis=axis)
        assert solve(mdp).value == pytest.approx(2)
    three = TabularMDP.from_arrays(P[[0, 1, 0]], R[[0, 1, 0]], durations=np.full((3, 2), 4))
    assert solve(three).value == pytest.approx(2 / 4)


@pytest.mark.parametrize("matrix", [np.array, sparse.csr_array])
def test_a_matrix_for_each_state(matrix):
    by_state = [matrix(P[:, s]) for s in range(2)]
    with pytest.warns(UserWarning, match="matrix for each state, pass action_axis=1"):
        TabularMDP.from_arrays(by_state, [1, 0])
    assert solve(TabularMDP.from_arrays(by_state, R.T, action_axis=1)).value == pytest.approx(2)
    three = [matrix(P[[0, 1, 0], s]) for s in range(2)]
    assert solve(TabularMDP.from_arrays(three, R[[0, 1, 0]].T)).value == pytest.approx(2)


def test_frames_are_joined_by_their_labels():
    pd = pytest.importorskip("pandas")
    names, actions = ["good", "bad"], ["rest", "advertise"]
    frames = [pd.DataFrame(P[0], names, names), pd.DataFrame(P[1], names, names).iloc[::-1]]
    frames[0] = frames[0][names[::-1]]
    rewards = pd.DataFrame(R.T, names, actions).iloc[::-1, ::-1]
    for table in rewards, rewards.T:
        mdp = TabularMDP.from_arrays(frames, table, action_axis=0, action_labels=actions)
        assert solve(mdp).value == pytest.approx(2)
    rows = pd.DataFrame({"s": [0, 1], "a": [0, 0], "to": [1, 1], "p": [1, 1], "r": [5, 7]})
    joined = TabularMDP.from_transitions(rows.s, rows.a, rows.to, rows.p, rows.r[::-1])
    assert joined.rewards.tolist() == [5, 7]


def test_other_toolboxes_forms_are_named():
    # Puterman's two states, as QuantEcon's manual has them.
    s_indices, a_indices = np.array([0, 0, 1]), np.array([0, 1, 0])
    rewards, Q = np.array([5, 10, -1]), np.array([[0.5, 0.5], [0, 1], [0, 1]])
    for given in (Q, rewards), (rewards, Q), (Q[[0, 1, 1, 2]], rewards[[0, 1, 1, 2]]):
        with pytest.raises(ValueError, match=r"from_transitions\(s_indices\[k\]") as caught:
            TabularMDP.from_arrays(*given)
    assert "k, j, p = scipy.sparse.find(Q)" in str(caught.value)
    k, j, p = sparse.find(Q)
    mdp = TabularMDP.from_transitions(s_indices[k], a_indices[k], j, p, rewards[k])
    assert solve(mdp, 0.95).state_values == pytest.approx([-60 / 7, -20])
    with pytest.raises(ValueError, match="probabilities come first"):
        TabularMDP.from_arrays(R, P)
    with pytest.raises(ValueError, match=r"generator.*from_rates"):
        TabularMDP.from_arrays([[-3, 3], [2, -2]], [0, 1])
    with pytest.raises(ValueError, match="columns sum to 1"):
        TabularMDP.from_arrays([[0.9, 0.5], [0.1, 0.5]], [0, 1])


@dataclass(frozen=True)
class Battery:
    level: float


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [(float, float), (lambda x: ("on", (x,)), lambda s: s[1][0]), (Battery, lambda s: s.level)],
)
def test_floats_that_split_a_state(pack, unpack):
    def outcomes(state, change, digits=99):
        level = unpack(state)
        if level + change >= 0:
            yield 1, pack(round(min(level + change, 0.3), digits)), -10 * min(change, 0)

    for changes, message in (
        ([-0.1, 0.1], r"0\.0999.* is .*0\.1\b.* up to floating-point error"),
        ([-0.1, 0.1, -0.3], r"states .*0\.[012].* and .*0\.[012].* floating-point error"),
    ):
        with pytest.warns(UserWarning, match=message):
            TabularMDP.from_function(outcomes, pack(0.3), changes)
        rounded = TabularMDP.from_function(lambda s, a: outcomes(s, a, 9), pack(0.3), changes)
        assert rounded.n_states == 4


def test_floats_that_do_no_harm():
    grid = np.linspace(0, 1, 11).tolist()
    TabularMDP.from_function(lambda x, to: [(1, to, x)], 1, lambda x: [y for y in grid if y <= x])
    TabularMDP.from_function(lambda x, a: [(1, min(x + 0.1, 0.55), x)], 0.0, [0])


def test_rewards_on_the_terminal_states_of_the_4x3_world():
    cells = [(x, y) for x in range(1, 5) for y in range(1, 4) if (x, y) != (2, 2)]
    moves, exits = [(0, 1), (1, 0), (0, -1), (-1, 0)], {(4, 3): 1, (4, 2): -1}
    moving = np.zeros((4, 11, 11))
    for (s, (x, y)), a, turn in itertools.product(enumerate(cells), range(4), (-1, 0, 1)):
        dx, dy = moves[(a + turn) % 4]
        to = cells.index((x + dx, y + dy)) if (x + dx, y + dy) in cells else s
        moving[a, s, to] += 0.1 if turn else 0.8
    world = {"P": moving, "R": [exits.get(cell, -0.04) for cell in cells]}
    world |= {"state_labels": cells, "terminal": list(exits)}
    with pytest.warns(UserWarning, match="pay_terminal=True"):
        TabularMDP.from_arrays(**world)
    assert solve(TabularMDP.from_arrays(**world, pay_terminal=False), 1).value < 0
    paid = TabularMDP.from_arrays(**world, pay_terminal=True)
    assert solve(paid, 1).value == pytest.approx(0.705, abs=5e-4)
    utilities = solve(paid, 0.9).state_values  # as in their Bellman equation
    expected = world["R"] + 0.9 * (moving @ utilities).max(axis=0) * [c not in exits for c in cells]
    assert utilities == pytest.approx(expected)


@pytest.fixture
def small_limit(monkeypatch):
    monkeypatch.setattr(search, "_OUTCOMES_ALWAYS_ALLOWED", 9999)


def test_equal_outcomes_of_nested_loops_are_merged(small_limit):
    # Jack's car rental, with lots of 2. The last count of each law stands for all higher ones.
    laws = [stats.poisson(mean) for mean in (3, 4, 3, 2)]
    laws = [list(enumerate([*law.pmf(range(8)).tolist(), law.sf(7)])) for law in laws]

    def outcomes(cars, moved):
        for (ask1, p1), (ask2, p2), (back1, p3), (back2, p4) in itertools.product(*laws):
            one, two = min(cars[0], ask1), min(cars[1], ask2)
            after = min(cars[0] - one + back1, 2), min(cars[1] - two + back2, 2)
            yield p1 * p2 * p3 * p4, after, 10 * (one + two)

    mdp = TabularMDP.from_function(outcomes, (2, 2), [0], max_states=9)
    rented = [sum(min(2, ask) * p for ask, p in law) for law in laws[:2]]
    assert mdp.expected_rewards[0, 0] == pytest.approx(10 * sum(rented))
    assert mdp.next_states.size <= 9 * 9 * 5
    with pytest.raises(ValueError, match=r"is -0\.5"):  # which a sum would hide
        TabularMDP.from_function(lambda s, a: [(0.05, 0, 0)] * 30 + [(-0.5, 0, 0)], 0, [0])


def test_many_transitions_among_few_states_are_not_taken_for_an_endless_search(small_limit):
    row = [(1 / 100, successor, 0) for successor in range(100)]
    assert TabularMDP.from_function(lambda s, a: row, 0, [0], max_states=100).n_states == 100


def test_a_queue_given_by_its_rates():
    def events(jobs, service):
        yield 3, min(jobs + 1, 20), 0
        yield service, max(jobs - 1, 0), 0

    def gain(services):  # a birth-death chain
        mass = np.cumprod([1, *(3 / services[1:])])
        return -mass @ (np.arange(21) + 2 * services) / mass.sum()

    with pytest.raises(ValueError, match="from_rates"):
        TabularMDP.from_function(events, 0, [2, 4, 6])
    mdp = TabularMDP.from_rates(events, 0, [2, 4, 6], lambda jobs, service: -jobs - 2 * service)
    best = solve(mdp)
    assert best.value == pytest.approx(-8.50, abs=5e-3)
    assert best.value == pytest.approx(gain(np.array([2, 4, 6])[best.policy]))
    assert evaluate(mdp, lambda jobs: 4).value == pytest.approx(gain(np.full(21, 4)))


def test_age_replacement():
    life, grid = stats.weibull_min(2.5, scale=10), np.linspace(0, 20, 2001)
    masses, middles = np.diff(life.cdf(grid)), (grid[1:] + grid[:-1]) / 2

    def outcomes(state, age):
        yield life.sf(age), state, -1, False, age
        for k in range(100 * age):
            yield masses[k], state, -5, False, middles[k]

    mdp = TabularMDP.from_function(outcomes, "new", range(1, 21))
    assert solve(mdp).value == pytest.approx(-0.346, abs=5e-4)


def test_howards_taxi_has_fewer_actions_in_one_town():
    sixteenths = [
        [[8, 4, 4], [1, 12, 3], [4, 2, 10]],
        [[8, 0, 8], [1, 14, 1]],
        [[4, 4, 8], [2, 12, 2], [12, 1, 3]],
    ]
    fares = [
        [[10, 4, 8], [8, 2, 4], [4, 6, 4]],
        [[14, 0, 18], [8, 16, 8]],
        [[10, 2, 8], [6, 4, 2], [4, 0, 8]],
    ]
    mdp = TabularMDP.from_arrays(sixteenths, fares, normalise=True)
    assert (solve(mdp).value, mdp.mask.sum()) == (pytest.approx(1588 / 119), 8)


def test_dicts_by_action():
    rewards = {"advertise": R[1], "rest": R[0]}
    mdp = TabularMDP.from_arrays({"rest": P[0], "advertise": P[1].tolist()}, rewards)
    assert (solve(mdp).value, mdp.action_labels) == (pytest.approx(2), ("rest", "advertise"))
    with pytest.raises(ValueError, match="P's actions"):
        TabularMDP.from_arrays({"rest": P[0]}, rewards)


def test_matrices_on_top_of_each_other():
    left, right = (np.eye(20)[np.clip(np.arange(20) + step, 0, 19)] for step in (-1, 1))
    with pytest.warns(UserWarning, match="on top of"):
        TabularMDP.from_arrays(np.vstack([left, right]), np.arange(20))
    with pytest.warns(UserWarning, match="on top of"):
        TabularMDP.from_arrays(np.vstack(P), [1, 0], action_axis=0)
    TabularMDP.from_arrays(np.vstack([left, right]), np.arange(20), action_axis=1)
    assert (
        solve(TabularMDP.from_arrays(np.hstack([left, right]).reshape(40, 20), range(20))).value
        == 19
    )


def test_a_function_of_another_form_is_asked_about():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="keeps one draw"):
        TabularMDP.from_function(lambda s, a: [(1, min(5, a + rng.poisson(2)), -s)], 3, range(3))
    with pytest.warns(UserWarning, match="look like probabilities"):
        TabularMDP.from_function(lambda s, a: [(0, 0.3, 1), (1, 0.7, 2)], 0, [0])
    for outcomes, actions in (
        (lambda s, a: {(1, 0, 2): 1.0}, [0]),
        (lambda s, a: None, [0]),
        (lambda s, a: [(1, s, 0)], lambda s: "stay"),
    ):
        with pytest.raises(ValueError, match="Expected a list"):
            TabularMDP.from_function(outcomes, 0, actions)
    with pytest.raises(ValueError, match="no two objects"):
        TabularMDP.from_function(lambda s, a: [(1, object(), 0)], 0, [0], max_states=9)


def test_erlangs_loss_formula_from_events_with_no_rewards():
    def events(busy, action):
        return [(2, min(busy + 1, 3)), (busy, busy - 1)]

    lost = solve(TabularMDP.from_rates(events, 0, [0])).mean(lambda busy, action: busy == 3)
    assert lost == pytest.approx(4 / 19)
