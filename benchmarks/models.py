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


def six_arms() -> TabularMDP:
    """Strehl and Littman's hub and six rooms: the best room is the hardest to get into."""
    chances, prizes = (1, 0.15, 0.1, 0.05, 0.03, 0.01), (50, 133, 300, 800, 1660, 6000)

    def rows() -> Iterator[Row]:
        for arm, (chance, prize) in enumerate(zip(chances, prizes, strict=True)):
            yield from ((0, arm, arm + 1, chance, 0), (0, arm, 0, 1 - chance, 0))
            for action in range(6):
                stays = action != 4 if arm == 0 else action == arm
                yield arm + 1, action, (arm + 1) * stays, 1, prize * stays

    return model(rows())


def ring(n_states: int, slip: float, seed: int) -> TabularMDP:
    """Nearly periodic: go round one or two places at a time, for random prizes."""
    prizes = np.random.default_rng(seed).random((n_states, 2))
    return model(
        (s, a, (s + (a + 1) * moves) % n_states, chance, prizes[s, a])
        for s, a in np.ndindex(n_states, 2)
        for moves, chance in ((1, 1 - slip), (0, slip))
    )


def clusters(n_states: int, branching: int, crossing: float, seed: int) -> TabularMDP:
    """Two densely linked halves, of which one pays more. Actions differ in crossing over."""
    rng = np.random.default_rng(seed)

    def rows() -> Iterator[Row]:
        for half, s, a in np.ndindex(2, n_states // 2, 3):
            state, reward = 2 * s + half, 0.5 * half + 0.5 * rng.random()
            leaving = 2 * crossing * rng.random()
            yield state, a, 2 * rng.integers(n_states // 2) + 1 - half, leaving, reward
            for target in rng.integers(n_states // 2, size=branching):
                yield state, a, 2 * target + half, (1 - leaving) / branching, reward

    return model(rows())


def harvest(capacity: int, growth: float, collapse: float) -> TabularMDP:
    """Fish a stock that grows logistically, and now and then collapses."""

    def rows() -> Iterator[Row]:
        for s, effort in np.ndindex(capacity + 1, 5):
            left = s - s * effort // 6
            mean = 0.3 + left + growth * left * (1 - left / capacity)
            chances = stats.binom.pmf(np.arange(capacity + 1), capacity, min(mean / capacity, 1))
            for target, chance in enumerate(chances):
                yield s, effort, target, chance * (1 - collapse), s - left - 0.3 * effort
            yield s, effort, left // 5, collapse, s - left - 0.3 * effort

    return model(rows(), start=capacity // 2)


def routing(buffer: int, arrival: float, rates: tuple[float, float]) -> TabularMDP:
    """Send each job to one of two queues, or turn it away."""

    def outcomes(state: tuple[int, int], action: int) -> Iterator[tuple[Any, ...]]:
        x, y = state
        joined = min(x + (action == 0), buffer), min(y + (action == 1), buffer)
        yield arrival, joined, -x - y - 30 * (joined == state)
        yield rates[0], (max(x - 1, 0), y), -x - y
        yield rates[1], (x, max(y - 1, 0)), -x - y
        yield max(1 - arrival - sum(rates), 0), state, -x - y

    return TabularMDP.from_function(outcomes, (0, 0), range(3))


def parking(n_places: int, free: float) -> TabularMDP:
    """Take a free place, or drive on in the hope of a nearer one. It terminates."""

    def outcomes(state: tuple[int, bool], park: bool) -> Iterator[tuple[Any, ...]]:
        distance, is_free = state
        if (park and is_free) or distance == 0:
            yield 1, state, -distance if park and is_free else -2 * n_places, True
        else:
            yield from ((free, (distance - 1, True), 0), (1 - free, (distance - 1, False), 0))

    return TabularMDP.from_function(outcomes, (n_places, False), (False, True))


def lake(side: int, seed: int, **arguments: Any) -> TabularMDP:
    return toy_text("FrozenLake-v1", desc=generate_random_map(side, seed=seed), **arguments)


def built_in() -> dict[str, TabularMDP]:
    return {name: toy_text(f"pilearn/{name}-v0") for name in PROBLEMS}


def tuned_on() -> dict[str, TabularMDP]:
    """The problems that the defaults were chosen on."""
    return built_in() | {
        "RiverSwim, 25 states": problems.river_swim(25),
        "RiverSwim, 80 states": problems.river_swim(80),
        "RiverSwim, 10 states, idle 9 steps in 10": forked(problems.river_swim(10), stay=0.9),
        "Inventory": inventory(25, 8, 3, 6),
        "Gambler's ruin": gamblers_ruin(20, 0.45),
        "Grid, 10×10": grid(10, 0.2, 1),
        "Grid, 15×15": grid(15, 0.3, 2),
        "Engine replacement": replacement(60, 14),
        "Queue pricing": pricing(40, 0.3),
        "Sticky Garnet": forked(problems.garnet(40, 4, 4, 11), stay=0.85),
        "Noisy Garnet": forked(problems.garnet(20, 8, 2, 12), noise=2),
        "FrozenLake, random 8×8": lake(8, 3),
        "Rainy Taxi": toy_text("Taxi-v4", is_rainy=True),
        "Forest, 12 ages": problems.forest(12, 0.15),
        "SixArms": six_arms(),
        "Two clusters": clusters(60, 20, 0.02, 0),
    }


def held_out() -> dict[str, TabularMDP]:
    """No default was chosen on these. The first eight are of new kinds."""
    return {
        "Ring": ring(30, 0.05, 0),
        "Ring, long": ring(101, 0.2, 1),
        "Fishery": harvest(30, 0.6, 0.02),
        "Fishery, slow": harvest(50, 0.25, 0.01),
        "Routing": routing(10, 0.4, (0.35, 0.15)),
        "Routing, heavy": routing(15, 0.48, (0.3, 0.22)),
        "Parking": parking(30, 0.15),
        "Slippery cliff": toy_text("CliffWalking-v1", is_slippery=True),
        "FrozenLake 4×4": toy_text("FrozenLake-v1"),
        "FrozenLake, random 12×12": lake(12, 7),
        "RiverSwim, 150 states": problems.river_swim(150),
        "RiverSwim, 20 states, idle 4 steps in 5": forked(problems.river_swim(20), stay=0.8),
        "JumpRiverSwim, 12 states": problems.jump_river_swim(12, 0.02),
        "AccessControl, 20 servers": problems.access_control(20, (1, 3, 9), 0.03),
        "ServiceRate, heavy": problems.service_rate(100, 0.35, (0.3, 0.4, 0.5)),
        "Forest, 25 ages": problems.forest(25, 0.07),
        "Parking, crowded": parking(60, 0.04),
        "Dense Garnet": problems.garnet(40, 6, 40, 5),
        "Sparse Garnet": problems.garnet(200, 3, 2, 6),
        "Inventory, large orders": inventory(40, 20, 6, 15),
        "Gambler's ruin, favourable": gamblers_ruin(30, 0.52),
        "Engine replacement, dear": replacement(90, 40),
        "Queue pricing, slow": pricing(25, 0.15),
        "Two clusters, large": clusters(200, 12, 0.01, 1),
        "LostSales, geometric": toy_text("pilearn/LostSales-v0", penalty=9, demand="geometric"),
        "CrissCross IH": toy_text("pilearn/CrissCross-v0", regime="IH", cap=7),
    }
