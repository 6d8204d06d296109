"""Calling a user's compiled simulator from a cached loop.

The loop knows the simulator only by its address. So it is compiled once for all simulators, and a
new one costs only its own compilation and that of a one-line adapter.
"""

import sys
import threading
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.errors import NumbaError
from numba.extending import intrinsic
from numpy.typing import NDArray

from pilearn_gym.envs.simulator import SimulatorEnv
from pilearn_gym.oracles.fast import FastOracle
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.steering.bits import SteeredBits, draw_addresses
from pilearn_gym.oracles.steering.compiled_generator import STEERED, STOCK, assemble
from pilearn_gym.oracles.steering.generator import SteeredGenerator
from pilearn_gym.oracles.steering.sequence import DRAWN, TICKET, Point, Tickets

# The next state comes back as a float, so that 2.5 and NaN can be refused.
_OUTCOME = types.Tuple((types.float64, types.float64, types.boolean))
_SHAPE = "(next_state, reward) or (next_state, reward, terminated)"
_WRONG_LENGTH = f"simulate must return {_SHAPE}."

# In the middle of `LinkedSimulator.last`, away from other threads' memory.
_QUESTION, _STATUS, _SUCCESSOR, _REWARD = range(8, 12)
_TERMINATED, _BAD_ANSWER = 1, 2


class LinkedSimulator(NamedTuple):
    """The source of a simulator's samples. It stops at a bad answer, or a watched termination."""

    address: int
    rng: tuple[int, ...]  # addresses only: a reference would leak if the simulator raised
    point: Point
    tickets: Tickets
    last: NDArray[np.float64]  # the question in hand, and why the source stopped at it
    n_states: int
    watching: bool
    low: float
    high: float

    def draw(self, batch: Batch, count: int) -> int:
        """Simulate the first `count` pairs, and return how many answers are usable."""
        for k in range(count):
            self.point[TICKET], self.point[DRAWN], self.last[_QUESTION] = self.tickets[k], 0, k
            state, action = np.int64(batch.states[k]), np.int64(batch.actions[k])
            successor, reward, terminated = _call(self.address, state, action, self.rng)
            in_range = 0 <= successor < self.n_states and successor == int(successor)
            if not (in_range and self.low <= reward <= self.high):
                self.last[_STATUS] = _BAD_ANSWER
                self.last[_SUCCESSOR], self.last[_REWARD] = successor, reward
                return k
            batch.next_states[k], batch.rewards[k] = int(successor), reward
            batch.terminated[k] = terminated
            if terminated and self.watching:
                self.last[_STATUS] = _TERMINATED
                return k
        return count

    def stopped(self) -> bool:
        """Whether `draw` ended early."""
        return bool(self.last[_STATUS])


class CompiledSimulatorOracle(FastOracle):
    """Runs a Numba-compiled simulator inside the compiled loop."""

    access = "compiled simulator"

    def __init__(self, env: SimulatorEnv, rng: np.random.Generator) -> None:
        super().__init__(env)
        self.mask, self.start, self.reward_range = env.mask, env.start, env._reward_range
        code, may_terminate = _adapter(env.flat_simulate)
        self._address = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
        self.terminates = None if may_terminate else False
        self._thread = threading.local()
        self.draw_afresh(rng.integers(2**63))

    def source(self, tickets: Tickets) -> LinkedSimulator:
        """Return a source for the calling thread."""
        if not hasattr(self._thread, "rng"):
            self._thread.rng = SteeredGenerator(SteeredBits(self.point))
        rng = self._thread.rng
        point = rng.bit_generator.point
        point[:] = self.point
        addresses = id(rng), point.ctypes.data, *draw_addresses()
        low, high = map(float, self.reward_range or (-sys.float_info.max, sys.float_info.max))
        limits = len(self.mask), self.watching, low, high
        return LinkedSimulator(self._address, addresses, point, tickets, np.zeros(20), *limits)

    def failure(self, source: Any, batch: Batch, raised: Exception | None) -> tuple[int, Any]:
        """Return the question at which a source stopped, and the error; None for a termination."""
        k, last = int(source.last[_QUESTION]), source.last
        pair = int(batch.states[k]), int(batch.actions[k])
        if raised:
            self.locate(raised, *pair)
        elif last[_STATUS] == _BAD_ANSWER:
            return k, self.bad_answer(*pair, f"{last[_SUCCESSOR]:.15g}", last[_REWARD])
        return k, raised


@cache  # this also keeps the code at the address alive
def _adapter(simulate: Any) -> tuple[Any, bool]:
    """Compile a caller of the simulator, and say whether that may return `terminated`."""
    try:
        return _adapt(simulate, STEERED)
    except (NumbaError, TypeError):
        pass  # it may call a method in a way that only the stock type knows
    try:
        return _adapt(simulate, STOCK)
    except (NumbaError, TypeError) as error:
        raise ValueError(
            f"Numba cannot compile simulate(state, action, rng) to return {_SHAPE}: {error}"
        ) from error


def _adapt(simulate: Any, generator: Any) -> tuple[Any, bool]:
    def with_flag(state: int, action: int, rng: Any) -> tuple[float, float, bool]:
        successor, reward, terminated = simulate(state, action, rng)
        return float(successor), float(reward), bool(terminated)

    def without_flag(state: int, action: int, rng: Any) -> tuple[float, float, bool]:
        successor, reward = simulate(state, action, rng)
        return float(successor), float(reward), False

    def from_list(state: int, action: int, rng: Any) -> tuple[float, float, bool]:
        outcome = simulate(state, action, rng)
        if not 2 <= len(outcome) <= 3:
            raise ValueError(_WRONG_LENGTH)
        return float(outcome[0]), float(outcome[1]), len(outcome) == 3 and bool(outcome[2])

    arguments = types.int64, types.int64, generator
    call = simulate.typingctx.resolve_function_type(numba.typeof(simulate), arguments, {})
    if call is None:
        raise TypeError(f"its signatures are {simulate.signatures}")
    caller = from_list
    if isinstance(call.return_type, types.BaseTuple):
        caller = with_flag if len(call.return_type) == 3 else without_flag
    adapt = numba.njit(_OUTCOME(*arguments), no_cpython_wrapper=True, no_cfunc_wrapper=True)
    return adapt(caller).overloads[arguments], caller is not without_flag


@intrinsic
def _call(_context: Any, address: Any, state: Any, action: Any, rng: Any) -> Any:
    """Call in Numba's own convention, through which the simulator's exceptions reach Python."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        convention, kinds = context.call_conv, (types.int64, types.int64, STEERED)
        pointer = convention.get_function_type(_OUTCOME, kinds).as_pointer()
        function = builder.inttoptr(values[0], pointer)
        arguments = *values[1:3], assemble(context, builder, values[3])
        status, outcome = convention.call_function(builder, function, _OUTCOME, kinds, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return outcome

    return _OUTCOME(types.int64, types.int64, types.int64, rng), generate
