"""From observations to the actions of an agent's policy."""

from collections.abc import Callable
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._warnings import warn
from pilearn_gym.agents.agent_file import AgentState
from pilearn_gym.agents.arrays import draw_in_row
from pilearn_gym.agents.output import Output
from pilearn_gym.envs.function import FunctionEnv
from pilearn_gym.envs.masks import flatten_mask
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.envs.spaces.hashables import LabelCodec, is_batch
from pilearn_gym.mdp.labels import plain

Cache = Callable[[str, Callable[[], Any]], Any]

_LIKELIEST = (
    "The paper variant's output is a random policy, and its likeliest actions can be far worse. "
    "Pass deterministic=False to follow it."
)
_NEVER_MET = (
    "The agent never met this state while it learned, so it takes {}. "
    "Learn for longer, or from starts like this one. This is said only once."
)
_EXTRAPOLATED = _NEVER_MET.format("the nearest well-known state's action")
_RETURNING = _NEVER_MET.format("the action that has most often led back to better known states")
_FIRST_ACTION = _NEVER_MET.format("the first action that it may")


class Predictor:
    """Chooses actions, and gives each of its warnings once."""

    def __init__(self, quiet: bool = False) -> None:
        self._warned = {_EXTRAPOLATED, _RETURNING, _FIRST_ACTION} if quiet else set()

    def choose(
        self,
        state: AgentState,
        cached: Cache,
        observation: Any,
        deterministic: bool,
        masks: Any,
        env: Any = None,
    ) -> Any:
        """Return an action of the env's own space, or a batch of them."""
        learner = state.learner
        assert learner is not None
        assert state.codecs is not None
        states, actions = state.codecs
        if isinstance(states, LabelCodec) and isinstance(actions, LabelCodec):
            if is_batch(observation):
                each = [None] * len(observation) if masks is None else masks
                pairs = zip(map(plain, observation), each, strict=True)
                return [self.choose(state, cached, x, deterministic, m, env) for x, m in pairs]
            listed = None if masks is None else _listed(masks, actions, env)
            return self.decide(state, cached, observation, listed, env)
        output = cached("output", state.output)
        rows, met = output.locate(states.encode(observation))
        if not met.all():
            if masks is None and isinstance(observation, dict):
                masks = observation.get("action_mask")
            if learner.model.is_walked:
                self._warn(_never_met(output, masks is not None))
        allowed = None if masks is None else _as_allowed(masks, actions, rows.shape)

        if learner.is_random:
            probabilities = cached("policy", learner.policy)[rows]
            probabilities = probabilities if allowed is None else (probabilities + 1e-300) * allowed
            if deterministic:
                self._warn(_LIKELIEST)
                numbers = probabilities.argmax(axis=-1)
            else:
                bounds = probabilities.cumsum(axis=-1)
                numbers = draw_in_row(bounds, state.predict_rng.random(rows.shape))
        else:
            numbers = output.best(observation, rows, met, allowed)
        chosen = actions.decode(numbers)
        if isinstance(actions, LabelCodec):
            return chosen
        return (
            np.dtype(actions.layout.get("dtype", np.int64)).type(chosen)
            if type(chosen) is int
            else chosen
        )

    def decide(self, state: AgentState, cached: Cache, where: Any, allowed: Any, env: Any) -> Any:
        """Return the best of the `allowed` actions in one state."""
        assert state.codecs is not None
        rankings, actions = cached("rankings", dict), state.codecs[1]
        try:
            ranking, is_met = rankings[where]
        except (KeyError, TypeError):
            numbers, is_met = cached("output", state.output).ranking(where)
            ranking = list(map(actions.decode, numbers))
            with suppress(TypeError):  # an array
                rankings[where] = ranking, is_met
        if allowed is None and isinstance(core := getattr(env, "unwrapped", None), FunctionEnv):
            allowed = core.actions_of(where)
        allowed = None if allowed is None else list(allowed)
        if not is_met:
            output = cached("output", state.output)
            # A model that has never listed its actions allows them all.
            has_mask = allowed is not None or not output.has_seen_masks
            self._warn(_never_met(output, has_mask))
            ranking = ranking if output.far or output.ranks_by_returns(has_mask) else []
        for action in ranking:
            if allowed is None or _is_among(action, allowed):
                return action
        if allowed == []:
            raise ValueError(f"No action is allowed in state {where!r}.")
        self._warn(_FIRST_ACTION)
        return actions.decode(0) if allowed is None else allowed[0]

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)


def _never_met(output: Output, has_mask: bool) -> str:
    if output.far:
        return _EXTRAPOLATED
    return _RETURNING if output.ranks_by_returns(has_mask) else _FIRST_ACTION


def _is_among(action: Any, allowed: list[Any]) -> bool:
    if isinstance(action, np.ndarray):
        return any(np.array_equal(action, each) for each in allowed)
    return action in allowed


def _listed(mask: Any, actions: LabelCodec, env: Any) -> list[Any]:
    """Return the actions that a mask allows. An agent may know more than the env's space has."""
    own = getattr(getattr(env, "action_space", None), "labels", ())
    actions = LabelCodec("action", own) if len(own) == np.size(mask) else actions
    return list(compress(actions.labels(), _as_allowed(mask, actions, ())))


def _as_allowed(masks: Any, actions: Codec, batch: tuple[int, ...]) -> NDArray[np.bool_]:
    each = np.reshape(masks, (int(np.prod(batch)), -1)) if batch else [masks]
    allowed = np.array([flatten_mask(mask, actions) for mask in each]).reshape(*batch, -1)
    if not allowed.any(axis=-1).all():
        raise ValueError("action_masks must allow at least one action.")
    return allowed
