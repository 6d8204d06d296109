"""Sampling an env whose state can be set: put it in the state, and step."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.description import Description
from pilearn_gym.envs.outcomes import duration_in
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.envs.wrappers import GenerativeWrapper
from pilearn_gym.oracles.checks import EnvFindings
from pilearn_gym.oracles.generative import Drawn, Pairs, Part, PythonOracle, Reply
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.steering.sequence import DRAWN, SAMPLE_ID
from pilearn_gym.oracles.stepping import EnvOracle


class PlacingOracle(PythonOracle, EnvOracle):
    """An env as a generative model. The checks give it a `put`, and try that, before it samples.

    Attributes:
        put: puts the env in a state, given `argument_of(state)`.
        doubted: the states whose masks are yet to be confirmed by a step that leads to them.
    """

    generative = True
    put: Callable[[Any], Any]

    def __init__(
        self,
        env: Description,
        rng: np.random.Generator,
        findings: EnvFindings,
        states: Codec | None = None,
    ) -> None:
        self.doubted: set[int] = set()
        EnvOracle.__init__(self, env, rng, findings, states)
        self.argument_of = self.states.quick_decoder()
        self._cut: Counter[int] = Counter()
        self._uncut = np.zeros(len(self.mask), bool)
        if not (self.has_masks or self.states.grows):
            self.mask[:] = self.known[:] = True

    def accept(self, access: str) -> None:
        """End the checks, which have found that `put` works."""
        self.survey_starts()
        self.access, self.mask_grows = access, not self.known.all()
        self._all_have_actions = bool(self.mask.any(axis=1).all())

    def place(self, state: int) -> Any:
        """Put the env in a state."""
        self.state = state
        return self.put(self.argument_of(state))

    def note_mask(self, state: int, info: Any) -> None:
        """Record the allowed actions of the state that the env is in, if they can be read."""
        if not self.known[state] and (row := self._read_mask(0, None, info)) is not None:
            self.mask[state], self.known[state] = row, True

    def read_masks_through_put(self, keep_doubted: bool = True) -> None:
        """Put the env in every state, and ask its `action_masks()`.

        A method that returns a stored mask gives the same one everywhere. Such masks are doubted,
        or else left to be read when steps lead to their states.
        """
        unseen = np.flatnonzero(~self.known)
        for state in unseen.tolist():
            self.place(state)
            self.note_mask(state, {})
        if (self.mask[unseen] == self.mask[unseen[:1]]).all():
            if keep_doubted:
                self.doubted = set(unseen.tolist())
            else:
                self.mask[unseen] = self.known[unseen] = False

    def ask(self, pairs: Pairs) -> Reply:
        """Sample some pairs, with the env's `np_random` replaced for the while."""
        attributes, (rng, point) = vars(self.described.core), self.generator(pairs.point)
        # The generator may have other names too. The public setter would forget the seed.
        own, cut = self.described.core._np_random, np.zeros(len(pairs.states), bool)
        names = ["_np_random", *(k for k, v in attributes.items() if v is own and own is not None)]
        lent, returned = dict.fromkeys(names, rng), dict.fromkeys(names, own)
        try:
            attributes.update(lent)
            reply = self._step_all(pairs, point, cut)
        finally:
            attributes.update(returned)
            attributes.update({name: own for name, value in attributes.items() if value is rng})
        entered = reply.next_states  # another worker's copy of the mask may lack their rows
        masks = (self.known[entered], self.mask[entered]) if self.mask_grows else None
        return reply._replace(notes=(cut[: entered.size], masks))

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

    def _enter(self, lane: int, state: int, observation: Any, info: Any) -> None:
        if state in self.doubted:
            self.doubted.remove(state)
            if (self._read_mask(lane, observation, info) != self.mask[state]).any():
                raise ValueError(
                    "set_state does not set the state, or does not update the mask: after a step "
                    f"to state {self.states.name(state)}, action_masks() gives another answer."
                )
        super()._enter(lane, state, observation, info)

    def _step_all(self, pairs: Pairs, point: Any, cut: NDArray[np.bool_]) -> Reply:
        inside = self.env.env if type(self.env) is GenerativeWrapper else self.env  # saves a call
        put, step, number_of = self.put, inside.step, self.number_of
        reset = dict if self.described.needs_no_reset else self.env.reset  # `dict()` does nothing
        watch_masks = self.mask_grows or self.doubted or not self._all_have_actions
        count = len(pairs.states)
        successors, rewards, endings, durations = [], [], [False] * count, []
        key, suspect_keys = self._duration_key, self._suspect_keys
        states = _each(self.argument_of, pairs.states)
        actions = _each(self.action_of, pairs.actions)
        sample_ids = iter(pairs.sample_ids.tolist())
        error: Any = None
        try:
            for sample_id, state, action in zip(sample_ids, states, actions, strict=True):
                point[SAMPLE_ID], point[DRAWN] = sample_id, 0
                put(state)
                observation, reward, terminated, truncated, info = step(action)
                try:
                    successors.append(number_of(observation))
                except (TypeError, ValueError):
                    successors.append(self.number(observation, terminated))
                if key:
                    durations.append(duration_in(info, key))
                elif info and not suspect_keys.isdisjoint(info):
                    self._heed(info)
                    suspect_keys = self._suspect_keys
                rewards.append(reward)
                if terminated:
                    endings[len(rewards) - 1] = terminated
                    reset()
                    if self.watching:
                        break
                    continue
                if watch_masks and successors[-1] not in self._met:
                    self._enter(0, successors[-1], observation, info)
                if truncated:
                    cut[len(rewards) - 1] = True
                    reset()
        except KeyboardInterrupt as interrupt:
            error = interrupt
        except Exception as raised:
            failed = count - 1 - sum(1 for _ in sample_ids)  # the pair that was last taken
            self.locate(error := raised, pairs.states[failed], pairs.actions[failed])
            del rewards[failed:]
        return self.checked(
            pairs, (successors, rewards, endings, durations)[: 3 + self.timed], error
        )


def _each(decode: Callable[[int], Any], numbers: NDArray[Any]) -> Iterator[Any]:
    """Decode the numbers, without a call for each where they already are the elements."""
    return iter(numbers.tolist()) if decode is int else map(decode, numbers.tolist())
