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


def ice_road() -> Case:
    """Haul full or half loads over a lake, flood its ice, or wait. One sinks at 2e-2 or less."""

    def outcomes(ice, cracks, frost, action):
        load = (1, 0.5, 0, 0)[action]
        sinks = 0.006 * load**2 * 0.75**ice * (1 + 0.3 * cracks)
        yield sinks, (ice - 4, 7, frost), -800
        grows = rounded((-0.5, -0.05, 0.15)[frost] + 0.45 * frost * (action == 2))
        splits = rounded((0.4, 0.12, -0.8, -0.3)[action])
        for thicker, split, shift, chance in joint(grows, splits, drift(0.1)):
            after = ice + thicker, cracks + split, frost + shift
            yield (1 - sinks) * chance, after, (3, 1.6, -1.2, 0)[action]

    return Case(table(outcomes, (15, 8, 3), 4, (8, 1, 1)))


def tabloid() -> Case:
    """Print a story, hedge it, check it or spike it. A libel suit is lost at 2e-2 or less."""
    tips = list(joint(((0, 0.5), (1, 0.35), (2, 0.15)), ((0, 0.5), (1, 0.3), (2, 0.2))))

    def outcomes(readers, scandal, proof, action):
        splash = (1, 0.5, 0, 0)[action] * (1 + scandal)
        sued = (1, 0.25, 0, 0)[action] * 0.002 * (1 + scandal) ** 2 * 0.45**proof
        yield sued, (readers - 5, 0, 0), -600
        reward = 0.08 * readers + 0.6 * splash - 0.4 * (action == 2)
        stories = tips
        if action == 2:  # a rival may print it first
            kept = (scandal, proof + 1, 0.6), (scandal, proof, 0.25)
            stories = [*kept, *((*tip, 0.15 * chance) for *tip, chance in tips)]
        for won, chance in rounded(0.25 * splash - 0.025 * readers):
            for *story, share in stories:
                yield (1 - sued) * chance * share, (readers + won, *story), reward

    return Case(table(outcomes, (20, 3, 6), 4, (8, 0, 1)), 0.99)


def deck_cargo() -> Case:
    """Sail fast or slowly, or heave to and lash the cargo. It goes overboard at 2e-2 or less."""

    def outcomes(sailed, slack, swell, action):
        pace = (2, 1, 0)[action]
        lost = 0.00004 * (0.3, 1, 4)[pace] * 1.9**swell * (1 + slack)
        cost = (2.6, 1.6, 2 + 0.5 * swell)[action]
        yield lost, (0, 0, 0), -cost - 750, True
        slacks = rounded(0.09 * pace * (1 + swell) if pace else -slack)
        tows = coin(0.2 * (not pace))  # the current sets towards port
        for looser, shift, carried, chance in joint(slacks, drift(0.2), tows):
            after = sailed + pace + carried, slack + looser, swell + shift
            yield (1 - lost) * chance, after, -cost, after[0] >= 32

    return Case(table(outcomes, (32, 7, 5), 3, (0, 0, 1)), 1)


def camera_trap() -> Case:
    """Wait, renew a camera's lure or cells, or move it uphill. A lynx shows at 1e-2 or less."""

    def outcomes(site, lure, charge, scent, action):  # a visitor's scent keeps the lynx away
        if action == 3 and site == 3:
            return
        seen = (charge > 0) * 0.0005 * (1 + site) * (1 + lure) * 0.4**scent
        cost = (0, 0.8, 1.5, 4)[action] * (1 + 0.5 * site)
        yield seen, (0, 0, 7, 2), 700 - cost  # the next commission starts in the valley
        for faded, drained, aired, chance in joint(coin(0.15), coin(0.2), coin(0.35)):
            bait = (lure - faded, 4, lure - faded, 0)[action]
            after = site + (action == 3), bait, 7 if action == 2 else charge - drained
            yield (1 - seen) * chance, (*after, 2 if action else scent - aired), -cost

    return Case(table(outcomes, (4, 5, 8, 3), 4, (0, 0, 7, 2)))


