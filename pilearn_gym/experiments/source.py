"""Where each run of a comparison gets its env, in this process or on a worker."""

import copy
import hashlib
import pickle
import random
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import load_env_creator

from pilearn_gym._warnings import without_warnings
from pilearn_gym.envs.copying import ASK_FOR_FACTORY, copy_env, dumps
from pilearn_gym.envs.description import Description, Env, is_vector
from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.oracles.access import as_env
from pilearn_gym.oracles.checks import EnvFindings
from pilearn_gym.oracles.checks.probe import Probe
from pilearn_gym.oracles.placing import PlacingOracle

LARGE_TABLE = 2_000_000  # transitions: about 40 MB, and seconds to build and solve

_TRACED_STEPS = 64


def table_of(env: Env, at_most: float = LARGE_TABLE) -> TabularMDP | None:
    """Return the env's true table, if it has one that takes no more than `at_most` to build."""
    if getattr(env.unwrapped, "n_transitions", 0) > at_most:
        return None
    try:
        return TabularMDP.from_env(env)
    except ModelError:
        return None


class EnvSource:
    """Makes envs that are all the one that the user gave: an id, a factory, an env or a model."""

    def __init__(self, given: Any) -> None:
        self._given, self._specs, self._unchecked = given, {}, False
        self._fingerprint: str | None = None
        if isinstance(given, TabularMDP):
            return
        env = self.make()
        if is_vector(env):
            raise ValueError(
                "Every run of a comparison steps one env, and this is a vector env. Pass a single "
                "env, or a function that makes one. n_jobs spreads the runs over the cores."
            )
        if env.spec and env.spec.id in gym.registry:  # a worker's registry lacks the user's edits
            self._specs = {env.spec.id: _portable(gym.registry[env.spec.id])}
        first = _fingerprint(env)
        if (other := self.make()).unwrapped is env.unwrapped:
            with suppress(ValueError):  # a "factory" that hands out one env
                self._given = copy_env(env)
        elif first != _fingerprint(other):
            if first != _fingerprint(env):
                return  # a seed does not fix its steps, so they cannot tell one env from another
            self._given = copy_env(env)  # each is another problem, such as a random map
        self._fingerprint = first

    def make(self) -> Env:
        """Return an env that no other run uses."""
        if self._unchecked:
            self._check_arrival()
        given = self._given
        if isinstance(given, gym.Env):
            return copy_env(given)
        with _registered(self._specs):
            return as_env(given() if callable(given) else given)

    def _check_arrival(self) -> None:
        """Unpack the env on a worker, and refuse it if it is not the caller's."""
        arrived = EnvSource.__new__(EnvSource)
        vars(arrived).update(pickle.loads(self._payload))
        if arrived._fingerprint and arrived._fingerprint != _fingerprint(arrived.make()):
            raise ValueError(
                "The env behaves otherwise on a worker, which imports modules afresh and misses "
                f"changes made to them. {ASK_FOR_FACTORY} Make the changes in it, or use n_jobs=1."
            )
        vars(self).update(vars(arrived))

    def __getstate__(self) -> dict[str, Any]:
        try:
            return {"_payload": dumps(vars(self)), "_unchecked": True}
        except Exception as error:
            raise ValueError(
                f"The env cannot go to a worker: {error}. {ASK_FOR_FACTORY}"
            ) from error

    _payload: bytes


def _portable(spec: Any) -> Any:
    """Return a spec that holds a script's class itself, which a worker could not import."""
    spec = copy.copy(spec)
    if isinstance(spec.entry_point, str) and spec.entry_point.startswith("__main__:"):
        spec.entry_point = load_env_creator(spec.entry_point)
    return spec


@contextmanager
def _registered(specs: dict[str, Any]) -> Iterator[None]:
    before = {name: gym.registry.get(name) for name in specs}
    gym.registry.update(specs)
    try:
        yield
    finally:
        gym.registry.update({name: spec for name, spec in before.items() if spec})


def _fingerprint(env: Env) -> str:
    """Return a digest of the env's table and of a short seeded walk."""
    digest = hashlib.sha256()
    with without_warnings(), global_generators_kept():
        if table := table_of(env, at_most=0):
            for column in (table.next_states, table.probabilities, table.rewards, table.terminated):
                digest.update(column.astype(np.float32).tobytes())  # machines may round otherwise
        random.seed(0)
        np.random.seed(0)  # noqa: NPY002
        rng = np.random.default_rng(0)
        probe = Probe(PlacingOracle(Description(env), rng, EnvFindings()), rng)
        digest.update(repr(env.spec and env.spec.max_episode_steps).encode())
        for trial in probe.walk(_TRACED_STEPS):
            digest.update(np.array(trial[:-1], np.float32).tobytes())
    return digest.hexdigest()


@contextmanager
def global_generators_kept() -> Iterator[None]:
    """Undo any seeding of, or drawing from, Python's and NumPy's global generators."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002
