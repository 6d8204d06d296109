"""Held-out problems for judging the report. No agent was run in choosing them or their numbers.

The kinds are the textbooks', and the numbers are ours. A problem's `outcomes(*state, action)` lists
`(probability, next_state, reward)`, to which `terminated` may be added. Listing none bars the
action. States fill a grid, and a move off it stops at the edge.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import gymnasium as gym
import numba
import numpy as np
from scipy import stats

from pilearn_gym import SimulatorEnv, TabularMDP


class Case(NamedTuple):
    """The truth, its objective, and the form in which a user would bring it, if not as a table.

    `unbounded` is a maker of the env with no cap, and the (S, d) observations of `mdp`'s states.
    """

    mdp: TabularMDP
    gamma: float | None = None
    simulator: Callable[[], SimulatorEnv] | None = None
    unbounded: tuple[Callable[[], gym.Env], np.ndarray] | None = None


class UnboundedEnv(gym.Env):
    """`move(*state, action, rng)` gives the next state and the reward. It starts at the origin."""

    def __init__(self, move, floor, n_axes, n_actions):
        self.observation_space = gym.spaces.Box(floor, np.inf, (n_axes,), np.int64)
        self.action_space, self.move = gym.spaces.Discrete(n_actions), move

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = (0,) * self.observation_space.shape[0]
        return np.array(self.state, np.int64), {}

    def step(self, action):
        self.state, reward = self.move(*self.state, int(action), self.np_random)
        return np.array(self.state, np.int64), float(reward), False, False, {}


def _model(shape, start, states, actions, targets, chances, rewards, ends) -> TabularMDP:
    targets = np.ravel_multi_index(tuple(targets), shape, mode="clip")
    first = 0 if start is None else int(np.ravel_multi_index(start, shape))
    return TabularMDP.from_transitions(
        states, actions, targets, chances, rewards, terminated=ends, start=first
    )


def table(outcomes, shape, n_actions, start=None) -> TabularMDP:
    rows = [
        (number, action, target, chance, reward, any(ends))
        for number, state in enumerate(np.ndindex(shape))
        for action in range(n_actions)
        for chance, target, reward, *ends in outcomes(*state, action)
    ]
    states, actions, targets, *rest = map(np.array, zip(*rows, strict=True))
    return _model(shape, start, states, actions, targets.T, *rest)


def array_table(outcomes, shape, n_actions, start=None) -> TabularMDP:
    """Like `table`, but `outcomes` takes all pairs at once, and bars one by probabilities of 0."""
    *state, actions = np.indices((*shape, n_actions)).reshape(len(shape) + 1, -1)
    numbers = np.ravel_multi_index(tuple(state), shape)
    blocks = [
        np.broadcast_arrays(numbers, actions, *target, chance, reward, ends[0] if ends else False)
        for chance, target, reward, *ends in outcomes(*state, actions)
    ]
    states, actions, *targets, chances, rewards, ends = map(np.hstack, zip(*blocks, strict=True))
    return _model(shape, start, states, actions, targets, chances, rewards, ends)


def simulated(mdp, simulate, gamma=None) -> Case:
    sizes = mdp.n_states, mdp.n_actions
    return Case(mdp, gamma, partial(SimulatorEnv, simulate, *sizes, start=mdp.start, mask=mdp.mask))


def uncapped(move, noise, draw, n_actions, low, high) -> Case:
    """`move(*state, action, w)` is driven by a w that `noise` tabulates and `draw(rng)` draws.

    Only the table is cut off, at `low` and `high`. Where acting at random is unstable, its value
    there depends on the cut, so judge a policy by its cost relative to the optimum too.
    """
    shape = tuple(np.subtract(high, low) + 1)

    def outcomes(*pair):
        state = np.add(pair[:-1], low).tolist()
        for w, chance in noise:
            target, reward = move(*state, pair[-1], w)
            yield chance, [x - least for x, least in zip(target, low, strict=True)], reward

    def step(*arguments):
        return move(*arguments[:-1], draw(arguments[-1]))

    mdp = table(outcomes, shape, n_actions, tuple(np.negative(low)))
    observations = np.array(list(np.ndindex(shape))) + low
    make = partial(UnboundedEnv, step, -np.inf if any(low) else 0, len(low), n_actions)
    return Case(mdp, unbounded=(make, observations))


def _likely(chances):
    return [(k, chance) for k, chance in enumerate(chances.tolist()) if chance > 1e-14]


@cache
def binomial(n, p):
    return _likely(stats.binom.pmf(np.arange(n + 1), n, p))


def coin(p):
    return (1, p), (0, 1 - p)


def joint(*laws):
    """List independent variables' values, followed by their probability."""
    for parts in itertools.product(*laws):
        yield *(value for value, _ in parts), math.prod(chance for _, chance in parts)


