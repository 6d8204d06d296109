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


# Rare events and absorbing failures


def insurance() -> Case:
    """No cover, liability or full cover, with a no-claims discount. One crash in 500 periods."""

    def outcomes(grade, cover):
        premium = (0, 2.5, 5)[cover] * (1 - 0.05 * grade)
        yield 0.938, (grade + (cover > 0),), -premium
        yield 0.06, (grade - 3 * (cover == 2),), -premium - (30, 30, 3)[cover]
        yield 0.002, (0 if cover else grade,), -premium - (1500, 100, 3)[cover]

    return Case(table(outcomes, (12,), 3))


def drug_pipeline() -> Case:
    """Sell a compound, or fund its next trial. One launch in a hundred is a blockbuster."""

    def outcomes(phase, promise, fund):
        passes, cost = 0.45 + 0.12 * promise, 1 + phase
        for fresh in range(4):
            if not fund:
                yield 0.25, (0, fresh), 0.6 * phase * (1 + promise)
            elif phase < 4:
                yield passes / 4, (phase + 1, promise), -cost
                yield (1 - passes) / 4, (0, fresh), -cost
            else:
                yield from ((0.99 / 4, (0, fresh), 5), (0.01 / 4, (0, fresh), 4000))

    return Case(table(outcomes, (5, 4), 2))


def reactor() -> Case:
    """Output heats a vessel. When hot it may rupture, at 1e-4 to 1e-2 a step, and is then idle."""

    def outcomes(heat, power):
        if heat == 20:
            yield 1, (20,), 0
            return
        risk = 10 ** (-4 + (heat - 13) / 3) if heat >= 13 else 0
        yield risk, (20,), 0
        for change, chance in binomial(2, (0, 0.45, 0.8)[power]):
            yield (1 - risk) * chance, (min(heat + change - 1, 19),), power * (1 + 0.05 * heat)

    return Case(table(outcomes, (21,), 3))


def bridge() -> Case:
    """Leave, seal, repair or rebuild a deck and its piers. A collapse ends the tolls."""

    def outcomes(deck, piers, work):
        cost = (0, 0.5, 5, 16)[work]
        deck, piers = ((deck, piers), (deck, piers), (max(deck - 3, 0), piers), (0, 0))[work]
        risk = (0, 0, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2)[piers]
        yield risk, (deck, piers), -600, True
        wears = coin(0.1 if work == 1 else 0.3), coin(0.04 + 0.03 * deck)
        for above, below, chance in joint(*wears):
            yield (1 - risk) * chance, (deck + above, piers + below), 3 - 0.25 * deck - cost

    return Case(table(outcomes, (7, 7), 4), 0.98)


def savings() -> Case:
    """Consume or save an uncertain income. A ticket at unfair odds wins once in 10,000 draws."""

    def outcomes(wealth, employed, action):
        ticket, spent = divmod(action, 5)
        if spent + ticket <= wealth:
            for job, wins, chance in joint(coin(0.9 if employed else 0.3), coin(1e-4 * ticket)):
                left = wealth - spent - ticket + 3 * job
                yield chance, (left, job), math.sqrt(spent) + 1500 * wins

    return Case(table(outcomes, (40, 2), 10, (5, 1)), 0.97)


def prospecting() -> Case:
    """Work for a wage, or walk up a valley and pan. Further up, finds are rarer and richer."""

    def outcomes(place, action):
        if action < 2:
            yield 1, (place + 2 * action - 1,), -0.2
        elif place == 0:
            yield 1, (0,), 1
        else:
            chance = 10 ** (-1 - place / 4)
            for finds, p in coin(chance):
                yield p, (place,), finds * (2.3 - 0.06 * (place - 7) ** 2) / chance - 0.5

    return Case(table(outcomes, (13,), 3))


# Many draws a step


@numba.njit
def _epidemic_step(ill, measure, rng):
    risk, after = 0.002 + (0.55, 0.35, 0.15)[measure] * ill / 60, 0
    for person in range(60):
        after += rng.random() < (0.75 if person < ill else risk)
    return after, -after - (0.0, 4.0, 12.0)[measure]


