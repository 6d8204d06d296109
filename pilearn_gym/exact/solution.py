"""What `solve` and `evaluate` return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilearn_gym.exact.horizon import schedule_values
from pilearn_gym.exact.linear import Vector
from pilearn_gym.exact.occupancy import pair_occupancy, schedule_occupancy, shares_of_time
from pilearn_gym.exact.progress import showing_progress
from pilearn_gym.exact.semi_markov import dynamics_for
from pilearn_gym.mdp.checks import as_floats
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.mdp.policies import by_step


@dataclass(frozen=True, eq=False)
class Solution:
    """A policy and its exact values, in the model's reward units.

    Attributes:
        policy: an action for each state, or (N, S) with a horizon. From `evaluate`, as given.
        value: the gain, or the return, from the start distribution.
        state_values: the same from each state.
        bias: for average reward, h, with mean zero under the stationary distribution; else None.
        gamma: the discount that was used, 1.0 for total reward, or None for average reward.
        mu: from `method="lp"`, the dual solution μ*, (S, A); else None.
        q_values: (S, A), the return of an action followed by the policy, or -inf if it is masked.
            For average reward, r − gain·duration + Ph. With a horizon, at the first step.
        horizon: the number of steps, or None.
        objective: what `value` is, in words, such as "average reward per unit of time".
    """

    policy: NDArray[Any]
    value: float
    state_values: Vector
    bias: Vector | None
    gamma: float | None
    mu: Vector | None = None
    q_values: Vector = field(default_factory=lambda: np.empty((0, 0)), repr=False)
    horizon: int | None = None
    objective: str = ""
    _mdp: TabularMDP = field(default=None, repr=False)  # type: ignore[assignment]
    _final_values: Vector | None = field(default=None, repr=False)
    _stationary: Vector | None = field(default=None, repr=False)

    @cached_property
    def occupancy(self) -> Vector:
        """(S,), from the start distribution: for average reward, the long-run share of time.

        Otherwise it is the expected number of visits, discounted as the rewards are.
        """
        return self._pair_occupancy.sum(axis=1)

    def mean(self, f: Callable[[Any, Any], Any] | ArrayLike) -> Any:
        """Return Σ occupancy · f(state, action): a mean over time, or else an expected sum.

        `f` takes labels, and is asked only about pairs that occur. It may give several numbers, or
        be an (S,) or (S, A) array.

        >>> from pilearn_gym import solve
        >>> flip = lambda side, action: [(0.25, "heads", 1), (0.75, "tails", 0)]
        >>> result = solve(TabularMDP.from_function(flip, "heads", ["toss"]))
        >>> result.mean(lambda side, action: side == "tails")
        0.75
        """
        mdp, (states, actions) = self._mdp, np.nonzero(self._pair_occupancy)
        if callable(f):
            names, pairs = (
                list(mdp.state_labels),
                zip(states.tolist(), actions.tolist(), strict=True),
            )
            found = as_floats([f(names[s], mdp.action_labels[a]) for s, a in pairs], "f's results")
        else:
            found = as_floats(f, "f")
            if found.shape not in (mdp.mask.shape, mdp.start.shape):
                raise ValueError(
                    f"f must be a function of a state and an action, or have shape "
                    f"{mdp.start.shape} or {mdp.mask.shape}; got {found.shape}."
                )
            found = found[states] if found.ndim == 1 else found[states, actions]
        if np.isnan(found).any():
            k = int(np.argwhere(np.isnan(found))[0, 0])
            raise ValueError(
                f"f gives no number for state {mdp.state_labels[states[k]]!r}, action "
                f"{mdp.action_labels[actions[k]]!r}."
            )
        # A state that is visited for ever adds nothing where f is 0.
        total = (np.where(found.T == 0, 0, self._pair_occupancy[states, actions]) * found.T).T.sum(
            0
        )
        return total if total.ndim else float(total)

    @cached_property
    def values_by_step(self) -> Vector | None:
        """With a horizon, (N + 1, S): the values before each step, and then the final ones."""
        if self.horizon is None:
            return None
        assert self.gamma is not None
        assert self._final_values is not None
        model, _ = dynamics_for(self._mdp, self.gamma)
        schedule = by_step(self.policy, self.horizon)
        rows = np.tile(self._final_values, (self.horizon + 1, 1))
        steps = schedule_values(model, schedule, self.gamma, self._final_values)
        for row, (values, _) in zip(rows[-2::-1], steps, strict=True):
            row[:] = values
        return rows

    @cached_property
    def _pair_occupancy(self) -> Vector:
        if self._stationary is not None:
            return shares_of_time(self._stationary, self.policy, self._mdp.expected_durations)
        model, gamma = dynamics_for(self._mdp, self.gamma)
        with showing_progress("occupancy"):
            if self.horizon is None:
                return pair_occupancy(model, self.policy, gamma, self._mdp.start)
            assert gamma is not None
            schedule = by_step(self.policy, self.horizon)
            return schedule_occupancy(model, schedule, gamma, self._mdp.start)
