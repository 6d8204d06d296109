"""A generator small enough to inline: SplitMix64, whose whole state is one counter."""

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined

Stream = NDArray[np.uint64]


def new_stream(rng: np.random.Generator) -> Stream:
    """Seed a stream from a NumPy generator."""
    return rng.integers(2**64, size=1, dtype=np.uint64)


@inlined
def uniform(stream: Stream) -> float:
    """Draw from [0, 1)."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = stream[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53
