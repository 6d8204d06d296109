"""The plug-in method: count every transition, and solve the empirical model."""

from functools import partial
from typing import Any, Literal

from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.practical import PracticalLearner
from pilearn_gym.agents.run import Method


class ModelBasedAgent(Agent):
    """Like the default variant, but its empirical model keeps every successor that it sees.

    Args:
        sampling: "adaptive" sends samples to the pairs that could change the policy. "uniform"
            samples all pairs alike: the model-based row of the paper's Table 1.
        steer: steer the env's random numbers. Uniform sampling never does.
        gamma, reward_range, seed: as for `PiLearningAgent`.
    """

    def __init__(
        self,
        policy: Any = None,
        env: Any = None,
        *,
        sampling: Literal["adaptive", "uniform"] = "adaptive",
        steer: bool = True,
        gamma: float | None = None,
        reward_range: tuple[float, float] | None = None,
        seed: int | None = None,
        **sb3_settings: Any,
    ) -> None:
        super().__init__(
            policy, env, gamma=gamma, reward_range=reward_range, seed=seed, **sb3_settings
        )
        if sampling not in ("adaptive", "uniform"):
            raise ValueError(f"sampling must be 'adaptive' or 'uniform'; got {sampling!r}.")
        self.sampling = self._settings["sampling"] = sampling
        self.steer, adaptive = self._take_steer(steer), sampling == "adaptive"
        self._method = Method(
            partial(PracticalLearner, grows=True, adaptive=adaptive), self.steer and adaptive
        )
