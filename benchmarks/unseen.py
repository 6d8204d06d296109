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


@cache
def poisson(mean):
    return _likely(stats.poisson.pmf(np.arange(100), mean))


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


def screening() -> Case:
    """Choose when to test for a silent disease. It sets in at 1e-3 to 5e-3 a step, by age."""

    def outcomes(since, group, test):
        hidden = (1.0, 2.2, 5.0)[group] * 1e-3 * 25 * (1 - 0.96**since)
        surfaces = 0.04 * hidden * (1 - test)
        yield surfaces, (0, group), -300
        yield test * hidden, (0, group), -22
        for ages, chance in coin(0.004):
            after = 0 if test else since + 1, group + ages
            yield (1 - surfaces - test * hidden) * chance, after, 1 - 2 * test

    return Case(table(outcomes, (60, 3), 2), 0.997)


def lazy_repair() -> Case:
    """Rebuild a disk array now, or wait for a quiet spell. It survives three lost disks of 12."""

    def outcomes(lost, load, rebuild):
        if lost or not rebuild:
            fails = coin(7e-4 * (12 - lost))
            drifts = (1, 0.02), (0, 0.965), (-1, 0.015)
            for failed, done, drift, chance in joint(fails, coin(0.1 * rebuild), drifts):
                after = 0 if done else lost + failed
                cost = rebuild * (0.4, 1, 2, 3.5, 6)[load] + 0.02 * lost + 250 * (after == 4)
                yield chance, (after % 4, load + drift), -cost

    return Case(table(outcomes, (4, 5), 2, (0, 2)))


def supply_disruption() -> Case:
    """Stockpile against a supplier's outage, which comes 1 week in 200 and lasts about 12."""

    def outcomes(stock, down, order):
        if order < 2 or not down:
            held, price = stock + order, (1, 14)[down]
            for sold, flips, chance in joint(coin(0.8), coin((0.005, 0.08)[down])):
                cost = price * order + 0.015 * stock + 20 * (sold > held)
                yield chance, (held - sold, down ^ flips), -cost

    return Case(table(outcomes, (36, 2), 3))


def patent_race() -> Case:
    """Set a lab's effort in a race of five stages. Either side clears at most 1 in 100 steps."""

    def outcomes(ours, theirs, effort):
        cost = (0, 0.15, 0.65)[effort]
        for gain, loss, chance in joint(coin((0, 0.005, 0.01)[effort]), coin(0.005)):
            wins = ours + gain == 5
            ends = wins or theirs + loss == 5
            yield chance, (ours + gain, theirs + loss), 500 * wins - cost, ends

    return Case(table(outcomes, (5, 5), 3), 0.999)


def spinning_reserve() -> Case:
    """Start or stop a generator as the load drifts. Each may trip, and no spare means an outage."""

    def outcomes(running, load, change):
        if 1 <= (units := running + change - 1) <= 7:
            demand = 1.2 + 0.4 * load
            cost = 0.5 * units + 2 * (change == 2)
            for trips, drift, chance in joint(coin(0.0015 * units), binomial(2, 0.5)):
                shed = max(demand - units, 0) * 12 + trips * 600 * max(demand - units + 1, 0)
                yield chance, (units - trips, load + drift - 1), -cost - shed

    return Case(table(outcomes, (8, 11), 3, (4, 4)))


# Many draws a step