def rounded(x):
    """Round at random, keeping the mean. `x` may be an array."""
    whole = np.floor(x).astype(int)
    return (whole + 1, x - whole), (whole, 1 - (x - whole))


# Rare events


def spare_transformers() -> Case:
    """Order spares for five substations, or sell one. One burns out at 3e-3 a week, 1e-2 if hot."""

    def outcomes(stock, ordered, hot, action):  # a stock below 3 leaves substations dark
        buy, sell = action == 1, action == 2
        if not (buy and (ordered == 3 or stock + ordered >= 7)) and not (sell and stock <= 3):
            cost = 30 * buy - 18 * sell + 0.08 * max(stock - 3, 0) + 14 * max(3 - stock, 0)
            laws = coin((0.003, 0.01)[hot]), coin(0.04 * ordered), coin((0.025, 0.075)[hot])
            for burns, comes, turns, chance in joint(*laws):
                after = stock - sell - burns + comes, ordered + buy - comes, hot ^ turns
                yield chance, after, -cost

    return Case(table(outcomes, (8, 4, 2), 3, (3, 0, 0)))


def avalanche_control() -> Case:
    """Keep a pass open, close it, or blast the slope. Snow slides at 5e-4 to 1e-2, by its load."""

    def outcomes(load, storm, action):
        slide, tolls = 0.0005 * 20 ** (load / 14), (1, 0, -5 - 4 * storm)[action]
        falls = ((-1, 0.15), (0, 0.85)) if not storm else ((0, 0.3), (1, 0.45), (2, 0.25))
        for turns, weight in coin((0.07, 0.25)[storm]):
            yield weight * slide, (0, storm ^ turns), tolls - (260 if action == 0 else 8)
            for fall, cleared, chance in joint(falls, coin(0.75 * (action == 2))):
                after = load // 4 if cleared else load + fall
                yield weight * (1 - slide) * chance, (after, storm ^ turns), tolls

    return Case(table(outcomes, (15, 2), 3))


def tax_evasion() -> Case:
    """Hide none, some or much of a month's takings. An audit, at 1e-2 or less, fines arrears."""

    def outcomes(arrears, marked, hidden):
        if (owed := arrears + hidden) < 40:
            audit, kept = 0.003 + 0.002 * hidden + 0.003 * marked, 2 + (0, 0.5, 0.85)[hidden]
            yield audit, (0, int(marked or owed > 0)), kept - 2 * owed - 0.04 * owed**2
            for lapses, forgiven, chance in joint(coin(owed / 45), coin(0.01)):
                yield (1 - audit) * chance, (owed - lapses, marked - forgiven), kept

    return Case(table(outcomes, (40, 2), 3), 0.995)


def software_release() -> Case:
    """Test any of three modules for an hour, or ship. A bug turns up at 1e-2 an hour or less."""
    rates, damages = (0.0025, 0.0015, 0.002), (34, 80, 22)

    def outcomes(*pair):
        *bugs, module = pair
        if module == 3:
            yield 1, bugs, 300 - float(np.dot(bugs, damages)), True
        elif bugs[module]:
            for found, chance in coin(rates[module] * bugs[module]):
                after = [n - found * (k == module) for k, n in enumerate(bugs)]
                yield chance, after, -0.1 - 2 * found

    return Case(table(outcomes, (5, 4, 6), 4, (4, 3, 5)), 1)