def ladle_lining() -> Case:
    """Pour steel, preheat the ladle, patch it or reline it. It breaks out at 2e-2 or less."""

    def outcomes(wear, patches, warmth, action):
        if action == 0:
            breach = 0.00008 * 1.25**wear * (1 + 0.3 * patches) * (1.5, 1.2, 1, 1)[warmth]
            yield breach, (0, 0, 0), -500
            for worn, delayed, chance in joint(rounded(1.1 - 0.25 * warmth), coin(0.2)):
                after = wear + worn, patches, warmth + (-2 if delayed else 1)
                yield (1 - breach) * chance, after, 1.4 + 0.2 * warmth
        elif action == 1:
            yield 1, (wear, patches, 3), -0.3
        elif action == 3:
            yield 1, (0, 0, 0), -18
        elif patches < 4:
            for holds, chance in coin(0.85):
                yield chance, (wear - holds * (6 - patches), patches + 1, warmth - 1), -2.5

    return Case(table(outcomes, (20, 5, 4), 4), 0.985)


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


def constellation() -> Case:
    """Order a small or a large launch to keep 16 satellites up. Each may fail, or not deploy."""

    def trials(flying, ordered, wait, action):
        if action and ordered:
            return None
        return (flying, 0.04), ((0, 3, 9)[ordered] * (wait == 0), 0.9), (1, 0.7)

    def settle(flying, ordered, wait, action, failed, deployed, on_time):
        reward = 8 * (min(flying, 16) / 16) ** 3 - 0.08 * flying - (0, 13, 29)[action]
        order = (action, 1 + action) if action else (ordered * (wait > 0), wait - on_time)
        return (flying - failed + deployed, *order), reward

    return _counted(trials, settle, (27, 3, 4), 3, (12, 0, 0))


def party_whip() -> Case:
    """Court or bully a party's doubters, amend the bill, or call the vote. Each member chooses."""

    def trials(day, doubters, rebels, action):
        if day == 4 and action < 3:
            return None
        won, lost = ((0.2, 0.02), (0.5, 0.14), (0.15, 0), (0.45, 0))[action]
        return (doubters, won), (doubters, lost), (rebels, (0.04, 0, 0.4, 0.1)[action])

    def settle(day, doubters, rebels, action, won, angered, softened):
        angered = min(angered, doubters - won)
        doubters, rebels = doubters - won - angered, rebels + angered - softened
        if action == 3:
            return (0, 0, 0), 20 * (doubters + rebels <= 6), True
        return (day + 1, doubters + softened, rebels), -(0.6, 0.5, 2.5)[action], False

    return _counted(trials, settle, (5, 19, 11), 4, (0, 16, 4), 1)


def torrent_swarm() -> Case:
    """Rent servers to help share a file. Each peer may finish, and each seeder may leave."""

    def trials(peers, seeders, action):
        speed = min((0.1 + 0.25 * seeders + 0.9 * action) / max(peers, 1) + 0.02, 0.5)
        return (peers, speed), (seeders, 0.3), (8, 0.2)

    def settle(peers, seeders, action, done, left, come):
        peers += come - done
        cost = 0.15 * peers + (0, 0.8, 1.7, 2.8)[action] + 2 * max(peers - 23, 0)
        return (peers, seeders - left + done), -cost

    return _counted(trials, settle, (24, 12), 4, (6, 0))


def kelp_forest() -> Case:
    """Leave a reef, cull its urchins or plant kelp. Each plot may regrow, or be grazed bare."""

    def trials(kelp, urchins, action):
        sprouts = 0.01 + 0.018 * kelp + 0.25 * (action == 3)
        dies = (0.02, 0.2, 0.5, 0.02)[action] + 0.007 * kelp  # the kelp shelters their predators
        return (12 - kelp, sprouts), (kelp, 0.02 + 0.022 * urchins), (urchins, dies), (3, 0.45)

    def settle(kelp, urchins, action, grown, grazed, dead, settled):
        reward = 0.5 * kelp - (0, 1.3, 3.6, 2.5)[action]
        return (kelp + grown - grazed, urchins - dead + settled), reward

    return _counted(trials, settle, (13, 19), 4, (3, 14), 0.97)


def dice_battle() -> Case:
    """Storm a fort, shell it, send for troops or withdraw. Each soldier rolls a die to hit."""

    def trials(turn, ours, theirs, action):
        hits, risk = ((2 / 6, 3 / 6), (1 / 12, 1 / 12), (0, 0), (0, 0))[action]
        return (ours, hits), (theirs, risk), (6 * (action == 2), 0.5)

    def settle(turn, ours, theirs, action, hits, losses, recruits):
        cost = 0.5 * min(losses, ours) + (0.3, 0.8, 1.5, 0)[action]
        ours, theirs = ours - losses + recruits, theirs - hits
        won = theirs <= 0 < ours
        over = won or ours <= 0 or action == 3 or turn == 4
        return (turn + 1, ours, theirs), 30 * won - cost, over

    return _counted(trials, settle, (5, 19, 14), 4, (0, 13, 12), 1)


