"""Sampling an env whose state can be set: put it in the state, and step."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.wrappers import GenerativeWrapper
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.stepping import EnvOracle, forgets_endings


class PlacingOracle(EnvOracle):
    """Answers any pair, through a `put` that has been checked."""

    generative = True

    def __init__(self, checked: EnvOracle, access: str) -> None:
        vars(self).update(vars(checked))
        self.access, self.mask_grows = access, not self.known.all()
        self._needs_resets = not forgets_endings(self.env)
        self._all_have_actions = bool(self.mask.any(axis=1).all())

    def answer(self, batch: Batch, count: int) -> None:
        """Fill in the answers to the first `count` questions, and set `answered`."""
        inside = self.env.env if type(self.env) is GenerativeWrapper else self.env  # saves a call
        put, step, number_of = self.put, inside.step, self.number_of
        reset = self.env.reset if self._needs_resets else dict  # `dict()` does nothing, quickly
        watch_masks = self.mask_grows or self.doubted or not self._all_have_actions
        successors, rewards, endings = [], [], np.zeros(count, dtype=bool)
        states = _each(self.argument_of, batch.states[:count])
        actions = _each(self.action_of, batch.actions[:count])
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
                    self.enter(successors[-1], info)
                if truncated:
                    reset()
        except Exception as error:
            failed = count - 1 - sum(1 for _ in actions)  # the question that was last taken
            self.locate(error, batch.states[failed], batch.actions[failed])
            raise
        finally:
            done = len(rewards)
            self.counter += done
            self.accept(batch, successors[:done], rewards, endings[:done])


def _each(decode: Callable[[int], Any], numbers: NDArray[Any]) -> Iterator[Any]:
    """Decode the numbers, without a call for each where they already are the elements."""
    return iter(numbers.tolist()) if decode is int else map(decode, numbers.tolist())
