"""Policies and final values as users give them: arrays, dicts of labels, or functions."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilearn_gym._warnings import warn
from pilearn_gym.mdp.checks import as_floats, as_indices
from pilearn_gym.mdp.labels import plain

if TYPE_CHECKING:
    from pilearn_gym.mdp.model import TabularMDP

Rule = ArrayLike | Mapping[Any, Any] | Callable[[Any], Any]

_RETURNED: WeakValueDictionary[int, NDArray[Any]] = WeakValueDictionary()


def known_as_indices(policy: NDArray[Any]) -> NDArray[Any]:
    """Remember an array that a user is given, so that it is never suspected of holding labels."""
    _RETURNED[id(policy)] = policy
    if isinstance(policy.base, np.ndarray):
        _RETURNED[id(policy.base)] = policy.base
    return policy


def read_policy(mdp: "TabularMDP", rule: Rule, horizon: int | None = None) -> NDArray[Any]:
    """Return (S,) action indices or (S, A) probabilities, or with a horizon perhaps N of either.

    A dict or a function takes a state's label to an action's, or to a dict of actions'
    probabilities. It is not asked where only one action is allowed.
    """
    if _is_by_label(rule):
        return _by_label(mdp, rule)
    listed: Any = rule
    if horizon and isinstance(rule, list | tuple) and any(map(_is_by_label, rule)):
        if len(rule) != horizon:
            raise ValueError(f"With horizon={horizon}, give {horizon} rules; got {len(rule)}.")
        rows = [read_policy(mdp, each) for each in listed]
        if len({row.ndim for row in rows}) > 1:
            rows = [np.eye(mdp.n_actions)[row] if row.ndim == 1 else row for row in rows]
        return np.array(rows)
    if hasattr(listed, "to_dict") and listed.ndim == 1:
        listed = _in_state_order(listed, list(mdp.state_labels))
    try:
        array = as_floats(listed, "policy")
    except ValueError:
        if not hasattr(rule, "__len__") or len(listed) != mdp.n_states:
            raise
        return _by_label(mdp, dict(zip(mdp.state_labels, listed, strict=True)))
    has_steps = horizon is not None and _has_steps(listed, array.shape, mdp.mask.shape, horizon)
    doubt = _labels_in_doubt(mdp, rule, array) if array.ndim == 1 + has_steps else None
    try:
        checked = as_policies(mdp, array if has_steps else [array])
    except ValueError as error:
        if doubt:
            raise ValueError(f"{error} {doubt}") from None
        raise
    if doubt:
        warn(doubt)
    return np.array(checked) if has_steps else checked[0]


def is_schedule(policy: NDArray[Any]) -> bool:
    """Whether a checked policy has a row for each step."""
    return policy.ndim > 1 + (policy.dtype.kind == "f")


def by_step(policy: NDArray[Any], horizon: int) -> NDArray[Any]:
    """Return a checked policy with a row for each step."""
    return policy if is_schedule(policy) else np.broadcast_to(policy, (horizon, *policy.shape))


def as_policies(mdp: "TabularMDP", policies: Any) -> list[NDArray[Any]]:
    """Check some policies. In a terminal state, a masked action stands for an allowed one."""
    is_terminal = _terminal_states(mdp)
    mask = mdp.mask | is_terminal[:, None]
    checked = [as_policy(policy, mask) for policy in policies]
    states = np.flatnonzero(is_terminal & ~mdp.mask.all(axis=1))
    first = mdp.mask[states].argmax(axis=1)
    for policy in checked:
        policy[states] = first[:, None] == np.arange(mdp.n_actions) if policy.ndim == 2 else first
    return checked


def as_policy(policy: ArrayLike, mask: NDArray[np.bool_]) -> NDArray[Any]:
    """Check (S,) actions or (S, A) probabilities against the allowed actions."""
    n_states, n_actions = mask.shape
    array: NDArray[Any] = as_floats(policy, "policy")
    if array.shape == (n_states,):
        array = as_indices(array, "The policy's actions", n_actions)
        used = array[:, None] == np.arange(n_actions)
    elif array.shape == mask.shape:
        sums = array.sum(axis=1)
        valid = (array >= 0).all(axis=1) & (np.abs(sums - 1) <= 1e-5)
        if not valid.all():
            state = valid.argmin()
            raise ValueError(
                f"The policy's probabilities in state {state} must be at least 0 and sum to 1; "
                f"got {array[state]}."
            )
        array, used = array / sums[:, None], array > 0
    else:
        raise ValueError(
            f"policy must have shape {(n_states,)} or {mask.shape}; got {array.shape}."
        )
    if (masked := np.argwhere(used & ~mask)).size:
        raise ValueError(f"The policy takes masked action {masked[0, 1]} in state {masked[0, 0]}.")
    return array


def read_final_values(mdp: "TabularMDP", given: Rule | None) -> NDArray[np.float64]:
    """Return what each state is worth when the horizon is reached."""
    if given is None:
        return np.zeros(mdp.n_states)
    terminal = _terminal_states(mdp)
    listed: Any = given
    if _is_by_label(given):
        ask, listed = _asker(given, "final_values has no value"), []
        for label, is_terminal in zip(mdp.state_labels, terminal, strict=True):
            try:
                listed.append(float(ask(label)))
            except Exception:
                if not is_terminal:  # a terminal state's label may be of quite another kind
                    raise
                listed.append(0.0)
    values = as_floats(listed, "final_values").copy()
    if values.shape != (mdp.n_states,):
        raise ValueError(f"final_values must have shape {(mdp.n_states,)}; got {values.shape}.")
    if not np.isfinite(values).all():
        state = int(np.isfinite(values).argmin())
        raise ValueError(
            f"final_values must be finite; got {values[state]} for state "
            f"{mdp.state_labels[state]!r}. To rule a state out, give it a large cost."
        )
    if (unpaid := np.flatnonzero(terminal & (values != 0))).size:
        warn(
            f"State {mdp.state_labels[unpaid[0]]!r} is terminal, so its final value of "
            f"{values[unpaid[0]]:g} is never paid. Add that to the reward of the moves into it, "
            "and make its final value 0."
        )
    return values


def _terminal_states(mdp: "TabularMDP") -> NDArray[np.bool_]:
    """Return in which states every action ends the episode on the spot, and pays nothing."""
    ends, rows = mdp.offsets[:: mdp.n_actions], np.flatnonzero(mdp.terminated)
    owners = ends.searchsorted(rows, "right") - 1
    is_idle = (mdp.next_states[rows] == owners) & (mdp.rewards[rows] == 0)
    return np.asarray(np.bincount(owners[is_idle], minlength=mdp.n_states) == np.diff(ends))


def _is_by_label(rule: Any) -> bool:
    return isinstance(rule, Mapping) or callable(rule)


def _in_state_order(series: Any, states: list[Any]) -> Any:
    """Join a Series by its index, if that names the states and is not just 0, 1, 2 and so on."""
    by_state = series.to_dict()
    if list(by_state) == states or not all(state in by_state for state in states):
        return series
    if list(by_state) != list(range(len(states))):
        return [by_state[state] for state in states]
    warn(
        "This Series is read by position, but its index could also be the states' labels, which "
        "come in another order. Pass .to_dict() for labels, or .to_numpy() for positions."
    )
    return series


def _asker(rule: Any, complaint: str) -> Callable[[Any], Any]:
    def look_up(state: Any) -> Any:
        try:
            return rule[state]
        except KeyError:
            raise ValueError(f"{complaint} for state {state!r}.") from None

    return look_up if isinstance(rule, Mapping) else rule


def _by_label(mdp: "TabularMDP", rule: Any) -> NDArray[Any]:
    ask, mask = _asker(rule, "The policy has no action"), mdp.mask
    indices = {label: index for index, label in enumerate(mdp.action_labels)}

    def find(state: int, action: Any) -> int:
        try:
            index = indices[action]
        except (KeyError, TypeError):
            name = plain(action)
            index = next((k for label, k in indices.items() if label in (name, str(name))), -1)
        if index < 0 or not mask[state, index]:
            allowed = [repr(label) for label, k in indices.items() if mask[state, k]]
            raise ValueError(
                f"In state {mdp.state_labels[state]!r} the policy takes {action!r}, but the "
                f"actions allowed there are {', '.join(allowed[:8])}{', …' * (len(allowed) > 8)}."
            )
        return index

    actions, mixed, has_choice = mask.argmax(axis=1), {}, (mask.sum(axis=1) > 1).tolist()
    for state, label in enumerate(mdp.state_labels):
        if not has_choice[state]:
            continue
        if isinstance(answer := ask(label), Mapping):
            mixed[state] = {find(state, action): p for action, p in answer.items() if p != 0}
        else:
            actions[state] = find(state, answer)
    if not mixed:
        return actions
    probabilities = (actions[:, None] == np.arange(mdp.n_actions)).astype(float)
    for state, shares in mixed.items():
        probabilities[state] = 0
        probabilities[state, list(shares)] = as_floats(list(shares.values()), "Probabilities")
    return as_policy(probabilities, mask)


def _has_steps(policy: Any, shape: tuple[int, ...], pairs: tuple[int, ...], horizon: int) -> bool:
    """Where N = S = A, integers are actions for each step, and floats are probabilities."""
    has_steps = shape in ((horizon, pairs[0]), (horizon, *pairs))
    if shape == pairs:
        return has_steps and np.asarray(policy).dtype.kind in "iu"
    if not has_steps and shape != pairs[:1]:
        raise ValueError(
            f"With horizon={horizon}, policy must have shape {pairs[:1]} or {pairs}, or "
            f"{horizon} rows of either; got {shape}."
        )
    return has_steps


def _labels_in_doubt(mdp: "TabularMDP", given: Any, actions: NDArray[Any]) -> str | None:
    """Explain the two readings of numbers that are also, and differently, the actions' labels."""
    if id(given) in _RETURNED or id(getattr(given, "base", None)) in _RETURNED:
        return None
    if actions.shape[-1] != mdp.n_states:
        return None
    indices = {label: index for index, label in enumerate(mdp.action_labels)}
    numbers = np.unique(actions[..., mdp.mask.sum(axis=1) > 1]).tolist()
    differing = [number for number in numbers if indices.get(number) != number]
    if not differing or not all(number in indices for number in numbers):
        return None
    number = differing[0]
    is_index = number in range(mdp.n_actions)
    reading = f"the action labelled {mdp.action_labels[int(number)]!r}" if is_index else "an index"
    return (
        f"A policy in an array or list holds indices, so {number:g} means {reading}, and not the "
        f"action labelled {number:g}. To use labels, pass a dict or a function of the state. If "
        "indices are meant, pass mdp.label_policy(policy)."
    )
