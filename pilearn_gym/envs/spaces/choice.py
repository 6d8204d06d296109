"""Choosing how to number a space: as a grid, or as its elements are met."""

import itertools
from typing import Any

from pilearn_gym.envs.spaces import layout as layouts
from pilearn_gym.envs.spaces.codec import Codec
from pilearn_gym.envs.spaces.hashables import Hashables, LabelCodec, NamedActions
from pilearn_gym.envs.spaces.met import MetCodec
from pilearn_gym.mdp.checks import MAX_PAIRS, check_size

# A larger Box or Dict is seldom filled, so a grid would be mostly rows that no state has.
LARGEST_GRID = 50_000
# Trajectories meet so few of a larger grid's pairs that its rows are not worth their memory.
MOST_WALKED_PAIRS = 1_000_000
_MOST_LISTED_ACTIONS = 10_000


def codecs_of(env: Any, states: Codec | None = None) -> tuple[Codec, Codec]:
    """Number the observations and actions of an env or a vector env.

    `states` is an earlier numbering to go on with. An env that does not fit it is refused.
    """
    single = "single_" if hasattr(env, "single_action_space") else ""
    actions = action_codec(getattr(env, f"{single}action_space"))
    settable = hasattr(env, "has_wrapper_attr") and env.has_wrapper_attr("set_state")
    new = observation_codec(getattr(env, f"{single}observation_space"), actions.size, settable)
    if states is None:
        return new, actions
    if states.layout == new.layout:
        return states, actions
    if states.grows or new.grows or not _same_grid(states, new):
        counts = "" if states.grows else f"a problem with {states.size} states, in "
        raise ValueError(
            f"This agent has learned {counts}the observation space {states}, but the env has "
            f"{new}. Use a new agent."
        )
    return new, actions


def walked_codec(env: Any, states: Codec | None = None) -> Codec:
    """Number the observations of an env that can only be followed along its trajectories."""
    codec, actions = codecs_of(env, states)
    is_vast = states is None and codec.size * actions.size > MOST_WALKED_PAIRS
    return MetCodec("observation", codec.layout) if is_vast else codec


def observation_codec(space: Any, n_actions: int = 1, settable: bool = False) -> Codec:
    """Number a space of observations. If states can be set, a grid lets every one be sampled."""
    if isinstance(space, Hashables):
        return LabelCodec("observation")
    layout = layouts.layout_of(space)
    if _is_grid(layout) and "action_mask" not in layout.get("keys", ()):
        grid = Codec("observation", layout)
        discrete = layout["kind"] in ("Discrete", "MultiDiscrete") or layouts.is_flat_tuple(layout)
        wanted = discrete or settable or grid.size <= LARGEST_GRID
        if wanted and grid.size * n_actions <= MAX_PAIRS:
            return grid
    return MetCodec("observation", layout)


def action_codec(space: Any) -> Codec:
    """Number a space of actions, which must be finite."""
    if isinstance(space, Hashables | NamedActions):
        return LabelCodec("action", space.labels)
    layout = layouts.layout_of(space)
    if _is_grid(layout):
        grid = Codec("action", layout)
        check_size(1, grid.size)
        return grid
    listed = MetCodec("action", layout)
    try:
        for element in itertools.islice(layouts.every_element(space), _MOST_LISTED_ACTIONS + 1):
            listed.add(element)
    except TypeError:
        listed = MetCodec("action", layout)
    if not 0 < listed.size <= _MOST_LISTED_ACTIONS:
        raise ValueError(
            f"A tabular agent needs a small, finite action space, not {listed}. Offer a few "
            "actions, with gymnasium.wrappers.DiscretizeAction(env, bins) for a bounded Box, or "
            "with TransformAction(env, choices.__getitem__, Discrete(len(choices)))."
        )
    return listed


def _is_grid(layout: layouts.Layout) -> bool:
    leaves = layouts.leaves(layout)
    return bool(leaves) and all("sizes" in leaf for leaf in leaves)


def _same_grid(old: Codec, new: Codec) -> bool:
    """Whether two grids agree. A table's plain numbers stand for any grid of their count."""
    if "Discrete" in (old.kind, new.kind):
        return old.size == new.size
    return (old.sizes, old.starts, old.layout.get("keys")) == (
        new.sizes,
        new.starts,
        new.layout.get("keys"),
    )
