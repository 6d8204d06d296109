"""What a picture needs to know of a problem: its axes, its actions' names and its map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from pilearn_gym.envs.spaces import Codec, codecs_of
from pilearn_gym.experiments.plots.coordinates import Axis, component_names, grid_axes, label_axes
from pilearn_gym.mdp.model import TabularMDP


@dataclass
class Scene:
    """How to draw one problem."""

    axes: list[Axis]
    actions: Sequence[Any]
    shown: tuple[int, int] | None = None  # the usual x and y
    is_map: bool = False  # square cells, with the first row on top
    marks: dict[int, str] = field(default_factory=dict)  # what to write where nothing is chosen


def scene_of(problem: Any, codecs: tuple[Codec, Codec] | None, shape: tuple[int, int]) -> Scene:
    """Describe an env or a model. An agent's `codecs` number the observations as it met them."""
    if isinstance(problem, TabularMDP):
        return Scene(label_axes(problem.state_labels), problem.action_labels, marks=_ends(problem))
    if not isinstance(problem, gym.Env):
        return (
            _of_spaces(codecs) if codecs else Scene(grid_axes([range(shape[0])]), range(shape[1]))
        )
    core: Any = problem.unwrapped
    states, actions = codecs = codecs or codecs_of(problem)
    if not states.size:
        raise ValueError("This env's states are numbered as an agent meets them. Plot the agent.")
    if _is_wrapped(problem, gym.ObservationWrapper, "observation_space"):
        scene = _of_spaces(codecs)
    else:
        scene = (None if states.grows else _of_core(core, states.size)) or _of_spaces(codecs)
        if len(names := getattr(core, "axis_names", ())) == len(scene.axes):
            scene.axes = [a._replace(name=n) for a, n in zip(scene.axes, names, strict=True)]
    scene.actions = getattr(core, "action_names", scene.actions)
    renamed = _is_wrapped(problem, gym.ActionWrapper, "action_space")
    if renamed or len(scene.actions) != actions.size:
        scene.actions = actions.labels()
    return scene


def _of_spaces(codecs: tuple[Codec, Codec]) -> Scene:
    states, actions = codecs
    if states.grows:
        return Scene(label_axes([states.decode(k) for k in range(states.size)]), actions.labels())
    ranges = [range(a, a + n) for a, n in zip(states.starts, states.sizes, strict=True)]
    names = component_names(states.decode(0)) if len(ranges) > 1 else ()
    return Scene(grid_axes(ranges, names), actions.labels())


def _of_core(core: Any, n_states: int) -> Scene | None:
    """Describe an env that says more of its states than its space does."""
    ranges: Any
    kinds = {kind.__name__ for kind in type(core).mro() if kind.__module__.startswith("gymnasium")}
    if "BlackjackEnv" in kinds and n_states == 32 * 11 * 2:
        ranges = range(32), ["", "A", *range(2, 11)], ["no", "yes"]
        axes = grid_axes(ranges, ["player's sum", "dealer's card", "usable ace"])
        return Scene(axes, ["stick", "hit"], (1, 0))
    if "TaxiEnv" in kinds:
        ranges = range(5), range(5), [*"RGYB", "in taxi"], [*"RGYB"]
        axes = grid_axes(ranges, ["row", "column", "passenger", "destination"])
        axes[0].places[axes[2].places == axes[3].places] = -1  # delivered: the episode is over
        return Scene(axes, [*"↓↑→←", "pick up", "drop off"], (1, 0), True)
    if "FrozenLakeEnv" in kinds:
        words = {b"H": "hole", b"G": "goal"}
        marks = {k: words[tile] for k, tile in enumerate(core.desc.flat) if tile in words}
        return _map(core.desc.shape, "←↓→↑", marks)
    if "CliffWalkingEnv" in kinds:
        marks = dict.fromkeys(np.flatnonzero(core._cliff).tolist(), "cliff")
        return _map(core.shape, "↑→↓←", marks | {n_states - 1: "goal"})
    if isinstance(table := getattr(core, "mdp", None), TabularMDP):
        return scene_of(table, None, table.mask.shape)
    shape = getattr(core, "shape", None)
    if isinstance(shape, tuple) and len(shape) > 1 and math.prod(shape) == n_states:
        return Scene(grid_axes([range(size) for size in shape]), ())
    return None


def _map(shape: Sequence[int], arrows: str, marks: dict[int, str]) -> Scene:
    axes = grid_axes([range(size) for size in shape], ["row", "column"])
    return Scene(axes, list(arrows), (1, 0), True, marks)


def _ends(mdp: TabularMDP) -> dict[int, str]:
    """Mark the states in which every action at once ends the episode there, and pays nothing."""
    if not mdp.terminates:
        return {}
    owners = np.repeat(np.arange(mdp.n_states), np.diff(mdp.offsets[:: mdp.n_actions]))
    goes_on = ~mdp.terminated | (mdp.rewards != 0) | (mdp.next_states != owners)
    live = np.bincount(owners[goes_on], minlength=mdp.n_states)
    return dict.fromkeys(np.flatnonzero(live == 0).tolist(), "end")


def _is_wrapped(env: Any, kind: type, space: str) -> bool:
    """Whether the wrappers may give another meaning to the elements of a space."""
    differs = getattr(env, space) != getattr(env.unwrapped, space)
    while isinstance(env, gym.Wrapper):
        differs, env = differs or isinstance(env, kind), env.env
    return bool(differs)
