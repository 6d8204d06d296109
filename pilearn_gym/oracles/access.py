"""Finding the best way to reach an env's states that is really there."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from pilearn_gym._warnings import warn
from pilearn_gym.envs.env_table import restricts_actions, table_owner, true_table
from pilearn_gym.envs.finite import FiniteEnv
from pilearn_gym.envs.simulator import SimulatorEnv
from pilearn_gym.envs.spaces import Codec, codecs_of, walked_codec
from pilearn_gym.envs.table_check import TableCheck
from pilearn_gym.envs.tabular import TabularEnv
from pilearn_gym.envs.traits import (
    Env,
    has_familiar_step,
    hidden_state,
    traits,
    without_recorders,
    wrappers,
)
from pilearn_gym.envs.wrappers import GenerativeWrapper, WithResetOptions, time_limit
from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.oracles.oracle import Oracle
from pilearn_gym.oracles.placing import PlacingOracle
from pilearn_gym.oracles.probing.placement import find_placement
from pilearn_gym.oracles.simulator import simulator_oracle
from pilearn_gym.oracles.stepping import EnvOracle
from pilearn_gym.oracles.table import TableOracle
from pilearn_gym.oracles.trajectories import TrajectoryOracle
from pilearn_gym.oracles.vector.lanes import is_vector
from pilearn_gym.oracles.vector.oracle import VectorOracle

Options = dict[str, Any] | None

HOW_TO_REACH_STATES = (
    'Support reset(options={"state": s}), wrap the env in GenerativeWrapper(env, set_state), '
    "or write its step as a SimulatorEnv."
)
_TABLE_CHECK_SHARE = 0.25  # of the budget


def as_env(source: Any) -> Any:
    """Accept an env or a vector env, an env id, a model, or a function that makes one of them."""
    if isinstance(source, TabularMDP):
        return TabularEnv(source)
    if isinstance(source, str):
        try:
            return gym.make(source)
        except gym.error.Error as error:
            raise ValueError(f"Cannot make the env {source!r}: {error}") from error
    if isinstance(source, gym.Env) or is_vector(source):
        return source
    if callable(source):
        return as_env(_call_factory(source))
    raise ValueError(
        "Expected a Gymnasium env, a vector env, an env id, a TabularMDP or a function that makes "
        f"an env; got {source!r}."
    )


def open_oracle(
    env: Any,
    rng: np.random.Generator,
    budget: int | None,
    *,
    reset_options: Options = None,
    states: Codec | None = None,
) -> Oracle:
    """Return the best oracle for an env. The steps spent on checking it count as samples.

    `states` is the numbering of an agent that has learned before.
    """
    if is_vector(env):
        return open_trajectories(env, rng, budget, reset_options=reset_options, states=states)
    # This refuses another space before any step.
    numbered_as_met = codecs_of(env, states)[0].grows and states is not None
    env = _with_options(env, reset_options)
    shipped = _ShippedTable(rng, budget, reset_options)
    oracle = None if numbered_as_met else _direct_oracle(env, rng, shipped)
    left = None if budget is None else budget - shipped.steps
    if oracle is None:
        oracle = stepping_oracle(env, rng, left, states)
        oracle.budget += shipped.steps
    else:
        oracle.time_limit = time_limit(env)
        if reset_options and not shipped.steps:
            _fix_start(oracle, without_recorders(env), reset_options)
        if any(isinstance(layer, GenerativeWrapper) for layer in wrappers(env)):
            oracle.counter += stepping_oracle(env, rng, left).spent  # a wrong setter is refused
    oracle.counter += shipped.steps
    oracle.remarks += shipped.remarks
    if oracle.generative:
        _tell_recorders(env, oracle)
    return oracle


def open_trajectories(
    env: Any,
    rng: np.random.Generator,
    budget: int | None = None,
    *,
    reset_options: Options = None,
    states: Codec | None = None,
) -> TrajectoryOracle:
    """Return an oracle that plays an env's own episodes through all its wrappers, unchecked."""
    oracle: TrajectoryOracle
    if is_vector(env):
        oracle = VectorOracle(env, rng, walked_codec(env, states), _as_options(reset_options))
        _doubt_secrets(oracle, oracle.envs.hidden_state())
    else:
        env = _with_options(env, reset_options)
        oracle = EnvOracle(without_recorders(env), rng, walked_codec(env, states))
        _show_recorders(oracle, env)
    oracle.budget = math.inf if budget is None else budget
    return oracle