def epidemic() -> Case:
    """An SIS epidemic among 60 people, under one of three levels of distancing."""

    def outcomes(ill, measure):
        risk = 0.002 + (0.55, 0.35, 0.15)[measure] * ill / 60
        laws = (stats.binom.pmf(range(n + 1), n, p) for n, p in ((ill, 0.75), (60 - ill, risk)))
        for after, chance in _likely(np.convolve(*laws)):
            yield chance, (after,), -after - (0, 4, 12)[measure]

    return simulated(table(outcomes, (61,), 3, (5,)), _epidemic_step)


@numba.njit
def _aloha_step(backlog, level, rng):
    retries = fresh = 0
    for station in range(40):
        if station < backlog:
            retries += rng.random() < (0.02, 0.06, 0.15, 0.4)[level]
        else:
            fresh += rng.random() < 0.008
    sent = int(retries + fresh == 1)
    return backlog + fresh - sent, sent - 0.02 * backlog


def aloha() -> Case:
    """Choose the chance of retransmission for 40 stations that share a slotted channel."""

    def outcomes(backlog, level):
        laws = binomial(backlog, (0.02, 0.06, 0.15, 0.4)[level]), binomial(40 - backlog, 0.008)
        for retries, fresh, chance in joint(*laws):
            sent = int(retries + fresh == 1)
            yield chance, (backlog + fresh - sent,), sent - 0.02 * backlog

    return simulated(table(outcomes, (41,), 4), _aloha_step)


def ward() -> Case:
    """Admit elective patients to 30 beds. Emergencies that find no bed are sent elsewhere."""

    def day(staying, admitted, emergencies):
        wanted = staying + admitted + emergencies
        return min(wanted, 30), 2.0 * admitted - 9 * max(wanted - 30, 0)

    def outcomes(full, admitted):
        if full + admitted <= 32:
            for staying, emergencies, chance in joint(binomial(full, 0.8), poisson(3)):
                after, reward = day(staying, admitted, emergencies)
                yield chance, (after,), reward

    def simulate(full, admitted, rng):
        return day(np.count_nonzero(rng.random(30)[:full] < 0.8), admitted, rng.poisson(3))

    return simulated(table(outcomes, (31,), 6, (15,)), simulate)


def wind_farm() -> Case:
    """Send a boat to mend some of 48 turbines. In a storm, 1 day in 1,000, a small one is lost."""

    def day(down, boat, failures, storm):
        mended = 0 if storm else min(down, (0, 4, 12)[boat])
        reward = 0.25 * (48 - down) - (0, 1.5, 4)[boat] - 4000 * (storm and boat == 1)
        return down + failures - mended, reward

    def outcomes(down, boat):
        for failures, storm, chance in joint(binomial(48 - down, 0.02), coin(0.001)):
            after, reward = day(down, boat, failures, storm)
            yield chance, (after,), reward

    def simulate(down, boat, rng):
        failures = np.count_nonzero(rng.random(48)[down:] < 0.02)
        return day(down, boat, failures, rng.random() < 0.001)

    return simulated(table(outcomes, (49,), 3), simulate)


def overbooking() -> Case:
    """Price 24 seats over 12 days to 20 shoppers a day, and pay for those denied boarding."""
    fares, appeal = (0, 10, 7, 4), (0, 0.04, 0.11, 0.24)

    def outcomes(day, booked, fare):
        if day < 12:
            for buyers, chance in binomial(20, appeal[fare]):
                yield chance, (day + 1, booked + buyers), fares[fare] * min(buyers, 34 - booked)
        elif fare == 0:
            for shows, chance in binomial(booked, 0.88):
                yield chance, (day, booked), -20 * max(shows - 24, 0), True

    def simulate(state, fare, rng):
        day, booked = divmod(state, 35)
        if day == 12:
            return state, -20.0 * max(np.count_nonzero(rng.random(booked) < 0.88) - 24, 0), True
        sold = min(np.count_nonzero(rng.random(20) < appeal[fare]), 34 - booked)
        return state + 35 + sold, float(fares[fare] * sold), False

    return simulated(table(outcomes, (13, 35), 4), simulate, 1)


# Unbounded states


def shuttle() -> Case:
    """Wait, or send a van for 3 or a bus for 8. Unstable unless the bus goes often."""

    def move(waiting, vehicle, arrivals):
        left = max(waiting - (0, 3, 8)[vehicle], 0)
        return (left + arrivals,), -0.5 * left - (0, 4, 7)[vehicle]

    return uncapped(move, poisson(4.5), lambda rng: rng.poisson(4.5), 3, [0], [400])


