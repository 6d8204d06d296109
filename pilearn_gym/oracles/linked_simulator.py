"""Calling a user's compiled simulator from a cached loop.

The learner's loop knows only the address of a function that answers a batch. So it is compiled once
for all simulators, and a new one costs only the compilation of that function, with it inlined.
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

from pilearn_gym._compile import KERNEL_OPTIONS, inline_call
from pilearn_gym.envs.simulator import SimulatorEnv
from pilearn_gym.oracles.generative import CompiledOracle, Drawn
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.steering.bits import SteeredBits
from pilearn_gym.oracles.steering.compiled_generator import STEERED, STOCK, as_point, assembler
from pilearn_gym.oracles.steering.generator import SteeredGenerator
from pilearn_gym.oracles.steering.sequence import DRAWN, TICKET, Point, ticket_of

_UNWRAPPED = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_ONE = np.uint64(1)  # unsigned, so Numba does not look for negative indices
_SHAPE = "(next_state, reward) or (next_state, reward, terminated)"
_WRONG_LENGTH = f"simulate must return {_SHAPE}."

# In the middle of `LinkedSimulator.last`, away from other threads' memory.
_QUESTION, _STATUS, _SUCCESSOR, _REWARD = range(8, 12)
_TERMINATED, _BAD_ANSWER = 1, 2


class LinkedSimulator(NamedTuple):
    """The source of a simulator's samples. It stops at a bad answer, or a watched termination."""

    address: int
    rng: tuple[int, int]  # addresses only: a reference would leak if the simulator raised
    point: Point
    last: NDArray[np.float64]  # the question in hand, and why the source stopped at it
    n_states: int
    n_actions: int
    watching: bool
    low: float
    high: float

    def draw(self, batch: Batch, rows: tuple[int, int]) -> int:
        """Simulate these rows, and return the one at which it stopped."""
        return _call(self.address, (self, batch, rows[0], rows[1]))

    def stopped(self) -> bool:
        """Whether `draw` ended early."""
        return bool(self.last[_STATUS])


_WORDS = np.zeros(1, np.uint64)
_EXAMPLE = LinkedSimulator(0, (0, 0), _WORDS, np.zeros(1), 0, 0, False, 0.0, 0.0)
_DRAW_TYPES = numba.typeof(_EXAMPLE), numba.typeof(Batch.empty(1)), types.int64, types.int64


class CompiledSimulatorOracle(CompiledOracle):
    """Runs a Numba-compiled simulator inside the compiled loop."""

    access = "compiled simulator"

    def __init__(self, env: SimulatorEnv) -> None:
        super().__init__(env)
        self.mask, self.start, self.reward_range = env.mask, env.start, env._reward_range
        code, may_terminate = _adapter(env.flat_simulate)
        self._address = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
        self.terminates = None if may_terminate else False
        self._thread = threading.local()

    def source(self, point: Point) -> LinkedSimulator:
        """Return a source for the calling thread."""
        if not hasattr(self._thread, "rng"):
            self._thread.rng = SteeredGenerator(SteeredBits(point))
        rng = self._thread.rng
        own = rng.bit_generator.point
        own[:] = point
        addresses = id(rng), own.ctypes.data
        low, high = map(float, self.reward_range or (-sys.float_info.max, sys.float_info.max))
        limits = len(self.mask), self.actions.size, self.watching, low, high
        return LinkedSimulator(self._address, addresses, own, np.zeros(20), *limits)

    def failure(self, source: Any, batch: Batch, raised: Exception | None) -> Drawn:
        """Return the row at which a source stopped, and the error; None for a termination."""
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


def _adapt(simulate: Any, kind: Any) -> tuple[Any, bool]:
    arguments = types.int64, types.int64, kind
    call = simulate.typingctx.resolve_function_type(numba.typeof(simulate), arguments, {})
    if call is None:
        raise TypeError(f"its signatures are {simulate.signatures}")
    returned = getattr(call.return_type, "type", call.return_type)  # if it is optional
    length = len(returned) if isinstance(returned, types.BaseTuple) else None
    if length not in (2, 3) and not isinstance(returned, types.List | types.ListType | types.Array):
        raise TypeError(f"it returns {returned}")
    generator_at = assembler(kind)

    # Unlike `draw`, this counts references, as a list needs.
    @numba.njit(forceinline=True, _nrt=True, **_UNWRAPPED)
    def step(state: int, action: int, rng: tuple[int, int]) -> Any:
        outcome = inline_call(simulate(state, action, generator_at(*rng)))
        if not 2 <= len(outcome) <= 3:
            raise ValueError(_WRONG_LENGTH)
        return 0 + outcome[0], np.float64(outcome[1]), len(outcome) == 3 and bool(outcome[-1])

    def draw(source: LinkedSimulator, batch: Batch, first: int, count: int) -> Any:
        point, last, k = as_point(source.rng[1]), source.last, np.uint64(first)
        while k < np.uint64(count):
            # With a loop for each pair, what depends only on the pair is worked out once.
            state, action = batch.states[k], batch.actions[k]
            while True:
                last[_QUESTION] = np.int64(k)
                point[TICKET], point[DRAWN] = ticket_of(point, source.n_actions, batch, k), 0
                successor, reward, terminated = step(np.int64(state), np.int64(action), source.rng)
                in_range = 0 <= successor < source.n_states and successor == int(successor)
                if not (in_range and source.low <= reward <= source.high):
                    last[_STATUS], last[_SUCCESSOR], last[_REWARD] = _BAD_ANSWER, successor, reward
                    return np.int64(k)
                batch.next_states[k], batch.rewards[k] = int(successor), reward
                batch.terminated[k] = terminated
                if terminated and source.watching:
                    last[_STATUS] = _TERMINATED
                    return np.int64(k)
                k += _ONE
                if k == np.uint64(count) or batch.states[k] != state or batch.actions[k] != action:
                    break
        return count

    loop = numba.njit(types.int64(*_DRAW_TYPES), **_UNWRAPPED, **KERNEL_OPTIONS)(draw)
    return loop.overloads[_DRAW_TYPES], length != 2


@intrinsic
def _call(_context: Any, address: Any, arguments: Any) -> Any:
    """Call in Numba's own convention, through which the simulator's exceptions reach Python."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        convention, kinds = context.call_conv, _DRAW_TYPES
        pointer = convention.get_function_type(types.int64, kinds).as_pointer()
        function = builder.inttoptr(values[0], pointer)
        arguments = cgutils.unpack_tuple(builder, values[1])
        status, outcome = convention.call_function(builder, function, types.int64, kinds, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return outcome

    return types.int64(types.int64, types.Tuple(_DRAW_TYPES)), generate
