"""Gymnasium's vector envs and Stable-Baselines3's, behind one interface."""

import copy
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import iterate

from pilearn_gym.envs.masks import Info, MaskReader, mask_is_advisory, mask_reader
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.envs.traits import MEMORIES, hidden_state, shows_time
from pilearn_gym.envs.wrappers import time_limit


class Moves(NamedTuple):
    """One step of every lane.

    Attributes:
        observations: where each lane is now, after any reset.
        finals: the last observation of each lane that ended an episode and has been reset.
    """

    observations: list[Any]
    rewards: list[Any]
    terminated: list[bool]
    truncated: list[bool]
    finals: dict[int, Any]


class Lanes:
    """The envs of a vector env. A lane that ends and is not in `finals` resets in the next step."""

    def __init__(self, env: Any, options: dict[str, Any] | None) -> None:
        self.env, self.options = env, options
        self._inner = getattr(env.unwrapped, "envs", [])  # none, if they are in other processes
        if options and not self._resets_by_hand():
            raise ValueError(
                "A vector env resets its envs itself, without reset_options. Pass a single env, "
                "use autoreset_mode=AutoresetMode.DISABLED, or wrap each env to add the options."
            )
        # Envs in other processes can still give their names: <TimeLimit<TaxiEnv<Taxi-v4>>>.
        self._names = set() if self._inner else set(re.findall(r"<(\w+)", self._ask("__str__", "")))
        self.has_mask_method = self._has("action_masks")

    def reset(self, seed: int | None) -> list[Any]:
        """Begin an episode in every lane, and return the observations."""
        raise NotImplementedError

    def step(self, actions: Any) -> Moves:
        """Take a batch of actions."""
        raise NotImplementedError

    def call(self, name: str, *arguments: Any) -> Any:
        """Call a method of every env."""
        raise NotImplementedError

    def info_mask(self, lane: int) -> Any:
        """Return the mask in the info that came with a lane's present observation, or None."""
        raise NotImplementedError

    def mask_is_advisory(self) -> bool:
        """Whether the mask in `info` only marks idle moves."""
        return mask_is_advisory(self._inner[0]) if self._inner else "TaxiEnv" in self._names

    def mask_readers(self, actions: Codec) -> list[MaskReader | None]:
        """Return what reads each env's mask through its wrappers, if they are in this process."""
        return [mask_reader(env, {"action_mask": None}, actions) for env in self._inner]

    def time_limit(self) -> int | None:
        """Return the time limit, if the envs can be seen to have one."""
        return time_limit(self._inner[0]) if self._inner else None

    def shows_time(self) -> bool:
        """Whether the observations hold the time, so that nothing can follow the time limit."""
        return shows_time(self._inner[0]) if self._inner else "TimeAwareObservation" in self._names

    def hidden_state(self) -> list[str]:
        """Name what the wrappers, inside and outside, keep out of the observations."""
        names = self._names | {type(layer).__name__ for layer in self._layers() if _adapts(layer)}
        secrets = [f"What {n} remembers ({MEMORIES[n]})" for n in sorted(names & set(MEMORIES))]
        if "TaxiEnv" in self._names and self._has("fickle_passenger"):
            secrets += ["Taxi's fickle passenger"] * self._ask(
                "get_wrapper_attr", False, "fickle_passenger"
            )
        return secrets + [secret for env in self._inner for secret in hidden_state(env)]

    def _layers(self) -> Iterator[Any]:
        layer = self.env
        while layer is not None:
            yield layer
            layer = vars(layer).get("venv", vars(layer).get("env"))

    def _has(self, name: str) -> bool:
        return bool(self._ask("has_wrapper_attr", False, name))

    def _ask(self, method: str, default: Any, *arguments: Any) -> Any:
        """Call a method that every `gym.Env` has. A vector env written as one may hold none."""
        try:
            return self.call(method, *arguments)[0]
        except (AttributeError, NotImplementedError):
            return default

    def _resets_by_hand(self) -> bool:
        return False


