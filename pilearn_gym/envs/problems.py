"""The built-in problems that have a table. Costs are negative rewards.

Each is registered as `pilearn/NAME-v0`, with its arguments as keywords of `gym.make`.
"""

from collections.abc import Iterable, Iterator, Sequence
from math import comb
from typing import Any

import numpy as np

from pilearn_gym.mdp.checks import check_size, require_chance, require_count
from pilearn_gym.mdp.model import TabularMDP

Transition = tuple[int, int, int, float, float]  # state, action, next state, probability, reward

_MAX_GARNET_TRANSITIONS = 500_000_000


def river_swim(n_states: int = 6) -> TabularMDP:
    """Swim against the current to a large reward (Osband's version).

    States: places along the river, starting at the left bank.
    Actions: left, which always succeeds; right, which often does not.
    Rewards: 0.005 for left in the first state, 1 for right in the last.
    """
    right = (0, 0.4, 0.6), (0.05, 0.6, 0.35), (0.4, 0.6, 0)
    return _river(n_states, right, bank_reward=0.005, jump=0)


def jump_river_swim(n_states: int = 6, jump: float = 0.01) -> TabularMDP:
    """RiverSwim with random jumps, ergodic under every policy (Wei et al. 2020).

    States: places along the river, starting at the left bank.
    Actions: left and right. `jump` is taken from the intended move and spread over all states.
    Rewards: 0.2 for left in the first state, 1 for right in the last.
    """
    require_chance(jump=jump, at_most=0.3)
    right = (0, 0.7, 0.3), (0.1, 0.6, 0.3), (0.7, 0, 0.3)
    return _river(n_states, right, bank_reward=0.2, jump=jump)


def _river(n: int, right: Sequence[Sequence[float]], bank_reward: float, jump: float) -> TabularMDP:
    """`right` holds the chances of moving by −1, 0 and +1 in the first, middle and last state."""
    require_count(n_states=n, at_least=2)

    def transitions() -> Iterator[Transition]:
        for s in range(n):
            back, stay, on = right[(s > 0) + (s == n - 1)]
            moves = {-1: 1 - jump}, {-1: back, 0: stay, 1: on - (jump if on else 0)}
            for action, reward in enumerate((bank_reward * (s == 0), float(s == n - 1))):
                for move, chance in moves[action].items():
                    yield s, action, min(max(s + move, 0), n - 1), chance, reward
                for target in range(n if jump else 0):
                    yield s, action, target, jump / n, reward

    return _model(transitions(), action_labels=("left", "right"))


def access_control(
    n_servers: int = 10, payments: Sequence[float] = (1, 2, 4, 8), free_probability: float = 0.06
) -> TabularMDP:
    """Choose which customers get a server (Sutton and Barto, example 10.2).

    States: free servers × len(payments) + the waiting customer's class. All servers start free.
    Actions: reject, accept. Accepting is barred when no server is free.
    Rewards: an accepted customer's payment.
    """
    require_count(n_servers=n_servers, payments=len(payments))
    require_chance(free_probability=free_probability)
    kinds = len(payments)

    def transitions() -> Iterator[Transition]:
        for state in range((n_servers + 1) * kinds):
            free, kind = divmod(state, kinds)
            for accept in range(2 if free else 1):
                busy = n_servers - free + accept
                for freed in range(busy + 1):
                    chance = comb(busy, freed) * free_probability**freed
                    chance *= (1 - free_probability) ** (busy - freed)
                    for next_kind in range(kinds):
                        successor = (free - accept + freed) * kinds + next_kind
                        yield state, accept, successor, chance / kinds, accept * payments[kind]

    start = np.zeros((n_servers + 1) * kinds)
    start[-kinds:] = 1 / kinds
    return _model(transitions(), start=start, action_labels=("reject", "accept"))


