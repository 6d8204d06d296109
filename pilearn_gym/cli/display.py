"""Printing a command's result, as text or JSON."""

import re
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.experiments.results import to_json
from pilearn_gym.mdp.labels import Label, Labels

_MOST_STATES_SHOWN = 25
COSTS_AS_REWARDS = "Below, a cost counts as a negative reward."


class Units(NamedTuple):
    """Shows values as the model's author wrote them: as costs, or as rewards."""

    are_costs: bool

    def value(self, reward: Any) -> Any:
        """Return a number, or an array, with the author's sign."""
        return 0 - reward if self.are_costs else reward

    def words(self, text: str) -> str:
        """Reword an objective or a title."""
        return re.sub("reward|return|value", "cost", text) if self.are_costs else text

    def facts(self, value: float) -> dict[str, float]:
        """Return a value for JSON, where `value` is always a reward."""
        return {"value": value} | ({"cost": self.value(value)} if self.are_costs else {})


def show(
    options: Namespace,
    facts: dict[str, Any],
    rows: dict[str, str],
    policy: NDArray[Any],
    labels: tuple[Labels, Labels],
    columns: dict[str, NDArray[Any]] | None = None,
    report: object = None,
) -> None:
    """Print JSON, or the rows, the report and, for a small problem, its policy."""
    states, actions = labels
    is_random = bool(np.count_nonzero(policy) > len(policy))

    def taken(row: NDArray[Any]) -> list[tuple[Label, float]]:
        return [(actions[a], float(row[a])) for a in np.flatnonzero(row).tolist()]

    if options.json:
        choices: Any = (actions[a] for a in policy.argmax(axis=1))
        if is_random:
            choices = (
                {str(action): probability for action, probability in taken(row)} for row in policy
            )
        print(to_json(facts | {"policy": dict(zip(map(str, states), choices, strict=True))}))
        return
    print_table(list(rows.items()))
    if report is not None:
        print(f"\n{report}")
    if len(states) > _MOST_STATES_SHOWN:
        if not getattr(options, "policy", True):
            print(f"\nThe policy has {len(states):,} states. --policy FILE.csv writes it.")
        return
    columns = columns or {}
    table = [("state", "action", *columns)]
    for i, row in enumerate(policy):
        chosen = (
            f"{action}" + f" ({probability:.0%})" * is_random for action, probability in taken(row)
        )
        numbers = (f"{column[i]:.6g}" for column in columns.values())
        table.append((str(states[i]), ", ".join(chosen), *numbers))
    print()
    print_table(table)


def print_table(rows: list[Any]) -> None:
    """Print rows of text in aligned columns."""
    rows = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
