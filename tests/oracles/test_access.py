import gymnasium as gym
import numba
import numpy as np
import pytest
from gymnasium.envs.toy_text import CliffWalkingEnv

from pilearn_gym import (
    ContinuingWrapper,
    GenerativeWrapper,
    PiLearningAgent,
    SimulatorEnv,
    TabularEnv,
    TabularMDP,
)
from pilearn_gym.envs import problems
from tests import shop
from tests.references import blackjack_return, gap
from tests.versions import needs_fickle_taxi

pytestmark = pytest.mark.filterwarnings("ignore:(The policy has not settled|The env set `term)")

WAYS = {
    "table": lambda: TabularEnv(shop.table()),
    "reset": shop.ResettableShop,
    "setter": lambda: GenerativeWrapper(shop.Shop(), shop.set_stock),
    "simulator": lambda: SimulatorEnv(shop.simulate, 8, 4),
    "vectorized simulator": lambda: SimulatorEnv(shop.simulate, 8, 4, vectorized=True),
    "compiled simulator": lambda: SimulatorEnv(shop.simulate_compiled, 8, 4),
    "trajectories": shop.Shop,
}


def learn(env, samples=20_000, **settings):
    return PiLearningAgent(seed=0, **settings).learn(env, samples)


class Hidden(gym.Wrapper):
    """Leaves no way to choose a state."""

    unwrapped = property(lambda self: self)

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed)


@pytest.mark.parametrize("way", WAYS)
def test_the_shop_is_learned_every_way_on_an_exact_budget(way):
    env = WAYS[way]()
    agent = learn(env, 40_000)
    assert agent.access == way
    assert gap(shop.table(), agent.policy) <= 0.03
    assert agent.num_timesteps == getattr(env.unwrapped, "steps", 40_000) == 40_000


@pytest.mark.parametrize("way", WAYS)
def test_a_seed_fixes_the_result_whatever_watches(way):
    watched = PiLearningAgent(seed=0).learn(WAYS[way](), 3000, callback=lambda agent: None)
    np.testing.assert_array_equal(watched.h, learn(WAYS[way](), 3000).h)


@pytest.mark.parametrize(
    ("make", "access"),
    [
        (shop.InfoMaskShop, "trajectories"),
        (shop.MethodMaskShop, "trajectories"),
        (shop.ResettableInfoMaskShop, "reset"),
        (lambda: GenerativeWrapper(shop.InfoMaskShop(), shop.set_stock), "setter"),
        (lambda: GenerativeWrapper(shop.MethodMaskShop(), shop.set_stock), "setter"),
        (lambda: SimulatorEnv(shop.simulate, 8, 4, mask=shop.MASK), "simulator"),
    ],
)
def test_barred_actions_are_never_sampled_or_predicted(make, access, tmp_path):
    learn(make(), 30).save(tmp_path / "early")
    agent = PiLearningAgent.load(tmp_path / "early").learn(make(), 15_000)
    assert agent.access == access
    assert gap(shop.table(masked=True), agent.predict(np.arange(8))[0]) <= 0.03


def test_wrappers_that_change_rewards_actions_and_observations_are_stepped_through():
    lake = gym.make("FrozenLake-v1")
    mdp = TabularMDP.from_env(lake)
    env = gym.wrappers.TransformAction(lake, lambda a: 3 - a, lake.action_space)
    env = gym.wrappers.TransformObservation(
        env, lambda s: 25 - s, gym.spaces.Discrete(16, start=10)
    )
    agent = learn(gym.wrappers.TransformReward(env, lambda r: 100 * r), 30_000)
    assert agent.access == "toy-text state"
    assert agent.h.max() > 50
    assert gap(mdp, 3 - agent.predict(25 - np.arange(16))[0]) <= 0.03


def test_a_wrapper_that_renames_states_in_step_is_caught():
    class Renamed(gym.Wrapper):
        def step(self, action):
            observation, *rest = self.env.step(action)
            return -observation % 16, *rest

    assert learn(Renamed(gym.make("FrozenLake-v1")), 500).access == "trajectories"


def test_masks_follow_an_action_wrapper():
    env = gym.wrappers.TransformAction(
        shop.MethodMaskShop(), lambda a: 3 - a, gym.spaces.Discrete(4)
    )
    assert gap(shop.table(masked=True), learn(env).policy[:, ::-1]) <= 0.05


