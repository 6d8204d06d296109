import csv
import inspect
import os
import re
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym import PiLearningAgent, agents

pytest.importorskip("stable_baselines3")
from stable_baselines3.common import callbacks, logger
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "error",
        "ignore::pilearn_gym.UnsettledWarning",
        "ignore:The env set `terminated`",
        "ignore:rich is experimental",
    ),
]
FOREST = "pilearn/Forest-v0"


def test_evaluate_policy_on_taxi():
    agent = PiLearningAgent(seed=0).learn(gym.make("Taxi-v4"))
    mean, _ = evaluate_policy(agent, make_vec_env("Taxi-v4", 4, seed=0), n_eval_episodes=1000)
    assert mean == pytest.approx(7.93, abs=0.25)


def test_evaluate_policy_on_a_tuple_space():
    agent = PiLearningAgent(seed=0).learn(gym.make("Blackjack-v1"), 30_000)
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


SCRIPT = """
import sys
import gymnasium as gym
from pilearn_gym import PiLearningAgent as PPO

model = PPO("MlpPolicy", gym.make("FrozenLake-v1", is_slippery=False), verbose=1, seed=0)
model.learn(total_timesteps=10_000, log_interval=4, tb_log_name="a", reset_num_timesteps=False)
model.save("lake")
model = PPO.load("lake", env=gym.make("FrozenLake-v1", is_slippery=False))
vec_env = model.get_env()
obs, total = vec_env.reset(), 0
for _ in range(60):
    action, _states = model.predict(obs, deterministic=True)
    obs, rewards, dones, infos = vec_env.step(action)
    total += rewards[0]
print(int(total), infos[0]["terminal_observation"], obs, "torch" in sys.modules)
"""


def test_the_usual_script_runs_without_torch(tmp_path):
    script = f"import os; os.chdir({str(tmp_path)!r}); import sys; sys.path[0] = {os.getcwd()!r}"
    lines = subprocess.check_output([sys.executable, "-c", script + SCRIPT], text=True).splitlines()
    assert re.findall(r"total_timesteps=(\d+)", " ".join(lines)) == ["8192", "10000"]
    assert lines[1].endswith(f"train/estimated_value={0.99**5:.6g}")
    assert lines[-1] == "10 15 [0] False"  # the goal is six steps away


@pytest.mark.parametrize("name", sorted(agents.NAMED.keys() - {"pi-paper"}))
def test_every_agent_takes_sb3s_form(name):
    model = agents.NAMED[name](policy="MlpPolicy", env=gym.make(FOREST), verbose=1, seed=0)
    assert model.learn(3000).logger.name_to_value["time/total_timesteps"] == 3000
    assert (model.observation_space.n, model.action_space.n, model.env.num_envs) == (3, 2, 1)


@pytest.mark.parametrize("name", ["PPO", "A2C", "DQN", "MaskablePPO", "TRPO", "QRDQN"])
def test_every_argument_of_sb3_is_taken_or_named_in_a_warning(name):
    sb3 = sys.modules["stable_baselines3"]
    algorithm = getattr(sb3, name, None) or getattr(pytest.importorskip("sb3_contrib"), name)
    defaults = {key: p.default for key, p in inspect.signature(algorithm).parameters.items()}
    defaults |= {"policy": "MlpPolicy", "env": FOREST}
    with pytest.warns(UserWarning, match="ignores learning_rate.*device") as caught:
        model = PiLearningAgent(**defaults)
    assert (model.learn(500).gamma, caught[0].filename) == (0.99, __file__)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: PiLearningAgent(gama=0.9), TypeError, "Did you mean 'gamma'"),
        (lambda: PiLearningAgent().learn(FOREST, 9, log_intervall=1), TypeError, "'log_interval'"),
        (lambda: PiLearningAgent().learn(FOREST, 9, log_interval=0), ValueError, "log_interval"),
        (lambda: PiLearningAgent().learn(FOREST, 9, use_masking=False), ValueError, "always"),
        (lambda: PiLearningAgent(gym.make(FOREST)), TypeError, "env="),
    ],
)
def test_wrong_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_callbacks_that_need_single_steps_say_so():
    for callback in callbacks.StopTrainingOnMaxEpisodes(5), lambda names, _: names["dones"]:
        with pytest.raises((ValueError, KeyError), match="need not form episodes"):
            PiLearningAgent().learn(FOREST, 500, callback=callback)


