"""Wrappers that let an env start in any state, go on for ever, or tell how long its steps take."""

import sys
from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from pilearn_gym.envs.description import Description, Env, mask_method
from pilearn_gym.envs.spaces import Codec


class GenerativeWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Lets an agent start from any state, through the user's setter.

    `set_state(env.unwrapped, observation)` must put the env in the state that `observation` shows.
    `learn` checks that it does. The wrapper also adds `reset(options={"state": observation})`.
    """

    def __init__(self, env: Env, set_state: Callable[[Any, Any], object]) -> None:
        if not callable(set_state):
            raise ValueError(f"set_state must be a function (env, observation); got {set_state!r}.")
        gym.utils.RecordConstructorArgs.__init__(self, set_state=set_state, _disable_deepcopy=True)
        gym.Wrapper.__init__(self, env)
        self.set_state = set_state

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the env, and then put it in `options["state"]` if that is given."""
        if not options or "state" not in options:
            return self.env.reset(seed=seed, options=options)
        codec = Codec.of(self.observation_space, "observation")
        number = (codec.quick_encoder() if codec.grows else codec.encode_one)(options["state"])
        others = {key: value for key, value in options.items() if key != "state"}
        _, info = self.env.reset(seed=seed, options=others or None)
        self.set_state(self.unwrapped, codec.decode(number))
        info = {key: value for key, value in info.items() if key != "action_mask"}  # now stale
        if method := mask_method(self):
            info["action_mask"] = method()
        return codec.decode(number), info


class ContinuingWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Restarts the env when it terminates, so that the objective becomes reward per step.

    The env's time limit still truncates, counted from the last outside `reset`.
    """

    def __init__(self, env: Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._max_episode_steps = Description(env).time_limit or sys.maxsize
        self._steps = 0
        self._options: dict[str, Any] = {}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the env and the count of steps."""
        self._steps = 0
        self._options = {key: value for key, value in (options or {}).items() if key != "state"}
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Take a step. If it terminates, the observation and info are those of a fresh start.

        The step's own info is then in `info["terminal_info"]`.
        """
        observation, reward, terminated, truncated, info = self.env.step(action)
        if terminated:
            observation, fresh = self.env.reset(options=dict(self._options) or None)
            timing = {"duration": info["duration"]} if "duration" in (info or ()) else {}
            info = {**(fresh or {}), **timing, "terminal_info": info}
        self._steps += 1
        timed_out = self._steps >= self._max_episode_steps
        return observation, reward, False, bool(truncated or timed_out), info


class DurationWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Declares that a step takes the time `info[key]`, which makes the problem semi-Markov.

    Average reward is then per unit of time, and gamma discounts per unit of time. The env may be a
    vector env of Gymnasium. The package's own envs with durations need no wrapper: like this one,
    they have a `duration_key`.
    """

    def __new__(cls, env: Any = None, key: str = "duration") -> Any:
        if not isinstance(env, gym.vector.VectorEnv):
            return super().__new__(cls)
        (wrapper := _VectorDurations(env)).duration_key = key
        return wrapper

    def __init__(self, env: Env, key: str = "duration") -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"DurationWrapper needs a Gymnasium env; got {env!r}. In Stable-Baselines3, wrap "
                "each env, as in make_vec_env(env_id, wrapper_class=DurationWrapper)."
            )
        if not isinstance(key, str) or not key:
            raise ValueError(f"key must be the name of an entry of info; got {key!r}.")
        gym.utils.RecordConstructorArgs.__init__(self, key=key)
        gym.Wrapper.__init__(self, env)
        self.duration_key = key

    def step(self, action: Any) -> Any:
        """Take a step. A whole duration becomes a float, or a vector env would round the others."""
        *answer, info = self.env.step(action)
        if info and np.issubdtype(type(time := info.get(self.duration_key)), np.integer):
            info = {**info, self.duration_key: float(time)}  # type: ignore[arg-type]
        return *answer, info


class _VectorDurations(gym.vector.VectorWrapper):
    duration_key: str
    _kinds: frozenset[str] = frozenset()

    def step(self, actions: Any) -> Any:
        *answer, info = self.env.step(actions)
        if isinstance(info, dict) and self.duration_key in info:
            self._kinds |= {np.asarray(info[self.duration_key]).dtype.kind}
        if {"i", "f"} <= self._kinds:
            raise ValueError(
                "The durations are a mix of int and float, and a vector env rounds them all to the "
                "type of its first env's. Return floats, or put DurationWrapper around each env."
            )
        return *answer, info


class WithResetOptions(gym.Wrapper[Any, Any, Any, Any]):
    """Passes the same options to every `reset`."""

    def __init__(self, env: Env, options: dict[str, Any]) -> None:
        super().__init__(env)
        self._options = options

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the env, with the standing options and any others."""
        return self.env.reset(seed=seed, options={**self._options, **(options or {})})


def with_options(env: Env, options: dict[str, Any] | None) -> Env:
    """Return an env that is always reset with these options."""
    return WithResetOptions(env, options) if options else env
