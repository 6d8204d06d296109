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


def explored(outcomes, start, n_actions) -> TabularMDP:
    """Like `table`, but for the states that `start` leads to, which need not fill a grid."""
    met, numbers, rows = [start], {start: 0}, []
    for number, state in enumerate(met):  # the list grows as states are met
        for action in range(n_actions):
            for chance, after, reward, over in outcomes(*state, action):
                if not over and after not in numbers:
                    numbers[after] = len(met)
                    met.append(after)
                rows.append((number, action, numbers.get(after, number), chance, reward, over))
    states, actions, targets, *rest = map(np.array, zip(*rows, strict=True))
    return _model((len(met),), None, states, actions, [targets], *rest)


def drift(p):
    return (-1, p), (0, 1 - 2 * p), (1, p)


# Rare events


def proof_testing() -> Case:
    """Test a trip system's sensor or valve, or derate. It fails on demand at 1e-2 or less."""

    def outcomes(sensor, valve, upset, action):  # the first two are months since a test
        sensor, valve = sensor * (action not in (1, 3)), valve * (action not in (2, 3))
        demand = (0.01, 0.035, 0.1)[upset] * (0.25 if action == 4 else 1)
        accident = demand * (0.002 + 0.003 * sensor + 0.0025 * valve)
        cost = (0, 0.9, 3.5, 3.8, 1.2)[action]
        yield accident, (0, 0, 0), -cost - 1200
        for change, chance in rounded(0.08 - 0.15 * upset):
            yield (1 - accident) * chance, (sensor + 1, valve + 1, upset + change), -cost

    return Case(table(outcomes, (14, 22, 3), 5))


def driver_fatigue() -> Case:
    """Haul a load 22 legs, gently or hard, with naps or sleep. A crash comes at 1e-4 to 3e-2."""

    def outcomes(leg, tired, watch, action):  # a watch is four hours, and the last two are dark
        if action == 3:
            yield 1, (leg, 0, (watch + 2) % 6), -6
        elif action == 2:
            for wakes, later, chance in joint(coin(0.8 * (tired > 2)), coin(0.25)):
                yield chance, (leg, tired - wakes, (watch + later) % 6), -1
        else:
            crash = 0.0001 * 1.55**tired * (1 + 2 * (watch > 3)) * (1 + action)
            yield crash, (0, 0, 0), -900, True
            for jump, tires, later, chance in joint(coin(0.4 * action), coin(0.7), coin(0.25)):
                after = leg + 1 + jump, tired + tires, (watch + later) % 6
                yield (1 - crash) * chance, after, -1, after[0] >= 22

    return Case(table(outcomes, (22, 10, 6), 4, (0, 1, 1)), 1)


def row_hammer() -> Case:
    """Serve memory, throttle it, or refresh either of two rows. A bit flips at 4e-5 to 3e-2."""

    def outcomes(one, two, hot, action):
        if action > 1:
            yield 1, (one * (action == 3), two * (action == 2), hot), -0.5
            return
        pace = 1 - 0.6 * action
        flip = 0.00005 * pace * (1.5**one + 1.5**two)
        yield flip, (0, 0, hot), -250
        hits = (coin(pace * p) for p in ((0.1, 0.1), (0.8, 0.15), (0.3, 0.6))[hot])
        for a, b, moves, chance in joint(*hits, coin(0.07)):
            yield (1 - flip) * chance, (one + a, two + b, (hot + moves) % 3), pace

    return Case(table(outcomes, (15, 15, 3), 4))


def port_quarantine() -> Case:
    """Wave cargo through, search it, or hold back or root out a pest. It lands at 2e-2 or less."""

    def outcomes(spread, care, trade, action):  # care is the shippers'
        if action > 1 and spread == 0:
            return
        lands = 0.006 * (1 + trade) * 0.6**care * (0.4 if action == 1 else 1)
        cost = 0.9 * spread + (0, 0.12 * (1 + trade), 1.5, 6 + spread)[action]
        growth = rounded((0.3, 0.3, 0.02, 0.03 * spread - 0.35)[action] * (spread > 0))
        cares = rounded(0.2 if action == 1 else -0.07)
        for new, more, learnt, shift, chance in joint(coin(lands), growth, cares, drift(0.04)):
            yield chance, (spread + 3 * new + more, care + learnt, trade + shift), -cost

    return Case(table(outcomes, (14, 6, 3), 4, (0, 1, 1)), 0.99)


