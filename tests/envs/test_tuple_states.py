import pickle

import gymnasium as gym
import numba
import numpy as np
import pytest

from pilearn_gym import PiLearningAgent, SimulatorEnv

SHAPE = 3, 4
every_kind = pytest.mark.parametrize("kind", ["plain", "vectorized", "compiled"])


def make(kind, simulate, shape=SHAPE, **options):
    function = numba.njit(simulate) if kind == "compiled" else simulate
    return SimulatorEnv(function, shape, 2, vectorized=kind == "vectorized", **options)


def walk(state, action, rng):
    """Action 1 goes along the row, and pays 1 in the last column. Action 0 goes down."""
    row, column = state
    return ((row + 1 - action) % 3, (column + action) % 4), 1.0 * (column == 3) * action


@every_kind
def test_states_come_and_go_as_tuples(kind):
    env = make(kind, walk, start=(1, 2))
    assert (env.observation_space, env.shape) == (gym.spaces.MultiDiscrete(SHAPE), SHAPE)
    assert env.reset(seed=0)[0].tolist() == [1, 2]
    assert [env.step(action)[0].tolist() for action in (1, 0, 0)] == [[1, 3], [2, 3], [0, 3]]
    successors, rewards, _ = env.sample([(2, 3), (0, 0)], 1)
    assert (successors.tolist(), rewards.tolist()) == ([[2, 0], [0, 1]], [1, 0])
    twin = pickle.loads(pickle.dumps(env))
    assert twin.step(1)[:2] == (pytest.approx([0, 0]), 1)

    agent = PiLearningAgent(seed=0).learn(env, 5000)
    assert agent.access == f"{kind} simulator".removeprefix("plain ")
    assert agent.policy[:, 1].all()


@every_kind
@pytest.mark.parametrize("wrong", [4, 0.5])
def test_a_component_out_of_range_does_not_wrap_into_another_state(kind, wrong):
    env = make(kind, lambda state, action, rng: ((0 * action, wrong * (state[0] == 1)), 0.0))
    message = rf"state \(1, \d\), action \d the next state is \(0, {wrong}\).*\(2, 3\)"
    with pytest.raises(ValueError, match=message):
        PiLearningAgent(seed=0).learn(env, 1000)


@every_kind
def test_a_state_of_the_wrong_length(kind):
    with pytest.raises(ValueError, match=r"tuples? of"):
        make(kind, lambda state, action, rng: (state[:1], 0.0)).sample((0, 0), 0)


@pytest.mark.parametrize("kind", ["plain", "compiled"])
def test_a_next_state_may_be_an_array_and_may_terminate(kind):
    env = make(kind, lambda state, action, rng: (np.array([2, state[0]]), 1, state[1] == 3))
    successors, _, terminated = env.sample([(1, 0), (0, 3)], 0)
    assert (successors.tolist(), terminated.tolist()) == ([[2, 1], [2, 0]], [False, True])


@every_kind
def test_a_state_with_no_action_is_never_sampled_and_never_entered(kind):
    mask = np.ones((*SHAPE, 2), bool)
    mask[1] = False
    with pytest.raises(ValueError, match=r"\(0, 2\), action 0 the next state is \(1, 2\), where"):
        make(kind, walk, mask=mask).sample((0, 2), 0)
    mask[0, :, 0] = False
    agent = PiLearningAgent(seed=0).learn(make(kind, walk, mask=mask), 5000)
    assert agent.policy.reshape(mask.shape)[0, :, 1].all()


@every_kind
def test_a_move_that_terminates_may_enter_a_state_with_no_action(kind):
    env = make(kind, lambda state, action, rng: (state + 1, 5.0, True), 2, mask=[[1, 1], [0, 0]])
    env.reset()
    assert [env.step(0)[:3] for _ in range(2)] == [(1, 5, True), (1, 0, True)]


def test_a_start_may_be_a_distribution_over_the_grid():
    chances = np.zeros(SHAPE)
    chances[2, 1] = 1
    assert make("plain", walk, start=chances).reset()[0].tolist() == [2, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": (0, 4)}, r"start must be from \(0, 0\) to \(2, 3\)"),
        ({"mask": np.ones((4, 3, 2))}, r"\(3, 4, 2\) or \(12, 2\)"),
        ({"mask": np.zeros((12, 2))}, r"\(0, 0\) has no action"),
        ({"shape": (3, 0)}, "n_states"),
        ({"shape": ()}, "n_states"),
        ({"shape": (10**10, 10**10)}, "size limit"),
    ],
)
def test_wrong_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        make("plain", walk, **options)
