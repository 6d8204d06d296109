"""The agents of a comparison, from their names or the user's own objects."""

import copy
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple

from pilearn_gym.agents import NAMED, PiLearningAgent
from pilearn_gym.agents.agent import Agent
from pilearn_gym.experiments import sb3
from pilearn_gym.experiments.task import Task, paper_constants

NAMES = *NAMED, "pi-trajectory", *sb3.NAMES


class Entrant(NamedTuple):
    """`make(seed)` builds an agent; for the style "sb3", `make(env, seed)`."""

    name: str
    make: Callable[..., Any]
    style: Literal["any state", "trajectories", "sb3"]
    note: str | None = None


def enter(agents: Any, task: Task, settings: Mapping[str, Mapping[str, Any]]) -> list[Entrant]:
    """Resolve names, classes, factories, agents and (name, any of these) pairs."""
    if isinstance(agents, Mapping):
        agents = list(agents.items())
    specs = agents if isinstance(agents, list | tuple) else [agents]
    named = [spec if isinstance(spec, tuple) else (_name_of(spec), spec) for spec in specs]
    names = [str(name) for name, _ in named]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"Give one or more agents with distinct names, as in a dict; got {names}.")
    if strays := settings.keys() - set(names):
        raise ValueError(f"There are settings for {sorted(strays)}, but the agents are {names}.")
    return [_entrant(str(name), spec, task, dict(settings.get(name, {}))) for name, spec in named]


def _entrant(name: str, spec: Any, task: Task, settings: dict[str, Any]) -> Entrant:
    key = spec.lower().replace("_", "-") if isinstance(spec, str) else None
    note: str | None
    if key in sb3.NAMES or (isinstance(spec, type) and hasattr(spec, "policy_aliases")):
        algorithm = sb3.algorithm_named(key) if key else spec
        settings = {"gamma": sb3.DISCOUNT if task.gamma is None else task.gamma} | settings
        stated = ", ".join(f"{setting}={value!r}" for setting, value in settings.items())
        note = f"{name} has SB3's default settings with {stated}, and is scored deterministically."
        if task.masks_actions and not sb3.takes_masks(algorithm):
            note += " It is offered the action masks, but cannot use them as maskable-ppo does."
        return Entrant(name, partial(sb3.make_model, algorithm, settings=settings), "sb3", note)

    if key or (isinstance(spec, type) and issubclass(spec, Agent)):
        if key and key not in NAMES:
            raise ValueError(f"There is no agent {spec!r}. Choose from {', '.join(NAMES)}.")
        settings, note = {"gamma": task.gamma} | settings, None
        if key == "pi-paper":
            given = (settings.get(constant) for constant in ("gamma", "tau", "t_mix"))
            constants, note = paper_constants(task.mdp, *given)
            settings |= constants
        make = partial(NAMED.get(key, PiLearningAgent) if key else spec, **settings)
        return Entrant(name, make, "trajectories" if key == "pi-trajectory" else "any state", note)

    if not isinstance(spec, type) and hasattr(spec, "learn"):
        if settings or hasattr(spec, "policy_aliases"):
            raise ValueError(
                f"{name} is already built, so it cannot take settings or another env. Pass a "
                "function of seed, or for an SB3 model, of env and seed."
            )
        note = None if isinstance(spec, Agent) else f"{name} is copied, and not given the seeds."
        return Entrant(name, partial(_untrained, spec, task.gamma), "any state", note)
    if not callable(spec):
        raise ValueError(f"An agent must be a name, a class, a factory or an agent; got {spec!r}.")
    parameters = inspect.signature(spec).parameters
    if "env" in parameters:
        return Entrant(name, partial(spec, **settings), "sb3")
    needed = [
        key
        for key, each in parameters.items()
        if each.default is each.empty and each.kind < each.VAR_POSITIONAL and key not in settings
    ]
    if len(needed) > 1:
        raise ValueError(f"The arguments of {name} must be seed, or env and seed; got {needed}.")
    return Entrant(name, partial(_from_factory, spec, list(parameters), settings), "any state")


def _from_factory(factory: Any, parameters: list[str], settings: dict[str, Any], seed: int) -> Any:
    if "seed" in parameters:
        return factory(seed=seed, **settings)
    return factory(*[seed][: len(parameters)], **settings)


def _untrained(agent: Any, gamma: float | None, seed: int) -> Any:
    return agent._fresh(seed, gamma) if isinstance(agent, Agent) else copy.deepcopy(agent)


def _name_of(spec: Any) -> str:
    return spec if isinstance(spec, str) else getattr(spec, "__name__", type(spec).__name__)
