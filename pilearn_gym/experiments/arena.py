"""The env that trajectory-bound agents meet in a comparison."""

import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.guarantees.playing import Chooser
from pilearn_gym.envs.description import Description, Env
from pilearn_gym.envs.registry import TIME_LIMIT
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.oracles.access import stepping_oracle
from pilearn_gym.oracles.checks import EnvFindings


class Arena(gym.Env[Any, Any]):
    """Counts steps, hides every way of choosing a state, and offers the masks to every agent.

    With `uniform_starts`, and an env whose state can be set, episodes begin anywhere. That is the
    nearest thing to the generative agents' access that an agent on trajectories can use.

    Actions are numbered, and a grid of states is a `MultiDiscrete`. Other observations are shown as
    they are or, `for_networks`, as a vector of the numbers in them.
    """

    def __init__(
        self, env: Env, seed: int, uniform_starts: bool, for_networks: bool = True
    ) -> None:
        oracle = stepping_oracle(Description(env), np.random.default_rng(seed), EnvFindings())
        self._oracle: Any = oracle
        self._for_networks = for_networks
        self.duration_key = "duration" if oracle.timed else None
        self.action_space = gym.spaces.Discrete(oracle.actions.size)
        self._observation_of: Callable[[int], Any]
        if not oracle.states.grows:
            sizes = list(oracle.states.sizes)
            self.observation_space = (
                gym.spaces.MultiDiscrete(sizes) if len(sizes) > 1 else gym.spaces.Discrete(sizes[0])
            )
            self._grid = Codec.of(self.observation_space, "observation")
            self._observation_of = self._grid.quick_decoder()
        elif for_networks:
            self._observation_of = lambda state: oracle.states.coordinates(state).astype(np.float32)
            self.observation_space = gym.spaces.Box(-np.inf, np.inf, self._observation_of(0).shape)
        else:
            self.observation_space = env.observation_space
            self._observation_of = oracle.states.decode
        anywhere = uniform_starts and oracle.generative
        self._starts = np.flatnonzero(oracle.mask.any(axis=1)) if anywhere else None
        self._limit = (env.spec and env.spec.max_episode_steps) or TIME_LIMIT
        self.steps = self._age = self._shown = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode."""
        super().reset(seed=seed)
        self._oracle.restart(seed)
        if self._starts is not None:
            self._oracle.place(int(self._starts[self.np_random.integers(self._starts.size)]))
        self._age = 0
        return self._show(self._oracle.state)

    def step(self, action: int) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take a step. In place of a masked action, the first allowed one is taken."""
        allowed = self._allowed(self._oracle.state)
        taken = int(action if allowed[action] else allowed.argmax())
        _, _, successor, reward, terminated, truncated, duration = self._oracle.act(taken)[0]
        self.steps, self._age = self.steps + 1, self._age + 1
        observation, info = self._show(successor)
        if self.duration_key:
            info["duration"] = duration
        return observation, reward, terminated, truncated or self._age >= self._limit, info

    def action_masks(self) -> NDArray[np.bool_]:
        """Return which actions are allowed now."""
        return self._allowed(self._shown)

    def policy_of(self, model: Any, as_array: bool) -> Any:
        """Return what a model's deterministic `predict` comes to, given each state's mask."""
        takes_masks = "action_masks" in inspect.signature(model.predict).parameters

        def choose(observations: Any, masks: NDArray[np.bool_]) -> Any:
            options = {"action_masks": masks} if takes_masks else {}
            return model.predict(observations, deterministic=True, **options)[0]

        def choose_one(states: Codec, state: int, mask: NDArray[np.bool_]) -> int:
            return int(choose(self._observation_in(states, state), mask))

        if not as_array or self._oracle.states.grows:
            return Chooser(choose_one)
        states = np.arange(self._grid.size)
        pieces = np.array_split(states, 1 + states.size * sum(self._grid.sizes) // 10**7)
        return np.concatenate([choose(self._grid.decode(p), self._allowed(p)) for p in pieces])

    def _observation_in(self, states: Codec, state: int) -> Any:
        """Return what is shown of a state that another numbering gives."""
        if not (own := self._oracle.states).grows:
            return self._observation_of(own.encode_one(states.decode(state)))
        if self._for_networks:
            return states.coordinates(state).astype(np.float32)
        return states.decode(state)

    def _allowed(self, states: Any) -> NDArray[np.bool_]:
        mask = self._oracle.mask[states]
        return mask | ~mask.any(axis=-1, keepdims=True)  # an ending, or a state not yet met

    def _show(self, state: int) -> tuple[Any, dict[str, Any]]:
        self._shown = state
        return self._observation_of(state), {"action_mask": self.action_masks().astype(np.int8)}
