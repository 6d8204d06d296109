"""An oracle and its env, packed for a worker."""

import gc
import io
import os
import pickle
import random
import socket
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from gymnasium.utils import EzPickle

PASS_A_FACTORY = "Pass a function that makes the env, in place of the env, or use n_jobs=1."

# These hold no generator of the user's, and lead to most of the interpreter.
_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "numba", "gymnasium", "pilearn_gym"}


class Parcel(NamedTuple):
    """With a factory, the oracle is packed without its env, and the worker makes one."""

    oracle: bytes
    factory: bytes | None
    home: tuple[str, int]

    @classmethod
    def of(cls, oracle: Any, factory: Callable[[], Any] | None) -> "Parcel":
        """Pack an oracle, or raise a `ValueError` that says what to do."""
        try:
            packed = _pack(oracle, _parts(oracle.env) if factory else {})
            return cls(packed, _pack(factory, {}) if factory else None, _process())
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

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, name: str) -> Any:
                if name not in parts:
                    raise ValueError(f"The factory's envs differ: on a worker, one has no {name}.")
                return parts[name]

        oracle = Unpickler(io.BytesIO(self.oracle)).load()
        _reseed_all_held_by(oracle)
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


def _pack(value: Any, left_out: dict[str, Any]) -> bytes:
    names = {id(part): name for name, part in left_out.items()}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> str | None:
            return names.get(id(part))

        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, EzPickle):  # it would be made anew, and forget later changes
                return object.__new__, (type(part),), vars(part), None, None, _set_attributes
            return super().reducer_override(part)

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _set_attributes(target: Any, attributes: dict[str, Any]) -> None:
    vars(target).update(attributes)


def _reseed_all_held_by(root: Any) -> None:
    """Seed afresh the generators in attributes, closures and the globals that functions name."""
    seen, waiting = {}, [root]
    while waiting:
        if id(part := waiting.pop()) in seen:
            continue
        seen[id(part)] = part
        if isinstance(part, np.random.RandomState | random.Random):
            part.seed()
        elif isinstance(part, np.random.BitGenerator):
            if type(part).__module__.startswith("numpy"):
                part.state = type(part)().state
        elif isinstance(part, np.random.Generator):
            waiting.append(part.bit_generator)
        elif isinstance(part, FunctionType):
            waiting += _used_by(part)
        elif not (isinstance(part, ModuleType) or (isinstance(part, type) and _in_library(part))):
            waiting += gc.get_referents(part)


def _used_by(function: FunctionType) -> list[Any]:
    held = [function.__closure__, function.__defaults__, function.__kwdefaults__, vars(function)]
    if _in_library(function):
        return held
    names = set(_names_in(function.__code__))
    held += [function.__globals__.get(name) for name in names]
    modules = [part for part in held if isinstance(part, ModuleType) and not _in_library(part)]
    return held + [vars(module).get(name) for module in modules for name in names]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _in_library(part: Any) -> bool:
    module = part.__name__ if isinstance(part, ModuleType) else part.__module__
    return str(module).partition(".")[0] in _LIBRARIES
