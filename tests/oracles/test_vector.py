"""Vector envs of Gymnasium and Stable-Baselines3 are followed along their trajectories."""

import warnings
from contextlib import closing
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym import PiLearningAgent
from pilearn_gym.agents import ModelBasedAgent
from pilearn_gym.oracles.access import open_trajectories
from tests import shop
from tests.references import gap

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:(The policy has not settled|The env set `term)"),
]


def gymnasium(kind, mode, make, lanes=3):
    if not hasattr(gym.vector, "AutoresetMode"):
        return kind([make] * lanes) if mode == "NextStep" else pytest.skip("Gymnasium 1.0")
    return kind([make] * lanes, autoreset_mode=gym.vector.AutoresetMode(mode))


def baselines(make, lanes=3):
    return pytest.importorskip("stable_baselines3.common.env_util").make_vec_env(make, lanes)


CLIFF = next(name for name in gym.registry if name.startswith("CliffWalking-"))
MODES = "NextStep", "SameStep", "Disabled"
LOCAL = {mode: partial(gymnasium, gym.vector.SyncVectorEnv, mode) for mode in MODES}
LOCAL["SB3"] = baselines
ASYNC = {f"async {mode}": partial(gymnasium, gym.vector.AsyncVectorEnv, mode) for mode in MODES}
KINDS = LOCAL | ASYNC


class Ladder(gym.Env):
    """Action a climbs a + 1 rungs. Rung 5 ends the episode, and rung 4 cuts it short."""

    observation_space = gym.spaces.Dict(rung=gym.spaces.Box(0, 5, (1,), np.int32))
    action_space, steps = gym.spaces.Discrete(2), 0

    def reset(self, *, seed=None, options=None):
        self.rung = np.array([(options or {}).get("rung", 0)], np.int32)
        return {"rung": self.rung}, {}

    def step(self, action):
        self.steps += 1
        self.rung += action + 1  # the array is reused
        rung = int(self.rung[0])
        return {"rung": self.rung.copy()}, float(rung), rung == 5, rung == 4, {}


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", KINDS)
def test_every_step_is_a_true_one_and_no_final_observation_is_taken_for_a_first(kind):
    rng, steps = np.random.default_rng(0), []
    with closing(KINDS[kind](Ladder)) as env:
        oracle = open_trajectories(env, rng, 301)
        while oracle.spent < 301:
            steps += oracle.act(int(rng.integers(2)))
    assert len(steps) == 301
    moves = [(rung, a, rung + a + 1) for rung in range(4) for a in range(2)]
    assert set(steps) == {(i, a, j, j, j == 5, j == 4, 1) for i, a, j in moves}
    assert oracle.start[0] == 1


@pytest.mark.parametrize("kind", LOCAL)
@pytest.mark.parametrize("lanes", [1, 4])
def test_the_budget_is_exact(kind, lanes):
    env = LOCAL[kind](Ladder, lanes)
    agent = PiLearningAgent(seed=0).learn(env, 1001).learn(env, 2)
    assert agent.num_timesteps == agent.visits.sum() == 1003
    # Lanes cannot be stepped apart, so each call may end with steps that are not looked at.
    assert 0 <= sum(lane.unwrapped.steps for lane in env.envs) - 1003 <= 2 * (lanes - 1)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", [*LOCAL, "async SameStep"])
@pytest.mark.parametrize("masked", [shop.InfoMaskShop, shop.MethodMaskShop])
def test_the_shop_is_learned_within_its_masks(kind, masked):
    with closing(KINDS[kind](lambda: gym.wrappers.TimeLimit(masked(), 7))) as env:
        agent = PiLearningAgent(seed=0).learn(env, 12_000)
    assert (agent.access, agent.gamma) == ("trajectories", None)
    assert gap(shop.table(masked=True), agent.policy) <= 0.05
    assert not any("hidden state" in reason for reason in agent.report.reasons)


@pytest.mark.parametrize("kind", LOCAL)
def test_masks_follow_an_action_wrapper_in_each_lane(kind):
    def make():
        space = gym.spaces.Discrete(4)
        return gym.wrappers.TransformAction(shop.MethodMaskShop(), lambda a: 3 - a, space)

    agent = PiLearningAgent(seed=0).learn(LOCAL[kind](make), 6000)
    assert gap(shop.table(masked=True), agent.policy[:, ::-1]) <= 0.05


@pytest.mark.parametrize("agent_class", [PiLearningAgent, ModelBasedAgent])
@pytest.mark.parametrize("make", [gym.make_vec, baselines])
def test_an_id_made_the_usual_way_is_learned_alike_under_a_seed(make, agent_class):
    first, second = (agent_class(seed=0).learn(make(CLIFF, 4), 6000) for _ in range(2))
    np.testing.assert_array_equal(first.visits, second.visits)
    assert first.h[36] == pytest.approx(-(1 - 0.99**13) / 0.01, abs=0.1)


def test_reset_options_reach_lanes_that_are_reset_by_hand_and_are_refused_elsewhere():
    learn = partial(PiLearningAgent(seed=0).learn, total_timesteps=200, reset_options={"rung": 2})
    with pytest.raises(ValueError, match="resets its envs itself"):
        learn(LOCAL["NextStep"](Ladder))
    assert np.flatnonzero(learn(LOCAL["Disabled"](Ladder)).visits.any(axis=1)).tolist() == [2, 3]


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", ["SB3", "NextStep", "async NextStep"])
def test_memory_in_a_lane_is_doubted(kind):
    env = KINDS[kind](lambda: gym.wrappers.StickyAction(shop.Shop(), 0.25))
    with closing(env), pytest.warns(UserWarning, match="StickyAction.*hidden state"):
        PiLearningAgent(seed=0).learn(env, 100)


@pytest.mark.parametrize("norm_reward", [False, True])
def test_vec_normalize_is_doubted_only_if_it_normalises(norm_reward):
    normalize = pytest.importorskip("stable_baselines3.common.vec_env").VecNormalize
    env = normalize(baselines(shop.Shop), norm_obs=False, norm_reward=norm_reward)
    with warnings.catch_warnings(record=True):
        doubts = open_trajectories(env, np.random.default_rng(0)).doubts
    assert ["VecNormalize" in doubt for doubt in doubts] == [True] * norm_reward


def test_what_a_vector_env_cannot_give_is_refused():
    with pytest.raises(ValueError, match="continuous"):
        PiLearningAgent(seed=0).learn(gym.make_vec("CartPole-v1", 4), 5000)
    with pytest.raises(ValueError, match="must start from any state"):
        PiLearningAgent(seed=0).learn(gym.make_vec("FrozenLake-v1", 2), epsilon=0.1)
