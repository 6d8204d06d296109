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


def aneurysm_watch() -> Case:
    """Wait, medicate or operate as an aneurysm grows. It bursts at 1e-4 to 3e-2 a quarter."""

    def outcomes(age, size, frail, action):
        life = 60 - age  # the quarters that a patient who is safe may expect
        if action == 2:
            for dies, chance in coin((0.05, 0.09, 0.18)[frail]):
                yield chance, (0, 0, 0), (1 - dies) * life - 1, True
            return
        bursts, last = 0.0001 * 1.68**size, age == 29
        yield bursts, (0, 0, 0), 0, True
        for grows, fades, chance in joint(coin((0.3, 0.18)[action]), coin(0.02)):
            reward = 1 - 0.04 * action + last * (life - 1) * (1 - 12 * bursts)
            yield (1 - bursts) * chance, (age + 1, size + grows, frail + fades), reward, last

    return Case(table(outcomes, (30, 12, 3), 3, (0, 1, 0)), 1)


def orchard_frost() -> Case:
    """Run fans or burn scarce fuel on 15 nights of blossom. Frost strikes at 2e-2 or less."""

    def outcomes(night, cold, fuel, crop, guard):
        if guard < 2 or fuel > 0:
            frost = (0.0003, 0.0015, 0.006, 0.02)[cold] * (night + 3) / 17 * (1, 0.5, 0.1)[guard]
            for bites, shift, chance in joint(coin(frost), drift(0.25)):
                left, picks = max(crop - bites, 0), night == 14
                stores = (3, 2) if picks else (fuel - (guard == 2), left)
                reward = 60 * picks * left - (0, 0.08, 0.15)[guard]
                yield chance, ((night + 1) % 15, cold + shift, *stores), reward

    return Case(table(outcomes, (15, 4, 4, 3), 3, (0, 1, 3, 2)))


def crystal_growing() -> Case:
    """Warm, hold or chill a solution, or harvest. A seed forms at 2e-4 to 2e-2; haste flaws it."""

    def outcomes(chill, size, flaws, action):
        if action == 3:
            yield 1, (0, 0, 0), size**2 * 0.6**flaws, True
            return
        grows = 0.04 * chill if size else 0.0002 * 1.65**chill
        for layer, flaw, chance in joint(coin(grows), coin(0.0004 * chill**3 * (size > 0))):
            yield chance, (chill + action - 1, size + layer, flaws + flaw), -0.1 - 0.01 * chill

    return Case(table(outcomes, (10, 10, 4), 4), 1)


def record_label() -> Case:
    """Wait, sign an act, promote the roster or drop an act. A hit comes at 2e-2 or less."""

    def outcomes(acts, buzz, hits, action):
        acts = min(max(acts + (action == 1) - (action == 3), 0), 8)
        reward = 8 * hits**0.7 - 0.015 * acts**1.6 - (0, 1, 0.5, 0.2)[action]
        laws = coin(0.0004 * acts * (1 + buzz)), coin(0.02 * hits), coin(0.03 * acts**0.5)
        for hit, fades, quits, chance in joint(*laws):
            for talk, odds in rounded(0.6 * (action == 2) - 0.04 * buzz):
                yield chance * odds, (acts - quits, buzz + talk, hits + hit - fades), reward

    return Case(table(outcomes, (9, 6, 4), 4))


def cell_line() -> Case:
    """Grow, assay, freeze or restart a culture that ages. Mould takes it at 2e-3, or 8e-3."""

    def outcomes(flasks, age, vials, action):
        if action == 3:  # from a vial if there is one, or else from the supplier
            if flasks == 0 or age >= 5:
                yield 1, (1, 0, vials - 1), -2 if vials else -40
        elif action == 0 or (flasks > 1 and (action == 1 or (age < 3 and vials < 4))):
            mould = 0.008 if action == 1 else 0.002
            yield mould, (0, 0, vials), -25
            reward = (-0.1, 3 - 0.2 * age, -1)[action]
            for split, older, chance in joint(coin(min(0.2 * flasks, 0.8)), coin(0.04)):
                after = flasks + (split if action == 0 else -1), age + older, vials + (action == 2)
                yield (1 - mould) * chance, after, reward

    return Case(table(outcomes, (7, 10, 5), 4, (1, 0, 0)), 0.99)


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