def stepping_oracle(
    env: Env, rng: np.random.Generator, budget: int | None, states: Codec | None = None
) -> EnvOracle:
    """Return the best oracle among those that call the env's `step`."""
    oracle = EnvOracle(without_recorders(env), rng, states)
    oracle.budget = math.inf if budget is None else budget
    _doubt_secrets(oracle, hidden_state(env))
    if any(traits(layer).restarts for layer in wrappers(env)):
        oracle.terminates = False
    access = find_placement(oracle, rng)
    if access:
        oracle.restart()
        return PlacingOracle(oracle, access)
    oracle.forget_all_but_starts()
    if not oracle.states.grows and (walked := walked_codec(env, states)).grows:
        probed, oracle = oracle, EnvOracle(oracle.env, rng, walked)
        for name in ("budget", "counter", "doubts", "terminates"):
            setattr(oracle, name, getattr(probed, name))
    _show_recorders(oracle, env)
    return oracle


class _ShippedTable:
    """Checks an unfamiliar table on the env itself, within a share of the budget."""

    def __init__(self, rng: np.random.Generator, budget: int | None, options: Options) -> None:
        self._rng, self._options = rng, options
        self._most_steps = math.inf if budget is None else _TABLE_CHECK_SHARE * budget
        self.steps, self.start_is_exact = 0, True
        self.remarks: list[str] = []

    def __call__(self, owner: Env, table: TabularMDP, has_start: bool) -> TabularMDP:
        env = _with_options(without_recorders(owner), self._options)
        check = TableCheck(env, table, self._rng)
        try:
            table = check.run(has_start, self._most_steps)
        finally:
            self.steps = check.steps
        if check.untried:
            raise ModelError(
                f"{check.steps:,} steps left {check.untried:,} of its pairs unchecked."
            )
        self.start_is_exact = check.start_is_exact
        self.remarks = [f"The env's own table is used, as it agreed with {check.steps:,} steps."]
        return table


def _direct_oracle(env: Env, rng: np.random.Generator, shipped: _ShippedTable) -> Oracle | None:
    """Return an oracle that needs no `step`, if the wrappers leave one true."""
    core = env.unwrapped
    if isinstance(core, SimulatorEnv):
        unchanged = all(traits(layer).only_looks_on for layer in wrappers(env))
        unchanged = unchanged and has_familiar_step(env) and not restricts_actions(env)
        return simulator_oracle(core) if unchanged else None
    if isinstance(env, WithResetOptions):
        without_recorders(env).reset(seed=int(rng.integers(2**31)))  # it may lay out a new table
    if table_owner(env) is None:
        return None
    try:
        oracle = TableOracle(env, true_table(env, shipped))
    except ModelError as error:
        reason = str(error).partition(" For the table beneath")[0]
        shipped.remarks = [f"The env's own table is not used. {reason}"]
        return None
    if not shipped.start_is_exact:
        reset = without_recorders(env).reset
        oracle.start_is_exact, oracle.reset = False, lambda: reset()[0]
    return oracle


def _call_factory(factory: Any) -> Any:
    try:
        inspect.signature(factory).bind()
    except TypeError:
        raise ValueError(
            f"Expected a Gymnasium env, or a function of no arguments that makes one; got "
            f"{factory!r}. For simulate(state, action, rng), pass a SimulatorEnv."
        ) from None
    return factory()


def _as_options(options: Any) -> Options:
    if options is not None and not isinstance(options, Mapping):
        raise ValueError(f"reset_options must be a dict; got {options!r}.")
    return dict(options) if options else None


def _with_options(env: Env, options: Options) -> Env:
    options = _as_options(options)
    return WithResetOptions(env, options) if options else env


def _fix_start(oracle: Oracle, env: Env, options: dict[str, Any]) -> None:
    """Follow the only option that a familiar env may know: the state to start in."""
    settable = isinstance(env.unwrapped, FiniteEnv) or env.has_wrapper_attr("set_state")
    if "state" in options and settable:
        start = oracle.states.encode_one(env.reset()[0])
        oracle.start = np.bincount([start], minlength=oracle.states.size).astype(float)
    else:
        oracle.remarks.append(f"{type(env.unwrapped).__name__} ignores these reset_options.")
        warn(oracle.remarks[-1])


def _doubt_secrets(oracle: TrajectoryOracle, secrets: list[str]) -> None:
    for secret in secrets:
        oracle.doubt(
            f"{secret} is hidden state: the observations do not show it, so the problem is not "
            "Markov in them and the policy may fall short."
        )


def _show_recorders(oracle: EnvOracle, env: Env) -> None:
    """Begin the true episodes, which are the only ones that a recorder gets to see."""
    for layer in wrappers(env):
        if traits(layer).records and hasattr(layer, "needs_reset"):
            layer.needs_reset = True  # or a Monitor may refuse to drop an earlier run's episode
    oracle.follow(env)


def _tell_recorders(env: Env, oracle: Oracle) -> None:
    for layer in wrappers(env):
        if traits(layer).records:
            notice = (
                f"{type(layer).__name__} records nothing: with access by {oracle.access}, single "
                "steps are sampled from every state, and no episodes are played. To score the "
                "policy on episodes, use estimate_value or an EvalCallback."
            )
            oracle.remarks.append(notice)
            warn(notice)