def make_to_stock() -> Case:
    """Produce up to four units a day, after a setup if the line was idle. Shortages wait."""

    def move(stock, running, made, demand):
        stock += made - demand
        setup = 6 * (made > 0 and not running)
        return (stock, int(made > 0)), -max(0.4 * stock, -3 * stock) - setup - 2 * (made > 0)

    return uncapped(move, poisson(2.2), lambda rng: rng.poisson(2.2), 5, [-150, 0], [99, 1])


def junction() -> Case:
    """Give the green light to one of two roads. A change of light loses a step."""

    def move(north, east, green, wanted, arrivals):
        north = max(north - (green == wanted == 0), 0) + arrivals[0]
        east = max(east - (green == wanted == 1), 0) + arrivals[1]
        return (north, east, wanted), -north - east

    def draw(rng):
        return int(rng.random() < 0.3), int(rng.random() < 0.25)

    noise = [(cars, chance) for *cars, chance in joint(coin(0.3), coin(0.25))]
    return uncapped(move, noise, draw, 2, [0, 0, 0], [30, 30, 1])


def age_of_information() -> Case:
    """Pay to send an update, at low or high power, over a Gilbert-Elliott channel."""

    def move(age, faded, power, luck):
        heard = luck[0] < ((0, 7, 9), (0, 1, 5))[faded][power]
        return (0 if heard else age + 1, faded ^ luck[1]), -age - (0, 8, 20)[power]

    def draw(rng):
        return int(10 * rng.random()), int(rng.random() < 0.1)

    noise = [(luck, p) for *luck, p in joint([(k, 0.1) for k in range(10)], coin(0.1))]
    return uncapped(move, noise, draw, 3, [0, 0], [149, 1])


# Total reward


def pig() -> Case:
    """Solitaire Pig: reach 40 in the fewest turns. A one loses the turn's points."""

    def outcomes(banked, turn, roll):
        if roll:
            yield 1 / 6, (banked, 0), -1
            for face in range(2, 7):
                wins = banked + turn + face >= 40
                yield 1 / 6, (banked, turn + face), -wins, wins
        elif turn:
            yield 1, (banked + turn, 0), -1

    return Case(table(outcomes, (40, 40), 2), 1)


def key_and_door() -> Case:
    """Fetch a key, then reach a door. Walking is free, and a slip near a pit may end it all."""
    plan = "....#...K", ".O..#.O..", ".........", "..O.#..O.", "###.####.", "...O.....", "D.....O.."
    moves = (0, 1), (1, 0), (0, -1), (-1, 0)

    def outcomes(row, column, key, action):
        for veer, chance in ((0, 0.9), (1, 0.04), (2, 0.02), (3, 0.04)):
            down, right = moves[(action + veer) % 4]
            y, x = min(max(row + down, 0), 6), min(max(column + right, 0), 8)
            y, x = (row, column) if plan[y][x] == "#" else (y, x)
            opens = bool(key) and plan[y][x] == "D"
            yield chance, (y, x, key or plan[y][x] == "K"), opens, opens or plan[y][x] == "O"

    return Case(table(outcomes, (7, 9, 2), 4), 1)


def secretary() -> Case:
    """Hire the best of 40 candidates, knowing only whether each is the best so far."""

    def outcomes(seen, leads, hire):
        if hire or seen == 39:
            for best, chance in coin(leads * (seen + 1) / 40):
                yield chance, (seen, leads), best, True
        else:
            for record, chance in coin(1 / (seen + 2)):
                yield chance, (seen + 1, record), 0

    return Case(table(outcomes, (40, 2), 2, (0, 1)), 1)


def transplant() -> Case:
    """Accept an organ or wait for a better one, as health declines. Rewards are months of life."""

    def outcomes(illness, organ, accept):
        if not accept:
            dies = 0.001 * 1.45**illness
            yield dies, (illness, 0), 0, True
            offers = list(enumerate((0.7, 0.12, 0.08, 0.05, 0.03, 0.02)))
            for change, offer, chance in joint(((-1, 0.05), (0, 0.8), (1, 0.15)), offers):
                yield (1 - dies) * chance, (illness + change, offer), 0.7
        elif organ:
            for dies, chance in coin(0.02 + 0.01 * illness):
                yield chance, (illness, 0), (1 - dies) * (40 + 18 * organ - 2 * illness), True

    return Case(table(outcomes, (15, 6), 2, (2, 0)), 1)