# Unbounded states


def _uniform(n):
    """Give `uncapped` a w that is uniform below `n`."""
    return [(w, 1 / n) for w in range(n)], lambda rng: int(rng.integers(n))


def merge_queue() -> Case:
    """Test one, two or four patches together, or fix flaky tests. A failed batch waits again."""

    def move(patches, flaky, suspect, action, luck):  # a failed batch leaves a suspect in front
        verdict, news = divmod(luck, 6)
        cost = 0.15 * patches + (0.2, 0.3, 0.5, 1)[action]
        if batch := min((1, 2, 4, 0)[action], patches):
            fails = verdict < batch + flaky + 5 * suspect * (batch > 1)
            patches, suspect = patches - batch * (not fails), int(fails and batch > 1)
        flaky = 0 if action == 3 else min(flaky + (news == 0 and verdict % 2), 5)
        return (patches + (0, 0, 1, 1, 1, 2)[news], flaky, suspect), -cost

    return uncapped(move, *_uniform(72), 4, [0, 0, 0], [89, 5, 1])


def flexitime() -> Case:
    """Work a short, usual or long day, or take it off. Hours owed or banked are frowned on."""

    def move(hours, weekday, sunny, action, luck):
        sky, overrun = divmod(luck, 5)
        leisure = (0.35 + 0.5 * sunny + 0.3 * (weekday == 4)) * (2, 0, -2, 6)[action]
        cost = 0.03 * max(hours, 0) + 0.18 * max(-hours, 0) + 0.3 * max(-hours - 8, 0)
        worked = (-2, 0, 2, -7)[action] + (-1, 0, 0, 1, 2)[overrun] * (action < 3)
        after = hours + worked, (weekday + 1) % 5, sunny ^ (sky < 1 + sunny)
        return after, leisure - cost - 0.4 * (action == 2) - 1

    return uncapped(move, *_uniform(25), 4, [-40, 0, 0], [50, 4, 1])


