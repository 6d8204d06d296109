"""A generator small enough to inline: SplitMix64, whose whole state is one counter."""

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined

Stream = NDArray[np.uint64]
GAMMA = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio


def new_stream(rng: np.random.Generator) -> Stream:
    """Seed a stream from a NumPy generator."""
    return rng.integers(2**64, size=1, dtype=np.uint64)


# Sums and products below are meant to wrap. Ufuncs do so in silence when compiling is switched off.


@inlined
def uniform(stream: Stream) -> float:
    """Draw from [0, 1)."""
    stream[0] = np.add(stream[0], GAMMA)
    return as_fraction(mix(stream[0]))


@inlined
def mix(bits: np.uint64) -> np.uint64:
    """Hash 64 bits, one to one."""
    bits = np.multiply(bits ^ (bits >> np.uint64(30)), np.uint64(0xBF58476D1CE4E5B9))
    bits = np.multiply(bits ^ (bits >> np.uint64(27)), np.uint64(0x94D049BB133111EB))
    return bits ^ (bits >> np.uint64(31))


@inlined
def as_fraction(bits: np.uint64) -> float:
    """Read 64 bits as a number in [0, 1)."""
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53
