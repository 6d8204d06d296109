"""A plain function as a Gymnasium env, and as an oracle."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike, NDArray

from pilearn_gym.envs.finite import FiniteEnv
from pilearn_gym.envs.linked_simulator import BAD_ANSWER, TERMINATED, LinkedSimulator
from pilearn_gym.envs.oracle import Batch, Oracle, as_number, describe_bad_answer
from pilearn_gym.mdp.checks import as_mask, as_start, check_size, require_count

_VECTOR_BATCH = 16_384


class SimulatorEnv(FiniteEnv):
    """An env made from a function that simulates one step.

    Args:
        simulate: `simulate(state, action, rng)` returns `(next_state, reward)` or
            `(next_state, reward, terminated)`. `rng` is a NumPy `Generator`. A function compiled
            with `numba.njit` runs inside the agents' compiled loop.
        n_states, n_actions: states and actions are numbered from 0.
        start: a state, or a distribution over states.
        mask: (S, A), False where an action is barred.
        vectorized: `simulate` takes arrays of states and actions, and returns arrays.

    >>> env = SimulatorEnv(lambda state, action, rng: (action, float(state)), 2, 2)
    >>> _ = env.reset(options={"state": 1})
    >>> env.step(0)[:3]
    (0, 1.0, False)
    """

    _reward_range: tuple[float, float] | None = None

    def __init__(
        self,
        simulate: Callable[..., Any],
        n_states: int,
        n_actions: int,
        *,
        start: ArrayLike = 0,
        mask: ArrayLike | None = None,
        vectorized: bool = False,
        render_mode: str | None = None,
    ) -> None:
        if not callable(simulate):
            raise ValueError(f"simulate must be a function (state, action, rng); got {simulate!r}.")
        require_count(n_states=n_states, n_actions=n_actions)
        shape = int(n_states), int(n_actions)
        check_size(*shape)
        allowed = np.ones(shape, dtype=bool) if mask is None else as_mask(mask, *shape)
        if not (has_action := allowed.any(axis=1)).all():
            raise ValueError(f"State {has_action.argmin()} has no action: the mask bars them all.")
        allowed.flags.writeable = False
        labels = range(n_states), range(n_actions)
        super().__init__(allowed, as_start(start, n_states), labels, render_mode)
        self.simulate, self.vectorized = simulate, vectorized

    def _draw(self, state: int, action: int) -> tuple[int, float, bool]:
        if self.vectorized:
            columns = _call_vectorized(self.simulate, [state], [action], self.np_random)
            successor, reward, terminated = (column[0] for column in columns)
        else:
            successor, reward, terminated = _unpack(self.simulate(state, action, self.np_random))
        number, gain = as_number(successor), as_number(reward)
        if not (0 <= number < len(self.mask) and number.is_integer() and np.isfinite(gain)):
            where = f"state {state}, action {action}"
            raise describe_bad_answer(where, successor, reward, len(self.mask))
        return int(number), gain, bool(terminated)

    def _draw_many(self, states: NDArray[Any], actions: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        batch = Batch.empty(states.size)
        batch.states[:], batch.actions[:] = states, actions
        oracle = SimulatorOracle(self, self.np_random)
        oracle.answer(batch, states.size)
        return batch[2:]


class SimulatorOracle(Oracle):
    """Calls a Python simulator, one pair at a time or on whole batches."""

    def __init__(self, env: SimulatorEnv, rng: np.random.Generator) -> None:
        super().__init__(env)
        self.mask, self.start, self.reward_range = env.mask, env.start, env._reward_range
        self._simulate, self._rng, self._vectorized = env.simulate, rng, env.vectorized
        self.access = "vectorized simulator" if env.vectorized else "simulator"
        if env.vectorized:
            self.batch_size, self.batch_matters = _VECTOR_BATCH, True

    def answer(self, batch: Batch, count: int) -> None:
        """Fill in the answers to the first `count` questions, and set `answered`."""
        simulate, rng = self._simulate, self._rng
        states, actions = batch.states[:count], batch.actions[:count]
        if self._vectorized:
            columns = _call_vectorized(simulate, states, actions, rng)
            self.counter += count
            self.accept(batch, *columns)
            return
        successors, rewards, endings = [], [], []
        try:
            for state, action in zip(states.tolist(), actions.tolist(), strict=True):
                successor, reward, terminated = _unpack(simulate(state, action, rng))
                successors.append(successor)
                rewards.append(reward)
                endings.append(terminated)
                if terminated and self.watching:
                    break
        except Exception as error:
            self.locate(error, state, action)
            raise
        finally:
            done = len(endings)
            self.counter += done
            self.accept(batch, successors[:done], rewards[:done], endings)


class CompiledSimulatorOracle(SimulatorOracle):
    """Runs a Numba-compiled simulator inside the compiled loop."""

    fast = True
    batch_size = 256

    def __init__(self, env: SimulatorEnv, rng: np.random.Generator) -> None:
        super().__init__(env, rng)
        self.access = "compiled simulator"
        self.compiled, may_terminate = LinkedSimulator.of(
            env.simulate, len(env.mask), rng, self.counter
        )
        self.terminates = None if may_terminate else False

    def watch_for_termination(self) -> None:
        """End a batch at the first termination, if it is not known whether one can happen."""
        super().watch_for_termination()
        self.compiled = self.compiled._replace(watching=self.watching)

    def limit_rewards(self, low: float, high: float) -> None:
        """Refuse any reward outside a range on which a guarantee rests."""
        super().limit_rewards(low, high)
        self.compiled = self.compiled._replace(low=low, high=high)

    def explain_stop(self) -> None:
        """After a compiled run, raise if it ended on a bad answer, and note a termination."""
        status, state, action, successor, reward = self.compiled.stop.tolist()
        self.compiled.stop[0] = 0
        if status == BAD_ANSWER:
            raise self.bad_answer(int(state), int(action), f"{successor:.15g}", reward)
        if status == TERMINATED:
            self.terminates = True
            self.watch_for_termination()


def simulator_oracle(env: SimulatorEnv, rng: np.random.Generator) -> Oracle:
    """Return the fastest oracle that the env's function allows."""
    compiled = is_jitted(env.simulate) and not env.vectorized
    return (CompiledSimulatorOracle if compiled else SimulatorOracle)(env, rng)


def _unpack(outcome: Any) -> Any:
    if isinstance(outcome, tuple | list) and 2 <= len(outcome) <= 3:
        return outcome if len(outcome) == 3 else (outcome[0], outcome[1], False)
    raise ValueError(
        "simulate must return (next_state, reward) or (next_state, reward, terminated); "
        f"got {outcome!r}."
    )


def _call_vectorized(
    simulate: Callable[..., Any], states: Any, actions: Any, rng: np.random.Generator
) -> list[NDArray[Any]]:
    columns = _unpack(simulate(np.array(states, np.int64), np.array(actions, np.int64), rng))
    shapes = [np.shape(column) for column in columns]
    if shapes[0] != (len(states),) or not set(shapes) <= {(), (len(states),)}:
        raise ValueError(
            f"Given {len(states)} states, a vectorized simulate must return arrays of that "
            f"length; got shapes {shapes}."
        )
    return [np.broadcast_to(column, len(states)) for column in columns]
