"""From Q to a policy that collects what Q promises.

A loop that pays nothing copies its own Q from backup to backup, so it ties with the way out, and
the least noise makes it win. The greedy policy would then circle for ever.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pilearn_gym.agents.empirical.counts import FREE, Counts
from pilearn_gym.agents.learner import Floats, Problem


def greedy_actions(q: Floats, problem: Problem, counts: Counts) -> NDArray[np.int64]:
    """Return the actions of largest Q, but leave an idle loop by those that give up least of it.

    Q is −∞ for a pair never tried. The counts only tell which moves were seen and which pay.
    """
    top = q.max(axis=1)
    best = np.where(top > -np.inf, q.argmax(axis=1), problem.mask.argmax(axis=1))
    if problem.gamma is None:
        return best
    idle = _idle(counts)
    greedy = np.arange(q.shape[1]) == best[:, None]
    idling = (idle & greedy).any(axis=1) & (top > 0)
    if idling.any():
        trapped = idling & (_ways_out(q, greedy & idling[:, None], idle, counts) < 0)
        ways = _ways_out(q, (q > 0) & trapped[:, None], idle, counts)  # circling is worth 0
        best = np.where(ways < 0, best, ways)
    return best


def without_waiting(q: Floats, problem: Problem, counts: Counts) -> Floats:
    """For total reward, give 0 to each pair that has only ever stayed in place for nothing.

    Its Q would be its state's h, which could then never fall from an overestimate.
    """
    if problem.gamma != 1:
        return q
    first, second = counts.successors[:, :2].T.reshape(2, *q.shape)
    waits = _idle(counts) & (first == np.arange(len(q))[:, None]) & (second == FREE)
    return np.where(waits, 0.0, q)


def _idle(counts: Counts) -> NDArray[np.bool_]:
    """Return the (S, A) pairs that were tried, and have neither paid nor ended an episode."""
    sums = counts.pairs
    idle = (sums["centre"] == 0) & (sums["total"] == 0) & (sums["ended"] == 0)
    return (idle & (counts.successors[:, 0] != FREE)).reshape(-1, counts.n_actions)


def _ways_out(
    q: Floats, usable: NDArray[np.bool_], idle: NDArray[np.bool_], counts: Counts
) -> NDArray[np.int64]:
    """Return each state's first action on its cheapest way out, or −1 where it has none.

    A way ends at a reward, an ending or a state with no usable pair. A step costs what its Q is
    behind the state's best.
    """
    n_states, (states, actions) = len(q), np.nonzero(usable)
    nodes = n_states + np.arange(states.size)  # the states, and then the usable pairs
    successors = counts.successors.reshape(*q.shape, -1)[states, actions]
    rows, columns = np.nonzero(successors != FREE)
    # The search runs backwards: from a successor to its pair, and from the pair to its state.
    tails, heads = np.r_[successors[rows, columns], nodes], np.r_[nodes[rows], states]
    costs = np.r_[np.zeros(rows.size), q.max(axis=1)[states] - q[states, actions]]
    edges = tails.astype(np.int32), heads.astype(np.int32)
    graph = sparse.csr_array((costs, edges), shape=(n_states + states.size,) * 2)
    exits = np.r_[np.flatnonzero(~usable.any(axis=1)), nodes[~idle[states, actions]]]
    ways = np.full(n_states, -1)
    if exits.size:
        _, through, _ = csgraph.dijkstra(
            graph, indices=exits.astype(np.int32), min_only=True, return_predecessors=True
        )
        found = np.flatnonzero(through[:n_states] >= 0)
        ways[found] = actions[through[found] - n_states]
    return ways