@needs_fickle_taxi
def test_hidden_state_gets_a_warning():
    with pytest.warns(UserWarning, match="hidden state"):
        assert learn(gym.make("Taxi-v4", fickle_passenger=True), 4000).access != "table"


def test_a_reset_that_only_echoes_the_state_is_not_believed():
    class Echo(shop.Shop):
        def reset(self, *, seed=None, options=None):
            return (options or {}).get("state", super().reset(seed=seed)[0]), super().reset(
                seed=seed
            )[1]

    assert learn(Echo(), 2000).access == "trajectories"


class OwnGeneratorShop(shop.Shop):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=None if self.steps else 0)


@pytest.mark.parametrize("make", [shop.Shop, OwnGeneratorShop])
@pytest.mark.parametrize("setter", [lambda env, s: None, lambda env, s: setattr(env, "state", s)])
def test_a_setter_that_does_not_set(make, setter):
    with pytest.raises(ValueError, match="does not set"):
        learn(GenerativeWrapper(make(), setter))
    assert learn(GenerativeWrapper(make(), shop.set_stock), 500).access == "setter"


@pytest.mark.parametrize("resettable", [True, False])
def test_shifted_and_factored_spaces(resettable):
    class Grid(gym.Env):
        observation_space = gym.spaces.MultiDiscrete([3, 4], start=[-1, 2])
        action_space = gym.spaces.Tuple([gym.spaces.Discrete(3, start=-1)] * 2)

        def reset(self, *, seed=None, options=None):
            self.place = options["state"] if options and resettable else np.array([-1, 2])
            return self.place, {}

        def step(self, action):
            np.clip(self.place + action, [-1, 2], [1, 5], out=self.place)  # the array is reused
            return self.place, -float(np.abs(self.place - [0, 4]).sum()), False, False, {}

    agent = learn(Grid(), 8000)
    assert agent.access == ("reset" if resettable else "trajectories")
    assert agent.predict(np.array([1, 3]))[0] == (-1, 1)
    assert np.array(agent.predict([[0, 4], [-1, 5]])[0]).T.tolist() == [[0, 0], [1, -1]]


class QuickDealer(np.random.Generator):
    """NumPy's own `choice` is nine tenths of the cost of Blackjack."""

    def choice(self, items):
        return items[int(self.random() * len(items))]


def test_blackjack_unchanged(monkeypatch):
    monkeypatch.setattr(gym.utils.seeding, "RandomNumberGenerator", QuickDealer)
    agent = learn(gym.make("Blackjack-v1"), 120_000)
    assert (agent.access, agent.gamma) == ("trajectories", 0.99)
    assert blackjack_return() == pytest.approx(-0.0431, abs=1e-4)
    assert blackjack_return(lambda *seen: agent.predict(seen)[0]) >= blackjack_return() - 0.02


@pytest.mark.parametrize(
    ("make", "samples"),
    [
        (lambda: gym.make("pilearn/RiverSwim-v0", n_states=12), 40_000),
        (lambda: CliffWalkingEnv(), 30_000),
    ],
)
def test_exploration_finds_a_distant_reward(make, samples):
    agent = learn(Hidden(make()), samples)
    assert agent.access == "trajectories"
    assert gap(TabularMDP.from_env(make()), agent.policy) <= 0.001


def gamble(state, action, rng):
    """Action 1 pays more, and ends the game now and then."""
    return 1 - state, 1.0 + action * (0.05 + state), action == 1 and rng.random() < 0.01


@pytest.mark.parametrize(
    "make",
    [
        lambda: SimulatorEnv(gamble, 2, 2),
        lambda: SimulatorEnv(numba.njit(gamble), 2, 2),
        lambda: Hidden(SimulatorEnv(gamble, 2, 2)),
    ],
)
@pytest.mark.filterwarnings("ignore:The env set `terminated`")
def test_an_env_that_turns_out_to_terminate(make):
    agent = learn(make(), 30_000)
    assert any("gamma=0.99" in each and "`truncated`" in each for each in agent.report.remarks)
    assert (agent.gamma, agent.num_timesteps) == (0.99, 30_000)
    assert agent.policy[0].argmax() == 0  # by reward per step, the gamble would win
    assert learn(ContinuingWrapper(make()), 3000).policy[0].argmax() == 1


