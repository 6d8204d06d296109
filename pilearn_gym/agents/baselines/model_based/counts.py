"""Counting transitions sparsely, in a hash table."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, kernel
from pilearn_gym.agents.learner import Records, records
from pilearn_gym.agents.sampling.plan import Plan, move_on, next_questions
from pilearn_gym.oracles.oracle import Batch


class Counts(NamedTuple):
    """Each (pair, next state, terminated) that was seen, how often, and its rewards."""

    plan: Plan
    n_states: int
    entries: Records  # open addressing, at most half full; a count of 0 marks a free entry
    run: Records

    @classmethod
    def of(cls, mask: NDArray[np.bool_]) -> "Counts":
        """Start empty, with a plan to sample each pair once."""
        return cls(Plan.of(mask), len(mask), _entries(1024), records(1, used="i8", samples="i8"))

    def propose(self, batch: Batch, count: int) -> int:
        """Ask for the round's next samples, as long as there is room for them."""
        return next_questions(
            self.plan, batch, min(count, self.entries.size // 2 - self.run[0].used)
        )

    def update(self, batch: Batch, count: int) -> None:
        """Count the answers. Rewards are summed around an entry's first, to keep their digits."""
        run = self.run[0]
        for k in range(count):
            pair = np.int64(batch.states[k] * self.plan.n_actions + batch.actions[k])
            key = 2 * (pair * self.n_states + batch.next_states[k]) + batch.terminated[k]
            entry = self.entries[_find(self.entries, key)]
            if entry.count == 0:
                entry.key, entry.first = key, batch.rewards[k]
                run.used += 1
            entry.count += 1
            entry.total += batch.rewards[k] - entry.first
            entry.squares += (batch.rewards[k] - entry.first) ** 2
        run.samples += count
        move_on(self.plan, batch, count)

    def is_full(self, coming: int = 0) -> bool:
        """Whether the table must grow before it takes another sample, beyond those coming."""
        return bool(2 * (self.run["used"][0] + coming) >= self.entries.size)

    def grown(self) -> "Counts":
        """Return the same counts in a larger table."""
        entries = _entries(2 * self.entries.size)
        _move(self.entries, entries)
        return self._replace(entries=entries)

    def renumbered(self, n_states: int) -> "Counts":
        """Return the same counts for a problem with room for another number of states."""
        old, entries = self.entries.copy(), _entries(self.entries.size)
        pairs, outcomes = np.divmod(old["key"], 2 * self.n_states)
        old["key"] = pairs * 2 * n_states + outcomes
        _move(old, entries)
        return self._replace(n_states=n_states, entries=entries)

    def columns(self) -> tuple[NDArray[Any], ...]:
        """Return pair, next state, terminated, count, mean reward and reward variance, by pair."""
        seen = self.entries[self.entries["count"] > 0]
        seen = seen[np.argsort(seen["key"])]
        pairs, successors = np.divmod(seen["key"] // 2, self.n_states)
        offset = seen["total"] / seen["count"]
        variance = np.maximum(seen["squares"] / seen["count"] - offset**2, 0)
        return (
            pairs,
            successors,
            seen["key"] % 2 == 1,
            seen["count"],
            seen["first"] + offset,
            variance,
        )


def _entries(size: int) -> Records:
    return records(size, key="i8", count="i8", first="f8", total="f8", squares="f8")


@inlined
def _find(entries: Records, key: int) -> Any:
    last = np.uint64(entries.size - 1)
    slot = (np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & last
    while entries[slot].count and entries[slot].key != key:
        slot = (slot + np.uint64(1)) & last
    return slot


@kernel
def _move(old: Records, new: Records) -> None:
    for slot in range(old.size):
        if old[slot].count:
            new[_find(new, old[slot].key)] = old[slot]
