"""Random models."""

import numpy as np

from pilearn_gym.mdp.checks import check_size, require_count
from pilearn_gym.mdp.model import TabularMDP

_MAX_GARNET_TRANSITIONS = 500_000_000


def garnet(
    n_states: int = 50, n_actions: int = 5, branching: int | None = None, seed: int = 0
) -> TabularMDP:
    """A random model. `branching=n_states` makes it dense and ergodic, as the paper assumes.

    States: `n_states`, with no structure.
    Actions: each leads to `branching` distinct states (5 by default), with random weights.
    Rewards: one for each pair, uniform on (0, 1).
    """
    require_count(n_states=n_states, n_actions=n_actions)
    branching = min(5, n_states) if branching is None else branching
    require_count(branching=branching)
    check_size(n_states, n_actions)
    n_pairs = n_states * n_actions
    most = min(n_states, _MAX_GARNET_TRANSITIONS // n_pairs)
    if branching > most:
        raise ValueError(f"branching can be at most {most} at this size; got {branching}.")
    rng = np.random.default_rng(seed)
    # Floyd's method draws distinct successors in time that does not depend on n_states.
    if branching**2 <= 4 * n_states:
        successors = np.empty((n_pairs, branching), dtype=np.int64)
        for k, top in enumerate(range(n_states - branching, n_states)):
            pick = rng.integers(top + 1, size=n_pairs)
            successors[:, k] = np.where((successors[:, :k] == pick[:, None]).any(axis=1), top, pick)
    else:
        successors = np.array([rng.choice(n_states, branching, False) for _ in range(n_pairs)])
    weights = 1 - rng.random((n_pairs, branching))
    weights /= weights.sum(axis=1, keepdims=True)
    states, actions = np.divmod(np.arange(n_pairs).repeat(branching), n_actions)
    rewards = rng.random(n_pairs).repeat(branching)
    return TabularMDP.from_transitions(
        states, actions, successors.ravel(), weights.ravel(), rewards
    )
