"""Strongly connected components, successors first (Tarjan 1972, in Pearce's 2016 form).

Unlike SciPy's, this promises an order, allows repeated edges, and can be called from a kernel.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import kernel, read_only

States = NDArray[np.uint32]  # unsigned, which spares Numba a check for negative ones

_SAMPLED_EDGES = 101
_FINISHED = np.uint32(2**32 - 1)


class Components(NamedTuple):
    """Component c is `order[starts[c]:starts[c + 1]]`. It leads only to earlier ones.

    Within it, states are in postorder, so most edges lead to earlier states too.
    """

    order: States
    starts: NDArray[np.int64]

    def labels(self) -> NDArray[np.int64]:
        """Return each state's component."""
        labels = np.empty(self.order.size, np.int64)
        labels[self.order] = np.repeat(np.arange(self.starts.size - 1), np.diff(self.starts))
        return labels

    def without(self, states: NDArray[np.bool_]) -> "Components":
        """Leave out some whole components."""
        sizes = np.diff(self.starts)[~states[self.order[self.starts[:-1]]]]
        return Components(self.order[~states[self.order]], np.append(0, sizes.cumsum()))

    def share_in_large(self, least: float) -> float:
        """Return the share of the states that are in components of at least this size."""
        sizes = np.diff(self.starts)
        return float(sizes.sum(where=sizes >= least) / self.order.size)


class Search(NamedTuple):
    """Room for a depth-first search. State i has the edges `edges[i, 0]` up to `edges[i, 1]`."""

    edges: NDArray[np.uint32]
    rank: States  # 0 until a state is met, and _FINISHED once it is in a component
    path: States
    entered: States
    waiting: States
    found: Components

    @classmethod
    def room(cls, n: int) -> "Search":
        """Allocate for up to `n` states."""
        found = Components(np.empty(n, np.uint32), np.zeros(n + 1, np.int64))
        rank, path, entered, waiting = np.empty((4, n), np.uint32)
        return cls(np.empty((n, 2), np.uint32), rank, path, entered, waiting, found)


def strong_components(indptr: NDArray[Any], successors: States) -> Components:
    """Decompose a graph in compressed sparse rows."""
    n = indptr.size - 1
    search = Search.room(n)
    search.edges[:, 0], search.edges[:, 1] = indptr[:-1], indptr[1:]
    # Starting from the end that most edges lead to keeps the order close to that in memory.
    some = np.arange(0, successors.size, 1 + successors.size // _SAMPLED_EDGES)
    sources = search.edges[:, 1].searchsorted(some.astype(np.uint32), "right")
    rising = bool(np.sign(successors[some] - sources).sum() > 0)
    count = decompose(read_only(successors), n, rising, search)
    return Components(search.found.order, search.found.starts[: count + 1])


@kernel
def decompose(successors: States, n_states: int, last_first: bool, search: Search) -> int:
    """Write the components to `search.found`, and return their number. It uses up the edges."""
    edges, rank, path, entered, waiting, (order, starts) = search
    count = placed = n_waiting = clock = 0
    for root in range(n_states):
        rank[root] = 0
    for step in range(n_states):
        root = n_states - 1 - step if last_first else step
        if rank[root]:
            continue
        depth, clock = 0, clock + 1
        path[0], entered[0], rank[root] = root, clock, clock
        while depth >= 0:
            i = path[depth]
            k, end, low = np.uint64(edges[i, 0]), edges[i, 1], rank[i]
            while k < end and rank[successors[k]]:
                low = min(low, rank[successors[k]])
                k += np.uint64(1)
            rank[i] = low
            if k < end:
                edges[i, 0], depth, clock = k, depth + 1, clock + 1
                path[depth], entered[depth], rank[successors[k]] = successors[k], clock, clock
                continue
            waiting[n_waiting] = i
            n_waiting += 1
            if low == entered[depth]:
                top = n_waiting
                while n_waiting and rank[waiting[n_waiting - 1]] >= low:
                    n_waiting -= 1
                for member in range(n_waiting, top):
                    order[placed], rank[waiting[member]] = waiting[member], _FINISHED
                    placed += 1
                count += 1
                starts[count] = placed
            depth -= 1
    return count