class GymnasiumLanes(Lanes):
    """A `gymnasium.vector.VectorEnv`, in any autoreset mode."""

    def __init__(self, env: Any, options: dict[str, Any] | None) -> None:
        mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        self._mode = getattr(mode, "value", mode)  # None before Gymnasium 1.1, for "NextStep"
        super().__init__(env, options)

    def reset(self, seed: int | None) -> list[Any]:
        """Begin an episode in every lane, and return the observations."""
        observations, info = self.env.reset(seed=seed, options=self.options and dict(self.options))
        self._infos = [info] * self.env.num_envs
        return self._each(observations)

    def step(self, actions: Any) -> Moves:
        """Take a batch of actions."""
        batch, rewards, terminated, truncated, info = self.env.step(actions)
        self._infos = [info] * self.env.num_envs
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
        return Moves(observations, moves[0], moves[1], moves[2], finals)

    def call(self, name: str, *arguments: Any) -> Any:
        """Call a method of every env."""
        return self.env.unwrapped.call(name, *arguments)

    def info_mask(self, lane: int) -> Any:
        """Return the mask in the info that came with a lane's present observation, or None."""
        return _entry(self._infos[lane], "action_mask", lane)

    def _each(self, batch: Any) -> list[Any]:
        if isinstance(self.env.single_observation_space, gym.spaces.Discrete):
            return np.asarray(batch).tolist()
        return list(iterate(self.env.observation_space, batch))

    def _resets_by_hand(self) -> bool:
        return self._mode == "Disabled"


class BaselinesLanes(Lanes):
    """A `VecEnv` of Stable-Baselines3, which resets a lane in the step that ends its episode."""

    def reset(self, seed: int | None) -> list[Any]:
        """Begin an episode in every lane, and return the observations."""
        if seed is not None:
            self.env.seed(seed)
        observations = self._each(self.env.reset())
        self._infos: list[Info] = list(self.env.unwrapped.reset_infos)
        return observations

    def step(self, actions: Any) -> Moves:
        """Take a batch of actions."""
        space = self.env.action_space
        if isinstance(space, gym.spaces.Tuple | gym.spaces.Dict):
            actions = list(iterate(gym.vector.utils.batch_space(space, self.env.num_envs), actions))
        batch, rewards, dones, infos = self.env.step(actions)
        terminated, truncated, finals = [False] * len(dones), [False] * len(dones), {}
        self._infos = list(infos)
        for lane in np.flatnonzero(dones).tolist():
            truncated[lane] = bool(infos[lane].get("TimeLimit.truncated"))
            terminated[lane] = not truncated[lane]
            finals[lane] = infos[lane].get("terminal_observation")
            self._infos[lane] = self.env.unwrapped.reset_infos[lane]
        return Moves(self._each(batch), rewards.tolist(), terminated, truncated, finals)

    def call(self, name: str, *arguments: Any) -> Any:
        """Call a method of every env."""
        return self.env.env_method(name, *arguments)

    def info_mask(self, lane: int) -> Any:
        """Return the mask in the info that came with a lane's present observation, or None."""
        return self._infos[lane].get("action_mask")

    def _each(self, batch: Any) -> list[Any]:
        if isinstance(batch, dict):
            return [dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True)]
        if isinstance(batch, tuple):
            return list(zip(*batch, strict=True))
        return batch.tolist() if batch.ndim == 1 else list(batch)


def is_vector(env: Any) -> bool:
    """Whether this is a vector env of Gymnasium or of Stable-Baselines3."""
    return isinstance(env, gym.vector.VectorEnv) or (
        not isinstance(env, type) and hasattr(env, "num_envs") and hasattr(env, "step_wait")
    )


def lanes_of(env: Any, options: dict[str, Any] | None) -> Lanes:
    """Return the lanes of a vector env."""
    return (GymnasiumLanes if isinstance(env, gym.vector.VectorEnv) else BaselinesLanes)(
        env, options
    )


def _entry(info: Any, key: str, lane: int) -> Any:
    """Return one lane's entry of a vector info, which a wrapper may have made a list."""
    if isinstance(info, list):
        return info[lane].get(key)
    present = key in info and (f"_{key}" not in info or info[f"_{key}"][lane])
    return info[key][lane] if present else None


def _adapts(layer: Any) -> bool:
    """Whether a wrapper, if it is one that normalises, still updates its statistics."""
    return vars(layer).get("training", True) and vars(layer).get("_update_running_mean", True)
