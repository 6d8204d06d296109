"""Where a model's actions can lead, whatever the probabilities."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import kernel
from pilearn_gym.exact.bellman import Dynamics
from pilearn_gym.exact.newton import Actions

Flags = NDArray[np.bool_]


class Links:
    """The pairs that lead into each state, and into the episode's end, which counts as state S."""

    def __init__(self, model: Dynamics) -> None:
        ends = sparse.csc_array(model.table.ending[:, None])
        into = sparse.hstack([model.matrix().tocsc(), ends], format="csc")
        into.eliminate_zeros()
        self._arrays = into.indptr.astype(np.int64), into.indices.astype(np.int32, copy=False)

    def ways_out(self, allowed: Flags, havens: Flags | None = None) -> Actions:
        """Return allowed actions by which each state may reach the end or a haven, or else -1."""
        needed = np.ones(len(allowed) + 1, np.int64)
        needed[-1] = 0
        if havens is not None:
            needed[:-1] = ~havens
        return self._spread(allowed.copy(), needed)

    def sustainable(self, allowed: Flags) -> Flags:
        """Return the allowed pairs that a policy can keep to until the end, or for ever."""
        kept = allowed.copy()
        self._spread(kept, np.append(allowed.sum(axis=1, dtype=np.int64), 1))
        return kept

    def _spread(self, live: Flags, needed: NDArray[np.int64]) -> Actions:
        actions, queue = np.where(needed == 0, 0, -1), np.empty(needed.size, np.int64)
        _spread(*self._arrays, live, needed, actions, queue)
        return actions[:-1]


@kernel
def _spread(
    indptr: NDArray[Any],
    pairs: NDArray[Any],
    live: Flags,
    needed: NDArray[Any],
    actions: Actions,
    queue: NDArray[Any],
) -> None:
    """Search backwards. A state is reached once `needed` of its live pairs lead to reached ones."""
    head = tail = 0
    for state in range(needed.size):
        if needed[state] == 0:
            queue[tail] = state
            tail += 1
    while head < tail:
        for k in range(indptr[queue[head]], indptr[queue[head] + 1]):
            state, action = divmod(pairs[k], live.shape[1])
            if live[state, action]:
                live[state, action] = False
                needed[state] -= 1
                if needed[state] == 0:
                    actions[state], queue[tail] = action, state
                    tail += 1
        head += 1
