"""Finding a way to set an env's state that holds up under experiment."""

import math
from functools import partial
from types import MethodType
from typing import Any

import gymnasium as gym
import numpy as np

from pilearn_gym._warnings import warn
from pilearn_gym.envs.masks import mask_method
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.envs.traits import forgets_endings, shallow_copy, traits, wrappers
from pilearn_gym.envs.wrappers import GenerativeWrapper
from pilearn_gym.oracles.probing.memory import MemoryProbe
from pilearn_gym.oracles.probing.probe import Probe
from pilearn_gym.oracles.stepping import EnvOracle


def find_placement(oracle: EnvOracle, rng: np.random.Generator) -> str | None:
    """Give the oracle a `put` that works, and name it. Return None if there is none."""
    layers = list(wrappers(oracle.env))
    setter = next((layer for layer in layers if isinstance(layer, GenerativeWrapper)), None)
    if oracle.states.grows:
        if setter:
            oracle.remarks.append(
                f"set_state is not used: the states of {oracle.states} cannot be listed, so the "
                "env is followed along its trajectories. Declare a space of bounded whole numbers."
            )
            warn(oracle.remarks[-1])
        return None
    oracle.assume_every_state()
    probe = Probe(oracle, rng)
    oracle.reread_at = math.inf  # a `put` that does not work gives wrong masks
    if setter:
        access = _through_setter(oracle, probe, setter, layers[: layers.index(setter)])
    else:
        access = _through_reset(oracle, probe) or _beneath_wrappers(oracle, probe)
    oracle.reread_at = 0
    if access and not oracle.doubts:
        memory = MemoryProbe(oracle, rng)
        memory.replay()
        if access != "reset" and not forgets_endings(oracle.env):  # a reset winds a clock back
            memory.wait_for_a_clock()
    return access


def _through_reset(oracle: EnvOracle, probe: Probe) -> str | None:
    reset = oracle.env.reset
    oracle.put = lambda observation: reset(options={"state": observation})
    checks = probe.reset_reaches_every_state, probe.placing_matters, probe.placing_is_faithful
    return "reset" if all(check() for check in checks) else None


def _through_setter(
    oracle: EnvOracle, probe: Probe, wrapper: GenerativeWrapper, outside: list[Any]
) -> str | None:
    if any("observations" in traits(layer).changes for layer in outside):
        # Such a wrapper may rename or remember observations, so it has to see each reset.
        if _through_reset(oracle, probe):
            return "setter"
        raise ValueError(
            "set_state does not set the state as seen through the wrappers around "
            "GenerativeWrapper. Check the setter, and make GenerativeWrapper the outermost wrapper."
        )
    oracle.put = MethodType(wrapper.set_state, oracle.env.unwrapped)  # quicker than a partial
    if mask_method(oracle.env):
        oracle.read_masks_through_put()
    if not probe.placing_matters():
        raise ValueError(
            "set_state does not set the state: the env's steps come out the same whichever state "
            "is set. It is given env.unwrapped, and must change what step() reads."
        )
    if not probe.placing_is_faithful():
        raise ValueError(
            "set_state does not set the state that the observation shows: steps after it go "
            "elsewhere than steps after really getting there. It must set all that step() reads. "
            "A reset() that seeds the generator with a constant has the same effect."
        )
    return "setter"


def _beneath_wrappers(oracle: EnvOracle, probe: Probe) -> str | None:
    """Set a toy-text env's `s`, if the observations tell what `s` is."""
    core: Any = oracle.env.unwrapped
    if not (hasattr(core, "P") and hasattr(core, "s")):
        return None
    inner = Codec.of(core.observation_space, "observation")
    if inner.kind != "Discrete" or inner.grows or inner.size != oracle.states.size:
        return None
    values = shown = list(range(inner.starts[0], inner.starts[0] + inner.size))
    for layer in reversed(list(wrappers(oracle.env))):
        if isinstance(layer, gym.ObservationWrapper):
            shown = list(map(shallow_copy(layer).observation, shown))
    value_of = dict(zip(map(oracle.number, shown), values, strict=True))
    if len(value_of) < inner.size:
        return None
    oracle.put, oracle.argument_of = partial(setattr, core, "s"), value_of.__getitem__
    shows_s = probe.always(lambda: value_of[oracle.state] == core.s)
    if not (shows_s and probe.placing_matters()):
        return None
    if mask_method(oracle.env):
        oracle.read_masks_through_put()
        oracle.forget_doubted_masks()
    return "toy-text state"
