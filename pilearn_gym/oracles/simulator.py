"""Sampling a `SimulatorEnv`: in Python, on batches, or in compiled code."""

from itertools import repeat
from operator import is_not
from typing import Any

from pilearn_gym._internals import can_link
from pilearn_gym.envs.outcomes import unpack
from pilearn_gym.envs.simulator import SimulatorEnv
from pilearn_gym.oracles.checks import EnvFindings
from pilearn_gym.oracles.generative import Pairs, PythonOracle, Reply
from pilearn_gym.oracles.oracle import Oracle
from pilearn_gym.oracles.steering.sequence import DRAWN, SAMPLE_ID


class SimulatorOracle(PythonOracle):
    """Calls a Python simulator, one pair at a time."""

    access = "simulator"

    def ask(self, pairs: Pairs) -> Reply:
        """Sample some pairs. An error in the env is returned, with the transitions before it."""
        simulate, (rng, point) = self.env.flat_simulate, self.generator(pairs.point)
        outcomes, watching = [], self.watching
        error: Any = None
        try:
            for state, action, sample_id in zip(*(c.tolist() for c in pairs[:3]), strict=True):
                point[SAMPLE_ID], point[DRAWN] = sample_id, 0
                outcomes.append(outcome := unpack(simulate(state, action, rng)))
                if watching and outcome[2]:
                    break
        except KeyboardInterrupt as interrupt:
            error = interrupt
        except Exception as raised:
            self.locate(error := raised, state, action)
        columns = list(zip(*outcomes, strict=True)) or [()] * 4
        untimed = not self.timed and not any(map(is_not, columns[3], repeat(None)))
        return self.checked(pairs, columns[:3] if untimed else columns, error)


def simulator_oracle(env: SimulatorEnv, findings: EnvFindings) -> Oracle:
    """Return the fastest oracle that the env's function allows."""
    oracle: Oracle
    # These import SciPy's special functions, which would slow the package's import.
    if not env.vectorized and can_link(env.flat_simulate):
        from pilearn_gym.oracles.linked_simulator import linked_oracle

        oracle = linked_oracle(env, findings)
    else:
        from pilearn_gym.oracles.vectorized import VectorizedOracle

        oracle = (VectorizedOracle if env.vectorized else SimulatorOracle)(env, findings)
        oracle.timed = bool(vars(env).get("duration_key"))
        oracle.timing_is_open = "duration_key" not in vars(env)
    oracle.mask, oracle.start, oracle.reward_range = env.mask, env.start, env._reward_range
    return oracle
