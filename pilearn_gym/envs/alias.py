"""Drawing a table's transitions in O(1) each, by Walker's alias method."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, kernel, read_only
from pilearn_gym._random import Stream, uniform
from pilearn_gym.mdp.model import TabularMDP

# A slot holds both of its outcomes, so a draw reads half a cache line and takes no branch.
_SLOT = np.dtype([("threshold", "f8"), ("reward", "f8", 2), ("outcome", "u4", 2)])
_TERMINATED = 1 << 31  # this bit of an outcome; the others are the next state

_slots_of: WeakKeyDictionary[TabularMDP, NDArray[Any]] = WeakKeyDictionary()


class AliasTable(NamedTuple):
    """A table laid out for drawing."""

    n_actions: int
    offsets: NDArray[np.int64]
    slots: NDArray[Any]

    @classmethod
    def of(cls, mdp: TabularMDP) -> "AliasTable":
        """Build the model's slots, or reuse them."""
        offsets = read_only(mdp.offsets)
        if mdp not in _slots_of:
            slots = np.empty(mdp.next_states.size, _SLOT)
            outcomes = mdp.next_states.view(np.uint32) | mdp.terminated * np.uint32(_TERMINATED)
            scratch = np.empty(np.diff(offsets).max(), np.int64)
            probabilities, rewards = read_only(mdp.probabilities), read_only(mdp.rewards)
            _fill(slots, offsets, probabilities, rewards, outcomes, scratch)
            _slots_of[mdp] = slots
        return cls(mdp.n_actions, offsets, _slots_of[mdp])


@inlined
def pick_inline(table: AliasTable, pair: int, chance: float) -> tuple[int, float, bool]:
    """`pick`, for kernels."""
    first = table.offsets[np.uint64(pair)]
    place = chance * (table.offsets[np.uint64(pair + 1)] - first)
    slot = table.slots[np.uint64(first + int(place))]
    side = np.uint64(place - int(place) >= slot.threshold)
    outcome = slot.outcome[side]
    return outcome & (_TERMINATED - 1), slot.reward[side], outcome >= _TERMINATED


@kernel
def pick(table: AliasTable, pair: int, chance: float) -> tuple[int, float, bool]:
    """Return the next state, reward and ending that a uniform `chance` selects."""
    return pick_inline(table, pair, chance)


@kernel
def pick_many(
    table: AliasTable, pairs: NDArray[Any], stream: Stream, outcomes: tuple[NDArray[Any], ...]
) -> None:
    """Write the next states, rewards and endings of many pairs."""
    for k in range(pairs.size):
        outcomes[0][k], outcomes[1][k], outcomes[2][k] = pick_inline(
            table, pairs[k], uniform(stream)
        )


@kernel
def _fill(
    slots: NDArray[Any],
    offsets: NDArray[np.int64],
    probabilities: NDArray[np.float64],
    rewards: NDArray[np.float64],
    outcomes: NDArray[np.uint32],
    stack: NDArray[np.int64],
) -> None:
    """Vose's construction. Light slots stack up from the front of `stack`, heavy from the back."""
    for pair in range(offsets.size - 1):
        width = offsets[pair + 1] - offsets[pair]
        light, heavy = 0, width
        for k in range(offsets[pair], offsets[pair + 1]):
            slot = slots[k]
            slot.threshold = probabilities[k] * width
            slot.reward[0] = slot.reward[1] = rewards[k]
            slot.outcome[0] = slot.outcome[1] = outcomes[k]
            if slot.threshold < 1:
                stack[light] = k
                light += 1
            else:
                heavy -= 1
                stack[heavy] = k
        while light > 0 and heavy < width:
            taker, giver = slots[stack[light - 1]], stack[heavy]
            taker.reward[1], taker.outcome[1] = rewards[giver], outcomes[giver]
            slots[giver].threshold -= 1 - taker.threshold
            if slots[giver].threshold < 1:
                stack[light - 1] = giver
                heavy += 1
            else:
                light -= 1
