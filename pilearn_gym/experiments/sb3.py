"""Training Stable-Baselines3's agents on an exact number of samples."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pilearn_gym.experiments.arena import Arena

NAMES = "ppo", "dqn", "a2c"
DISCOUNT = 0.99  # SB3's own default, used where the objective is average reward


def make_model(algorithm: Any, env: Arena, seed: int, settings: dict[str, Any]) -> Any:
    """Build a model from its name or class, with SB3's defaults under `settings`."""
    import stable_baselines3

    cls = getattr(stable_baselines3, algorithm.upper()) if isinstance(algorithm, str) else algorithm
    return cls(env=env, seed=seed, **{"policy": "MlpPolicy", "device": "cpu", **settings})


def train(model: Any, arena: Arena, budget: int, on_step: Callable[[], None]) -> None:
    """Learn from exactly `budget` steps. Left alone, SB3 rounds up to whole rollouts."""
    on_policy = hasattr(model, "rollout_buffer")

    def callback(*_: Any) -> bool:
        on_step()
        return on_policy or arena.steps < budget

    rest = budget % model.n_steps if on_policy else 0
    if budget > rest:
        model.learn(budget - rest, callback=callback)
    if rest:  # a shorter last rollout, so that every sample is learned from
        model.n_steps = model.rollout_buffer.buffer_size = rest
        model.learn(rest, callback=callback, reset_num_timesteps=budget == rest)


@contextmanager
def contained() -> Iterator[None]:
    """Give torch one thread, as our agents have, and undo SB3's seeding of global generators."""
    import torch

    threads, states = torch.get_num_threads(), (random.getstate(), np.random.get_state())  # noqa: NPY002
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        torch.set_num_threads(threads)
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002
