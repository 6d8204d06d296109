"""Drawing a table's transitions by inversion, in the table's own order, at O(1) each.

Unlike the alias method, inversion gives like pairs like outcomes for the same number, and keeps
evenly spread numbers evenly spread.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, kernel, read_only
from pilearn_gym._random import Stream, uniform
from pilearn_gym.mdp.model import TabularMDP

# `bound` is the chance of this outcome or an earlier one. The search for a number between j/width
# and (j + 1)/width starts at the `guide` of the pair's j-th slot.
_SLOT = np.dtype([("bound", "f8"), ("reward", "f8"), ("outcome", "u4"), ("guide", "u4")])
_TERMINATED = 1 << 31  # this bit of an outcome; the others are the next state

_slots_of: WeakKeyDictionary[TabularMDP, NDArray[Any]] = WeakKeyDictionary()


class InverseCDF(NamedTuple):
    """A table laid out for drawing."""

    n_actions: int
    offsets: NDArray[np.int64]
    slots: NDArray[Any]

    @classmethod
    def of(cls, mdp: TabularMDP) -> "InverseCDF":
        """Build the model's slots, or reuse them."""
        offsets = read_only(mdp.offsets)
        if mdp not in _slots_of:
            slots = np.empty(mdp.next_states.size, _SLOT)
            slots["bound"], slots["reward"] = mdp.probabilities, mdp.rewards
            slots["outcome"] = mdp.next_states
            slots["outcome"][mdp.terminated] |= _TERMINATED
            _accumulate(slots, offsets)
            _slots_of[mdp] = slots
        return cls(mdp.n_actions, offsets, _slots_of[mdp])


@inlined
def pick_inline(table: InverseCDF, pair: int, chance: float) -> tuple[int, float, bool]:
    """`pick`, for kernels. Its indices are unsigned, so Numba does not look for negative ones."""
    slots, first = table.slots, table.offsets[np.uint64(pair)]
    cell = first + int(chance * (table.offsets[np.uint64(pair + 1)] - first))
    k = np.uint64(first) + np.uint64(slots[np.uint64(cell)]["guide"])
    # Two steps without a branch, which the processor would guess wrongly, are nearly always enough.
    k += np.uint64(chance >= slots[k]["bound"])
    k += np.uint64(chance >= slots[k]["bound"])
    while chance >= slots[k]["bound"]:
        k += np.uint64(1)
    outcome = slots[k]["outcome"]
    return outcome & (_TERMINATED - 1), slots[k]["reward"], outcome >= _TERMINATED


@kernel
def pick(table: InverseCDF, pair: int, chance: float) -> tuple[int, float, bool]:
    """Return the next state, reward and ending that a uniform `chance` selects."""
    return pick_inline(table, pair, chance)


@kernel
def pick_many(
    table: InverseCDF, pairs: NDArray[Any], stream: Stream, outcomes: tuple[NDArray[Any], ...]
) -> None:
    """Write the next states, rewards and endings of many pairs."""
    for k in range(pairs.size):
        outcomes[0][k], outcomes[1][k], outcomes[2][k] = pick_inline(
            table, pairs[k], uniform(stream)
        )


@kernel
def _accumulate(slots: NDArray[Any], offsets: NDArray[np.int64]) -> None:
    """Turn each pair's chances into bounds, and set its guides."""
    for pair in range(offsets.size - 1):
        first, width = offsets[pair], offsets[pair + 1] - offsets[pair]
        for k in range(first + 1, first + width):
            slots[k]["bound"] += slots[k - 1]["bound"]
        if width:
            slots[first + width - 1]["bound"] = 1.0  # whatever rounding did, every search ends
        guide = 0
        for j in range(width):
            while slots[first + guide]["bound"] * width < j:
                guide += 1
            slots[first + j]["guide"] = guide
