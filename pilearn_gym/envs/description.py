"""What is known of an env and its wrappers without stepping it. It is decided only here."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym

from pilearn_gym.mdp.model import TabularMDP

Env = gym.Env[Any, Any]
Known = dict[str, set[str]]  # class names, by package

# Classes whose `step` and `reset` pass observations, actions, rewards and terminations through.
_TRANSPARENT: Known = {
    "gymnasium": {"Wrapper", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker"}
    | {"RenderCollection", "HumanRendering"},
    "pilearn_gym": {"DurationWrapper", "GenerativeWrapper", "WithResetOptions"},
}
# Transparent wrappers that log episodes.
_RECORDERS: Known = {
    "gymnasium": {"RecordEpisodeStatistics", "RecordVideo"},
    "stable_baselines3": {"Monitor"},
}
_SETTERS: Known = {"pilearn_gym": {"GenerativeWrapper"}}
_RESTARTERS: Known = {"pilearn_gym": {"ContinuingWrapper"}}
# Envs whose `step` and `reset` are known to follow their table or simulator.
_FAMILIAR: Known = {
    "gymnasium": {"FrozenLakeEnv", "CliffWalkingEnv", "TaxiEnv"},
    "pilearn_gym": {"FiniteEnv", "FunctionEnv"},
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
FICKLE_PASSENGER = "Taxi's fickle passenger"
_HAVE_MEMORY: Known = {"gymnasium": set(MEMORIES), "stable_baselines3": set(MEMORIES)}
_TRANSFORMERS = {
    "observations": gym.ObservationWrapper,
    "actions": gym.ActionWrapper,
    "rewards": gym.RewardWrapper,
}


class Layer(NamedTuple):
    """A wrapper, and what it may do, judged from all that it defines.

    Attributes:
        changes: those of "observations", "actions", "rewards" and "endings" that it may change.
        masks: it has `action_masks`.
        narrows: it declares other actions than the env inside, yet passes them on unchanged.
        restarts: it turns termination into a fresh start.
        records: it logs episodes.
        memory: what it is known to remember. The memory of others is found by experiment.
    """

    wrapper: Any
    changes: frozenset[str]
    masks: bool
    narrows: bool
    restarts: bool
    records: bool
    memory: str | None

    @classmethod
    def of(cls, wrapper: Any) -> "Layer":
        """Judge one wrapper."""
        changes = set()
        for method in ("step", "reset"):
            owner = _owner(wrapper, method)
            if not any(_is(owner, known) for known in (_TRANSPARENT, _RECORDERS, _RESTARTERS)):
                own = [what for what, base in _TRANSFORMERS.items() if owner is base]
                changes.update(own or [*_TRANSFORMERS, "endings"])
        if _differ(wrapper.observation_space, wrapper.env.observation_space):
            changes.add("observations")
        other_actions = _differ(wrapper.action_space, wrapper.env.action_space)
        return cls(
            wrapper,
            frozenset(changes),
            masks=defines(wrapper, "action_masks"),
            narrows=other_actions and "actions" not in changes,
            restarts=_inherits(wrapper, _RESTARTERS),
            records=not changes and _inherits(wrapper, _RECORDERS),
            memory=memory_of(wrapper),
        )

    @property
    def is_transparent(self) -> bool:
        """Whether the problem is the same with the wrapper as without."""
        return not (self.changes or self.masks or self.narrows or self.restarts)


class Description:
    """An env, inspected once.

    Attributes:
        env, core: the env with and without its wrappers.
        layers: the wrappers, outermost first.
        familiar: the core's `step` and `reset` are known to follow its table or simulator.
        overrides_step: the core inherits a table or simulator, but steps in its own way.
        table_owner: the outermost wrapper or env that ships a table, if any does.
        setter: the outermost `GenerativeWrapper`, if there is one.
        mask_method: the env's `action_masks`, if it has one.
        adds_masks: a wrapper, or a familiar env's subclass, has masks that no table holds.
        mask_is_advisory: the mask in `info` only marks idle moves, as Taxi's does.
        hidden_state: all that is known to be kept outside the observations.
        restarts: a wrapper turns termination into a fresh start.
        needs_no_reset: the env steps on properly, from a new state, after its episode has ended.
        time_limit: the steps after which the wrappers truncate an episode, if they do.
        shows_time: the observations hold the time, so the time limit is a true end.
    """

    def __init__(self, env: Env) -> None:
        self.env = env
        self.core: Any = env.unwrapped
        core, stack = self.core, stack_of(env)
        self.layers = layers = [Layer.of(wrapper) for wrapper in stack[:-1]]
        self.familiar = all(_is(_owner(core, method), _FAMILIAR) for method in ("step", "reset"))
        self.overrides_step = _inherits(core, _FAMILIAR) and not self.familiar
        self.table_owner: Any = next(filter(_ships_table, stack), None)
        self.setter: Any = next((x for x in stack[:-1] if _inherits(x, _SETTERS)), None)

        self.mask_method = mask_method(env)
        masks = defines(core, "action_masks") and not _is(_owner(core, "action_masks"), _FAMILIAR)
        self.adds_masks = (masks and self.familiar) or any(layer.masks for layer in layers)
        self.mask_is_advisory = self.familiar and hasattr(core, "action_mask")

        self.hidden_state = [layer.memory for layer in layers if layer.memory]
        if getattr(core, "fickle_passenger", False):
            self.hidden_state.append(FICKLE_PASSENGER)
        self.restarts = any(layer.restarts for layer in layers)
        episodic = any("endings" in layer.changes or layer.records for layer in layers)
        self.needs_no_reset = self.familiar and not (episodic or self.restarts or self.hidden_state)

        clocked = gym.wrappers.TimeLimit
        self._clocks = [x.wrapper for x in layers if x.restarts or isinstance(x.wrapper, clocked)]
        limit = min((clock._max_episode_steps for clock in self._clocks), default=sys.maxsize)
        self.time_limit = None if limit == sys.maxsize else limit
        self.shows_time = any(isinstance(x, gym.wrappers.TimeAwareObservation) for x in stack)

    @property
    def duration_key(self) -> str | None:
        """The entry of `info` that holds a step's duration, if the env declares one."""
        keys = (own_attribute(layer, "duration_key") for layer in stack_of(self.env))
        return next(filter(None, keys), None)

    def allow_reset(self) -> None:
        """Let the next reset drop an episode, which a `Monitor` may be set to refuse."""
        for layer in self.layers:
            if layer.records and hasattr(layer.wrapper, "needs_reset"):
                layer.wrapper.needs_reset = True

    def without_recorders(self) -> "Description":
        """Describe the same env, under shallow copies of the wrappers that surround a recorder."""
        env = self.layers[-1].wrapper.env if self.layers else self.env
        for layer in reversed(self.layers):
            if not (layer.records and layer.is_transparent):
                same = layer.wrapper.env is env
                env = layer.wrapper if same else shallow_copy(layer.wrapper, env=env)
        return self if env is self.env else Description(env)