def storm_chasing() -> Case:
    """Drive along a front, film, or take odd jobs. A tornado is caught at 2e-2 or less."""

    def outcomes(place, front, energy, action):
        catch = (action == 2) * 0.0004 * 2.6**energy * 0.35 ** abs(place - front)
        reward = (-0.25, -0.25, -0.1, 0.5 if place == 0 else 0.1)[action]
        yield catch, (place, front, 0), reward + 300
        step = (-1, 1, 0, 0)[action]
        for shift, change, chance in joint(drift(0.12), drift(0.08)):
            yield (1 - catch) * chance, (place + step, front + shift, energy + change), reward

    return Case(table(outcomes, (10, 10, 5), 4, (0, 5, 1)), 0.98)


# Many draws a step


def _counted(trials, settle, shape, n_actions, start, gamma=None) -> Case:
    """`trials(*state, action)` lists `(n, p)`: n coins, each of which the simulator tosses.

    `settle(*state, action, *heads)` gives the next state and the reward, and may add `terminated`.
    """
    states = list(np.ndindex(shape))

    def outcomes(*pair):
        for *heads, chance in joint(*itertools.starmap(binomial, trials(*pair))):
            yield chance, *settle(*pair, *heads)

    def simulate(state, action, rng):
        pair = *states[state], int(action)
        after, *rest = settle(*pair, *(int((rng.random(n) < p).sum()) for n, p in trials(*pair)))
        return int(np.ravel_multi_index(after, shape, mode="clip")), *rest

    return simulated(table(outcomes, shape, n_actions, start), simulate, gamma)


def spin_memory() -> Case:
    """Keep a wanted bit in 24 coupled spins, with a field and a laser. Each spin may flip."""

    def trials(up, heat, bit, action):
        pull = (up / 12 - 1 + 0.3 * (action % 3 - 1)) / (0.35, 0.65, 1.1)[heat]
        rises = 1 / (1 + math.exp(-2 * pull))
        return (24 - up, 0.5 * rises), (up, 0.5 * (1 - rises)), (1, 0.03)

    def settle(up, heat, bit, action, raised, lowered, rewritten):
        after = up + raised - lowered, heat + (1 if action > 2 else -1), bit ^ rewritten
        return after, (up / 12 - 1) * (2 * bit - 1) - 0.15 * (action % 3 != 1) - 0.3 * (action > 2)

    return _counted(trials, settle, (25, 3, 2), 6, (12, 0, 1))


def classroom() -> Case:
    """Lecture 26 pupils, tutor a few, or examine and move on. Each topic builds on the last."""

    def trials(week, topic, able, action):
        learns = 0.15 + 0.012 * able - 0.02 * topic
        return (((26 - able, learns),), ((min(26 - able, 6), 0.8),), ((able, 0.45),))[action]

    def settle(week, topic, able, action, heads):
        if action < 2:
            return (week + 1, topic, able + heads), -0.3 * action, week == 13
        return (week + 1, topic + 1, heads), able * (1 + 0.2 * topic), week == 13 or topic == 3

    return _counted(trials, settle, (14, 4, 27), 3, (0, 0, 3), 1)


def loom_shed() -> Case:
    """Call in or send home the tenters of 32 looms. Each may stop, more often on poor yarn."""

    def trials(stopped, tenters, poor, action):
        return (32 - stopped, 0.04 + 0.1 * poor), (min(stopped, 2 * tenters), 0.65), (1, 0.05)

    def settle(stopped, tenters, poor, action, broke, mended, changed):
        after = stopped + broke - mended, tenters + action - 1, poor ^ changed
        return after, 0.3 * (32 - stopped - broke) - 1.1 * tenters - 1.5 * (action == 2)

    return _counted(trials, settle, (33, 5, 2), 3, (3, 1, 0))


