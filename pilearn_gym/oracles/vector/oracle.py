"""The oracle that steps all the lanes of a vector env at once."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.masks import flatten_mask, mask_is_observed
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.oracles.trajectories import Step, TrajectoryOracle
from pilearn_gym.oracles.vector.lanes import lanes_of

_RESETTING = -1  # in place of the state of a lane whose next step only resets it


class VectorOracle(TrajectoryOracle):
    """Gathers an action for each lane, and then steps.

    A vector env cannot step only some lanes. So where the budget ends within a round, the lanes
    beyond it take an allowed action whose outcome is neither counted nor shown.
    """

    def __init__(
        self,
        env: Any,
        rng: np.random.Generator,
        states: Codec | None = None,
        reset_options: dict[str, Any] | None = None,
    ) -> None:
        self.lanes = env.num_envs
        super().__init__(env, states)
        self.envs = envs = lanes_of(env, reset_options)
        self.time_limit, self._shows_time = envs.time_limit(), envs.shows_time()
        space = getattr(env, "single_observation_space", env.observation_space)
        self._mask_is_observed = mask_is_observed(space)
        observations = envs.reset(int(rng.integers(2**31)))
        in_info = envs.info_mask(0) is not None and not envs.mask_is_advisory()
        self.has_masks = envs.has_mask_method or self._mask_is_observed or in_info
        self._readers = envs.mask_readers(self.actions) if self.has_masks else []
        self._begin(observations)

    def act(self, action: int) -> list[Step]:
        """Give `lane` its action. The last lane's completes the steps of all."""
        self._chosen[self.lane] = action
        if self._waiting and self.counter[0] + len(self._chosen) < self.budget:
            self._next_lane()
            return []
        steps = self._step()
        while not self._waiting:
            self._step()
        self._next_lane()
        return steps

    def abandon(self) -> None:
        """Drop the episodes in progress, and begin new ones."""
        self._begin(self.envs.reset(None))

    def draw_starts(self, count: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """Draw states from the starts seen so far."""
        return rng.choice(len(self.mask), count, p=self.start)

    def _begin(self, observations: list[Any]) -> None:
        self._states, self._ages = [_RESETTING] * self.lanes, [0] * self.lanes
        self._masks: Any = None
        for lane, observation in enumerate(observations):
            self._begin_lane(lane, observation)
        self._new_round()
        self._next_lane()

    def _begin_lane(self, lane: int, observation: Any) -> None:
        self._states[lane] = state = self.number(observation)
        self._ages[lane] = 0
        self._goals.begin(lane)
        self._starts[state] = self._starts.get(state, 0) + 1
        self._enter(lane, state, observation)

    def _new_round(self) -> None:
        self._chosen: dict[int, int] = {}
        self._waiting = [k for k in reversed(range(self.lanes)) if self._states[k] != _RESETTING]

    def _next_lane(self) -> None:
        self.lane = self._waiting.pop()
        self.state = self._states[self.lane]

    def _step(self) -> list[Step]:
        chosen, states, steps = self._chosen, self._states, []
        actions = [
            chosen[lane] if lane in chosen else int(self.mask[state].argmax())
            for lane, state in enumerate(states)
        ]
        observations, rewards, endings, cuts, finals = self.envs.step(self.actions.decode(actions))
        self.counter[0] += len(chosen)
        self._masks = None
        for lane, observation in enumerate(observations):
            state, truncated = states[lane], bool(cuts[lane])
            terminated = bool(endings[lane]) or (truncated and self._shows_time)
            if state == _RESETTING:
                self._begin_lane(lane, observation)
                continue
            last = finals.get(lane, observation)
            if last is None:
                raise ValueError(
                    "The vector env reset a lane without giving its final observation, in "
                    "info['final_obs'] or, for Stable-Baselines3, info['terminal_observation']."
                )
            states[lane] = successor = self.number(last, terminated)
            self._ages[lane] += 1
            self._went_on[state, actions[lane]] |= not terminated
            if lane in chosen:
                reward = self._checked_reward(state, actions[lane], successor, rewards[lane])
                steps.append((state, actions[lane], successor, reward, terminated, truncated, 1.0))
                if terminated or (state, actions[lane]) in self._goals.pairs:
                    self._watch_goals(lane, state, actions[lane], terminated)
            # Once a lane has been reset, only an observation can still tell its last state's mask.
            if not terminated and (lane not in finals or not self.has_masks):
                self._enter(lane, successor, last)
            if terminated or truncated:
                self._end_episode(state, actions[lane], successor, terminated, self._ages[lane])
                states[lane] = _RESETTING
                if lane in finals:
                    self._begin_lane(lane, observation)
        self._new_round()
        return steps

    def _enter(self, lane: int, state: int, observation: Any) -> None:
        if state not in self._met:
            read = partial(self._read_mask, lane, observation) if self.has_masks else None
            self._meet(state, read)
        elif self.has_masks and self.counter[0] >= self.reread_at:
            self._compare_mask(state, self._read_mask(lane, observation))

    def _read_mask(self, lane: int, observation: Any) -> NDArray[np.bool_] | None:
        if self._readers and not self._mask_is_observed and (read := self._readers[lane]):
            return read(None, {"action_mask": self.envs.info_mask(lane)})
        if self.envs.has_mask_method:
            self._masks = self._masks or self.envs.call("action_masks")
            mask = self._masks[lane]
        else:
            mask = (
                observation["action_mask"] if self._mask_is_observed else self.envs.info_mask(lane)
            )
        return None if mask is None else flatten_mask(mask, self.actions)