def hazmat_route() -> Case:
    """Drive a tanker across a city. It spills at 5e-4 to 6e-3 a block, by road and by rain."""
    zones = "0011100", "0122210", "1233321", "1233321", "0122210", "0011100"

    def outcomes(y, x, rain, heading):
        y, x = y + (-1, 1, 0, 0)[heading], x + (0, 0, -1, 1)[heading]
        if 0 <= y < 6 and 0 <= x < 7:
            zone = int(zones[y][x])
            spill, delay = 0.0005 * (1 + zone) * (1 + 2 * rain), (1.6, 1.3, 1, 0.7)[zone]
            yield spill, (y, x, rain), -(100, 200, 450, 900)[zone], True
            for turns, chance in coin((0.08, 0.15)[rain]):
                yield (1 - spill) * chance, (y, x, rain ^ turns), -delay, (y, x) == (3, 6)

    return Case(table(outcomes, (6, 7, 2), 4, (2, 0, 0)), 1)


# Many draws a step


@numba.njit
def _weed_step(seeds, treatment, rng):
    dormant, weeds = 0, 0
    for _ in range(seeds):
        luck = rng.random()
        dormant += luck >= 0.5
        weeds += luck < (0.3, 0.12, 0.03)[treatment]
    shed = 3 * weeds + (rng.random() < 0.6)
    return min(dormant + shed, 79), 10 / (1 + 0.06 * weeds) - (0.0, 1.0, 2.6)[treatment]


def weed_seed_bank() -> Case:
    """Leave, hoe or spray a field. Each of up to 79 seeds may rot, lie dormant or sprout."""

    def outcomes(seeds, treatment):
        for dormant, blown, weight in joint(binomial(seeds, 0.5), coin(0.6)):
            for weeds, chance in binomial(seeds - dormant, (0.6, 0.24, 0.06)[treatment]):
                harvest = 10 / (1 + 0.06 * weeds) - (0, 1, 2.6)[treatment]
                yield weight * chance, (dormant + 3 * weeds + blown,), harvest

    return simulated(table(outcomes, (80,), 3, (30,)), _weed_step, 0.95)


def appointment_backlog() -> Case:
    """Open 8 to 18 slots a day. Each of 45 patients may book, and long waits breed no-shows."""
    slots, wages = (8, 11, 14, 18), (4, 6, 9.5, 15.5)

    def day(backlog, rota, seen, booked):
        after = backlog - seen + booked
        return min(after, 69), seen - wages[rota] - 0.05 * backlog - 2 * max(after - 69, 0)

    def outcomes(backlog, rota):
        shows = binomial(min(backlog, slots[rota]), 0.93 - 0.003 * backlog)
        for seen, booked, chance in joint(shows, binomial(45, 0.21)):
            after, reward = day(backlog, rota, seen, booked)
            yield chance, (after,), reward

    def simulate(backlog, rota, rng):
        seen = int((rng.random(min(backlog, slots[rota])) < 0.93 - 0.003 * backlog).sum())
        return day(backlog, rota, seen, int((rng.random(45) < 0.21).sum()))

    return simulated(table(outcomes, (70,), 4, (20,)), simulate)


def street_lamps() -> Case:
    """Wait, change the dead lamps, or change all 24. Each sound lamp may age, each old one die."""

    def visit(old, dead, crew):
        cost = (0.5 * dead, 5 + 0.9 * dead, 19)[crew]
        return old * (crew < 2), dead * (crew == 0), -cost

    def outcomes(old, dead, crew):
        old, dead, reward = visit(min(old, 24 - dead), dead, crew)
        for aged, died, chance in joint(binomial(24 - old - dead, 0.05), binomial(old, 0.09)):
            yield chance, (old + aged - died, dead + died), reward

    def simulate(state, crew, rng):
        old, dead = divmod(state, 25)
        old, dead, reward = visit(min(old, 24 - dead), dead, crew)
        luck = rng.random(24 - dead)
        aged, died = int((luck[old:] < 0.05).sum()), int((luck[:old] < 0.09).sum())
        return 25 * (old + aged - died) + dead + died, reward

    return simulated(table(outcomes, (25, 25), 3), simulate)