# Deterministic, periodic, multichain and noisy


def hanoi() -> Case:
    """Move five discs to the last peg. Only the last move pays."""

    def outcomes(*pair):
        *pegs, move = pair
        source, target = list(itertools.permutations(range(3), 2))[move]
        if source in pegs and target not in pegs[: pegs.index(source)]:
            pegs[pegs.index(source)] = target
            yield 1, pegs, min(pegs) == 2, min(pegs) == 2

    return Case(table(outcomes, (3,) * 5, 6), 0.95)


def patrol() -> Case:
    """Visit one of four sites a step. Each costs more the longer it is left. Deterministic."""

    def outcomes(*pair):
        ages = [0 if site == pair[-1] else age + 1 for site, age in enumerate(pair[:-1])]
        yield 1, ages, -np.dot((1, 0.55, 0.3, 0.12), np.square(ages))

    return Case(table(outcomes, (6,) * 4, 4))


def reservoir() -> Case:
    """Release water month by month for a summer's demand, and keep room for the spring's flood."""

    def outcomes(month, level, release):
        season = math.cos(math.pi * (month - 2) / 6)
        if release <= level:
            for inflow, chance in binomial(8, 0.3 + 0.22 * season):
                after = level - release + inflow
                reward = (2 - season) * math.sqrt(release) - 2 * max(after - 24, 0)
                yield chance, ((month + 1) % 12, after), reward

    return Case(table(outcomes, (12, 25), 6, (0, 12)))


def carousel() -> Case:
    """An indexing table turns past eight stations, and jams 1 time in 100. Change its tool."""
    prices = 1, 3, 0.5, 2, 4, 0.5, 1.5, 2.5

    def outcomes(station, wear, action):
        for turns, worn, chance in joint(coin(0.99), coin((0, 0.6, 0)[action])):
            reward = (0, prices[station] * (1 - wear / 9), -2)[action]
            yield chance, ((station + turns) % 8, 0 if action == 2 else wear + worn), reward

    return Case(table(outcomes, (8, 10), 3))


def lock_in() -> Case:
    """Adopt one of three technologies for good, or research first. Then spend to hold a share."""

    def outcomes(technology, level, action):
        if technology:
            if action < 2:
                income = (0, 0.5, 0.8, 1)[technology] * (2 + 0.3 * level) - 0.9 * action
                for up, chance in coin((0.35, 0.65)[action]):
                    yield chance, (technology, level + 2 * up - 1), income
        elif action == 0:
            yield from ((0.5, (0, level + 1), -1), (0.47, (0, level), -1), (0.03, (1, 0), -1))
        elif level >= (0, 0, 3, 9)[action]:
            yield from ((0.9, (action, 0), -5), (0.1, (1, 0), -5))

    return Case(table(outcomes, (4, 12), 4))


def recommender() -> Case:
    """Show one of three genres to a user who tires of each. Clicks are few, and buy unevenly."""

    def outcomes(*pair):
        *tired, genre = pair
        clicks = (0.12, 0.09, 0.06)[genre] * (1 - 0.2 * tired[genre])
        for spent, changes, chance in joint(
            ((0, 1 - clicks), (1, 0.8 * clicks), (15, 0.2 * clicks)), coin(0.5)
        ):
            after = [x + changes * (2 if k == genre else -1) for k, x in enumerate(tired)]
            yield chance, after, spent

    return Case(table(outcomes, (5,) * 3, 3))


def market_maker() -> Case:
    """Quote on both sides, on one or on neither. The price's moves swamp the spread earned."""

    def outcomes(position, quotes):
        held, bid, ask = position - 10, quotes % 2, quotes // 2
        if abs(held + bid) <= 10 and abs(held - ask) <= 10:
            for buys, sells, rises, chance in joint(coin(0.3 * bid), coin(0.3 * ask), coin(0.5)):
                reward = 0.5 * (buys + sells) + held * (2 * rises - 1) - 0.02 * held**2
                yield chance, (position + buys - sells,), reward

    return Case(table(outcomes, (21,), 4, (10,)))


