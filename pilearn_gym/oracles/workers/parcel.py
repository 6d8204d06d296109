"""An oracle and its env, packed for a worker."""

import os
import pickle
import random
import socket
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pilearn_gym.envs.copying import dumps, loads, reseed

PASS_A_FACTORY = "Pass a function that makes the env, in place of the env, or use n_jobs=1."


class Parcel(NamedTuple):
    """With a factory, the oracle is packed without its env, and the worker makes one."""

    oracle: bytes
    factory: bytes | None
    home: tuple[str, int]

    @classmethod
    def of(cls, oracle: Any, factory: Callable[[], Any] | None) -> "Parcel":
        """Pack an oracle, or raise a `ValueError` that says what to do."""
        names = {id(part): name for name, part in _parts(oracle.env).items()} if factory else {}
        try:
            packed = dumps(oracle, lambda part: names.get(id(part)))
            return cls(packed, dumps(factory) if factory else None, _process())
        except Exception as error:
            advice = "Let the factory make all that the env holds." if factory else PASS_A_FACTORY
            raise ValueError(f"The env cannot be sent to a worker ({error}). {advice}") from error

    def open(self) -> Any:
        """Return a copy of the oracle whose env repeats no other copy's draws."""
        parts: dict[str, Any] = {}
        if self.factory:
            env = pickle.loads(self.factory)()
            env.reset()
            parts = _parts(env)

        def part_named(name: str) -> Any:
            if name not in parts:
                raise ValueError(f"The factory's envs differ: on a worker, one has no {name}.")
            return parts[name]

        reseed(oracle := loads(self.oracle, part_named))
        if _process() != self.home:  # a module may have seeded these when it was imported
            random.seed()
            np.random.seed()  # noqa: NPY002
            if "torch" in sys.modules:
                sys.modules["torch"].seed()
        return oracle


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _parts(env: Any) -> dict[str, Any]:
    """Name an env's layers and the functions that they hold: all that an oracle refers to."""
    parts, depth = {}, 0
    while True:
        name = f"{type(env).__name__} at depth {depth}"
        parts[name] = env
        parts |= {f"{key} in its {name}": part for key, part in vars(env).items() if callable(part)}
        if env is env.unwrapped:
            return parts
        env, depth = env.env, depth + 1
