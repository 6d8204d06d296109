"""Oracles that step a Python env through all its wrappers."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.codec import Codec
from pilearn_gym.envs.oracle import Batch, Oracle, as_number
from pilearn_gym.mdp.env_table import Env, has_familiar_step, hidden_state, wrappers

_START_DRAWS = 64

Info = dict[str, Any]


class EnvOracle(Oracle):
    """Follows the env's own trajectories, and with `put` set, starts from any state.

    Attributes:
        put: puts the env in a state, given `argument_of(state)`.
        state: where the trajectory is now.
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
        self._action_of = self.actions.quick_decoder()
        self._number_of = self.states.quick_encoder()
        _, info = env.reset(seed=int(rng.integers(2**31)))
        self._read_mask = _mask_reader(env, info, self.actions)
        self.mask_grows = self._read_mask is not None
        self.mask = np.full((self.states.size, self.actions.size), not self.mask_grows)
        self.known = np.full(self.states.size, not self.mask_grows)
        draws = np.bincount(self.draw_starts(_START_DRAWS, rng), minlength=self.states.size)
        self.start = draws / _START_DRAWS

    def restart(self, seed: int | None = None) -> int:
        """Begin a new episode, and return its first state."""
        observation, info = self.env.reset(seed=seed)
        self.state = self.number(observation)
        self._enter(self.state, info)
        return self.state

    def step(self, action: int) -> tuple[int, float, bool]:
        """Take one step of the trajectory. If the episode ends, `state` is the next one's start."""
        observation, reward, terminated, truncated, info = self.env.step(self._action_of(action))
        self.counter[0] += 1
        successor, gain = self.number(observation), as_number(reward)
        low, high = self.reward_range or (-np.inf, np.inf)
        if not (abs(gain) < np.inf and low <= gain <= high):
            raise self.bad_answer(self.state, action, successor, reward)
        if terminated:
            self.terminates, self.watching = True, False
        else:
            self._enter(successor, info)
        self.truncated = bool(truncated)
        self.state = self.restart() if terminated or truncated else successor
        return successor, gain, bool(terminated)

    def answer(self, batch: Batch, count: int) -> None:
        """Fill in the answers to the first `count` questions, and set `answered`."""
        put, step, number_of = self.put, self.env.step, self._number_of
        reset = self.env.reset if self._needs_resets else dict  # `dict()` does nothing, quickly
        watch_masks = self.mask_grows or not self._all_have_actions
        successors, rewards, endings = [], [], np.zeros(count, dtype=bool)
        states = map(self.argument_of, batch.states[:count].tolist())
        actions = map(self._action_of, batch.actions[:count].tolist())
        try:
            for state, action in zip(states, actions, strict=True):
                put(state)
                observation, reward, terminated, truncated, info = step(action)
                try:
                    successors.append(number_of(observation))
                except TypeError:
                    successors.append(self.states.encode_one(observation))
                rewards.append(reward)
                if terminated:
                    endings[len(rewards) - 1] = True
                    reset()
                    if self.watching:
                        break
                    continue
                if watch_masks:
                    self._enter(successors[-1], info)
                if truncated:
                    reset()
        finally:
            done = len(rewards)
            self.counter += done
            self.accept(batch, successors[:done], rewards, endings[:done])

    def place(self, state: int) -> Any:
        """Put the env in a state."""
        self.state = state
        return self.put(self.argument_of(state))

    def become_generative(self, access: str) -> "EnvOracle":
        """Start answering through `put`, which has been checked."""
        self._needs_resets = not _forgets_endings(self.env)
        self.access, self.generative = access, True
        self.mask_grows = not self.known.all()
        self._all_have_actions = bool(self.mask.any(axis=1).all())
        return self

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
            return self._number_of(observation)
        except TypeError:
            return self.states.encode_one(observation)

    def note_mask(self, state: int, info: Info) -> None:
        """Record the allowed actions of the state that the env is in, if they can be read."""
        if self._read_mask and not self.known[state] and (row := self._read_mask(info)) is not None:
            self.mask[state], self.known[state] = row, True

    def _enter(self, state: int, info: Info) -> None:
        if self._read_mask is None:
            return
        self.note_mask(state, info)
        if not self.known[state]:  # this info has no mask, so nothing is barred
            self.mask[state] = self.known[state] = True
        if True not in self.mask[state].tolist():
            raise ValueError(
                f"State {self.states.decode(state)} has no action: its mask bars them all, and the "
                "episode has not terminated."
            )


def _forgets_endings(env: Env) -> bool:
    """Whether an env is known to step on properly, from a new state, once its episode has ended."""
    plain = gym.RewardWrapper | gym.ActionWrapper | gym.ObservationWrapper
    harmless = "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "GenerativeWrapper"
    return (
        has_familiar_step(env)
        and not hidden_state(env)
        and all(isinstance(w, plain) or type(w).__name__ in harmless for w in wrappers(env))
    )


def _mask_reader(
    env: Env, first_info: Info, actions: Codec
) -> Callable[[Info], NDArray[np.bool_] | None] | None:
    """Return a function that reads the current state's mask, or None if the env has no masks."""
    method = env.get_wrapper_attr("action_masks") if env.has_wrapper_attr("action_masks") else None
    advisory = has_familiar_step(env) and hasattr(env.unwrapped, "P")  # Taxi's marks idle moves
    if method is None and ("action_mask" not in first_info or advisory):
        return None
    inner_actions, meaning = _inner_actions(env, actions)

    def read(info: Info) -> NDArray[np.bool_] | None:
        mask = method() if method else info.get("action_mask")
        return None if mask is None else _flatten(mask, inner_actions)[meaning]

    return read


def _inner_actions(env: Env, actions: Codec) -> tuple[Codec, Any]:
    """Return the actions that the mask speaks of, and which of them each outer action becomes."""
    translators = []
    for wrapper in wrappers(env):
        if hasattr(wrapper, "action_masks"):
            break
        if isinstance(wrapper, gym.ActionWrapper):
            translators.append(wrapper)
    if not translators:
        return actions, slice(None)
    elements = [actions.decode(number) for number in range(actions.size)]
    for wrapper in translators:
        elements = [wrapper.action(element) for element in elements]
    inner = Codec.of(translators[-1].env.action_space, "action")
    return inner, [inner.encode_one(element) for element in elements]


def _flatten(mask: Any, actions: Codec) -> NDArray[np.bool_]:
    """Read one flag per action, or one per value of each component as MaskablePPO has them."""
    by_component = isinstance(mask, tuple) and np.ndim(mask[0]) > 0
    flags = np.concatenate(mask, axis=None) if by_component else np.ravel(mask)
    flags = flags.astype(bool)
    # For two components of two values each, the lengths agree: take the usual form, by component.
    if len(actions.sizes) > 1 and flags.size == sum(actions.sizes):
        parts = np.split(flags, np.cumsum(actions.sizes)[:-1])
        return np.logical_and.reduce(np.meshgrid(*parts, indexing="ij")).ravel()
    if flags.size != actions.size:
        raise ValueError(
            f"The env's action mask has {flags.size} entries, but its actions are {actions}."
        )
    return flags
