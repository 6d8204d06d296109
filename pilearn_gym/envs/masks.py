"""Reading which actions an env allows in the state that it is in."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.description import Description, Env, mask_method, shallow_copy
from pilearn_gym.envs.finite import FiniteEnv
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.envs.spaces.layout import plain

Info = dict[str, Any]
MaskReader = Callable[[Any, Info], NDArray[np.bool_] | None]

_TRANSLATIONS = 200  # tries, to tell a renaming of the actions from noise


def listed_actions(layer: Env) -> gym.Space[Any]:
    """Return the actions of a layer's table and masks. Its own space may have been narrowed."""
    if isinstance(layer, FiniteEnv):
        return gym.spaces.Discrete(layer.mask.shape[1])
    return layer.action_space


def restricts_actions(env: Description, owner: Env) -> bool:
    """Whether an env may offer fewer actions than the table or simulator of a layer inside."""
    masked = env.adds_masks and (env.familiar or env.mask_method != mask_method(owner))
    return masked or env.env.action_space != listed_actions(owner)


def mask_is_observed(space: gym.Space[Any]) -> bool:
    """Whether the observations of a space hold an `action_mask`."""
    return isinstance(space, gym.spaces.Dict) and "action_mask" in space.spaces


def mask_reader(env: Description, first_info: Info, actions: Codec) -> MaskReader | None:
    """Return what reads the mask, given the observation and info, or None if there are no masks."""
    method = env.mask_method
    observed = method is None and mask_is_observed(env.env.observation_space)
    if not (method or observed or ("action_mask" in first_info and not env.mask_is_advisory)):
        return None
    inner_actions, meaning = _inner_actions(env, actions)

    def read(observation: Any, info: Info) -> NDArray[np.bool_] | None:
        mask = method() if method else (observation if observed else info).get("action_mask")
        if mask is None:
            return None
        if not isinstance(mask, tuple) and np.size(mask) == actions.size != inner_actions.size:
            return flatten_mask(mask, actions)  # a wrapper has translated it already
        return flatten_mask(mask, inner_actions)[meaning]

    return read


def flatten_mask(mask: Any, actions: Codec) -> NDArray[np.bool_]:
    """Read one flag per action, or one per value of each component as MaskablePPO has them."""
    if isinstance(mask, dict):
        mask = tuple(mask[key] for key in actions.layout.get("keys", mask))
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


def _inner_actions(env: Description, actions: Codec) -> tuple[Codec, Any]:
    """Return the actions that the mask speaks of, and which of them each outer action becomes."""
    translators, speaker = [], env.env
    for layer in env.layers:
        if layer.masks:
            break
        wrapper, speaker = layer.wrapper, layer.wrapper.env
        renames = isinstance(wrapper, gym.ActionWrapper) and not layer.memory
        if renames or wrapper.action_space != wrapper.env.action_space:
            translators.append(wrapper)
    if not translators and listed_actions(speaker) == env.env.action_space:
        return actions, slice(None)
    elements = [actions.decode(number) for number in range(actions.size)]
    try:
        for wrapper in translators:
            elements = _translate(wrapper, elements)
        inner = Codec.of(listed_actions(speaker), "action")
        return inner, [inner.encode_one(element) for element in elements]
    except ValueError:  # a wrapper translates in its `step`, so the mask must be in outer actions
        return actions, slice(None)


def _translate(wrapper: Any, elements: list[Any]) -> list[Any]:
    """Return what a wrapper makes of each action. Noise and memory are not a renaming."""
    if not isinstance(wrapper, gym.ActionWrapper):
        return elements
    twin = shallow_copy(wrapper)
    first = [twin.action(element) for element in elements]
    if wrapper.action_space == wrapper.env.action_space:
        for k in np.random.default_rng(0).integers(len(elements), size=_TRANSLATIONS):
            if plain(twin.action(elements[k])) != plain(first[k]):
                return elements
    return first
