"""The oracle that steps a Python env through all its wrappers."""

import inspect
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.description import Description
from pilearn_gym.envs.masks import mask_reader
from pilearn_gym.envs.outcomes import CONVERT_OLD_GYM
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.oracles.checks import EnvFindings
from pilearn_gym.oracles.trajectories import FIRST_CENSUS, Step, TrajectoryOracle

_START_DRAWS = 64
_ANSWERS = {
    "reset": ("observation", "info"),
    "step": ("observation", "reward", "terminated", "truncated", "info"),
}


class EnvOracle(TrajectoryOracle):
    """Follows one env's own trajectories."""

    def __init__(
        self,
        env: Description,
        rng: np.random.Generator | None,
        findings: EnvFindings,
        states: Codec | None = None,
    ) -> None:
        """`rng` seeds the env. None leaves it with the seed that it has."""
        super().__init__(env.env, findings, states, env)
        self.action_of = self.actions.quick_decoder()
        self.terminates = False if env.restarts else None
        _refuse_old_reset(env.core)
        self.follow(env, None if rng is None else int(rng.integers(2**31)))

    def survey_starts(self, before: int = 1) -> None:
        """Estimate the start distribution. The env has been reset so many times `before`."""
        self.draw_starts(_START_DRAWS - before)
        if self.states.grows and len(self._starts) == _START_DRAWS:
            self.draw_starts(FIRST_CENSUS)  # to refuse a continuous env on any budget

    def follow(self, env: Description, seed: int | None = None) -> None:
        """Begin an episode, and from now on step through these wrappers."""
        self.env, self.described = env.env, env
        observation, info = _current_api(self.env.reset(seed=seed), "reset")
        self._mask_reader = mask_reader(env, info, self.actions)
        self.has_masks = self._mask_reader is not None
        if not (self.has_masks or env.mask_is_advisory):
            self._suspect_keys |= {"action_mask"}
        self.state = self._begin(0, observation, info)

    def restart(self, seed: int | None = None) -> int:
        """Begin a new episode, and return its first state."""
        self.state = self._begin(0, *self.env.reset(seed=seed))
        return self.state

    def abandon(self) -> None:
        """Drop the episode in progress, and begin a new one."""
        self.described.allow_reset()
        self.restart()

    def act(self, action: int) -> list[Step]:
        """Take one step. If the episode ends, `state` is the next one's start."""
        answer = self.env.step(self.action_of(action))
        self.counter[0] += 1
        if type(answer) is not tuple or len(answer) != 5 or type(answer[4]) is not dict:
            answer = _current_api(answer, "step")
        step = _, _, state, _, terminated, truncated, _ = self._observe(
            0, self.state, action, answer
        )
        self.state = state
        if not terminated and (self.has_masks or state not in self._met):
            self._enter(0, state, answer[0], answer[4])
        if terminated or truncated:
            self.restart()
        return [step]

    def draw_starts(self, count: int, rng: Any = None) -> NDArray[np.int64]:
        """Draw states from the true start distribution."""
        return np.array([self.restart() for _ in range(count)])

    def _read_mask(self, lane: int, observation: Any, info: Any) -> NDArray[np.bool_] | None:
        return self._mask_reader(observation, info or {}) if self._mask_reader else None

    def _heed(self, info: Any) -> None:
        if "action_mask" in info and "action_mask" in self._suspect_keys:
            raise ValueError(
                "The env's step returns info['action_mask'], but its reset does not, so the start "
                "state's allowed actions are unknown. Return it from reset too."
            )
        super()._heed(info)


def _refuse_old_reset(core: Any) -> None:
    try:
        inspect.signature(core.reset).bind(seed=0)
    except TypeError:
        raise ValueError(
            "The env has the API of the old `gym`: its reset must take (*, seed=None, "
            f"options=None), and return (observation, info). {CONVERT_OLD_GYM}"
        ) from None


def _current_api(answer: Any, method: str) -> Any:
    """Refuse an answer in the form of the old Gym."""
    parts = _ANSWERS[method]
    if isinstance(answer, tuple | list) and len(answer) == len(parts):
        info = answer[-1]
        if isinstance(info, dict) or info is None:
            return answer if info else (*answer[:-1], {})
    raise ValueError(
        f"The env's {method} must return ({', '.join(parts)}); got {answer!r}. Has it the API of "
        f"the old `gym`? {CONVERT_OLD_GYM}"
    )
