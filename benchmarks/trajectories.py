"""Learning along trajectories: other people's envs against Q-learning, and deep problems."""

import time
from functools import partial

import gymnasium as gym
import joblib
import numpy as np

from benchmarks import q_learning as rival
from benchmarks.outside_envs import ENVS
from benchmarks.report import QUICK, table
from pilearn_gym import PiLearningAgent, TabularEnv, evaluate
from pilearn_gym._warnings import without_warnings
from pilearn_gym.agents import ModelBasedAgent
from pilearn_gym.envs import problems
from pilearn_gym.exact.solvers import GapScale

LONGEST_EPISODE = 1000  # for scoring, in an env with no time limit
STEPS, TUNING_SEED = 100_000, 100


class OnlyEpisodes(gym.Env):
    """Leaves no way to choose a state, and may cut episodes short."""

    def __init__(self, env, limit=None):
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self._step, self._reset, self._limit = env.step, env.reset, limit

    def reset(self, *, seed=None, options=None):
        self._age = 0
        return self._reset(seed=seed)

    def step(self, action):
        self._age += 1
        observation, reward, terminated, _, info = self._step(action)
        return observation, reward, terminated, self._age == self._limit, info


class Stopwatch(OnlyEpisodes):
    """Adds up the time that is spent inside an env."""

    seconds = 0.0

    def __init__(self, env):
        super().__init__(env)
        self.step, self.reset = partial(self._timed, env.step), partial(self._timed, env.reset)

    def _timed(self, call, *arguments, **options):
        began = time.perf_counter()
        result = call(*arguments, **options)
        self.seconds += time.perf_counter() - began
        return result


def score(name, choose):
    """The mean return of whole episodes, from the same seed for every policy."""
    make, episodes = ENVS[name]
    env, total, choices = make(), 0.0, {}
    env.reset(seed=12345)
    for _ in range(episodes):
        observation, _ = env.reset()
        for _ in range(LONGEST_EPISODE):
            if (seen := rival.key(observation)) not in choices:
                choices[seen] = choose(observation)
            observation, reward, terminated, truncated, _ = env.step(choices[seen])
            total += reward
            if terminated or truncated:
                break
    return total / episodes


def ours(name, make, steps, seed):
    with without_warnings():
        agent = make(seed=seed).learn(ENVS[name][0](), steps)
        found = score(name, lambda observation: agent.predict(observation)[0])
    return found, agent.num_timesteps, agent.report.settled


def theirs(name, settings, steps, seed):
    with without_warnings():
        return score(name, rival.q_learning(ENVS[name][0](), int(steps), seed, **settings))


def _mean_and_error(scores):
    return f"{np.mean(scores):.4g} ± {np.std(scores, ddof=1) / len(scores) ** 0.5:.2g}"


def _against_q_learning(name):
    """Each family is tuned on this env at STEPS, on a seed of its own, and gets our steps."""
    tuned = [
        max(family, key=lambda settings: theirs(name, settings, STEPS, TUNING_SEED))
        for family in (rival.CONSTANT, rival.FALLING)
    ]
    rows = []
    for steps, seeds in ((STEPS, range(2)),) if QUICK else ((STEPS, range(3)), (None, range(2))):
        runs = [ours(name, PiLearningAgent, steps, seed) for seed in seeds]
        scores, spent, settled = zip(*runs, strict=True)
        rivals = ([theirs(name, best, spent[seed], seed) for seed in seeds] for best in tuned)
        budget = f"{int(np.mean(spent)):,}" + " (default)" * (steps is None)
        cells = map(_mean_and_error, (scores, *rivals))
        rows.append((name, budget, *cells, f"{sum(settled)} of {len(seeds)}"))
    return rows


def outside_envs():
    names = ("KrakenCrossing", "ICU-Sepsis") if QUICK else ENVS
    jobs = (joblib.delayed(_against_q_learning)(name) for name in names)
    rows = (row for some in joblib.Parallel(-1, return_as="generator")(jobs) for row in some)
    header = "env", "steps", "π", "Q-learning, constant", "Q-learning, falling", "π settled"
    table("Other people's envs", header, rows)


def _deep_gap(mdp, make, seed):
    with without_warnings():
        agent = make(seed=seed).learn(OnlyEpisodes(TabularEnv(mdp)), 200_000, progress_bar=False)
    return GapScale(mdp).gap(evaluate(mdp, agent.policy).value)


def deep_problems():
    def worst(mdp, make):
        jobs = (joblib.delayed(_deep_gap)(mdp, make, seed) for seed in range(2 if QUICK else 8))
        return f"{max(joblib.Parallel(n_jobs=-1)(jobs)):.4f}"

    deep = {"RiverSwim, 90 states": problems.river_swim(90), "ServiceRate": problems.service_rate()}
    rows = (
        (k, worst(mdp, PiLearningAgent), worst(mdp, ModelBasedAgent)) for k, mdp in deep.items()
    )
    table("The worst gap after 200,000 steps", ("problem", "π", "`ModelBasedAgent`"), rows)


def time_a_step():
    steps = 100_000

    def rows():
        for name, env in (
            ("RiverSwim, 90 states", OnlyEpisodes(TabularEnv(problems.river_swim(90)))),
            ("FrozenLake 8×8", OnlyEpisodes(gym.make("FrozenLake8x8-v1"), 200)),
            ("Gymnasium's env template", ENVS["Gymnasium's env template"][0]()),
            ("KrakenCrossing", ENVS["KrakenCrossing"][0]()),
        ):
            timed = Stopwatch(env)
            with without_warnings():
                PiLearningAgent(seed=0).learn(timed, 5000)
                timed.seconds, began = 0.0, time.perf_counter()
                PiLearningAgent(seed=0).learn(timed, steps, progress_bar=False)
            added = time.perf_counter() - began - timed.seconds
            yield name, timed.seconds / steps * 1e6, added / steps * 1e6

    table("Time a step along trajectories", ("env", "the env, µs", "learning adds, µs"), rows())


BENCHMARKS = outside_envs, deep_problems, time_a_step
