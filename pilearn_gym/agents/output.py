"""A learner's policy in every state, also in those that it never met."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.arrays import Floats, bars_actions
from pilearn_gym.agents.exploration.extrapolation import Extrapolation, return_rates
from pilearn_gym.agents.learner import Learner
from pilearn_gym.envs.spaces import Codec


class Output:
    """Works each part out when it is first needed, so it holds only until the next sample.

    A state never met copies its nearest neighbour if there is one, and otherwise takes the action
    with the best return rate. If that might be barred, and no mask is at hand, it takes the first.
    """

    def __init__(self, learner: Learner, states: Codec, may_mask: bool) -> None:
        self.learner, self._states, self._may_mask = learner, states, may_mask
        self._is_met = np.append(learner.problem.live, False)

    @cached_property
    def far(self) -> Extrapolation | None:
        """The actions for the far end of the states, if they have one.

        A simulator that lists each state's actions has its own rule there: the first in the list.
        """
        model = self.learner.model
        copies = model.is_walked or (model.samples and not self._may_mask)
        return Extrapolation.of(self.learner, self._states) if copies else None

    @cached_property
    def has_seen_masks(self) -> bool:
        """Whether a state that was met bars some action."""
        return bars_actions(self.learner.problem.mask)

    def table(self) -> Floats:
        """Return the (S, A) probabilities, which are for use with no masks."""
        learner, mask = self.learner, self.learner.problem.mask
        if self.far:
            return np.eye(mask.shape[1])[self.far.table(mask)]
        if learner.is_random or not self.ranks_by_returns(has_mask=False):
            return learner.policy()
        returning = np.arange(mask.shape[1]) == self._return_rates.argmax()
        return np.where(learner.problem.live[:, None], learner.policy(), returning)

    def ranks_by_returns(self, has_mask: bool) -> bool:
        """Whether return rates choose the action, in a state with no neighbour to copy."""
        return self.learner.model.is_walked and (has_mask or not self._may_mask)

    def locate(self, numbers: Any) -> tuple[Any, Any]:
        """Return some states' rows, which are 0 for those never met, and whether each was met."""
        rows = np.minimum(numbers, self._is_met.size - 1)
        met = self._is_met[rows]
        return rows * met, met

    def best(self, observation: Any, rows: Any, met: Any, allowed: Any) -> NDArray[np.int64]:
        """Return the best actions of states that were located, among those `allowed` if given."""
        actions = self._actions[rows]
        if not met.all():
            actions = np.where(met, actions, self._guess(observation, allowed is not None))
        if allowed is None:
            return actions
        is_allowed = np.take_along_axis(allowed, actions[..., None], -1)[..., 0]
        others = np.where(allowed, self._scores(rows, met), -np.inf).argmax(axis=-1)
        return np.where(is_allowed, actions, others)

    def ranking(self, observation: Any) -> tuple[list[int], bool]:
        """List the actions that one state may allow, the best first, and say if it was met."""
        row, met = self.locate(self._states.encode_one(observation))
        best = self._actions[row] if met else np.ravel(self._guess(observation, True))[0]
        actions = np.flatnonzero(self.learner.problem.mask[row] | ~met)
        scores = self._scores(row, met)
        return sorted(actions, key=lambda a: (a != best, -scores[a])), bool(met)

    def _guess(self, observation: Any, has_mask: bool) -> Any:
        if self.far:
            return self.far.beyond(observation)
        return self._return_rates.argmax() if self.ranks_by_returns(has_mask) else 0

    def _scores(self, rows: Any, met: Any) -> Floats:
        q = np.maximum(self._q[rows], -1e300)
        return q if met.all() else np.where(met[..., None], q, self._return_rates)

    @cached_property
    def _actions(self) -> NDArray[np.int64]:
        return self.far.actions if self.far else self.learner.best_actions()

    @cached_property
    def _q(self) -> Floats:
        return self.learner.q_values()

    @cached_property
    def _return_rates(self) -> Floats:
        model = self.learner.model
        return return_rates(model) if model.is_walked else np.zeros(model.counts.n_actions)
