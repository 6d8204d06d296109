"""The edge of what trajectories have reached, where a few samples can look like a trap.

At a time limit's reach that edge never fills in. Over a long horizon a false trap's value dwarfs
all others, and with it the errors that caution and the report go by.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pilearn_gym.agents.sketch.slots import FREE, SLOTS, Slots

WELL_KNOWN = 100  # samples of a state


def without_false_traps(slots: Slots) -> Slots:
    """Take for untried the states that show no way to a well-known state, or to an end."""
    n = slots.h.size
    samples = slots.weights.reshape(n, -1).sum(axis=1)
    known = (samples >= WELL_KNOWN) | slots.pairs["ended"].reshape(n, -1).any(axis=1)
    doubted = np.flatnonzero(~known & (samples > 0)).astype(np.int32)
    if not (doubted.size and known.any()):
        return slots

    successors = slots.successors.reshape(n, slots.n_actions * SLOTS)[doubted]
    rows, _ = used = np.nonzero(successors != FREE)
    backwards = np.ones(rows.size), (successors[used].astype(np.int32), doubted[rows])
    steps = csgraph.dijkstra(
        sparse.csr_matrix(backwards, shape=(n, n)), indices=np.flatnonzero(known), min_only=True
    )
    trapped = np.repeat(np.isinf(steps) & (samples > 0), slots.n_actions)[:, None]
    if not trapped.any():
        return slots
    return slots._replace(
        successors=np.where(trapped, np.uint32(FREE), slots.successors),
        weights=np.where(trapped, np.float32(0), slots.weights),
    )
