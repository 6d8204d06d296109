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


@cache
def binomial_sum(n, p, m, q):
    return _likely(np.convolve(*map(stats.binom.pmf, (range(n + 1), range(m + 1)), (n, m), (p, q))))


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


def disk_scrubbing() -> Case:
    """Serve, or scrub a disk's bad sectors. If its mirror dies, at 2e-3, their data is lost."""

    def outcomes(bad, load, effort):
        earned = 1 - effort * (0.1 + 0.12 * load)
        yield 0.002, (0, load), earned - 10 - 45 * bad
        shifts = (-1, 0.1), (0, 0.8), (1, 0.1)
        laws = binomial(bad, (1, 0.92, 0.8)[effort]), coin(0.03 + 0.02 * load), shifts
        for left, new, shift, chance in joint(*laws):
            yield 0.998 * chance, (left + new, load + shift), earned

    return Case(table(outcomes, (14, 5), 3, (0, 2)))


def bank_run() -> Case:
    """Lend, hold, or sell loans for reserves. A run comes at 5e-4 to 1e-2, and forces a sale."""

    def outcomes(loans, nerves, action):
        if 0 <= (loans := loans + action - 1) <= 24:
            run, income = (0.0005, 0.003, 0.01)[nerves], 0.05 * loans - 0.25 * (action == 0)
            for withdrawn in (6, 10, 15):
                short = max(loans + withdrawn - 24, 0)
                yield run / 3, (loans - short, 2), income - 2 * short * (short + 3)
            moods = (-1, 0.04), (0, 0.945), (1, 0.015)
            for repaid, mood, chance in joint(coin(0.01 * loans), moods):
                yield (1 - run) * chance, (loans - repaid, nerves + mood), income

    return Case(table(outcomes, (25, 3), 3, (10, 0)), 0.995)


def pulling_the_goalie() -> Case:
    """Defend, play on, press or pull the goalie, one down in hockey. Goals come at 2e-3 to 3e-2."""
    rates = (0.002, 0.003), (0.005, 0.005), (0.007, 0.009), (0.013, 0.03)

    def outcomes(tick, score, tactic):
        ours, theirs = rates[tactic]
        for goal, chance in ((1, ours), (-1, theirs), (0, 1 - ours - theirs)):
            points = 1 + np.sign(score + goal - 4)
            yield chance, (tick + 1, score + goal), points * (tick == 89), tick == 89

    return Case(table(outcomes, (90, 8), 4, (0, 3)), 1)


