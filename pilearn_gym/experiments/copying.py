"""Copying an env as it is now, which `copy.deepcopy` and pickle do not always do.

Both rebuild an `EzPickle` env from its first arguments, and lose later changes. `deepcopy` also
shares functions, so a wrapper's lambda goes on reading the original env.
"""

import copy
import dis
import io
import pickle
from collections.abc import Iterator
from contextlib import suppress
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from numba.extending import is_jitted

from pilearn_gym.mdp.model import TabularMDP

ASK_FOR_FACTORY = "Pass a factory in its place: a function that builds the whole env anew."


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, gym.utils.EzPickle):
            return object.__new__, (type(thing),), vars(thing), None, None, _fill
        return super().reducer_override(thing)


def _fill(thing: Any, attributes: dict[str, Any]) -> None:
    vars(thing).update(attributes)


def to_bytes(thing: Any) -> bytes:
    """Pickle for another process."""
    _Pickler(file := io.BytesIO()).dump(thing)
    return file.getvalue()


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


def _copy_by_pickle(env: Any) -> Any:
    # Unpickling a class in its own process would rewrite it, and a compiled function recompile.
    shared: list[Any] = []

    class Writer(_Pickler):
        def persistent_id(self, thing: Any) -> int | None:
            if not (isinstance(thing, type | ModuleType | TabularMDP) or is_jitted(thing)):
                return None
            shared.append(thing)
            return len(shared) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, number: int) -> Any:
            return shared[number]

    Writer(file := io.BytesIO()).dump(env)
    return Reader(io.BytesIO(file.getvalue())).load()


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
        used = [function.__globals__.get(name) for name in _names_in(function.__code__)]
        used += function.__defaults__ or ()
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                used.append(cell.cell_contents)
        yield from used
        waiting += [each for each in used if getattr(each, "__module__", 0) == function.__module__]


def _names_in(code: CodeType) -> set[str]:
    """Return the global names that code reads. `co_names` also has attributes, such as `env`."""
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return names.union(*(_names_in(each) for each in code.co_consts if isinstance(each, CodeType)))
