"""Sampling an env whose state can be set: put it in the state, and step."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.traits import forgets_endings
from pilearn_gym.envs.wrappers import GenerativeWrapper
from pilearn_gym.oracles.generative import Drawn, Pairs, Part, PythonOracle, Reply
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.steering.sequence import DRAWN, TICKET
from pilearn_gym.oracles.stepping import EnvOracle


class PlacingOracle(PythonOracle, EnvOracle):
    """Reply any pair, through a `put` that has been checked."""

    generative = True

    def __init__(self, checked: EnvOracle, access: str) -> None:
        vars(self).update(vars(checked))
        self.access, self.mask_grows = access, not self.known.all()
        self._needs_resets = not forgets_endings(self.env)
        self._all_have_actions = bool(self.mask.any(axis=1).all())
        self._cut: Counter[int] = Counter()
        self._uncut = np.zeros(len(self.mask), bool)

    def ask(self, pairs: Pairs) -> Reply:
        """Sample some pairs, with the env's `np_random` replaced for the while."""
        core, (rng, point) = self.env.unwrapped, self.generator(pairs.point)
        own, cut = core._np_random, np.zeros(len(pairs.states), bool)
        _swap(core, own, rng)
        try:
            answers = self._step_all(pairs, point, cut)
        finally:
            _swap(core, rng, own)
        entered = answers.next_states  # another worker's copy of the mask may lack their rows
        masks = (self.known[entered], self.mask[entered]) if self.mask_grows else None
        return answers._replace(notes=(cut[: entered.size], masks))

    def take(self, batch: Batch, parts: list[Part], replies: list[Reply]) -> Drawn:
        """Keep the transitions, and what they show of the states that they led to."""
        done, error = super().take(batch, parts, replies)
        for part, reply in zip(parts, replies, strict=True):
            cut, masks = reply.notes or (None, None)
            if cut is not None:
                self._cut.update(reply.next_states[cut].tolist())
                self._uncut[reply.next_states[~cut & ~reply.terminated]] = True
            if masks:
                known, rows = masks
                kept = np.arange(batch.size)[part][: len(rows)] < done
                new = known & kept & ~reply.terminated & ~self.known[reply.next_states]
                self.mask[reply.next_states[new]] = rows[new]
                self.known[reply.next_states[new]] = True
        return done, error

    def cuts(self, visits: NDArray[np.int64]) -> dict[int, int]:
        """Count the truncations in each state that was never entered without one."""
        cuts = {state: n for state, n in self._cut.items() if not self._uncut[state]}
        return cuts if self._uncut.any() else {}  # or else each episode has one step

    def _step_all(self, pairs: Pairs, point: Any, cut: NDArray[np.bool_]) -> Reply:
        inside = self.env.env if type(self.env) is GenerativeWrapper else self.env  # saves a call
        put, step, number_of = self.put, inside.step, self.number_of
        reset = self.env.reset if self._needs_resets else dict  # `dict()` does nothing, quickly
        watch_masks = self.mask_grows or self.doubted or not self._all_have_actions
        count = len(pairs.states)
        successors, rewards, endings = [], [], np.zeros(count, dtype=bool)
        states = _each(self.argument_of, pairs.states)
        actions = _each(self.action_of, pairs.actions)
        tickets = iter(pairs.tickets.tolist())
        error: Any = None
        try:
            for ticket, state, action in zip(tickets, states, actions, strict=True):
                point[TICKET], point[DRAWN] = ticket, 0
                put(state)
                observation, reward, terminated, truncated, info = step(action)
                try:
                    successors.append(number_of(observation))
                except (TypeError, ValueError):
                    successors.append(self.number(observation, terminated))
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
                    cut[len(rewards) - 1] = True
                    reset()
        except KeyboardInterrupt as interrupt:
            error = interrupt
        except Exception as raised:
            failed = count - 1 - sum(1 for _ in tickets)  # the question that was last taken
            self.locate(error := raised, pairs.states[failed], pairs.actions[failed])
            del rewards[failed:]
        return self.checked(pairs, (successors, rewards, endings), error)


def _swap(core: Any, old: np.random.Generator, new: np.random.Generator) -> None:
    """Replace an env's generator under all its names. The public setter would forget the seed."""
    names = [name for name, value in vars(core).items() if value is old]
    vars(core).update(dict.fromkeys([*names, "_np_random"], new))


def _each(decode: Callable[[int], Any], numbers: NDArray[Any]) -> Iterator[Any]:
    """Decode the numbers, without a call for each where they already are the elements."""
    return iter(numbers.tolist()) if decode is int else map(decode, numbers.tolist())
