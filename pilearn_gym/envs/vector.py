"""Gymnasium's vector envs and Stable-Baselines3's, behind one interface."""

import copy
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import iterate

from pilearn_gym.envs.description import (
    FICKLE_PASSENGER,
    MEMORIES,
    Description,
    memory_of,
    own_attribute,
)

Info = dict[str, Any]


class VectorStep(NamedTuple):
    """One step of every sub-environment.

    Attributes:
        observations: where each is now, after any reset.
        finals: the last observation of each that ended an episode and has been reset.
    """

    observations: list[Any]
    rewards: list[Any]
    terminated: list[bool]
    truncated: list[bool]
    finals: dict[int, Any]


class SubEnvs:
    """The envs of a vector env. One that ends and is not in `finals` resets in the next step.

    Attributes:
        inner: their descriptions; none, if they are in other processes.
        time_limit, shows_time, mask_is_advisory, hidden_state, duration_key: as in `Description`.
    """

    def __init__(self, env: Any, options: dict[str, Any] | None) -> None:
        self.env, self.options = env, options
        if options and not self._resets_by_hand():
            raise ValueError(
                "A vector env resets its envs itself, without reset_options. Pass a single env, "
                "use autoreset_mode=AutoresetMode.DISABLED, or wrap each env to add the options."
            )
        self.inner = [Description(each) for each in getattr(env.unwrapped, "envs", [])]
        self.has_mask_method = bool(self._ask("has_wrapper_attr", "action_masks"))
        if self.inner:
            first = self.inner[0]
            self.time_limit, self.shows_time = first.time_limit, first.shows_time
            self.mask_is_advisory, key = first.mask_is_advisory, first.duration_key
            secrets = [secret for each in self.inner for secret in each.hidden_state]
        else:  # they can still give their names: <TimeLimit<TaxiEnv<Taxi-v4>>>
            names = set(re.findall(r"<(\w+)", self._ask("__str__") or ""))
            self.time_limit, self.shows_time = None, "TimeAwareObservation" in names
            self.mask_is_advisory, key = "TaxiEnv" in names, self._attribute("duration_key")
            secrets = [f"What {n} remembers ({MEMORIES[n]})" for n in sorted(names & set(MEMORIES))]
            secrets += [FICKLE_PASSENGER] * bool(self._attribute("fickle_passenger"))
        outside = list(self._layers())
        self.hidden_state = [*filter(None, map(memory_of, outside)), *secrets]
        self.duration_key = next(
            filter(None, (own_attribute(x, "duration_key") for x in outside)), key
        )

    def reset(self, seed: int | None) -> list[Any]:
        """Begin an episode in every env, and return the observations."""
        raise NotImplementedError

    def step(self, actions: Any) -> VectorStep:
        """Take a batch of actions."""
        raise NotImplementedError

    def call(self, name: str, *arguments: Any) -> Any:
        """Call a method of every env."""
        raise NotImplementedError

    def info_mask(self, lane: int) -> Any:
        """Return the mask in the info that came with an env's present observation, or None."""
        raise NotImplementedError

    def step_info(self, lane: int, detailed: bool) -> Info:
        """Return the info of an env's last step. Unless `detailed`, only its keys are right."""
        raise NotImplementedError

    def _layers(self) -> Iterator[Any]:
        layer = self.env
        while layer is not None:
            yield layer
            layer = vars(layer).get("venv", vars(layer).get("env"))

    def _attribute(self, name: str) -> Any:
        # Asking for one that is missing would end the env's process.
        return self._ask("get_wrapper_attr", name) if self._ask("has_wrapper_attr", name) else None

    def _ask(self, method: str, *arguments: Any) -> Any:
        """Call a method that every `gym.Env` has. A vector env written as one may hold none."""
        try:
            return self.call(method, *arguments)[0]
        except (AttributeError, NotImplementedError):
            return None

    def _resets_by_hand(self) -> bool:
        return False