def pooled_testing() -> Case:
    """Test 36 samples in pools of 1, 3, 6 or 12, and retest positive pools. Overflow waits."""
    sizes, shares = (1, 3, 6, 12), (0.01, 0.05, 0.15, 0.4)

    def day(backlog, last, pool, positive):
        tests = 36 // sizes[pool] + sizes[pool] * positive * (pool > 0)
        after = max(backlog + tests - 25, 0)
        return min(after, 39), -0.2 * tests - 0.1 * after - (after > 39) * 4 - (pool != last)

    def outcomes(backlog, wave, last, pool):
        pools = binomial(36 // sizes[pool], 1 - (1 - shares[wave]) ** sizes[pool])
        for positive, drift, chance in joint(pools, ((-1, 0.12), (0, 0.8), (1, 0.08))):
            after, reward = day(backlog, last, pool, positive)
            yield chance, (after, wave + drift, pool), reward

    def simulate(state, pool, rng):
        backlog, wave, last = state // 16, state // 4 % 4, state % 4
        infected, weather = rng.random(36) < shares[wave], rng.random()
        positive = int(infected.reshape(-1, sizes[pool]).any(axis=1).sum())
        after, reward = day(backlog, last, pool, positive)
        wave = min(max(wave + (weather < 0.08) - (weather > 0.88), 0), 3)
        return 16 * after + 4 * wave + pool, reward

    return simulated(table(outcomes, (40, 4, 4), 4), simulate)


@numba.njit
def _diffusion_step(owners, price, rng):
    appeal, sold = (0.015 + 0.3 * owners / 80) * (1.0, 0.62, 0.36, 0.17)[price], 0
    for _ in range(80 - owners):
        sold += rng.random() < appeal
    return min(owners + sold, 79), sold * (0.5, 2.5, 4.0, 6.0)[price] - 0.5, owners + sold == 80


def bass_diffusion() -> Case:
    """Price a new product for 80 households. Each is likelier to buy the more already own one."""

    def outcomes(owners, price):
        appeal = (0.015 + 0.3 * owners / 80) * (1.0, 0.62, 0.36, 0.17)[price]
        for sold, chance in binomial(80 - owners, appeal):
            profit = sold * (0.5, 2.5, 4.0, 6.0)[price] - 0.5
            yield chance, (owners + sold,), profit, owners + sold == 80

    return simulated(table(outcomes, (80,), 4), _diffusion_step, 0.96)


def multicast() -> Case:
    """Repeat a message to 45 receivers at one of three powers. Any left after 8 slots costs."""
    reach, energy = (0, 0.25, 0.5, 0.8), (0, 1.0, 3.0, 9.0)

    def slot(used, waiting, power):
        cost = energy[power] + 0.06 * waiting + 5 * waiting * (used == 7)
        return -cost, used == 7 or waiting == 0

    def outcomes(used, waiting, power):
        for missed, chance in binomial(waiting, 1 - reach[power]):
            yield chance, (used + 1, missed), *slot(used, missed, power)

    def simulate(state, power, rng):
        used, waiting = divmod(state, 46)
        missed = int((rng.random(waiting) >= reach[power]).sum())
        return 46 * min(used + 1, 7) + missed, *slot(used, missed, power)

    return simulated(table(outcomes, (8, 46), 4, (0, 45)), simulate, 1)


def express_lane() -> Case:
    """Set the toll that 30 passing drivers see. A crowded lane clears slowly and draws fewer."""

    def rates(cars, toll):
        return math.exp(-0.55 * toll - cars / 60) * 0.7, 0.42 - 0.008 * cars

    def takings(cars, toll, entered):
        return (1.5 + 0.6 * toll) * entered - 1.2 * max(cars - 22, 0)

    def outcomes(cars, toll):
        enters, leaves = rates(cars, toll)
        for entered, left, chance in joint(binomial(30, enters), binomial(cars, leaves)):
            yield chance, (cars + entered - left,), takings(cars, toll, entered)

    def simulate(cars, toll, rng):
        enters, leaves = rates(cars, toll)
        entered, left = int((rng.random(30) < enters).sum()), int((rng.random(cars) < leaves).sum())
        return min(cars + entered - left, 40), takings(cars, toll, entered)

    return simulated(table(outcomes, (41,), 6), simulate)


def control_chart() -> Case:
    """Run on, sample 10 or 40 parts, or reset a process. The state is the belief it has drifted."""
    beliefs = 1 / (1 + np.exp(-np.linspace(-4, 4, 33)))

    def outcomes(level, action):
        belief, size = beliefs[level] * (action < 3), (0, 10, 40, 0)[action]
        cost = 12 * belief + (0, 0.5, 1.4, 18)[action]
        for drifted, weight in coin(belief):
            for bad, share in binomial(size, (0.04, 0.16)[drifted]):
                odds = belief / (1 - belief) * 4**bad * 0.875 ** (size - bad)
                place = 4 * (math.log((odds + 0.025) / 0.975) + 4)
                for after, chance in rounded(place):
                    yield weight * share * chance, (after,), -cost

    return Case(table(outcomes, (33,), 4), 0.98)


# Unbounded states


def service_migration() -> Case:
    """A user roams a grid. Pay to move their edge service one cell nearer, or all the way."""
    walks = (1, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (0, 0)

    def move(east, north, action, walk):
        fee = (0, 1.6, 2.6 + 0.1 * (abs(east) + abs(north)))[action]
        if action == 2:
            east = north = 0
        elif action and abs(east) >= abs(north):
            east -= (east > 0) - (east < 0)
        elif action:
            north -= (north > 0) - (north < 0)
        return (east + walks[walk][0], north + walks[walk][1]), -fee - 0.1 * (east**2 + north**2)

    noise = [(walk, 1 / 6) for walk in range(6)]
    return uncapped(move, noise, lambda rng: int(rng.integers(6)), 3, [-12, -12], [12, 12])


def pairs_trading() -> Case:
    """Go short, flat or long on a spread that reverts to zero. Each trade has a commission."""

    def move(spread, held, action, luck):
        after, position = (9 * spread + luck % 10) // 10 + (-2, -1, 1, 2)[luck // 10], action - 1
        cost = 0.7 * abs(position - held) + 0.05 * abs(position)
        return (after, position), position * (after - spread) - cost

    noise = [(luck, 1 / 40) for luck in range(40)]
    return uncapped(move, noise, lambda rng: int(rng.integers(40)), 3, [-26, -1], [26, 1])


def retrial_queue() -> Case:
    """Callers who find the line busy join an orbit. Pay to ring one back, or to hurry a call."""

    def move(orbit, busy, action, event):
        cost = 0.15 * orbit + (0, 1.0, 0.6)[action]
        if event < 4:
            return (orbit + busy, 1), -cost
        if busy:
            return (orbit, int(event >= (10, 10, 17)[action])), -cost
        returns = int(orbit > 0 and event < (7, 18, 7)[action])
        return (orbit - returns, returns), -cost

    noise = [(event, 0.05) for event in range(20)]
    return uncapped(move, noise, lambda rng: int(rng.integers(20)), 3, [0, 0], [69, 1])


def compaction() -> Case:
    """Flushes add files to a log-structured store and slow its reads. Merge the new, or all."""

    def move(small, large, merge, flushed):
        fee = (0, 2 + 0.1 * small, 14 + 0.1 * small + 0.6 * large)[merge]
        small, large = ((small, large), (0, large + (small > 0)), (0, 0))[merge]
        return (small + flushed, large), -fee - 0.2 * (small + large)

    noise = binomial(3, 0.35)
    return uncapped(move, noise, lambda rng: int(rng.binomial(3, 0.35)), 3, [0, 0], [29, 29])


# Absorbing failures and terminal states


def darts() -> Case:
    """Get from 121 to exactly 0, ending on a double, in the fewest darts. A bust scores nothing."""
    board = 20, 1, 18, 4, 13, 6, 10, 15, 2, 17, 3, 19, 7, 16, 8, 11, 14, 9, 12, 5
    aims = [(n, 1) for n in (1, 3, 9, 20)] + [(n, 2) for n in (1, 2, 4, 8, 16, 20)] + [(19, 3)]
    rings = ((1, 0.92), (2, 0.02), (3, 0.06)), ((2, 0.3), (1, 0.35), (0, 0.35))
    rings += (((3, 0.25), (1, 0.75)),)

    def outcomes(left, aim):
        number, ring = aims[aim]
        for slip, times, chance in joint(((-1, 0.12), (0, 0.76), (1, 0.12)), rings[ring - 1]):
            after = left + 2 - times * board[(board.index(number) + slip) % 20]
            yield chance, (after - 2 if after > 1 else left,), -1, after == 0 and times == 2

    return Case(table(outcomes, (120,), 11, (119,)), 1)


def summit_bid() -> Case:
    """Climb, wait or descend, with food for 24 days. The top counts only for those who return."""

    def outcomes(food, camp, weather, topped, action):
        if camp == 0 and action == 2:
            yield 1, (food, camp, weather, topped), 100 * topped, True
        elif camp < 5 or action:
            after = camp + 1 - action
            risk = (0.002, 0.012, 0.05)[weather] * max(camp, after) * (1, 0.1, 0.7)[action]
            risk = risk if food else 0.5
            yield risk, (food, camp, weather, topped), -80, True
            for following, chance in binomial(2, 0.15 + 0.3 * weather):
                state = food - 1, after, following, int(topped or after == 5)
                yield (1 - risk) * chance, state, -0.3

    return Case(table(outcomes, (25, 6, 3, 2), 3, (24, 0, 1, 0)), 1)


def fishery() -> Case:
    """Set the catch from a stock that shrinks when sparse. Extinction absorbs, and time goes on."""

    def outcomes(stock, effort):
        catch = (0, 0.08, 0.18, 0.35, 0.6)[effort] * stock
        left = stock - catch
        mean = left * (1 + 0.7 * (1 - left / 70) * (left - 14) / (left + 14))
        for year, weight in ((0.6, 0.1), (0.95, 0.5), (1.15, 0.4)):
            for after, chance in rounded(mean * year):
                yield weight * chance, (after,), catch - 0.4 * effort

    return Case(table(outcomes, (100,), 5, (40,)), 0.98)


def haggling() -> Case:
    """Accept a buyer's bid, hold firm or concede. A wide gap may make the buyer leave."""

    def outcomes(ask, bid, patience, action):
        if action == 0 or bid >= ask:
            yield 1, (ask, bid, patience), 2 + bid, True
        else:
            ask -= action - 1
            rises, tires = coin((0.15, 0.55)[action - 1]), coin(0.04 * (ask - bid))
            for up, tired, chance in joint(rises, tires):
                yield chance, (ask, bid + up, patience - tired), 0, tired > patience

    return Case(table(outcomes, (17, 17, 4), 3, (16, 0, 3)), 0.985)


# Slowly mixing, periodic, deterministic and masked


def aquifer() -> Case:
    """Pump groundwater through long wet and dry spells. The level moves slowly, and lift costs."""

    def outcomes(level, dry, pumped):
        crop = (0.6, 1.5)[dry] * math.sqrt(pumped) - pumped * (0.9 - 0.02 * level)
        rises, falls = coin((0.08, 0.02)[dry]), coin(0.04 * pumped)
        if level or not pumped:
            for up, down, flips, chance in joint(rises, falls, coin(0.01)):
                yield chance, (level + up - down, dry ^ flips), crop

    return Case(table(outcomes, (40, 2), 4, (12, 0)))


def bus_holding() -> Case:
    """Hold a bus, or skip a stop, on a loop of 10 where delay breeds delay. Period 10."""
    riders = 1, 3, 2, 5, 4, 1, 1, 3, 6, 2

    def outcomes(stop, headway, action):
        if action < 2 or riders[stop] < 3:
            late = headway - 12
            cost = 0.02 * riders[stop] * late**2 + (0, 0.2 * riders[stop - 1], 2.5)[action]
            mean = headway + 0.03 * riders[stop] * late + (0, 1.5, -2)[action] - 0.3
            for after, traffic, chance in joint(rounded(mean), binomial(2, 0.5)):
                yield chance, ((stop + 1) % 10, after + traffic - 1), -cost

    return Case(table(outcomes, (10, 19), 3, (0, 12)))


def alignment() -> Case:
    """Align two strands of DNA, with a fee to open a gap and less to extend it. Deterministic."""
    first, second = "GATTCAGGCTAACGTCAT", "GTTCATAGGCTCGTGCAAT"

    def outcomes(i, j, last, move):
        after = i + (move != 2), j + (move != 1)
        if (i, j) == (18, 19):
            yield 1, (i, j, last), 0, True
        elif after[0] <= 18 and after[1] <= 19:
            score = -1 - 2 * (move != last) if move else (-2, 3)[first[i] == second[j]]
            yield 1, (*after, move), score, after == (18, 19)

    return Case(table(outcomes, (19, 20, 3), 3), 1)


def robotic_cell() -> Case:
    """One arm moves parts through three machines in turn. Find its best cycle. Deterministic."""
    times = 5, 3, 4  # a machine's state is 0 if empty, 1 if done, and more while it works

    def outcomes(*pair):
        *machines, arm, action = pair
        after = [machine - (machine > 1) for machine in machines]
        if action == 0:
            yield 1, (*after, arm), 0
        elif action < 3 and 0 <= arm + 2 * action - 3 <= 4:
            yield 1, (*after, arm + 2 * action - 3), -0.05
        elif action == 3 and (1, *machines, 0)[arm] == 1 and (*machines, 0)[arm] == 0:
            cell = [0, *after, 0]
            cell[arm : arm + 2] = 0, (*times, 0)[arm]
            yield 1, (*cell[1:4], arm + 1), 10 * (arm == 3) - 0.05

    return Case(table(outcomes, (6, 4, 5, 5), 4))


def bin_packing() -> Case:
    """Put each item into one of two open bins of 12, or ship one and start afresh. Waste costs."""
    sizes = (2, 0.25), (3, 0.25), (5, 0.2), (7, 0.2), (8, 0.1)

    def outcomes(*pair):
        *bins, item, action = pair
        ships, chosen = divmod(action, 2)
        waste = ships * (12 - bins[chosen])
        bins[chosen] = bins[chosen] * (1 - ships) + sizes[item][0]
        if bins[chosen] <= 12:
            for following, (_, chance) in enumerate(sizes):
                yield chance, (*bins, following), -waste

    return Case(table(outcomes, (13, 13, 5), 4))


def nim() -> Case:
    """Take up to three from one of three heaps. The last to take wins; the rival errs at times."""

    def moves(heaps):
        for heap, taken in itertools.product(range(3), (1, 2, 3)):
            yield [size - taken * (k == heap) for k, size in enumerate(heaps)]

    def outcomes(*pair):
        after = list(moves(pair[:3]))[pair[3]]
        if not any(after) or not any(pair[:3]):
            yield 1, (0, 0, 0), 1, True
        elif min(after) >= 0:
            replies = [heaps for heaps in moves(after) if min(heaps) >= 0]
            best = [(a, b, c) for a, b, c in replies if a % 4 ^ b % 4 == c % 4] or replies
            for options, share in ((best, 0.8), (replies, 0.2)):
                for reply in options:
                    yield share / len(options), reply, -(not any(reply)), not any(reply)

    return Case(table(outcomes, (6, 8, 10), 9, (5, 7, 9)), 0.95)


def central_bank() -> Case:
    """Cut, hold or raise the interest rate, to steady inflation and output. It stops at zero."""

    def outcomes(inflation, output, rate, change):
        if 0 <= (rate := rate + change - 1) <= 8:
            excess, slack = inflation - 5, output - 5
            prices = rounded(5 + 0.85 * excess + 0.2 * slack)
            demand = rounded(5 + 0.7 * slack - 0.35 * (rate - 3 - excess))
            loss = excess**2 + 0.5 * slack**2 + 0.4 * (change != 1)
            for after, gap, shock, chance in joint(prices, demand, binomial(2, 0.5)):
                yield chance, (after, gap + shock - 1, rate), -loss

    return Case(table(outcomes, (11, 11, 9), 3, (7, 5, 3)), 0.97)


def disk_arm() -> Case:
    """Move a disk's head among 12 tracks, or spin down. A request waits until the head is there."""
    demand = np.array([6, 9, 4, 1, 1, 1, 1, 2, 3, 7, 3, 2]) / 40

    def outcomes(head, wanted, asleep, action):
        if not asleep or action in (1, 3):
            sleeps = int(action == 3)
            cost = 0.12 * (1 - sleeps) + 0.6 * (asleep > sleeps) + 0.5 * (wanted < 12)
            cost += 0.03 * (action in (0, 2))
            head = min(max(head + (-1, 0, 1, 0)[action], 0), 11)
            if wanted < 12:
                yield 1, (head, 12 if head == wanted and not sleeps else wanted, sleeps), -cost
            else:
                for track, chance in enumerate((*(0.06 * demand), 0.94)):
                    yield chance, (head, track, sleeps), -cost

    return Case(table(outcomes, (12, 13, 2), 4, (0, 12, 0)))


# Above 20,000 states


def collision_avoidance() -> Case:
    """Advise an aircraft to climb, descend or do nothing, in the 25 steps before another passes."""

    def outcomes(step, height, climb, last, advice):
        cost = 0.3 * (advice != 1) + (advice != last) * (advice != 1) + 0.02 * abs(climb - 3)
        for obeys, gust, chance in joint(coin(0.7), binomial(2, 0.5)):
            after = height + climb - 3 + gust - 1
            near = (step == 24) * (abs(after - 30) <= 4)
            state = step + 1, after, climb + obeys * (advice - 1), advice
            yield chance, state, -cost - 60 * near, step == 24

    return Case(array_table(outcomes, (25, 61, 7, 3), 3, (0, 31, 3, 1)), 1)


def two_echelon() -> Case:
    """A depot orders lots of 11, and sends cases of 4 to a shop. Shortages are backlogged."""

    def outcomes(depot, shop, transit, due, action):
        order, sent = np.divmod(action, 3)
        allowed = (4 * sent <= depot) & (depot + 11 * (due + order) < 60) & (due + order < 3)
        for demand, comes, chance in joint(binomial(5, 0.55), coin(0.4)):
            net, arrives = shop - 15 + 4 * transit - demand, comes * (due > 0)
            cost = 0.05 * depot + 0.2 * np.maximum(net, 0) + 2.5 * np.maximum(-net, 0)
            after = depot - 4 * sent + 11 * arrives, net + 15, sent, due + order - arrives
            idle = action == 0
            yield chance * (allowed | idle), after, -cost - 3 * order - 1.5 * (sent > 0)

    return Case(array_table(outcomes, (60, 42, 3, 3), 6, (12, 20, 0, 0)))


def ramp_metering() -> Case:
    """Let up to three cars a step onto a motorway. Past a critical density, its flow drops."""

    def outcomes(cars, queue, rush, rate):
        admitted = np.minimum(rate, queue)
        flow = np.where(cars <= 50, 0.12 * cars, 5.2 - 0.01 * (cars - 50))
        mean = cars + admitted - flow + 2.8 + 1.05 * rush
        drifts = (1, 0.015), (0, 0.965), (-1, 0.02)
        for after, joins, drift, chance in joint(rounded(mean), coin(0.65), drifts):
            waiting = queue - admitted + 2 * joins
            cost = 0.05 * cars + 0.03 * queue + 5 * (waiting > 79) + 5 * (after > 109)
            yield chance, (after, waiting, rush + drift), -cost

    return Case(array_table(outcomes, (110, 80, 3), 4, (35, 0, 1)), 0.99)


def glide_path() -> Case:
    """Split a pension between bonds and shares for 40 years. Falling short of a target hurts."""

    def outcomes(year, wealth, shares):
        for gain, weight in ((-0.3, 0.12), (0.02, 0.43), (0.19, 0.45)):
            for after, chance in rounded(wealth * (1.01 + shares / 3 * (gain - 0.01)) + 4):
                worth = np.minimum(after, 400) / 40 - 6 * np.maximum(1 - after / 300, 0)
                yield weight * chance, (year + 1, after), worth * (year == 39), year == 39

    return Case(array_table(outcomes, (40, 600), 4, (0, 10)), 1)


def insulin_pump() -> Case:
    """Dose slow-acting insulin as meals raise blood sugar. Too low is worse than too high."""

    def outcomes(sugar, insulin, gut, dose):
        cost = 0.03 * np.maximum(sugar - 25, 0) + 0.4 * np.maximum(18 - sugar, 0) + 0.03 * dose
        level = rounded(sugar + 0.03 * (45 - sugar) + 0.45 * gut - 0.22 * insulin)
        for after, active, meal, chance in joint(level, rounded(0.85 * insulin), coin(0.04)):
            yield chance, (after, active + 2 * dose, gut - 1 + 9 * meal), -cost

    return Case(array_table(outcomes, (90, 26, 13), 3, (28, 2, 0)), 0.98)


def _by_name(*makers: Callable[[], Case]) -> dict[str, Callable[[], Case]]:
    return {maker.__name__.replace("_", " "): maker for maker in makers}


SMALL = _by_name(
    *(screening, lazy_repair, supply_disruption, patent_race, spinning_reserve),
    *(pooled_testing, bass_diffusion, multicast, express_lane, control_chart),
    *(service_migration, pairs_trading, retrial_queue, compaction),
    *(darts, summit_bid, fishery, haggling),
    *(aquifer, bus_holding, alignment, robotic_cell, bin_packing, nim),
    *(central_bank, disk_arm),
)
LARGE = _by_name(collision_avoidance, two_echelon, ramp_metering, glide_path, insulin_pump)
