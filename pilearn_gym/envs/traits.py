"""What is known about a wrapper, and about the env beneath. It is decided here and nowhere else."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym

Env = gym.Env[Any, Any]
Known = dict[str, set[str]]  # class names, by package

# Classes whose `step` and `reset` pass observations, actions, rewards and terminations through.
_ONLOOKERS: Known = {
    "gymnasium": {
        "Wrapper",
        "TimeLimit",
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RenderCollection",
        "HumanRendering",
    },
    "pilearn_gym": {"DurationWrapper", "GenerativeWrapper", "WithResetOptions"},
}
# Onlookers that log episodes.
_RECORDERS: Known = {
    "gymnasium": {"RecordEpisodeStatistics", "RecordVideo"},
    "stable_baselines3": {"Monitor"},
}
_RESTARTERS: Known = {"pilearn_gym": {"ContinuingWrapper"}}
_FAMILIAR: Known = {
    "gymnasium": {"FrozenLakeEnv", "CliffWalkingEnv", "TaxiEnv"},
    "pilearn_gym": {"FiniteEnv"},
}
# Wrappers of envs and of vector envs that act on something which the observation does not show.
MEMORIES = {
    "StickyAction": "the last action",
    "StickyActionEnv": "the last action",
    "DelayObservation": "the latest observations",
    "NormalizeObservation": "running statistics",
    "NormalizeReward": "running statistics",
    "VecNormalize": "running statistics",
}
_HAVE_MEMORY: Known = {"gymnasium": set(MEMORIES), "stable_baselines3": set(MEMORIES)}
_TRANSFORMERS = {
    "observations": gym.ObservationWrapper,
    "actions": gym.ActionWrapper,
    "rewards": gym.RewardWrapper,
}


class Traits(NamedTuple):
    """What a wrapper may do, judged from all that it defines.

    Attributes:
        changes: those of "observations", "actions", "rewards" and "endings" that it may change.
        masks: it has `action_masks`.
        narrows: it declares other actions than the env inside, yet passes them on unchanged.
        restarts: it turns termination into a fresh start.
        records: it logs episodes.
        memory: what it is known to remember. The memory of others is found by experiment.
    """

    changes: frozenset[str]
    masks: bool
    narrows: bool
    restarts: bool
    records: bool
    memory: str | None

    @property
    def only_looks_on(self) -> bool:
        """Whether the problem is the same with the wrapper as without."""
        return not (self.changes or self.masks or self.narrows or self.restarts)


def traits(wrapper: Any) -> Traits:
    """Judge one wrapper."""
    changes = set()
    for method in ("step", "reset"):
        owner = _owner(wrapper, method)
        if not any(_is(owner, known) for known in (_ONLOOKERS, _RECORDERS, _RESTARTERS)):
            own = [what for what, base in _TRANSFORMERS.items() if owner is base]
            changes.update(own or [*_TRANSFORMERS, "endings"])
    if _differ(wrapper.observation_space, wrapper.env.observation_space):
        changes.add("observations")
    bases = type(wrapper).mro()
    return Traits(
        changes=frozenset(changes),
        masks=defines(wrapper, "action_masks"),
        narrows="actions" not in changes
        and _differ(wrapper.action_space, wrapper.env.action_space),
        restarts=any(_is(base, _RESTARTERS) for base in bases),
        records=not changes and any(_is(base, _RECORDERS) for base in bases),
        memory=next((MEMORIES[base.__name__] for base in bases if _is(base, _HAVE_MEMORY)), None),
    )


def wrappers(env: Env) -> Iterator[gym.Wrapper[Any, Any, Any, Any]]:
    """Yield the wrappers around an env, outermost first."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def defines(layer: Any, name: str) -> bool:
    """Whether a wrapper or env has an attribute of its own. A property is not evaluated."""
    return name in vars(layer) or hasattr(type(layer), name)


def has_familiar_step(env: Env) -> bool:
    """Whether the innermost env's `step` and `reset` are known to follow its table or simulator."""
    return all(_is(_owner(env.unwrapped, method), _FAMILIAR) for method in ("step", "reset"))


def adds_masks(env: Env) -> bool:
    """Whether a wrapper, or a familiar env's subclass, has masks that the table does not hold."""
    core = env.unwrapped
    own = defines(core, "action_masks") and not _is(_owner(core, "action_masks"), _FAMILIAR)
    return (own and has_familiar_step(env)) or any(traits(layer).masks for layer in wrappers(env))


def overrides_familiar_step(env: Env) -> bool:
    """Whether the innermost env inherits a table or simulator, but steps in its own way."""
    inherits = any(_is(base, _FAMILIAR) for base in type(env.unwrapped).mro())
    return inherits and not has_familiar_step(env)


def forgets_endings(env: Env) -> bool:
    """Whether an env is known to step on properly, from a new state, once its episode has ended."""
    layers = map(traits, wrappers(env))
    plain = not any("endings" in t.changes or t.records or t.restarts for t in layers)
    return plain and has_familiar_step(env) and not hidden_state(env)


def shows_time(env: Env) -> bool:
    """Whether the observations hold the time, so that nothing can follow the time limit."""
    return any(isinstance(layer, gym.wrappers.TimeAwareObservation) for layer in wrappers(env))


def hidden_state(env: Env) -> list[str]:
    """Name all that the env and its wrappers are known to keep outside the observations."""
    secrets = [
        f"What {type(layer).__name__} remembers ({memory})"
        for layer in wrappers(env)
        if (memory := traits(layer).memory)
    ]
    if getattr(env.unwrapped, "fickle_passenger", False):
        secrets.append("Taxi's fickle passenger")
    return secrets


def without_recorders(env: Env) -> Env:
    """Return the same env, under shallow copies of those wrappers that surround a recorder."""
    if not isinstance(env, gym.Wrapper):
        return env
    inside = without_recorders(env.env)
    judged = traits(env)
    if judged.records and judged.only_looks_on:
        return inside
    return env if inside is env.env else shallow_copy(env, env=inside)


def shallow_copy(layer: Any, **replaced: Any) -> Any:
    """Copy a wrapper or env. `copy.copy` would run the constructor of an `EzPickle` anew."""
    twin = object.__new__(type(layer))
    vars(twin).update(vars(layer), **replaced)
    return twin


def _owner(layer: Any, method: str) -> type | None:
    """Return the class that gives a layer its method, or None if the instance has its own."""
    if method in vars(layer):
        return None
    return next(cls for cls in type(layer).mro() if method in vars(cls))


def _is(cls: type | None, known: Known) -> bool:
    return cls is not None and cls.__name__ in known.get(cls.__module__.partition(".")[0], ())


def _differ(outer: Any, inner: Any) -> bool:
    return outer is not inner and outer != inner
