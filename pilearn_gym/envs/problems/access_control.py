"""Admission to a pool of servers."""

from collections.abc import Iterator, Sequence
from math import comb

import numpy as np

from pilearn_gym.envs.problems.building import Transition, table
from pilearn_gym.mdp.checks import require_count, require_probability
from pilearn_gym.mdp.model import TabularMDP


def access_control(
    n_servers: int = 10, payments: Sequence[float] = (1, 2, 4, 8), free_probability: float = 0.06
) -> TabularMDP:
    """Choose which customers get a server (Sutton and Barto, example 10.2).

    States: free servers × len(payments) + the waiting customer's class. All servers start free.
    Actions: reject, accept. Accepting is masked when no server is free.
    Rewards: an accepted customer's payment.
    """
    require_count(n_servers=n_servers, payments=len(payments))
    require_probability(free_probability=free_probability)
    kinds = len(payments)

    def transitions() -> Iterator[Transition]:
        for state in range((n_servers + 1) * kinds):
            free, kind = divmod(state, kinds)
            for accept in range(2 if free else 1):
                busy = n_servers - free + accept
                for freed in range(busy + 1):
                    probability = comb(busy, freed) * free_probability**freed
                    probability *= (1 - free_probability) ** (busy - freed)
                    for next_kind in range(kinds):
                        successor = (free - accept + freed) * kinds + next_kind
                        yield state, accept, successor, probability / kinds, accept * payments[kind]

    start = np.zeros((n_servers + 1) * kinds)
    start[-kinds:] = 1 / kinds
    return table(transitions(), start=start, action_labels=("reject", "accept"))
