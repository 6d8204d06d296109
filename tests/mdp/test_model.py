import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

from pilearn_gym import ContinuingWrapper, TabularMDP, diagnose, evaluate, solve
from pilearn_gym.envs import problems
from tests.references import dense
from tests.versions import needs_fickle_taxi

RNG = np.random.default_rng(0)
P = RNG.dirichlet(np.ones(4), size=(4, 3))
R = RNG.random((4, 3, 4))


@pytest.mark.parametrize(
    "layout",
    [
        lambda x: x,
        lambda x: x.transpose(1, 0, 2),
        lambda x: x.transpose(0, 2, 1),
        lambda x: x.tolist(),
        lambda x: sparse.csr_matrix(x.reshape(12, 4)),
        lambda x: [sparse.coo_array(x[:, a]) for a in range(3)],
        lambda x: [x[:, a] for a in range(3)],
    ],
)
def test_every_layout_gives_the_same_model(layout):
    got_P, got_R = dense(TabularMDP.from_arrays(layout(P), layout(R)))
    np.testing.assert_allclose(got_P, P)
    np.testing.assert_allclose(got_R, (P * R).sum(axis=2))


def test_rewards_by_state_and_by_pair():
    by_state = TabularMDP.from_arrays(P, R[:, 0, 0]).expected_rewards
    np.testing.assert_allclose(by_state, R[:, :1, 0].repeat(3, axis=1))
    np.testing.assert_allclose(TabularMDP.from_arrays(P, R[:, :, 0]).expected_rewards, R[:, :, 0])


def test_a_cube_needs_its_action_axis():
    cube = RNG.dirichlet(np.ones(3), size=(3, 3))
    with pytest.raises(ValueError, match="ambiguous"):
        TabularMDP.from_arrays(cube, np.zeros(3))
    got, _ = dense(TabularMDP.from_arrays(cube, np.zeros(3), action_axis=0))
    np.testing.assert_allclose(got, cube.transpose(1, 0, 2))


@pytest.mark.filterwarnings("error")
def test_float32_thirds_pass_quietly():
    mdp = TabularMDP.from_arrays(np.full((3, 3), 1 / 3, np.float32), np.zeros(3))
    np.testing.assert_allclose(mdp.probabilities, 1 / 3, rtol=1e-15)


@pytest.mark.filterwarnings("error")
def test_a_probability_that_rounding_took_below_zero_is_zero():
    rest = 1 - 0.55 - 0.45
    assert rest < 0

    def outcomes(state, _):
        return [(0.55, 0, 0), (0.45, 1, 0), (rest, state + 1, 0), (rest, 0, -np.inf)]

    searched = TabularMDP.from_function(outcomes, 0, [0])
    np.testing.assert_allclose(dense(searched)[0][:, 0], [[0.55, 0.45]] * 2)
    typed = TabularMDP.from_arrays([[0.55, 0.45, rest]] * 3, np.zeros(3))
    assert typed.next_states.tolist() == [0, 1] * 3


@pytest.mark.parametrize("third", [0.333, 0.33])
def test_coarse_rounding_warns(third):
    with pytest.warns(UserWarning, match="rounding"):
        mdp = TabularMDP.from_arrays(np.full((3, 3), third), np.zeros(3))
    np.testing.assert_allclose(mdp.probabilities, 1 / 3, rtol=1e-15)


@pytest.mark.parametrize(
    ("row", "reward", "message"),
    [
        ([0.5, 0.575], 0, "state 1, action 0 sum to 1.075"),
        ([0.9, 0.09], 0, "sum to 0.99"),
        ([1.5, -0.5], 0, "state 1, action 0 is -0.5"),
        ([np.nan, 1], 0, "state 1, action 0 is nan"),
        ([0, 1], np.nan, "reward of state 1, action 0 is nan"),
        ([0, 1], np.inf, "is inf"),
        ([0, 0], 0, "State 1 has no action"),
    ],
)
def test_wrong_numbers_are_named(row, reward, message):
    with pytest.raises(ValueError, match=message):
        TabularMDP.from_arrays([[1, 0], row], [0, reward])


@pytest.mark.parametrize("successor", [-1, 0.5, 10**12, 5, 9 * 10**7])
def test_a_stray_index_is_refused(successor):
    with pytest.raises(ValueError, match=r"whole numbers|no action"):
        TabularMDP.from_transitions([0], [0], [successor], [1], [0])


