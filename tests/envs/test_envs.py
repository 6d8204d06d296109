import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pilearn_gym import ContinuingWrapper, GenerativeWrapper, SimulatorEnv, TabularEnv, TabularMDP
from pilearn_gym.envs import problems
from pilearn_gym.envs.spaces import Codec
from tests import shop


@given(st.lists(st.integers(1, 50), min_size=2, max_size=12))
def test_draws_follow_the_table_with_reward_and_successor_together(weights):
    n, chances = len(weights), np.divide(weights, sum(weights))
    mdp = TabularMDP.from_transitions(
        [0] * n + [1], [0] * (n + 1), [k % 2 for k in range(n + 1)], [*chances, 1], range(n + 1),
        terminated=[k == 1 for k in range(n + 1)],
    )  # fmt: skip
    env = TabularEnv(mdp)
    env.reset(seed=sum(weights))
    successors, rewards, terminated = env.sample(np.zeros(50_000, int), 0)
    assert (successors == rewards % 2).all()
    assert (terminated == (rewards == 1)).all()
    assert stats.chisquare(np.bincount(rewards.astype(int)), 50_000 * chances).pvalue > 1e-5


def test_reset_and_step_draw_afresh_each_time():
    env = gym.make("pilearn/RiverSwim-v0")
    env.reset(seed=0)
    successors = [(env.reset(options={"state": 3}), env.step(1)[0])[1] for _ in range(4000)]
    assert stats.chisquare(np.bincount(successors)[2:], [200, 2400, 1400]).pvalue > 1e-3


def test_a_barred_action_steps_as_the_first_allowed_one_but_is_never_sampled():
    env = TabularEnv(problems.maintenance())
    _, info = env.reset(options={"state": 4})
    assert info["action_mask"].tolist() == [1, 0]
    assert env.step(1)[:2] == (5, -10.0)
    with pytest.raises(ValueError, match="masked in state 4"):
        env.sample([1, 4], [1, 1])


@pytest.mark.parametrize("wrong", [-1, 99, 0.5, "a", None])
def test_indices_out_of_range_never_reach_compiled_code(wrong):
    env = TabularEnv(problems.forest())
    env.reset()
    for call in (
        env.step,
        lambda x: env.sample([x], [0]),
        lambda x: env.reset(options={"state": x}),
    ):
        with pytest.raises(ValueError, match="is not in the"):
            call(wrong)


@pytest.mark.filterwarnings("ignore:.*(unwrapped version|render modes)")
@pytest.mark.parametrize(
    "make",
    [
        lambda: SimulatorEnv(shop.simulate, 8, 4, mask=shop.MASK),
        lambda: SimulatorEnv(shop.simulate, 8, 4, vectorized=True),
        lambda: SimulatorEnv(shop.simulate_compiled, 8, 4, start=np.full(8, 1 / 8)),
        lambda: SimulatorEnv(lambda state, action, rng: (state[::-1], 0.0), (3, 3), 2),
        lambda: GenerativeWrapper(shop.Shop(), shop.set_stock),
        lambda: ContinuingWrapper(gym.make("FrozenLake-v1")),
    ],
)
def test_simulators_and_wrappers_are_proper_envs(make):
    check_for_sb3 = pytest.importorskip("stable_baselines3.common.env_checker").check_env

    check_env(make(), skip_render_check=True)
    check_for_sb3(make())
    assert make().reset(seed=0)[0] in make().observation_space


def test_continuing_wrapper_restarts_and_still_truncates():
    env = ContinuingWrapper(gym.make("FrozenLake-v1", desc=["SG"], is_slippery=False))
    env.reset(seed=0)
    steps = [env.step(2)[:4] for _ in range(100)]
    assert steps == [(0, 1, False, False)] * 99 + [(0, 1, False, True)]


@given(
    st.lists(st.tuples(st.integers(1, 4), st.integers(-3, 3)), min_size=1, max_size=3),
    st.booleans(),
)
def test_elements_are_numbered_in_order(parts, as_tuple):
    sizes, starts = zip(*parts, strict=True)
    space = gym.spaces.MultiDiscrete(sizes, start=starts)
    if as_tuple:
        space = gym.spaces.Tuple([gym.spaces.Discrete(n, start=k) for n, k in parts])
    codec = Codec.of(space, "observation")
    for number, element in enumerate(itertools.product(*(range(k, k + n) for n, k in parts))):
        assert codec.encode_one(element) == codec.quick_encoder()(codec.decode(number)) == number
        assert codec.decode(number) in space
    numbers = np.arange(codec.size)
    np.testing.assert_array_equal(codec.encode(codec.decode(numbers)), numbers)