def captive_breeding() -> Case:
    """Release birds from an aviary, catch some, or trap predators. Each bird may breed or die."""

    def season(wild, caged, action):
        freed = (0, min(caged, 3), -min(wild, 2), 0)[action]
        reward = 2 * math.sqrt(wild) - 0.08 * caged - (0, 0.4, 0.8, 2.2)[action]
        return min(wild + freed, 27), min(caged - freed, 9), (0.74, 0.86)[action == 3], reward

    def outcomes(wild, caged, action):
        wild, caged, survival, reward = season(wild, caged, action)
        flock = np.convolve(*(stats.binom.pmf(range(wild + 1), wild, p) for p in (survival, 0.19)))
        for after, hatched, chance in joint(_likely(flock), binomial(caged, 0.22)):
            yield chance, (after, caged + hatched), reward

    def simulate(state, action, rng):
        wild, caged, survival, reward = season(*divmod(state, 10), action)
        after = int((rng.random(wild) < survival).sum() + (rng.random(wild) < 0.19).sum())
        return 10 * min(after, 27) + min(caged + int((rng.random(caged) < 0.22).sum()), 9), reward

    return simulated(table(outcomes, (28, 10), 4, (8, 0)), simulate, 0.96)


def siege() -> Case:
    """Storm a fort in a board game, shell it, bring up troops or retire. Each piece rolls a die."""
    hits, replies = (1 / 3, 1 / 18, 0, 0), (1 / 2, 1 / 12, 1 / 12, 0)

    def turn(troops, guards, order, felled, lost):
        troops, guards = max(troops - lost, 0), max(guards - felled, 0)
        over = order == 3 or troops == 0 or guards == 0
        reward = 32 * (guards == 0 < troops) - lost - (0.4, 1.1, 1.6, 0)[order]
        return min(troops + 3 * (order == 2), 29), guards, reward, over

    def outcomes(troops, guards, order):
        rolls = binomial(troops, hits[order]), binomial(guards, replies[order])
        for felled, lost, chance in joint(*rolls):
            *after, reward, over = turn(troops, guards, order, felled, lost)
            yield chance, after, reward, over

    def simulate(state, order, rng):
        troops, guards = divmod(state, 15)
        felled = int((rng.random(troops) < hits[order]).sum())
        lost = int((rng.random(guards) < replies[order]).sum())
        troops, guards, reward, over = turn(troops, guards, order, felled, lost)
        return 15 * troops + guards, reward, over

    return simulated(table(outcomes, (30, 15), 4, (13, 14)), simulate, 1)


# Unbounded states


def remote_estimation() -> Case:
    """A monitor's error walks at random. Stay silent, or report by a lossy link or a sure one."""

    def move(error, link, luck):
        kick, fade = divmod(luck, 5)
        after = 0 if link == 2 or (link == 1 and fade < 2) else error
        return (after + (-2, -1, -1, 0, 0, 1, 1, 2)[kick],), -0.1 * after**2 - (0, 1.2, 4)[link]

    noise = [(luck, 1 / 40) for luck in range(40)]
    return uncapped(move, noise, lambda rng: int(rng.integers(40)), 3, [-40], [40])


def job_shop_pricing() -> Case:
    """Quote one of three prices for an order of 1 to 3 days' work, or decline. Backlog costs."""

    def move(backlog, quote, luck):
        budget, size = divmod(luck, 3)
        won = (size + 1) * (budget < (9, 6, 3, 0)[quote])
        return (max(backlog + won - 1, 0),), won * (2, 3, 3.8, 0)[quote] - 0.07 * backlog

    noise = [(luck, 1 / 30) for luck in range(30)]
    return uncapped(move, noise, lambda rng: int(rng.integers(30)), 4, [0], [119])


def joint_replenishment() -> Case:
    """Order a pallet of either of two goods, or of both on one lorry. Shortages are backordered."""

    def move(first, second, order, demand):
        first, second = first + 6 * (order & 1) - demand[0], second + 4 * (order >> 1) - demand[1]
        held, short = 0.1 * max(first, 0) + 0.15 * max(second, 0), min(first, 0) + min(second, 0)
        return (first, second), 0.9 * short - held - (0, 4, 3.8, 4.8)[order]

    def draw(rng):
        return int(rng.binomial(3, 0.35)), int(rng.binomial(2, 0.3))

    noise = [((a, b), chance) for a, b, chance in joint(binomial(3, 0.35), binomial(2, 0.3))]
    return uncapped(move, noise, draw, 4, [-16, -14], [20, 18])