def sawmill() -> Case:
    """Saw with care or in haste, hone the blade, or sell logs for pulp. Waiting logs stain."""

    def move(logs, blunt, action, luck):
        knot, lorry = divmod(luck, 6)
        sawn = min(logs, (2 - (blunt > 5), 4 - blunt // 3, 0, 0)[action])
        cost = 0.08 * logs + sawn * (0.04 * blunt + 0.3 * (action == 1)) + 1.5 * (action == 2)
        pulped = min(logs, 10) * (action == 3)
        blunt = 0 if action == 2 else min(blunt + (knot < sawn), 8)
        return (logs - sawn - pulped + (0, 0, 0, 0, 4, 6)[lorry], blunt), -cost - 1.1 * pulped

    return uncapped(move, *_uniform(36), 4, [0, 0], [79, 8])._replace(gamma=0.98)


def scrapyard() -> Case:
    """Strip a wreck, crush wrecks whole, or ship the hulks. The price of steel wanders."""

    def move(wrecks, hulks, price, action, luck):
        market, towed = divmod(luck, 4)
        reward = -0.12 * wrecks - 0.06 * hulks
        taken = min(wrecks, (1, 3, 0)[action])
        reward += (1.6, 0.1, 0)[action] * taken
        if action == 2:
            load = min(hulks, 12)
            reward, hulks = reward + (0.2 + 0.15 * price) * load - 2.5, hulks - load
        price = min(max(price + (market == 0) - (market == 1), 0), 2)
        return (wrecks - taken + (0, 0, 1, 3)[towed], hulks + taken, price), reward - 2

    return uncapped(move, *_uniform(32), 3, [0, 0, 0], [23, 21, 2])._replace(gamma=0.99)


def payment_netting() -> Case:
    """Hold a bank's payments, net them against those due to it, or settle them all in cash."""

    def move(outgoing, incoming, action, luck):
        sent, due = divmod(luck, 8)
        cost = 0.12 * outgoing + 0.04 * incoming
        if action:
            offset = min(outgoing, incoming)
            outgoing, incoming, cost = outgoing - offset, incoming - offset, cost + 1.2
        if action == 2:
            outgoing, cost = 0, cost + 0.8 + 0.35 * outgoing
        incoming = incoming // 2 if due == 0 else incoming + (0, 0, 0, 0, 1, 1, 1, 2)[due]
        return (outgoing + (0, 0, 1, 1, 3)[sent], incoming), -cost

    return uncapped(move, *_uniform(40), 3, [0, 0], [29, 29])


# Absorbing failures


def informant() -> Case:
    """Press an informant, meet as usual, pay or lie low. One who is exposed, or quits, is gone."""

    def outcomes(trust, suspicion, rank, action):
        if trust == 0:
            yield 1, (0, 0, 0), 0
            return
        reward = (1.8, 1, 0, 0)[action] * (1 + 0.6 * rank) - 1.5 * (action == 2)
        exposed = 0.004 * max(suspicion - 2, 0) ** 2 * (1, 0.6, 0.4, 0.15)[action]
        yield exposed, (0, 0, 0), reward
        trusts = rounded((-0.7, -0.1, 1.3, -0.15)[action])
        doubts = rounded((0.7, 0.25, 0.2, -0.6)[action])
        for warmer, more, promoted, chance in joint(trusts, doubts, coin(0.03 * (suspicion < 3))):
            after = trust + warmer, suspicion + more, rank + promoted
            yield (1 - exposed) * chance, after, reward

    return Case(table(outcomes, (11, 10, 5), 4, (5, 1, 0)), 0.985)


def reef_tank() -> Case:
    """Feed corals well or sparingly, change the water or sell a cutting. Foul water kills all."""

    def outcomes(coral, nitrate, filtering, action):
        if coral == 0:
            yield 1, (0, 0, 0), 0
            return
        if action == 3 and coral < 3:
            return
        reward = 0.08 * coral + (-0.2, -0.05, -1.6, 2.5)[action]
        crash = 0.03 * max(nitrate - 6, 0)
        yield crash, (0, 0, 0), reward
        growth = rounded((0.45, 0.12, 0, -2)[action] * (1 if action == 3 else 1 - 0.08 * nitrate))
        waste = (0.9, 0.35, -0.5 * nitrate, 0.3)[action] + 0.03 * coral - 0.15 * filtering
        cultures = coin(0.3 if action == 2 else 0.08)  # fresh water sets the filter's bacteria back
        for grown, fouler, shift, chance in joint(growth, rounded(waste), cultures):
            after = coral + grown, nitrate + fouler, filtering + (-shift if action == 2 else shift)
            yield (1 - crash) * chance, after, reward

    return Case(table(outcomes, (13, 11, 4), 4, (3, 2, 1)))


def glassblowing() -> Case:
    """Heat, blow, true up or finish a vase. Cold glass cracks, and hot thin glass slumps."""

    def outcomes(size, heat, wobble, action):
        if action == 3:
            yield 1, (0, 0, 0), size**1.3 * (1 - 0.17 * wobble), True
            return
        cracks = (0.3, 0.1, 0.03, 0, 0, 0, 0, 0, 0)[heat] * (action > 0)
        ruin = 0.002 + cracks + 0.001 * size * max(heat + wobble - 6, 0)
        yield ruin, (0, 0, 0), -2, True
        heats = rounded((2.4, -1.3, -1.5)[action])
        wobbles = rounded((0.04 * size, 0.35, -0.3 * heat)[action])
        for wider, hotter, bent, chance in joint(coin(0.12 * heat * (action == 1)), heats, wobbles):
            yield (1 - ruin) * chance, (size + wider, heat + hotter, wobble + bent), -0.15

    return Case(table(outcomes, (13, 9, 6), 4, (0, 6, 1)), 1)


def desert_caravan() -> Case:
    """March by day or night, rest, or draw from a well. With no water the caravan is lost."""

    def outcomes(stage, water, weary, action):
        if water == 0:
            yield 1, (0, 0, 0), 0
            return
        if action == 3 and stage not in (6, 11, 17):
            return
        paces = rounded((1.9, 1.1, 0, 0)[action] * (1 - 0.15 * weary))
        drinks = rounded((1.3, 0.65, 0.4, 0.4)[action])
        tires = rounded((0.6, 0.3, -1.6, -0.3)[action])
        for gone, drunk, more, filled, chance in joint(paces, drinks, tires, coin(0.6)):
            stop = min(stage + gone, next(well for well in (6, 11, 17, 23) if well > stage))
            left = water - drunk + 6 * filled * (action == 3)
            reward = 40 if stop == 23 else -0.3 - 20 * (left <= 0)
            yield chance, (stop, left, weary + more), reward, stop == 23

    return Case(table(outcomes, (23, 10, 5), 4, (0, 9, 0)), 0.99)


# Others


def higher_or_lower() -> Case:
    """Call the next of nine cards, swap the one shown once, or take the pot. A miss loses it."""
    pots = 0, 1, 2, 3.5, 5.5, 8

    def outcomes(deck, shown, wins, swaps, action):
        if action == 3:
            yield 1, None, pots[wins], True
        elif action < 2 or swaps:
            for card in deck:
                rest, chance = deck - {card}, 1 / len(deck)
                if action == 2:
                    yield chance, (rest, card, wins, 0), 0, False
                elif (card > shown) == action:
                    yield chance, (rest, card, wins + 1, swaps), pots[5] * (wins == 4), wins == 4
                else:
                    yield chance, None, 0, True

    return Case(explored(outcomes, (frozenset(range(9)) - {4}, 4, 0, 1), 4), 1)


def biathlon() -> Case:
    """Ski three laps and shoot after each, gently, steadily or in a rush. Misses cost time."""

    def outcomes(stage, pulse, tired, wind, action):  # a lap is three climbs and five shots
        if stage % 8 < 3:
            seconds = (66, 60, 56)[action] + 1.5 * tired - 60
            pulses, tires, miss = rounded((-0.8, 0.6, 1.7)[action]), coin(0.3 * action), 0
        else:
            seconds = (7, 4, 2.5)[action]
            pulses, tires = rounded((-1.2, -0.5, -0.2)[action]), coin(0)
            miss = (0.6, 1, 1.6)[action] * (0.04 + 0.045 * pulse + 0.12 * wind)
        for up, more, missed, gust, chance in joint(pulses, tires, coin(miss), coin(0.2)):
            after = stage + 1, pulse + up, tired + more, wind ^ gust
            yield chance, after, -seconds - 23 * missed, stage == 23

    return Case(table(outcomes, (24, 6, 4, 2), 3, (0, 1, 0, 0)), 1)


def chess_clock() -> Case:
    """Move at once, think or think long, or offer a draw. Sharp positions punish haste."""

    def outcomes(turn, clock, edge, sharp, action):  # an edge of 3 is level
        spent = (0, 1, 3, 0)[action]
        if spent > clock:
            return
        agreed = (action == 3) * (0, 0.02, 0.1, 0.4, 0.8, 1, 1)[edge]
        yield agreed, (0, 0, 0, 0), 0.5, True
        slips = coin(((0.2, 0.12, 0.08, 0.25), (0.6, 0.35, 0.12, 0.65))[sharp][action])
        for ours, theirs, wild, chance in joint(slips, coin(0.14 + 0.2 * sharp), coin(0.35)):
            lead = edge - ours + theirs
            over = turn == 9 or not 0 <= lead <= 6
            score = over * (0, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 1)[lead + 1]
            yield (1 - agreed) * chance, (turn + 1, clock - spent, lead, wild), score, over

    return Case(table(outcomes, (10, 11, 7, 2), 4, (0, 10, 3, 0)), 1)


def haymaking() -> Case:
    """Let grass grow or lie, mow it, turn it or bale it. Rain spoils what is cut."""
    skies = (0.7, 0.25, 0.05), (0.35, 0.4, 0.25), (0.2, 0.35, 0.45)

    def outcomes(crop, damp, sky, action):  # a damp of 0 is standing grass, and 1 is dry hay
        if (action == 1 and damp) or (action > 1 and not damp):
            return
        if action == 3:
            crops, damps = [(-crop, 1)], [(-damp, 1)]
        elif damp:
            crops = rounded(-0.1 * (action == 2) - 1.2 * (sky == 2))
            damps = rounded(max((-0.8, -0.3, 1.5)[sky] - 0.7 * (action == 2), 1 - damp))
        else:
            crops, damps = coin((0.4, 0.5, 0.6)[sky] * (1 - crop / 24)), [(6 * action, 1)]
        price = (0, 1, 0.85, 0.5, 0.3, 0.2, 0.15)[damp]
        reward = (0, -1.5, -0.4, price * crop - 1.5)[action]
        for more, wetter, weather, chance in joint(crops, damps, list(enumerate(skies[sky]))):
            yield chance, (crop + more, damp + wetter, weather), reward

    return Case(table(outcomes, (20, 7, 3), 4))


def shower_mixer() -> Case:
    """Nudge a shower's tap, which is felt two steps later. The cold supply comes and goes."""

    def outcomes(tap, pipe, head, supply, action):
        reward = -0.4 * abs(head - 3) - max(head - 4, 0) - 0.15 * (action != 1)
        turns = (0, 0.15), (1, 0.7), (2, 0.15)
        for turn, shift, chance in joint(turns, drift(0.08)):
            after = tap + turn * (action - 1), tap + 2 * (1 - supply), pipe, supply + shift
            yield chance, after, reward

    return Case(table(outcomes, (7, 7, 7, 3), 3, (0, 0, 0, 1)), 0.95)


def espresso_grinder() -> Case:
    """Pull a shot, grind finer or coarser, or open fresh beans. Stale beans need a finer grind."""

    def outcomes(grind, stale, humid, action):
        grind += (0, -1, 1, 0)[action]
        miss = grind - (8 - 0.45 * stale + 0.9 * humid)
        taste = 2 * math.exp(-(miss**2) / 4) * (1 - 0.025 * stale)
        reward = (taste, taste - 0.7, taste - 0.7, -4)[action]  # each change wastes a dose
        for older, shift, chance in joint(coin(0.15), drift(0.1)):
            yield chance, (grind, (stale + older) * (action < 3), humid + shift), reward

    return Case(table(outcomes, (13, 14, 4), 4, (5, 0, 1)))


def sushi_belt() -> Case:
    """Rest, or put out salmon or eel. A full belt draws diners, but its plates dry out."""

    def outcomes(salmon, eel, diners, action):
        salmon, eel = salmon + 3 * (action == 1), eel + 2 * (action == 2)
        if salmon > 9 or eel > 6:
            return
        bites = coin(0.17 * diners * salmon / (salmon + 2)), coin(0.1 * diners * eel / (eel + 1))
        dried = rounded(0.08 * salmon), rounded(0.1 * eel)
        crowd = rounded(0.2 + 0.06 * (min(salmon, 3) + min(eel, 2)) - 0.1 * diners)
        for one, other, old, older, come, chance in joint(*bites, *dried, crowd):
            after = salmon - one - old, eel - other - older, diners + come
            yield chance, after, 3 * one + 5 * other - (0, 3, 3.6)[action]

    return Case(table(outcomes, (10, 7, 6), 3, (0, 0, 2)))


# Above 20,000 states


def film_shoot() -> Case:
    """Pick the next of eleven scenes, or wait. Actors are paid between their scenes too."""
    casts = np.array([0b10010100101, 0b01001001110, 0b00110011000, 0b11100000011])
    wages, sets = np.array([1.5, 1, 0.8, 0.5]), np.array([0, 0, 1, 1, 2, 2, 2, 3, 3, 0, 1, 0])

    def outcomes(shot, place, sky, scene):  # sets 2 and 3 are outdoors
        waits = scene == 11
        allowed = np.where(waits, sky == 2, (shot >> scene & 1 == 0) | (shot == 2047))
        begun, done = (shot | 1 << scene)[:, None] & casts > 0, shot[:, None] & casts == casts
        there = np.where(waits, place, sets[scene])
        cost = 1 + (begun & ~done) @ wages + 2.5 * (there != place) + 1.5 * ~waits
        wraps = ~waits * np.where(there > 1, np.take((0.9, 0.7, 0.15), sky), 0.8)
        for wrapped, shift, chance in joint(coin(wraps), drift(0.25)):
            after = shot | wrapped << scene
            yield chance * allowed, (after, there, sky + shift), -cost, after == 2047

    return Case(array_table(outcomes, (2048, 4, 3), 12, (0, 0, 1)), 1)


def maglev() -> Case:
    """Raise or lower a magnet's current to float a ball. It may drop, or stick to the magnet."""

    def outcomes(height, speed, current, action):
        lift = (current + 8) / 20 * (45 / (65 - height)) ** 2 - 1
        reward = 1 - 0.004 * (height - 20) ** 2 - 0.01 * current - 0.03 * abs(action - 2)
        moves = rounded(0.3 * (speed - 13)), rounded(3 * lift), drift(0.2)
        for risen, faster, draught, chance in joint(*moves):
            after = height + risen, speed + faster + draught, current + action - 2
            yield chance, after, reward, abs(after[0] - 20) > 20

    return Case(array_table(outcomes, (41, 27, 25), 5, (14, 13, 14)), 0.99)


def brewery() -> Case:
    """Brew ale or lager in one of two tanks, or wait. Lager sells for more, but takes longer."""

    def outcomes(ale, lager, small, big, action):  # a tank counts down: 1 to 3 ale, 4 to 9 lager
        tanks, tank, beer = [small, big], (action - 1) // 2, (action - 1) % 2
        allowed = (action == 0) | (np.where(tank == 0, small, big) == 0)
        cost = np.take((0, 5, 6, 8, 9.5), action) + 0.04 * (ale + lager)
        for k, kegs in enumerate((5, 9)):
            ale, lager = ale + kegs * (tanks[k] == 1), lager + kegs * (tanks[k] == 4)
            tanks[k] = np.where(tank == k, 3 + 6 * beer, (tanks[k] - 1) * (tanks[k] != 4))
        orders = ((0, 0.3), (1, 0.4), (3, 0.3)), ((0, 0.35), (1, 0.45), (2, 0.2))
        for ales, lagers, chance in joint(*orders):
            sales = 2 * np.minimum(ale, ales) + 3.2 * np.minimum(lager, lagers)
            yield chance * allowed, (ale - ales, lager - lagers, *tanks), sales - cost

    return Case(array_table(outcomes, (19, 17, 10, 10), 5, (4, 4, 0, 0)), 0.99)


def plate_spinning() -> Case:
    """Step along a row of four poles, or spin the plate in reach. A plate that stops, breaks."""
    drags = 0.2, 0.3, 0.35, 0.5

    def outcomes(*pair):
        *spins, place, action = pair
        for *slowed, chance in joint(*map(coin, drags)):
            after, reward = [], -0.1 * (action != 1)
            for k, spin in enumerate(spins):
                spun = np.where(spin > 0, spin + 5, 2)  # a new plate starts slowly
                after.append(np.where((action == 1) & (place == k), spun, spin - slowed[k]))
                reward = reward + 0.25 * (spin > 0) - 4 * ((spin > 0) & (after[k] == 0))
            yield chance, (*after, place + action - 1), reward

    return Case(array_table(outcomes, (9, 9, 9, 9, 4), 3))


def car_suspension() -> Case:
    """Set a damper soft, medium or hard as the road heaves. Jolts, bounce and the stops hurt."""

    def outcomes(travel, body, road, setting, action):  # the middle two are vertical speeds
        closing = (body - 12) - 1.2 * (road - 5)
        force = -0.15 * (travel - 16) - np.take((0.08, 0.25, 0.6), setting) * closing
        cost = 0.1 * force**2 + 0.05 * (body - 12) ** 2 + np.maximum(abs(travel - 16) - 10, 0)
        bumps = (-2, 0.2), (0, 0.6), (2, 0.2)
        moves = rounded(0.6 * (closing + force)), rounded(force), rounded(0.25 * (5 - road)), bumps
        for moved, faster, eased, bump, chance in joint(*moves):
            yield chance, (travel + moved, body + faster, road + eased + bump, action), -cost

    return Case(array_table(outcomes, (33, 25, 11, 3), 3, (16, 12, 5, 1)))


def _by_name(*makers: Callable[[], Case]) -> dict[str, Callable[[], Case]]:
    return {maker.__name__.replace("_", " "): maker for maker in makers}


SMALL = _by_name(
    *(ice_road, tabloid, deck_cargo, camera_trap, ladle_lining),
    *(constellation, party_whip, torrent_swarm, kelp_forest, dice_battle),
    *(merge_queue, flexitime, sawmill, scrapyard, payment_netting),
    *(informant, reef_tank, glassblowing, desert_caravan),
    *(higher_or_lower, biathlon, chess_clock, haymaking, shower_mixer),
    *(espresso_grinder, sushi_belt),
)
LARGE = _by_name(film_shoot, maglev, brewery, plate_spinning, car_suspension)
