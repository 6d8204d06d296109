"""Calling a user's compiled simulator from a cached loop.

The learner's loop knows only the address of a function that answers a batch. So it is compiled once
for all simulators, and a new one costs only the compilation of that function, with it inlined.
"""

import sys
import threading
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

from pilearn_gym._compile import KERNEL_OPTIONS, UNWRAPPED
from pilearn_gym._internals import (
    address_of,
    call_at,
    derived_from,
    generator_maker,
    inline_call,
    options,
    return_type,
    words_at,
)
from pilearn_gym.envs.outcomes import OUTCOMES
from pilearn_gym.envs.simulator import SimulatorEnv
from pilearn_gym.oracles.checks import EnvFindings
from pilearn_gym.oracles.generative import CompiledOracle, Drawn
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.steering.bits import SteeredBits, draw_addresses
from pilearn_gym.oracles.steering.compiled_generator import STEERED, STOCK
from pilearn_gym.oracles.steering.generator import SteeredGenerator
from pilearn_gym.oracles.steering.sequence import DRAWN, SAMPLE_ID, Point, pair_hash

_ONE = np.uint64(1)  # unsigned, so Numba does not look for negative indices
_WRONG_LENGTH = f"simulate must return {OUTCOMES}."

# In the middle of `LinkedSimulator.last`, away from other threads' memory.
_ROW, _STATUS, _OUTCOME = range(8, 11)
_TERMINATED, _BAD_OUTCOME = 1, 2

_thread = threading.local()  # holds each thread's generator


class LinkedSimulator(NamedTuple):
    """The source of a simulator's samples. It stops at a bad outcome, or a watched termination."""

    address: int
    n_states: int = 0
    n_actions: int = 0
    timed: bool = False
    watching: bool = False
    low: float = 0.0
    high: float = 0.0
    rng: tuple[int, int] = (0, 0)  # addresses only: a reference would leak if the simulator raised
    last: NDArray[np.float64] = np.zeros(0)  # the row in hand, and why the source stopped at it

    def draw(self, batch: Batch, rows: tuple[int, int]) -> int:
        """Simulate these rows, and return the one at which it stopped."""
        return call_at(self.address, (self, batch, np.int64(rows[0]), np.int64(rows[1])))

    def bind(self, oracle: CompiledOracle, point: Point) -> "LinkedSimulator":
        """Return this source, ready for the calling thread."""
        if not hasattr(_thread, "rng"):
            _thread.rng = SteeredGenerator(SteeredBits(point))
        (own := _thread.rng.bit_generator.point)[:] = point
        low, high = map(float, oracle.reward_range or (-sys.float_info.max, sys.float_info.max))
        limits = len(oracle.mask), oracle.actions.size, oracle.timed, oracle.watching, low, high
        return LinkedSimulator(
            self.address, *limits, (id(_thread.rng), own.ctypes.data), np.zeros(24)
        )

    def stopped(self) -> bool:
        """Whether `draw` ended early."""
        return bool(self.last[_STATUS])

    def failure(self, oracle: CompiledOracle, batch: Batch, raised: Exception | None) -> Drawn:
        """Return the row at which it stopped, and the error; None for a termination."""
        k, (successor, reward, flag, time) = int(self.last[_ROW]), self.last[_OUTCOME:][:4].tolist()
        pair = int(batch.states[k]), int(batch.actions[k])
        if raised:
            oracle.locate(raised, *pair)
        elif self.last[_STATUS] == _BAD_OUTCOME:
            outcome = f"{successor:.15g}", reward, flag, None if np.isnan(time) else time
            return k, oracle.bad_outcome(*pair, outcome)
        return k, raised