def assemble_to_order() -> Case:
    """Run either or both of two parts lines. A kit takes one of each part; a spare, the first."""

    def move(frames, motors, lines, event):
        kit, spare = event < 5 and frames > 0 and motors > 0, event in (5, 6) and frames > 0
        frame, motor = lines & 1 and 7 <= event < 15, lines >> 1 and event >= 15
        reward = 11 * kit + 4 * spare - 2 * frame - 3 * motor - 0.04 * frames - 0.06 * motors
        return (frames + frame - kit - spare, motors + motor - kit), reward

    noise = [(event, 1 / 22) for event in range(22)]
    return uncapped(move, noise, lambda rng: int(rng.integers(22)), 4, [0, 0], [29, 29])


def coding_relay() -> Case:
    """A relay holds packets going east and west. One broadcast carries up to 1 or 3 of each."""

    def move(east, west, power, luck):
        sent = (0, 1, 3)[power] * (luck[2] > 0)
        east, west = max(east - sent, 0), max(west - sent, 0)
        return (east + luck[0], west + luck[1]), -0.12 * east - 0.2 * west - (0, 1, 2.7)[power]

    def draw(rng):
        return int(rng.binomial(2, 0.3)), int(rng.binomial(2, 0.2)), int(rng.random() < 0.85)

    noise = [(w, chance) for *w, chance in joint(binomial(2, 0.3), binomial(2, 0.2), coin(0.85))]
    return uncapped(move, noise, draw, 3, [0, 0], [33, 29])


# Absorbing failures and terminal states


def run_chase() -> Case:
    """Score 26 off 15 balls with three wickets in hand. Block, work the ball about, or slog."""
    outs = 0.015, 0.06, 0.2
    scores = (
        ((0, 0.45), (1, 0.5), (2, 0.05)),
        ((0, 0.2), (1, 0.42), (2, 0.23), (4, 0.15)),
        ((0, 0.27), (1, 0.15), (2, 0.1), (4, 0.26), (6, 0.22)),
    )

    def outcomes(ball, fallen, runs, stroke):
        out = outs[stroke] * (1 + 0.3 * fallen)
        yield out, (ball + 1, fallen + 1, runs), 0, ball == 14 or fallen == 2
        for hit, chance in scores[stroke]:
            won = runs + hit >= 26
            yield (1 - out) * chance, (ball + 1, fallen, runs + hit), int(won), won or ball == 14

    return Case(table(outcomes, (15, 3, 26), 3), 1)


def startup_runway() -> Case:
    """Sell, build, or raise money. Traction pays the bills; bankruptcy absorbs as time goes on."""

    def outcomes(cash, traction, action):
        if cash == 0:
            yield 1, (0, 0), 0
        else:
            flow = 0.3 * traction * (1, 0.6, 0.5)[action] - (0.9, 1.6, 1)[action]
            funded = coin((action == 2) * (0.12 + 0.03 * traction))
            grows = (1, (0.05, 0.4, 0)[action]), (-1, 0.12), (0, (0.83, 0.48, 0.88)[action])
            for after, deal, step, chance in joint(rounded(cash + flow), funded, grows):
                payout = max(after + 10 * deal - 29, 0) - 12 * deal
                yield chance, (after + 10 * deal, traction + step), payout

    return Case(table(outcomes, (30, 12), 3, (12, 1)), 0.98)


def road_trip() -> Case:
    """Drive an electric car 30 legs, fast or slowly, or charge. A flat battery means a tow."""
    waits = {5: 2.0, 11: 3.2, 14: 1.6, 21: 2.6, 26: 3.6}

    def outcomes(leg, charge, action):
        if action < 2:
            climb = 0.6 * math.sin(leg / 3)
            for extra, chance in binomial(2, 0.3 + 0.2 * action + 0.3 * climb):
                left = charge - 1 - action - extra
                cost = (7, 3.5)[action] + (120 + 7 * (29 - leg)) * (left < 0)
                yield chance, (leg + 1, left), -cost, left < 0 or leg == 29
        elif leg in waits and charge < 31:
            yield 1, (leg, charge + (3 if charge < 18 else 1)), -2 * waits[leg]

    return Case(table(outcomes, (30, 32), 3, (0, 24)), 1)


