"""Sample paths of a policy."""

from bisect import bisect_right
from collections.abc import Sized
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.mdp.checks import require_count
from pilearn_gym.mdp.labels import Labels
from pilearn_gym.mdp.policies import Rule, is_schedule, read_policy

if TYPE_CHECKING:
    from pilearn_gym.mdp.model import TabularMDP


def sample_path(mdp: "TabularMDP", rule: Rule, steps: int, seed: Any) -> dict[str, NDArray[Any]]:
    """Return the columns of `TabularMDP.simulate`."""
    require_count(steps=steps)
    horizon = steps if isinstance(rule, Sized) and len(rule) == steps else None
    policy, rng = read_policy(mdp, rule, horizon), np.random.default_rng(seed)
    rows = _walk(mdp, policy, rng.random((steps, 3)))
    states, actions = np.divmod(np.searchsorted(mdp.offsets, rows, side="right") - 1, mdp.n_actions)
    rewards, durations = mdp.draw_steps(rows, rng.random(steps))
    path = {
        "state": _labelled(states, mdp.state_labels),
        "action": _labelled(actions, mdp.action_labels),
        "reward": rewards,
        "next_state": _labelled(mdp.next_states[rows], mdp.state_labels),
        "terminated": mdp.terminated[rows],
    }
    return path if mdp.durations is None else path | {"duration": durations}


def _walk(mdp: "TabularMDP", policy: NDArray[Any], uniforms: NDArray[Any]) -> NDArray[np.int64]:
    """Return the transitions taken, drawing each step's start, action and outcome by inversion."""
    n_actions, is_random = mdp.n_actions, policy.dtype.kind == "f"
    stride = mdp.n_states if is_schedule(policy) else 0
    # A memoryview gives Python's own numbers, several times faster than an array gives NumPy's.
    choices: Any = (policy.cumsum(axis=-1) if is_random else policy.astype(np.int64)).ravel().data
    starts: Any = mdp.start.cumsum().data
    totals: Any = np.append(0, mdp.probabilities.cumsum()).data
    offsets, successors, ends = mdp.offsets.data, mdp.next_states.data, mdp.terminated.data

    rows, draws = np.empty(len(uniforms), dtype=np.int64), iter(uniforms.ravel().data)
    state, age, ended = 0, 0, True
    for step, (u, v, w) in enumerate(zip(draws, draws, draws, strict=True)):
        if ended:
            state, age = bisect_right(starts, u * starts[-1]), 0
        place = age * stride + state
        if is_random:
            low, high = place * n_actions, (place + 1) * n_actions
            action = bisect_right(choices, v * choices[high - 1], low, high) - low
        else:
            action = choices[place]
        low, high = offsets[state * n_actions + action], offsets[state * n_actions + action + 1]
        rows[step] = row = bisect_right(totals, totals[low] + w, low + 1, high) - 1
        state, age, ended = successors[row], age + 1, bool(ends[row])
    return rows


def _labelled(indices: NDArray[Any], labels: Labels) -> NDArray[Any]:
    """Return labels as an array: of numbers if they all are, and else of objects."""
    used, places = np.unique(indices, return_inverse=True)
    names = [labels[index] for index in used.tolist()]
    kinds = set(map(type, names))
    if kinds <= {int, float} or kinds == {bool}:
        return np.array(names)[places]
    return np.fromiter(names, dtype=object, count=len(names))[places]
