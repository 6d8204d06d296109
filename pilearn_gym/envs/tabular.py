"""A table as a Gymnasium env."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._random import new_stream
from pilearn_gym.envs.finite import FiniteEnv
from pilearn_gym.envs.inverse_cdf import InverseCDF, pick, pick_many
from pilearn_gym.mdp.model import TabularMDP, require_model


class TabularEnv(FiniteEnv):
    """Plays a `TabularMDP`, at O(1) a draw.

    `reset(options={"state": s})` followed by `step`, or `sample` for many pairs at once, is the
    paper's sampling oracle. The env never truncates: add a `TimeLimit` to play whole episodes.

    >>> env = TabularEnv(TabularMDP.from_arrays([[0, 1], [1, 0]], [1, 0]))
    >>> env.sample(states=[0, 1], actions=0)
    (array([1, 0]), array([1., 0.]), array([False, False]))
    """

    def __init__(self, mdp: TabularMDP, render_mode: str | None = None) -> None:
        require_model(mdp)
        super().__init__(mdp.mask, mdp.start, (mdp.state_labels, mdp.action_labels), render_mode)
        self.mdp = mdp

    @cached_property
    def _table(self) -> InverseCDF:
        return InverseCDF.of(self.mdp)

    def _draw(self, state: int, action: int) -> tuple[int, float, bool]:
        return pick(self._table, state * self.mdp.n_actions + action, self.np_random.random())

    def _draw_many(self, states: NDArray[Any], actions: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        outcomes = tuple(np.empty(states.size, kind) for kind in (np.int64, float, bool))
        pairs = states * self.mdp.n_actions + actions
        pick_many(self._table, pairs, new_stream(self.np_random), outcomes)
        return outcomes
