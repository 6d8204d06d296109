"""From observations to the actions of an agent's policy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._warnings import warn
from pilearn_gym.agents.agent_file import AgentState
from pilearn_gym.envs.masks import flatten_mask
from pilearn_gym.envs.spaces import Codec

_LIKELIEST = (
    "The paper variant's output is a random policy, and its likeliest actions can be far worse. "
    "Pass deterministic=False to follow it."
)
_NEVER_MET = (
    "The agent never met this state while it learned, so it takes {}. "
    "Learn for longer, or from starts like this one. This is said only once."
)


class Predictor:
    """Chooses actions, and gives each of its warnings once."""

    def __init__(self) -> None:
        self._warned: set[str] = set()

    def choose(
        self,
        state: AgentState,
        cached: Callable[[str, Callable[[], Any]], Any],
        observation: Any,
        deterministic: bool,
        masks: Any,
    ) -> Any:
        """Return an action of the env's own space, or a batch of them."""
        learner = state.learner
        assert learner is not None
        assert state.codecs is not None
        rows, actions = state.codecs[0].encode(observation), state.codecs[1]
        has_actions = cached("met", lambda: np.append(learner.problem.live, False))
        rows = np.minimum(rows, has_actions.size - 1)
        met = has_actions[rows]
        rows = rows * met
        far = cached("far", state.extrapolation)
        if learner.model.is_walked and not met.all():
            self._warn(
                _NEVER_MET.format(
                    "the nearest well-known state's action"
                    if far
                    else "the first action that it may"
                )
            )
        if masks is None and isinstance(observation, dict) and not met.all():
            masks = observation.get("action_mask")
        allowed = None if masks is None else _as_allowed(masks, actions, rows.shape)

        if learner.is_random:
            probabilities = cached("policy", learner.policy)[rows]
            probabilities = probabilities if allowed is None else (probabilities + 1e-300) * allowed
            if deterministic:
                self._warn(_LIKELIEST)
                numbers = probabilities.argmax(axis=-1)
            else:
                bounds = probabilities.cumsum(axis=-1)
                u = state.predict_rng.random((*rows.shape, 1)) * bounds[..., -1:]
                numbers = (bounds <= u).sum(axis=-1)
        else:
            numbers = (far.actions if far else cached("best", learner.best_actions))[rows] * met
            if far and not met.all():
                numbers = np.where(met, numbers, far.beyond(observation))
            if allowed is not None:
                q = np.maximum(cached("q", learner.q_values)[rows], -1e300) * met[..., None]
                is_allowed = np.take_along_axis(allowed, numbers[..., None], -1)[..., 0]
                numbers = np.where(is_allowed, numbers, np.where(allowed, q, -np.inf).argmax(-1))
        chosen = actions.decode(numbers)
        return (
            np.dtype(actions.layout.get("dtype", np.int64)).type(chosen)
            if type(chosen) is int
            else chosen
        )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)


def _as_allowed(masks: Any, actions: Codec, batch: tuple[int, ...]) -> NDArray[np.bool_]:
    each = np.reshape(masks, (int(np.prod(batch)), -1)) if batch else [masks]
    allowed = np.array([flatten_mask(mask, actions) for mask in each]).reshape(*batch, -1)
    if not allowed.any(axis=-1).all():
        raise ValueError("action_masks must allow at least one action.")
    return allowed
