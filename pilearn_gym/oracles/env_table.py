"""Reading an env's transition table, as its wrappers leave it."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.copying import copy_env
from pilearn_gym.envs.description import Description, Env, Layer, own_attribute, stack_of
from pilearn_gym.envs.masks import listed_actions, restricts_actions
from pilearn_gym.envs.outcomes import is_flag, refuse_old_gym
from pilearn_gym.envs.spaces import Codec, codecs_of
from pilearn_gym.envs.wrappers import DurationWrapper, with_options
from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.oracles.checks import EnvFindings
from pilearn_gym.oracles.checks.probe import Probe
from pilearn_gym.oracles.checks.table import TableCheck
from pilearn_gym.oracles.placing import PlacingOracle

_CHECK_SHARE = 0.25  # of the budget
_MASK_CHECKS = 500  # steps


class TrueTable(NamedTuple):
    """The table of an env with all its wrappers, and its check, if it needed one."""

    model: TabularMDP
    check: TableCheck | None


def env_table(env: Env) -> TabularMDP:
    """Return the env's table, or raise a ValueError that says why there is no true one."""
    if not isinstance(env, gym.Env):
        refuse_old_gym(env)
        raise ModelError(f"Expected a Gymnasium env, got {type(env).__name__}.")
    model, check = true_table(
        Description(env), np.random.default_rng(0), EnvFindings(), offline=True
    )
    if check and not check.start_is_exact:
        raise ModelError("The env starts at random. Give it an initial_state_distrib array.")
    return model


def true_table(
    env: Description,
    rng: np.random.Generator,
    findings: EnvFindings,
    options: dict[str, Any] | None = None,
    offline: bool = False,
) -> TrueTable:
    """Return an env's table, or raise a ModelError that says why it has no true one.

    Args:
        options: those of the resets with which an unfamiliar table is checked.
        offline: whether to run that check on a copy, and to let a simulator build its table.
    """
    builds = env.table_owner is None and offline and env.familiar and hasattr(env.core, "table")
    if (owner := env.core if builds else env.table_owner) is None:
        name = type(env.core).__name__
        raise ModelError(f"{name} has no transition table. An agent can still learn from it.")
    outside = env.layers[: stack_of(env.env).index(owner)]
    _refuse_changes(env, owner, outside)
    table, check = env.core.table() if builds else own_attribute(owner, "mdp"), None
    is_model = isinstance(table, TabularMDP)
    table = table if is_model else _toy_text_table(owner)
    if (key := env.duration_key) and table.durations is None:
        raise ModelError(
            "The env's steps have durations, but its table has none. In P, list "
            "(probability, next_state, reward, terminated, duration)."
        )
    if table.durations is not None and not key:
        raise ModelError("The env's table has durations. To use them, add a DurationWrapper.")
    if owner is not env.core or not env.familiar or key != own_attribute(owner, "duration_key"):
        inside = Description(owner).without_recorders().env
        if offline:
            with suppress(
                ValueError
            ):  # it holds a file, a lock or the like, so it is stepped itself
                inside = copy_env(inside)
        inside = with_options(DurationWrapper(inside, key) if key else inside, options)
        check = TableCheck(Probe(PlacingOracle(Description(inside), rng, findings), rng), table)
        has_start = is_model or own_attribute(owner, "initial_state_distrib") is not None
        table = check.run(has_start, _CHECK_SHARE * findings.budget)
    if restricts_actions(env, owner):
        table = _restricted(env, table, Codec.of(listed_actions(owner), "action"))
    restarts = any(layer.restarts for layer in outside)
    return TrueTable(table.continuing() if restarts else table, check)


def _refuse_changes(env: Description, owner: Env, outside: list[Layer]) -> None:
    """Raise if anything around or inside a table's owner may make the table wrong."""
    name = type(owner).__name__
    for wrapper in (layer.wrapper for layer in outside if layer.changes):
        raise ModelError(
            f"{type(wrapper).__name__} may change what {name} does, so its table may be wrong. "
            "For the table beneath the wrappers, pass env.unwrapped."
        )
    for secret in env.hidden_state:
        raise ModelError(f"{secret} is not in the env's table, so the table is wrong.")
    if owner is env.core and env.overrides_step:
        raise ModelError(f"{name} overrides step or reset, so the table it inherits may be wrong.")