def sterile_males() -> Case:
    """Release sterile flies over 40 groves. Each grove may clear, or be infested by the others."""

    def trials(infested, wet, release):
        fertile = (infested + 1) / (infested + 1 + 6 * release)
        spreads = 0.002 + (0.006, 0.014)[wet] * infested * fertile
        return (infested, 0.55 + 0.35 * fertile), (40 - infested, spreads), (1, 0.1)

    def settle(infested, wet, release, stay, new, turns):
        return (stay + new, wet ^ turns), -0.25 * (stay + new) - 0.9 * release

    return _counted(trials, settle, (41, 2), 4, (12, 0), 0.97)


def debt_collection() -> Case:
    """Wait, write to or ring up to 30 late payers, or sell the book. Each may pay up."""

    def trials(late, slump, action):
        pays = (0.05, 0.14, 0.3, 0)[action] * (1, 0.5)[slump]
        return (late, pays), (30 - late, (0.05, 0.12)[slump]), (1, 0.06)

    def settle(late, slump, action, paid, new, turns):
        sold = late * (action == 3)
        cost = (0, 1 + 0.05 * late, 4 + 0.15 * late, 6)[action] + 0.08 * late
        return (late - paid - sold + new, slump ^ turns), 2 * paid + 0.7 * sold - cost

    return _counted(trials, settle, (31, 2), 4, (5, 0))


def petition_drive() -> Case:
    """Knock on up to 48 doors a day, to have 80 names in 10 days. Fewer open up in the rain."""

    def trials(day, names, rain, crews):
        return (12 * crews, (0.4, 0.18)[rain] * (1 - names / 250)), (1, 0.3)

    def settle(day, names, rain, crews, signed, turns):
        done = names + signed >= 80
        reward = 50 * done - 0.8 * crews**1.5
        return (day + 1, names + signed, rain ^ turns), reward, done or day == 9

    return _counted(trials, settle, (10, 80, 2), 5, (0, 20, 0), 1)


def oyster_lease() -> Case:
    """Tend, seed or lift 24 cages of oysters. Each young one may mature, each grown one die."""

    def stocked(young, grown, action):
        grown *= action < 2
        return min(young + 10 * (action % 2), 24 - grown), grown

    def trials(young, grown, action):
        young, grown = stocked(young, grown, action)
        return (young, 0.3 - 0.007 * (young + grown)), (grown, 0.06)

    def settle(young, grown, action, matured, died):
        sales = 1.5 * grown - 6 if action >= 2 else 0
        young, grown = stocked(young, grown, action)
        return (young - matured, grown + matured - died), sales - 3.5 * (action % 2)

    return _counted(trials, settle, (25, 25), 4, (0, 0), 0.95)


def hotel_linen() -> Case:
    """Wash none, 12, 24 or all of 48 sets of linen. Each of 20 rooms may need a change."""

    def trials(clean, season, wash):
        load = min((0, 12, 24, 48)[wash], 48 - clean)
        return (20, (0.2, 0.4, 0.7)[season]), (load, 0.9), (1, 0.15)

    def settle(clean, season, wash, wanted, passed, turns):
        after = max(clean - wanted, 0) + passed, (season + turns) % 3
        return after, -1.5 * max(wanted - clean, 0) - (0, 3, 4.5, 7.5)[wash]

    return _counted(trials, settle, (49, 3), 4, (30, 0))


# Unbounded states


def _uniform(n):
    """Give `uncapped` a w that is uniform below `n`."""
    return [(w, 1 / n) for w in range(n)], lambda rng: int(rng.integers(n))


def patch_foraging() -> Case:
    """Search a patch or fly on. Its worth is told only by the finds and misses so far."""

    def move(finds, misses, leave, luck):
        if leave:
            return (0, 0), -0.4
        rich = (1 + math.tanh(math.log(2) * (finds - 0.5) - math.log(1.5) * misses / 2)) / 2
        found = luck < int(40 * (0.15 + 0.55 * rich) * 0.85**finds)
        return (finds + found, misses + (not found)), found - 0.05

    return uncapped(move, *_uniform(40), 2, [0, 0], [23, 39])