def test_the_count_is_reset_only_when_asked_and_nothing_is_forgotten():
    def twice(**options):
        model = PiLearningAgent("MlpPolicy", "pilearn/Garnet-v0", seed=0).learn(3000)
        model.predict(0)
        return model.learn(3000, **options)

    plain, kept, reset = twice(), twice(reset_num_timesteps=False), twice(reset_num_timesteps=True)
    assert [model.num_timesteps for model in (plain, kept, reset)] == [6000, 6000, 3000]
    np.testing.assert_array_equal([kept.h, reset.h], [plain.h, plain.h])
    states = np.arange(len(plain.h))
    np.testing.assert_array_equal(reset.predict(states)[0], plain.policy.argmax(axis=1))


@pytest.mark.parametrize("env", ["pilearn/Garnet-v0", "Blackjack-v1"])
def test_logging_does_not_change_what_is_learned(env):
    quiet, loud = (PiLearningAgent(seed=0, verbose=level).learn(env, 9000) for level in (0, 1))
    np.testing.assert_array_equal(quiet.h, loud.h)


def test_set_random_seed_fixes_the_result():
    first, second = PiLearningAgent(), PiLearningAgent()
    for model in first, second:
        model.set_random_seed(3)
        model.learn("pilearn/Garnet-v0", 3000)
    np.testing.assert_array_equal(first.h, second.h)


class Tally(callbacks.BaseCallback):
    def _on_step(self):
        for value in (1, 2, 6):
            self.logger.record_mean("own/mean", value)
        return True

    def _on_rollout_end(self):
        self.logger.record("own/rollout", self.model.num_timesteps)


def test_sb3s_logger_gets_the_progress_and_the_callbacks_records(tmp_path):
    model = PiLearningAgent("MlpPolicy", FOREST, seed=0)
    model.learn(2500, callback=Tally())
    assert model.logger.name_to_value["own/mean"] == pytest.approx(3)
    assert model.logger.name_to_value["own/rollout"] == 2500

    model.set_logger(logger.configure(str(tmp_path), ["csv"]))
    every = [Tally(), callbacks.LogEveryNTimesteps(7000)]
    model.learn(20_000, callback=every, log_interval=1000, reset_num_timesteps=True)
    model.logger.close()
    rows = list(csv.DictReader((tmp_path / "progress.csv").read_text().splitlines()))
    assert [int(row["time/total_timesteps"]) for row in rows] == [7000, 14_000, 20_000]
    assert float(rows[-1]["train/estimated_value"]) == pytest.approx(3.24, abs=0.1)
    assert float(rows[-1]["own/mean"]) == pytest.approx(3)


@pytest.mark.filterwarnings("default")
def test_tensorboard(tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    model = PiLearningAgent("MlpPolicy", FOREST, tensorboard_log=tmp_path, seed=0)
    model.learn(4096, tb_log_name="run").learn(2000, tb_log_name="run")
    model.learn(2000, tb_log_name="run", reset_num_timesteps=True)
    for name, steps in {"run_1": [2048, 4096, 6096], "run_2": [2000]}.items():
        values = (
            events.EventAccumulator(str(tmp_path / name)).Reload().Scalars("train/estimated_value")
        )
        assert sorted(event.step for event in values) == steps
        assert values[-1].value == pytest.approx(3.24, abs=0.3)


def test_sb3s_progress_bar_ends_at_the_total():
    pytest.importorskip("rich")
    model = PiLearningAgent("MlpPolicy", FOREST, seed=0).learn(5000)
    bar, seen = callbacks.ProgressBarCallback(), []
    model.learn(200_000, callback=[bar, lambda _: seen.append((bar.pbar.n, bar.pbar.total))])
    assert (seen[0], seen[-1]) == ((1000, 200_000), (200_000, 200_000))


def test_with_a_vector_env_a_call_is_a_step_of_all_its_envs(tmp_path):
    model = PiLearningAgent("MlpPolicy", make_vec_env("FrozenLake-v1", 4, seed=0), seed=0)
    model.learn(2400, callback=callbacks.CheckpointCallback(1000 // 4, tmp_path))
    assert {path.name for path in tmp_path.iterdir()} == {
        f"rl_model_{n}_steps.zip" for n in (1000, 2000)
    }
    assert model.get_env().num_envs == model.n_envs == 4
