"""The numbers that a sample is given: its d-th is a function of a key, d and its id.

A sample's id is its index among its pair's samples, plus a hash of the pair.

Steering is randomised quasi-Monte Carlo. A pair's k-th sample takes a point of a Kronecker sequence
under a random shift (Cranley and Patterson):

    shift[d] + (offset + k)·step[d] + jitter  mod 1.

The offset is a hash of the pair, or 0 for common random numbers.

The shifts are uniform and independent, so one sample's numbers are too. The steps are irrational,
so any run of samples has low discrepancy. The jitter is a hash of the pair, k and d, below
1/(300·k). It is too small to matter to a smooth use of the number, and makes its low digits
independent. Beyond the steered numbers, or without steering, each number is a hash of all three.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, kernel
from pilearn_gym._random import GAMMA, as_fraction, mix

SampleIds = NDArray[np.uint64]
Point = Any  # an array of the fields below, or in compiled code a pointer to one

# The first step is the golden ratio. The others are roots of primes, chosen one by one among those
# below 8,000 for the least weighted discrepancy over runs of 12 to 8,192 points.
_PRIMES = 7103, 1103, 719, 2, 4441, 6653, 7333, 5521, 4567, 5693, 4729, 5843, 1489, 919, 1789
_STEPS = np.array([int(GAMMA), *(math.isqrt(p << 128) % 2**64 for p in _PRIMES)], np.uint64)

# The sample's id, the numbers that it has drawn, how many may be steered, the bits of a pair's hash
# that go into an id, and the key's words.
SAMPLE_ID, DRAWN, _STEERED, _HASHED, _SALT, _SHIFTS = range(6)
POINT_SIZE = _SHIFTS + _STEPS.size

_STRIDE = np.uint64(0xD1342543DE82EF95)  # odd, and unrelated to GAMMA
# The bits of a steered id that hold k, and offset + k. A larger k only runs on into another offset.
_K, _INDEX = np.uint64(2**24 - 1), np.uint64(2**40 - 1)
_JITTER = 300.0
_LOW_BITS = np.uint64(2**44 - 1)


def new_point(key: int, steered: bool, common: bool = True) -> Point:
    """Return the state of a generator, ready for a sample."""
    point = np.zeros(POINT_SIZE, np.uint64)
    point[_STEERED] = _STEPS.size if steered else 0
    point[_HASHED] = ~((_INDEX if common else _K) if steered else np.uint64(0))
    point[_SALT:] = np.random.SeedSequence(key).generate_state(POINT_SIZE - _SALT, np.uint64)
    return point


@inlined
def _plain_bits(point: Point, sample_id: np.uint64, d: np.uint64) -> np.uint64:
    if d < point[_STEERED]:
        return np.add(point[_SHIFTS + np.int64(d)], np.multiply(sample_id & _INDEX, _STEPS[d]))
    return mix(np.add(np.add(point[_SALT], np.multiply(sample_id, GAMMA)), np.multiply(d, _STRIDE)))


@inlined
def bits_at(point: Point, sample_id: np.uint64, d: np.uint64) -> np.uint64:
    """Return a sample's d-th number, as 64 bits."""
    bits = _plain_bits(point, sample_id, d)
    if d >= point[_STEERED]:
        return bits
    noise = np.multiply(sample_id, np.add(_STRIDE, np.multiply(d + d, GAMMA))) >> np.uint64(1)
    scale = (2 / _JITTER) / (np.int64(sample_id & _K) + 1)
    return np.add(bits, np.uint64(np.int64(np.int64(noise) * scale)))


@inlined
def next_double(point: Point) -> float:
    """Return the sample's next number in [0, 1)."""
    return as_fraction(_next_bits(point))


@inlined
def next_uint64(point: Point) -> np.uint64:
    """Return the sample's next 64 bits. The low ones are hashed, or they would move in patterns."""
    bits = _next_bits(point)
    return bits ^ (mix(np.add(point[_SALT], bits & ~_LOW_BITS) ^ point[SAMPLE_ID]) & _LOW_BITS)


@inlined
def next_uint32(point: Point) -> np.uint32:
    """Return the sample's next 32 bits."""
    return np.uint32(next_uint64(point) >> np.uint64(32))


@inlined
def _next_bits(point: Point) -> np.uint64:
    d = point[DRAWN]
    point[DRAWN] = d + np.uint64(1)
    return bits_at(point, point[SAMPLE_ID], d)


@kernel
def fill_uniforms(
    point: Point, sample_ids: SampleIds, first: int, out: NDArray[np.float64]
) -> None:
    """Write number `first + d` of sample i to `out[d, i]`."""
    for d in range(out.shape[0]):
        for i in range(sample_ids.size):
            out[d, i] = as_fraction(bits_at(point, sample_ids[i], np.uint64(first + d)))


def is_steered(point: Point) -> bool:
    """Whether a generator's numbers are steered."""
    return bool(point[_STEERED])


@inlined
def pair_hash(point: Point, pair: Any) -> np.uint64:
    """Return what a pair adds to a sample's index, to make its id."""
    return mix(np.add(point[_SALT], np.multiply(np.uint64(pair), GAMMA))) & point[_HASHED]


@inlined
def unjittered(point: Point, pair: Any, index: np.uint64, d: int) -> float:
    """Return a sample's d-th number without jitter, which inverting a table has no use for."""
    return as_fraction(_plain_bits(point, np.add(index, pair_hash(point, pair)), np.uint64(d)))


def sample_ids_of(point: Point, n_actions: int, batch: Any) -> SampleIds:
    """Return the ids of a batch's samples."""
    sample_ids = np.empty(batch.size, np.uint64)
    _fill_sample_ids(point, n_actions, batch, sample_ids)
    return sample_ids


@kernel
def _fill_sample_ids(point: Point, n_actions: int, batch: Any, sample_ids: SampleIds) -> None:
    for k in range(sample_ids.size):
        pair = np.int64(batch.states[k]) * n_actions + batch.actions[k]
        sample_ids[k] = np.add(batch.indices[k], pair_hash(point, pair))
