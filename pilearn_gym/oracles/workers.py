"""Asking joblib's workers: other processes, or whatever `joblib.parallel_config` selects."""

import os
import pickle
import random
import secrets
import socket
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from typing import Any, NamedTuple

import cloudpickle
import joblib
import numpy as np

from pilearn_gym._internals import abort
from pilearn_gym._warnings import add_note
from pilearn_gym.envs.copying import dumps, loads, reseed
from pilearn_gym.oracles.generative import Pairs, PythonOracle, Reply

_PASS_A_FACTORY = "Pass a function that makes the env, in place of the env, or use n_jobs=1."
_MOST_DEATHS = 3  # over one batch
_ORACLES_KEPT = 2  # by each worker

_worker = threading.local()  # so the threads of one process have an env each


class Processes:
    """Each worker keeps its copy of the env, so a batch carries only pairs and transitions."""

    def __init__(self, oracle: PythonOracle, size: int, factory: Callable[[], Any] | None) -> None:
        self.size, self._oracle = size, oracle
        self._payload, self._name = Payload.of(oracle, factory), secrets.token_hex(16)
        # joblib cannot address a worker, so all get the payload at first, and when one lacks it.
        self._deliveries = 1
        self._parallel: Any = None

    def ask(self, pairs: Sequence[Pairs]) -> list[Reply]:
        """Return the replies, in order. What a dead worker owed is asked again."""
        terms = {name: getattr(self._oracle, name) for name in self._oracle.terms}
        replies: dict[int, Reply] = {}
        deaths = 0
        while missing := [i for i in range(len(pairs)) if i not in replies]:
            payload = self._payload if self._deliveries else None
            self._deliveries = max(0, self._deliveries - 1)
            try:
                self._collect(
                    [_Job(i, self._name, payload, terms, pairs[i]) for i in missing], replies
                )
            except BrokenProcessPool as error:
                self.close()
                if (deaths := deaths + 1) > _MOST_DEATHS:
                    raise RuntimeError(
                        f"Workers died {deaths} times over one batch. The env may crash its "
                        "process or run out of memory: try it with n_jobs=1."
                    ) from error
        return [replies[i] for i in range(len(pairs))]

    def close(self, kill: bool = False) -> None:
        """Leave the workers to joblib, which keeps idle ones for a few minutes, or end them now."""
        if parallel := self._parallel:
            self._parallel, self._deliveries = None, 2
            if kill:
                abort(parallel)
            parallel.__exit__(None, None, None)

    def _collect(self, jobs: list["_Job"], replies: dict[int, Reply]) -> None:
        if self._parallel is None:
            streams = joblib.parallel.get_active_backend()[0].supports_return_generator
            order = "generator_unordered" if streams else "list"
            options = {"batch_size": 1, "pre_dispatch": "all", "max_nbytes": None}
            self._parallel = joblib.Parallel(self.size, return_as=order, **options).__enter__()
        # All travels inside the callable: joblib would scatter an argument to one Dask worker, and
        # it would be lost with that worker.
        for reply in self._parallel([joblib.delayed(job)() for job in jobs]):
            if reply is None:
                self._deliveries = 2  # now, and with the next full batch
                continue
            index, replies[index], doubts = pickle.loads(reply)
            self._oracle.doubts += [doubt for doubt in doubts if doubt not in self._oracle.doubts]


class Payload(NamedTuple):
    """An oracle, packed for a worker. With a factory, the env is left out and made there."""

    oracle: bytes
    factory: bytes | None
    home: tuple[str, int]

    @classmethod
    def of(cls, oracle: Any, factory: Callable[[], Any] | None) -> "Payload":
        """Pack an oracle, or raise a `ValueError` that says what to do."""
        names = {id(part): name for name, part in _parts(oracle.env).items()} if factory else {}
        try:
            packed = dumps(oracle, lambda part: names.get(id(part)))
            return cls(packed, dumps(factory) if factory else None, _process())
        except Exception as error:
            advice = "Let the factory make all that the env holds." if factory else _PASS_A_FACTORY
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


@dataclass(eq=False, repr=False)  # Dask hashes it
class _Job:
    index: int
    name: str
    payload: Payload | None
    terms: dict[str, Any]
    pairs: Pairs

    def __call__(self) -> bytes | None:
        """Answer on a worker, or return None if it has no copy of the env."""
        oracles = vars(_worker).setdefault("oracles", {})
        if self.name not in oracles:
            if self.payload is None:
                return None
            oracles[self.name] = _open(self.payload)
            for name in list(oracles)[:-_ORACLES_KEPT]:
                del oracles[name]
        oracle = oracles[self.name]
        vars(oracle).update(self.terms)
        reply = oracle.ask(self.pairs)
        if reply.error:
            reply = reply._replace(error=_portable(reply.error))
        return cloudpickle.dumps((self.index, reply, oracle.doubts))


def _open(payload: Payload) -> Any:
    try:
        return payload.open()
    except Exception as error:
        advice = "" if payload.factory else f" {_PASS_A_FACTORY}"
        raise ValueError(f"A worker could not make its env ({error!r}).{advice}") from error


def _portable(error: BaseException) -> Any:
    """Return what unpickles as the error, with its traceback as a note."""
    if frames := traceback.format_tb(error.__traceback__):
        add_note(error, "On the worker:\n" + "".join(frames).rstrip())
    for candidate in error, _Rebuilt(error):
        try:
            if pickle.loads(cloudpickle.dumps(candidate)).args == error.args:
                return candidate
        except Exception:
            continue
    return RuntimeError("".join(traceback.format_exception_only(error)))


class _Rebuilt:
    """Unpickles as an error whose constructor does not take its own `args`."""

    def __init__(self, error: BaseException) -> None:
        self._error = error

    def __reduce__(self) -> Any:
        return _rebuild, (type(self._error), self._error.args), vars(self._error)


def _rebuild(kind: type[BaseException], args: tuple[Any, ...]) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    return error
