"""Copying an env as it is now, which `copy.deepcopy` and pickle do not always do.

Both rebuild an `EzPickle` env from its first arguments, and lose later changes. `deepcopy` also
shares functions, so a wrapper's lambda goes on reading the original env.
"""

import copy
import dis
import gc
import io
import pickle
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from numba.extending import is_jitted

from pilearn_gym.mdp.model import TabularMDP

ASK_FOR_FACTORY = "Pass a factory in its place: a function that makes the env anew."

# These hold no generator of the user's, and lead to most of the interpreter.
_LIBRARIES = sys.stdlib_module_names | {
    *("numpy", "scipy", "numba", "gymnasium", "torch", "pandas", "pilearn_gym")
}


def dumps(value: Any, name_of: Callable[[Any], Any] = lambda part: None) -> bytes:
    """Pickle a value as it is now. A part for which `name_of` gives a name is left out."""

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> Any:
            return name_of(part)

        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, gym.utils.EzPickle):
                return object.__new__, (type(part),), vars(part), None, None, _fill
            return super().reducer_override(part)

    Writer(file := io.BytesIO()).dump(value)
    return file.getvalue()


def loads(data: bytes, part_named: Callable[[Any], Any]) -> Any:
    """Undo `dumps`, and put back the parts that were left out."""

    class Reader(pickle.Unpickler):
        def persistent_load(self, name: Any) -> Any:
            return part_named(name)

    return Reader(io.BytesIO(data)).load()


def copy_env(env: Any) -> Any:
    """Return an independent env that behaves as this one does, or ask for a factory."""
    faults = []
    for make_copy in (_copy_by_pickle, copy.deepcopy):
        try:
            twin = make_copy(env)
        except Exception as error:  # pickling runs the user's code
            faults.append(f"{type(error).__name__}: {error}")
            continue
        if not (fault := next(_differences(env, twin), None)):
            return twin
        faults.append(fault)
    raise ValueError(
        f"Each run needs an env of its own, and this one cannot be copied ({faults[0]}). "
        + ASK_FOR_FACTORY
    )


class EnvCopies:
    """A factory of copies of an env that repeat none of each other's draws. It can be pickled."""

    def __init__(self, env: Any) -> None:
        self._env = env

    def __call__(self) -> Any:
        """Return a new copy."""
        reseed(twin := copy_env(self._env))
        return twin

    def __reduce__(self) -> Any:
        return _unpack_copies, (dumps(self._env),)


def reseed(root: Any) -> None:
    """Seed afresh the generators in attributes, closures and the globals that functions name."""
    torch_generator = getattr(sys.modules.get("torch"), "Generator", random.Random)
    seen, waiting = {}, [root]
    while waiting:
        if id(part := waiting.pop()) in seen:
            continue
        seen[id(part)] = part
        if isinstance(part, (np.random.RandomState, random.Random, torch_generator)):
            part.seed()
        elif isinstance(part, np.random.SeedSequence):  # its children seed other generators
            type(part).__init__(part)
        elif isinstance(part, np.random.BitGenerator):
            if type(part).__module__.startswith("numpy"):
                part.state = type(part)().state
                waiting.append(part.seed_seq)
        elif isinstance(part, np.random.Generator):
            waiting.append(part.bit_generator)
        elif isinstance(part, np.ndarray):  # the garbage collector does not look inside
            waiting += part.ravel().tolist() if part.dtype.hasobject else ()
        elif isinstance(part, FunctionType):
            waiting += _held_by(part)
        elif not (isinstance(part, ModuleType) or (isinstance(part, type) and _in_library(part))):
            waiting += gc.get_referents(part)


def _fill(target: Any, attributes: dict[str, Any]) -> None:
    vars(target).update(attributes)


def _unpack_copies(data: bytes) -> EnvCopies:
    return EnvCopies(pickle.loads(data))


def _copy_by_pickle(env: Any) -> Any:
    # Unpickling a class in its own process would rewrite it, and a compiled function recompile.
    shared: list[Any] = []

    def share(part: Any) -> int | None:
        if not (isinstance(part, type | ModuleType | TabularMDP) or is_jitted(part)):
            return None
        shared.append(part)
        return len(shared) - 1

    return loads(dumps(env, share), shared.__getitem__)


def _differences(env: Any, twin: Any) -> Iterator[str]:
    originals = _layers(env)
    for original, layer in zip(originals, _layers(twin), strict=False):
        kind = type(layer)
        for name, value in vars(original).items():
            is_plain = isinstance(value, Number | str | np.ndarray | list | tuple | dict)
            if is_plain and _has_own_pickling(kind) and _differ(value, vars(layer).get(name)):
                yield f"a copy of {kind.__name__} loses its {name}"
        members = [*vars(layer).values(), *(m for cls in kind.mro() for m in vars(cls).values())]
        if any(used is each for used in _used_by(members) for each in originals):
            yield f"a copy of {kind.__name__} still reads the original env"


def _layers(env: Any) -> list[Any]:
    return [env, *_layers(env.env)] if isinstance(env, gym.Wrapper) else [env]


def _has_own_pickling(kind: type) -> bool:
    hooks = {"__getstate__", "__setstate__", "__reduce__", "__reduce_ex__", "__deepcopy__"}
    owners = (cls.__module__ for cls in kind.mro() if hooks & vars(cls).keys())
    return any(owner.partition(".")[0] not in ("builtins", "pilearn_gym") for owner in owners)


def _differ(one: Any, other: Any) -> bool:
    if type(one) is not type(other):
        return True
    if isinstance(one, dict):
        return len(one) != len(other) or _differ([*one.values()], [*other.values()])
    if isinstance(one, list | tuple):
        return len(one) != len(other) or any(map(_differ, one, other))
    if isinstance(one, np.ndarray) and one.dtype != object:
        return one.tobytes() != other.tobytes()
    return isinstance(one, Number | str) and repr(one) != repr(other)


def _used_by(members: list[Any]) -> Iterator[Any]:
    """Yield what the functions among `members` close over or name, and so on through those."""
    waiting, seen = list(members), set()
    while waiting:
        function = waiting.pop()
        if not isinstance(function, FunctionType) or function in seen:
            continue
        seen.add(function)
        yield from (used := _held_by(function))
        waiting += [each for each in used if getattr(each, "__module__", 0) == function.__module__]


def _held_by(function: FunctionType) -> list[Any]:
    """List what a function holds and, outside the libraries, the globals that it reads."""
    held = [*(function.__defaults__ or ()), function.__kwdefaults__, vars(function)]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            held.append(cell.cell_contents)
    if _in_library(function):
        return held
    steps = list(_instructions(function.__code__))
    held += [function.__globals__.get(s.argval) for s in steps if s.opname == "LOAD_GLOBAL"]
    modules = [part for part in held if isinstance(part, ModuleType) and not _in_library(part)]
    names = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    return held + [vars(module).get(name) for module in modules for name in names]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _in_library(part: Any) -> bool:
    module = part.__name__ if isinstance(part, ModuleType) else part.__module__
    return str(module).partition(".")[0] in _LIBRARIES
