"""Walker's alias tables, the quickest known way to draw from a table: the bare loop's input."""

import numba
import numpy as np


def alias_slots(mdp):
    """Return a row for each transition: a 32-bit threshold, and the next states on each side."""
    return _build(mdp.offsets, mdp.probabilities, mdp.next_states)


@numba.njit
def _build(offsets, probabilities, next_states):
    slots = np.empty((next_states.size, 3), np.uint32)
    slots[:, 1] = slots[:, 2] = next_states
    for pair in range(offsets.size - 1):
        first, last = offsets[pair], offsets[pair + 1]
        loads = probabilities[first:last] * (last - first)
        light, heavy = list(np.flatnonzero(loads < 1)), list(np.flatnonzero(loads >= 1))
        while light and heavy:
            taker, giver = light.pop(), heavy[-1]
            slots[first + taker, 2] = next_states[first + giver]
            loads[giver] -= 1 - loads[taker]
            if loads[giver] < 1:
                light.append(heavy.pop())
        slots[first:last, 0] = np.clip(loads, 0, 1) * (2**32 - 1)
    return slots
