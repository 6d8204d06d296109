"""The env that trajectory-bound agents meet in a comparison."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.env_table import Env
from pilearn_gym.envs.registry import TIME_LIMIT
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.oracles.access import stepping_oracle


class Arena(gym.Env[Any, Any]):
    """Counts steps, hides every way of choosing a state, and has spaces that SB3 accepts.

    With `uniform_starts`, and an env whose state can be set, episodes begin anywhere. That is the
    nearest thing to the generative agents' access that an agent on trajectories can use.
    """

    def __init__(self, env: Env, seed: int, uniform_starts: bool) -> None:
        self._oracle = oracle = stepping_oracle(env, np.random.default_rng(seed), None)
        sizes = list(oracle.states.sizes)
        self.observation_space = (
            gym.spaces.MultiDiscrete(sizes) if len(sizes) > 1 else gym.spaces.Discrete(sizes[0])
        )
        self.action_space = gym.spaces.Discrete(oracle.actions.size)
        self._codec = Codec.of(self.observation_space, "observation")
        self._observation_of = self._codec.quick_decoder()
        anywhere = uniform_starts and oracle.generative
        self._starts = np.flatnonzero(oracle.mask.any(axis=1)) if anywhere else None
        self._limit = (env.spec and env.spec.max_episode_steps) or TIME_LIMIT
        self.steps = self._age = 0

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
        """Take a step. In place of a barred action, the first allowed one is taken."""
        allowed = self._oracle.mask[self._oracle.state]
        successor, reward, terminated = self._oracle.step(
            int(action if allowed[action] else allowed.argmax())
        )
        self.steps, self._age = self.steps + 1, self._age + 1
        observation, info = self._show(successor)
        return (
            observation,
            reward,
            terminated,
            self._oracle.truncated or self._age >= self._limit,
            info,
        )

    def policy_of(self, model: Any) -> NDArray[np.int64]:
        """Return what a model's deterministic `predict` comes to, in every state."""
        mask = self._oracle.mask
        states = np.arange(len(mask))
        pieces = np.array_split(states, 1 + states.size * sum(self._codec.sizes) // 10**7)
        chosen = np.concatenate(
            [model.predict(self._codec.decode(piece), deterministic=True)[0] for piece in pieces]
        )
        return np.where(mask[states, chosen], chosen, mask.argmax(axis=1))

    def _show(self, state: int) -> tuple[Any, dict[str, Any]]:
        return self._observation_of(state), {
            "action_mask": self._oracle.mask[state].astype(np.int8)
        }
