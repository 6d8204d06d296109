"""The oracle that steps all the sub-environments of a vector env at once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.masks import flatten_mask, mask_is_observed, mask_reader
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.envs.vector import SubEnvs
from pilearn_gym.oracles.checks import EnvFindings
from pilearn_gym.oracles.trajectories import Step, TrajectoryOracle

_RESETTING = -1  # in place of the state of a sub-environment whose next step only resets it


class VectorOracle(TrajectoryOracle):
    """Gathers an action for each sub-environment, and then steps.

    A vector env cannot step only some. So where the budget ends within a round, those beyond it
    take an allowed action whose outcome is neither counted nor shown.
    """

    def __init__(
        self, envs: SubEnvs, rng: np.random.Generator, findings: EnvFindings, states: Codec | None
    ) -> None:
        self.envs, self.lanes, env = envs, envs.env.num_envs, envs.env
        super().__init__(env, findings, states, envs)
        space = getattr(env, "single_observation_space", env.observation_space)
        self._mask_is_observed = mask_is_observed(space)
        observations = envs.reset(int(rng.integers(2**31)))
        in_info = envs.info_mask(0) is not None and not envs.mask_is_advisory
        self.has_masks = envs.has_mask_method or self._mask_is_observed or in_info
        inner = envs.inner if self.has_masks else []  # their masks are read through their wrappers
        self._readers = [mask_reader(each, {"action_mask": None}, self.actions) for each in inner]
        self._begin_all(observations)

    def act(self, action: int) -> list[Step]:
        """Give `lane` its action. The last one's completes the steps of all."""
        self._chosen[self.lane] = action
        if self._waiting and len(self._chosen) < self.findings.left:
            self._next_lane()
            return []
        steps = self._step()
        while not self._waiting:
            self._step()
        self._next_lane()
        return steps

    def abandon(self) -> None:
        """Drop the episodes in progress, and begin new ones."""
        for each in self.envs.inner:
            each.allow_reset()
        self._begin_all(self.envs.reset(None))

    def draw_starts(self, count: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """Draw states from the starts seen so far."""
        return rng.choice(len(self.mask), count, p=self.start)

    def _begin_all(self, observations: list[Any]) -> None:
        self._masks: Any = None
        self._states = [self._begin(lane, seen, None) for lane, seen in enumerate(observations)]
        self._new_round()
        self._next_lane()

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
            if (state := states[lane]) == _RESETTING:
                states[lane] = self._begin(lane, observation, None)
                continue
            last = finals.get(lane, observation)
            if last is None:
                raise ValueError(
                    "The vector env reset an env without giving its final observation, in "
                    "info['final_obs'] or, for Stable-Baselines3, info['terminal_observation']."
                )
            info = self.envs.step_info(lane, self.timed)
            answer = last, rewards[lane], endings[lane], cuts[lane], info
            step = self._observe(lane, state, actions[lane], answer)
            _, _, states[lane], _, terminated, truncated, _ = step
            steps += [step] * (lane in chosen)
            # After a reset, the mask of the last state can no longer be read.
            if not terminated and (lane not in finals or not self.has_masks):
                self._enter(lane, states[lane], last, None)
            if terminated or truncated:
                states[lane] = (
                    self._begin(lane, observation, None) if lane in finals else _RESETTING
                )
        self._new_round()
        return steps

    def _read_mask(self, lane: int, observation: Any, info: Any) -> NDArray[np.bool_] | None:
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
