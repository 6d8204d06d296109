"""Calling a user's compiled simulator from a cached loop.

The loop knows the simulator only by its address. So it is compiled once for all simulators, and a
new one costs only its own compilation and that of a one-line adapter.
"""

import sys
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.errors import NumbaError
from numba.extending import intrinsic
from numpy.typing import NDArray

from pilearn_gym.oracles.oracle import Batch

TERMINATED, BAD_ANSWER = 1, 2

_ARGUMENTS = types.int64, types.int64, numba.typeof(np.random.default_rng(0))
# The next state comes back as a float, so that 2.5 and NaN can be refused.
_OUTCOME = types.Tuple((types.float64, types.float64, types.boolean))


class LinkedSimulator(NamedTuple):
    """A compiled oracle for a simulator. It stops at a bad answer, or a watched termination."""

    address: int
    rng: np.random.Generator
    n_states: int
    stop: NDArray[np.float64]  # why it stopped, then the state, action, next state and reward
    counter: NDArray[np.int64]
    watching: bool = False
    low: float = -sys.float_info.max
    high: float = sys.float_info.max

    @classmethod
    def of(
        cls, simulate: Any, n_states: int, rng: np.random.Generator, counter: NDArray[np.int64]
    ) -> tuple["LinkedSimulator", bool]:
        """Link a simulator, and say whether it returns a `terminated` flag."""
        adapter, has_flag = _adapter(simulate)
        address = adapter.library.get_pointer_to_function(adapter.fndesc.llvm_func_name)
        return cls(address, rng, n_states, np.zeros(5), counter), has_flag

    def answer(self, batch: Batch, count: int) -> int:
        """Simulate the first `count` pairs, and return how many answers are usable."""
        for k in range(count):
            state, action = np.int64(batch.states[k]), np.int64(batch.actions[k])
            successor, reward, terminated = _call(self.address, state, action, self.rng)
            self.counter[0] += 1
            in_range = 0 <= successor < self.n_states and successor == int(successor)
            good = in_range and self.low <= reward <= self.high
            if not good or (terminated and self.watching):
                self.stop[0] = TERMINATED if good else BAD_ANSWER
                self.stop[1], self.stop[2], self.stop[3] = state, action, successor
                self.stop[4] = reward
                return k
            batch.next_states[k], batch.rewards[k] = int(successor), reward
            batch.terminated[k] = terminated
        return count


@cache  # this also keeps the code at the address alive
def _adapter(simulate: Any) -> tuple[Any, bool]:
    def with_flag(state: int, action: int, rng: Any) -> tuple[float, float, bool]:
        successor, reward, terminated = simulate(state, action, rng)
        return float(successor), float(reward), bool(terminated)

    def without_flag(state: int, action: int, rng: Any) -> tuple[float, float, bool]:
        successor, reward = simulate(state, action, rng)
        return float(successor), float(reward), False

    try:
        simulate.get_call_template(_ARGUMENTS, {})  # compiles it, unless its signatures are fixed
        outcome = simulate.nopython_signatures[-1].return_type
        has_flag = isinstance(outcome, types.BaseTuple) and len(outcome) == 3
        options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        adapt = numba.njit(_OUTCOME(*_ARGUMENTS), **options)
        return adapt(with_flag if has_flag else without_flag).overloads[_ARGUMENTS], has_flag
    except (NumbaError, TypeError) as error:
        raise ValueError(
            "Numba cannot compile simulate(state, action, rng) to return (next_state, reward) or "
            f"(next_state, reward, terminated): {error}"
        ) from error


@intrinsic
def _call(_context: Any, address: Any, state: Any, action: Any, rng: Any) -> Any:
    """Call in Numba's own convention, through which the simulator's exceptions reach Python."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        convention = context.call_conv
        pointer = convention.get_function_type(_OUTCOME, _ARGUMENTS).as_pointer()
        function = builder.inttoptr(values[0], pointer)
        status, outcome = convention.call_function(
            builder, function, _OUTCOME, _ARGUMENTS, values[1:]
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return outcome

    return _OUTCOME(types.int64, *_ARGUMENTS), generate
