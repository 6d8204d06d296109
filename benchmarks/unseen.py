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


def anticoagulant() -> Case:
    """Lower, keep or raise a weekly dose. Strokes and bleeds come at 3e-4 to 9e-3, by the level."""

    def outcomes(level, dose, diet, change):
        if 0 <= (dose := dose + change - 1) < 7:
            stroke, bleed = 0.0004 + 0.007 * math.exp(-level / 2.5), 0.0003 * 1.25**level
            events = (120, stroke), (60, bleed), (0, 1 - stroke - bleed)
            levels = rounded(0.6 * level + 0.7 * dose + 0.9 * diet - 0.5)
            meals = (-1, 0.06), (0, 0.88), (1, 0.06)
            for harm, after, meal, chance in joint(events, levels, meals):
                yield chance, (after, dose, diet + meal), -harm - 0.05 * (change != 1)

    return Case(table(outcomes, (16, 7, 3), 3, (1, 0, 1)))


def ambulance_dispatch() -> Case:
    """Hold a routine call, or send a basic or an advanced crew. A cardiac call comes at 6e-3."""

    def outcomes(basic, advanced, calls, crew):  # the first two count the crews that are out
        basic, advanced, calls = basic + (crew == 1), advanced + (crew == 2), calls - (crew > 0)
        if basic <= 4 and advanced <= 3 and calls >= 0:
            cost = 0.06 * calls
            harm = 0 if advanced < 3 else 90 if basic < 4 else 200
            yield 0.006, (basic + (advanced == 3), advanced + 1, calls), -cost - harm
            yield 0.12, (basic, advanced, calls + 1), -cost - 4 * (calls == 9)
            yield 0.025 * basic, (basic - 1, advanced, calls), -cost
            yield 0.025 * advanced, (basic, advanced - 1, calls), -cost
            yield 0.874 - 0.025 * (basic + advanced), (basic, advanced, calls), -cost

    return Case(table(outcomes, (5, 4, 10), 3))


def telescope_time() -> Case:
    """Take a long exposure, scan the sky, or follow a flare. One is found at 1e-3 to 8e-3."""

    def outcomes(exposed, glow, hazy, task):
        if task < 2 or glow:
            gained = (0.9, 0.4)[hazy] * (task == 0)
            finds = (0.001, (0.008, 0.006)[hazy], 0.001)[task]
            laws = coin(gained), coin(finds), coin(0.3), coin((0.04, 0.08)[hazy])
            for deeper, found, fades, turns, chance in joint(*laws):
                depth = (exposed + deeper) * (task == 0)
                reward = (9 * (depth == 12), 0.1, (3, 2.2)[hazy] * glow)[task]
                yield chance, (depth % 12, 4 if found else glow - fades, hazy ^ turns), reward

    return Case(table(outcomes, (12, 5, 2), 3))


def well_drilling() -> Case:
    """Drill on, or thicken or thin the mud. Heavy mud is slow; light mud kicks at up to 1e-2."""

    def outcomes(depth, mud, pressure, action):
        if action == 0:
            kick = min(0.01, max(0.0001, 0.003 * 2.5 ** (pressure - mud)))
            yield kick, (depth, mud + 1, pressure), -350
            advance = 0.6 * 0.8 ** max(mud - pressure + 1, 0)
            yield (1 - kick) * (1 - advance), (depth, mud, pressure), -1
            for shift, chance in ((-1, 0.12), (0, 0.63), (1, 0.25)):
                after = depth + 1, mud, pressure + shift
                yield (1 - kick) * advance * chance, after, -1, depth == 23
        elif 0 <= (mud := mud + (1 if action == 1 else -1)) < 8:
            yield 1, (depth, mud, pressure), -1.5

    return Case(table(outcomes, (24, 8, 6), 3, (0, 1, 1)), 1)


