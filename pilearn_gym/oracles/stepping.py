"""Oracles that step a Python env through all its wrappers."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.answers import as_number
from pilearn_gym.envs.env_table import Env, has_familiar_step, hidden_state, wrappers
from pilearn_gym.envs.masks import Info, mask_is_advisory, mask_reader
from pilearn_gym.oracles.oracle import Oracle

_START_DRAWS = 64
_ANSWERS = {
    "reset": ("observation", "info"),
    "step": ("observation", "reward", "terminated", "truncated", "info"),
}


class EnvOracle(Oracle):
    """Follows the env's own trajectories. With `put` set, a `PlacingOracle` can take over.

    Attributes:
        put: puts the env in a state, given `argument_of(state)`.
        state: where the trajectory is now.
        doubted: the states whose masks are yet to be confirmed by a step that leads to them.
        truncated: whether the last `step` hit a time limit.
    """

    access = "trajectories"
    generative = False
    start_is_exact = False
    put: Callable[[Any], Any]

    def __init__(self, env: Env, rng: np.random.Generator) -> None:
        super().__init__(env)
        self.env = env
        self.argument_of = self.states.quick_decoder()
        self.action_of = self.actions.quick_decoder()
        self.number_of = self.states.quick_encoder()
        _, info = _current_api(env.reset(seed=int(rng.integers(2**31))), "reset")
        self._read_mask = mask_reader(env, info, self.actions)
        self._expects_no_mask = self._read_mask is None and not mask_is_advisory(env)
        self.doubted: set[int] = set()
        self.mask_grows = self._read_mask is not None
        self.mask = np.full((self.states.size, self.actions.size), not self.mask_grows)
        self.known = np.full(self.states.size, not self.mask_grows)
        draws = np.bincount(self.draw_starts(_START_DRAWS, rng), minlength=self.states.size)
        self.start = draws / _START_DRAWS

    def restart(self, seed: int | None = None) -> int:
        """Begin a new episode, and return its first state."""
        observation, info = self.env.reset(seed=seed)
        self.state = self.number(observation)
        self.enter(self.state, info)
        return self.state

    def step(self, action: int) -> tuple[int, float, bool]:
        """Take one step of the trajectory. If the episode ends, `state` is the next one's start."""
        answer = _current_api(self.env.step(self.action_of(action)), "step")
        observation, reward, terminated, truncated, info = answer
        self.counter[0] += 1
        if self._expects_no_mask and "action_mask" in info:
            raise ValueError(
                "The env's step returns info['action_mask'], but its reset does not, so the start "
                "state's allowed actions are unknown. Return it from reset too."
            )
        successor, gain = self.number(observation), as_number(reward)
        low, high = self.reward_range or (-np.inf, np.inf)
        if not (abs(gain) < np.inf and low <= gain <= high):
            raise self.bad_answer(self.state, action, successor, reward)
        if terminated:
            self.terminates, self.watching = True, False
        else:
            self.enter(successor, info)
        self.truncated = bool(truncated)
        self.state = self.restart() if terminated or truncated else successor
        return successor, gain, bool(terminated)

    def place(self, state: int) -> Any:
        """Put the env in a state."""
        self.state = state
        return self.put(self.argument_of(state))

    def share_mask(self, mask: NDArray[np.bool_]) -> None:
        """Go on from a mask that holds all that is known, and record new states' actions in it."""
        self.mask = mask
        self.known |= mask.any(axis=1)

    def draw_starts(self, count: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """Draw states from the true start distribution."""
        return np.array([self.restart() for _ in range(count)])

    def number(self, observation: Any) -> int:
        """Return an observation's state number, or refuse it."""
        try:
            return self.number_of(observation)
        except TypeError:
            return self.states.encode_one(observation)

    def note_mask(self, state: int, info: Info) -> None:
        """Record the allowed actions of the state that the env is in, if they can be read."""
        if self._read_mask and not self.known[state] and (row := self._read_mask(info)) is not None:
            self.mask[state], self.known[state] = row, True

    def read_masks_through_put(self) -> None:
        """Put the env in every state, and ask its `action_masks()`."""
        unseen = np.flatnonzero(~self.known)
        for state in unseen.tolist():
            self.place(state)
            self.note_mask(state, {})
        # A method that returns a stored mask gives the same one everywhere.
        if (self.mask[unseen] == self.mask[unseen[:1]]).all():
            self.doubted = set(unseen.tolist())

    def enter(self, state: int, info: Info) -> None:
        if self._read_mask is None:
            return
        if state in self.doubted:
            self.doubted.remove(state)
            if (self._read_mask(info) != self.mask[state]).any():
                raise ValueError(
                    "set_state does not set the state, or does not update the mask: after a step "
                    f"to state {self.states.decode(state)}, action_masks() gives another answer."
                )
        self.note_mask(state, info)
        if not self.known[state]:  # this info has no mask, so nothing is barred
            self.mask[state] = self.known[state] = True
        if True not in self.mask[state].tolist():
            raise ValueError(
                f"State {self.states.decode(state)} has no action: its mask bars them all, and the "
                "episode has not terminated."
            )


def forgets_endings(env: Env) -> bool:
    """Whether an env is known to step on properly, from a new state, once its episode has ended."""
    plain = gym.RewardWrapper | gym.ActionWrapper | gym.ObservationWrapper
    harmless = "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "GenerativeWrapper"
    return (
        has_familiar_step(env)
        and not hidden_state(env)
        and all(isinstance(w, plain) or type(w).__name__ in harmless for w in wrappers(env))
    )


def _current_api(answer: Any, method: str) -> Any:
    """Refuse an answer in the form of the old Gym."""
    parts = _ANSWERS[method]
    if isinstance(answer, tuple | list) and len(answer) == len(parts):
        info = answer[-1]
        if isinstance(info, dict) or info is None:
            return answer if info else (*answer[:-1], {})
    raise ValueError(f"The env's {method} must return ({', '.join(parts)}); got {answer!r}.")
