import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common import callbacks
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from pilearn_gym import PiLearningAgent

pytestmark = pytest.mark.filterwarnings("error")


def test_evaluate_policy_on_taxi():
    agent = PiLearningAgent(seed=0).learn(gym.make("Taxi-v4"))
    mean, _ = evaluate_policy(agent, make_vec_env("Taxi-v4", 4, seed=0), n_eval_episodes=1000)
    assert mean == pytest.approx(7.93, abs=0.25)


def test_evaluate_policy_on_a_tuple_space():
    agent = PiLearningAgent(seed=0).learn(gym.make("Blackjack-v1"), 10_000)
    assert evaluate_policy(agent, make_vec_env("Blackjack-v1", 3, seed=0), 900)[0] > -0.25


def test_frequencies_count_samples(tmp_path):
    lake = gym.make("FrozenLake-v1")
    evaluation = callbacks.EvalCallback(
        Monitor(gym.make("FrozenLake-v1")),
        eval_freq=30_001,
        log_path=tmp_path,
        best_model_save_path=tmp_path,
        verbose=0,
    )
    checkpoints = callbacks.CheckpointCallback(40_000, tmp_path)
    timed = callbacks.EveryNTimesteps(33_333, callbacks.CheckpointCallback(1, tmp_path, "timed"))
    together = [evaluation, callbacks.CallbackList([checkpoints, timed])]
    agent = PiLearningAgent(seed=0).learn(lake, 100_000, callback=together)

    assert evaluation.evaluations_timesteps == [30_001, 60_002, 90_003]
    assert agent.logger.name_to_value["eval/mean_reward"] == evaluation.last_mean_reward
    assert {path.name for path in tmp_path.glob("*_steps.zip")} == {
        *(f"rl_model_{n}_steps.zip" for n in (40_000, 80_000)),
        *(f"timed_{n}_steps.zip" for n in (33_333, 66_666, 99_999)),
    }
    assert PiLearningAgent.load(tmp_path / "best_model").num_timesteps % 30_001 == 0
    resumed = PiLearningAgent.load(tmp_path / "rl_model_40000_steps.zip").learn(lake, 60_000)
    np.testing.assert_array_equal(resumed.h, agent.h)


def test_a_reward_threshold_stops_the_run():
    stop = callbacks.StopTrainingOnRewardThreshold(100)
    river = Monitor(gym.make("pilearn/RiverSwim-v0"))
    evaluation = callbacks.EvalCallback(river, stop, eval_freq=5000, verbose=0)
    assert (
        PiLearningAgent(seed=0).learn("pilearn/RiverSwim-v0", callback=evaluation).num_timesteps
        == 5000
    )


def test_a_users_own_callback_sees_its_multiples():
    class Notes(callbacks.BaseCallback):
        check_freq = 777

        def __init__(self):
            super().__init__()
            self.seen = []

        def _on_step(self):
            if self.n_calls % self.check_freq == 0 or self.n_calls % 1000 == 0:
                self.seen.append(self.num_timesteps)
            return True

    notes = Notes()
    PiLearningAgent().learn("pilearn/Forest-v0", 2100, callback=notes)
    assert notes.seen == [777, 1000, 1554, 2000]
