"""Sampling a `SimulatorEnv`: in Python, on batches, or in compiled code."""

import numpy as np
from numba.extending import is_jitted

from pilearn_gym.envs.answers import call_vectorized, unpack
from pilearn_gym.envs.simulator import SimulatorEnv
from pilearn_gym.oracles.linked_simulator import BAD_ANSWER, TERMINATED, LinkedSimulator
from pilearn_gym.oracles.oracle import Batch, Oracle

_VECTOR_BATCH = 16_384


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
            columns = call_vectorized(simulate, states, actions, rng)
            self.counter += count
            self.accept(batch, *columns)
            return
        successors, rewards, endings = [], [], []
        try:
            for state, action in zip(states.tolist(), actions.tolist(), strict=True):
                successor, reward, terminated = unpack(simulate(state, action, rng))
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