def pcr() -> Case:
    """Run a strict, a middling or a lax cycle, or read out. Each strand, or dimer, may double."""

    def trials(copies, dimers, action):
        if action == 3:
            return ()
        spare = max(1 - (copies + dimers) / 60, 0)
        good, bad = (0.25, 0.55, 0.85)[action] * spare, (0.03, 0.25, 0.7)[action] * spare
        return (copies, good), (dimers + 1, bad)

    def settle(copies, dimers, action, copied=0, paired=0):
        if action == 3:
            return (0, 0), copies * 0.88**dimers, True
        return (copies + copied, dimers + paired), -0.8

    return _counted(trials, settle, (41, 13), 4, (2, 0), 1)


def apple_store() -> Case:
    """Hold 40 crates, pick out the rot, or sell 4 or 12. Each may spoil, and rot spreads."""

    def sold(sound, action):
        return min(sound, (0, 0, 4, 12)[action])

    def trials(sound, rot, price, action):
        spoils = 0.006 + 0.012 * rot * (action != 1)
        return (sound - sold(sound, action), spoils), (1, 0.35 - 0.06 * price), (1, 0.06 * price)

    def settle(sound, rot, price, action, spoilt, rises, falls):
        n = sold(sound, action)
        after = sound - n - spoilt, rot * (action != 1) + spoilt, price + rises - falls
        return after, n * (1 + 0.5 * price - 0.04 * n) - 0.2 - (action == 1), after[0] == 0

    return _counted(trials, settle, (41, 5, 6), 4, (40, 0, 0), 0.99)


# Unbounded states


def _uniform(n):
    """Give `uncapped` a w that is uniform below `n`."""
    return [(w, 1 / n) for w in range(n)], lambda rng: int(rng.integers(n))


def stock_rationing() -> Case:
    """Idle, or make for stock or for waiting small buyers, who may be refused the stock."""

    def move(stock, waiting, action, luck):  # the shelf holds 9; below 0, a key buyer waits
        cost = 0.12 * max(stock, 0) + 3 * max(-stock, 0) + 0.3 * waiting
        work, shares = divmod(action, 2)
        if luck < 4:
            stock -= 1
        elif luck < 9:
            stock, waiting = (stock - 1, waiting) if shares and stock > 0 else (stock, waiting + 1)
        elif work == 2 and waiting:
            waiting -= 1
        elif work:
            stock = min(stock + 1, 9)
        return (stock, waiting), -cost

    return uncapped(move, *_uniform(25), 6, [-28, 0], [9, 38])


def work_stealing() -> Case:
    """Leave two cores' queues, or steal one task or half of them. Tasks come to one in pairs."""

    def move(first, second, action, luck):
        cost = 0.2 * (first + second) + (0, 0.3, 0.3, 0.7)[action]
        moved = (0, min(first, 1), -min(second, 1), int((first - second) / 2))[action]
        first, second = first - moved, second + moved
        first += 2 * (luck < 2) - (4 <= luck < 9 and first > 0)
        second += (2 <= luck < 4) - (luck >= 9 and second > 0)
        return (first, second), -cost

    return uncapped(move, *_uniform(15), 4, [0, 0], [39, 36])


def liner_schedule() -> Case:
    """Sail a loop of six ports at one of three speeds, or skip a call. Delays carry over."""

    def move(late, port, rough, action, luck):
        weather, berth = divmod(luck, 8)
        cost = (0, 0.8, 2.4, 3 + 2 * (port % 3))[action] + (0.5 if port % 3 == 0 else 0.15) * late
        held = (0, 0, 0, 0, 1, 1, 2, 4 + 2 * (port == 4))[berth] * (action < 3)
        late = max(late + held + rough - (0, 1, 3 - rough, 5)[action], 0)
        return (late, (port + 1) % 6, int(weather < 1 + 3 * rough)), -cost

    return uncapped(move, *_uniform(48), 4, [0, 0, 0], [109, 5, 1])


def snow_ploughing() -> Case:
    """Stay in, plough the highway or the side streets, or salt both. Snow falls in spells."""

    def move(highway, streets, snowing, action, luck):
        weather, fall = divmod(luck, 3)
        cost = 0.6 * highway + 0.2 * streets + (0, 1.6, 2.2, 1.1)[action]
        highway, streets = highway // (4 if action == 1 else 1), streets // (1 + (action == 2))
        change = snowing * (fall > 0) - (action == 3) - (not snowing and fall == 0)
        after = max(highway + change, 0), max(streets + change, 0), int(weather < 1 + 6 * snowing)
        return after, -cost

    return uncapped(move, *_uniform(30), 4, [0, 0, 0], [23, 29, 1])._replace(gamma=0.97)


