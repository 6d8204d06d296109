"""Whatever a wrapper or a subclass changes is obeyed, and what it hides is doubted."""

import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv

from pilearn_gym import GenerativeWrapper, PiLearningAgent, SimulatorEnv, TabularEnv, TabularMDP
from pilearn_gym.envs import problems
from pilearn_gym.oracles.access import open_oracle
from tests import shop
from tests.references import gap

pytestmark = pytest.mark.filterwarnings("ignore:(The policy has not settled|The env set `term)")

LEFT, DOWN, RIGHT, UP = range(4)


def learn(env, samples=8000, **settings):
    return PiLearningAgent(seed=0, **settings).learn(env, samples)


def certify(env, rewards=(0, 1), samples=60_000):
    agent = PiLearningAgent(seed=0, gamma=0.9, reward_range=rewards)
    return agent.learn(env, samples, epsilon=0.1)


def lake():
    return gym.make("FrozenLake-v1", is_slippery=False)


def masker(env, masks):
    return pytest.importorskip("sb3_contrib.common.wrappers").ActionMasker(env, masks)


def narrowed(env, space):
    wrapper = gym.Wrapper(env)
    wrapper.action_space = space
    return wrapper


def test_an_action_masker_is_obeyed_by_the_table_the_policy_and_the_certificate():
    env = masker(gym.make("pilearn/RiverSwim-v0"), lambda env: [True, env.unwrapped._state < 3])
    assert TabularMDP.from_env(env).mask[:, 1].tolist() == [True] * 3 + [False] * 3
    agent = PiLearningAgent(seed=0).learn(env, epsilon=0.01)
    assert agent.access == "table"
    assert not agent.visits[3:, 1].any()
    assert agent.predict([3, 4, 5])[0].tolist() == [0, 0, 0]
    small_prize = problems.river_swim().rewards[0]  # of resting at the bank, all that is left
    assert agent.certificate.lower <= small_prize <= agent.certificate.upper <= small_prize + 0.01


def detour(env):
    """The goal of the lake is 6 steps away, but 8 under this mask."""
    row = np.ones(4, bool)
    row[{4: DOWN, 10: DOWN}.get(env.unwrapped.s, [])] = False  # so: 0, 1, 2, 6, 10, 9, 13, 14, 15
    return row


class MaskedLake(FrozenLakeEnv):
    action_masks = detour


class MaskInInfo(gym.Wrapper):
    def reset(self, **arguments):
        return self.env.reset(**arguments)[0], {"action_mask": detour(self)}

    def step(self, action):
        assert detour(self)[action]
        return *self.env.step(action)[:4], {"action_mask": detour(self)}


@pytest.mark.parametrize(
    ("make", "access"),
    [
        (lambda: masker(lake(), detour), "table"),
        (lambda: MaskedLake(is_slippery=False), "table"),
        (lambda: gym.wrappers.TransformReward(masker(lake(), detour), float), "toy-text state"),
        (lambda: MaskInInfo(lake()), "toy-text state"),
    ],
)
def test_a_mask_is_obeyed_wherever_it_is_defined(make, access):
    agent = learn(make(), gamma=0.9)
    assert agent.access == access
    assert agent.visits[[4, 10], DOWN].tolist() == [0, 0]
    assert agent.h[0] == pytest.approx(0.9**7, abs=1e-3)


def test_masks_beneath_a_wrapper_that_changes_rewards_can_be_certified():
    proof = certify(gym.wrappers.TransformReward(masker(lake(), detour), float)).certificate
    assert proof.lower <= 0.9**7 <= proof.upper < 0.9**5


def test_reading_masks_leaves_the_env_where_it_was():
    env, twin = masker(gym.make("FrozenLake-v1"), detour), gym.make("FrozenLake-v1")
    env.reset(seed=3), twin.reset(seed=3)
    TabularMDP.from_env(env)
    assert [env.step(UP)[:4] for _ in range(100)] == [twin.step(UP)[:4] for _ in range(100)]


def narrowed_in_place(env):
    env.action_space = gym.spaces.Discrete(2, start=1)
    return env


