"""The package works on when a private part of a dependency has moved."""

import subprocess
import sys
from pathlib import Path

SCRIPT = """
import numba, numpy as np, scipy.special.cython_special as special
import numba.core.typeconv
numba.njit(lambda: 0)()  # Numba itself has imported all that it needs
del numba.core.typeconv.Conversion, special.__pyx_capi__

from pilearn_gym import SimulatorEnv, _internals
from pilearn_gym.oracles.access import open_oracle
find, ndtri = _internals.finder(4), _internals.special("ndtri", 1)
row = np.array([5, 6, 7, 8], np.uint32)
print(find(row, 8, 7), find(row, 0, 1), round(numba.njit(lambda u: ndtri(u, 0))(0.975), 2))
env = SimulatorEnv(numba.njit(lambda state, action, rng: (state[::-1], 1.0)), (2, 2), 1)
print(open_oracle(env, np.random.default_rng(0), None).access, *env.sample((0, 1), 0)[0])
_internals.abort(object())
"""


def test_each_private_part_has_a_fallback():
    command, root = [sys.executable, "-c", SCRIPT], Path(__file__).parents[1]
    output = subprocess.check_output(command, cwd=root, text=True)
    assert output.split() == ["2", "4", "1.96", "simulator", "1", "0"]
