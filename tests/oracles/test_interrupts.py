"""Ctrl-C before any line leaves whole whatever outlives the oracle: the numbering, and the env."""

import itertools
import sys

import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym.envs.description import without_time_limits
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.oracles import trajectories
from pilearn_gym.oracles.access import open_trajectories
from tests.oracles.drawing import draw, opened
from tests.oracles.test_outside_envs import Queue
from tests.oracles.test_steering import Die, settable

BOX = gym.spaces.Box(0, np.inf, (1,), np.int64)


def interrupted(make, work, files):
    """Yield a new `make()` for each line of these files, after `work` was interrupted there."""
    for due in itertools.count():
        subject, lines = make(), itertools.count()

        def trace(frame, event, _, due=due, lines=lines):
            if event == "line" and next(lines) == due:
                raise KeyboardInterrupt
            return trace if frame.f_code.co_filename.endswith(files) else None

        before = sys.gettrace()
        sys.settrace(trace)
        try:
            work(subject)
        except KeyboardInterrupt:
            pass
        else:
            assert due > 5
            return
        finally:
            sys.settrace(before)
        yield subject


def test_no_two_states_ever_share_a_number():
    elements = np.arange(4)[:, None]

    def number(codec):
        return list(map(codec.quick_encoder(), elements[:2]))

    for codec in interrupted(lambda: Codec.of(BOX, "observation"), number, "met.py"):
        saved = Codec.restore(*codec.dump())
        assert codec.encode(elements).max() == saved.size - 1
        numbers = list(map(codec.quick_encoder(), elements[::-1]))
        assert sorted(numbers) == [0, 1, 2, 3]
        assert codec.decode(numbers).tolist() == elements[::-1].tolist()


def test_every_numbered_state_has_a_row(monkeypatch):
    monkeypatch.setattr(trajectories, "_FIRST_ROWS", 2)
    monkeypatch.setattr("pilearn_gym.oracles.stepping._START_DRAWS", 2)

    def make():
        return open_trajectories(Queue(BOX), np.random.default_rng(0))

    def fill(oracle):
        while oracle.states.size < 3:
            oracle.act(1)

    for oracle in interrupted(make, fill, "trajectories.py"):
        assert oracle.states.size <= len(oracle.mask) == len(oracle.start)


def test_an_env_keeps_its_own_generator():
    oracle = opened(settable(die := Die()))
    own = die.alias = die.np_random
    for _ in interrupted(lambda: oracle, lambda oracle: draw(oracle, 2), "placing.py"):
        assert die.np_random is die.alias is own


def test_an_env_keeps_its_time_limit():
    def lift(env):
        with without_time_limits(env):
            assert env._max_episode_steps > 7

    env = gym.wrappers.TimeLimit(Die(), 7)
    with pytest.raises(KeyboardInterrupt), without_time_limits(env):
        raise KeyboardInterrupt
    lift(env)
    assert env._max_episode_steps == 7