def _toy_text_table(owner: Any) -> TabularMDP:
    """Read `P`. A pair that it leaves out is masked."""
    states, actions = codecs_of(owner)
    if states.grows:
        raise ModelError(f"A toy-text table needs states that can be listed; got {states}.")
    state_of, action_of = states.quick_encoder(), actions.quick_encoder()
    try:
        rows = [
            (state_of(state), action_of(action), state_of(successor), p, reward, ends, *time)
            for state, choices in _entries(owner.P)
            for action, outcomes in _entries(choices)
            if actions.kind != "Discrete" or action in actions.labels()  # they may be narrowed
            for p, successor, reward, ends, *time in outcomes
        ]
        sources, moves, successors, shares, rewards, ends, *times = zip(*rows, strict=True)
        (durations,) = times or [None]
        if not all(map(is_flag, ends)):
            raise ValueError("terminated must be True or False, and durations come after it")
    except (LookupError, TypeError, ValueError) as error:
        raise ModelError(
            "The env's P[state][action] must list (probability, next_state, reward, terminated) "
            f"for every pair: {error!r}"
        ) from None
    start = own_attribute(owner, "initial_state_distrib")
    return TabularMDP.from_transitions(
        *(sources, moves, successors, shares, rewards),
        terminated=list(map(bool, ends)),
        durations=durations,
        start=sources[0] if start is None else start,
        state_labels=states.labels(),
        action_labels=actions.labels(),
    )


def _entries(table: Any) -> Iterable[tuple[Any, Any]]:
    return table.items() if isinstance(table, Mapping) else enumerate(table)


def _restricted(env: Description, table: TabularMDP, inner: Codec) -> TabularMDP:
    """Keep only the actions that the env declares and allows. `inner` numbers the table's."""
    outer = Codec.of(env.env.action_space, "action")
    try:
        columns = inner.encode(outer.decode(np.arange(outer.size)))
    except ValueError:
        raise ModelError(f"The env offers actions that its table lacks: {outer}.") from None
    allowed = table.mask[:, columns]
    if env.adds_masks:
        allowed = _masks(env, allowed)
    column_of = np.full(table.n_actions, -1)
    column_of[columns] = np.arange(outer.size)
    states, actions = table.transition_pairs()
    actions = column_of[actions]
    rows = np.flatnonzero((actions >= 0) & allowed[states, actions])
    rows = rows[np.lexsort((actions[rows], states[rows]))]  # as the new model will hold them
    columns_kept = (states, actions, table.next_states, table.probabilities, table.rewards)
    model = TabularMDP.from_transitions(
        *(column[rows] for column in columns_kept),
        terminated=table.terminated[rows],
        durations=None if table.durations is None else table.durations[rows],
        start=table.start,
        state_labels=table.state_labels,
        action_labels=[table.action_labels[column] for column in columns.tolist()],
    )
    rates = table.reward_rates
    return model if rates is None else replace(model, reward_rates=rates[rows])


def _masks(env: Description, listed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Put the env in each state in turn, and keep the listed actions that its mask allows."""
    if not env.familiar:
        raise ModelError("A wrapper masks the actions, and the table does not say how.")
    core, rng = env.core, np.random.default_rng(0)
    saved = [(vars(layer), dict(vars(layer))) for layer in stack_of(env.env)]
    try:
        oracle = PlacingOracle(env.without_recorders(), rng, EnvFindings(quiet=True))
        by_reset = lambda state: core.reset(options={"state": state})  # noqa: E731
        oracle.put = partial(setattr, core, "s") if hasattr(core, "P") else by_reset
        for state in np.flatnonzero(listed.any(axis=1)).tolist():
            oracle.place(state)
            oracle.note_mask(state, {})
        list(Probe(oracle, rng).walk(_MASK_CHECKS))  # a mask may read the last action, or a clock
    finally:  # leave the env as it was
        for attributes, before in saved:
            attributes.clear()
            attributes.update(before)
    for doubt in oracle.doubts:
        raise ModelError(doubt)
    return listed & (oracle.mask | ~oracle.known[:, None])