@pytest.mark.parametrize(
    "narrow", [lambda env: narrowed(env, gym.spaces.Discrete(2, start=1)), narrowed_in_place]
)
@pytest.mark.parametrize(
    "make", [lambda: TabularEnv(shop.table()), lambda: SimulatorEnv(shop.simulate, 8, 4), shop.Shop]
)
def test_a_narrowed_action_space_is_obeyed(make, narrow):
    agent = learn(narrow(make()))
    assert agent.policy.shape == (8, 2)
    assert agent.predict([0, 7])[0].tolist() == [2, 1]  # unhindered, the orders are 3 and 0


def test_a_simulator_under_a_masker():
    env = masker(SimulatorEnv(shop.simulate, 8, 4), lambda env: shop.MASK[env._state])
    agent = learn(env)
    assert not agent.visits[~shop.MASK].any()
    assert gap(shop.table(masked=True), agent.policy) <= 0.03


def test_sticky_action_gets_a_warning_and_no_certificate():
    with pytest.warns(UserWarning, match="StickyAction.*hidden state"):
        agent = certify(gym.wrappers.StickyAction(lake(), 0.25), samples=5000)
    assert agent.certificate is None
    assert not agent.report.settled
    with pytest.raises(ValueError, match="StickyAction"):
        TabularMDP.from_env(gym.wrappers.StickyAction(lake(), 0.25))


def test_sticky_action_does_not_garble_the_masks():
    with pytest.warns(UserWarning, match="hidden state"):
        agent = learn(gym.wrappers.StickyAction(gym.make("pilearn/AccessControl-v0"), 0.25))
    np.testing.assert_array_equal(agent.visits > 0, problems.access_control().mask)


class Sticky(gym.Wrapper):
    """A user's own, which no list of names knows."""

    def __init__(self, env, draw=None):
        super().__init__(env)
        self.draw = draw or (lambda: self.np_random.random())

    def reset(self, **arguments):
        self.last = None
        return self.env.reset(**arguments)

    def step(self, action):
        if self.draw() > 0.25 or self.last is None:
            self.last = action
        return self.env.step(self.last)


class MoodyShop(shop.Shop):
    """Each reset draws a price, which the observation does not show."""

    def reset(self, **arguments):
        answer = super().reset(**arguments)
        self.rebate = self.np_random.integers(2)
        return answer

    def step(self, action):
        stock, profit, *rest = super().step(action)
        return stock, profit + self.rebate * action, *rest


def reads_the_last_action(env):
    return np.arange(4) != env.unwrapped.lastaction


def rolls_a_die(env, rng=np.random.default_rng(0)):  # noqa: B008
    return np.arange(4) != rng.integers(4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Sticky(lake()), "after other steps"),
        (lambda: Sticky(gym.make("FrozenLake-v1")), "after other steps"),
        (lambda: Sticky(lake(), random.Random(0).random), "after other steps"),
        (lambda: Sticky(TabularEnv(shop.table())), "after other steps"),
        (lambda: GenerativeWrapper(Sticky(shop.Shop()), shop.set_stock), "after other steps"),
        (lambda: GenerativeWrapper(MoodyShop(), shop.set_stock), "after another reset"),
        (lambda: masker(lake(), reads_the_last_action), "allowed actions.*changed"),
        (lambda: masker(shop.ResettableShop(), rolls_a_die), "allowed actions.*changed"),
    ],
)
def test_hidden_state_is_found_by_experiment_and_never_certified(make, message):
    with pytest.warns(UserWarning, match=message):
        agent = certify(make(), rewards=(-20, 20), samples=20_000)
    assert agent.certificate is None
    assert any("hidden state" in reason for reason in agent.report.reasons)
    assert agent.num_timesteps <= 20_000


def test_a_mask_that_changes_along_trajectories_is_doubted():
    with pytest.warns(UserWarning, match="allowed actions.*changed"):
        agent = learn(masker(shop.Shop(), rolls_a_die), 2000)
    assert (agent.access, agent.report.settled) == ("trajectories", False)