def cpu_credits() -> Case:
    """Run a burstable server at its baseline, rest it, spend its credits or pay for a burst."""

    def move(backlog, credits, rush, action, luck):
        news, load = divmod(luck, 4)
        cost = 0.15 * backlog + 1.8 * (action == 3)
        done = min(backlog, (1, 0, 1 + min(credits, 2), 4)[action])
        credits = min(credits + (1 - done) * (action < 3), 8)
        backlog += ((0, 0, 0, 1), (0, 1, 2, 4))[rush][load] - done
        return (backlog, credits, int(news < 1 + 7 * rush)), -cost

    return uncapped(move, *_uniform(40), 4, [0, 0, 0], [79, 8, 1])._replace(gamma=0.99)


# Absorbing failures


def smelter_pot() -> Case:
    """Set an aluminium pot's current as power's price moves. It may freeze or burn through."""

    def outcomes(heat, ledge, price, current):
        if heat == 0 or ledge == 0:
            yield 1, (0, 0, 0), 0
            return
        reward = (0.4 + 0.3 * current) * (2.2 - 0.6 * price - 0.03 * abs(heat - 7))
        heats = rounded(0.6 * (current - 1.5) + 0.05 * (ledge - 4) - 0.06 * (heat - 7))
        ledges = rounded(0.04 * (7 - heat) + 0.03 * (4 - ledge))
        for warmer, thicker, shift, chance in joint(heats, ledges, drift(0.12)):
            yield chance, (heat + warmer, ledge + thicker, price + shift), reward

    return Case(table(outcomes, (14, 8, 6), 4, (7, 4, 2)))


def sender_reputation() -> Case:
    """Pause a newsletter, mail the keen or all, prune or buy names. A blacklisting is for good."""

    def outcomes(standing, keen, stale, action):
        if standing == 0:
            yield 1, (0, 0, 0), 0
            return
        sales = (0, 0.2 * keen, 0.3 * keen + 0.15 * stale, 0, 0)[action] * standing / 10
        complaints = (0, 0.02, 0.08 + 0.05 * stale, 0, 0.25)[action]
        tires = coin((0.01, 0.06, 0.1, 0.01, 0.01)[action] * (keen > 0))
        trust = coin((0.1, 0.2, 0.15, 0.1, 0)[action])
        for flagged, trusted, lapsed, chance in joint(coin(complaints), trust, tires):
            after = keen - lapsed + (action == 4), (stale + lapsed) * (action != 3) + (action == 4)
            reward = sales - (0, 0.1, 0.1, 2, 2.5)[action]
            yield chance, (standing + trusted - 3 * flagged, *after), reward

    return Case(table(outcomes, (11, 11, 9), 5, (6, 4, 2)), 0.99)


def bicycle() -> Case:
    """Steer a bicycle to stay upright and in its lane, through gusts. A fall ends the ride."""

    def outcomes(lean, roll, lane, action):
        steer = action - 1
        rolls = rounded(0.22 * (lean - 6) - 1.1 * steer)
        laws = rolls, drift(0.08), rounded(0.55 * (roll - 4)), rounded(0.3 * steer)
        for faster, gust, tips, veers, chance in joint(*laws):
            falls = not 0 <= lean + tips <= 12
            after = lean + tips, roll + faster + gust, lane + veers
            yield chance, after, -10 if falls else 1 - 0.2 * abs(lane - 4), falls

    return Case(table(outcomes, (13, 9, 9), 3, (6, 4, 4)), 0.98)


def broken_cipher() -> Case:
    """Sit on an intercept, or act on it, bare or under cover. A wary enemy changes the cipher."""

    def outcomes(doubt, worth, covers, action):
        if (action == 2 and covers == 0) or (action == 3 and covers == 3):
            return
        gain = (0, 1, 0.8, 0)[action] * (0.5, 1, 2, 4, 9)[worth] - 0.6 * (action == 3)
        changed = 0.01 + 0.0025 * doubt**2
        yield changed, (0, 0, 0), gain, True
        doubts = rounded((-0.2, 0.9 + 0.3 * worth, 0.35, -0.05)[action])
        worths = enumerate((0.35, 0.3, 0.2, 0.1, 0.05))
        for more, news, ready, chance in joint(doubts, worths, coin(0.4 * (action == 3))):
            yield (1 - changed) * chance, (doubt + more, news, covers + ready - (action == 2)), gain

    return Case(table(outcomes, (16, 5, 4), 4, (0, 1, 1)), 1)


