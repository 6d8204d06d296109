"""A machine that wears."""

from collections.abc import Sequence

from pilearn_gym.envs.problems.building import table
from pilearn_gym.mdp.model import TabularMDP


def maintenance(
    repair_costs: Sequence[float] = (7, 7, 5), breakdown_cost: float = 10
) -> TabularMDP:
    """Repair a machine before it breaks down (Tijms, A First Course in Stochastic Models).

    States: conditions 1 (new) to 5 (broken) and 6 (second day of repair), numbered from 0.
    Actions: wait; repair, which is allowed in conditions 2 to 4.
    Rewards: minus the cost of a repair or a breakdown.
    """
    if len(repair_costs) != 3:
        raise ValueError(f"repair_costs needs 3 costs, for conditions 2 to 4; got {repair_costs}.")
    wear = (
        (0.9, 0.1, 0, 0, 0),
        (0, 0.8, 0.1, 0.05, 0.05),
        (0, 0, 0.7, 0.1, 0.2),
        (0, 0, 0, 0.5, 0.5),
    )
    waits = [(s, 0, j, p, 0.0) for s, row in enumerate(wear) for j, p in enumerate(row)]
    repairs = [(s, 1, 0, 1.0, -cost) for s, cost in enumerate(repair_costs, start=1)]
    breakdown = [(4, 0, 5, 1.0, -breakdown_cost), (5, 0, 0, 1.0, 0.0)]
    return table(waits + repairs + breakdown, action_labels=("wait", "repair"))