def intrusion_response() -> Case:
    """Serve, patch, or rebuild a server. An intruder gets in at 1e-4 to 1e-2, by its open holes."""

    def outcomes(foothold, holes, action):
        foothold, holes = foothold * (action < 2), holes * (action == 0)
        reward = (1, -2, -25)[action] - (0, 1, 3, 6, 12)[foothold]
        advance = 0.2 if foothold else 0.0001 + 0.0009 * holes
        for deeper, disclosed, chance in joint(coin(advance), coin(0.07)):
            theft = 40 * (deeper and not foothold)
            yield chance, (foothold + deeper, holes + disclosed), reward - theft

    return Case(table(outcomes, (5, 12), 3), 0.995)


# Many draws a step


def _hits(rng, n, p):
    return int((rng.random(n) < p).sum())


def election_campaign() -> Case:
    """Raise funds, canvass or advertise for eight weeks. Each of 35 voters may change sides."""
    losses, gains = (0.12, 0.06, 0.1), (0.07, 0.08, 0.23)

    def week(now, funds, plan, backers):
        return (now + 1, min(funds + (1, 0, -1)[plan], 3), backers), int(now == 7 and backers > 17)

    def outcomes(now, funds, backers, plan):
        if plan < 2 or funds:
            for votes, chance in binomial_sum(backers, 1 - losses[plan], 35 - backers, gains[plan]):
                yield chance, *week(now, funds, plan, votes), now == 7

    def simulate(state, plan, rng):
        (now, funds), backers = divmod(state // 36, 4), state % 36
        votes = backers - _hits(rng, backers, losses[plan]) + _hits(rng, 35 - backers, gains[plan])
        (later, funds, votes), won = week(now, funds, plan, votes)
        return (4 * min(later, 7) + funds) * 36 + votes, won, now == 7

    return simulated(table(outcomes, (8, 4, 36), 3, (0, 1, 13)), simulate, 1)


def flashcards() -> Case:
    """Rest, learn new cards, or review shaky ones. Each of 20 cards may stick, fade or be lost."""

    def sitting(shaky, known, plan):
        shaky = min(shaky, 20 - known)
        fresh, reviewed = min(20 - shaky - known, 6) * (plan == 1), min(shaky, 8) * (plan == 2)
        return shaky, fresh, reviewed, 0.2 * known + 0.06 * shaky - (0, 1.3, 1.1)[plan]

    def outcomes(shaky, known, plan):
        shaky, fresh, reviewed, reward = sitting(shaky, known, plan)
        laws = binomial_sum(shaky - reviewed, 0.85, fresh, 0.7), binomial(reviewed, 0.6)
        for held, stuck, faded, chance in joint(*laws, binomial(known, 0.04)):
            yield chance, (held + reviewed - stuck + faded, known + stuck - faded), reward

    def simulate(state, plan, rng):
        known = state % 21
        shaky, fresh, reviewed, reward = sitting(state // 21, known, plan)
        held = _hits(rng, shaky - reviewed, 0.85) + _hits(rng, fresh, 0.7)
        stuck, faded = _hits(rng, reviewed, 0.6), _hits(rng, known, 0.04)
        return 21 * (held + reviewed - stuck + faded) + known + stuck - faded, reward

    return simulated(table(outcomes, (21, 21), 3), simulate, 0.97)


def quantum_repeater() -> Case:
    """Entangle, swap links, or purify and swap. Each of 24 memories may link up or decohere."""
    odds, prices = (0, 0.6, 0.5), (0, 1, 2.7)

    def spend(left, right, action):
        tries = min(left, right) // action if action else 0
        return tries, (left - action * tries, right - action * tries)

    def outcomes(left, right, action):
        tries, kept = spend(left, right, action)
        sides = (
            binomial_sum(n, 0.92, (12 - n) * (action == 0), p)
            for n, p in zip(kept, (0.22, 0.14), strict=True)
        )
        for *after, made, chance in joint(*sides, binomial(tries, odds[action])):
            yield chance, after, prices[action] * made

    def simulate(state, action, rng):
        tries, kept = spend(*divmod(state, 13), action)
        left, right = (
            _hits(rng, n, 0.92) + _hits(rng, (12 - n) * (action == 0), p)
            for n, p in zip(kept, (0.22, 0.14), strict=True)
        )
        return 13 * left + right, prices[action] * _hits(rng, tries, odds[action])

    return simulated(table(outcomes, (13, 13), 3), simulate)


def wasp_colony() -> Case:
    """Rear workers, queens or both for 14 weeks. Each of up to 39 workers may find food, or die."""

    def rear(workers, plan, food, died):
        queens = food * plan // 2
        return min(workers - died + food - queens, 39), queens

    def outcomes(week, workers, plan):
        laws = binomial(workers, 0.55 - 0.006 * workers), binomial(workers, 0.16)
        for food, died, chance in joint(*laws):
            after, queens = rear(workers, plan, food, died)
            yield chance, (week + 1, after), queens, week == 13

    def simulate(state, plan, rng):
        week, workers = divmod(state, 40)
        food, died = _hits(rng, workers, 0.55 - 0.006 * workers), _hits(rng, workers, 0.16)
        after, queens = rear(workers, plan, food, died)
        return 40 * min(week + 1, 13) + after, queens, week == 13

    return simulated(table(outcomes, (14, 40), 3, (0, 4)), simulate, 1)


def kerb_parking() -> Case:
    """Set the fee for 25 bays through the day. Each car may leave, and each of 28 drivers come."""
    demands, fees, willing = (0.2, 0.5, 0.8, 0.9, 0.6, 0.7, 0.4, 0.15), (2, 3, 4.5), (1, 0.7, 0.4)

    def park(stayed, came, tariff):
        parked = min(came, 25 - stayed)
        return stayed + parked, fees[tariff] * parked - 1.5 * (came - parked)

    def outcomes(hour, cars, tariff):
        laws = binomial(cars, 0.6), binomial(28, demands[hour] * willing[tariff])
        for stayed, came, chance in joint(*laws):
            after, reward = park(stayed, came, tariff)
            yield chance, ((hour + 1) % 8, after), reward

    def simulate(state, tariff, rng):
        hour, cars = divmod(state, 26)
        came = _hits(rng, 28, demands[hour] * willing[tariff])
        after, reward = park(_hits(rng, cars, 0.6), came, tariff)
        return 26 * ((hour + 1) % 8) + after, reward

    return simulated(table(outcomes, (8, 26), 3), simulate)


# Unbounded states


def _uniform(n):
    """Give `uncapped` a w that is uniform below `n`."""
    return [(w, 1 / n) for w in range(n)], lambda rng: int(rng.integers(n))


def menu_costs() -> Case:
    """Keep a price, or pay to reset it at or above the ideal. Inflation and shocks move the gap."""
    shocks = -6, -3, -2, -1, -1, -1, -1, -1, 0, 0, 0, 0, 0, 1, 2, 4

    def move(gap, choice, luck):
        gap = (gap, 0, 2, 5)[choice]
        return (gap + shocks[luck],), 3 - 0.02 * gap**2 - 2.5 * (choice > 0)

    return uncapped(move, *_uniform(16), 4, [-45], [35])


def clock_steering() -> Case:
    """Leave a clock, trim its rate either way, or reset it. Its rate wanders and its time slips."""

    def move(offset, rate, action, luck):
        wander, jitter = divmod(luck, 4)
        offset, rate = offset * (action < 3), rate + (0, -1, 1, 0)[action]
        after = offset + rate + (-1, 0, 0, 1)[jitter], rate + (wander == 0) - (wander == 1)
        return after, -0.25 * abs(offset) - (0, 0.6, 0.6, 3)[action]

    return uncapped(move, *_uniform(48), 4, [-24, -7], [24, 7])


def flexible_agent() -> Case:
    """Two help desks form an N network. The second's agent serves its own queue, or the first."""

    def move(first, second, helps, event):
        served = 10 <= event < 16 or (helps and 16 <= event < 21 and first > 1)
        own = not helps and event >= 16
        after = max(first + (event < 6) - served, 0), max(second + (6 <= event < 10) - own, 0)
        return after, -0.3 * first - 0.2 * second

    return uncapped(move, *_uniform(26), 2, [0, 0], [35, 39])


def brand_goodwill() -> Case:
    """Advertise not at all, lightly or heavily. Goodwill sells, fades, and is halved by rivals."""

    def move(goodwill, spend, luck):
        rival, response = divmod(luck, 4)
        kept = goodwill // 2 if rival == 0 else max(goodwill - (rival < 6), 0)
        gained = ((0, 0, 0, 1), (0, 1, 2, 3), (1, 3, 4, 6))[spend][response]
        return (kept + gained,), 10 * goodwill**2 / (220 + goodwill**2) - (0, 1.3, 3.8)[spend]

    return uncapped(move, *_uniform(48), 3, [0], [149])


def rollup_posting() -> Case:
    """Hold transactions, or post six or all of them to a blockchain, whose fee rises and falls."""

    def move(held, fee, action, luck):
        tick, arrived = divmod(luck, 3)
        posted = (0, min(held, 6), held)[action]
        cost = 1.2**fee * (1.5 * (action > 0) + 0.2 * posted + 0.01 * posted**2)
        rises, falls = tick < (1 if fee > 0 else 3), tick > (8 if fee < 0 else 6)
        return (held - posted + arrived, fee + rises - falls), -cost - 0.07 * (held - posted)

    return uncapped(move, *_uniform(30), 3, [0, -12], [49, 12])


# Absorbing failures


def quiz_show() -> Case:
    """Answer, use one of three lifelines, or walk away. A wrong answer drops to a safe prize."""
    prizes, rights = [0, *(1.35**k for k in range(12))], (0.25, 0.45, 0.65, 0.85, 0.98)

    def outcomes(question, sure, lifelines, action):
        here = question, sure, lifelines
        if action == 0:
            yield 1 - rights[sure], here, prizes[question // 4 * 4], True
            for after, chance in binomial(4, 0.92 - 0.05 * question):
                won, state = question == 11, (question + 1, after, lifelines)
                yield rights[sure] * chance, state, prizes[12] * won, won
        elif action == 2:
            yield 1, here, prizes[question], True
        elif lifelines:
            for hint, chance in binomial(3, 0.55):
                yield chance, (question, sure + hint, lifelines - 1), 0

    return Case(table(outcomes, (12, 5, 4), 3, (0, 4, 3)), 1)


def scuba_dive() -> Case:
    """Rise, stay or sink on a reef. Deep water shows more; the bends or an empty tank ends all."""

    def outcomes(air, depth, nitrogen, action):
        after = min(depth + action - 1, 4)
        bends = min(0.03 * max(nitrogen - 2 * after - 7, 0) ** 2, 1) * (action == 0)
        yield bends, (air, depth, nitrogen), -60, True
        loads = rounded(nitrogen + 0.18 * (3 * after + 1 - nitrogen))
        for breathed, load, chance in joint(rounded(0.5 + 0.2 * max(after, 0)), loads):
            empty = after >= 0 and breathed > air
            reward = -100 if empty else (0, 0.2, 0.8, 1.5, 2, 3)[after + 1]
            yield (1 - bends) * chance, (air - breathed, after, load), reward, empty or after < 0

    return Case(table(outcomes, (20, 5, 14), 3, (19, 0, 0)), 1)


def autocrat() -> Case:
    """Plunder, invest, give handouts or repress. Anger breeds a revolt, and exile absorbs."""

    def outcomes(exiled, wealth, anger, policy):
        revolt = 1 if exiled else 0.25 * (anger / 14) ** 3 * (1, 1, 1, 0.3)[policy]
        rent = (1 + 0.3 * wealth) * (1, 0.3, 0.1, 0.55)[policy]
        yield revolt, (1, 0, 0), 0 if exiled else -15
        richer = rounded(wealth + (-0.2, 0.45, 0, -0.1)[policy])
        angrier = rounded(anger + (0.8, 0, -1.1, 0.15)[policy])
        for after, mood, famine, chance in joint(richer, angrier, coin(0.05)):
            yield (1 - revolt) * chance, (0, after - famine, mood + 3 * famine), rent

    return Case(table(outcomes, (2, 16, 15), 4, (0, 4, 4)), 0.97)


def hedge_fund() -> Case:
    """Choose leverage, for fees above the high-water mark. A deep drawdown closes the fund."""
    returns = (-3, 0.03), (-1, 0.38), (0, 0.1), (1, 0.43), (2, 0.06)

    def outcomes(drawdown, wild, leverage):
        for move, turns, chance in joint(returns, coin((0.05, 0.2)[wild])):
            after = drawdown - move * leverage * (1 + wild)
            fees = (0.02, 0.1, 0.1, 0.1)[leverage] + 0.2 * max(-after, 0)
            yield chance, (after, wild ^ turns), fees - 10 * (after >= 36), after >= 36

    return Case(table(outcomes, (36, 2), 4), 0.99)


# Games, puzzles, scheduling, control and economics


def shut_the_box() -> Case:
    """Roll two dice and shut tiles, of seven, that sum to the roll. What stays open is lost."""
    pips = [sum(k + 1 for k in range(7) if tiles >> k & 1) for tiles in range(128)]
    ways = [[tiles for tiles in range(128) if pips[tiles] == roll] for roll in range(2, 13)]

    def outcomes(tiles, roll, way):
        legal = [k for k, shut in enumerate(ways[roll]) if shut & tiles == shut]
        if way in legal:
            for after in range(11):
                yield (6 - abs(after - 5)) / 36, (tiles ^ ways[roll][way], after), 0
        elif not legal and way == 0:
            yield 1, (tiles, roll), -pips[tiles], True

    return Case(table(outcomes, (128, 11), max(map(len, ways)), (127, 5)), 1)


def lights_out() -> Case:
    """Put out a board of 3 by 3 lights. A press flips one and its neighbours. Deterministic."""
    flips = [
        sum(1 << k for k in range(9) if abs(k // 3 - y) + abs(k % 3 - x) <= 1)
        for y, x in np.ndindex(3, 3)
    ]

    def outcomes(lit, press):
        after = lit ^ flips[press]
        yield 1, (after,), 10 * (after == 0) - 0.1, after == 0

    return Case(table(outcomes, (512,), 9, (511,)), 0.95)


def project_crashing() -> Case:
    """Pay overtime on either or both of two chains of tasks. Each week past the 16th is fined."""

    def outcomes(week, design, build, overtime):
        rush = overtime & 1, overtime >> 1
        paces = (0.45 + 0.3 * rush[0]) * (design > 0), (0.5 + 0.35 * rush[1]) * (build > 0)
        cost = 0.5 + 1.2 * rush[0] + 1.7 * rush[1] + 7 * (week == 16)
        for drawn, built, chance in joint(*map(coin, paces)):
            left = design - drawn, build - built
            yield chance, (week + 1, *left), -cost, left == (0, 0)

    return Case(table(outcomes, (17, 9, 9), 4, (0, 8, 8)), 1)


def list_update() -> Case:
    """Find a record in a list of five, and pay to move it forward. Requests come in runs."""
    orders = list(itertools.permutations(range(5)))
    numbers = {order: k for k, order in enumerate(orders)}

    def outcomes(number, wanted, steps):
        order = list(orders[number])
        if steps <= (place := order.index(wanted)):
            order.insert(place - steps, order.pop(place))
            for record, share in enumerate((0.35, 0.25, 0.2, 0.12, 0.08)):
                chance = 0.5 * share + 0.35 * (record == wanted) + 0.15 * (record == wanted - 1)
                chance += 0.15 * (wanted == 0 and record == 4)
                yield chance, (numbers[tuple(order)], record), -1 - place - 0.2 * steps

    return Case(table(outcomes, (120, 5), 5, (119, 0)))


def reference_price() -> Case:
    """Price a coffee. Shoppers like a bargain against the price they recall, and stock up on it."""

    def outcomes(recalled, pantry, tag):
        price = 5 + tag
        bargain = 5 + recalled / 5 - price
        sold = max(12 - price + (2 if bargain > 0 else 0.8) * bargain - 0.35 * pantry, 0)
        laws = rounded(0.75 * recalled + 1.25 * tag), rounded(0.6 * pantry + 0.35 * sold)
        for after, stored, rush, chance in joint(*laws, coin(0.5)):
            yield chance, (after, stored), (price - 3.5) * sold * (0.7 + 0.6 * rush)

    return Case(table(outcomes, (21, 11), 5, (10, 3)))


def timber_stand() -> Case:
    """Let a stand grow, thin it, or fell and replant it, as the price of timber wanders."""

    def outcomes(volume, market, action):
        cut = (0, volume // 4, volume)[action]
        left, price = volume - cut, 0.6 * 1.12**market * (0.5 + volume / 50)
        drifts = (-1, 0.05 * market), (0, 0.5), (1, 0.05 * (10 - market))
        grown = rounded(left + 0.4 + 0.13 * left * (1 - left / 44))
        for after, drift, chance in joint(grown, drifts):
            yield chance, (after, market + drift), price * cut - (0, 2.5, 7)[action]

    return Case(table(outcomes, (48, 11), 3, (5, 5)), 0.97)


def training_load() -> Case:
    """Rest, jog, train hard or race. Fitness builds and fades slowly, and fatigue quickly."""

    def outcomes(fitness, fatigue, day):
        gain, strain = (0, 0.45, 1.1, 0.3)[day] * (1 - fatigue / 24), (0, 1, 3.2, 5)[day]
        form = max(fitness - fatigue, 0) ** 2 / 15
        reward = (0, -0.05, -0.2, form - 1)[day] - 0.003 * fatigue**2
        laws = rounded(0.97 * fitness + gain), rounded(0.72 * fatigue + strain)
        for fitter, wearier, chance in joint(*laws):
            yield chance, (fitter, wearier), reward

    return Case(table(outcomes, (28, 18), 4, (5, 0)))


# Above 20,000 states


def racetrack() -> Case:
    """Drive round a hairpin by changing speed along one axis. Tyres slip, and walls stop a car."""

    def outcomes(x, y, east, north, push):
        for grips, chance in coin(0.85):
            dx = np.clip(east - 3 + grips * np.array([0, 1, -1, 0, 0])[push], -3, 3)
            dy = np.clip(north - 3 + grips * np.array([0, 0, 0, 1, -1])[push], -3, 3)
            u, v = x + dx, y + dy
            done = (u <= 0) & (y > 12) & (v > 12)
            wall = (u < 0) | (u > 35) | (v < 0) | (v > 21) | ((u < 26) & (v > 8) & (v < 13))
            moves = done | ~wall
            after = x + dx * moves, y + dy * moves, 3 + dx * moves, 3 + dy * moves
            yield chance, after, -1 - 5 * ~moves, done

    return Case(array_table(outcomes, (36, 22, 7, 7), 5, (0, 4, 3, 3)), 1)


def reentrant_line() -> Case:
    """Admit wafers or not, and give one machine their first or third pass. Another is between."""

    def outcomes(first, second, third, action):
        admit, late = divmod(action, 2)
        cost = 0.012 * first + 0.016 * second + 0.02 * third
        starts = (late == 0) & (first > 0) & (second < 29)
        passes, ships = (second > 0) & (third < 29), (late == 1) & (third > 0)
        yield 0.24, (first + admit, second, third), -cost
        yield 0.5, (first - starts, second + starts, third - ships), 6 * ships - cost
        yield 0.26, (first, second - passes, third + passes), -cost

    return Case(array_table(outcomes, (30, 30, 30), 4))


def flappy_bird() -> Case:
    """Flap or fall through gaps in a row of pipes, in gusts. A crash ends the game."""

    def outcomes(height, climb, ahead, gap, flap):
        speed = np.where(flap, 3, np.maximum(climb - 6, -5))
        there = ahead == 0
        for gust, weight in ((-1, 0.15), (0, 0.7), (1, 0.15)):
            after = height + speed + gust
            crash = (after < 0) | (after > 43) | ((ahead < 2) & (abs(after - 8 - 4 * gap) > 4))
            for new in range(8):
                chance = weight * np.where(there, 1 / 8, new == gap)
                yield chance, (after, speed + 5, (ahead - 1) % 12, new), 1.0 * there * ~crash, crash

    return Case(array_table(outcomes, (44, 9, 12, 8), 2, (22, 5, 11, 3)), 0.99)


def climate_policy() -> Case:
    """Build clean power at one of three paces, or capture carbon. Warming lags and does damage."""

    def outcomes(carbon, warmth, clean, policy):
        built, caught = np.array([0, 0.4, 0.9, 0])[policy], 0.8 * (policy == 3)
        spent = np.array([0, 0.9, 2.8, 2])[policy] * (1 - 0.015 * clean)
        airborne = rounded(0.992 * carbon + 1.3 * (1 - clean / 19) - caught)
        capacity, weather = rounded(0.98 * clean + built), ((-1, 0.2), (0, 0.6), (1, 0.2))
        heat = rounded(warmth + 0.08 * (0.5 * carbon - warmth))
        for after, hotter, swing, plants, chance in joint(airborne, heat, weather, capacity):
            yield chance, (after, hotter + swing, plants), -spent - 0.009 * warmth**2

    return Case(array_table(outcomes, (56, 28, 20), 4, (18, 7, 2)), 0.98)


def connecting_flights() -> Case:
    """Open or close cheap fares on two flights and on the connection. Full fares book late."""

    def outcomes(day, inbound, outbound, offer):
        idle = 1
        for k, (one, two, fare) in enumerate(((1, 0, 1), (0, 1, 1.3), (1, 1, 1.9))):
            free = (inbound >= one) & (outbound >= two)
            cheap = (0.2 - 0.001 * day) * (offer >> k & 1)
            for chance, price in ((cheap, fare), (0.01 + 0.0009 * day, 2.4 * fare)):
                idle = idle - chance * free
                yield chance * free, (day + 1, inbound - one, outbound - two), price, day == 95
        yield idle, (day + 1, inbound, outbound), 0, day == 95

    return Case(array_table(outcomes, (96, 16, 16), 8, (0, 15, 15)), 1)


def _by_name(*makers: Callable[[], Case]) -> dict[str, Callable[[], Case]]:
    return {maker.__name__.replace("_", " "): maker for maker in makers}


SMALL = _by_name(
    *(anticoagulant, ambulance_dispatch, telescope_time, well_drilling, intrusion_response),
    *(election_campaign, flashcards, quantum_repeater, wasp_colony, kerb_parking),
    *(menu_costs, clock_steering, flexible_agent, brand_goodwill, rollup_posting),
    *(quiz_show, scuba_dive, autocrat, hedge_fund),
    *(shut_the_box, lights_out, project_crashing, list_update, reference_price),
    *(timber_stand, training_load),
)
LARGE = _by_name(racetrack, reentrant_line, flappy_bird, climate_policy, connecting_flights)
