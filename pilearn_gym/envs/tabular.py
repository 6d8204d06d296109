"""A table as a Gymnasium env, and drawing its transitions by inversion, at O(1) each.

Unlike the alias method, inversion in the table's own order gives like pairs like outcomes for the
same number, and preserves low discrepancy. The search starts from a guide table (Chen and Asau).
"""

from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, kernel, read_only
from pilearn_gym._random import Stream, new_stream, uniform
from pilearn_gym.envs.finite import FiniteEnv, Transition
from pilearn_gym.mdp.model import TabularMDP, require_model

# `bound` is the probability of this outcome or an earlier one. The search for a number between
# j/width and (j + 1)/width starts at the `guide` of the pair's j-th slot.
_SLOT = np.dtype([("bound", "f8"), ("reward", "f8"), ("outcome", "u4"), ("guide", "u4")])
_TERMINATED = 1 << 31  # this bit of an outcome; the others are the next state

_slots_of: WeakKeyDictionary[TabularMDP, NDArray[Any]] = WeakKeyDictionary()


class TabularEnv(FiniteEnv):
    """Plays a `TabularMDP`, at O(1) a draw.

    `reset(options={"state": s})` followed by `step`, or `sample` for many pairs at once, is the
    paper's sampling oracle. The env never truncates: add a `TimeLimit` to play whole episodes.
    If the model has durations, each step's is in `info["duration"]`.

    >>> env = TabularEnv(TabularMDP.from_arrays([[0, 1], [1, 0]], [1, 0]))
    >>> env.sample(states=[0, 1], actions=0)
    (array([1, 0]), array([1., 0.]), array([False, False]))
    """

    def __init__(self, mdp: TabularMDP, render_mode: str | None = None) -> None:
        require_model(mdp)
        super().__init__(mdp.mask, mdp.start, (mdp.state_labels, mdp.action_labels), render_mode)
        self.mdp, self.duration_key = mdp, None if mdp.durations is None else "duration"

    @cached_property
    def _table(self) -> "InverseCDF":
        return InverseCDF.of(self.mdp)

    def _draw(self, state: int, action: int) -> Transition:
        pair, random = state * self.mdp.n_actions + action, self.np_random.random
        successor, reward, terminated, row = pick(self._table, pair, random())
        if self.mdp.durations is None:
            return successor, reward, terminated, None
        rewards, durations = self.mdp.draw_steps(np.array([row]), random(1))
        return successor, rewards.item(), terminated, durations.item()

    def _draw_many(self, states: NDArray[Any], actions: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        mdp, rows = self.mdp, states * self.mdp.n_actions + actions
        _pick_rows(self._table, rows, new_stream(self.np_random))
        if mdp.durations is None:
            return mdp.next_states[rows], mdp.rewards[rows], mdp.terminated[rows]
        rewards, durations = mdp.draw_steps(rows, self.np_random.random(rows.size))
        return mdp.next_states[rows], rewards, mdp.terminated[rows], durations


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
def pick_inline(table: InverseCDF, pair: int, u: float) -> tuple[int, float, bool, Any]:
    """`pick`, for kernels. Its indices are unsigned, so Numba does not look for negative ones."""
    slots, first = table.slots, table.offsets[np.uint64(pair)]
    cell = first + int(u * (table.offsets[np.uint64(pair + 1)] - first))
    k = np.uint64(first) + np.uint64(slots[np.uint64(cell)]["guide"])
    # Two steps without a branch, which the processor would guess wrongly, are nearly always enough.
    k += np.uint64(u >= slots[k]["bound"])
    k += np.uint64(u >= slots[k]["bound"])
    while u >= slots[k]["bound"]:
        k += np.uint64(1)
    outcome = slots[k]["outcome"]
    return outcome & (_TERMINATED - 1), slots[k]["reward"], outcome >= _TERMINATED, k


@kernel
def pick(table: InverseCDF, pair: int, u: float) -> tuple[int, float, bool, Any]:
    """Return the next state, reward, ending and row of the model that a uniform `u` selects."""
    return pick_inline(table, pair, u)


@kernel
def _pick_rows(table: InverseCDF, pairs: NDArray[np.int64], stream: Stream) -> None:
    """Replace each pair by the row of a transition drawn from it."""
    for k in range(pairs.size):
        pairs[k] = pick_inline(table, pairs[k], uniform(stream))[3]


@kernel
def _accumulate(slots: NDArray[Any], offsets: NDArray[np.int64]) -> None:
    """Turn each pair's probabilities into bounds, and set its guides."""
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
