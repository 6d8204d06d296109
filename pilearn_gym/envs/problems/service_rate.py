"""A queue whose speed can be chosen."""

from collections.abc import Iterator, Sequence

from pilearn_gym.envs.problems.building import Transition, table
from pilearn_gym.mdp.checks import require_count, require_probability
from pilearn_gym.mdp.model import TabularMDP


def service_rate(
    buffer: int = 50, arrival: float = 0.2, service: Sequence[float] = (0.2, 0.4, 0.6)
) -> TabularMDP:
    """Choose how fast a queue is served (Puterman and Chan).

    States: the queue's length s, from 0 to `buffer`.
    Actions: the k-th service probability, k = 1, 2, ..., numbered from 0.
    Rewards: −(s² + 5k³).
    """
    require_count(buffer=buffer, service=len(service))
    require_probability(arrival=arrival, service=min(service))
    require_probability(**{"arrival + service": arrival + max(service)})

    def transitions() -> Iterator[Transition]:
        for s in range(buffer + 1):
            for action, rate in enumerate(service):
                reward = -(s**2 + 5.0 * (action + 1) ** 3)
                yield s, action, max(s - 1, 0), rate, reward
                yield s, action, s, max(1 - arrival - rate, 0), reward
                yield s, action, min(s + 1, buffer), arrival, reward

    labels = ("slow", "medium", "fast") if len(service) == 3 else None
    return table(transitions(), action_labels=labels)
