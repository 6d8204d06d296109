"""Reading an env's transition table, as its wrappers leave it."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.masks import mask_reader
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.envs.table_check import TableCheck
from pilearn_gym.envs.traits import (
    Env,
    defines,
    has_familiar_step,
    hidden_state,
    overrides_familiar_step,
    traits,
    without_recorders,
    wrappers,
)
from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.model import TabularMDP

__all__ = ["Env", "env_table", "table_owner", "true_table"]


def env_table(env: Env) -> TabularMDP:
    """Return the env's table, or raise a ValueError that says why there is no true one."""
    if not isinstance(env, gym.Env):
        raise ModelError(f"Expected a Gymnasium env, got {type(env).__name__}.")

    def check(owner: Env, table: TabularMDP, has_start: bool) -> TabularMDP:
        try:
            twin = copy.deepcopy(without_recorders(owner))
        except Exception:  # it holds a file, a lock or the like, so it is stepped itself
            twin = without_recorders(owner)
        trial = TableCheck(twin, table, np.random.default_rng(0))
        checked = trial.run(has_start)
        if not trial.start_is_exact:
            raise ModelError("The env starts at random. Give it an initial_state_distrib array.")
        return checked

    return true_table(env, check, build=True)


def table_owner(env: Env) -> Env | None:
    """Return the outermost wrapper or env that ships a table, if any does."""
    for layer in (*wrappers(env), env.unwrapped):
        if isinstance(_own(layer, "mdp"), TabularMDP):
            return layer
        if isinstance(_own(layer, "P"), Mapping | list):
            return layer
    return None


def true_table(
    env: Env, check: Callable[[Env, TabularMDP, bool], TabularMDP], build: bool = False
) -> TabularMDP:
    """Return the table of an env with all its wrappers, or raise a ModelError that says why not.

    Args:
        check: tries an unfamiliar table, given its owner and whether its start is the env's own.
        build: whether to have a simulator that can build its table do so.
    """
    core: Any = env.unwrapped
    owner: Any = table_owner(env)
    builds = owner is None and build and has_familiar_step(env) and hasattr(core, "table")
    if owner is None and not builds:
        name = type(core).__name__
        raise ModelError(f"{name} has no transition table. An agent can still learn from it.")
    owner = core if builds else owner
    outside = _wrappers_around(env, owner)
    if builds:
        table = core.table()
    else:
        table = _own(owner, "mdp")
        has_start = isinstance(table, TabularMDP) or defines(owner, "initial_state_distrib")
        table = table if isinstance(table, TabularMDP) else _toy_text_table(owner)
        if owner is not core or not has_familiar_step(env):
            table = check(owner, table, has_start)
    if any(layer.masks or layer.narrows for layer in outside):
        table = _restricted(env, table)
    return table.continuing() if any(layer.restarts for layer in outside) else table


def _own(layer: Any, name: str) -> Any:
    return getattr(layer, name, None) if defines(layer, name) else None


def _wrappers_around(env: Env, owner: Env) -> list[Any]:
    """Return the traits of the wrappers around a table's owner, if they leave the table true."""
    name, outside = type(owner).__name__, []
    for wrapper in wrappers(env):
        if wrapper is owner:
            break
        outside.append(traits(wrapper))
        if outside[-1].changes:
            raise ModelError(
                f"{type(wrapper).__name__} may change what {name} does, so its table may be wrong. "
                "For the table beneath the wrappers, pass env.unwrapped."
            )
    for secret in hidden_state(env):
        raise ModelError(f"{secret} is not in the env's table, so the table is wrong.")
    if owner is env.unwrapped and overrides_familiar_step(env):
        raise ModelError(f"{name} overrides step or reset, so the table it inherits may be wrong.")
    return outside


def _labels(space: gym.Space[Any]) -> range:
    if not isinstance(space, gym.spaces.Discrete):
        raise ModelError(f"A toy-text table needs Discrete spaces; got {space}.")
    return range(int(space.start), int(space.start + space.n))


def _toy_text_table(owner: Any) -> TabularMDP:
    states, actions = _labels(owner.observation_space), _labels(owner.action_space)
    try:
        rows = [
            (i, a, successor - states.start, chance, reward, bool(ends))
            for i, state in enumerate(states)
            for a, action in enumerate(actions)
            for chance, successor, reward, ends in owner.P[state][action]
        ]
        *columns, terminated = zip(*rows, strict=True)
    except (LookupError, TypeError, ValueError) as error:
        raise ModelError(
            "The env's P[state][action] must list (probability, next_state, reward, terminated) "
            f"for every pair: {error!r}"
        ) from None
    start = _own(owner, "initial_state_distrib")
    return TabularMDP.from_transitions(
        *columns,
        terminated=terminated,
        start=rows[0][0] if start is None else start,
        state_labels=states,
        action_labels=actions,
    )


def _restricted(env: Env, table: TabularMDP) -> TabularMDP:
    """Keep only the actions that the wrappers declare and allow."""
    outer, inner = (Codec.of(layer.action_space, "action") for layer in (env, env.unwrapped))
    try:
        columns = inner.encode(outer.decode(np.arange(outer.size)))
    except ValueError:
        raise ModelError(f"A wrapper offers actions that the table lacks: {outer}.") from None
    allowed = table.mask[:, columns] & _masks(env, table, outer)
    column_of = np.full(table.n_actions, -1)
    column_of[columns] = np.arange(outer.size)
    states, actions = table.transition_pairs()
    actions = column_of[actions]
    kept = (actions >= 0) & allowed[states, actions]
    return TabularMDP.from_transitions(
        *(column[kept] for column in (states, actions, table.next_states, table.probabilities)),
        table.rewards[kept],
        terminated=table.terminated[kept],
        start=table.start,
        state_labels=table.state_labels,
        action_labels=[table.action_labels[column] for column in columns.tolist()],
    )


def _masks(env: Env, table: TabularMDP, actions: Codec) -> NDArray[np.bool_]:
    """Put the env in each state in turn and read its mask. It is left as it was."""
    core: Any = env.unwrapped
    masks = np.ones((table.n_states, actions.size), bool)
    if not any(traits(layer).masks for layer in wrappers(env)):
        return masks
    if not has_familiar_step(env):
        raise ModelError("A wrapper masks the actions, and the table does not say how.")
    states, saved = Codec.of(core.observation_space, "observation"), dict(vars(core))
    try:
        core.np_random, read = np.random.default_rng(0), None
        for state in np.flatnonzero(table.mask.any(axis=1)).tolist():
            if hasattr(core, "P"):
                core.s = state
            else:
                core.reset(options={"state": states.decode(state)})
            read = read or mask_reader(env, {}, actions)
            assert read
            if (row := read(None, {})) is not None:
                masks[state] = row
    finally:
        vars(core).clear()
        vars(core).update(saved)
    return masks