# Others


def yacht() -> Case:
    """Roll three dice up to three times, then fill a box: for a run, a triple or the sixes."""
    unrolled = 0, 0, 0

    def outcomes(dice, rolls, boxes, action):  # below 7, the action's bits mark the dice to keep
        if action < 7 and rolls and (dice != unrolled or action == 0):
            kept = tuple(die for k, die in enumerate(dice) if action >> k & 1)
            for new in itertools.product(range(1, 7), repeat=3 - len(kept)):
                yield 6.0 ** -len(new), (tuple(sorted(kept + new)), rolls - 1, boxes), 0, False
        elif action in boxes and dice != unrolled:
            low, middle, high = dice
            scores = 15 * (low + 1 == middle == high - 1), 25 * (low == high), 6 * dice.count(6)
            left = tuple(box for box in boxes if box != action)
            yield 1, (unrolled, 3, left), scores[action - 7], not left

    return Case(explored(outcomes, (unrolled, 3, (7, 8, 9)), 10), 1)


def ninth_inning() -> Case:
    """Two runs down, swing for contact or for the fence, bunt or steal. A tie is half a win."""
    skills = 1.1, 1.05, 1.25, 1.2, 1, 0.95, 0.85, 0.75, 0.6

    def outcomes(outs, bases, batter, runs, action):
        def result(chance, out, runners, batted=1):  # bits above the third have come home
            total = runs + (runners >> 3).bit_count() * (outs + out < 3)
            won = 1 if total > 2 else 0.5 * (total == 2 and outs + out == 3)
            after = outs + out, runners & 7, (batter + batted) % 9, total
            return chance, after, won, total > 2 or outs + out == 3

        if action < 2:
            hits = skills[batter] * np.array(((0.26, 0.05, 0.01), (0.14, 0.05, 0.06))[action])
            for chance, gained in zip(hits, (1, 2, 4), strict=True):
                yield result(chance, 0, (2 * bases + 1) << (gained - 1))
            yield result(1 - hits.sum(), 1, bases)
        elif action == 2 and bases:
            yield from (result(0.75, 1, 2 * bases), result(0.1, 0, 2 * bases + 1))
            yield result(0.15, 1, bases)
        elif action == 3 and bases & 3 == 1:
            yield from (result(0.74, 0, bases + 1, 0), result(0.26, 1, bases - 1, 0))

    return Case(table(outcomes, (3, 8, 9, 3), 4, (0, 0, 5, 0)), 1)


def mothballing() -> Case:
    """Own no tanker, lay one up or trade it, as freight rates wander. Each switch has its cost."""

    def outcomes(rate, status, age, wanted):
        if status == 0 and wanted == 1:
            return
        switch = ((0, 0, 22), (age - 9, 0, 2), (age - 8, 1, 0))[status][wanted]
        flow = (0, -0.2, 1.6 * math.exp(0.13 * (rate - 12)) - 1.2 - 0.08 * age)[wanted]
        laws = rounded(0.03 * (12 - rate)), drift(0.35), coin((0, 0.03, 0.1)[wanted])
        for pull, shock, older, chance in joint(*laws):
            after = rate + pull + 2 * shock, wanted, (age + older) * (wanted > 0)
            yield chance, after, flow - switch

    return Case(table(outcomes, (27, 3, 10), 3, (12, 2, 2)), 0.98)


