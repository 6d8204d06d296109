"""Sampling a `SimulatorEnv`: in Python, on batches, or in compiled code."""

from typing import Any

import numpy as np
from numba.extending import is_jitted

from pilearn_gym.envs.answers import unpack
from pilearn_gym.envs.simulator import SimulatorEnv
from pilearn_gym.oracles.generative import Answers, Questions
from pilearn_gym.oracles.interpreted import InterpretedOracle
from pilearn_gym.oracles.oracle import Oracle
from pilearn_gym.oracles.steering.sequence import DRAWN, TICKET


class SimulatorOracle(InterpretedOracle):
    """Calls a Python simulator, one pair at a time."""

    access = "simulator"

    def __init__(self, env: SimulatorEnv, rng: np.random.Generator) -> None:
        super().__init__(env)
        self.env = env
        self.mask, self.start, self.reward_range = env.mask, env.start, env._reward_range
        self.draw_afresh(rng.integers(2**63))

    def ask(self, questions: Questions) -> Answers:
        """Sample some pairs. An error in the env is returned, with the answers before it."""
        simulate, (rng, point) = self.env.flat_simulate, self.generator()
        successors, rewards, endings = [], [], []
        error: Any = None
        try:
            for state, action, ticket in zip(*(c.tolist() for c in questions), strict=True):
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
        return self.checked(questions, (successors, rewards, endings), error)


def simulator_oracle(env: SimulatorEnv, rng: np.random.Generator) -> Oracle:
    """Return the fastest oracle that the env's function allows."""
    # The other two import SciPy's special functions, which would slow the package's import.
    if env.vectorized:
        from pilearn_gym.oracles.vectorized import VectorizedOracle

        return VectorizedOracle(env, rng)
    if is_jitted(env.flat_simulate):
        from pilearn_gym.oracles.linked_simulator import CompiledSimulatorOracle

        return CompiledSimulatorOracle(env, rng)
    return SimulatorOracle(env, rng)
