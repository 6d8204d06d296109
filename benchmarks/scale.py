"""The paper's claim of sublinear run time."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.report import QUICK, seconds, table
from pilearn_gym import PiLearningAgent, TabularEnv, TabularMDP, evaluate, solve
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
        for n_states in (100, 300, 1000, 2000, 4000)[: 3 if QUICK else 5]:
            mdp = dense_model(n_states)
            scale, env, samples = GapScale(mdp), TabularEnv(mdp), 40 * mdp.mask.size

            def learn(source, samples, seed=0):
                return PiLearningAgent(seed=seed, steer=False).learn(source, samples)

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


BENCHMARKS = (sublinear_time,)
