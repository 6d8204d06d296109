"""Reading an env's transition table, as its wrappers leave it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.copying import copy_env
from pilearn_gym.envs.masks import listed_actions, mask_method, mask_reader
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.envs.table_check import TableCheck
from pilearn_gym.envs.traits import (
    Env,
    adds_masks,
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

__all__ = ["Env", "env_table", "restricts_actions", "table_owner", "true_table"]

_MASK_CHECKS = 500  # steps


def env_table(env: Env) -> TabularMDP:
    """Return the env's table, or raise a ValueError that says why there is no true one."""
    if not isinstance(env, gym.Env):
        raise ModelError(f"Expected a Gymnasium env, got {type(env).__name__}.")

    def check(owner: Env, table: TabularMDP, has_start: bool) -> TabularMDP:
        try:
            twin = copy_env(without_recorders(owner))
        except ValueError:  # it holds a file, a lock or the like, so it is stepped itself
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
    if restricts_actions(env, owner):
        table = _restricted(env, table, Codec.of(listed_actions(owner), "action"))
    return table.continuing() if any(layer.restarts for layer in outside) else table


def restricts_actions(env: Env, owner: Env | None = None) -> bool:
    """Whether an env may offer fewer actions than the table or simulator of a layer inside."""
    owner = owner or env.unwrapped
    masked = adds_masks(env) and (has_familiar_step(env) or mask_method(env) != mask_method(owner))
    return masked or env.action_space != listed_actions(owner)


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


def _toy_text_table(owner: Any) -> TabularMDP:
    """Read `P`. A pair that it leaves out is barred."""
    states = Codec.of(owner.observation_space, "observation")
    actions = Codec.of(owner.action_space, "action")
    if states.grows:
        raise ModelError(f"A toy-text table needs states that can be listed; got {states}.")
    state_of, action_of = states.quick_encoder(), actions.quick_encoder()
    try:
        rows = [
            (state_of(state), action_of(action), state_of(successor), chance, reward, bool(ends))
            for state, choices in _entries(owner.P)
            for action, outcomes in _entries(choices)
            if actions.kind != "Discrete" or action in actions.labels()  # they may be narrowed
            for chance, successor, reward, ends in outcomes
        ]
        sources, moves, successors, chances, rewards, terminated = zip(*rows, strict=True)
    except (LookupError, TypeError, ValueError) as error:
        raise ModelError(
            "The env's P[state][action] must list (probability, next_state, reward, terminated) "
            f"for every pair: {error!r}"
        ) from None
    start = _own(owner, "initial_state_distrib")
    return TabularMDP.from_transitions(
        sources,
        moves,
        successors,
        chances,
        rewards,
        terminated=terminated,
        start=sources[0] if start is None else start,
        state_labels=states.labels(),
        action_labels=actions.labels(),
    )


def _entries(table: Any) -> Iterable[tuple[Any, Any]]:
    return table.items() if isinstance(table, Mapping) else enumerate(table)


def _restricted(env: Env, table: TabularMDP, inner: Codec) -> TabularMDP:
    """Keep only the actions that the env declares and allows. `inner` numbers the table's."""
    outer = Codec.of(env.action_space, "action")
    try:
        columns = inner.encode(outer.decode(np.arange(outer.size)))
    except ValueError:
        raise ModelError(f"The env offers actions that its table lacks: {outer}.") from None
    allowed = table.mask[:, columns]
    if adds_masks(env):
        allowed = _masks(env, allowed, outer)
    column_of = np.full(table.n_actions, -1)
    column_of[columns] = np.arange(outer.size)
    states, actions = table.transition_pairs()
    actions = column_of[actions]
    kept = (actions >= 0) & allowed[states, actions]
    return TabularMDP.from_transitions(
        states[kept],
        actions[kept],
        table.next_states[kept],
        table.probabilities[kept],
        table.rewards[kept],
        terminated=table.terminated[kept],
        start=table.start,
        state_labels=table.state_labels,
        action_labels=[table.action_labels[column] for column in columns.tolist()],
    )


def _masks(env: Env, listed: NDArray[np.bool_], actions: Codec) -> NDArray[np.bool_]:
    """Put the env in each state in turn, and keep the listed actions that its mask allows."""
    if not has_familiar_step(env):
        raise ModelError("A wrapper masks the actions, and the table does not say how.")
    core: Any = env.unwrapped
    states, masks = Codec.of(core.observation_space, "observation"), listed.copy()
    with _left_as_it_was(env):
        core.np_random = rng = np.random.default_rng(0)
        walker = without_recorders(env)
        walker.reset()
        read = mask_reader(env, {}, actions)
        assert read

        def allowed(state: int) -> NDArray[np.bool_]:
            row = read(None, {})
            return listed[state] if row is None else listed[state] & row

        for state in np.flatnonzero(listed.any(axis=1)).tolist():
            if hasattr(core, "P"):
                core.s = state
            else:
                core.reset(options={"state": states.decode(state)})
            masks[state] = allowed(state)
        ended = True
        for _ in range(_MASK_CHECKS):  # a mask may also read the last action, a clock or a die
            if ended:
                observation = walker.reset()[0]
            state = states.encode_one(observation)
            if (allowed(state) != masks[state]).any():
                raise ModelError(f"The mask of state {states.name(state)} is not always the same.")
            if not (ended := not masks[state].any()):
                action = actions.decode(rng.choice(np.flatnonzero(masks[state])))
                observation, _, terminated, truncated, _ = walker.step(action)
                ended = terminated or truncated
    return masks


@contextmanager
def _left_as_it_was(env: Env) -> Iterator[None]:
    saved = [(vars(layer), dict(vars(layer))) for layer in (*wrappers(env), env.unwrapped)]
    try:
        yield
    finally:
        for attributes, before in saved:
            attributes.clear()
            attributes.update(before)
