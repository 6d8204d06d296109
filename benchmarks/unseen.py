"""Held-out problems for judging the report. No agent was run in choosing them or their numbers.

The problems are model-written. A problem's `outcomes(*state, action)` lists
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


def grain_dust() -> Case:
    """Mill fast or slowly, sweep, or change the filters. The dust explodes at 1e-2 or less."""

    def outcomes(dust, clog, dry, action):
        pace = (1, 0.55, 0, 0)[action]
        blast = pace * 0.0001 * 1.27**dust * (1 + dry)
        yield blast, (0, 0, dry), -700
        settles = rounded(pace * (0.2 + 0.08 * clog) - 4.5 * (action == 2))
        for more, clogs, shift, chance in joint(settles, coin(0.15 * pace), drift(0.05)):
            after = dust + more, (clog + clogs) * (action < 3), dry + shift
            yield (1 - blast) * chance, after, (2, 1.3, -1.5, -4)[action]

    return Case(table(outcomes, (16, 8, 3), 4, (2, 1, 1)))


def roof_bolting() -> Case:
    """Drive a tunnel 30 rounds, bolting as the rock demands. The roof falls at 2e-2 or less."""

    def outcomes(driven, span, rock, action):  # the span is the rounds with no bolts
        if action == 2:
            if span:
                yield 1, (driven, 0, rock), -3 - 0.3 * span
            return
        span += 1 + action
        fall = 0.00006 * span**1.5 * 1.8**rock
        yield fall, (0, 0, 0), -650, True
        for shift, chance in drift(0.18):
            after = driven + 1 + action, span, rock + shift
            yield (1 - fall) * chance, after, -1 - 0.6 * action, after[0] >= 30

    return Case(table(outcomes, (30, 8, 5), 3, (0, 0, 2)), 1)


def key_rotation() -> Case:
    """Lend a signing key to a team, recall a copy, or replace it. It leaks at 1e-2 or less."""

    def outcomes(age, copies, asked, action):
        if (action == 1 and not asked) or (action == 2 and not copies):
            return
        cost = (0, 0, 0.6, 4 + 0.8 * copies)[action] + 0.5 * (asked and action != 1)
        age, copies = age * (action < 3), copies + (action == 1) - (action == 2)
        leak = 0.0001 * (1 + copies) * (1 + 0.6 * age)
        yield leak, (0, 0, 0), -cost - 450
        asks = coin(0.85 if asked and action != 1 else 0.2)
        for older, wants, done, chance in joint(coin(0.3), asks, coin(0.015 * copies)):
            yield (1 - leak) * chance, (age + older, copies - done, wants), 0.12 * copies - cost

    return Case(table(outcomes, (18, 9, 2), 4), 0.99)


def bird_strikes() -> Case:
    """Scare an airfield's birds with bangs or a falcon, or mow. A strike comes at 1e-2 or less."""

    def outcomes(flock, tame, cover, action):  # tame birds ignore bangs, and cover draws more
        strike = 0.0001 + 0.0007 * flock
        scared = (0, 0.6 * 0.65**tame, 0.7, 0)[action]
        flocks = rounded(0.25 + 0.2 * cover - (0.05 + scared) * flock)
        tames = rounded((-0.06, 0.6, -0.5, -0.06)[action])
        for hit, more, used, grown, chance in joint(coin(strike), flocks, tames, coin(0.06)):
            after = flock + more, tame + used, (cover + grown) * (action < 3)
            yield chance, after, -(0, 0.3, 2.2, 3)[action] - 380 * hit

    return Case(table(outcomes, (15, 6, 5), 4, (4, 0, 1)))


def songwriter() -> Case:
    """Play weddings, write, tour or release a song. A release is a hit at 1e-2 or less."""

    def outcomes(songs, fans, form, action):
        if action == 3 and not songs:
            return
        hit = (action == 3) * 0.0002 * (1 + fans) * (1 + 1.5 * form)
        yield hit, (songs - 1, 11, form), 900
        reward = (1, 0, 0.12 * fans - 0.4, 0.05 * fans - 0.3)[action]
        following = rounded((0, 0, 0.45, 0.2)[action] - 0.012 * fans)
        forms = rounded((-0.05, 0.15, -0.1, 0)[action])
        for new, won, change, chance in joint(coin(0.6 * (action == 1)), following, forms):
            after = songs + new - (action == 3), fans + won, form + change
            yield (1 - hit) * chance, after, reward

    return Case(table(outcomes, (7, 12, 3), 4, (0, 2, 1)), 0.985)