class GymnasiumEnvs(SubEnvs):
    """A `gymnasium.vector.VectorEnv`, in any autoreset mode."""

    def __init__(self, env: Any, options: dict[str, Any] | None) -> None:
        mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        self._mode = getattr(mode, "value", mode)  # None before Gymnasium 1.1, for "NextStep"
        super().__init__(env, options)

    def reset(self, seed: int | None) -> list[Any]:
        """Begin an episode in every env, and return the observations."""
        observations, info = self.env.reset(seed=seed, options=self.options and dict(self.options))
        self._infos = [info] * self.env.num_envs
        return self._each(observations)

    def step(self, actions: Any) -> VectorStep:
        """Take a batch of actions."""
        batch, rewards, terminated, truncated, info = self.env.step(actions)
        self._infos, self._step_info = [info] * self.env.num_envs, info
        observations, finals = self._each(batch), {}
        moves = [np.asarray(column).tolist() for column in (rewards, terminated, truncated)]
        ended = np.logical_or(terminated, truncated)
        lanes = np.flatnonzero(ended).tolist()
        if lanes and self._mode == "Disabled":
            finals = {lane: copy.deepcopy(observations[lane]) for lane in lanes}
            batch, fresh = self.env.reset(options={**(self.options or {}), "reset_mask": ended})
            restarted = self._each(batch)
            for lane in lanes:
                observations[lane], self._infos[lane] = restarted[lane], fresh
        elif lanes and (
            self._mode == "SameStep" or _entry(info, "final_obs", lanes[0]) is not None
        ):
            finals = {lane: _entry(info, "final_obs", lane) for lane in lanes}
        return VectorStep(observations, moves[0], moves[1], moves[2], finals)

    def call(self, name: str, *arguments: Any) -> Any:
        """Call a method of every env."""
        return self.env.unwrapped.call(name, *arguments)

    def info_mask(self, lane: int) -> Any:
        """Return the mask in the info that came with an env's present observation, or None."""
        return _entry(self._infos[lane], "action_mask", lane)

    def step_info(self, lane: int, detailed: bool) -> Info:
        """Return the info of an env's last step. Unless `detailed`, only its keys are right."""
        info = self._step_info
        if not detailed:
            return info[lane] if isinstance(info, list) else info
        wanted = self.duration_key or "", "terminal_info"
        return _entry(info, "final_info", lane) or {key: _entry(info, key, lane) for key in wanted}

    def _each(self, batch: Any) -> list[Any]:
        if isinstance(self.env.single_observation_space, gym.spaces.Discrete):
            return np.asarray(batch).tolist()
        return list(iterate(self.env.observation_space, batch))

    def _resets_by_hand(self) -> bool:
        return self._mode == "Disabled"


class BaselinesEnvs(SubEnvs):
    """A `VecEnv` of Stable-Baselines3, which resets an env in the step that ends its episode."""

    def reset(self, seed: int | None) -> list[Any]:
        """Begin an episode in every env, and return the observations."""
        if seed is not None:
            self.env.seed(seed)
        observations = self._each(self.env.reset())
        self._infos: list[Info] = list(self.env.unwrapped.reset_infos)
        return observations

    def step(self, actions: Any) -> VectorStep:
        """Take a batch of actions."""
        space = self.env.action_space
        if isinstance(space, gym.spaces.Tuple | gym.spaces.Dict):
            actions = list(iterate(gym.vector.utils.batch_space(space, self.env.num_envs), actions))
        batch, rewards, dones, infos = self.env.step(actions)
        terminated, truncated, finals = [False] * len(dones), [False] * len(dones), {}
        self._infos, self._step_infos = list(infos), infos
        for lane in np.flatnonzero(dones).tolist():
            truncated[lane] = bool(infos[lane].get("TimeLimit.truncated"))
            terminated[lane] = not truncated[lane]
            finals[lane] = infos[lane].get("terminal_observation")
            self._infos[lane] = self.env.unwrapped.reset_infos[lane]
        return VectorStep(self._each(batch), rewards.tolist(), terminated, truncated, finals)

    def call(self, name: str, *arguments: Any) -> Any:
        """Call a method of every env."""
        return self.env.env_method(name, *arguments)

    def info_mask(self, lane: int) -> Any:
        """Return the mask in the info that came with an env's present observation, or None."""
        return self._infos[lane].get("action_mask")

    def step_info(self, lane: int, detailed: bool) -> Info:
        """Return the info of a sub-environment's last step."""
        return self._step_infos[lane]

    def _each(self, batch: Any) -> list[Any]:
        if isinstance(batch, dict):
            return [dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True)]
        if isinstance(batch, tuple):
            return list(zip(*batch, strict=True))
        return batch.tolist() if batch.ndim == 1 else list(batch)


def sub_envs(env: Any, options: dict[str, Any] | None) -> SubEnvs:
    """Return the sub-environments of a vector env."""
    kind = GymnasiumEnvs if isinstance(env, gym.vector.VectorEnv) else BaselinesEnvs
    return kind(env, options)


def _entry(info: Any, key: str, lane: int) -> Any:
    """Return one sub-environment's entry of a vector info, which a wrapper may have made a list."""
    if isinstance(info, list):
        return info[lane].get(key)
    if key not in info or (f"_{key}" in info and not info[f"_{key}"][lane]):
        return None
    if isinstance(value := info[key], dict):
        return {name: _entry(value, name, lane) for name in value if not name.startswith("_")}
    return value[lane] if isinstance(value, np.ndarray | list | tuple) else value
