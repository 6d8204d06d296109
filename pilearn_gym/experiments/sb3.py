"""Training Stable-Baselines3's agents on an exact number of samples."""

import importlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pilearn_gym.experiments.arena import Arena
from pilearn_gym.experiments.extras import require_extra
from pilearn_gym.experiments.source import global_generators_kept

NAMES = {
    "ppo": "stable_baselines3.PPO",
    "dqn": "stable_baselines3.DQN",
    "a2c": "stable_baselines3.A2C",
    "maskable-ppo": "sb3_contrib.MaskablePPO",
    "trpo": "sb3_contrib.TRPO",
    "qrdqn": "sb3_contrib.QRDQN",
}
DISCOUNT = 0.99  # SB3's own default, used where the objective is average reward


def algorithm_named(name: str) -> Any:
    """Return the class behind one of `NAMES`, or say what to install."""
    require_extra("sb3", f"Comparing with {name}")
    package, _, cls = NAMES[name].partition(".")
    try:
        return getattr(importlib.import_module(package), cls)
    except ModuleNotFoundError as error:
        raise ImportError(f"Comparing with {name} needs: pip install sb3-contrib") from error


def takes_masks(algorithm: Any) -> bool:
    """Whether a model, or its class, can keep to the allowed actions."""
    return "action_masks" in inspect.signature(algorithm.predict).parameters


def make_model(algorithm: Any, env: Arena, seed: int, settings: dict[str, Any]) -> Any:
    """Build a model from its name or class, with SB3's defaults under `settings`."""
    cls = algorithm_named(algorithm) if isinstance(algorithm, str) else algorithm
    policy = "MlpPolicy" if "MlpPolicy" in cls.policy_aliases else next(iter(cls.policy_aliases))
    return cls(env=env, seed=seed, **{"policy": policy, "device": "cpu", **settings})


def train(model: Any, arena: Arena, budget: int, on_step: Callable[[], None]) -> None:
    """Learn from exactly `budget` steps. Left alone, SB3 rounds up to whole rollouts."""
    on_policy = hasattr(model, "rollout_buffer")

    def callback(*_: Any) -> bool:
        on_step()
        return on_policy or arena.steps < budget

    rest = budget % model.n_steps if on_policy else 0
    if rest == 1 and budget > 1:  # one step's advantage cannot be normalised
        rest += model.n_steps
    if budget > rest:
        model.learn(budget - rest, callback=callback)
    if rest:  # a last rollout of another length, so that every sample is learned from
        model.n_steps = model.rollout_buffer.buffer_size = rest
        _avoid_batch_of_one(model, rest)
        model.learn(rest, callback=callback, reset_num_timesteps=budget == rest)


def _avoid_batch_of_one(model: Any, samples: int) -> None:
    """sb3-contrib normalises even a minibatch of one, and its weights then turn to NaN."""
    if samples == 1:
        model.normalize_advantage = False
    while samples > 1 and samples % (getattr(model, "batch_size", None) or samples) == 1:
        model.batch_size += 1


@contextmanager
def contained() -> Iterator[None]:
    """Give torch one thread, as our agents have, and undo SB3's seeding of global generators."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]), global_generators_kept():
            yield
    finally:
        torch.set_num_threads(threads)