# Many draws a step


def _counted(trials, settle, shape, n_actions, start, gamma=None) -> Case:
    """`trials(*state, action)` lists `(n, p)`: n coins, each of which the simulator tosses.

    `settle(*state, action, *heads)` gives the next state and the reward, and may add `terminated`.
    Where `trials` gives None, the action is barred.
    """
    states = list(np.ndindex(shape))

    def outcomes(*pair):
        if (coins := trials(*pair)) is not None:
            for *heads, chance in joint(*itertools.starmap(binomial, coins)):
                yield chance, *settle(*pair, *heads)

    def simulate(state, action, rng):
        pair = *states[state], int(action)
        after, *rest = settle(*pair, *(int((rng.random(n) < p).sum()) for n, p in trials(*pair)))
        return int(np.ravel_multi_index(after, shape, mode="clip")), *rest

    return simulated(table(outcomes, shape, n_actions, start), simulate, gamma)


def hire_vans() -> Case:
    """Shift up to two of 22 vans between depots. Each of 22 callers may hire one, one way."""

    def trials(north, day, action):
        if not 0 <= north + action - 2 <= 22:
            return None
        return (12, (0.3, 0.6)[day > 4]), (10, (0.28, 0.2)[day > 4])

    def settle(north, day, action, southbound, northbound):
        north += action - 2
        gone, come = min(north, southbound), min(22 - north, northbound)
        return (north - gone + come, (day + 1) % 7), 3 * gone + 4 * come - 1.4 * abs(action - 2)

    return _counted(trials, settle, (23, 7), 5, (11, 0))


def seedling_nursery() -> Case:
    """Sow, water or air a bench to fill an order of 24. Each seed may sprout, or damp off."""

    def trials(week, plants, damp, action):
        sown = (0, 0, 6, 16)[action]
        return (sown, 0.3 + 0.13 * damp), (plants, (0.12, 0.02, 0.04, 0.1, 0.22)[damp]), (1, 0.7)

    def settle(week, plants, damp, action, sprouted, lost, soaked):
        plants, cost = min(plants + sprouted - lost, 29), (0.1, 0.1, 1.5, 3.2)[action]
        after = week + 1, plants, damp + (soaked if action else -soaked)
        sales = 1.2 * min(plants, 24) - 6 * (plants < 18)
        return after, sales * (week == 8) - cost - 0.03 * plants, week == 8

    return _counted(trials, settle, (9, 30, 5), 4, (0, 0, 1), 1)


def token_batching() -> Case:
    """Decode a language model's batch, or stall it to admit prompts. Each reply may end."""

    def admitted(running, waiting, action):
        return min((0, 2, 5, 12)[action], waiting, 24 - running)

    def trials(running, waiting, action):
        new = admitted(running, waiting, action)
        if action and not new:
            return None
        return (running, 0.02 if action else 0.11), (10, 0.1 + 0.008 * new)

    def settle(running, waiting, action, ended, come):
        new = admitted(running, waiting, action)
        waiting += come - new
        delay = 0.1 * waiting + (0.02 + 0.07 * (action > 0) + 0.005 * new) * running
        return (running + new - ended, waiting), ended - delay - 2 * max(waiting - 19, 0)

    return _counted(trials, settle, (25, 20), 4, (0, 0))


def feral_cats() -> Case:
    """Leave a colony, trap to neuter, or trap to rehome. Each cat may breed, be caught or die."""

    def trials(whole, neutered, action):
        breeds = 0.32 * max(1 - (whole + neutered) / 30, 0)
        caught = (0, 0.2, 0.5, 0.35)[action]
        return (whole + 2, breeds), (whole, caught), (neutered, 0.07)

    def settle(whole, neutered, action, born, caught, died):
        cost = (0, 1.5, 4.5, 3)[action] + (1.3 if action == 3 else 0.4) * caught
        after = whole + born - caught - (whole > 20), neutered - died + caught * (action < 3)
        return after, -cost - 0.3 * whole - 0.06 * neutered

    return _counted(trials, settle, (25, 17), 4, (14, 0), 0.97)