def copper_mine() -> Case:
    """Work a mine, mothball it or abandon it, as the price wanders. The ore runs out."""

    def outcomes(ore, price, running, action):
        if action == 2:
            yield 1, (ore, price, running), -3, True
        else:
            margin = 0.55 * 1.16**price - 1.9 + 0.03 * ore
            reward = 3 * margin - 2.5 * (1 - running) if action else -0.2 - running
            drifts = (-1, 0.16 + 0.012 * price), (0, 0.512), (1, 0.328 - 0.012 * price)
            for drift, dug, chance in joint(drifts, coin(0.5 * action)):
                spent = ore < dug
                yield chance, (ore - dug, price + drift, action), reward - 3 * spent, spent

    return Case(table(outcomes, (20, 15, 2), 3, (19, 5, 0)), 0.97)


# Slowly mixing, periodic, deterministic and masked


def deep_sea_treasure() -> Case:
    """Steer a submarine from its tender to a wreck, and start again. Far wrecks hold more."""
    floors = 1, 2, 3, 3, 5, 5, 6, 8, 8, 10, 11, 12
    hoards = 1, 2.5, 5, 5.5, 10, 11, 14, 19, 20, 27, 33, 52

    def outcomes(x, depth, heading):
        for swept, chance in coin(0.12):
            across = min(max(x + (0, 0, -1, 1)[heading] - swept, 0), 11)
            down = max(depth + (-1, 1, 0, 0)[heading], 0)
            if down == floors[across]:
                yield chance, (0, 0), hoards[across] - 0.2
            else:
                yield chance, (across, down) if down < floors[across] else (x, depth), -0.2

    return Case(table(outcomes, (12, 12), 4))


def gas_storage() -> Case:
    """Fill a cavern, hold, or draw on it. Prices follow the seasons and the market. Period 24."""

    def outcomes(phase, level, market, action):
        flow = (0, 2 if level < 8 else 1, -1, -3 if level > 7 else -2)[action]
        if 0 <= level + flow <= 16:
            price = (3 + 0.7 * math.cos(2 * math.pi * phase / 24)) * (0.8, 1, 1.3)[market]
            reward = -flow * price - 0.06 * flow**2 - 0.004 * level
            for drift, chance in ((-1, 0.1), (0, 0.8), (1, 0.1)):
                yield chance, ((phase + 1) % 24, level + flow, market + drift), reward

    return Case(table(outcomes, (24, 17, 3), 4, (6, 0, 1)))


def sokoban() -> Case:
    """Push a crate through a storeroom to its bay. In a corner it is stuck. Deterministic."""
    room = "...#...", ".......", ".#.##..", "...#..#", "#......"
    cells = [(y, x) for y, row in enumerate(room) for x, mark in enumerate(row) if mark == "."]

    def outcomes(porter, crate, heading):
        (y, x), (dy, dx) = cells[porter], ((-1, 0), (1, 0), (0, -1), (0, 1))[heading]
        step = y + dy, x + dx
        rest = (y + 2 * dy, x + 2 * dx) if step == cells[crate] else cells[crate]
        if step in cells and rest in cells:
            done = rest == (3, 5)
            yield 1, (cells.index(step), cells.index(rest)), 10 * done - 0.05, done
        else:
            yield 1, (porter, crate), -0.05

    return Case(table(outcomes, (len(cells),) * 2, 4, (0, cells.index((3, 2)))), 0.98)


def product_wheel() -> Case:
    """Make one of three paints on one line, or idle. A changeover takes a step. Deterministic."""
    washes = (0, 1, 1.5), (3, 0, 1), (4.5, 2.5, 0)

    def outcomes(*pair):
        *stocks, colour, action = pair
        switch = action not in (colour, 3)
        if action == colour:
            stocks[colour] += (5, 6, 4)[colour]
        if max(stocks) <= (7 if action == colour else 6):
            lost = sum(margin for n, margin in zip(stocks, (2, 3, 1.4), strict=True) if n == 0)
            cost = lost + 0.06 * sum(stocks) + (washes[colour][action] if switch else 0)
            yield 1, (*(n - 1 for n in stocks), action if switch else colour), -cost

    return Case(table(outcomes, (7, 7, 7, 3), 4))


