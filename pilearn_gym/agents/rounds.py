"""A round of sampling: so many samples of each pair, drawn in the order of memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import kernel
from pilearn_gym.oracles.oracle import Batch

GOLDEN = 0.6180339887498949  # its multiples spread evenly over [0, 1)


class Round:
    """Draws (S, A) `quotas` of samples, `sweeps` times over.

    Attributes:
        bounds: samples `bounds[p]` up to `bounds[p + 1]` of a sweep go to pair p.
        position: the samples drawn so far.
        common: steered pairs get common random numbers, and not each its own.
    """

    def __init__(self, quotas: NDArray[Any], sweeps: int = 1, common: bool = True) -> None:
        self.common = common
        self.bounds, self.sweeps, self.position = np.zeros(quotas.size + 1, np.int64), sweeps, 0
        np.cumsum(quotas, out=self.bounds[1:])

    @property
    def left(self) -> int:
        """The samples still to draw."""
        return int(self.bounds[-1]) * self.sweeps - self.position

    def cut(self, count: int, parts: int) -> list[int]:
        """Return positions that cut the next samples of this sweep into runs that share no pair."""
        within = self.position % int(self.bounds[-1])
        count = min(count, int(self.bounds[-1]) - within)
        cuts = self.bounds[self.bounds.searchsorted(within + np.arange(1, parts) * count // parts)]
        edges = np.unique([within, *np.minimum(cuts, within + count), within + count])
        return [self.position - within + edge for edge in edges.tolist()]

    def fill(self, batch: Batch, position: int, visits: NDArray[np.int64]) -> None:
        """Write the pairs from `position` on, and index their samples from the (S, A) `visits`."""
        start = position % int(self.bounds[-1])
        pair = int(self.bounds.searchsorted(start, "right")) - 1
        _fill(self.bounds, start, pair, visits, batch.states, batch.actions, batch.indices)


def apportion(shares: NDArray[Any], total: int, offset: float = 0.5) -> NDArray[np.int64]:
    """Split `total` into whole numbers, each within 1 of its share (systematic sampling)."""
    running = np.cumsum(shares, dtype=float)
    running *= total / running[-1]
    running += offset
    quotas = np.minimum(running, total, out=running).astype(np.int64)
    del running
    quotas[-1] += total - quotas[-1] if shares.flat[-1] else 0  # whatever rounding did
    quotas[1:] -= quotas[:-1]
    return quotas.reshape(shares.shape)


@kernel
def _fill(
    bounds: Any, start: int, pair: int, visits: Any, states: Any, actions: Any, indices: Any
) -> None:
    n_actions, k, position, sweeps = visits.shape[1], 0, start, 0
    state, action = divmod(pair, n_actions)
    while k < states.size:
        low, high = bounds[pair], bounds[pair + 1]
        if high > position:
            # The pair's visits do not yet count its earlier samples in this batch.
            earlier = sweeps * (high - low) + position - min(max(start, low), high)
            index, length = visits[state, action] + earlier, min(high - position, states.size - k)
            for row in range(np.uint64(k), np.uint64(k + length)):
                states[row], actions[row], indices[row] = state, action, index - k + np.int64(row)
            k, position = k + length, high
        pair, action = pair + 1, action + 1
        if action == n_actions:
            state, action = state + 1, 0
        if position == bounds[-1]:
            pair, state, action, position, sweeps = 0, 0, 0, 0, sweeps + 1
