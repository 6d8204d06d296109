"""Problems beyond the built-in ones, for measuring sample efficiency."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from scipy import stats

from pilearn_gym import TabularMDP
from pilearn_gym.envs import problems
from pilearn_gym.envs.registry import PROBLEMS

Row = tuple[int, int, int, float, float]


def model(rows: Iterable[Row], **options: Any) -> TabularMDP:
    return TabularMDP.from_transitions(*zip(*rows, strict=True), **options)


def toy_text(env_id: str, **arguments: Any) -> TabularMDP:
    return TabularMDP.from_env(gym.make(env_id, **arguments))


def four_queues_table(buffer: int = 3) -> TabularMDP:
    """The table of `pilearn/FourQueues-v0`, written apart from its simulator."""
    shape = (buffer + 1,) * 4

    def rows() -> Iterator[Row]:
        for state, lengths in enumerate(np.ndindex(shape)):
            for action in range(4):
                first = (0.28, 3, None) if action >= 2 else (0.12, 0, 1)
                second = (0.28, 2, 3) if action % 2 else (0.12, 1, None)
                events = [(0.08, None, 0), (0.08, None, 2), first, second]
                yield state, action, state, 1 - sum(event[0] for event in events), -sum(lengths)
                for chance, source, target in events:
                    after = list(lengths)
                    if source is None or after[source]:
                        if source is not None:
                            after[source] -= 1
                        if target is not None:
                            after[target] = min(after[target] + 1, buffer)
                    yield (
                        state,
                        action,
                        int(np.ravel_multi_index(after, shape)),
                        chance,
                        -sum(lengths),
                    )

    return model(rows())


def inventory(capacity: int, largest_order: int, demand: float, fixed_cost: float) -> TabularMDP:
    chances = stats.poisson.pmf(np.arange(30), demand)
    return model(
        (
            s,
            a,
            max(s + a - d, 0),
            p,
            4 * min(s + a, d) - 2 * a - fixed_cost * (a > 0) - 0.3 * (s + a),
        )
        for s, a in np.ndindex(capacity + 1, largest_order + 1)
        if s + a <= capacity
        for d, p in enumerate(chances / chances.sum())
    )


def gamblers_ruin(goal: int, win: float) -> TabularMDP:
    """Multichain: the gain is the chance of reaching the goal."""
    bets = (
        (s, stake - 1, s + sign * stake, chance, 0)
        for s in range(1, goal)
        for stake in range(1, min(s, goal - s, 5) + 1)
        for sign, chance in ((1, win), (-1, 1 - win))
    )
    return model([(0, 0, 0, 1, 0), (goal, 0, goal, 1, 1), *bets], start=goal // 3)


def grid(side: int, slip: float, seed: int) -> TabularMDP:
    """Cross a field of random costs to a prize, and start again."""
    costs, goal = 0.3 * np.random.default_rng(seed).random(side * side), side * side - 1
    moves = (0, 1), (1, 0), (0, -1), (-1, 0)

    def rows() -> Iterator[Row]:
        for state, action, moved in itertools.product(range(goal), range(4), range(4)):
            place = np.add(divmod(state, side), moves[moved])
            target = int(np.ravel_multi_index(tuple(place), (side, side), mode="clip"))
            yield state, action, target, slip / 4 + (1 - slip) * (moved == action), -costs[target]
        yield goal, 0, 0, 1, 10

    return model(rows())


def replacement(n_states: int, price: float) -> TabularMDP:
    """An engine costs more to run as it wears, until it is replaced."""
    return model(
        (s, new, min(s * (1 - new) + wear, n_states - 1), chance, -price if new else -0.05 * s)
        for s, new in np.ndindex(n_states, 2)
        for wear, chance in enumerate((0.35, 0.6, 0.05))
    )


def pricing(buffer: int, service: float) -> TabularMDP:
    """A lower price brings more customers to a queue."""

    def rows() -> Iterator[Row]:
        for s in range(buffer + 1):
            for action, (arrival, price) in enumerate(((0, 0), (0.2, 9), (0.35, 7), (0.5, 5))):
                yield s, action, min(s + 1, buffer), arrival, price * (s < buffer) - 0.1 * s
                yield s, action, max(s - 1, 0), service, -0.1 * s
                yield s, action, s, 1 - arrival - service, -0.1 * s

    return model(rows())


def forked(mdp: TabularMDP, stay: float = 0, noise: float = 0) -> TabularMDP:
    """Make a model sticky, or its rewards noisy."""
    states, actions = mdp.transition_pairs()
    share = stay or 0.5
    return TabularMDP.from_transitions(
        np.tile(states, 2),
        np.tile(actions, 2),
        np.r_[mdp.next_states, states if stay else mdp.next_states],
        np.r_[mdp.probabilities * (1 - share), mdp.probabilities * share],
        np.r_[mdp.rewards + noise, mdp.rewards - noise],
    )


def built_in() -> dict[str, TabularMDP]:
    return {
        name: four_queues_table() if name == "FourQueues" else toy_text(f"pilearn/{name}-v0")
        for name in PROBLEMS
    }


def long_horizons() -> dict[str, TabularMDP]:
    """The default agent's weak spot: a reward that lies hundreds of steps ahead."""
    return {
        "RiverSwim, 80 states": problems.river_swim(80),
        "RiverSwim, 10 states, idle 9 steps in 10": forked(problems.river_swim(10), stay=0.9),
        "Grid, 15×15": grid(15, 0.3, 2),
    }


def others() -> dict[str, TabularMDP]:
    """None of these, at these parameters, was used to tune the defaults."""
    return {
        "RiverSwim, 25 states": problems.river_swim(25),
        "Inventory": inventory(25, 8, 3, 6),
        "Gambler's ruin": gamblers_ruin(20, 0.45),
        "Grid, 10×10": grid(10, 0.2, 1),
        "Engine replacement": replacement(60, 14),
        "Queue pricing": pricing(40, 0.3),
        "Sticky Garnet": forked(problems.garnet(40, 4, 4, 11), stay=0.85),
        "Noisy Garnet": forked(problems.garnet(20, 8, 2, 12), noise=2),
        "FrozenLake, random 8×8": toy_text("FrozenLake-v1", desc=generate_random_map(8, seed=3)),
        "Rainy Taxi": toy_text("Taxi-v4", is_rainy=True),
    }