def channel_allocation() -> Case:
    """Give a call one of two channels, or block it. Neighbours among five cells cannot share."""
    layouts = [used for used in range(32) if not used & used >> 1]
    calls, fees = (0.09, 0.14, 0.12, 0.14, 0.06), (1, 1.2, 2, 0.8, 1.5)

    def outcomes(first, second, caller, channel):  # caller 5 is nobody, and channel 2 blocks
        used, reward = [layouts[first], layouts[second]], 0
        if channel < 2:
            if caller == 5 or used[channel] & 7 << caller >> 1:
                return
            used[channel], reward = used[channel] | 1 << caller, fees[caller]
        for cell, chance in enumerate(calls):
            yield chance, (*map(layouts.index, used), cell), reward
        for line, cell in np.ndindex(2, 5):
            after = [bits & ~((k == line) << cell) for k, bits in enumerate(used)]
            yield 0.045, (*map(layouts.index, after), 5), reward

    return Case(table(outcomes, (13, 13, 6), 3, (0, 0, 5)))


def soil_salinity() -> Case:
    """Grow melons or barley, leach the field, or drain it. Salt and groundwater creep up."""

    def outcomes(salt, water, use):
        crops = 3 - 0.17 * max(salt - 3, 0), 1.6 - 0.05 * max(salt - 10, 0), 0.4, -0.2
        salts = (0.05 + 0.012 * water, 0.01 + 0.008 * water, -0.3 + 0.025 * water, 0.02)[use]
        rises = (0.03, -0.01, 0.08, -0.15)[use]
        for saltier, higher, chance in joint(rounded(salt + salts), rounded(water + rises)):
            yield chance, (saltier, higher), crops[use] - 0.03 * water

    return Case(table(outcomes, (24, 10), 4, (16, 6)))


def tiny_2048() -> Case:
    """Slide and merge tiles on a board of 2 by 2. Only a move that shifts a tile is allowed."""
    lanes = ((0, 1), (2, 3)), ((1, 0), (3, 2)), ((0, 2), (1, 3)), ((2, 0), (3, 1))

    def slide(board, direction):
        after, score = list(board), 0
        for front, back in lanes[direction]:
            if not board[front]:
                after[front], after[back] = board[back], 0
            elif board[front] == board[back]:
                after[front], after[back], score = board[back] + 1, 0, score + 2 * 2 ** board[back]
        return after, score

    def outcomes(*pair):
        *board, direction = pair
        after, score = slide(board, direction)
        if after != board:
            gaps = [(k, 1 / after.count(0)) for k in range(4) if not after[k]]
            for gap, four, chance in joint(gaps, coin(0.25)):
                dealt = [*after[:gap], 1 + four, *after[gap + 1 :]]
                yield chance, dealt, score, all(slide(dealt, way)[0] == dealt for way in range(4))
        elif all(slide(board, way)[0] == board for way in range(4)):
            yield 1, board, 0, True

    return Case(table(outcomes, (6,) * 4, 4, (1, 0, 0, 1)), 1)


# Above 20,000 states


def pit_stops() -> Case:
    """Nurse the tyres, push, or stop for softs, hards or wets, in a race of 64 laps with rain."""

    def outcomes(lap, wear, tyre, rain, action):
        stop, push = action > 1, action == 1
        wear, tyre = np.where(stop, 0, wear), np.where(stop, action - 2, tyre)
        grip = np.where(tyre == 2, 4.5 - 0.9 * rain, 0.8 * tyre + 1.1 * rain**2)
        lost = grip + 0.0022 * wear**2 + 19 * stop - 0.6 * push
        rate = np.array([2.3, 1.2, 1.6])[tyre] * (1 + 0.6 * push)
        skies = (-1, 0.08), (0, 0.88), (1, 0.04)
        for worn, turn, chance in joint(rounded(wear + rate), skies):
            yield chance, (lap + 1, worn, tyre, rain + turn), -lost, lap == 63

    return Case(array_table(outcomes, (64, 48, 3, 4), 5), 1)


