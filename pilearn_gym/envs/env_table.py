"""Reading an env's transition table, and telling whether the table is what the env really does."""

import copy
import itertools
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.model import TabularMDP

Env = gym.Env[Any, Any]

_WALK = 2000  # steps

# Classes whose `step` and `reset` pass observations, actions, rewards and endings through.
_ONLOOKERS = {
    "gymnasium": {
        "Wrapper",
        "TimeLimit",
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RecordEpisodeStatistics",
        "RenderCollection",
        "RecordVideo",
        "HumanRendering",
    },
    "stable_baselines3": {"Monitor"},
    "pilearn_gym": {"GenerativeWrapper", "ContinuingWrapper"},
}
_FAMILIAR = {
    "gymnasium": {"FrozenLakeEnv", "CliffWalkingEnv", "TaxiEnv"},
    "pilearn_gym": {"FiniteEnv"},
}


def wrappers(env: Env) -> Iterator[gym.Wrapper[Any, Any, Any, Any]]:
    """Yield the wrappers around an env, outermost first."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def only_looks_on(wrapper: Env) -> bool:
    """Whether a wrapper is known to leave observations, actions and rewards alone."""
    return _steps_as(wrapper, _ONLOOKERS)


def has_familiar_step(env: Env) -> bool:
    """Whether the innermost env's `step` and `reset` are known to follow its table or simulator."""
    return _steps_as(env.unwrapped, _FAMILIAR)


def hidden_state(env: Env) -> str | None:
    """Name the state that the env is known to keep outside its observations and its table."""
    return "Taxi's fickle passenger" if getattr(env.unwrapped, "fickle_passenger", False) else None


def env_table(env: Env) -> TabularMDP:
    """Return the env's table, or raise a ValueError that says why there is no true one."""
    if not isinstance(env, gym.Env):
        raise ModelError(f"Expected a Gymnasium env, got {type(env).__name__}.")
    core = env.unwrapped
    name = type(core).__name__
    table = getattr(core, "mdp", None)
    if not isinstance(table, TabularMDP) and not isinstance(getattr(core, "P", None), dict | list):
        raise ModelError(f"{name} has no transition table. An agent can still learn from it.")
    for wrapper in wrappers(env):
        if not only_looks_on(wrapper):
            raise ModelError(
                f"{type(wrapper).__name__} may change what {name} does, so its table may be wrong. "
                "For the table beneath the wrappers, pass env.unwrapped."
            )
    if secret := hidden_state(env):
        raise ModelError(f"{secret} is not in the env's table, so the table is wrong.")
    if not has_familiar_step(env) and any(_is(base, _FAMILIAR) for base in type(core).mro()):
        raise ModelError(f"{name} overrides step or reset, so the table it inherits may be wrong.")
    if not isinstance(table, TabularMDP):
        table = _toy_text_table(core)
        if not has_familiar_step(env):
            _compare_with_steps(core)
    restarts = any(getattr(wrapper, "restarts_on_termination", False) for wrapper in wrappers(env))
    return table.continuing() if restarts else table


def _is(cls: type, known: dict[str, set[str]]) -> bool:
    return cls.__name__ in known.get(cls.__module__.partition(".")[0], ())


def _steps_as(env: Env, known: dict[str, set[str]]) -> bool:
    return all(
        method not in vars(env)
        and _is(next(cls for cls in type(env).mro() if method in vars(cls)), known)
        for method in ("step", "reset")
    )


def _labels(space: gym.Space[Any]) -> range:
    if not isinstance(space, gym.spaces.Discrete):
        raise ModelError(f"A toy-text table needs Discrete spaces; got {space}.")
    return range(int(space.start), int(space.start + space.n))


def _toy_text_table(core: Any) -> TabularMDP:
    states, actions = _labels(core.observation_space), _labels(core.action_space)
    try:
        rows = [
            (i, a, successor - states.start, chance, reward, bool(ends))
            for i, state in enumerate(states)
            for a, action in enumerate(actions)
            for chance, successor, reward, ends in core.P[state][action]
        ]
        *columns, terminated = zip(*rows, strict=True)
    except (LookupError, TypeError, ValueError) as error:
        raise ModelError(
            "The env's P[state][action] must list (probability, next_state, reward, terminated) "
            f"for every pair: {error!r}"
        ) from None
    start = getattr(core, "initial_state_distrib", None)
    if start is None:
        twin = copy.deepcopy(core)
        starts = {int(twin.reset(seed=seed)[0]) for seed in range(32)}
        if len(starts) > 1:
            raise ModelError("The env starts at random. Give it an initial_state_distrib array.")
        start = starts.pop() - states.start
    return TabularMDP.from_transitions(
        *columns, terminated=terminated, start=start, state_labels=states, action_labels=actions
    )


def _compare_with_steps(core: Any) -> None:
    """Step a copy of an unfamiliar env, from every pair if its `s` can be set, and check its P."""
    twin = copy.deepcopy(core)
    state, actions = twin.reset(seed=0)[0], _labels(core.action_space)

    def step(state: int, action: int) -> Any:
        if not (listed := core.P[state][action]):
            return state
        successor, reward, ends, cut = twin.step(action)[:4]
        if not any(
            (j, bool(done)) == (successor, bool(ends)) and np.isclose(r, reward)
            for _, j, r, done in listed
        ):
            raise ModelError(
                f"The env's P is wrong: state {state}, action {action} led to state "
                f"{successor} with reward {reward}, which P does not list."
            )
        return twin.reset()[0] if ends or cut else successor

    if hasattr(twin, "s"):
        for state, action in itertools.product(_labels(core.observation_space), actions):
            twin.s = state
            step(state, action)
    else:
        for action in np.random.default_rng(0).choice(actions, _WALK).tolist():
            state = step(int(state), action)