@pytest.mark.parametrize("start", [4, -1, [0.5, 0.6, 0, 0], [1, 0]])
def test_a_wrong_start_is_refused(start):
    with pytest.raises(ValueError, match="start"):
        TabularMDP.from_arrays(P, R, start=start)


def test_three_ways_to_bar_an_action():
    moves, rewards, mask = P.copy(), np.zeros((4, 3)), np.ones((4, 3), bool)
    moves[0, 1], rewards[1, 2], mask[2, 0] = 0, -np.inf, False
    mdp = TabularMDP.from_arrays(moves, rewards, mask=mask)
    assert np.argwhere(~mdp.mask).tolist() == [[0, 1], [1, 2], [2, 0]]
    with pytest.raises(ValueError, match="masked action 1 in state 0"):
        evaluate(mdp, [1, 1, 1, 1])


def test_a_state_that_only_ends_episodes_needs_no_action():
    assert solve(TabularMDP.from_transitions([0], [0], [1], [1], [5], terminated=[True])).value == 5


@pytest.mark.slow
def test_a_million_states_stay_sparse():
    n = 10**6
    ring = sparse.csr_array((np.ones(n), np.roll(np.arange(n), -1), np.arange(n + 1)))
    tracemalloc.start()
    mdp = TabularMDP.from_arrays(ring, np.arange(n) % 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 250 * n
    assert solve(mdp).value == pytest.approx(0.5)


def test_the_arrays_are_read_only_and_the_inputs_untouched():
    moves = P * (1 + 1e-8)
    mdp = TabularMDP.from_arrays(moves, R)
    np.testing.assert_array_equal(moves, P * (1 + 1e-8))
    with pytest.raises(ValueError, match="read-only"):
        mdp.next_states[0] = 99


def test_mixing_actions_blends_rows_and_restores_ergodicity():
    mixed, _ = dense(TabularMDP.from_arrays(P, R).mix_actions(0.3))
    np.testing.assert_allclose(mixed, 0.7 * P + 0.3 * P.mean(axis=1, keepdims=True))
    river = problems.river_swim()
    assert (diagnose(river).ergodic, diagnose(river.mix_actions(0.1)).ergodic) == (False, True)


def test_termination_ends_taxis_false_cycle():
    with pytest.warns(UserWarning, match="gamma=1"):
        solution = solve(TabularMDP.from_env(gym.make("Taxi-v4")))
    assert solution.gamma == 0.99
    assert solution.state_values.max() == 20


def test_cliff_walking_by_hand():
    env = gym.make("CliffWalking-v1")
    assert solve(TabularMDP.from_env(env), 0.99).value == pytest.approx(-(1 - 0.99**13) / 0.01)
    assert solve(TabularMDP.from_env(ContinuingWrapper(env))).value == pytest.approx(-1)


@needs_fickle_taxi
def test_a_table_that_leaves_out_hidden_state_is_refused():
    with pytest.raises(ValueError, match="fickle"):
        TabularMDP.from_env(gym.make("Taxi-v4", fickle_passenger=True))


def test_a_table_that_may_lie_is_refused():
    class Doubled(type(gym.make("FrozenLake-v1").unwrapped)):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, 2 * reward, *rest

    for env, reason in [
        (gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), abs), "TransformReward"),
        (gym.make("Blackjack-v1"), "no transition table"),
        (Doubled(), "overrides"),
    ]:
        with pytest.raises(ValueError, match=reason):
            TabularMDP.from_env(env)


@pytest.mark.parametrize("paid", [1.0, 2.0])
def test_an_unfamiliar_toy_text_table_is_checked_against_step(paid):
    class Toy(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(2, start=5), gym.spaces.Discrete(1)

        def __init__(self):
            self.P = {5: {0: [(1.0, 6, 1.0, False)]}, 6: {0: [(1.0, 5, 1.0, False)]}}

        def reset(self, *, seed=None, options=None):
            self.s = 6
            return self.s, {}

        def step(self, action):
            self.s = 11 - self.s
            return self.s, paid, False, False, {}

    if paid == 1:
        assert TabularMDP.from_env(Toy()).start.tolist() == [0, 1]
    else:
        with pytest.raises(ValueError, match="P is wrong"):
            TabularMDP.from_env(Toy())


def test_a_stray_action_under_the_size_limit_is_refused():
    with pytest.raises(ValueError, match="stray index"):
        TabularMDP.from_transitions([0, 0], [0, 90_000_000], [0, 0], [1, 1], [1, 1])