def ball_and_beam() -> Case:
    """Tilt a beam to bring a ball to its middle and keep it there. The ball may roll off."""

    def outcomes(place, speed, tilt, turn):
        angle = np.clip(tilt + turn - 1, 0, 10)
        pace = 0.98 * (speed - 16) + 0.35 * (angle - 5)
        reward = np.exp(-(((place - 45) / 12) ** 2)) - 0.02 * (turn != 1)
        for at, after, chance in joint(rounded(place + 0.25 * pace), rounded(pace + 16)):
            falls = (at < 0) | (at > 90)
            yield chance, (at, after, angle), reward - 10 * falls, falls

    return Case(array_table(outcomes, (91, 33, 11), 3, (12, 16, 5)), 0.99)


def dual_sourcing() -> Case:
    """Order 0, 4 or 8 units by sea, due in five weeks, and perhaps 5 by air, due at once."""

    def outcomes(stock, *rest):
        due, *afloat, action = rest
        air, sea = divmod(action, 3)
        for demand, chance in binomial(11, 0.4):
            net = stock - 35 + 4 * due + 5 * air - demand
            cost = 4 * sea + 9 * air + 0.12 * np.maximum(net, 0) + 1.8 * np.maximum(-net, 0)
            yield chance, (net + 35, *afloat, sea), -cost

    return Case(array_table(outcomes, (100, 3, 3, 3, 3, 3), 6, (40, 0, 0, 0, 0, 0)))


def factor_demand() -> Case:
    """A firm buys or sells plant, hires or fires, as its productivity drifts. Changes cost."""

    def outcomes(plant, staff, shock, action):
        bought = np.maximum(np.array([0, 8, -5, 0, 0])[action], -plant)
        hired = np.maximum(np.array([0, 0, 0, 2, -1])[action], -staff)
        sales = 0.62 * 1.09**shock * (plant + 1) ** 0.3 * (staff + 1) ** 0.5
        spent = np.where(bought > 0, 0.3, 0.18) * bought + np.array([0, 0.5, 0.2, 0.7, 0.4])[action]
        drifts = (-1, 0.02 * shock), (0, 0.84), (1, 0.02 * (8 - shock))
        laws = rounded(0.975 * plant + bought), coin(0.008 * staff), drifts
        for kept, quits, drift, chance in joint(*laws):
            yield chance, (kept, staff + hired - quits, shock + drift), sales - 0.35 * staff - spent

    return Case(array_table(outcomes, (130, 28, 9), 5, (10, 2, 4)), 0.97)


def storm_tanks() -> Case:
    """Open a gate between two sewer tanks, and run the lower one's pump. Overflows pollute."""

    def outcomes(upper, lower, rain, action):
        gate, pump = divmod(action, 2)
        passed = np.minimum(np.array([1, 6])[gate], upper)
        skies = (-1, np.array([0, 0.2, 0.3])[rain]), (1, np.array([0.05, 0.15, 0])[rain])
        skies += ((0, 1 - skies[0][1] - skies[1][1]),)
        for burst, turn, chance in joint(binomial(3, 0.5), skies):
            above = upper - passed + rain * (1 + 2 * burst)
            below = lower + passed + rain * burst - (1 + 4 * pump)
            spilt = 2 * np.maximum(above - 109, 0) + 0.8 * np.maximum(below - 89, 0)
            cost = spilt + 0.6 * pump + 0.002 * (upper + lower)
            yield chance, (above, below, rain + turn), -cost

    return Case(array_table(outcomes, (110, 90, 3), 4))


def _by_name(*makers: Callable[[], Case]) -> dict[str, Callable[[], Case]]:
    return {maker.__name__.replace("_", " "): maker for maker in makers}


SMALL = _by_name(
    *(spare_transformers, avalanche_control, tax_evasion, software_release, hazmat_route),
    *(weed_seed_bank, appointment_backlog, street_lamps, captive_breeding, siege),
    *(remote_estimation, job_shop_pricing, joint_replenishment, assemble_to_order, coding_relay),
    *(run_chase, startup_runway, road_trip, copper_mine),
    *(deep_sea_treasure, gas_storage, sokoban, product_wheel, channel_allocation),
    *(soil_salinity, tiny_2048),
)
LARGE = _by_name(pit_stops, ball_and_beam, dual_sourcing, factor_demand, storm_tanks)
