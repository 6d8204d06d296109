"""Where a model's actions can lead, whatever the probabilities."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._compile import kernel
from pilearn_gym.exact.bellman import Dynamics, Table
from pilearn_gym.exact.newton import Actions

Flags = NDArray[np.bool_]

_FEW = 32  # components


class Predecessors:
    """The pairs that lead into each state, and into the episode's end, which counts as state S."""

    def __init__(self, model: Dynamics) -> None:
        self._indptr, self._pairs = model.transposed

    def ways_out(self, allowed: Flags, targets: Flags | None = None) -> Actions:
        """Return allowed actions by which each state may reach the end or a target, or else -1."""
        needed = np.ones(len(allowed) + 1, np.int64)
        needed[-1] = 0
        if targets is not None:
            needed[:-1] = ~targets
        return self._spread(allowed.copy(), needed)

    def sustainable(self, allowed: Flags, targets: Flags | bool = False) -> Flags:
        """Return the allowed pairs that a policy can keep to for ever, or to an end or target."""
        kept, states = allowed.copy(), np.flatnonzero(allowed) // allowed.shape[1]
        needed = np.bincount(np.append(states, len(allowed)))
        needed[:-1] += targets
        self._spread(kept, needed)
        return kept

    def _spread(self, live: Flags, needed: NDArray[np.int64]) -> Actions:
        actions, queue = np.where(needed == 0, 0, -1), np.empty(needed.size, np.int64)
        _spread(self._indptr, self._pairs, live, needed, actions, queue)
        return actions[:-1]


def reachable(P: sparse.sparray, sources: Flags) -> Flags:
    """Return which states some path from the sources leads to. P stores no zeros."""
    if sources.all() or not sources.any():
        return sources
    P, n = P.tocsr(), sources.size
    needed, (actions, queue) = (~sources).astype(np.int64), np.empty((2, n), np.int64)
    edges = P.indptr.astype(np.int64), P.indices.astype(np.uint32)
    _spread(*edges, np.ones((n, 1), bool), needed, actions, queue)
    return needed <= 0


def proper_pairs(model: Dynamics, targets: Flags) -> Flags:
    """Return the pairs after which some policy surely ends, or reaches a target."""
    predecessors, usable = Predecessors(model), model.mask
    while (stuck := predecessors.ways_out(usable, targets) < 0).any():
        kept = predecessors.sustainable(usable & ~stuck[:, None], targets)
        if (kept == usable).all():
            break
        usable = kept
    return usable


def end_components(model: Dynamics) -> tuple[Flags, NDArray[np.int64]] | None:
    """Return the pairs of the maximal end components, and a label for each state, or -1 if in none.

    An end component is a set of states that some policy never leaves, and moves all over.
    Return None if they peel off one by one, which would take quadratic time.
    """
    inside, labels = np.zeros_like(model.mask), np.full(model.n_states, -1)
    states, part = np.arange(model.n_states), model
    for _ in range(_FEW):
        found, kept = part.components.labels(), np.empty_like(part.mask)
        _keeps_label(part.table, found, kept.ravel())
        if (kept == part.mask).all():
            inside[states], labels[states] = kept, found
            return inside, labels
        kept = Predecessors(part).sustainable(kept)
        left = np.unique(np.flatnonzero(kept) // model.n_actions)
        states, part = states[left], part.part(left, np.where(kept.ravel(), 0.0, -np.inf))
    return None


def is_one_piece(model: Dynamics, gamma: float | None) -> bool:
    """Whether a model is better solved whole than by its components.

    Newton's method suits a few large components, but crosses a row of them slowly. Its bounds on
    the gain cannot meet if several are closed.
    """
    if model.is_small or model.components.starts.size == 2:
        return True
    if model.components.share_in_large(model.n_states / _FEW) < 0.5:
        return False
    # The most moves between components that can follow each one.
    heights = np.zeros(model.components.starts.size - 1, np.int64)
    _heights(model.table, model.components.order, model.components.labels(), heights)
    return heights.max() < _FEW and (gamma is not None or np.count_nonzero(heights == 0) == 1)


@kernel
def _heights(table: Table, order: NDArray[Any], labels: NDArray[Any], out: NDArray[Any]) -> None:
    n_actions, offsets, successors, _, _, _ = table
    for i in order:
        own = labels[i]
        for k in range(offsets[i * n_actions], offsets[(i + 1) * n_actions]):
            if labels[successors[k]] != own:
                out[own] = max(out[own], out[labels[successors[k]]] + 1)


@kernel
def _keeps_label(table: Table, labels: NDArray[np.int64], out: Flags) -> None:
    n_actions, offsets, successors, _, _, _ = table
    for i in range(labels.size):
        for pair in range(i * n_actions, (i + 1) * n_actions):
            out[pair] = offsets[pair] < offsets[pair + 1]
            for k in range(offsets[pair], offsets[pair + 1]):
                out[pair] &= labels[successors[k]] == labels[i]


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
