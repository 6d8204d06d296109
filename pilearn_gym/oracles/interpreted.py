"""Oracles that call Python code once a sample."""

from typing import Any

import numpy as np

from pilearn_gym.oracles.generative import GenerativeOracle


class InterpretedOracle(GenerativeOracle):
    """Keeps the generator that the env's code is given."""

    _generators: Any = None

    def generator(self) -> tuple[np.random.Generator, Any]:
        """Return the generator, and its state, in which to set TICKET and DRAWN for a sample."""
        if self._generators is None:
            # These import SciPy's special functions, which a table never needs.
            from pilearn_gym.oracles.steering.bits import SteeredBits
            from pilearn_gym.oracles.steering.generator import SteeredGenerator

            bits = SteeredBits(self.point)
            self._generators = np.random.Generator(bits), SteeredGenerator(bits)
        rng = self._generators[self.steering]
        rng.bit_generator.point[:] = self.point
        return rng, rng.bit_generator.point.data  # a memoryview is the quickest to write to

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_generators": None}