def coffee_robot() -> Case:
    """Fetch coffee and post round a ring of six rooms. The way to the café is open to the rain."""

    def outcomes(room, cup, letter, brolly, rain, thirst, action):  # letter: none, waiting, held
        reward = -0.25 * thirst - 0.15 * (letter > 0) - 0.03 * brolly
        if action == 2 and room == 0:
            reward += 2 * cup * (thirst > 0) + 1.5 * (letter == 2)
            cup, thirst, letter = 0, thirst * (1 - cup), letter % 2
        elif action == 2:
            cup, letter = cup or int(room == 3), letter + (room == 5 and letter == 1)
            brolly ^= room == 1
        reward -= 1.2 * (rain and not brolly and room in (2, 4))
        step = (1, -1, 0)[action]
        laws = coin(0.9), coin(0.05 * (letter == 0)), coin(0.04), coin(0.07)
        for goes, post, turns, dry, chance in joint(*laws):
            after = (room + step * goes) % 6, cup, letter + post, brolly, rain ^ turns, thirst + dry
            yield chance, after, reward

    return Case(table(outcomes, (6, 2, 3, 2, 2, 3), 3))


def catalogue() -> Case:
    """Send a customer nothing, a catalogue or a voucher. Recent and frequent buyers buy most."""

    def outcomes(recency, frequency, weary, quarter, action):
        lift = (0.45, 1, 1.5)[action] * (1 - 0.15 * weary * (action > 0))
        buys = (0.14 + 0.05 * frequency) * 0.82**recency * (0.8, 0.9, 0.7, 1.5)[quarter] * lift
        for bought, more, chance in joint(coin(buys), rounded(0.5 if action else -0.7)):
            after = (recency + 1) * (1 - bought), frequency + bought, weary + more
            reward = bought * (18 if action == 2 else 26) - 1.2 * (action > 0)
            yield chance, (*after, (quarter + 1) % 4), reward

    return Case(table(outcomes, (14, 5, 4, 4), 3), 0.97)


def puddle_world() -> Case:
    """Cross a field to its far corner by noisy steps. Three puddles cost more the deeper in."""
    puddles = (7, 17, 6), (17, 9, 5), (21, 21, 4)

    def outcomes(x, y, way):
        dx, dy = ((1, 0), (0, 1), (-1, 0), (0, -1))[way]
        depth = sum(max(radius - math.hypot(x - u, y - v), 0) for u, v, radius in puddles)
        for slip_x, slip_y, chance in joint(drift(0.12), drift(0.12)):
            after = x + dx + slip_x, y + dy + slip_y
            yield chance, after, -1 - 3 * depth, min(after) >= 26

    return Case(table(outcomes, (28, 28), 4, (3, 5)), 0.99)


def sysadmin() -> Case:
    """Reboot one of eight computers in a tree, or none. One whose parent is down soon follows."""
    parents, worths = (0, 0, 0, 1, 1, 2, 2, 5), (2, 1, 1, 1, 0.5, 1.5, 0.5, 1)

    def outcomes(*pair):
        *down, action = pair
        reward = np.dot(worths, np.subtract(1, down)) - 0.7 * (action < 8)
        fails = (np.where(down[k], 0.97, 0.04 + 0.25 * down[parents[k]]) for k in range(8))
        laws = (coin(np.where(action == k, 0.05, p)) for k, p in enumerate(fails))
        for *after, chance in joint(*laws):
            yield chance, after, reward

    return Case(array_table(outcomes, (2,) * 8, 9))


# Above 20,000 states


