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


def rail_grinding() -> Case:
    """Run trains fast or slow, grind out cracks, or renew the rail. It breaks at 4e-5 to 2e-2."""

    def outcomes(crack, wear, winter, action):
        if (action == 2 and (crack == 0 or wear == 9)) or (action == 3 and wear < 6):
            return
        crack, wear = {2: (max(crack - 4, 0), wear + 1), 3: (0, 0)}.get(action, (crack, wear))
        load = 0.3 if action == 1 else 1
        breaks = 0.00012 * load * (1 + crack**1.5) * (1 + 0.15 * wear) * (1 + winter)
        reward = (1, 0.6, -3, -30)[action]
        yield breaks, (0, 0, winter), reward - 400
        for deeper, turns, chance in joint(coin(0.12 * load), coin(0.04)):
            yield (1 - breaks) * chance, (crack + deeper, wear, winter ^ turns), reward

    return Case(table(outcomes, (10, 10, 2), 4))


def legionella() -> Case:
    """Run a building's water cool or hot, flush it or dose it. Outbreaks come at 1e-2 or less."""

    def outcomes(film, scale, use, action):
        outbreak = 0.00004 * film**2 * (1 + use) * (1, 0.4, 0.7, 0.1)[action]
        cost = (0, 0.1 + 0.05 * scale + 0.1 * use, 0.35, 2)[action]
        yield outbreak, (0, 0, 0), -cost - 300
        growth = (0.3 + 0.05 * scale - 0.08 * use) * (1, 0.15, 0.8, 0)[action]
        films = rounded(growth - (0, 0, 0.04, 0.8)[action] * film)
        for more, lime, shift, chance in joint(films, coin(0.01 + 0.1 * (action == 1)), drift(0.1)):
            after = film + more, (scale + lime) * (action < 3), use + shift
            yield (1 - outbreak) * chance, after, -cost

    return Case(table(outcomes, (10, 6, 3), 4, (2, 0, 1)), 0.99)


