"""States with no feasible action: do they end the episode, or must a policy keep out of them?"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pilearn_gym._warnings import warn
from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.labels import Labels

# What the search found in a state.
NOT_EXPANDED, ACTS, NO_ACTION, NO_OUTCOME, ALL_MASKED = range(5)


@dataclass
class Found:
    """The transitions that a search has found, by column, and what it found in each state."""

    columns: dict[str, NDArray[Any]]
    kinds: NDArray[np.int8]
    starts: list[int]
    labels: Labels
    n_actions: int
    masks_by_outcomes: bool  # whether some action lists no outcome where another does


def feasible_rows(found: Found, dead_ends: str | None) -> NDArray[np.bool_] | None:
    """Return which transitions remain if dead ends are to be avoided, and else None."""
    masked = found.kinds == ALL_MASKED
    if dead_ends != "avoid" and masked.any():
        raise ModelError(
            f"State {found.labels[int(masked.argmax())]!r} has no action: a reward of -inf masks "
            'each. To mask whatever may lead there too, pass dead_ends="avoid".'
        )
    if dead_ends == "end" or not (found.kinds > ACTS).any():
        return None
    dead = _dead_ends(found) | masked
    if not dead.any():
        return None
    states, actions = found.columns["states"], found.columns["actions"]
    allowed = np.zeros((dead.size, found.n_actions), dtype=bool)
    allowed[states, actions] = True
    if dead_ends is None and not _may_be_infeasible(found, dead, allowed):
        return None

    allowed[(found.kinds != ACTS) & ~dead, 0] = True  # proper endings are safe
    going = ~found.columns["terminated"]
    pairs = states[going].astype(np.int64) * found.n_actions + actions[going]
    safe = safe_pairs(allowed, pairs, found.columns["next_states"][going])
    avoidable, example = safe[found.starts].any(axis=1).all(), found.labels[int(dead.argmax())]
    if dead_ends == "avoid":
        if not avoidable:
            raise ModelError(
                f"No policy is sure to avoid the states with no feasible action, such as "
                f"{example!r}. If some of them are proper endings, mark the moves into those as "
                "terminated."
            )
        return safe[states, actions]
    if avoidable:
        warn(
            f"State {example!r} has no feasible action ({np.count_nonzero(dead):,} in all), so "
            "the episode ends there at no cost, and the best policy may use that as a way out. If "
            'a plan that gets there is infeasible, pass dead_ends="avoid". If it is a proper '
            'ending, pass dead_ends="end".'
        )
    return None


def _dead_ends(found: Found) -> NDArray[np.bool_]:
    """Return the states with no feasible action, but for those that are plainly endings."""
    idle = (found.kinds == NO_ACTION) | (found.kinds == NO_OUTCOME)
    idle &= ~_last_stage(found)
    refused = idle & (found.kinds == NO_OUTCOME)
    return refused if refused.any() else idle


def _last_stage(found: Found) -> NDArray[np.bool_]:
    """Return the states at the horizon, if each step advances a stage and none acts in the last."""
    going, n_states = ~found.columns["terminated"], found.kinds.size
    sources, targets = found.columns["states"][going], found.columns["next_states"][going]
    graph = sparse.csr_matrix((np.ones(sources.size), (sources, targets)), (n_states, n_states))
    stage = dijkstra(graph, indices=found.starts, unweighted=True, min_only=True)
    last = stage == stage[np.isfinite(stage)].max()
    is_staged = (stage[targets] == stage[sources] + 1).all()
    return last & (is_staged and not (found.kinds[last] == ACTS).any())


def _may_be_infeasible(found: Found, dead: NDArray[np.bool_], allowed: NDArray[np.bool_]) -> bool:
    """Whether the dead ends look like a constraint that ran out of room, and not like a goal."""
    has_costs = (found.columns["rewards"] < 0).any()
    ends_otherwise = found.columns["terminated"].any() or (found.kinds[~dead] > ACTS).any()
    if (found.kinds[dead] == NO_OUTCOME).any():
        return bool(found.masks_by_outcomes and (has_costs or ends_otherwise))
    choices = allowed[found.kinds == ACTS]
    choices = choices[np.argsort(choices.sum(axis=1))]
    # A budget's choices are nested, where those of a map's places are not.
    are_nested = (choices[:-1] <= choices[1:]).all() and len(set(choices.sum(axis=1))) > 2
    return bool(has_costs and (choices != choices[0]).any() and (ends_otherwise or are_nested))


def safe_pairs(
    allowed: NDArray[np.bool_], pairs: NDArray[Any], successors: NDArray[Any]
) -> NDArray[np.bool_]:
    """Return the largest part of the (S, A) `allowed` that leads only to states with a pair in it.

    Pair `pairs[k]`, numbered s·A + a, may lead to `successors[k]`. The time taken is linear.
    """
    n_states, n_actions = allowed.shape
    safe, left = allowed.ravel().copy(), allowed.sum(axis=1)
    order = np.flatnonzero(safe[pairs])
    order = order[np.argsort(successors[order], kind="stable")]
    entering, first = pairs[order], np.searchsorted(successors[order], np.arange(n_states + 1))
    lost = np.flatnonzero((left == 0) & (np.diff(first) > 0)).tolist()
    for state in lost:
        for pair in entering[first[state] : first[state + 1]].tolist():
            if safe[pair]:
                safe[pair] = False
                left[pair // n_actions] -= 1
                if not left[pair // n_actions]:
                    lost.append(pair // n_actions)
    return safe.reshape(allowed.shape)