def airline_network() -> Case:
    """Open or close the cheap fares on each of three legs to a hub. Full fares book late."""
    trips = np.array([(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (0, 1, 1)])
    fares, shares = (2, 2.4, 3, 4.2, 4.5), (0.2, 0.2, 0.15, 0.2, 0.15)

    def outcomes(time, *pair):
        seats, closed = np.array(pair[:3]), pair[3] >> np.arange(3)[:, None] & 1
        yield 0.1, (time + 1, *seats), 0, time == 54
        for legs, fare, share in zip(trips, fares, shares, strict=True):
            fits = (seats >= legs[:, None]).all(axis=0)
            for full, chance in coin(0.08 + 0.008 * time):
                sold = fits & (full | (legs @ closed == 0))
                after = time + 1, *(seats - np.outer(legs, sold))
                yield share * chance, after, sold * fare * (1 + 1.4 * full), time == 54

    return Case(array_table(outcomes, (55, 9, 9, 11), 8, (0, 8, 8, 10)), 1)


def gene_network() -> Case:
    """Flip one of three genes in a noisy Boolean network of 15, to keep the last two off."""

    def outcomes(*pair):
        *genes, action = pair
        genes = [gene ^ (action == {2: 1, 6: 2, 9: 3}.get(k, -1)) for k, gene in enumerate(genes)]
        reward = -2 * genes[13] - 3 * genes[14] - 0.4 * (action > 0)
        flips = []
        for k, gene in enumerate(genes):  # a gene follows the vote of three, and one is a repressor
            votes = genes[k - 1] + genes[(k + 8) % 15] + 1 - genes[(4 * k + 2) % 15]
            flips.append(np.where((votes > 1) == gene, 0.03, 0.97) / 15)
            yield flips[k], (*genes[:k], 1 - gene, *genes[k + 1 :]), reward
        yield 1 - sum(flips), genes, reward

    return Case(array_table(outcomes, (2,) * 15, 4, (1,) * 15), 0.99)


def bearing_off() -> Case:
    """Bear ten backgammon men off in few rolls of one die, choosing which to move each time."""

    def outcomes(men, die, point):
        if men[point] and (point + 1 >= die or not any(men[point + 1 :])):
            after = tuple(n - (k == point) + (k == point - die) for k, n in enumerate(men))
            for roll in range(1, 7):
                yield 1 / 6, (after, roll), -1, not any(after)

    return Case(explored(outcomes, ((0, 1, 2, 2, 2, 3), 1), 6), 1)


def chip_cooling() -> Case:
    """Set a processor's clock and fan. A hot die leaks power, and a very hot one is throttled."""

    def outcomes(jobs, die, sink, load, action):
        clock, fan = np.where(die > 16, 0, action % 3), action // 3
        done = np.minimum(jobs, 1 + clock)
        power = 0.1 + done * (0.3 + 0.12 * clock**2) + 0.02 * die
        cost = 0.08 * jobs + 0.3 * power + 0.35 * fan + 0.05 * np.maximum(die - 12, 0) ** 2
        flow = 0.2 * (die - sink)
        laws = rounded(power - flow), rounded(0.3 * flow - (0.015 + 0.05 * fan) * sink)
        batches = coin(0.2 + 0.17 * load)
        for hotter, warmer, batch, shift, chance in joint(*laws, batches, drift(0.06)):
            after = jobs - done + 4 * batch, die + hotter, sink + warmer, load + shift
            yield chance, after, -cost - 3 * (after[0] > 35)

    return Case(array_table(outcomes, (36, 20, 14, 4), 6, (0, 3, 2, 1)))


def speed_binning() -> Case:
    """Start a lot that yields chips of three grades, and say if better may stand in for worse."""
    yields = ((3, 2, 1), 0.3), ((1, 3, 2), 0.45), ((1, 1, 3), 0.25)

    def outcomes(fast, middling, slow, action):
        starts, swaps = action % 2, action // 2
        orders = (0, 0.15), (1, 0.35), (2, 0.5)
        for grade, size, lot, chance in joint(orders, ((1, 0.6), (4, 0.4)), yields):
            stock, short = [fast, middling, slow], size
            reward = -0.025 * sum(stock) - 5.5 * starts
            for used in range(grade, -1, -1):
                taken = np.minimum(stock[used], short) * (grade - used <= swaps)
                stock[used], short = stock[used] - taken, short - taken
            after = [left + starts * made for left, made in zip(stock, lot, strict=True)]
            yield chance, after, reward + (4, 2.2, 1.3)[grade] * (size - short) - 0.5 * short

    return Case(array_table(outcomes, (29, 29, 29), 6), 0.98)


def _by_name(*makers: Callable[[], Case]) -> dict[str, Callable[[], Case]]:
    return {maker.__name__.replace("_", " "): maker for maker in makers}


SMALL = _by_name(
    *(proof_testing, driver_fatigue, row_hammer, port_quarantine, storm_chasing),
    *(spin_memory, classroom, loom_shed, pcr, apple_store),
    *(stock_rationing, work_stealing, liner_schedule, snow_ploughing, cpu_credits),
    *(smelter_pot, sender_reputation, bicycle, broken_cipher),
    *(yacht, ninth_inning, mothballing, coffee_robot, catalogue, puddle_world, sysadmin),
)
LARGE = _by_name(airline_network, gene_network, bearing_off, chip_cooling, speed_binning)