def shiny_hunting() -> Case:
    """Flee, fight, use a lure or shop. A chain of wins lifts a prize's odds from 3e-4 to 2e-2."""

    def outcomes(chain, health, lures, action):
        if action == 3:
            yield 1, (chain // 2, 4, 3), -1
        elif action < 2 or lures:
            shines = 0.0003 * (1 + 2 * chain) * (1, 1, 3)[action]
            yield shines, (0, 0, 0), 20, True
            laws = coin((0, 0.2, 0.1)[action]), coin((0.15, 0.03, 0.03)[action])
            for hurt, snaps, chance in joint(*laws):
                after = (chain + (action > 0)) * (1 - snaps), health - hurt, lures - (action == 2)
                yield (1 - shines) * chance, *(((0, 4, 0), -4) if hurt > health else (after, -0.1))

    return Case(table(outcomes, (12, 5, 4), 4, (0, 4, 3)), 1)


def de_icing() -> Case:
    """Queue for take-off, go back for thin or thick fluid, or cancel. Ice tells at 2e-2 or less."""

    def outcomes(ahead, cover, ice, snow, action):
        if action == 3:
            yield 1, (0, 0, 0, 0), -25, True
        elif action:
            yield 1, (max(ahead, 4), 4 * action - 1, 0, snow), -2 - action
        elif ahead == 0:
            for stalls, chance in coin((0.0001, 0.001, 0.005, 0.02)[ice]):
                yield chance, (0, 0, 0, 0), -2000 * stalls, True
        else:
            laws = coin(0.7), coin(0.2 + 0.3 * snow), drift(0.08)
            for moves, melts, shift, chance in joint(*laws):
                after = ahead - moves, cover - melts, ice + melts * (cover == 0), snow + shift
                yield chance, after, -0.3

    return Case(table(outcomes, (10, 8, 4, 3), 4, (8, 2, 0, 1)), 1)


def paper_machine() -> Case:
    """Slow, hold or speed up a paper web, or change the felt. The web tears at 1e-4 to 4e-2."""

    def outcomes(speed, felt, pulp, action):
        if action == 3:
            yield 1, (speed - 3, 0, pulp), -12
            return
        tears = 0.0001 * 1.55**speed * (1 + 0.35 * felt) * (1, 1.5, 2.5)[pulp]
        yield tears, (0, felt + 1, pulp), -60
        moves = coin(0.4 if action == 2 else action == 0)
        for step, clogs, shift, chance in joint(moves, coin(0.004 * (1 + speed)), drift(0.02)):
            after = speed + step * (action - 1), felt + clogs, pulp + shift
            yield (1 - tears) * chance, after, 0.5 + 0.12 * speed

    return Case(table(outcomes, (10, 7, 3), 4))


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


def popcorn() -> Case:
    """Cool, hold or heat a pan of 24 kernels, or serve. Each may pop, and each popped one burn."""

    def trials(raw, good, heat, action):
        pops, burns = (0.01, 0.06, 0.18, 0.4)[heat], (0, 0.004, 0.025, 0.1)[heat]
        return () if action == 3 else ((raw, pops), (good, burns))

    def settle(raw, good, heat, action, popped=0, burnt=0):
        if action == 3:
            return (0, 0, 0), good, True
        return (raw - popped, good + popped - burnt, heat + action - 1), -0.4

    return _counted(trials, settle, (25, 25, 4), 4, (24, 0, 0), 1)


def parcel_lockers() -> Case:
    """Send up to 18 parcels to 36 lockers, and perhaps a reminder. Each owner may call in."""

    def trials(full, day, action):
        calls = (0.2, 0.2, 0.25, 0.25, 0.35, 0.5, 0.1)[day] + 0.15 * (action % 2)
        return (full, calls), (6 * (1 + action // 2), 0.8)

    def settle(full, day, action, fetched, brought):
        load = full - fetched + brought
        cost = 1.5 * (action // 2) + 0.12 * full * (action % 2) + 3 * max(load - 36, 0)
        return (load, (day + 1) % 7), brought - cost

    return _counted(trials, settle, (37, 7), 6, (10, 0))


def laying_flock() -> Case:
    """Feed 30 hens plainly or well, rest them, or buy a new flock. Each may lay, and each die."""

    def trials(hens, age, action):
        lays = (0.92 - 0.06 * age) * (0.8, 1, 0, 0)[action]
        return (hens, lays), (hens, (0.02, 0.012, 0.08, 0)[action]), (1, 0.5)

    def settle(hens, age, action, laid, died, older):
        if action == 3:
            return (30, 0), 0.4 * hens - 75
        reward = laid - (0.25, 0.39, 0.15)[action] * hens
        return (hens - died, max(age - 3, min(age, 2)) if action == 2 else age + older), reward

    return _counted(trials, settle, (31, 10), 4, (30, 0), 0.97)


def fare_inspection() -> Case:
    """Put up to three teams on a line with 45 riders. Each may start or stop dodging the fare."""

    def trials(dodgers, wary, teams):
        tempted = (0.03 + 0.002 * dodgers) * 0.55**wary
        return (dodgers, 0.03 + 0.09 * teams), (45 - dodgers, tempted), (1, 0.3)

    def settle(dodgers, wary, teams, reformed, lapsed, word):
        after = dodgers - reformed + lapsed, wary + word * np.sign(teams - wary)
        return after, 0.2 * (45 - dodgers) + 0.3 * reformed * (teams > 0) - 1.6 * teams

    return _counted(trials, settle, (46, 4), 4, (20, 0))


def bag_filling() -> Case:
    """Drop 1, 4, 12 or 30 nuts of random weight into a bag, or seal it. It must weigh 120."""
    counts, weights, shares = (1, 4, 12, 30), np.arange(5), (0, 0.3, 0.4, 0.2, 0.1)

    def settle(weight, action, added):
        if action == 4:
            return 0, 10 - 0.25 * (weight - 120) if weight >= 120 else -0.03 * weight - 0.5
        return min(weight + added, 159), -0.3

    def outcomes(weight, action):
        law = np.polynomial.polynomial.polypow(shares, (*counts, 0)[action])
        for added, chance in _likely(law):
            after, reward = settle(weight, action, added)
            yield chance, (after,), reward

    def simulate(weight, action, rng):
        nuts = rng.choice(weights, (*counts, 0)[action], p=shares)
        return settle(int(weight), action, int(nuts.sum()))

    return simulated(table(outcomes, (160,), 5), simulate, 0.98)


# Unbounded states


def _uniform(n):
    """Give `uncapped` a w that is uniform below `n`."""
    return [(w, 1 / n) for w in range(n)], lambda rng: int(rng.integers(n))


def hash_table() -> Case:
    """Keep, grow or shrink a hash table, or rehash it. Deleted keys leave tombstones behind."""

    def move(keys, tombs, size, action, luck):
        if action:
            tombs, size = 0, min(max(size + (action == 1) - (action == 2), 0), 2)
        slots = 8 << min(size, 2)
        load = (keys + tombs) / slots
        cost = 1.5 * load * min(load, 3) + slots / 32 + (action > 0) * (2 + 0.3 * keys)
        added, deleted = luck < 4, keys > 0 and 4 <= luck < 5 + keys
        reused = added and tombs > 0 and luck == 0
        return (keys + added - deleted, tombs + deleted - reused, size), -cost

    return uncapped(move, *_uniform(16), 4, [0, 0, 0], [21, 29, 2])


def water_mains() -> Case:
    """Drop the pressure, listen for leaks or dig one up. Seeps that are let be turn into bursts."""

    def move(seeps, bursts, action, luck):
        strain, work = divmod(luck, 4)
        low = action == 1
        cost = (0.15 * seeps + 0.9 * bursts) * (1 - 0.4 * low) + (0, 0.45, 1.2, 1.5)[action]
        new, worse = strain < 3 - low, 0 <= strain - 3 < min(seeps // 2, 4)
        sealed = (seeps - worse + 1) // 2 * (action == 2 and work < 2)
        mended = action == 3 and bursts > 0 and work < 3
        return (seeps + new - worse - sealed, bursts + worse - mended), -cost

    return uncapped(move, *_uniform(48), 4, [0, 0], [29, 24])


def sheepdog() -> Case:
    """Rest a dog, send it round either side, or gather. The flock strays, more so if spread out."""

    def move(offset, spread, command, luck):
        (whim, grazes), obeys = divmod(luck // 3, 4), luck % 3 > 0
        cost = 0.2 * abs(offset) + 0.15 * spread + 0.5 * (command > 0)
        driven = (0, -1, 1, 0)[command] * obeys * (2 if spread < 3 else 1)
        strays = ((whim < 2) - (whim == 4)) * (1 + (spread > 4))
        spread += (grazes < 1 + (command in (1, 2))) - 3 * (command == 3 and obeys)
        return (offset + driven + strays, max(spread, 0)), -cost

    return uncapped(move, *_uniform(60), 4, [-22, 0], [26, 17])._replace(gamma=0.98)


def emission_permits() -> Case:
    """Hold, buy or sell permits, or abate. Their price wanders, and a deficit is fined."""

    def move(banked, price, action, luck):
        news, output = divmod(luck, 4)
        quote, bought = 2 + 1.5 * math.tanh(price / 3), (0, 3, -3, 0)[action]
        cost = bought * quote + 0.15 * abs(bought) + 1.9 * (action == 3)
        cost += 0.6 * max(-banked, 0) + 0.006 * banked**2 / (1 + abs(banked) / 50)
        pull = min(max(price, -3), 3)
        price += (news < 4 - pull) - (news >= 8 - pull)
        return (banked + bought + 1 - output + (action == 3), price), -cost

    return uncapped(move, *_uniform(48), 4, [-20, -9], [36, 9])._replace(gamma=0.96)


def matchmaking() -> Case:
    """Let players of three ranks wait, or start a game. Uneven games please less; waiters quit."""
    games = (0, 0, 0), (2, 0, 0), (0, 2, 0), (0, 0, 2), (1, 1, 0), (0, 1, 1)

    def move(low, middle, high, game, luck):
        lobby, reward = [low, middle, high], -0.2 * (low + middle + high)
        if all(n >= need for n, need in zip(lobby, games[game], strict=True)):
            lobby = [n - need for n, need in zip(lobby, games[game], strict=True)]
            reward += (0, 2, 2, 2, 1.4, 1.1)[game]
        elif game:
            reward -= 0.3
        rank = (0, 0, 0, 1, 1, 2, 0, 1, 2, 0)[luck]
        lobby[rank] += 1 if luck < 6 else -(luck < 9) * math.ceil((lobby[rank] - 1) / 3)
        return tuple(lobby), reward

    return uncapped(move, *_uniform(10), 6, [0, 0, 0], [11, 9, 7])


# Absorbing failures


def digester() -> Case:
    """Set a biogas plant's feed, or add lime. If acid outruns the microbes, it sours for good."""

    def outcomes(acid, microbes, action):
        if acid == 15:
            yield 1, (15, 0), 0
            return
        feed = action % 4
        eaten = min(acid, 0.55 * (1 + microbes) * acid / (2 + acid + acid**2 / 9))
        acids = rounded(0.7 * feed - eaten - 1.5 * (action == 4))
        growth = rounded(0.12 * eaten - 0.02 * microbes)
        for more, slug, born, chance in joint(acids, coin(0.06 * feed), growth):
            after = acid + more + 3 * slug
            reward = eaten - 0.1 * feed - 1.5 * (action == 4) - 40 * (after >= 15)
            yield chance, (after, microbes + born), reward

    return Case(table(outcomes, (16, 12), 5, (2, 2)), 0.99)


def penalty_points() -> Case:
    """Choose a courier's speed, or take a course. Twelve points on the licence end the career."""

    def outcomes(points, clean, rush, action):
        if action == 3:
            yield 1, (points - 1, 0, rush), -8
            return
        risk, rushes = (0.003, 0.03, 0.08)[action], enumerate((0.5, 0.35, 0.15))
        for caught, ages, after, chance in joint(coin(risk), coin(0.25), rushes):
            reward, served = 1 + action * (0.15, 0.5, 1.1)[rush] - 2 * caught, clean + ages == 6
            total = points + caught * (2, 3, 5)[action] - 2 * (served and not caught)
            yield chance, (total, (clean + ages) % 6 * (1 - caught), after), reward, total >= 12

    return Case(table(outcomes, (12, 6, 3), 4), 0.995)


def icebreaker() -> Case:
    """Wait, steam, ram or follow a lead through pack ice. The ship may be beset, or holed."""

    def outcomes(leg, ice, hull, action):
        beset = 0.002 * ice**2 * (0.3, 1, 0.3, 0.5)[action]
        yield beset, (0, 0, 0), -30, True
        gains = (0, 1 - 0.22 * ice, 1 - 0.05 * ice, 0.25)[action]
        changes = rounded(-0.4) if action == 3 else drift(0.25)
        for on, dent, shift, chance in joint(coin(gains), coin(0.1 * ice * (action == 2)), changes):
            sinks, through = dent > hull, leg + on == 24
            reward = -30 if sinks else 40 * through - 0.25
            after = leg + on, ice + shift + on * (leg % 4 == 3), hull - dent
            yield (1 - beset) * chance, after, reward, sinks or through

    return Case(table(outcomes, (24, 5, 4), 4, (0, 1, 3)), 1)


def campfire() -> Case:
    """Sit by a fire, add one log or two, or go for wood. There is no match to light it again."""

    def outcomes(flame, logs, rain, action):
        if flame == 0:
            yield 1, (0, 0, 0), 0
        elif action == 3 or action <= logs:
            added, away = action % 3, action == 3
            wanes = (0.35 + 0.3 * rain + 0.05 * flame) * (1 + away)
            laws = binomial(added, min(0.3 + 0.2 * flame, 0.95) - 0.2 * rain), rounded(-wanes)
            for caught, dies, turns, chance in joint(*laws, coin((0.05, 0.2)[rain])):
                after = flame + 2 * caught + dies, logs - added + 3 * away, rain ^ turns
                yield chance, after, -0.5 if away else min(flame, 5) / 5

    return Case(table(outcomes, (10, 9, 2), 4, (4, 3, 0)), 0.98)


# Games, mazes, machines and land


def kalah() -> Case:
    """Sow seeds from one of three pits, with captures and extra turns, against a random rival."""

    def sow(pits, pit):  # the mover's pits come first, and the store lies after the third
        ring = [*pits[:3], 0, *pits[3:]]
        seeds, ring[pit] = ring[pit], 0
        for place in np.arange(pit + 1, pit + 1 + seeds) % 7:
            ring[place] += 1
        if place < 3 and ring[place] == 1 and ring[6 - place]:
            ring[3], ring[place], ring[6 - place] = ring[3] + 1 + ring[6 - place], 0, 0
        return (*ring[:3], *ring[4:]), ring[3], place == 3

    def play(pits, pit, sign, chance, lead):
        pits, stored, again = sow(pits, pit)
        lead += sign * stored
        if not any(pits[:3]) or not any(pits[3:]):
            yield chance, None, lead + sign * (sum(pits[:3]) - sum(pits[3:])), True
            return
        pits, sign = (pits, sign) if again else (pits[3:] + pits[:3], -sign)
        if sign == 1:
            yield chance, pits, lead, False
            return
        for reply in (replies := np.flatnonzero(pits[:3])):
            yield from play(pits, reply, -1, chance / len(replies), lead)

    def outcomes(*pair):
        return play(pair[:-1], pair[-1], 1, 1, 0) if pair[pair[-1]] else ()

    return Case(explored(outcomes, (3, 2, 2) * 2, 3), 1)


def spoken_dialogue() -> Case:
    """Ask for one of three details or for all, or book. On a noisy line, a caller may ring off."""
    right = 0.1, 0.65, 0.85, 0.98

    def outcomes(*pair):
        *sure, noise, irked, action = pair
        if action == 4:
            for correct, chance in coin(math.prod(right[level] for level in sure)):
                yield chance, (0,) * 5, 30 * correct - 10, True
            return
        quits = 0.005 + 0.025 * irked
        yield quits, (0,) * 5, -10, True
        heard = [0.5 if action == 3 else 0.95 * (action == slot) for slot in range(3)]
        laws = (coin(p * (1 - 0.2 * noise) ** (1 + (action == 3))) for p in heard)
        for *gains, shift, chance in joint(*laws, drift(0.1)):
            after = *np.add(sure, gains), noise + shift, irked + (not any(gains))
            yield (1 - quits) * chance, after, -0.4

    return Case(table(outcomes, (4, 4, 4, 3, 4), 5, (0, 0, 0, 1, 0)), 1)


def ice_cave() -> Case:
    """Slide over ice until a rock, a wall or a chance snag stops you. Holes lead to the start."""
    cave = (
        *("....#.......", ".o.....#..o.", "...#........", "#.....o...#.", "..o.....#..."),
        *(".....#......", ".#.......o.#", "....o.#.....", "..#.......#.", "o......#..*."),
    )

    def outcomes(row, column, way):
        (down, across), chance = ((-1, 0), (0, 1), (1, 0), (0, -1))[way], 1
        while 0 <= row + down < 10 and 0 <= column + across < 12:
            if (tile := cave[row + down][column + across]) == "#":
                break
            if tile != ".":
                yield chance, (0, 0), 10 if tile == "*" else -1, tile == "*"
                return
            row, column = row + down, column + across
            yield 0.1 * chance, (row, column), -0.1, False
            chance *= 0.9
        yield chance, (row, column), -0.1, False

    return Case(explored(outcomes, (0, 0), 4), 0.95)


def high_jump() -> Case:
    """Pass a height, or try it with care or all out. Jumps tire; three misses in a row end it."""

    def outcomes(bar, misses, tired, best, action):  # best is the bars since the last one cleared
        if action == 0:
            if bar < 9 and best < 3:
                yield 1, (bar + 1, misses, tired, best + 1), 0
            return
        odds = 1 / (1 + math.exp(0.6 * (bar - 7.5) + 0.4 * tired - 0.6 * (action == 2)))
        for clears, tires, chance in joint(coin(odds), coin((0.4, 0.95)[action - 1])):
            if clears:
                yield chance, (bar + 1, 0, tired + tires, 0), best + 1, bar == 9
            else:
                yield chance, (bar, misses + 1, tired + tires, best), 0, misses == 2

    return Case(table(outcomes, (10, 3, 8, 4), 3), 1)


def defrosting() -> Case:
    """Idle a heat pump, run it gently or hard, or thaw its coil. Damp air frosts it up fastest."""

    def outcomes(store, frost, air, action):  # the air is mild, damp or freezing
        power, need = action % 3, 0.5 + 0.3 * air
        heat = power * (1.3, 1.1, 0.9)[air] * (1 - 0.09 * frost) - 0.8 * (action == 3)
        frosts = rounded(-5 if action == 3 else power**1.5 * (0.03, 0.25, 0.1)[air])
        for gain, more, shift, chance in joint(rounded(heat - need), frosts, drift(0.04)):
            cost = (0, 0.4, 1, 0.7)[action] + 3 * max(-store - gain, 0)
            yield chance, (store + gain, frost + more, air + shift), -cost

    return Case(table(outcomes, (12, 9, 3), 4, (5, 0, 1)))


def peat_bog() -> Case:
    """Dam a bog's ditches, leave it, graze it or cut it. Moss and peat take ages to build up."""

    def outcomes(peat, moss, water, action):
        cut = action == 3 and peat > 0
        reward = 0.008 * peat * moss + (-0.3, 0, 0.3 - 0.06 * water, 0.9 * cut)[action]
        peats = rounded(0.008 * moss - 0.005 * (3 - water) - 0.2 * cut)
        mosses = rounded(0.03 * (water - 1.5) - (0, 0, 0.04, 0.3)[action])
        waters = rounded((0.25, -0.02, -0.04, -0.2)[action])
        for one, two, three, chance in joint(peats, mosses, waters):
            yield chance, (peat + one, moss + two, water + three), reward

    return Case(table(outcomes, (16, 6, 4), 4, (5, 1, 1)))


def canal_lock() -> Case:
    """Hold a lock, turn it, or pump water back. Each emptying drains the pound above."""

    def outcomes(below, above, pound, full, action):
        cost, boats = 0.15 * (below + above) + 1.2 * (action == 2), [below, above]
        if action == 1:
            if full and pound == 0:
                return
            boats[full], pound, full = max(boats[full] - 3, 0), pound - full, 1 - full
        for up, down, fed, chance in joint(coin(0.3), coin(0.22), coin(0.08)):
            after = boats[0] + up, boats[1] + down, pound + fed + (action == 2), full
            yield chance, after, -cost - 2 * (max(after[:2]) > 6)

    return Case(table(outcomes, (7, 7, 6, 2), 3, (0, 0, 3, 0)), 0.98)


# Above 20,000 states


def snowmaking() -> Case:
    """Run up to three banks of snow guns from a pond, for 60 days. Holidays pay the most."""

    def outcomes(day, depth, pond, warmth, guns):
        used = np.minimum(guns, pond)
        takings = (1 + 2 * (abs(day - 18) < 5) + 2 * (day > 48)) * np.clip((depth - 4) / 8, 0, 1)
        snow = used * (1.2 - 0.28 * warmth) + 0.3 * (warmth < 2) - 0.1 * warmth**1.5 - 0.15
        for fall, inflow, shift, chance in joint(rounded(snow), coin(0.4), drift(0.25)):
            after = day + 1, depth + fall, pond - used + inflow, warmth + shift
            yield chance, after, takings - 0.45 * guns, day == 59

    return Case(array_table(outcomes, (60, 18, 10, 5), 4, (0, 4, 9, 2)), 1)


def breakaway() -> Case:
    """Pace a lone rider over 60 km with two climbs. The bunch chases harder near the finish."""

    def outcomes(km, lead, legs, chase, effort):
        effort = np.minimum(effort, legs + 1)
        climb = (abs(km - 20) < 5) | (abs(km - 47) < 3)
        gains = (0.55 + 0.35 * climb) * (effort - 1) + 0.05 - 0.35 * chase
        tiring = rounded(np.array([0.5, 0, -0.6, -1.6])[effort])
        moods = rounded(0.004 * km + 0.012 * lead - 0.18 * chase)
        for gain, luck, spent, mood, chance in joint(rounded(gains), drift(0.1), tiring, moods):
            caught = lead + gain + luck < 0
            after = km + 1, lead + gain + luck, legs + spent, chase + mood
            yield chance, after, ~caught * (0.03 + 10 * (km == 59)), caught | (km == 59)

    return Case(array_table(outcomes, (60, 16, 16, 3), 4, (0, 6, 15, 0)), 1)


def four_tanks() -> Case:
    """Switch two pumps to hold two levels. Each pump feeds one tank, and one above the other."""

    def outcomes(left, right, over_left, over_right, action):
        one, two = action % 2, action // 2
        cost = 0.05 * ((left - 9) ** 2 + (right - 6) ** 2) + 0.1 * (one + two)
        laws = (
            rounded(0.7 * one + 0.3 * (over_left**0.5 - left**0.5)),
            rounded(0.6 * two + 0.3 * (over_right**0.5 - right**0.5)),
            rounded(1.1 * two - 0.3 * over_left**0.5),
            rounded(1.0 * one - 0.3 * over_right**0.5),
        )
        for a, b, c, d, chance in joint(*laws):
            yield chance, (left + a, right + b, over_left + c, over_right + d), -cost

    return Case(array_table(outcomes, (16, 16, 11, 11), 4), 0.98)


def grid_soccer() -> Case:
    """Dribble past a rival, or win the ball back. He goes for you, or with the ball, for goal."""
    steps = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])

    def outcomes(x, y, rival_x, rival_y, ours, action):
        x, y = np.clip(x + steps[action, 0], 0, 13), np.clip(y + steps[action, 1], 0, 8)
        along = np.where(ours, np.sign(x - rival_x), -1), 0
        across = 0, np.sign(np.where(ours, y, 4) - rival_y)
        for (dx, dy), odds in (along, 0.4), (across, 0.32), *((step, 0.07) for step in steps[1:]):
            u, v = np.clip(rival_x + dx, 0, 13), np.clip(rival_y + dy, 0, 8)
            for tackle, chance in coin(0.45 * (abs(x - u) + abs(y - v) <= 1)):
                has = ours ^ tackle
                scored = has * (x == 13) * (abs(y - 4) < 2)
                goal = scored - (1 - has) * (u == 0) * (abs(v - 4) < 2)
                yield odds * chance, (x, y, u, v, has), goal, goal != 0

    return Case(array_table(outcomes, (14, 9, 14, 9, 2), 5, (2, 4, 9, 4, 1)), 0.97)


def greenhouse() -> Case:
    """Shut a glasshouse, heat it, air it or dose it with CO₂. Damp air breeds mildew."""

    def outcomes(hour, heat, damp, gas, cloud, action):
        sun = np.maximum(np.sin(np.pi * (hour - 6) / 12), 0) * (1 - 0.35 * cloud)
        leak = np.where(action == 2, 0.45, 0.1)
        growth = sun * (1 + 0.4 * gas) * np.exp(-(((heat - 8) / 4) ** 2))
        cost = np.array([0, 0.2, 0, 0.25])[action] + 0.06 * np.maximum(damp - 4, 0) ** 2
        heats = rounded(2 * sun + 1.5 * (action == 1) - leak * heat)
        damps = rounded(0.45 + 0.6 * sun - leak * damp)
        gases = rounded(2 * (action == 3) - (leak + 0.15 * sun) * gas)
        for a, b, c, shift, chance in joint(heats, damps, gases, drift(0.05)):
            after = (hour + 1) % 24, heat + a, damp + b, gas + c, cloud + shift
            yield chance, after, growth - cost

    return Case(array_table(outcomes, (24, 13, 8, 5, 3), 4, (0, 4, 3, 0, 1)))


def _by_name(*makers: Callable[[], Case]) -> dict[str, Callable[[], Case]]:
    return {maker.__name__.replace("_", " "): maker for maker in makers}


SMALL = _by_name(
    *(rail_grinding, legionella, shiny_hunting, de_icing, paper_machine),
    *(popcorn, parcel_lockers, laying_flock, fare_inspection, bag_filling),
    *(hash_table, water_mains, sheepdog, emission_permits, matchmaking),
    *(digester, penalty_points, icebreaker, campfire),
    *(kalah, spoken_dialogue, ice_cave, high_jump, defrosting, peat_bog, canal_lock),
)
LARGE = _by_name(snowmaking, breakaway, four_tanks, grid_soccer, greenhouse)
