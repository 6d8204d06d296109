"""The numbers that a sample is given: its d-th is a function of a key, d and its ticket.

Steered, a pair's k-th sample has the ticket k, whatever the pair, and its d-th number is

    shift[d] + k·step[d]  mod 1.

The shifts are uniform and independent, so one sample's numbers are too. The steps are irrational,
so any run of tickets covers the unit cube evenly. Not steered, a ticket also holds a hash of the
pair, and each number is a hash of the ticket and d.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, kernel
from pilearn_gym._random import GAMMA, as_fraction, mix

Tickets = NDArray[np.uint64]
Point = Any  # an array of the fields below, or in compiled code a pointer to one

# The first step is the golden ratio. The others are roots of primes, chosen one by one among those
# below 8,000 for the least weighted discrepancy over runs of 12 to 8,192 points.
_PRIMES = 7103, 1103, 719, 2, 4441, 6653, 7333, 5521, 4567, 5693, 4729, 5843, 1489, 919, 1789
_STEPS = np.array([int(GAMMA), *(math.isqrt(p << 128) % 2**64 for p in _PRIMES)], np.uint64)

# The sample's ticket, the numbers that it has drawn, how many may be steered, and the key's words.
TICKET, DRAWN, _EVEN, _SALT, _SHIFTS = range(5)
POINT_SIZE = _SHIFTS + _STEPS.size

_STRIDE = np.uint64(0xD1342543DE82EF95)  # odd, and unrelated to GAMMA
_LOW_BITS = np.uint64(2**44 - 1)


def new_point(key: int, steered: bool) -> Point:
    """Return the state of a generator, ready for a ticket."""
    point = np.zeros(POINT_SIZE, np.uint64)
    point[_EVEN] = _STEPS.size if steered else 0
    point[_SALT:] = np.random.SeedSequence(key).generate_state(POINT_SIZE - _SALT, np.uint64)
    return point


@inlined
def bits_at(point: Point, ticket: np.uint64, d: np.uint64) -> np.uint64:
    """Return a sample's d-th number, as 64 bits."""
    if d < point[_EVEN]:
        return np.add(point[_SHIFTS + np.int64(d)], np.multiply(ticket, _STEPS[d]))
    return mix(np.add(np.add(point[_SALT], np.multiply(ticket, GAMMA)), np.multiply(d, _STRIDE)))


@inlined
def next_double(point: Point) -> float:
    """Return the sample's next number in [0, 1)."""
    return as_fraction(_next_bits(point))


@inlined
def next_uint64(point: Point) -> np.uint64:
    """Return the sample's next 64 bits. The low ones are hashed, or they would move in patterns."""
    bits = _next_bits(point)
    return bits ^ (mix(np.add(point[_SALT], bits & ~_LOW_BITS) ^ point[TICKET]) & _LOW_BITS)


@inlined
def next_uint32(point: Point) -> np.uint32:
    """Return the sample's next 32 bits."""
    return np.uint32(next_uint64(point) >> np.uint64(32))


@inlined
def _next_bits(point: Point) -> np.uint64:
    d = point[DRAWN]
    point[DRAWN] = d + np.uint64(1)
    return bits_at(point, point[TICKET], d)


@kernel
def fill_uniforms(point: Point, tickets: Tickets, first: int, out: NDArray[np.float64]) -> None:
    """Write number `first + d` of sample i to `out[d, i]`."""
    for d in range(out.shape[0]):
        for i in range(tickets.size):
            out[d, i] = as_fraction(bits_at(point, tickets[i], np.uint64(first + d)))


def is_steered(point: Point) -> bool:
    """Whether a generator's numbers are steered."""
    return bool(point[_EVEN])


@inlined
def ticket_of(point: Point, n_actions: int, batch: Any, k: Any) -> np.uint64:
    """Return the ticket of a batch's k-th sample."""
    if point[_EVEN]:
        return batch.indices[k]
    pair = np.uint64(batch.states[k]) * np.uint64(n_actions) + np.uint64(batch.actions[k])
    return np.add(batch.indices[k], mix(np.add(point[_SALT], np.multiply(pair, GAMMA))))


def tickets_of(point: Point, n_actions: int, batch: Any) -> Tickets:
    """Return the tickets of a batch's samples."""
    tickets = np.empty(batch.size, np.uint64)
    _fill_tickets(point, n_actions, batch, tickets)
    return tickets


@kernel
def _fill_tickets(point: Point, n_actions: int, batch: Any, tickets: Tickets) -> None:
    for k in range(tickets.size):
        tickets[k] = ticket_of(point, n_actions, batch, k)