def linked_oracle(env: SimulatorEnv, findings: EnvFindings) -> CompiledOracle:
    """Return an oracle that runs a Numba-compiled simulator inside the compiled loop."""
    loop, length = derived_from(env.flat_simulate, _link)
    oracle = CompiledOracle(env, findings, LinkedSimulator(address_of(loop, _draw_types())))
    oracle.code = loop
    oracle.access, oracle.terminates = "compiled simulator", False if length == 2 else None
    oracle.timed = length == 4 if length else env.duration_key is not None
    return oracle


def _draw_types() -> tuple[Any, ...]:
    return numba.typeof(LinkedSimulator(0)), numba.typeof(Batch.empty(1)), types.int64, types.int64


def _link(simulate: Any) -> tuple[Any, int | None]:
    """Compile a loop over the simulator. Also return its outcomes' length, if that is fixed."""
    try:
        return _loop_over(simulate, STEERED)
    except (numba.NumbaError, TypeError):
        pass  # it may call a method in a way that only the stock type knows
    try:
        return _loop_over(simulate, STOCK)
    except (numba.NumbaError, TypeError) as error:
        raise ValueError(
            f"Numba cannot compile simulate(state, action, rng) to return {OUTCOMES}: {error}"
        ) from error


def _loop_over(simulate: Any, kind: Any) -> tuple[Any, int | None]:
    returned = return_type(simulate, (types.int64, types.int64, kind))
    length = len(returned) if isinstance(returned, types.BaseTuple) else None
    is_sequence = isinstance(returned, types.List | types.ListType | types.Array)
    if not (is_sequence or length in (2, 3) or (length == 4 and returned[3] != types.boolean)):
        raise TypeError(f"it returns {returned}")
    generator_at = generator_maker(kind, draw_addresses())

    # Unlike `draw`, this counts references, as a list needs.
    @numba.njit(forceinline=True, **options(_nrt=True), **UNWRAPPED)
    def step(state: int, action: int, rng: tuple[int, int]) -> Any:
        outcome = inline_call(simulate(state, action, generator_at(*rng)))
        if not 2 <= len(outcome) <= 4:
            raise ValueError(_WRONG_LENGTH)
        flag = np.float64(outcome[:3][-1]) if len(outcome) > 2 else 0.0
        time = np.float64(outcome[-1]) if len(outcome) == 4 else np.nan
        return 0 + outcome[0], np.float64(outcome[1]), flag, time

    def draw(source: LinkedSimulator, batch: Batch, first: int, end: int) -> Any:
        point, last, k = words_at(source.rng[1]), source.last, np.uint64(first)
        while k < np.uint64(end):
            # With a loop for each pair, what depends only on the pair is worked out once.
            state, action = batch.states[k], batch.actions[k]
            hashed = pair_hash(point, np.int64(state) * source.n_actions + action)
            while True:
                last[_ROW] = np.int64(k)
                point[SAMPLE_ID], point[DRAWN] = batch.indices[k] + hashed, 0
                successor, reward, flag, time = step(np.int64(state), np.int64(action), source.rng)
                good = 0 <= successor < source.n_states and successor == int(successor)
                good &= (source.low <= reward <= source.high) & ((flag == 0) | (flag == 1))
                if not (good and (0 <= time < np.inf if source.timed else np.isnan(time))):
                    last[_STATUS], last[_OUTCOME], last[_OUTCOME + 1] = (
                        _BAD_OUTCOME,
                        successor,
                        reward,
                    )
                    last[_OUTCOME + 2], last[_OUTCOME + 3] = flag, time
                    return np.int64(k)
                batch.next_states[k], batch.rewards[k] = int(successor), reward
                batch.terminated[k] = flag == 1
                if time >= 0 and batch.durations.size:
                    batch.durations[k] = time
                if flag and source.watching:
                    last[_STATUS] = _TERMINATED
                    return np.int64(k)
                k += _ONE
                if k == np.uint64(end) or batch.states[k] != state or batch.actions[k] != action:
                    break
        return end

    return numba.njit(types.int64(*_draw_types()), **UNWRAPPED, **KERNEL_OPTIONS)(draw), length