def test_an_end_after_a_long_stretch_without_one_gets_a_warning():
    calls = iter(range(10**6))

    def ends_late(state, action, rng):
        return 1 - state, float(action), next(calls) > 1000 and rng.random() < 0.1

    with pytest.warns(UserWarning, match="gamma=0.99.*`truncated`"):
        learn(SimulatorEnv(ends_late, 2, 2), 5000)


def test_truncation_is_not_termination():
    agent = learn(gym.wrappers.TimeLimit(shop.Shop(), 5))
    assert agent.gamma is None


def test_an_agent_goes_on_under_another_kind_of_access():
    agent = learn(shop.table(), 50_000)
    for env in (shop.Shop(), shop.table()):
        assert gap(shop.table(), agent.learn(env, 100).policy) <= 0.03


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make("CartPole-v1"), "DiscretizeObservation"),
        (lambda: "Nowhere-v0", "Cannot make"),
        (lambda: 1000, "no env to learn from"),
        (lambda: gym.wrappers.TransformReward(shop.Shop(), lambda r: np.nan), "reward.*nan"),
        (
            lambda: gym.wrappers.TransformReward(shop.ResettableShop(), lambda r: None),
            "reward.*None",
        ),
        (
            lambda: gym.wrappers.TransformObservation(shop.Shop(), lambda s: 9 * s, None),
            "not in the",
        ),
    ],
)
def test_envs_that_cannot_be_used(make, message):
    with pytest.raises(ValueError, match=message):
        learn(make())


@pytest.mark.parametrize("compile_it", [lambda f: f, numba.njit])
@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda s, a, rng: (s + a, 0.0), "state 1, action 1 the next state is 2"),
        (lambda s, a, rng: (-1, 0.0), "next state is -1"),
        (lambda s, a, rng: (0.5, 0.0), "next state is 0.5"),
        (lambda s, a, rng: (0, np.nan), "reward of state 0, action 0 is nan"),
        (lambda s, a, rng: 0, "next_state, reward"),
    ],
)
def test_bad_answers_from_a_simulator(compile_it, simulate, message):
    with pytest.raises(ValueError, match=message):
        learn(SimulatorEnv(compile_it(simulate), 2, 2))


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("base", [shop.Shop, shop.ResettableShop])
def test_what_was_learned_survives_an_env_that_raises(base, error):
    class Fragile(base):
        def step(self, action):
            if self.steps == 8001:
                raise error
            return super().step(action)

    agent = PiLearningAgent(seed=0)
    with pytest.raises(error):
        agent.learn(Fragile(), 10**6)
    assert agent.num_timesteps == 8001
    assert gap(shop.table(), agent.policy) <= 0.05
    assert agent.learn(base(), 999).num_timesteps == 9000


def test_a_compiled_simulators_exception_reaches_the_user():
    @numba.njit
    def simulate(state, action, rng):
        if rng.random() < 1e-4:
            raise RuntimeError("jammed")
        return 0, float(action)

    agent = PiLearningAgent(seed=0)
    with pytest.raises(RuntimeError, match="jammed"):
        agent.learn(SimulatorEnv(simulate, 1, 2))
    assert agent.predict(0)[0] == 1


def test_a_vectorized_simulator_gets_batches():
    sizes, river = [], TabularEnv(problems.river_swim(200))
    river.reset(seed=0)

    def simulate(states, actions, rng):
        sizes.append(len(states))
        return river.sample(states, actions)

    learn(SimulatorEnv(simulate, 200, 2, vectorized=True), 50_000)
    assert sum(sizes) == 50_000
    assert np.median(sizes) >= 400


def test_the_paper_variant_says_what_to_add():
    with pytest.raises(ValueError, match="GenerativeWrapper"):
        learn(shop.Shop(), variant="paper", tau=4, t_mix=2)
    with pytest.raises(ValueError, match="reward_range"):
        learn(shop.ResettableShop(), variant="paper", tau=4, t_mix=2)


@pytest.mark.parametrize("name", ["LostSales", "CrissCross", "FourQueues"])
def test_a_table_is_built_when_it_is_asked_for_and_never_by_learn(name, monkeypatch):
    env, built = gym.make(f"pilearn/{name}-v0"), []
    table = type(env.unwrapped).table
    monkeypatch.setattr(type(env.unwrapped), "table", lambda env: built.append(1) or table(env))
    assert learn(env, 1000).access == "compiled simulator"
    assert not built
    assert TabularMDP.from_env(env).mask.shape == env.unwrapped.mask.shape
    assert built
