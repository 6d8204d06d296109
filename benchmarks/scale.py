"""The paper's claim of sublinear run time, and a million states with no table."""

import time
import tracemalloc
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np

from benchmarks.report import seconds, table
from pilearn_gym import PiLearningAgent, TabularEnv, TabularMDP, estimate_value, evaluate, solve
from pilearn_gym.exact.solvers import GapScale


def dense_model(n_states, n_actions=4):
    """Every move is possible. Half of the states pay well, and actions differ in reaching them."""
    rng = np.random.default_rng(0)
    good = np.arange(n_states) % 2
    lean = rng.uniform(0.1, 0.9, (n_states, n_actions, 1))
    P = rng.uniform(0.5, 1.5, (n_states, n_actions, n_states)) * np.where(good, lean, 1 - lean)
    R = 0.7 * good[:, None] + 0.3 * rng.random((n_states, n_actions))
    return TabularMDP.from_arrays(P / P.sum(axis=2, keepdims=True), R, action_axis=1)


def sublinear_time():
    def rows():
        for n_states in (30, 100, 300, 1000, 2000, 4000):
            mdp = dense_model(n_states)
            scale, env, samples = GapScale(mdp), TabularEnv(mdp), 40 * mdp.mask.size

            def learn(source, samples, seed=0):
                return PiLearningAgent(seed=seed).learn(source, samples, progress_bar=False)

            def gap(policy, mdp=mdp, scale=scale):
                return scale.gap(evaluate(mdp, policy).value)

            while np.mean([gap(learn(env, samples, seed).policy) for seed in range(3)]) > 0.01:
                samples = int(1.2 * samples)
            yield (
                n_states,
                gap(mdp.expected_rewards.argmax(axis=1)),
                samples // mdp.mask.size,
                samples / mdp.next_states.size,
                1e3 * seconds(partial(solve, mdp)),
                1e3 * seconds(partial(learn, env, samples)),
                1e3 * seconds(lambda mdp=mdp, samples=samples: learn(replace(mdp), samples)),
            )

    header = "states", "myopic gap", "samples a pair", "samples / S²A", "`solve`, ms", "π, ms"
    table("Time to a gap of 0.01", (*header, "π and its sampler, ms"), rows())


def a_million_states():
    def rows():
        env = gym.make("pilearn/FourQueues-v0", buffers=(38, 25, 25, 38))

        def cost(policy):
            estimate = estimate_value(env, policy, 10**8, seed=0)
            return f"{-estimate.value:.1f} ± {estimate.upper - estimate.value:.1f}"

        yield "serve the longer queue", "", "", "", cost(env.unwrapped.longer_queue_policy())
        agent, elapsed = PiLearningAgent(seed=0), 0.0
        tracemalloc.start()
        agent.learn(env, 10**7)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        agent = PiLearningAgent(seed=0)
        for samples in (10**9, 3 * 10**9, 6 * 10**9):
            began = time.perf_counter()
            agent.learn(env, samples - agent.num_timesteps)
            elapsed += time.perf_counter() - began
            yield "π learning", samples, elapsed, megabytes, cost(agent.policy)

    header = "policy", "samples", "seconds", "peak memory, MB", "mean total length"
    table("FourQueues, 1,028,196 states", header, rows())


BENCHMARKS = sublinear_time, a_million_states
