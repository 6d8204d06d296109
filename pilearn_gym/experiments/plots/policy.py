"""A policy and its values, in the state's own coordinates."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.agent import Agent
from pilearn_gym.exact.solvers import Solution, as_policy
from pilearn_gym.experiments.curve import LearningCurve
from pilearn_gym.experiments.plots.canvas import finish, gap_axis, literal, new_figure
from pilearn_gym.experiments.plots.coordinates import Slice, cut
from pilearn_gym.experiments.plots.panels import draw_policy, draw_values
from pilearn_gym.experiments.plots.scenes import Scene, scene_of
from pilearn_gym.oracles.access import as_env

FilePath = str | os.PathLike[str]


def plot_policy(
    agent_or_solution: Any,
    env_or_mdp: Any = None,
    path: FilePath | None = None,
    *,
    axes: Sequence[str | int] | str | int | None = None,
    at: Mapping[Any, Any] | None = None,
    axis_names: Sequence[str] | None = None,
    action_names: Sequence[Any] | None = None,
    step: int = 0,
) -> Any:
    """Draw a policy beside its values, and return the Matplotlib figure.

    Args:
        agent_or_solution: an agent, the result of `solve` or `evaluate`, or a policy array.
        env_or_mdp: an env, its id or a model, for the coordinates. An agent's own env by default.
        path: where to save the picture.
        axes: the one or two components of the state to draw, as (x, y), by name or number.
        at: where to hold the others, such as `{"queue 3": 0}`. A list gives a row for each value.
        axis_names: a name for each component of the state.
        action_names: a name for each action.
        step: which step of a finite horizon's policy to draw.
    """
    if isinstance(env_or_mdp, os.PathLike):
        raise ValueError(f"The second argument is an env or a model. Pass path={env_or_mdp!r}.")
    problem = as_env(env_or_mdp) if isinstance(env_or_mdp, str) else env_or_mdp
    policy, values, title = _policy_and_values(agent_or_solution, step)
    scene, policy, actions = _stage(agent_or_solution, problem, policy)
    if axis_names is not None:
        _require_names("axis_names", axis_names, len(scene.axes))
        scene.axes = [a._replace(name=name) for a, name in zip(scene.axes, axis_names, strict=True)]
    if action_names is not None:
        _require_names("action_names", action_names, len(scene.actions))
        scene.actions = action_names
    shown = scene.shown if axes is None and not _holds(scene, at) else axes
    slices = cut(scene.axes, actions, shown, at or {})
    figure, grid = new_figure(len(slices), 1 if values is None else 2, _height(scene, slices[0]))
    for row, part in zip(grid, slices, strict=True):
        draw_policy(row[0], part, scene, policy)
        if values is not None:
            draw_values(row[1], part, scene, values, title)
    return finish(figure, path)


def plot_agent(
    agent: Agent, curve: LearningCurve | None = None, path: FilePath | None = None
) -> Any:
    """Plot an agent's policy, ξ and h, and its learning curve if one was recorded.

    Returns the Matplotlib figure, and saves it if `path` is given.
    """
    policy, h, title = _policy_and_values(agent, 0)
    scene, policy, actions = _stage(
        agent, curve.mdp if curve and agent._env is None else None, policy
    )
    slices = cut(scene.axes, actions, scene.shown, {})
    shape = (2, 2) if curve and len(slices) == 1 else (len(slices) + bool(curve), 3)
    figure, grid = new_figure(*shape, _height(scene, slices[0]))
    panels = grid.ravel()[-3 * len(slices) :].reshape(-1, 3)
    if curve:
        _draw_curve(grid[0, 0], curve)
        for spare in grid.ravel()[1 : -panels.size]:
            spare.remove()
    for row, part in zip(panels, slices, strict=True):
        draw_policy(row[0], part, scene, policy)
        draw_values(row[1], part, scene, agent.xi, "ξ: the weight on each state")
        draw_values(row[2], part, scene, h, f"h: {title.lower()}")
    figure.suptitle(f"{literal(repr(agent))} after {agent.num_timesteps:,} samples", fontsize=10)
    return finish(figure, path)


def _policy_and_values(source: Any, step: int) -> tuple[NDArray[Any], Any, str]:
    if isinstance(source, Agent):
        return source.policy, source.h, "Estimated " + _value_name(source.gamma).lower()
    if not isinstance(source, Solution):
        return np.asarray(source), None, ""
    policy = source.policy
    if policy.ndim == 2 and policy.dtype.kind in "iu":  # a row for each step of a horizon
        if step not in range(len(policy)):
            raise ValueError(f"step must be from 0 to {len(policy) - 1}; got {step!r}.")
        return policy[step], None if step else source.state_values, f"Value of {len(policy)} steps"
    if source.bias is not None:
        return policy, source.bias, _value_name(None)
    return policy, source.state_values, _value_name(source.gamma)


def _value_name(gamma: float | None) -> str:
    return "Bias" if gamma is None else "Total reward" if gamma == 1 else "Discounted value"


def _stage(source: Any, problem: Any, policy: Any) -> tuple[Scene, Any, NDArray[Any]]:
    """Return the scene, the policy as (S, A) probabilities, and its actions, or -1 if unknown."""
    if policy.ndim not in (1, 2) or policy.dtype.kind not in "biuf":
        raise ValueError(f"Expected an agent, a Solution or a policy array; got {source!r}.")
    is_agent = isinstance(source, Agent)
    if is_agent and problem is None:
        problem = (getattr(source._env, "envs", None) or [source._env])[0]
    shape = len(policy), policy.shape[1] if policy.ndim == 2 else int(policy.max()) + 1
    scene = scene_of(problem, source._state.codecs if is_agent else None, shape)
    if (size := scene.axes[0].places.size) != len(policy):
        raise ValueError(f"The policy has {len(policy):,} states, but the problem has {size:,}.")
    if not is_agent:
        policy = as_policy(policy, np.ones((size, len(scene.actions)), bool))
    if policy.ndim == 1:
        policy = policy[:, None] == np.arange(len(scene.actions))
    known = np.ones(size, bool)
    mask: Any = getattr(getattr(problem, "unwrapped", None), "mask", None)
    if is_agent and hasattr(source, "visits"):
        known = source.visits.any(axis=1)
    elif np.shape(mask) == policy.shape:
        known = np.any(np.asarray(mask, bool), axis=1)
    known[list(scene.marks)] = True
    return scene, policy, np.where(known, policy.argmax(axis=1), -1)


def _holds(scene: Scene, at: Mapping[Any, Any] | None) -> bool:
    """Whether `at` holds an axis that the scene would draw."""
    return any(k in (at or ()) or scene.axes[k].name in (at or ()) for k in scene.shown or ())


def _height(scene: Scene, part: Slice) -> float:
    rows, columns = part.states.shape
    return min(3.6, max(2.0, 0.8 + 3.6 * rows / columns)) if scene.is_map else 3.6


def _require_names(argument: str, names: Sequence[Any], count: int) -> None:
    if len(names) != count:
        raise ValueError(f"{argument} needs {count} names; got {len(names)}.")


def _draw_curve(axis: Any, curve: LearningCurve) -> None:
    axis.plot(curve.samples, curve.gaps, label="the policy's gap")
    axis.plot(curve.samples, curve.duality_gaps, ":", label="duality gap (reward units)")
    axis.set(xlabel="samples", xscale="log")
    axis.set_title("Learning curve", fontsize=10)
    gap_axis(axis)
    axis.tick_params(which="minor", labelbottom=False)
    axis.legend(loc="best", fontsize=8)