@contextmanager
def without_time_limits(env: Any) -> Iterator[None]:
    """Lift the wrappers' time limits for a while, unless they are part of the problem."""
    described = Description(env) if isinstance(env, gym.Env) else None
    clocks = described._clocks if described and not described.shows_time else []
    limits = [clock._max_episode_steps for clock in clocks]
    try:
        for clock in clocks:
            clock._max_episode_steps = sys.maxsize
        yield
    finally:
        for clock, limit in zip(clocks, limits, strict=True):
            clock._max_episode_steps = limit


def is_vector(env: Any) -> bool:
    """Whether this is a vector env of Gymnasium or of Stable-Baselines3."""
    return isinstance(env, gym.vector.VectorEnv) or (
        not isinstance(env, type) and hasattr(env, "num_envs") and hasattr(env, "step_wait")
    )


def stack_of(env: Env) -> list[Any]:
    """List the wrappers around an env, outermost first, and then the env itself."""
    stack, layer = [], env
    while isinstance(layer, gym.Wrapper):
        stack.append(layer)
        layer = layer.env
    return [*stack, env.unwrapped]


def mask_method(env: Env) -> Callable[[], Any] | None:
    """Return the env's `action_masks`, as a function even where it is a property."""
    for layer in stack_of(env):
        if defines(layer, "action_masks"):
            is_property = isinstance(getattr(type(layer), "action_masks", None), property)
            if not is_property and callable(layer.action_masks):
                return layer.action_masks
            return partial(getattr, layer, "action_masks")
    return None


def memory_of(wrapper: Any) -> str | None:
    """Name what a wrapper of an env or a vector env is known to remember."""
    names = [base.__name__ for base in type(wrapper).mro() if _is(base, _HAVE_MEMORY)]
    flags = vars(wrapper)
    frozen = not (flags.get("training", True) and flags.get("_update_running_mean", True))
    idle = not (flags.get("norm_obs", True) or flags.get("norm_reward", True))
    if not names or frozen or idle:
        return None
    return f"What {type(wrapper).__name__} remembers ({MEMORIES[names[0]]})"


def defines(layer: Any, name: str) -> bool:
    """Whether a wrapper or env has an attribute of its own. A property is not evaluated."""
    return name in vars(layer) or hasattr(type(layer), name)


def own_attribute(layer: Any, name: str) -> Any:
    """Return an attribute that a wrapper or env has itself, or None."""
    return getattr(layer, name, None) if defines(layer, name) else None


def shallow_copy(layer: Any, **replaced: Any) -> Any:
    """Copy a wrapper or env. `copy.copy` would run the constructor of an `EzPickle` anew."""
    twin = object.__new__(type(layer))
    vars(twin).update(vars(layer), **replaced)
    return twin


def _ships_table(layer: Any) -> bool:
    has_model = isinstance(own_attribute(layer, "mdp"), TabularMDP)
    return has_model or isinstance(own_attribute(layer, "P"), Mapping | list)


def _owner(layer: Any, method: str) -> type | None:
    """Return the class that gives a layer its method, or None if the instance has its own."""
    if method in vars(layer):
        return None
    return next(cls for cls in type(layer).mro() if method in vars(cls))


def _inherits(layer: Any, known: Known) -> bool:
    return any(_is(base, known) for base in type(layer).mro())


def _is(cls: type | None, known: Known) -> bool:
    return cls is not None and cls.__name__ in known.get(cls.__module__.partition(".")[0], ())


def _differ(outer: Any, inner: Any) -> bool:
    return outer is not inner and outer != inner