def harbour_dredging() -> Case:
    """Send a dredger away, keep it, or work it. Silt keeps ships out, and storms bring more."""

    def move(silt, moored, action, luck):
        weather, fall = divmod(luck, 4)
        cost = 0.3 * max(silt - 3, 0) + (0, 0.6, 1.5)[action] + 6 * (action > 0 and not moored)
        dug = 3 * (action == 2 and moored and weather > 2)
        return (max(silt - dug, 0) + (fall == 0) + 3 * (weather == 0), int(action > 0)), -cost

    return uncapped(move, *_uniform(48), 3, [0, 0], [119, 1])._replace(gamma=0.97)


def mortgage_refinancing() -> Case:
    """Keep a loan's rate, or pay to take the market's. Moving house resets it too."""

    def move(held, market, refinance, luck):
        held = market if refinance else held
        (step, moves), pull = divmod(luck, 20), min(max(int(market / 2), -2), 2)
        market += (step < 4 - pull) - (step >= 8 - pull)
        return (market if moves == 0 else held, market), -0.25 * held - 3 * refinance

    return uncapped(move, *_uniform(240), 2, [-16, -16], [16, 16])._replace(gamma=0.98)


def court_docket() -> Case:
    """Hear motions, try a case or push for deals. Parties settle more as the trial list grows."""

    def move(filed, listed, sitting, luck):
        (arrival, work), deal = divmod(luck // 6, 4), luck % 6
        cost = 0.3 * filed + 0.2 * listed
        heard = min(filed, 2) * (sitting == 0 and work > 0)
        tried = sitting == 1 and listed > 0 and work < 2
        settled = (listed - tried + 2) // 3 * (deal < (3 if sitting == 2 else 1))
        after = filed - heard + (arrival == 0), listed + heard - tried - settled
        return after, 3 * tried + settled - cost

    return uncapped(move, *_uniform(72), 3, [0, 0], [39, 19])


def model_retraining() -> Case:
    """Serve a model as it is, buy labels, or retrain on them. The world drifts away from it."""

    def move(stale, labels, action, luck):
        shock, rot = divmod(luck, 5)
        cost = 0.6 * stale**0.7 + (0, 0.6, 3)[action]
        if action == 2:
            stale, labels = 2 * stale // (2 + labels), 0
        labels += (action == 1) - math.ceil(labels / 6) * (rot == 0)
        return (stale + (shock < 3) + 3 * (shock == 0), labels), -cost

    return uncapped(move, *_uniform(60), 3, [0, 0], [69, 19])


# Absorbing failures


def playing_a_fish() -> Case:
    """Give line, hold or reel in. A taut line may snap, and a slack one lets the hook fall out."""

    def outcomes(line, vigour, running, reel):
        tension = reel + running * (1 + vigour / 4)
        lost = 0.0012 * tension**3.3 + 0.03 * (tension == 0)
        yield lost, (0, 0, 0), -5, True
        runs = rounded(running * (2 - 0.7 * reel) - (1 - running) * 0.8 * reel)
        turns = coin(0.35 if running else 0.04 + 0.05 * vigour)
        for out, tires, turn, chance in joint(runs, coin(0.12 * tension), turns):
            landed, spooled = line + out < 0, line + out > 19
            after, reward = (line + out, vigour - tires, running ^ turn), 20 * landed - 5 * spooled
            yield (1 - lost) * chance, after, reward - 0.05, landed or spooled

    return Case(table(outcomes, (20, 8, 2), 3, (9, 7, 1)), 1)


def fast_charging() -> Case:
    """Set the current as a bus battery is charged, time after time. A hot cell may burn out."""

    def outcomes(charge, heat, current):
        if heat == 12:
            yield 1, (0, 12), 0
            return
        burns = 0.0004 * max(heat - 4, 0) ** 2 + 0.002 * current**2 * (charge > 11)
        yield burns, (0, 12), -30
        gains = rounded(current * (1 - charge / 32))
        for gain, warms, chance in joint(gains, rounded(0.22 * current**2 - 0.15 * heat)):
            full = charge + gain > 15
            after = 0 if full else charge + gain, min(heat + warms, 11)
            yield (1 - burns) * chance, after, 10 * full

    return Case(table(outcomes, (16, 13), 5, (0, 2)), 0.99)


def tower_stacking() -> Case:
    """Lay a block left, square or right, let the tower settle, or stop. It may topple."""

    def outcomes(height, lean, sway, action):
        if action == 4:
            yield 1, (0, 0, 0), height, True
        elif action == 3:
            for calms, chance in coin(0.6):
                yield chance, (height, lean, sway - calms), -0.15
        else:
            for slip, shakes, chance in joint(drift(0.25), coin((0.7, 0.4, 0.7)[action])):
                tilt = lean + action - 1 + slip
                falls = min(0.0015 * height * (1 + (tilt - 4) ** 2 + sway**2), 1)
                yield chance * falls, (0, 0, 0), 0, True
                top = height == 19
                yield chance * (1 - falls), (height + 1, tilt, sway + shakes), 20 * top, top

    return Case(table(outcomes, (20, 9, 4), 5, (0, 4, 0)), 1)


def pension_scheme() -> Case:
    """Hold bonds or shares, and top up, wait or draw. A fund that runs dry is wound up."""

    def outcomes(fund, bear, action):
        if fund == 0:
            yield 1, (0, 0), 0
            return
        shares, flow = divmod(action, 3)
        mean = fund * (0.02, (0.07, -0.03)[bear])[shares] + 0.6 - flow
        for shock, turns, chance in joint(drift(0.3), coin((0.08, 0.25)[bear])):
            for after, odds in rounded(fund + mean + shock * (0.5 + 0.2 * fund * shares)):
                reward = (-0.8, 0.6, 1.2)[flow] - 25 * (after <= 0)
                yield chance * odds, (after, bear ^ turns), reward

    return Case(table(outcomes, (36, 2), 6, (8, 0)), 0.97)


# Games, transport, health and trade


def golf_hole() -> Case:
    """Choose a club on a hole with rough, a pond and a bunker. Long clubs stray more."""

    def outcomes(left, lie, club):  # the lie is fairway, rough or sand
        if club == 0 and left <= 3:
            for holed, chance in coin((0.95, 0.6, 0.3, 0.12)[left]):
                yield chance, (left // 2, 0), -1, holed
            return
        carry = (1, 4, 9, 15, 22)[club] * (1, 0.75, 0.5)[lie]
        strays = min(0.1 * club * (1 + lie), 0.9)
        for error, wide, chance in joint(drift(0.3), coin(strays)):
            for flown, odds in rounded(carry * (1 + 0.15 * error)):
                after = abs(left - flown)
                if 6 <= after <= 9 and left > 9:  # the pond costs a stroke
                    yield chance * odds, (10, 0), -2
                else:
                    yield chance * odds, (after, wide * (after > 1) * (1 + (after < 6))), -1

    return Case(table(outcomes, (51, 3), 5, (50, 0)), 1)


def goofspiel() -> Case:
    """Bid five cards for five prizes in turn, against a rival who tends to match the prize."""

    def outcomes(ours, theirs, prizes, prize, bid):
        if bid in ours:
            weights = {card: 0.4 ** abs(card - prize) for card in sorted(theirs)}
            for card, weight in weights.items():
                chance, won = weight / sum(weights.values()), (prize + 1) * np.sign(bid - card)
                if not prizes:
                    yield chance, None, won, True
                for turned in sorted(prizes):
                    after = ours - {bid}, theirs - {card}, prizes - {turned}, turned
                    yield chance / len(prizes), after, won, False

    cards = frozenset(range(5))
    return Case(explored(outcomes, (cards, cards, cards - {2}, 2), 5), 1)


def container_stacking() -> Case:
    """Put each box on one of three stacks, or send it off site. A buried box is dear to fetch."""

    def outcomes(stacks, box, place):  # a box is 1 if it will leave soon, and 0 if not
        stacks, cost = list(stacks), 1.5 * (place == 3)
        if place < 3:
            if len(stacks[place]) == 3:
                return
            stacks[place] += (box,)
        calls = [(2, stacks, 0)]  # nothing is called for
        for k, stack in enumerate(stacks):
            for tier, soon in enumerate(stack):
                rest = [*stacks[:k], stack[:tier] + stack[tier + 1 :], *stacks[k + 1 :]]
                calls.append((6 if soon else 1, rest, len(stack) - tier - 1))
        total = sum(weight for weight, *_ in calls)
        for (weight, rest, buried), (new, odds) in itertools.product(calls, coin(0.6)):
            yield odds * weight / total, (tuple(sorted(rest)), new), -cost - 2 * buried, False

    return Case(explored(outcomes, (((), (), ()), 0), 4))


def runway_sequencing() -> Case:
    """Land a light, medium or heavy aircraft next. A lighter one must wait out the wake."""
    gaps = (1, 1, 1), (2, 1, 1), (3.5, 2, 1.2)

    def outcomes(*pair):
        *holding, last, kind = pair
        if holding[kind] or not any(holding):
            gap = gaps[last][kind]
            delay = gap * np.dot(holding, (0.6, 1, 1.4))
            holding[kind] = max(holding[kind] - 1, 0)
            for *new, chance in joint(*(binomial(2, gap * p) for p in (0.11, 0.12, 0.09))):
                after = np.add(holding, new)
                yield chance, (*after, kind), -delay - 15 * np.maximum(after - 5, 0).sum()

    return Case(table(outcomes, (6, 6, 6, 3), 3))


def change_making() -> Case:
    """Give change with as many fives and twos as suits, or fetch a float. Coins run short."""

    def outcomes(ones, twos, fives, owed, action):
        if action == 4:
            yield 1, (5, 3, 2, owed), -2.5
            return
        due = (1, 2, 4, 5, 7)[owed]
        five = min(due // 5, fives) * (action // 2)
        two = min((due - 5 * five) // 2, twos) * (action % 2)
        rest = due - 5 * five - 2 * two
        tenders = ((2, 0, 0), 0.35), ((0, 2, 0), 0.3), ((0, 0, 1), 0.35)
        for paid, after, chance in joint(tenders, [(k, 0.2) for k in range(5)]):
            till = np.add((max(ones - rest, 0), twos - two, fives - five), paid)
            yield chance, (*till, after), 1 - 1.5 * max(rest - ones, 0)

    return Case(table(outcomes, (8, 6, 4, 5), 5, (5, 3, 2, 0)), 0.97)


def migraine_relief() -> Case:
    """Bear a headache, take a mild or a strong drug, or rest. Much use brings headaches back."""

    def outcomes(pain, use, stress, action):
        eases = (0.2, 0.5, 0.9, 0.4)[action] * (1 - 0.05 * use * (action in (1, 2)))
        onset = 0.04 + 0.025 * use + 0.06 * stress
        pains = ((0, eases), (pain + 1, 1 - eases)) if pain else ((1, onset), (0, 1 - onset))
        uses = rounded((-0.15, 0.4, 1.5, -0.15)[action])
        for after, more, strain, chance in joint(pains, uses, rounded(0.08 - 0.8 * (action == 3))):
            yield chance, (after, use + more, stress + strain), -pain - (0, 0.05, 0.2, 0.5)[action]

    return Case(table(outcomes, (4, 12, 4), 4))


def auction_lots() -> Case:
    """Bid from a purse of 20 for 12 lots in turn. The third one won earns a bonus."""

    def outcomes(lot, purse, owned, grade, bid):
        if (offer := 2 * bid) <= purse:
            grades = enumerate((0.5, 0.35, 0.15))
            for rival, after, chance in joint(binomial(8, (0.3, 0.45, 0.6)[grade]), grades):
                wins = offer > rival
                reward = wins * ((2, 5, 10)[grade] - rival + 6 * (owned == 2))
                left = purse - wins * rival
                yield chance, (lot + 1, left, owned + wins, after), reward, lot == 11

    return Case(table(outcomes, (12, 21, 4, 3), 5, (0, 20, 0, 0)), 1)


# Above 20,000 states


def heat_and_power() -> Case:
    """Run an engine at one of three levels. Its power sells by the hour, and its heat is stored."""

    def outcomes(hour, tank, price, cold, running, level):
        tariff = 0.6 + 0.25 * price + 0.5 * np.sin(np.pi * (hour - 10) / 12)
        reward = level * (tariff - 1.5) - 2 * (level > 0) * (1 - running)
        need = 0.8 + 0.7 * cold + 0.6 * np.cos(np.pi * (hour - 7) / 6)
        for used, shift, turn, chance in joint(rounded(need), drift(0.1), drift(0.03)):
            heat = tank + 2 * level - used
            after = (hour + 1) % 24, heat, price + shift, cold + turn, level > 0
            yield chance, after, reward + 1.2 * np.minimum(heat, 0)

    return Case(array_table(outcomes, (24, 28, 5, 4, 2), 3, (0, 10, 2, 1, 0)))


def train_driving() -> Case:
    """Brake, coast or draw power over a hilly line. Stop at its end on time, with little energy."""

    def outcomes(place, speed, clock, notch):
        pull = np.array([-1.2, 0, 0.5, 1])[notch] - 0.03 * speed - 0.25 * np.sin(place / 14)
        for gain, run, chance in joint(rounded(pull), rounded(0.6 * speed)):
            arrives, late = place + run >= 110, clock == 59
            cost = 0.12 * np.maximum(notch - 1, 0) * (1 + speed) + 0.6 * (clock >= 42)
            cost = cost + np.where(arrives, 0.8 * speed**2, late * (10 + 0.5 * (110 - place)))
            yield chance, (place + run, speed + gain, clock + 1), -cost, arrives | late

    return Case(array_table(outcomes, (110, 9, 60), 4), 1)


def anaesthesia() -> Case:
    """Set an infusion that reaches the brain by way of blood and fat. The surgeon's work varies."""

    def outcomes(blood, fat, brain, stimulus, rate):
        short = 9 + 4 * stimulus - brain
        cost = np.where(short > 0, 0.15, 0.04) * short**2 + 0.1 * rate + 0.5 * (blood > 20)
        bloods = rounded(1.7 * rate - 0.18 * blood - 0.1 * (blood - fat))
        laws = bloods, rounded(0.08 * (blood - fat)), rounded(0.3 * (blood - brain)), drift(0.06)
        for one, two, three, shift, chance in joint(*laws):
            yield chance, (blood + one, fat + two, brain + three, stimulus + shift), -cost

    return Case(array_table(outcomes, (29, 25, 26, 3), 5), 0.97)


def vacuum_robot() -> Case:
    """Move about 12 rooms in three rows, or clean one. Some rooms get dirty sooner than others."""
    steps = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
    soils = 0.004 * np.array([9, 2, 1, 5, 3, 1, 1, 2, 1, 2, 4, 12])

    def outcomes(dirt, row, column, action):
        dirt = np.where(action == 0, dirt & ~(1 << (4 * row + column)), dirt)
        cost = 0.1 * sum((dirt >> room) & 1 for room in range(12)) + 0.03 * (action > 0)
        there = row + steps[action, 0], column + steps[action, 1]
        yield 1 - soils.sum(), (dirt, *there), -cost
        for room, chance in enumerate(soils):
            yield chance, (dirt | (1 << room), *there), -cost

    return Case(array_table(outcomes, (4096, 3, 4), 5))


def pong() -> Case:
    """Push a heavy paddle to return a ball off a rough wall. Its edges put an angle on the ball."""

    def outcomes(flight, height, slope, paddle, pace, push):
        pace = np.clip(pace + push - 1, 0, 2)
        paddle, height = np.clip(paddle + pace - 1, 0, 14), height + slope - 2
        slope = np.where((height < 0) | (height > 14), 4 - slope, slope)
        height, due = 14 - abs(14 - abs(height)), flight == 15
        missed = due & (abs(height - paddle) > 1)
        slope = slope + due * (height - paddle)
        for kick, skid, chance in joint(drift(0.3), drift(0.05)):
            after = (flight + 1) % 16, height + skid, slope + kick * (flight == 8), paddle, pace
            yield chance, after, due * (1 - 2 * missed) - 0.01 * (push != 1), missed

    return Case(array_table(outcomes, (16, 15, 5, 15, 3), 3, (0, 7, 3, 7, 1)), 0.99)


def _by_name(*makers: Callable[[], Case]) -> dict[str, Callable[[], Case]]:
    return {maker.__name__.replace("_", " "): maker for maker in makers}


SMALL = _by_name(
    *(aneurysm_watch, orchard_frost, crystal_growing, record_label, cell_line),
    *(sterile_males, debt_collection, petition_drive, oyster_lease, hotel_linen),
    *(patch_foraging, harbour_dredging, mortgage_refinancing, court_docket, model_retraining),
    *(playing_a_fish, fast_charging, tower_stacking, pension_scheme),
    *(golf_hole, goofspiel, container_stacking, runway_sequencing, change_making),
    *(migraine_relief, auction_lots),
)
LARGE = _by_name(heat_and_power, train_driving, anaesthesia, vacuum_robot, pong)
