"""Finding the best way to reach an env's states that is really there."""

import warnings
from functools import partial
from types import MethodType
from typing import Any

import gymnasium as gym
import numpy as np

from pilearn_gym._random import Stream
from pilearn_gym.envs.env_table import (
    Env,
    env_table,
    has_familiar_step,
    hidden_state,
    only_looks_on,
    wrappers,
)
from pilearn_gym.envs.masks import mask_method
from pilearn_gym.envs.simulator import SimulatorEnv
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.envs.tabular import TabularEnv
from pilearn_gym.envs.wrappers import ContinuingWrapper, GenerativeWrapper
from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.oracles.oracle import Oracle
from pilearn_gym.oracles.placing import PlacingOracle
from pilearn_gym.oracles.probing import Probe
from pilearn_gym.oracles.simulator import simulator_oracle
from pilearn_gym.oracles.stepping import EnvOracle
from pilearn_gym.oracles.table import TableOracle

HOW_TO_REACH_STATES = (
    'Support reset(options={"state": s}), wrap the env in GenerativeWrapper(env, set_state), '
    "or write its step as a SimulatorEnv."
)


def as_env(source: Any) -> Env:
    """Accept an env, an env id or a model, and say what to do about anything else."""
    if isinstance(source, TabularMDP):
        return TabularEnv(source)
    if isinstance(source, str):
        try:
            return gym.make(source)
        except gym.error.Error as error:
            raise ValueError(f"Cannot make the env {source!r}: {error}") from error
    if isinstance(source, gym.Env):
        return source
    if hasattr(source, "num_envs"):
        raise ValueError(
            "A vector env cannot be used. Pass a single env, such as gym.make(...) or "
            "vec_env.envs[0]; for batches, use SimulatorEnv(..., vectorized=True)."
        )
    raise ValueError(f"Expected a Gymnasium env, an env id or a TabularMDP; got {source!r}.")


def open_oracle(env: Env, rng: np.random.Generator, stream: Stream, budget: int | None) -> Oracle:
    """Return the best oracle for an env. The steps spent on checking it count as samples."""
    direct = _direct_oracle(env, rng, stream)
    if direct is None:
        return stepping_oracle(env, rng, budget)
    if any(isinstance(layer, GenerativeWrapper) for layer in wrappers(env)):
        direct.counter += stepping_oracle(env, rng, budget).spent  # a wrong setter is still refused
    return direct


def stepping_oracle(env: Env, rng: np.random.Generator, budget: int | None) -> EnvOracle:
    """Return the best oracle among those that call the env's `step`."""
    layers = list(wrappers(env))
    setter = next((layer for layer in layers if isinstance(layer, GenerativeWrapper)), None)
    oracle = EnvOracle(env, rng)
    probe = Probe(oracle, rng, budget)
    if any(isinstance(layer, ContinuingWrapper) for layer in layers):
        oracle.terminates = False
    if setter:
        access = _through_setter(oracle, probe, setter, layers[: layers.index(setter)])
    else:
        access = _through_reset(oracle, probe) or _beneath_wrappers(oracle, probe)
    if secret := hidden_state(env):
        warnings.warn(
            f"{secret} is hidden state: the observations do not show it, so the problem is not "
            "Markov in them and the policy may fall short.",
            stacklevel=5,
        )
    oracle.restart()
    return PlacingOracle(oracle, access) if access else oracle


def _direct_oracle(env: Env, rng: np.random.Generator, stream: Stream) -> Oracle | None:
    """Return an oracle that needs no `step`, if the wrappers change nothing."""
    if not has_familiar_step(env):
        return None
    core = env.unwrapped
    if isinstance(core, SimulatorEnv):
        unchanged = all(
            only_looks_on(layer) and not isinstance(layer, ContinuingWrapper)
            for layer in wrappers(env)
        )
        return simulator_oracle(core, rng) if unchanged else None
    try:
        return TableOracle(env, env_table(env), stream)
    except ModelError:
        return None


def _through_reset(oracle: EnvOracle, probe: Probe) -> str | None:
    reset = oracle.env.reset
    oracle.put = lambda observation: reset(options={"state": observation})
    checks = probe.reset_reaches_every_state, probe.placing_matters, probe.placing_is_faithful
    return "reset" if all(check() for check in checks) else None


def _through_setter(
    oracle: EnvOracle, probe: Probe, wrapper: GenerativeWrapper, outside: list[Any]
) -> str | None:
    plain = gym.RewardWrapper | gym.ActionWrapper
    if not all(only_looks_on(layer) or isinstance(layer, plain) for layer in outside):
        # Such a wrapper may rename or remember observations, so it has to see each reset.
        if _through_reset(oracle, probe):
            return "setter"
        raise ValueError(
            "set_state does not set the state as seen through the wrappers around "
            "GenerativeWrapper. Check the setter, and make GenerativeWrapper the outermost wrapper."
        )
    oracle.put = MethodType(wrapper.set_state, oracle.env.unwrapped)  # quicker than a partial
    if oracle.mask_grows and mask_method(oracle.env):
        oracle.read_masks_through_put()
    if not probe.placing_matters():
        raise ValueError(
            "set_state does not set the state: the env's steps come out the same whichever state "
            "is set. It is given env.unwrapped, and must change what step() reads."
        )
    if not probe.placing_is_faithful():
        raise ValueError(
            "set_state does not set the state that the observation shows: steps after it go "
            "elsewhere than steps after really getting there. It must set all that step() reads."
        )
    return "setter"


def _beneath_wrappers(oracle: EnvOracle, probe: Probe) -> str | None:
    """Set a toy-text env's `s`, if the observations tell what `s` is."""
    core: Any = oracle.env.unwrapped
    if not (hasattr(core, "P") and hasattr(core, "s")):
        return None
    inner = Codec.of(core.observation_space, "observation")
    if inner.kind != "Discrete" or inner.size != oracle.states.size:
        return None
    values = shown = list(range(inner.starts[0], inner.starts[0] + inner.size))
    for layer in reversed(list(wrappers(oracle.env))):
        if isinstance(layer, gym.ObservationWrapper):
            shown = [layer.observation(observation) for observation in shown]
    value_of = dict(zip(map(oracle.number, shown), values, strict=True))
    if len(value_of) < inner.size:
        return None
    oracle.put, oracle.argument_of = partial(setattr, core, "s"), value_of.__getitem__
    shows_s = probe.always(lambda: value_of[oracle.state] == core.s)
    return "toy-text state" if shows_s and probe.placing_matters() else None
