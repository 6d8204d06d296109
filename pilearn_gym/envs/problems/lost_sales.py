"""An inventory whose orders take time to arrive, and whose unmet demand is lost."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from numbers import Real
from typing import Any

import numba
import numpy as np

from pilearn_gym.envs.problems.building import Integers, Outcomes, SimulatedProblem
from pilearn_gym.mdp.checks import check_size, require_count

_LONGEST_LEAD_TIME = 24  # two values on each of more axes would pass the size limit


class LostSales(SimulatedProblem):
    """Order stock that arrives `lead_time` periods later; unmet demand is lost (Zipkin 2008).

    States: the stock on hand after today's delivery, then the orders that arrive in 1 to
        `lead_time` − 1 periods. All start at 0.
    Actions: the order. Those beyond Zipkin's bounds, which lose nothing, are masked. States beyond
        them are never entered, and have no action.
    Rewards: −1 for each unit left after the period's demand, and −`penalty` for each unit short.
    """

    def __init__(
        self,
        lead_time: int = 2,
        penalty: float = 4,
        demand: str = "poisson",
        mean: float = 5,
        render_mode: str | None = None,
    ) -> None:
        require_count(lead_time=lead_time)
        if lead_time > _LONGEST_LEAD_TIME:
            raise ValueError(f"lead_time {lead_time} is past the size limit.")
        if demand not in ("poisson", "geometric"):
            raise ValueError(f"demand must be 'poisson' or 'geometric'; got {demand!r}.")
        for name, value in ("penalty", penalty), ("mean", mean):
            if not isinstance(value, Real) or not 0 < float(value) <= 1e9:
                raise ValueError(f"{name} must be above 0 and at most 1e9; got {value!r}.")
        self._penalty, self._mean, self._is_poisson = (
            float(penalty),
            float(mean),
            demand == "poisson",
        )
        # bounds[k] is the most that may be due in k periods or later; the last bounds an order.
        bounds = [self._enough_for(periods) for periods in range(lead_time + 1, 0, -1)]
        shape = bounds[0] + 1, *[bounds[-1] + 1] * (lead_time - 1)
        check_size(math.prod(shape), bounds[-1] + 1)
        due, room = np.zeros(shape, np.int32), np.full(shape, bounds[-1])
        for k, amounts in reversed(list(enumerate(np.indices(shape, sparse=True)))):
            due += amounts
            room = np.minimum(room, bounds[k] - due)
        mask = np.arange(bounds[-1] + 1) <= room[..., None]
        simulate = _simulator(self._penalty, self._mean, self._is_poisson)
        super().__init__(simulate, shape, bounds[-1] + 1, mask=mask, render_mode=render_mode)
        self.axis_names = "on hand", *(f"due in {k}" for k in range(1, lead_time))

    @property
    def n_transitions(self) -> int:
        """At most how many transitions `table` would hold, at 21 bytes each."""
        pairs_by_stock = self.mask.reshape(self.shape[0], -1).sum(axis=1)
        return int(pairs_by_stock @ np.arange(1, self.shape[0] + 1)) + len(self.mask)

    def base_stock_policy(self, level: int) -> Integers:
        """Order what brings the stock and the orders up to `level`, or as much as is allowed."""
        position = sum(np.indices(self.shape, sparse=True), np.zeros(self.shape, int)).ravel()
        return np.maximum(np.minimum(level - position, self.mask.sum(axis=1) - 1), 0)

    def rule_of_thumb(self) -> Integers:
        """Return the best base-stock policy, lowering the level for as long as that pays."""
        return self._climb(map(self.base_stock_policy, reversed(range(self.shape[0]))))

    def _exceeds(self, amount: Any, periods: int = 1) -> Any:
        """Return the probability that the demand of so many periods is more than `amount`."""
        from scipy import special  # slow to import

        if self._is_poisson:
            return special.pdtrc(amount, periods * self._mean)
        return special.betainc(amount + 1, periods, self._mean / (1 + self._mean))

    def _enough_for(self, periods: int) -> int:
        def suffices(amount: int) -> bool:
            return bool(self._exceeds(amount, periods) <= 1 / (self._penalty + 1))

        return bisect_left(range(2**62), True, key=suffices)

    def _outcomes(self, states: Integers, actions: Integers) -> Outcomes:
        exceeds = self._exceeds(np.arange(self.shape[0]))
        at_least = np.concatenate([[1], exceeds[:-1]])
        mean_short = self._mean - np.cumsum(exceeds) + exceeds  # E(demand − stock)⁺, by stock

        stock, *orders = np.unravel_index(states, self.shape)
        real = self.mask[states, actions]
        stock, arrivals = stock * real, [order * real for order in (*orders, actions)]
        owners = np.arange(states.size).repeat(stock + 1)
        left = np.arange(owners.size) - (np.cumsum(stock + 1) - stock - 1)[owners]
        sold = stock[owners] - left
        # Every demand that empties the shelf leads to one state, so it has their mean cost.
        probabilities = np.where(left > 0, (at_least - exceeds)[sold], at_least[sold])
        short = np.maximum(mean_short, 0) / np.maximum(at_least, np.finfo(float).tiny)
        costs = np.where(left > 0, left, self._penalty * short[sold]) * real[owners]
        emptied = np.ravel_multi_index(arrivals, self.shape)
        return owners, emptied[owners] + left * math.prod(self.shape[1:]), probabilities, 0 - costs


@cache
def _simulator(penalty: float, mean: float, is_poisson: bool) -> Callable[..., Any]:
    @numba.njit
    def simulate(state: tuple[int, ...], order: int, rng: np.random.Generator) -> Any:
        demand = rng.poisson(mean) if is_poisson else rng.geometric(1 / (1 + mean)) - 1
        left, short = max(state[0] - demand, 0), max(demand - state[0], 0)
        due = state[1:] + (order,)  # noqa: RUF005
        return (left + due[0],) + due[1:], -(left + penalty * short)  # noqa: RUF005

    return simulate