def survey_fieldwork() -> Case:
    """Chase 20 young and 14 old households by post, phone or visit, or close the survey."""

    def trials(wave, young, old, action):  # the households yet to answer
        rates = ((0.06, 0.25), (0.22, 0.3), (0.55, 0.4), (0, 0))[action]
        return (young, rates[0] * 0.85**wave), (old, rates[1] * 0.85**wave)

    def settle(wave, young, old, action, some, others):
        cost = (0.03, 0.16, 0.5, 0)[action] * (young + old) + (0.2, 0.5, 2, 0)[action]
        young, old, over = young - some, old - others, action == 3 or wave == 3
        error = 110 / (22 - young) + 60 / (16 - old) + 0.4 * (young + old)
        return (wave + 1, young, old), -cost - error * over, over

    return _counted(trials, settle, (4, 21, 15), 4, (0, 20, 14), 1)


# Unbounded states


def _uniform(n):
    """Give `uncapped` a w that is uniform below `n`."""
    return [(w, 1 / n) for w in range(n)], lambda rng: int(rng.integers(n))


def membrane_backwash() -> Case:
    """Filter water gently or hard, backwash, or clean with acid. Unmet demand waits."""

    def move(owed, cake, scale, action, luck):
        fouls, demand = divmod(luck, 4)
        cost = 0.12 * owed + (0, 0.6, 0.4, 3)[action]
        made = max((3, 5, 0, 0)[action] - (cake + scale) // 2, 0) * (owed > 0)
        owed = max(owed - made, 0) + (0, 1, 1, 2)[demand]
        if action < 2:
            cake, scale = cake + (fouls < 3 + 3 * action), scale + (fouls == 0 and cake > 1)
        else:
            cake, scale = 0, scale * (action == 2)
        return (owed, min(cake, 5), min(scale, 3)), -cost

    return uncapped(move, *_uniform(40), 4, [0, 0, 0], [59, 5, 3])


def beach_nourishment() -> Case:
    """Truck or pump sand to a retreating beach, or mend its groynes. Storms come in winter."""

    def move(retreat, decay, season, action, luck):
        rots, sea = divmod(luck, 8)
        cost = 0.25 * retreat + 0.4 * max(retreat - 10, 0) + (0, 3.5, 11, 4)[action]
        lost = (0, 0, 0, 0, 0, 1, 1, 2)[sea] * (1 + (season == 3)) + (sea < decay)
        retreat = max(retreat - (0, 2, 9, 0)[action], 0) + lost
        decay = 0 if action == 3 else min(decay + (rots == 0), 5)
        return (retreat, decay, (season + 1) % 4), -cost

    return uncapped(move, *_uniform(40), 4, [0, 0, 0], [44, 5, 3])._replace(gamma=0.98)


def pothole_crew() -> Case:
    """Stand a crew down, seal cracks, fill holes or relay a street. Cracks turn into holes."""

    def move(cracks, holes, action, luck):
        wear, frost = divmod(luck, 12)
        cost = 0.45 * holes + (0, 1, 1.3, 7)[action]
        if action == 3:
            cracks, holes = cracks // 3, holes // 3
        cracks, holes = max(cracks - 3 * (action == 1), 0), max(holes - 2 * (action == 2), 0)
        opened = (cracks + frost) // 12
        return (cracks - opened + (0, 0, 1, 1, 2)[wear], holes + opened), -cost

    return uncapped(move, *_uniform(60), 4, [0, 0], [35, 29])


def reaction_wheel() -> Case:
    """Shed a satellite's spin by coils, which work on half its orbit, or by thrusters."""

    def move(spin, phase, action, luck):
        cost = 0.06 * abs(spin) + 0.5 * max(abs(spin) - 7, 0) + (0, 0.2, 0.2, 2.5, 2.5)[action]
        coil = (2, 1, 0, 0, 1, 1, 0, 0)[phase]
        torque = (0, 1, 2, 1, 0, -1, -1, 0)[phase] + (-2, -1, 0, 0, 0, 1, 2)[luck]
        return (spin + torque + (0, -coil, coil, -6, 6)[action], (phase + 1) % 8), -cost

    return uncapped(move, *_uniform(7), 5, [-35, 0], [35, 7])


def copy_desk() -> Case:
    """Skim or study a manuscript, or fix an erratum. Skimming lets errors into print."""

    def move(scripts, errata, action, luck):
        work, post = divmod(luck, 5)
        cost = 0.2 * scripts + 0.35 * errata
        if action == 0 and scripts:
            scripts, errata = scripts - min(scripts, 1 + work % 2), errata + (work < 3)
        elif action == 1 and scripts:
            scripts -= work < 5
        elif action == 2 and errata:
            errata -= work < 8
        return (scripts + (0, 0, 0, 1, 1)[post] * (1 + (work % 5 == 4)), errata), -cost

    return uncapped(move, *_uniform(50), 3, [0, 0], [69, 19])._replace(gamma=0.99)


# Absorbing failures


def beehive() -> Case:
    """Leave a hive, take its honey, feed it or treat its mites. It may starve or collapse."""

    def outcomes(stores, mites, month, action):  # a month here is two
        if stores == 0:
            yield 1, (0, 0, 0), 0
            return
        taken = min(stores - 1, 4) * (action == 1)
        reward = 2.5 * taken - (0, 0.5, 2.5, 2)[action]
        collapse = 0.02 * max(mites - 3, 0) ** 2 * (1 if month in (0, 5) else 0.3)
        yield collapse, (0, 0, 0), reward
        flow = (-1.4, 0.3, 3.2, 3.6, 0.2, -1.2)[month] - 0.15 * mites + 2 * (action == 2)
        growth = -0.75 * mites if action == 3 else (0.3 + 0.25 * mites) * (0 < month < 5)
        for more, luck, bred, chance in joint(rounded(flow), drift(0.2), rounded(growth)):
            after = stores - taken + more + luck, mites + bred, (month + 1) % 6
            yield (1 - collapse) * chance, after, reward

    return Case(table(outcomes, (14, 9, 6), 4, (6, 1, 1)), 0.985)


def restaurant_hygiene() -> Case:
    """Pack the tables, trade as usual, or shut to scrub. A third warning ends the licence."""

    def outcomes(grime, custom, warnings, action):
        if warnings == 3:
            yield 1, (0, 0, 3), 0
            return
        reward = (1.35, 1, 0)[action] * (1 + 0.25 * custom) - 0.6
        warned = coin(0.015 * max(grime - 3, 0) * (action < 2))
        grimes = rounded((0.9, 0.35, -4.5)[action])
        customs = rounded((0.15, 0.25, -0.2)[action] - 0.04 * grime)
        for cited, lapsed, more, won, chance in joint(warned, coin(0.02), grimes, customs):
            after = grime + more, custom + won - 2 * cited, warnings + (1 if cited else -lapsed)
            yield chance, after, reward

    return Case(table(outcomes, (13, 9, 4), 3, (2, 3, 0)))


def balloon_flight() -> Case:
    """Burn, drift or vent to ride the winds to a field. A hard landing, or the sea, is ruin."""

    def outcomes(east, height, fuel, action):
        if height == 0:
            yield 1, (0, 0, 0), 0
            return
        if action == 0 and not fuel:
            return
        climbs = rounded((1.2, -0.35, -1.3)[action])
        winds = rounded((0, 0.3, 0.7, 1.4, 1.1, 2.1)[height])
        for up, blown, chance in joint(climbs, winds):
            after = east + blown, height + up, fuel - (action == 0)
            if after[0] > 23 or after[1] < 0:
                yield chance, (0, 0, 0), -15
            else:
                score = max(20 - 2.5 * abs(after[0] - 19), 0) * (after[1] == 0)
                yield chance, after, score - 0.3 * (action == 0), after[1] == 0

    return Case(table(outcomes, (24, 6, 8), 3, (0, 2, 7)), 0.99)


def scanner_magnet() -> Case:
    """Scan, rest, top up a magnet's helium or service its cold head. A quench ruins it."""

    def outcomes(helium, wear, price, action):
        if helium == 0:
            yield 1, (0, 0, 0), 0
            return
        reward = (2, 0, -3 - (0.3 + 0.35 * price) * (19 - helium), -9)[action]
        quench = (action == 0) * 0.012 * max(6 - helium, 0) + 0.001 * max(wear - 4, 0) ** 2
        yield quench, (0, 0, 0), reward
        boils = rounded((0.12 + 0.09 * wear) * (1 + (action == 0)))
        for lost, worn, shift, chance in joint(boils, coin(0.09), drift(0.06)):
            after = 19 if action == 2 else helium - lost, (wear + worn) * (action < 3)
            yield (1 - quench) * chance, (*after, price + shift), reward

    return Case(table(outcomes, (20, 8, 5), 4, (15, 1, 2)), 0.995)


# Others


def blackjack() -> Case:
    """Stand, draw, double or surrender against a dealer who stands on 16. The shoe is endless."""
    cards = [(card, (4 if card == 10 else 1) / 13) for card in range(1, 11)]

    def best(total, ace):
        return total + 10 * (ace and total < 12)

    @cache
    def showdown(mine, total, ace):
        """List the chances of losing, tying and winning against the dealer's hand so far."""
        if (theirs := best(total, ace)) >= 16:
            return np.eye(3)[2 if theirs > 21 else 1 + np.sign(mine - theirs)]
        return sum(p * showdown(mine, total + card, ace or card == 1) for card, p in cards)

    def stand(total, ace, shown, stake, chance):
        odds = (1, 0, 0) if total > 21 else showdown(best(total, ace), shown, shown == 1)
        return [(chance * p, None, stake * (k - 1), True) for k, p in enumerate(odds)]

    def outcomes(total, ace, shown, fresh, action):
        if not shown:
            for one, two, up, chance in joint(cards, cards, cards) if action == 1 else ():
                yield chance, (one + two, 1 in (one, two), up, True), 0, False
        elif action == 0:
            yield from stand(total, ace, shown, 1, 1)
        elif action == 1:
            for card, p in cards:
                bust = total + card > 21
                yield p, (total + card, ace or card == 1, shown, False), -int(bust), bust
        elif action == 2 and fresh:
            for card, p in cards:
                yield from stand(total + card, ace or card == 1, shown, 2, p)
        elif fresh:
            yield 1, None, -0.5, True

    return Case(explored(outcomes, (0, False, 0, False), 4), 1)


def curling() -> Case:
    """Play ten ends openly, evenly or with many guards. Scoring gives away the last stone."""
    scores = (  # the chances that the side with the last stone scores -2 to 3
        (0.01, 0.06, 0.5, 0.29, 0.13, 0.01),
        (0.03, 0.14, 0.17, 0.35, 0.25, 0.06),
        (0.09, 0.21, 0.04, 0.24, 0.27, 0.15),
    )

    def outcomes(end, lead, hammer, action):  # a lead of 8 is level
        for points, chance in enumerate(scores[action], -2):
            gained = points if hammer else -points
            after = end + 1, lead + gained, int(gained < 0) if gained else hammer
            over = end >= 9 and after[1] != 8
            yield chance, after, float(over and after[1] > 8), over

    return Case(table(outcomes, (10, 17, 2), 3, (0, 8, 0)), 1)


def jury_selection() -> Case:
    """Seat nine jurors: accept, strike, or plead cause. The other side has its strikes too."""
    leanings = list(enumerate((0.08, 0.17, 0.27, 0.25, 0.15, 0.08)))

    def outcomes(seated, ours, theirs, leaning, action):
        if action == 1 and not ours:
            return
        excused = (0, 1, (0.55, 0.25, 0.05, 0, 0, 0)[leaning])[action]
        opposed = (theirs > 0) * (0, 0, 0, 0.1, 0.55, 0.9)[leaning]
        worth, cost = (-5, -2, -0.5, 0.5, 1.5, 3)[leaning], 0.5 * (action == 2)
        for gone, struck, new, chance in joint(coin(excused), coin(opposed), leanings):
            sits = not gone and not struck
            after = seated + sits, ours - (action == 1), theirs - struck * (1 - gone), new
            yield chance, after, worth * sits - cost, after[0] == 9

    return Case(table(outcomes, (9, 5, 5, 6), 3, (0, 4, 4, 2)), 1)


def salt_pans() -> Case:
    """Leave brine in the sun, sheet it, flood the pan or rake it. Wet spells are long."""

    def outcomes(brine, crust, weather, action):
        sun = (0.45, 0.2, -0.9)[weather] * (0.1 if action == 1 else 1)
        grows = rounded(sun * (brine >= 9 or weather == 2) * (0.8, 0.8, 0.3)[weather])
        reward = (0, -0.12, -0.2, crust * (1 + 0.03 * crust) - 4)[action]
        for stronger, thicker, shift, chance in joint(rounded(sun), grows, drift(0.025)):
            strength = (brine + stronger, brine + stronger, max(brine - 2, 4), 0)[action]
            yield chance, (strength, (crust + thicker) * (action < 3), weather + shift), reward

    return Case(table(outcomes, (12, 25, 3), 4))


def cinema() -> Case:
    """Hold a film over, promote it, or book a safe or a risky one. Good runs win regulars."""
    bookings = (0, 0.15, 0.6, 0.25, 0, 0), (0.3, 0.2, 0.1, 0.1, 0.15, 0.15)

    def outcomes(week, appeal, regulars, action):
        if action > 1 and week < 1:  # a booking is for at least two weeks
            return
        house = (1 + appeal) * 0.8**week * (1 + 0.08 * regulars) * (1.3 if action == 1 else 1)
        reward = house * min(0.45 + 0.07 * week, 0.8) - (0, 0.6, 1, 0.8)[action]
        films = list(enumerate(bookings[action - 2])) if action > 1 else [(appeal, 1)]
        for film, won, chance in joint(films, rounded(0.02 * (house - 2 - 0.3 * regulars))):
            yield chance, ((week + 1) * (action < 2), film, regulars + won), reward

    return Case(table(outcomes, (10, 6, 10), 4, (0, 2, 2)))


def frequent_flyer() -> Case:
    """Fly the cheapest airline, the usual one, or on points. Status is reviewed every year."""

    def outcomes(points, flown, gold, month, fare, action):
        if action == 2 and points < 5:
            return
        reward = (-2 - 1.5 * fare, -2.7 - 1.7 * fare + 0.9 * gold, -0.4)[action]
        points, flown = points + (0, 1, -5)[action], flown + (action == 1)
        if month == 5:  # a month here is two
            flown, gold = 0, int(flown >= 4)
        for dearer, chance in (0, 0.5), (1, 0.35), (2, 0.15):
            yield chance, (points, flown, gold, (month + 1) % 6, dearer), reward

    return Case(table(outcomes, (8, 5, 2, 6, 3), 3), 0.98)


def food_truck() -> Case:
    """Trade at one of three pitches, or go to restock. Diners tire of a truck that stays."""

    def outcomes(*pair):
        *sated, stock, rain, action = pair
        if action < 3 and not stock:
            return
        reward = -1 - 0.3 * (4 - stock)
        if action < 3:
            reward = ((4, 5.5, 3), (3.2, 1, 2.8))[rain][action] * 0.7 ** sated[action] - 0.8
        laws = (rounded(0.7 if k == action else -0.22) for k in range(3))
        for *changes, turns, chance in joint(*laws, coin((0.12, 0.3)[rain])):
            after = *np.add(sated, changes), stock - 1 if action < 3 else 4, rain ^ turns
            yield chance, after, reward

    return Case(table(outcomes, (4, 4, 4, 5, 2), 4, (0, 0, 0, 4, 0)))


# Above 20,000 states


def orienteering() -> Case:
    """Pick the next of nine controls, or run home. Legs take uncertain time, and late is dear."""
    sites = np.array([1 + 2j, 3 + 1j, 4 + 4j, 5j, -2 + 3j, -4, -2 - 2j, 1 - 4j, 4 - 2j, 0])
    points = np.array([2, 3, 7, 5, 3, 6, 2, 6, 5, 0])

    def outcomes(time, place, found, goal):
        allowed = (goal == 9) | (found >> goal & 1 == 0) & (time < 29)
        leg = np.ceil(0.8 * abs(sites[place] - sites[goal])).astype(int)
        for lost, chance in (0, 0.6), (1, 0.3), (4, 0.1):
            now = time + leg + lost
            late = np.maximum(now - 28, 0) - np.maximum(time - 28, 0)
            after = now, goal, found | 1 << goal
            yield chance * allowed, after, points[goal] - 3 * late, goal == 9

    return Case(array_table(outcomes, (30, 10, 512), 10, (0, 9, 0)), 1)


def cart_pole() -> Case:
    """Push a cart to keep its pole up, near the middle of the track. The motion is on a grid."""

    def outcomes(place, speed, angle, swing, action):
        push, tilt = action - 1, angle - 8
        moves = 0.2 * (speed - 5), 0.7 * push - 0.02 * tilt, 0.35 * (swing - 6), 0.2 * tilt - push
        reward = 1 - 0.01 * (place - 7) ** 2 - 0.05 * abs(push)
        for *steps, chance in joint(*map(rounded, moves[:3]), rounded(1.3 * moves[3] + 0.05)):
            after = [x + step for x, step in zip((place, speed, angle, swing), steps, strict=True)]
            yield chance, after, reward, (abs(after[0] - 7) > 7) | (abs(after[2] - 8) > 8)

    return Case(array_table(outcomes, (15, 11, 17, 13), 3, (7, 5, 8, 6)), 0.99)


def ore_blending() -> Case:
    """Feed a mill from piles of rich, lean and clayey ore. The pit sends one kind in runs."""
    feeds = np.array([(0, 0, 0), (2, 0, 0), (0, 2, 0), (1, 1, 0), (1, 0, 1), (0, 1, 1), (0, 0, 2)])
    worths = np.array([-0.5, 4.2, 1.6, 3.8, 3.4, 1.2, 0.2])

    def outcomes(rich, lean, clayey, face, action):
        left = np.array([rich, lean, clayey]) - feeds[action].T
        reward, allowed = worths[action] - 0.01 * left.sum(axis=0), (left >= 0).all(axis=0)
        loads, faces = ((0, 0.2), (2, 0.6), (3, 0.2)), ((0, 0.8), (1, 0.12), (2, 0.08))
        for load, shift, chance in joint(loads, faces):
            piles = left + load * (np.arange(3)[:, None] == face)
            yield chance * allowed, (*piles, (face + shift) % 3), reward

    return Case(array_table(outcomes, (22, 22, 22, 3), 7, (4, 4, 4, 0)))


def hump_yard() -> Case:
    """Send off a train from one of four sorting tracks, if the engine is back, or wait."""
    shares, dwells, runs = (0.35, 0.3, 0.2, 0.15), (0.04, 0.07, 0.05, 0.12), (4, 5, 3, 6, 0)

    def outcomes(*pair):
        *wagons, away, action = pair
        allowed = (action == 4) | (away == 0)
        wagons = [count * (action != k) for k, count in enumerate(wagons)]
        cost = np.dot(dwells, wagons) + np.take(runs, action)
        away = np.where(action < 4, 1 + action % 2, away)
        cuts = (1, 0.6), (3, 0.4)
        for track, cut, back, chance in joint(list(enumerate(shares)), cuts, coin(0.6)):
            after = [count + cut * (k == track) for k, count in enumerate(wagons)]
            spilt = np.maximum(after[track] - 10, 0)
            yield chance * allowed, (*after, away - back), -cost - 2 * spilt

    return Case(array_table(outcomes, (11, 11, 11, 11, 3), 5))


def deposit_ladder() -> Case:
    """Lock up spare cash for two to four months as rates wander. Overdrafts meet any shortfall."""

    def outcomes(cash, one, two, three, rate, action):  # the middle three mature in so many months
        placed, term = (action + 2) // 3, 2 + action % 3
        due = [held + placed * (term == k) for k, held in ((2, two), (3, three), (4, 0))]
        interest = placed * term * (0.02 + 0.012 * rate + 0.006 * term)
        flows = (-4, 0.12), (-1, 0.25), (0, 0.2), (1, 0.28), (2, 0.15)
        for flow, shift, chance in joint(flows, drift(0.15)):
            left = cash - placed + one + flow
            reward = interest - 1.5 * np.maximum(-left, 0)
            yield chance * (placed <= cash), (left, *due, rate + shift), reward

    return Case(array_table(outcomes, (16, 10, 7, 4, 15), 10, (6, 0, 0, 0, 6)), 0.99)


def _by_name(*makers: Callable[[], Case]) -> dict[str, Callable[[], Case]]:
    return {maker.__name__.replace("_", " "): maker for maker in makers}


SMALL = _by_name(
    *(grain_dust, roof_bolting, key_rotation, bird_strikes, songwriter),
    *(hire_vans, seedling_nursery, token_batching, feral_cats, survey_fieldwork),
    *(membrane_backwash, beach_nourishment, pothole_crew, reaction_wheel, copy_desk),
    *(beehive, restaurant_hygiene, balloon_flight, scanner_magnet),
    *(blackjack, curling, jury_selection, salt_pans, cinema, frequent_flyer, food_truck),
)
LARGE = _by_name(orienteering, cart_pole, ore_blending, hump_yard, deposit_ladder)
