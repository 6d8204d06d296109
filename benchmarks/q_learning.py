"""ε-greedy Q-learning, as people write it for a Gymnasium env."""

import random
from collections import defaultdict

import numpy as np


def key(observation):
    if isinstance(observation, dict):
        return tuple(map(key, observation.values()))
    return observation.tobytes() if isinstance(observation, np.ndarray) else observation


def q_learning(env, steps, seed, *, gamma, alpha=None, power=None, epsilon=None):
    """Return a policy. The step is `alpha`, or n^−`power`. With no `epsilon`, it falls from 1."""
    rng, actions = random.Random(seed), range(env.action_space.n)
    q, visits = (defaultdict(lambda: [0.0] * len(actions)) for _ in range(2))
    state = key(env.reset(seed=seed)[0])
    for step in range(steps):
        row = q[state]
        if rng.random() < (epsilon or max(1 - 2 * step / steps, 0.05)):
            action = rng.choice(actions)
        else:
            best = max(row)
            action = rng.choice([a for a in actions if row[a] == best])
        observation, reward, terminated, truncated, _ = env.step(action)
        visits[state][action] += 1
        successor = key(observation)
        target = reward + (0 if terminated else gamma * max(q[successor]))
        row[action] += (alpha or visits[state][action] ** -power) * (target - row[action])
        state = key(env.reset()[0]) if terminated or truncated else successor
    return lambda observation: int(np.argmax(q[key(observation)]))


# Two families: constant steps and exploration, and both falling.
CONSTANT = [
    {"gamma": gamma, "alpha": alpha, "epsilon": epsilon}
    for gamma, alpha, epsilon in (
        (0.99, 0.1, 0.1),
        (0.99, 0.3, 0.1),
        (0.99, 0.1, 0.3),
        (0.9, 0.1, 0.2),
        (0.95, 0.5, 0.3),
    )
]
FALLING = [
    {"gamma": gamma, "power": power}
    for gamma, power in ((0.99, 0.4), (0.99, 0.6), (0.9, 0.6), (0.8, 0.8))
]
