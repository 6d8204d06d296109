"""Finding the best way to reach an env's states that is really there."""

import inspect
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from pilearn_gym.envs.description import Description, is_vector, stack_of
from pilearn_gym.envs.finite import FiniteEnv
from pilearn_gym.envs.function import FunctionEnv
from pilearn_gym.envs.masks import restricts_actions
from pilearn_gym.envs.outcomes import refuse_old_gym
from pilearn_gym.envs.simulator import SimulatorEnv
from pilearn_gym.envs.spaces import Codec, codecs_of, walked_codec
from pilearn_gym.envs.tabular import TabularEnv
from pilearn_gym.envs.vector import sub_envs
from pilearn_gym.envs.wrappers import DurationWrapper, with_options
from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.oracles.checks import EnvFindings
from pilearn_gym.oracles.checks.placement import find_placement
from pilearn_gym.oracles.checks.probe import Probe
from pilearn_gym.oracles.env_table import true_table
from pilearn_gym.oracles.function import FunctionOracle
from pilearn_gym.oracles.oracle import Oracle
from pilearn_gym.oracles.placing import PlacingOracle
from pilearn_gym.oracles.simulator import simulator_oracle
from pilearn_gym.oracles.stepping import EnvOracle
from pilearn_gym.oracles.table import table_oracle
from pilearn_gym.oracles.trajectories import TrajectoryOracle
from pilearn_gym.oracles.vector import VectorOracle

Options = dict[str, Any] | None

HOW_TO_REACH_STATES = (
    'Support reset(options={"state": s}), wrap the env in GenerativeWrapper(env, set_state), '
    "or write its step as a SimulatorEnv."
)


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
    refuse_old_gym(source)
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
    options, findings = _as_options(reset_options), EnvFindings(budget)
    described = Description(with_options(env, options))
    if isinstance(described.core, FunctionEnv) and _is_unchanged(described):
        return FunctionOracle(described.core, findings, states, options)
    oracle = None if numbered_as_met else _direct_oracle(described, rng, findings, options)
    if oracle is None:
        oracle = stepping_oracle(described, rng, findings, states)
    elif described.setter:
        stepping_oracle(described, rng, findings)  # a wrong setter is refused
    for layer in described.layers:
        if layer.records and oracle.generative:
            findings.warn(
                f"{type(layer.wrapper).__name__} records nothing: with access by {oracle.access}, "
                "single steps are sampled from every state, and no episodes are played. To score "
                "the policy on episodes, use estimate_value or an EvalCallback."
            )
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
    options, findings = _as_options(reset_options), EnvFindings(budget)
    if not is_vector(env):
        return _follow(Description(with_options(env, options)), rng, findings, states)
    envs = sub_envs(env, options)
    _doubt_hidden_state(envs.hidden_state, findings)
    return VectorOracle(envs, rng, findings, walked_codec(env, states))


def stepping_oracle(
    env: Description, rng: np.random.Generator, findings: EnvFindings, states: Codec | None = None
) -> EnvOracle:
    """Return the best oracle among those that call the env's `step`."""
    _doubt_hidden_state(env.hidden_state, findings)
    if not (codec := codecs_of(env.env, states)[0]).grows:
        placing = PlacingOracle(env.without_recorders(), rng, findings, states)
        if access := find_placement(Probe(placing, rng)):
            placing.accept(access)
            return placing
        oracle = _follow(env, None, findings, states)
        oracle.terminates = placing.terminates
        return oracle
    if env.setter:
        findings.warn(
            f"set_state is not used: the states of {codec} cannot be listed, so the env is "
            "followed along its trajectories. Declare a space of bounded whole numbers."
        )
    return _follow(env, rng, findings, states)


def _follow(
    env: Description, rng: np.random.Generator | None, findings: EnvFindings, states: Codec | None
) -> EnvOracle:
    """Open an env's trajectories. A recorder sees only the true episodes, not the first resets."""
    oracle = EnvOracle(env.without_recorders(), rng, findings, walked_codec(env.env, states))
    oracle.survey_starts(before=1 if rng else 2)  # without `rng`, a check has seeded the env
    env.allow_reset()
    oracle.follow(env)
    return oracle


def _is_unchanged(env: Description) -> bool:
    """Whether an env's wrappers leave its simulator true."""
    transparent = env.familiar and all(layer.is_transparent for layer in env.layers)
    keys = {x.duration_key for x in stack_of(env.env) if isinstance(x, DurationWrapper)}
    same_time = not keys or keys == {env.core.duration_key}
    return transparent and same_time and not restricts_actions(env, env.core)


def _direct_oracle(
    env: Description, rng: np.random.Generator, findings: EnvFindings, options: Options
) -> Oracle | None:
    """Return an oracle that needs no `step`, if the wrappers leave one true."""
    oracle: Oracle
    check = None
    if isinstance(env.core, SimulatorEnv):
        if not _is_unchanged(env):
            return None
        oracle = simulator_oracle(env.core, findings)
    else:
        if options:  # a reset may lay out a new table
            env.without_recorders().env.reset(seed=int(rng.integers(2**31)))
            env = Description(env.env)
        if env.table_owner is None:
            return None
        try:
            model, check = true_table(env, rng, findings, options)
            if check and check.untried:
                steps = findings.counter[0]
                raise ModelError(f"{steps:,} steps left {check.untried:,} of its pairs unchecked.")
        except ModelError as error:
            reason = str(error).partition(" For the table beneath")[0]
            findings.remarks.append(f"The env's own table is not used. {reason}")
            return None
        oracle = table_oracle(env.env, model, findings)
    oracle.time_limit = env.time_limit
    if check:
        oracle.remarks.append(
            f"The env's own table is used, as it agreed with {oracle.spent:,} steps."
        )
        if not check.start_is_exact:
            reset = env.without_recorders().env.reset
            oracle.start_is_exact, oracle.reset = False, lambda: reset()[0]
    elif options:
        _fix_start(oracle, env.without_recorders(), options)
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


def _fix_start(oracle: Oracle, env: Description, options: dict[str, Any]) -> None:
    """Follow the only option that a familiar env may know: the state to start in."""
    if "state" in options and (isinstance(env.core, FiniteEnv) or env.setter):
        start = oracle.states.encode_one(env.env.reset()[0])
        oracle.start = np.bincount([start], minlength=oracle.states.size).astype(float)
    else:
        oracle.findings.warn(f"{type(env.core).__name__} ignores these reset_options.")


def _doubt_hidden_state(secrets: list[str], findings: EnvFindings) -> None:
    for secret in secrets:
        findings.doubt(
            f"{secret} is hidden state: the observations do not show it, so the problem is not "
            "Markov in them and the policy may fall short."
        )
