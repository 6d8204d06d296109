"""A round of sampling laid out beforehand: so many samples of each pair, in the order of memory."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined
from pilearn_gym.agents.learner import Records, records
from pilearn_gym.oracles.oracle import Batch

GOLDEN = 0.6180339887498949  # its multiples spread evenly over [0, 1)


class Plan(NamedTuple):
    """Samples `bounds[p]` up to `bounds[p + 1]` of the round go to pair p."""

    n_actions: int
    bounds: NDArray[np.int64]
    cursor: Records

    @classmethod
    def of(cls, quotas: NDArray[Any], times: int = 1) -> "Plan":
        """Lay out a round that draws these (S, A) numbers of samples, so many times over."""
        bounds = np.zeros(quotas.size + 1, np.int64)
        np.cumsum(quotas, out=bounds[1:])
        cursor = records(1, position="i8", state="u4", action="u4", repeats="i8")
        cursor["repeats"] = times - 1
        return cls(quotas.shape[1], bounds, cursor)

    def left(self, with_repeats: bool = False) -> int:
        """Return the samples still to draw, this time over or in all."""
        left = int(self.bounds[-1] - self.cursor["position"][0])
        repeats = int(self.cursor["repeats"][0]) if with_repeats and left else 0
        return left + repeats * int(self.bounds[-1])

    def divided(self, shares: NDArray[Any], total: int, offset: float) -> "Plan":
        """Lay out the next round in this one's memory, with `total` samples as by `apportion`."""
        self.bounds[1:] = _running_quotas(shares, total, offset)
        return self._replace(cursor=np.zeros_like(self.cursor))

    def cut(self, count: int, parts: int) -> list[tuple["Plan", int]]:
        """Cut the next `count` samples, between pairs, into plans and how far to follow each."""
        start = int(self.cursor["position"][0])
        pairs = self.bounds.searchsorted(start + np.arange(parts) * count // parts, "right") - 1
        pairs = np.unique(pairs)
        edges = [start, *self.bounds[pairs[1:]].tolist(), start + count]
        cursors = np.repeat(self.cursor, pairs.size)
        cursors["position"] = edges[:-1]
        cursors["state"], cursors["action"] = np.divmod(pairs, self.n_actions)
        return [
            (self._replace(cursor=cursors[i : i + 1].copy()), edges[i + 1] - edges[i])
            for i in range(pairs.size)
        ]

    def abandon(self) -> None:
        """Skip the rest of the round."""
        self.cursor["position"] = self.bounds[-1]


def apportion(shares: NDArray[np.float64], total: int, offset: float = 0.5) -> NDArray[np.int64]:
    """Split `total` into whole numbers, each within 1 of its share (systematic sampling)."""
    bounds = _running_quotas(shares, total, offset).astype(np.int64)
    return np.diff(bounds, prepend=0).reshape(shares.shape)


def _running_quotas(shares: NDArray[Any], total: int, offset: float) -> NDArray[np.float64]:
    running = shares.astype(np.float64).ravel()
    np.cumsum(running, out=running)
    running /= running[-1]
    running *= total
    running += offset
    return np.minimum(running, total, out=running)


@inlined
def next_questions(plan: Plan, batch: Batch, count: int) -> int:
    """Write the round's next questions. The plan moves on only when they are answered."""
    cursor = plan.cursor[0]
    state, action = np.int64(cursor.state), np.int64(cursor.action)
    count = min(count, plan.bounds[-1] - cursor.position)
    position, following = cursor.position, np.uint64(state * plan.n_actions + action + 1)
    for k in range(count):
        while position + k >= plan.bounds[following]:
            following += np.uint64(1)
            wraps = action + 1 == plan.n_actions
            state, action = state + wraps, (action + 1) * (not wraps)
        batch.states[k], batch.actions[k] = state, action
    return count


@inlined
def move_on(plan: Plan, batch: Batch, count: int) -> bool:
    """Pass `count` answered questions, and say whether they finished the round."""
    cursor = plan.cursor[0]
    if count == 0 or cursor.position == plan.bounds[-1]:  # a trajectory's steps are no one's plan
        return False
    cursor.position += count
    cursor.state, cursor.action = batch.states[count - 1], batch.actions[count - 1]
    if cursor.position == plan.bounds[-1] and cursor.repeats:
        cursor.repeats -= 1
        rewind(plan)
    return bool(cursor.position == plan.bounds[-1])


@inlined
def rewind(plan: Plan) -> None:
    """Go back to the round's first sample."""
    cursor = plan.cursor[0]
    cursor.position = cursor.state = cursor.action = 0