# Above 20,000 states


def tandem_line() -> Case:
    """A spare worker joins one of two stations in series, in heavy traffic. It mixes slowly."""

    def outcomes(first, second, helped):
        rates = 0.31, 0.28 + 0.08 * (helped == 0), 0.28 + 0.08 * (helped == 1)
        cost, passes = 0.01 * first + 0.015 * second, (first > 0) & (second < 149)
        yield rates[0], (first + 1, second), -cost - 5 * (first == 149)
        yield rates[1], (first - passes, second + passes), -cost
        yield rates[2], (first, second - 1), -cost
        yield 1 - sum(rates), (first, second), -cost

    return Case(array_table(outcomes, (150, 150), 2))


def solar_sensor() -> Case:
    """Spend harvested energy on sending packets over a fading channel."""

    def outcomes(charge, packets, channel, sent):
        energy = sent * (sent + 1) // 2 * (1 + (7 - channel) // 2)
        allowed = (energy <= charge) & (sent <= packets)
        fading = (-1, 0.5), (1, 0.5)
        for sun, fresh, drift, chance in joint(coin(0.45), coin(0.6), fading):
            queue = packets - sent + fresh
            target = charge - energy + 3 * sun, queue, channel + drift
            yield chance * allowed, target, -0.05 * packets - 3 * (queue > 49)

    return Case(array_table(outcomes, (60, 50, 8), 3, (30, 0, 4)))


def five_components() -> Case:
    """Replace nothing, the most worn of five parts in series, or all. Breakdowns are rare."""

    def outcomes(*pair):
        wear, work = np.array(pair[:-1]), pair[-1]
        parts = np.arange(5)[:, None]
        wear = wear * ~((work == 2) | ((work == 1) & (parts == wear.argmax(axis=0))))
        reward = 2 - 0.05 * wear.sum(axis=0) - np.array([0, 3, 9])[work]
        risk = 1e-4 * 2.0 ** wear.max(axis=0)
        yield risk, 0 * wear, reward - 150
        for part, share in enumerate((0.3, 0.25, 0.2, 0.15, 0.1)):
            yield (1 - risk) * share, wear + (parts == part), reward

    return Case(array_table(outcomes, (8,) * 5, 3))


def american_put() -> Case:
    """Exercise a put within 160 steps of a trinomial lattice, with interest as the discount."""

    def outcomes(step, level, exercise):
        ends = (exercise == 1) | (step == 159)
        payoff = np.maximum(100 - 100 * 1.02 ** (level - 75.0), 0) * ends
        for change, chance in ((-1, 0.29), (0, 0.4), (1, 0.31)):
            yield chance, (step + 1, level + change), payoff, ends

    return Case(array_table(outcomes, (160, 151), 2, (0, 75)), 0.9995)


def mountain_car() -> Case:
    """Rock a car out of a valley, on a grid to which each move is rounded at random."""

    def outcomes(place, speed, push):
        x, v = -1.2 + 1.8 * place / 189, 0.07 * (speed / 95 - 1)
        v = np.clip(v + 0.001 * (push - 1) - 0.0025 * np.cos(3 * x), -0.07, 0.07)
        x, v = np.clip(x + v, -1.2, 0.6), v * (x + v > -1.2)
        (i, di), (j, dj) = np.divmod((x + 1.2) * 189 / 1.8, 1), np.divmod((v / 0.07 + 1) * 95, 1)
        for right, faster, chance in joint(coin(di), coin(dj)):
            yield chance, (i.astype(int) + right, j.astype(int) + faster), -1, x >= 0.5

    return Case(array_table(outcomes, (190, 191), 3, (73, 95)), 0.99)


def _by_name(*makers: Callable[[], Case]) -> dict[str, Callable[[], Case]]:
    return {maker.__name__.replace("_", " "): maker for maker in makers}


SMALL = _by_name(
    *(insurance, drug_pipeline, reactor, bridge, savings, prospecting),
    *(epidemic, aloha, ward, wind_farm, overbooking),
    *(shuttle, make_to_stock, junction, age_of_information),
    *(pig, key_and_door, secretary, transplant),
    *(hanoi, patrol, reservoir, carousel, lock_in, recommender, market_maker),
)
LARGE = _by_name(tandem_line, solar_sensor, five_components, american_put, mountain_car)
