"""Sampling a `SimulatorEnv`: in Python, on batches, or in compiled code."""

from typing import Any

from numba.extending import is_jitted

from pilearn_gym.envs.answers import unpack
from pilearn_gym.envs.simulator import SimulatorEnv
from pilearn_gym.oracles.generative import Pairs, PythonOracle, Reply
from pilearn_gym.oracles.oracle import Oracle
from pilearn_gym.oracles.steering.sequence import DRAWN, TICKET


class SimulatorOracle(PythonOracle):
    """Calls a Python simulator, one pair at a time."""

    access = "simulator"

    def __init__(self, env: SimulatorEnv) -> None:
        super().__init__(env)
        self.env = env
        self.mask, self.start, self.reward_range = env.mask, env.start, env._reward_range

    def ask(self, pairs: Pairs) -> Reply:
        """Sample some pairs. An error in the env is returned, with the answers before it."""
        simulate, (rng, point) = self.env.flat_simulate, self.generator(pairs.point)
        successors, rewards, endings = [], [], []
        error: Any = None
        try:
            for state, action, ticket in zip(*(c.tolist() for c in pairs[:3]), strict=True):
                point[TICKET], point[DRAWN] = ticket, 0
                successor, reward, terminated = unpack(simulate(state, action, rng))
                successors.append(successor)
                rewards.append(reward)
                endings.append(bool(terminated))
                if terminated and self.watching:
                    break
        except KeyboardInterrupt as interrupt:
            error = interrupt
        except Exception as raised:
            self.locate(error := raised, state, action)
        return self.checked(pairs, (successors, rewards, endings), error)


def simulator_oracle(env: SimulatorEnv) -> Oracle:
    """Return the fastest oracle that the env's function allows."""
    # The other two import SciPy's special functions, which would slow the package's import.
    if env.vectorized:
        from pilearn_gym.oracles.vectorized import VectorizedOracle

        return VectorizedOracle(env)
    if is_jitted(env.flat_simulate):
        from pilearn_gym.oracles.linked_simulator import CompiledSimulatorOracle

        return CompiledSimulatorOracle(env)
    return SimulatorOracle(env)