class Slippery(gym.ActionWrapper):
    """Noise with no memory, from a generator of its own, and a count that changes nothing."""

    def __init__(self, env, seed):
        super().__init__(env)
        self.rng, self.calls = random.Random(seed), 0

    def action(self, action):
        self.calls += 1
        return self.rng.randrange(4) if self.rng.random() < 0.3 else action


class ForesightedShop(shop.ResettableShop):
    """It draws each day's demand the evening before."""

    def info(self):
        self.demand = self.np_random.integers(shop.DEMANDS)
        return {}

    def step(self, action):
        self.stock, profit = shop.day(self.stock, action, self.demand)
        return self.stock, profit, False, False, self.info()


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: Slippery(lake(), seed),
        lambda seed: Slippery(shop.ResettableShop(), seed),
        lambda seed: ForesightedShop(),
        lambda seed: GenerativeWrapper(ForesightedShop(), shop.set_stock),
    ],
)
def test_an_env_with_nothing_to_hide_is_not_doubted(make):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        oracle = open_oracle(make(seed), rng, None)
        assert oracle.generative
        assert not oracle.doubts


class NearTheGoal(gym.Wrapper):
    def reset(self, **arguments):
        self.env.reset(**arguments)
        self.unwrapped.s = int(self.np_random.choice([0, 14]))
        return self.unwrapped.s, {}


def test_a_start_that_a_wrapper_changes_is_the_one_certified():
    proof = certify(NearTheGoal(lake())).certificate
    assert 0.9**5 < proof.lower <= (1 + 0.9**5) / 2 <= proof.upper < 1


def test_reset_options_move_the_start_of_a_table():
    agent = PiLearningAgent(seed=0, gamma=0.5)
    agent.learn(TabularMDP.from_env(lake()), epsilon=0.1, reset_options={"state": 13})
    assert agent.certificate.lower <= 0.5 <= agent.certificate.upper <= 0.6
    with pytest.warns(UserWarning, match="ignores these reset_options"):
        PiLearningAgent(seed=0).learn(lake(), 1000, reset_options={"state": 13})


def recorded(kind, env):
    """Return the env under a recorder, and a function that gives the lengths of its episodes."""
    if kind == "Monitor":
        env = pytest.importorskip("stable_baselines3.common.monitor").Monitor(env)
        return env, env.get_episode_lengths
    env = gym.wrappers.RecordEpisodeStatistics(env, buffer_length=10_000)
    return env, lambda: list(env.length_queue)


@pytest.mark.parametrize("kind", ["Monitor", "RecordEpisodeStatistics"])
class TestRecorders:
    def test_along_trajectories_they_log_the_true_episodes(self, kind):
        env, lengths = recorded(kind, gym.wrappers.TimeLimit(shop.Shop(), 30))
        learn(gym.Wrapper(env), 1000).learn(env, 1000)
        assert lengths() == [30] * 66

    @pytest.mark.parametrize(
        "make", [lake, lambda: gym.wrappers.TimeLimit(shop.ResettableShop(), 30)]
    )
    def test_where_states_are_set_they_log_none_and_say_so(self, kind, make):
        env, lengths = recorded(kind, make())
        with pytest.warns(UserWarning, match=f"{kind} records nothing"):
            agent = learn(env, 2000)
        assert agent.access in ("table", "reset")
        assert lengths() == []


@pytest.mark.parametrize("name", ["RiverSwim", "FourQueues"])
def test_render_modes_are_those_of_gymnasium(name, monkeypatch):
    env = gym.make(f"pilearn/{name}-v0", render_mode="ansi_list")
    env.reset(seed=0), env.step(0)
    assert ["after action" in frame for frame in env.render()] == [False, True]
    assert learn(env, 500).access in ("table", "compiled simulator")

    pytest.importorskip("pygame")
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    with pytest.warns(UserWarning, match="HumanRendering"):
        env = gym.make(f"pilearn/{name}-v0", render_mode="human")
    with env:
        env.reset(seed=0)
        assert env.screen_size == (480, 32)