def food_recall() -> Case:
    """Run a line, rinse it, or strip it down. A germ, at 3e-4 to 1e-2, recalls the whole lot."""

    def outcomes(lot, grime, action):
        if action == 0:
            germ = 0.0003 * 1.65**grime
            yield germ, (0, 0), -60 - 12 * lot
            for dirtier, chance in coin(0.2):
                yield (1 - germ) * chance, (lot + 1, grime + dirtier), 1
        else:
            yield 1, (lot, grime // 2) if action == 1 else (0, 0), (-0.5, -6)[action - 1]

    return Case(table(outcomes, (60, 8), 3))


def cell_handover() -> Case:
    """Stay with a mast or switch to the other. A call drops at 1e-4 to 1e-2, by its signal."""

    def fading(level):
        return (-1, 0.03 * level), (0, 0.67), (1, 0.03 * (11 - level))

    def outcomes(own, other, switch):
        own, other = (other, own) if switch else (own, other)
        drop = 0.01 * 0.66**own
        for dropped, one, two, chance in joint(coin(drop), fading(own), fading(other)):
            reward = 0.5 + 0.01 * own - 1.2 * switch - 150 * dropped
            yield chance, (own + one, other + two), reward

    return Case(table(outcomes, (12, 12), 2, (6, 5)))


# Many draws a step


def _hits(rng, n, p):
    return int((rng.random(n) < p).sum())


def mutation_rate() -> Case:
    """Set the mutation rate of a (1+1) search on OneMax. Each of 40 bits may flip."""
    rates = 1 / 40, 2 / 40, 4 / 40, 10 / 40

    def outcomes(ones, rate):
        for child, chance in binomial_sum(ones, 1 - rates[rate], 40 - ones, rates[rate]):
            yield chance, (max(ones, child),), -1, child >= 37

    def simulate(ones, rate, rng):
        child = ones - _hits(rng, ones, rates[rate]) + _hits(rng, 40 - ones, rates[rate])
        return min(max(ones, child), 36), -1, child >= 37

    return simulated(table(outcomes, (37,), 4, (8,)), simulate, 1)


def salvo_defence() -> Case:
    """Fire up to three shots at each drone of six raids. Each may launch, be hit, or do damage."""

    def outcomes(raid, shots, drones, salvo):
        if salvo * drones <= shots:
            laws = binomial(drones, 0.6 * 0.4**salvo), binomial(5, 0.55)
            for hits, coming, chance in joint(*laws):
                yield chance, (raid + 1, shots - salvo * drones, coming), -(hits**1.5), raid == 5

    def simulate(state, salvo, rng):
        (raid, shots), drones = divmod(state // 6, 25), state % 6
        through = int((rng.random((drones, salvo)) < 0.4).all(axis=1).sum())
        hits, coming = _hits(rng, through, 0.6), _hits(rng, 5, 0.55)
        after = (25 * min(raid + 1, 5) + shots - salvo * drones) * 6 + coming
        return after, -(hits**1.5), raid == 5

    return simulated(table(outcomes, (6, 25, 6), 4, (0, 24, 3)), simulate, 1)


def aphid_control() -> Case:
    """Wait, free ladybirds, or spray. Each of 30 plants may catch aphids or be cleared of them."""

    def odds(infested, ladybirds, action):
        stays = 0.95 * 0.9**ladybirds * (0.3 if action == 2 else 1)
        lives = (0.55 + 0.013 * infested) * (0.3 if action == 2 else 1)
        return stays, 0.02 + 0.012 * infested, lives, -0.2 * infested - (0, 1.8, 2.5)[action]

    def outcomes(infested, ladybirds, action):
        stays, spreads, lives, reward = odds(infested, ladybirds, action)
        laws = binomial_sum(infested, stays, 30 - infested, spreads), binomial(ladybirds, lives)
        for after, alive, chance in joint(*laws):
            yield chance, (after, alive + 3 * (action == 1)), reward

    def simulate(state, action, rng):
        infested, ladybirds = divmod(state, 10)
        stays, spreads, lives, reward = odds(infested, ladybirds, action)
        after = _hits(rng, infested, stays) + _hits(rng, 30 - infested, spreads)
        return 10 * after + min(_hits(rng, ladybirds, lives) + 3 * (action == 1), 9), reward

    return simulated(table(outcomes, (31, 10), 3, (3, 0)), simulate, 0.97)


def trial_recruitment() -> Case:
    """Keep, open or advertise a trial's sites. Each screens four patients, and may drop out."""

    def month(sites, plan):
        return (0.15, 0.15, 0.24)[plan], -4 - 0.5 * sites - (0, 7, 1 + 0.6 * sites)[plan]

    def outcomes(enrolled, sites, plan):
        consents, reward = month(sites, plan)
        for new, kept, chance in joint(binomial(4 * sites, consents), binomial(sites, 0.95)):
            yield chance, (enrolled + new, kept + 2 * (plan == 1)), reward, enrolled + new >= 60

    def simulate(state, plan, rng):
        enrolled, sites = divmod(state, 11)
        consents, reward = month(sites, plan)
        enrolled += _hits(rng, 4 * sites, consents)
        sites = min(_hits(rng, sites, 0.95) + 2 * (plan == 1), 10)
        return 11 * min(enrolled, 59) + sites, reward, enrolled >= 60

    return simulated(table(outcomes, (60, 11), 3, (0, 1)), simulate, 1)


def scooter_charging() -> Case:
    """Send no van, a small or a big one to swap batteries. Each of 36 scooters may be run flat."""
    hires, vans, costs = (0.1, 0.35, 0.6), (0, 8, 22), (0, 4, 8)

    def outcomes(charged, weather, van):
        ready = min(charged + vans[van], 36)
        for rides, sky, chance in joint(binomial(ready, hires[weather]), coin(0.3)):
            for flat, share in binomial(rides, 0.3):
                for after in range(3) if sky else (weather,):
                    weight = chance * share / (3 if sky else 1)
                    yield weight, (ready - flat, after), 0.6 * rides - costs[van]

    def simulate(state, van, rng):
        charged, weather = divmod(state, 3)
        ready = min(charged + vans[van], 36)
        rides = _hits(rng, ready, hires[weather])
        after = int(rng.integers(3)) if rng.random() < 0.3 else weather
        return 3 * (ready - _hits(rng, rides, 0.3)) + after, 0.6 * rides - costs[van]

    return simulated(table(outcomes, (37, 3), 3, (36, 1)), simulate)


# Unbounded states


def _uniform(n):
    """Give `uncapped` a w that is uniform below `n`."""
    return [(w, 1 / n) for w in range(n)], lambda rng: int(rng.integers(n))


def engine_replacement() -> Case:
    """Keep, overhaul or replace a bus engine. Its upkeep grows with the miles that it has run."""

    def move(miles, action, luck):
        miles = (miles, miles // 2, 0)[action]
        driven = (0, 0, 0, 1, 1, 1, 1, 1, 2, 3)[luck]
        return (miles + driven,), -0.03 * miles * (1 + driven) - (0, 7, 12)[action]

    return uncapped(move, *_uniform(10), 3, [0], [119])


def fading_channel() -> Case:
    """Send up to three packets a slot. Power grows with the rate, and as the channel fades."""

    def move(queue, fade, rate, luck):
        tick, burst = divmod(luck, 5)
        sent = min(queue, rate)
        after = queue - sent + (0, 0, 0, 1, 3)[burst], min(max(fade + (-1, 0, 0, 1)[tick], 0), 3)
        return after, -0.15 * queue - (2**sent - 1) * (0.25, 0.5, 1, 2.5)[fade]

    return uncapped(move, *_uniform(20), 4, [0, 0], [69, 3])


def technical_debt() -> Case:
    """Hack a ticket, do it properly, or refactor. Debt slows all work, and tickets pile up."""

    def move(tickets, debt, style, luck):
        arrival, effort = divmod(luck, 12)
        done = tickets > 0 and effort < (12, 7, 0)[style] / (1 + 0.08 * debt)
        owed = debt + (style == 0 and done) - (style == 2 and effort < 8) + (effort == 11)
        return (tickets - done + (arrival == 0), max(owed, 0)), -0.3 * tickets - 0.02 * debt

    return uncapped(move, *_uniform(36), 3, [0, 0], [44, 27])


def learning_curve() -> Case:
    """Build up to three aircraft a quarter. Know-how cuts their cost, and is slowly forgotten."""

    def move(skill, boom, built, luck):
        turn, forgets = divmod(luck, 6)
        lost = math.ceil(skill / 12) * (forgets < 3)
        margin = 8 + 3 * boom - 1.2 * built - 12 * (1 + skill) ** -0.3
        return (skill - lost + built, boom ^ (turn == 0)), built * margin

    return uncapped(move, *_uniform(48), 4, [0, 0], [149, 1])._replace(gamma=0.96)


def delta_hedging() -> Case:
    """Trade one or four lots, or none, against an option book's drifting delta, calm or stormy."""
    trades, shocks = (0, -1, 1, -4, 4), (-2, -1, -1, 0, 0, 1, 1, 2)

    def move(delta, stormy, order, luck):
        turn, shock = divmod(luck, 8)
        delta += trades[order]
        cost = 0.5 * (order > 0) + 0.25 * abs(trades[order]) + (0.015, 0.06)[stormy] * delta**2
        return (delta + shocks[shock] * (1 + stormy), stormy ^ (turn <= 2 * stormy)), -cost

    return uncapped(move, *_uniform(160), 5, [-40, 0], [40, 1])


# Absorbing failures


def currency_peg() -> Case:
    """Set the interest rate to defend a peg. High rates cost jobs; with no reserves, it breaks."""

    def outcomes(reserves, jobless, rate):
        if reserves == 0:
            yield 1, (0, 0), 0
            return
        flows = rounded(0.1 + 0.55 * rate - 0.15 * jobless)
        attacks = (1, 0.23), (0, 0.5), (-1, 0.23), (-4, 0.04)
        for flow, attack, idle, chance in joint(flows, attacks, rounded(0.8 * jobless + rate / 2)):
            after = reserves + flow + attack
            yield chance, (after, idle), 2 - 0.2 * jobless - 0.1 * rate - 20 * (after <= 0)

    return Case(table(outcomes, (30, 10), 4, (10, 3)), 0.98)


def dungeon_crawl() -> Case:
    """Fight, sneak, drink a potion, or go home with the loot. Death in the dungeon loses it all."""

    def outcomes(room, health, potions, action):
        if action == 3 or room == 12:
            if action == 3:
                yield 1, (room, health, potions), room**1.5, True
        elif action == 2:
            if potions:
                yield 1, (room, health + 7, potions - 1), 0
        else:
            wounds = binomial(4 + room // 2, 0.4) if action == 0 else ((0, 0.65), (4 + room, 0.35))
            for wound, found, chance in joint(wounds, coin(0.3 * (action == 0))):
                dead = wound > health
                yield chance, (room + 1, health - wound, potions + found), -5 * dead, dead

    return Case(table(outcomes, (13, 20, 4), 4, (0, 19, 1)), 1)


def mars_rover() -> Case:
    """Bask, drive or drill. Dust storms dim the panels, and a flat battery freezes the rover."""

    def outcomes(charge, site, storm, task):
        sun = binomial(3, (0.7, 0.2)[storm])
        finds = enumerate((0.4, 0.3, 0.2, 0.1)) if task == 1 else [(site - (task == 2), 1)]
        for light, after, turns, chance in joint(sun, finds, coin((0.03, 0.15)[storm])):
            left = charge + light - (1, 3, 4)[task]
            yield chance, (left, after, storm ^ turns), site * (task == 2), left < 0

    return Case(table(outcomes, (30, 4, 2), 3, (15, 0, 0)), 0.99)


def poker_tournament() -> Case:
    """Fold, raise or go all in, heads up, with one of eight grades of hand. A bust loses it all."""

    def outcomes(stack, hand, bet):  # the player has `stack + 1` of the 40 chips
        most = min(stack + 1, 39 - stack)
        stake, called = min((1, 3, 40)[bet], most), (1, 0.85, 0.4 + 0.6 / most)[bet]
        wins = (0, 0.15 + 0.09 * hand, 0.12 + 0.08 * hand)[bet]
        results = (1, 1 - called), (stake, called * wins), (-stake, called * (1 - wins))
        for gain, dealt, chance in joint(results, [(k, 1 / 8) for k in range(8)]):
            after = stack + gain
            yield chance, (after, dealt), int(after > 38), not 0 <= after <= 38

    return Case(table(outcomes, (39, 8), 3, (19, 3)), 1)


# Games, puzzles, scheduling, control and economics


def tic_tac_toe() -> Case:
    """Play second against a rival who takes a win, blocks four times in five, or else guesses."""
    grid = np.arange(9).reshape(3, 3)
    views = [np.rot90(side, k).ravel().tolist() for side in (grid, grid.T) for k in range(4)]
    lines = [line.tolist() for line in (*grid, *grid.T, grid.diagonal(), grid[::-1].diagonal())]

    def put(board, cell, mark):
        return min(tuple(mark if k == cell else board[k] for k in view) for view in views)

    def won(board, mark):
        return any(all(board[k] == mark for k in line) for line in lines)

    def replies(board):
        free = [k for k in range(9) if not board[k]]
        wins, blocks = ([k for k in free if won(put(board, k, mark), mark)] for mark in (1, 2))
        for cells, share in ((wins or blocks or free, 0.8), (wins or free, 0.2)):
            yield from ((share / len(cells), put(board, k, 1)) for k in cells)

    boards, rows = [(0,) * 9], []
    for number, board in enumerate(boards):  # the list grows as boards are met
        for cell in [k for k in range(9) if not board[k]] if number else [0]:
            mine = put(board, cell, 2) if number else board
            for chance, after in [(1, mine)] if won(mine, 2) else replies(mine):
                reward = won(after, 2) - won(after, 1)
                over = bool(reward) or all(after)
                if not over and after not in boards:
                    boards.append(after)
                target = number if over else boards.index(after)
                rows.append((number, cell, target, chance, reward, over))
    states, actions, targets, *rest = map(np.array, zip(*rows, strict=True))
    return Case(_model((len(boards),), None, states, actions, [targets], *rest), 1)


def water_jugs() -> Case:
    """Fill, empty and pour jugs of 5, 8 and 13 litres until two hold 7 each. Deterministic."""
    sizes, moves = (5, 8, 13), list(itertools.permutations(range(4), 2))  # 3 is the well

    def outcomes(*pair):
        held, (source, sink) = [*pair[:3], 99], moves[pair[3]]
        if poured := min(held[source], (*sizes, 999)[sink] - held[sink]):
            held[source] -= poured
            held[sink] += poured
            done = held[1] == held[2] == 7
            yield 1, held[:3], 20 * done - 0.1 - 0.02 * poured * (source == 3), done

    return Case(table(outcomes, (6, 9, 14), 12), 0.96)


def paint_shop() -> Case:
    """Paint a car from a buffer of three colours. A change of colour wastes paint; cars wait."""

    def outcomes(red, white, black, loaded, colour):
        cars = [red, white, black]
        cost = 0.05 * sum(cars) + (colour != loaded) * (1, 2.2, 0.7)[colour]
        cars[colour] -= colour == loaded and cars[colour] > 0
        yield 0.35, (*cars, colour), -cost
        for k, chance in enumerate((0.12, 0.3, 0.23)):
            after = [n + (j == k) for j, n in enumerate(cars)]
            yield chance, (*after, colour), -cost - 4 * (cars[k] == 6)

    return Case(table(outcomes, (7, 7, 7, 3), 3))


def gantry_crane() -> Case:
    """Drive a trolley to its mark and stop there with the load still. Each push makes it sway."""

    def outcomes(place, speed, angle, spin, push):
        if 0 <= (speed := speed + push - 1) < 3:
            swing = 0.95 * (spin - 2) - 0.5 * (angle - 3) - (push - 1)
            for turn, chance in rounded(np.float64(min(max(swing, -2), 2))):
                after = place + speed - 1, speed, angle + turn, turn + 2
                done = after == (10, 1, 3, 2)
                yield chance, after, -1 - 0.2 * (angle - 3) ** 2 - 3 * (after[0] > 12), done

    return Case(table(outcomes, (13, 3, 7, 5), 3, (0, 1, 3, 2)), 1)


def rational_addiction() -> Case:
    """Choose how much to smoke. Habit makes it sweeter and harms health, and stress comes by."""

    def outcomes(habit, stress, packs):
        pleasure = (0.7 + 0.07 * habit + 0.5 * stress) * packs - 0.3 * packs**2
        shifts = (-1, 0.2), (0, 0.7), (1, 0.1)
        for after, shift, chance in joint(rounded(0.88 * habit + packs), shifts):
            yield chance, (after, stress + shift), pleasure - 0.32 * habit

    return Case(table(outcomes, (35, 4), 5, (10, 1)), 0.95)


def budget_pacing() -> Case:
    """Bid in 15 second-price auctions for adverts of three grades, from one budget."""
    prices, grades = (0.25, 0.3, 0.2, 0.15, 0.1), tuple(enumerate((0.5, 0.35, 0.15)))

    def outcomes(auction, budget, grade, bid):
        if bid <= budget:
            for price, after, chance in joint(enumerate(prices, 1), grades):
                won = bid >= price
                state = auction + 1, budget - price * won, after
                yield chance, state, (1, 2, 4.5)[grade] * won, auction == 14

    return Case(table(outcomes, (15, 19, 3), 6, (0, 18, 1)), 1)


def vehicle_restocking() -> Case:
    """Drive on round 12 customers, or refill at the depot first. Running dry forces a detour."""
    stops = [(6 + 5 * math.cos(k * math.pi / 6), 4 * math.sin(k * math.pi / 6)) for k in range(12)]

    def outcomes(stop, load, refill):
        later = (stop + 1) % 12
        here, there = stops[stop], stops[later]
        miles = math.hypot(*here) + math.hypot(*there) if refill else math.dist(here, there)
        for demand, chance in binomial(8, 0.25 + 0.15 * (later % 3)):
            left = (24 if refill else load) - demand
            detour = 2 * math.hypot(*there) * (left < 0)
            yield chance, (later, left + 24 * (left < 0)), -miles - detour

    return Case(table(outcomes, (12, 25), 2, (6, 24)))


# Above 20,000 states


def crossbar_switch() -> Case:
    """Match a switch's two inputs to its two outputs, straight or crossed. Full queues drop."""

    def outcomes(a, b, c, d, crossed):  # a and d are served when straight, b and c when crossed
        lengths, served = (a, b, c, d), (1 - crossed, crossed, crossed, 1 - crossed)
        left = [np.maximum(n - k, 0) for n, k in zip(lengths, served, strict=True)]
        for *arrived, chance in joint(*map(coin, (0.55, 0.33, 0.35, 0.5))):
            after = [n + k for n, k in zip(left, arrived, strict=True)]
            yield chance, after, -0.1 * sum(left) - 5 * sum(n > 12 for n in after)

    return Case(array_table(outcomes, (13, 13, 13, 13), 2))


def lost_sales() -> Case:
    """Order stock that takes four periods to come. Demand that finds the shelf bare is lost."""

    def outcomes(stock, first, second, third, order):
        for demand, chance in binomial(10, 0.35):
            left = np.maximum(stock - demand, 0)
            cost = 0.3 * left + 4 * np.maximum(demand - stock, 0)
            yield chance, (left + first, second, third, order), -cost

    return Case(array_table(outcomes, (44, 8, 8, 8), 8, (8, 3, 3, 3)))


def pocket_cube() -> Case:
    """Solve a 2 by 2 by 2 cube by turning two of its faces, from a scramble. Deterministic."""
    faces = ((0, 1, 2, 3), (0, 0, 0, 0)), ((1, 0, 4, 5), (1, 2, 1, 2))  # corners, and their twists

    def turns(cube):  # a corner is 3 times its number, plus its twist
        for corners, twists in faces:
            turned = cube
            for _ in range(3):
                old, turned = turned, list(turned)
                for k, corner in enumerate(corners):
                    piece = old[corners[k - 1]]
                    turned[corner] = piece - piece % 3 + (piece + twists[k]) % 3
                yield tuple(turned)

    cubes = [tuple(range(0, 18, 3))]
    numbers, moves = {cubes[0]: 0}, []
    for cube in cubes:  # the list grows as cubes are met
        for after in turns(cube):
            if after not in numbers:
                numbers[after] = len(cubes)
                cubes.append(after)
            moves.append(numbers[after])

    def outcomes(cube, turn):
        after = np.array(moves)[6 * cube + turn]
        yield 1.0, (after,), -1, after == 0

    return Case(array_table(outcomes, (len(cubes),), 6, (len(cubes) // 2,)), 0.95)


def squash_rally() -> Case:
    """Slide a paddle under a ball that bounces off the walls. A miss costs points and a serve."""

    def outcomes(x, phase, drift, paddle, push):  # the ball is at the front wall in phase 9
        moved, across = np.clip(paddle + push - 1, 0, 19), x + drift - 2
        bounces = (across < 0) | (across > 19)
        across, speed = 19 - abs(19 - abs(across)), np.where(bounces, 4 - drift, drift)
        hit = (phase == 17) & (abs(across - moved) <= 1)
        miss = (phase == 17) & ~hit
        for spin, chance in ((-1, 0.25), (0, 0.5), (1, 0.25)):
            veer = speed + spin * ((phase == 9) | (phase == 14)) + hit * (across - moved)
            ball = np.where(miss, 10 + 6 * spin, across), (phase + 1) % 18, veer
            yield chance, (*ball, moved), hit - 3.0 * miss - 0.02 * (push != 1)

    return Case(array_table(outcomes, (20, 18, 5, 20), 3, (10, 0, 3, 10)), 0.99)


def fed_batch() -> Case:
    """Feed a fermenter slowly, fast or not at all, or harvest it. Too much sugar slows growth."""

    def outcomes(cells, sugar, volume, action):
        feeds, harvest = np.array([0, 0.4, 1, 0])[action], action == 3
        allowed = (feeds == 0) | (volume < 34)
        growth = 0.5 * sugar / (3 + sugar + sugar**2 / 12) * (cells + 1) ** 0.6
        laws = rounded(feeds), rounded(0.985 * cells + growth), rounded(0.9 * growth + 0.02 * cells)
        for fed, grown, eaten, chance in joint(*laws):
            after = grown, sugar + 3 * fed - eaten, volume + fed
            reward = np.where(harvest, cells - 0.2 * sugar, -0.25 - 0.15 * fed)
            yield chance * allowed, after, reward, harvest

    return Case(array_table(outcomes, (56, 24, 35), 4, (1, 4, 0)), 1)


def _by_name(*makers: Callable[[], Case]) -> dict[str, Callable[[], Case]]:
    return {maker.__name__.replace("_", " "): maker for maker in makers}


SMALL = _by_name(
    *(disk_scrubbing, bank_run, pulling_the_goalie, food_recall, cell_handover),
    *(mutation_rate, salvo_defence, aphid_control, trial_recruitment, scooter_charging),
    *(engine_replacement, fading_channel, technical_debt, learning_curve, delta_hedging),
    *(currency_peg, dungeon_crawl, mars_rover, poker_tournament),
    *(tic_tac_toe, water_jugs, paint_shop, gantry_crane, rational_addiction),
    *(budget_pacing, vehicle_restocking),
)
LARGE = _by_name(crossbar_switch, lost_sales, pocket_cube, squash_rally, fed_batch)
