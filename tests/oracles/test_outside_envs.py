"""Small envs in the shapes that other people's have."""

import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import SyncVectorEnv
from hypothesis import given, settings
from hypothesis import strategies as st

from pilearn_gym import (
    GenerativeWrapper,
    PiLearningAgent,
    SimulatorEnv,
    TabularMDP,
    estimate_value,
    solve,
)
from pilearn_gym.oracles import trajectories
from pilearn_gym.oracles.access import open_oracle, open_trajectories
from tests import shop
from tests.references import gap

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:(The policy has not settled|The env set `term)"),
]


def learn(env, samples=4000, **options):
    return PiLearningAgent(seed=0).learn(env, samples, **options)


class Corridor(gym.Env):
    """Six cells, with the prize in cell 3. Each is shown, and each move given, in any space."""

    def __init__(self, space, show, actions=None, moves=lambda action: 2 * action - 1):
        self.observation_space, self.action_space = space, actions or spaces.Discrete(2)
        self.show, self.moves = show, moves

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = int(self.np_random.choice([0, 5]))
        return self.show(self.cell), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.cell = int(np.clip(self.cell + self.moves(action), 0, 5))
        return self.show(self.cell), float(self.cell == 3), self.cell == 3, False, {}


def picture(cell):
    image = np.zeros((6, 6, 3), np.uint8)
    image[cell, 1] = 10, 0, 2
    return {"image": image, "direction": np.int64(0), "mission": "get to the green square"}


GRID = spaces.Box(0, 11, (2,), np.int32)
SHOWN = {
    "integer Box": (GRID, lambda c: np.array(divmod(c, 2), np.int32)),
    "MultiBinary": (spaces.MultiBinary(3), lambda c: (c >> np.arange(3) & 1).astype(np.int8)),
    "the env template": (
        spaces.Dict(agent=GRID, target=GRID),
        lambda c: {"target": np.array([3, 0]), "agent": np.array([c, 0])},
    ),
    "nested tuples": (
        spaces.Tuple([spaces.Tuple([spaces.Discrete(3), spaces.Discrete(2)]), spaces.Discrete(1)]),
        lambda c: (divmod(c, 2), 0),
    ),
    "one-hot floats": (spaces.Box(-np.inf, np.inf, (6,)), lambda c: np.eye(6)[c]),
    "MiniGrid": (
        spaces.Dict(
            image=spaces.Box(0, 255, (6, 6, 3), np.uint8),
            direction=spaces.Discrete(4),
            mission=spaces.Text(30),
        ),
        picture,
    ),
    "vast grid": (spaces.MultiDiscrete([200] * 3), lambda c: np.array([c, 199, 7 * c])),
    "vast Discrete": (spaces.Discrete(2**62), lambda c: 1000**c),
    "text": (spaces.Text(6), lambda c: "x" * (c + 1)),
    "sequence": (spaces.Sequence(spaces.Discrete(2)), lambda c: (1,) * c),
}


@pytest.mark.parametrize("shape", SHOWN)
def test_any_finite_observations_are_learned_saved_and_learned_on(shape, tmp_path):
    space, show = SHOWN[shape]
    first = learn(Corridor(space, show), 1000)
    first.save(tmp_path / "agent")
    agent = PiLearningAgent.load(tmp_path / "agent").learn(Corridor(space, show), 1000)
    cells = [0, 1, 2, 4, 5]
    assert [agent.predict(show(cell))[0] for cell in cells] == [1, 1, 1, 0, 0]
    rows = [agent.index(show(cell)) for cell in cells]
    assert rows == [first.index(show(cell)) for cell in cells]
    np.testing.assert_allclose(agent.h[rows], 0.99 ** np.array([2, 1, 0, 0, 1]), atol=1e-3)
    assert agent.report.states_met == 5


@pytest.mark.parametrize("shape", ["MiniGrid", "vast grid", "vast Discrete"])
def test_memory_follows_the_states_that_are_met(shape):
    learn(Corridor(*SHOWN[shape]), 500)  # compiling takes memory too
    tracemalloc.start()
    agent = learn(Corridor(*SHOWN[shape]), 500)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert agent.policy.shape == (6, 2)
    assert kept < 2**20


def test_an_array_over_a_vast_grid_can_still_be_scored():
    env, policy = Corridor(spaces.Discrete(600_000), lambda c: 1000 * c), np.ones(600_000, int)
    policy[4000:] = 0
    estimate = estimate_value(env, policy, 500, gamma=0.5, seed=0)
    assert estimate.value == pytest.approx((0.5**2 + 0.5) / 2, abs=0.03)


@pytest.mark.parametrize(
    ("actions", "moves"),
    [
        (spaces.MultiDiscrete([2, 2], dtype=np.int32), lambda a: a[0] - a[1]),
        (spaces.MultiDiscrete([3], dtype=np.int8, start=[-1]), lambda a: a[0]),
        (spaces.MultiBinary(2), lambda a: a[0] - a[1]),
        (spaces.Box(-1, 1, (1,), np.int16), lambda a: a[0]),
        (spaces.Discrete(3, start=-1), int),
        (
            spaces.Dict(go=spaces.Discrete(2), way=spaces.Tuple([spaces.MultiBinary(1)])),
            lambda a: a["go"] * (2 * a["way"][0][0] - 1),
        ),
        (spaces.Text(1, charset="lr"), {"l": -1, "r": 1}.get),
    ],
)
def test_actions_are_elements_of_their_space_down_to_the_dtype(actions, moves):
    agent = learn(Corridor(spaces.Discrete(6), int, actions, moves), 1500)
    chosen = [agent.predict(cell)[0] for cell in (0, 5)]
    assert all(map(actions.contains, chosen))
    assert [moves(action) for action in chosen] == [1, -1]
    if actions.dtype and actions.shape:
        assert chosen[0].dtype == agent.predict([0, 5])[0].dtype == actions.dtype


def test_a_mask_in_the_observation_is_obeyed_even_in_a_state_never_met():
    def show(stock):
        return {"observation": stock, "action_mask": shop.MASK[stock].astype(np.int8)}

    space = spaces.Dict(observation=spaces.Discrete(8), action_mask=spaces.MultiBinary(4))
    agent = learn(gym.wrappers.TransformObservation(shop.StrictShop(), show, space), 10_000)
    assert gap(shop.table(masked=True), [agent.predict(show(s))[0] for s in range(8)]) <= 0.05
    with pytest.warns(UserWarning, match="never met"):
        assert agent.predict({"observation": 0, "action_mask": np.array([0, 0, 1, 0])})[0] == 2


@pytest.mark.parametrize("shape", ["integer Box", "one-hot floats"])
def test_predict_warns_once_in_a_state_never_met(shape, tmp_path, recwarn):
    space, show = SHOWN[shape]
    learn(Corridor(space, show), 500).save(tmp_path / "agent")
    agent = PiLearningAgent.load(tmp_path / "agent")
    recwarn.clear()
    agent.predict(show(0))
    assert not recwarn
    assert [agent.predict(show(0) + 7)[0] for _ in range(3)] == [0, 0, 0]
    assert [("never met" in str(w.message), w.filename) for w in recwarn] == [(True, __file__)]


def test_cart_pole_is_refused_before_a_step_with_advice_that_works():
    env = gym.wrappers.TransformReward(gym.make("CartPole-v1"), lambda r: pytest.fail("stepped"))
    with pytest.raises(ValueError, match=r"TransformObservation\(env, lambda x: np.round\(x / w"):
        learn(env)

    width = [5, 2, 0.1, 0.5]
    env = gym.wrappers.TransformObservation(
        gym.make("CartPole-v1"), lambda x: np.round(x / width), None
    )
    agent, (observation, _) = learn(env, 20_000), env.reset(seed=0)
    for _ in range(80):  # acting at random lasts 22 steps
        observation, _, fell, *_ = env.step(agent.predict(observation)[0])
        assert not fell


def test_floats_that_never_repeat_are_refused_though_the_start_is_fixed():
    noise = np.random.default_rng(0)
    inner = shop.Shop()
    env = gym.wrappers.TransformObservation(
        inner, lambda s: np.array([inner.steps * noise.random()]), spaces.Box(0, np.inf, (1,))
    )
    with pytest.raises(ValueError, match="continuous"):
        learn(env, 10**6)
    assert env.unwrapped.steps < 5000


def test_endless_observations_meet_a_stated_cap(monkeypatch):
    monkeypatch.setattr(trajectories, "MOST_STATES_MET", 1500)
    inner = shop.Shop()
    env = gym.wrappers.TransformObservation(inner, lambda s: inner.steps, spaces.Discrete(2**40))
    with pytest.raises(ValueError, match=r"more than 1,500 different.*a clock"):
        learn(env)


def test_continuous_actions_are_refused_with_advice():
    with pytest.raises(ValueError, match="DiscretizeAction"):
        learn(gym.make("Pendulum-v1"))


def shop_table(demands=range(shop.DEMANDS), name=int):
    def outcome(stock, order, demand):
        left, profit = shop.day(stock, order, demand)
        return 1 / len(demands), name(left), profit, False

    return {
        name(s): {a: [outcome(s, a, d) for d in demands] for a in range(shop.ORDERS)}
        for s in range(shop.CAPACITY + 1)
    }


def with_table(env, table):
    env.P = table
    return env


def in_pairs(stock):
    return divmod(int(stock), 4)


def shop_in_pairs():
    space = spaces.Tuple([spaces.Discrete(2), spaces.Discrete(4)])
    return gym.wrappers.TransformObservation(shop.Shop(), in_pairs, space)


@pytest.mark.parametrize(
    "make",
    [
        lambda: with_table(shop.Shop(), shop_table()),
        lambda: gym.wrappers.TimeLimit(with_table(gym.Wrapper(shop.Shop()), shop_table()), 50),
        lambda: with_table(shop_in_pairs(), shop_table(name=in_pairs)),
    ],
)
def test_a_table_that_proves_true_is_used(make):
    env = make()
    agent = learn(env, 16_000)
    assert (agent.access, agent.num_timesteps) == ("table", 16_000)
    assert f"agreed with {env.unwrapped.steps:,} steps" in str(agent.report)
    assert gap(shop.table(), agent.policy) <= 0.03
    assert solve(TabularMDP.from_env(env)).value == pytest.approx(solve(shop.table()).value)


def test_a_table_may_leave_out_what_the_mask_bars():
    table = {
        s: {a: o for a, o in row.items() if shop.MASK[s, a]} for s, row in shop_table().items()
    }
    mdp = TabularMDP.from_env(with_table(shop.MethodMaskShop(), table))
    np.testing.assert_array_equal(mdp.mask, shop.MASK)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: with_table(shop.Shop(), shop_table([0, 1, 2])), "which P does not list"),
        (lambda: with_table(shop.Shop(), shop_table([0, 1, 2, 3, 3])), "listed probability"),
        (lambda: with_table(shop.Shop(), {0: {0: [(1.0, 0)]}}), "must list"),
        (lambda: with_table(shop.Shop(), [[0.5, 0.5], [0.1, 0.9]]), "must list"),
        (
            lambda: gym.wrappers.TransformReward(with_table(shop.Shop(), shop_table()), float),
            "TransformReward may change",
        ),
    ],
)
def test_the_report_says_why_a_table_is_not_used(make, reason):
    agent = learn(make(), 10_000)
    assert (agent.access, agent.num_timesteps) == ("trajectories", 10_000)
    assert any("not used" in remark and reason in remark for remark in agent.report.remarks)
    assert gap(shop.table(), agent.policy) <= 0.05


def test_a_start_that_a_table_does_not_state_is_drawn_by_real_resets():
    class Stocked(shop.Shop):
        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.stock = int(self.np_random.choice(options["stocks"]))
            return self.stock, {}

    env, rng, options = with_table(Stocked(), shop_table()), np.random.default_rng(0), {}
    options["stocks"] = [2, 5]
    oracle = open_oracle(env, rng, 8000, reset_options=options)
    assert (oracle.access, oracle.start_is_exact) == ("table", False)
    assert np.flatnonzero(oracle.start).tolist() == [2, 5]
    options["stocks"][:] = [7]  # which no estimate could know
    assert oracle.draw_starts(3, rng).tolist() == [7, 7, 7]


class Season(shop.Shop):
    def reset(self, **arguments):
        self.period = 0
        return super().reset(**arguments)

    def step(self, action):
        self.period += 1
        return *super().step(action)[:2], self.period == 100, False, {}


@pytest.mark.parametrize("make", [Season, lambda: GenerativeWrapper(Season(), shop.set_stock)])
@pytest.mark.parametrize("gamma", [None, 0.9])
def test_terminated_by_the_clock_is_named(make, gamma):
    with pytest.warns(UserWarning, match="after 100 steps.*set `truncated`"):
        agent = PiLearningAgent(seed=0, gamma=gamma).learn(make(), 8000)
    assert not agent.report.settled


def test_an_action_that_always_ends_the_episode_is_no_clock():
    oracle = open_trajectories(gym.make("Blackjack-v1"), np.random.default_rng(0))
    while oracle.spent < 6000:
        oracle.act(1)
        oracle.act(0)  # so no episode outlasts two steps
    assert not oracle.doubts


class HiddenGoal(gym.Env):
    """As in gym-simplegrid, reset draws a goal unless it is told one, and does not show it."""

    observation_space, action_space = spaces.Discrete(9), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell, self.goal = 4, (options or {}).pop("goal", self.np_random.choice([0, 8]))
        return self.cell, {}

    def step(self, action):
        self.cell = int(np.clip(self.cell + 2 * action - 1, 0, 8))
        return self.cell, -1.0, self.cell == self.goal, False, {}


@pytest.mark.parametrize(("goal", "action"), [(0, 0), (8, 1)])
def test_reset_options_fix_a_layout(goal, action):
    agent = learn(gym.wrappers.TimeLimit(HiddenGoal(), 50), reset_options={"goal": goal})
    assert agent.predict(np.arange(1, 8))[0].tolist() == [action] * 7
    assert agent.report.value == pytest.approx(-(1 - 0.99**4) / 0.01, abs=0.01)


@pytest.mark.parametrize("wrap", [lambda make: make, lambda make: SyncVectorEnv([make] * 3)])
def test_a_goal_that_reset_hides_is_flagged(wrap):
    with pytest.warns(UserWarning, match="draw a goal.*reset_options"):
        agent = learn(wrap(lambda: gym.wrappers.TimeLimit(HiddenGoal(), 50)), 10_000)
    assert not agent.report.settled
    assert "after 50 steps" not in str(agent.report)


def test_a_hidden_goal_under_a_time_limit_is_not_also_taken_for_a_clock():
    rng = np.random.default_rng(0)
    oracle = open_trajectories(gym.wrappers.TimeLimit(HiddenGoal(), 50), rng)
    to_the_left = [0, 1] * 23 + [0] * 4  # at the last step, which ends half of the episodes
    at_once = [0] * 50

    def play(actions):
        oracle.abandon()
        return next(step for action in actions for step in oracle.act(action) if any(step[4:6]))

    ends = [play(actions)[4] for actions in [at_once, to_the_left] * 100]
    assert sum(ends[1::2]) > 30
    assert not oracle.doubts


class Queue(gym.Env):
    """No cap, no time limit. Admitting pays 5, a job costs 1 a step, and half the steps serve."""

    action_space = spaces.Discrete(2)

    def __init__(self, space):
        self.observation_space = space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.jobs = 0
        return np.zeros(self.observation_space.shape, self.observation_space.dtype), {}

    def step(self, action):
        reward = 5.0 * action - self.jobs
        self.jobs = max(self.jobs + action - (self.np_random.random() < 0.5), 0)
        return np.full(self.observation_space.shape, self.jobs), reward, False, False, {}


@pytest.mark.parametrize(
    "space",
    [
        spaces.Box(0, np.inf, (1,), np.int64),
        spaces.Box(-np.inf, np.inf, (), np.int32),
        spaces.Box(0, np.iinfo(np.int64).max, (1,), np.int64),
    ],
)
def test_an_unbounded_integer_box_is_an_ordinary_env(space):
    oracle = open_oracle(Queue(space), np.random.default_rng(0), None)
    steps = [oracle.act(1)[0] for _ in range(5000)]
    assert steps[-1][2] == oracle.states.encode_one(np.full(space.shape, oracle.env.jobs)) > 2000
    assert (oracle.doubts, oracle.remarks, oracle.time_limit) == ([], [], None)
    agent = learn(Queue(space), 3000)
    assert [agent.predict(np.full(space.shape, jobs))[0] for jobs in (0, 3)] == [1, 0]


@given(st.integers(0, 10**6), st.integers(1, 30), st.floats(0.02, 0.9))
@settings(max_examples=15)
def test_endings_by_chance_are_not_taken_for_a_goal_or_a_clock(seed, n_states, most):
    rng = np.random.default_rng(seed)
    risks = most * rng.random((n_states, 2)) ** 3

    def simulate(state, action, rng):
        successor = (state + rng.integers(2) * action) % n_states
        return successor, 0.0, rng.random() < risks[state, action]

    env = gym.wrappers.TimeLimit(SimulatorEnv(simulate, n_states, 2), 40)
    oracle = open_trajectories(env, rng)
    for action in rng.integers(2, size=3000).tolist():
        oracle.act(action)
    assert not oracle.doubts


def test_reset_options_must_be_a_dict():
    with pytest.raises(ValueError, match="must be a dict"):
        learn(HiddenGoal(), reset_options=[1])