def service_rate(
    buffer: int = 50, arrival: float = 0.2, service: Sequence[float] = (0.2, 0.4, 0.6)
) -> TabularMDP:
    """Choose how fast a queue is served (Puterman and Chan).

    States: the queue's length s, from 0 to `buffer`.
    Actions: the k-th service probability, k = 1, 2, ..., numbered from 0.
    Rewards: −(s² + 5k³).
    """
    require_count(buffer=buffer, service=len(service))
    require_chance(arrival=arrival, service=min(service))
    require_chance(**{"arrival + service": arrival + max(service)})

    def transitions() -> Iterator[Transition]:
        for s in range(buffer + 1):
            for action, rate in enumerate(service):
                reward = -(s**2 + 5.0 * (action + 1) ** 3)
                yield s, action, max(s - 1, 0), rate, reward
                yield s, action, s, max(1 - arrival - rate, 0), reward
                yield s, action, min(s + 1, buffer), arrival, reward

    labels = ("slow", "medium", "fast") if len(service) == 3 else None
    return _model(transitions(), action_labels=labels)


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
    return _model(waits + repairs + breakdown, action_labels=("wait", "repair"))


def forest(
    n_states: int = 3, fire: float = 0.1, wait_reward: float = 4, cut_reward: float = 2
) -> TabularMDP:
    """Let a forest grow, at the risk of fire, or cut it (pymdptoolbox's example).

    States: the forest's age.
    Actions: wait, cut.
    Rewards: at the oldest age, `wait_reward` or `cut_reward`; 1 for a cut at other ages but 0.
    """
    require_count(n_states=n_states, at_least=2)
    require_chance(fire=fire)
    oldest = n_states - 1

    def transitions() -> Iterator[Transition]:
        for age in range(n_states):
            waiting, cutting = (wait_reward, cut_reward) if age == oldest else (0, min(age, 1))
            yield age, 0, 0, fire, waiting
            yield age, 0, min(age + 1, oldest), 1 - fire, waiting
            yield age, 1, 0, 1, cutting

    return _model(transitions(), action_labels=("wait", "cut"))


def garnet(
    n_states: int = 50, n_actions: int = 5, branching: int | None = None, seed: int = 0
) -> TabularMDP:
    """A random model. `branching=n_states` makes it dense and ergodic, as the paper assumes.

    States: `n_states`, with no structure.
    Actions: each leads to `branching` distinct states (5 by default), with random weights.
    Rewards: one for each pair, uniform on (0, 1).
    """
    require_count(n_states=n_states, n_actions=n_actions)
    branching = min(5, n_states) if branching is None else branching
    require_count(branching=branching)
    check_size(n_states, n_actions)
    n_pairs = n_states * n_actions
    most = min(n_states, _MAX_GARNET_TRANSITIONS // n_pairs)
    if branching > most:
        raise ValueError(f"branching can be at most {most} at this size; got {branching}.")
    rng = np.random.default_rng(seed)
    # Floyd's method draws distinct successors in time that does not depend on n_states.
    if branching**2 <= 4 * n_states:
        successors = np.empty((n_pairs, branching), dtype=np.int64)
        for k, top in enumerate(range(n_states - branching, n_states)):
            pick = rng.integers(top + 1, size=n_pairs)
            successors[:, k] = np.where((successors[:, :k] == pick[:, None]).any(axis=1), top, pick)
    else:
        successors = np.array([rng.choice(n_states, branching, False) for _ in range(n_pairs)])
    weights = 1 - rng.random((n_pairs, branching))
    weights /= weights.sum(axis=1, keepdims=True)
    states, actions = np.divmod(np.arange(n_pairs).repeat(branching), n_actions)
    rewards = rng.random(n_pairs).repeat(branching)
    return TabularMDP.from_transitions(
        states, actions, successors.ravel(), weights.ravel(), rewards
    )


def _model(transitions: Iterable[Transition], **options: Any) -> TabularMDP:
    return TabularMDP.from_transitions(*zip(*transitions, strict=True), **options)
