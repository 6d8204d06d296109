"""Reading which actions an env allows in the state that it is in."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.env_table import Env, has_familiar_step, wrappers
from pilearn_gym.envs.spaces import Codec

Info = dict[str, Any]


def mask_is_advisory(env: Env) -> bool:
    """Whether the mask only marks idle moves, as Taxi's does."""
    return has_familiar_step(env) and hasattr(env.unwrapped, "P")


def mask_method(env: Env) -> Callable[[], Any] | None:
    """Return the env's `action_masks`, as a function even where it is a property."""
    if not env.has_wrapper_attr("action_masks"):
        return None
    found = env.get_wrapper_attr("action_masks")
    return found if callable(found) else partial(env.get_wrapper_attr, "action_masks")


def mask_reader(
    env: Env, first_info: Info, actions: Codec
) -> Callable[[Info], NDArray[np.bool_] | None] | None:
    """Return a function that reads the current state's mask, or None if the env has no masks."""
    method = mask_method(env)
    if method is None and ("action_mask" not in first_info or mask_is_advisory(env)):
        return None
    inner_actions, meaning = _inner_actions(env, actions)

    def read(info: Info) -> NDArray[np.bool_] | None:
        mask = method() if method else info.get("action_mask")
        return None if mask is None else _flatten(mask, inner_actions)[meaning]

    return read


def _inner_actions(env: Env, actions: Codec) -> tuple[Codec, Any]:
    """Return the actions that the mask speaks of, and which of them each outer action becomes."""
    translators = []
    for wrapper in wrappers(env):
        if hasattr(wrapper, "action_masks"):
            break
        if isinstance(wrapper, gym.ActionWrapper):
            translators.append(wrapper)
    if not translators:
        return actions, slice(None)
    elements = [actions.decode(number) for number in range(actions.size)]
    for wrapper in translators:
        elements = [wrapper.action(element) for element in elements]
    inner = Codec.of(translators[-1].env.action_space, "action")
    return inner, [inner.encode_one(element) for element in elements]


def _flatten(mask: Any, actions: Codec) -> NDArray[np.bool_]:
    """Read one flag per action, or one per value of each component as MaskablePPO has them."""
    by_component = isinstance(mask, tuple) and np.ndim(mask[0]) > 0
    flags = np.concatenate(mask, axis=None) if by_component else np.ravel(mask)
    flags = flags.astype(bool)
    # For two components of two values each, the lengths agree: take the usual form, by component.
    if len(actions.sizes) > 1 and flags.size == sum(actions.sizes):
        parts = np.split(flags, np.cumsum(actions.sizes)[:-1])
        return np.logical_and.reduce(np.meshgrid(*parts, indexing="ij")).ravel()
    if flags.size != actions.size:
        raise ValueError(
            f"The env's action mask has {flags.size} entries, but its actions are {actions}."
        )
    return flags
