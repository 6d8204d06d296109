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


def tokamak() -> Case:
    """Coast, heat a plasma, or flush out its impurities. It disrupts at 1e-4 to 2e-2."""

    def outcomes(pressure, dirt, action):
        disrupts = 0.0001 * 1.25**pressure * 1.3**dirt
        power = 0.01 * pressure**2 * (1 - 0.06 * dirt) - (0, 0.3, 0.2)[action]
        yield disrupts, (0, 0), -80 - 12 * pressure
        rises, soils = rounded((-0.2, 0.7, -0.8)[action]), rounded((0.04, 0.15, -0.7)[action])
        for rise, soil, chance in joint(rises, soils):
            yield (1 - disrupts) * chance, (pressure + rise, dirt + soil), power

    return Case(table(outcomes, (16, 8), 3))


def fall_prevention() -> Case:
    """Rest, use a frame, walk freely or train. A fall, at 2e-4 to 1e-2, saps strength and nerve."""

    def outcomes(strength, fear, plan):
        falls = (0.001, 0.003, 0.01, 0.004)[plan] * 0.92**strength
        joy = (0.2, 0.6, 1 - 0.12 * fear, -0.2)[plan] + 0.02 * strength
        yield falls, (strength - 6, 4), -90
        gains = rounded((-0.15, -0.06, -0.03, 0.2)[plan])
        for gain, calmer, chance in joint(gains, coin((0, 0.02, 0.03, 0.08)[plan])):
            yield (1 - falls) * chance, (strength + gain, fear - calmer), joy

    return Case(table(outcomes, (20, 5), 4, (8, 2)), 0.99)


def seismic_retrofit() -> Case:
    """Brace up to two of 20 schools, at a drifting price. A quake comes at 2e-3, or 8e-3."""

    def outcomes(weak, price, restless, braced):
        if braced <= weak:
            weak, cost = weak - braced, (2.5, 5, 9)[price] * braced**1.3
            quake = (0.002, 0.008)[restless]
            for wrecked, chance in binomial(weak, 0.3):
                yield quake * chance, (weak - wrecked, 2, 1), -cost - 50 * wrecked
            laws = coin(0.005 * (20 - weak)), drift(0.04), coin(0.03)
            for aged, shift, calms, chance in joint(*laws):
                yield (1 - quake) * chance, (weak + aged, price + shift, restless - calms), -cost

    return Case(table(outcomes, (21, 3, 2), 3, (12, 1, 0)))


def fuzzing_campaign() -> Case:
    """Fuzz for coverage, fuzz deeply, write a harness, or ship. Bugs turn up at 1e-2 or less."""

    def outcomes(covered, found, action):
        if action == 3:
            yield 1, (covered, found), 0, True
            return
        bug = (0.0002, 0.0007, 0)[action] * (covered + 1) * 0.65**found
        widens, cost = (0.25 * 0.75**covered, 0, 0.3)[action], (0.15, 0.15, 1.5)[action]
        for hit, wider, chance in joint(coin(bug), coin(widens)):
            yield chance, (covered + wider, found + hit), 120 * hit - cost, found + hit == 7

    return Case(table(outcomes, (14, 7), 4), 1)


def whale_strikes() -> Case:
    """Set a ferry's speed on 16 legs. Slow legs make it late; it hits a whale at 1e-4 to 1e-2."""

    def outcomes(leg, late, whales, speed):
        strike = (0.0001, 0.0006, 0.002)[whales] * (1, 2.5, 5)[speed]
        for hit, delay, shift, chance in joint(coin(strike), coin(0.15), drift(0.1)):
            behind, docks = max(late + delay + 1 - speed, 0), leg == 15
            cost = (0.2, 0.35, 0.6)[speed] + 250 * hit + 0.2 * docks * behind**2
            yield chance, ((leg + 1) % 16, 0 if docks else behind, whales + shift), -cost

    return Case(table(outcomes, (16, 12, 3), 3))


# Many draws a step


def _hits(rng, n, p):
    return int((rng.random(n) < p).sum())


def _drifted(rng, level, p, top):
    luck = rng.random()
    return min(max(level - (luck < p) + (luck > 1 - p), 0), top)


def predictive_dialler() -> Case:
    """Dial up to 24 numbers for 18 agents. Each may answer, and hangs up if no agent is free."""
    answers = 0.15, 0.3, 0.5

    def settle(busy, answered, dial):
        taken = min(answered, 18 - busy)
        return busy + taken, taken - 3 * (answered - taken) - 0.25 * dial

    def outcomes(busy, hour, dial):
        laws = binomial(busy, 0.75), binomial(6 * dial, answers[hour]), drift(0.08)
        for talking, answered, shift, chance in joint(*laws):
            after, reward = settle(talking, answered, dial)
            yield chance, (after, hour + shift), reward

    def simulate(state, dial, rng):
        busy, hour = divmod(state, 3)
        after, reward = settle(_hits(rng, busy, 0.75), _hits(rng, 6 * dial, answers[hour]), dial)
        return 3 * after + _drifted(rng, hour, 0.08, 2), reward

    return simulated(table(outcomes, (19, 3), 5, (0, 1)), simulate)


def spot_fleet() -> Case:
    """Release, keep or rent cheap machines for a load of 24. Each may be taken back mid-job."""
    changes, evictions, rents = (-8, 0, 3, 10), (0.02, 0.08, 0.25), (0.25, 0.45, 0.9)

    def bill(machines, held, kept, market):
        upheaval = 0.6 * max(held - machines, 0) + 1.5 * (held - kept)
        return rents[market] * held + upheaval + max(24 - kept, 0)

    def outcomes(machines, market, change):
        held = min(max(machines + changes[change], 0), 32)
        for kept, shift, chance in joint(binomial(held, 1 - evictions[market]), drift(0.1)):
            yield chance, (kept, market + shift), -bill(machines, held, kept, market)

    def simulate(state, change, rng):
        machines, market = divmod(state, 3)
        held = min(max(machines + changes[change], 0), 32)
        kept = held - _hits(rng, held, evictions[market])
        return 3 * kept + _drifted(rng, market, 0.1, 2), -bill(machines, held, kept, market)

    return simulated(table(outcomes, (33, 3), 4, (0, 1)), simulate, 0.98)


def demand_response() -> Case:
    """Ask none, some or all of 40 homes to cut their load. Each that does opts out for a while."""
    asks, needs, peaks = (0, 0.25, 0.7), (2, 8, 18, 26), (0.45, 0.3, 0.17, 0.08)

    def saving(shed, peak):
        return (0.3, 0.8, 1.5, 3)[peak] * min(shed, needs[peak]) - 0.3 * shed

    def outcomes(willing, peak, ask):
        laws = binomial(willing, asks[ask]), binomial(40 - willing, 0.07), enumerate(peaks)
        for shed, back, after, chance in joint(*laws):
            yield chance, (willing - shed + back, after), saving(shed, peak)

    def simulate(state, ask, rng):
        willing, peak = divmod(state, 4)
        shed, back = _hits(rng, willing, asks[ask]), _hits(rng, 40 - willing, 0.07)
        after = int(np.searchsorted(np.cumsum(peaks[:-1]), rng.random()))
        return 4 * (willing - shed + back) + after, saving(shed, peak)

    return simulated(table(outcomes, (41, 4), 3, (40, 0)), simulate)


def atom_array() -> Case:
    """Load 10 spare traps, move spares into an array of 20, or measure. Each atom may be lost."""

    def outcomes(placed, spare, action):
        if action == 0:
            for kept, caught, chance in joint(binomial(placed, 0.97), binomial(10 - spare, 0.55)):
                yield chance, (kept, spare + caught), -1
        elif action == 1:
            moved = min(spare, 20 - placed)
            for after, chance in binomial_sum(placed, 0.99, moved, 0.85):
                yield chance, (after, spare - moved), -0.4
        else:
            for seen, chance in binomial(placed, 0.98):
                yield chance, (placed, spare), 30 * 0.75 ** (20 - seen), True

    def simulate(state, action, rng):
        placed, spare = divmod(state, 11)
        if action == 0:
            return 11 * _hits(rng, placed, 0.97) + spare + _hits(rng, 10 - spare, 0.55), -1, False
        if action == 1:
            moved = min(spare, 20 - placed)
            after = _hits(rng, placed, 0.99) + _hits(rng, moved, 0.85)
            return 11 * after + spare - moved, -0.4, False
        return state, 30 * 0.75 ** (20 - _hits(rng, placed, 0.98)), True

    return simulated(table(outcomes, (21, 11), 3), simulate, 1)


def gossip_protocol() -> Case:
    """Push, pull or do both until 60 more nodes have an update. Each may hear it in a round."""

    def odds(told, jammed, mode):
        pushes, pulls, arrives = mode != 1, mode != 0, (0.8, 0.3)[jammed]
        missed = (1 - arrives / 60) ** ((told + 1) * pushes)
        missed *= 1 - pulls * arrives * (told + 1) / 60
        return 1 - missed, -1 - 0.06 * ((told + 1) * pushes + (60 - told) * pulls)

    def outcomes(told, jammed, mode):
        hears, reward = odds(told, jammed, mode)
        for new, turns, chance in joint(binomial(60 - told, hears), coin(0.15)):
            yield chance, (told + new, jammed ^ turns), reward, told + new == 60

    def simulate(state, mode, rng):
        told, jammed = divmod(state, 2)
        hears, reward = odds(told, jammed, mode)
        told += _hits(rng, 60 - told, hears)
        return 2 * min(told, 59) + (jammed ^ (rng.random() < 0.15)), reward, told == 60

    return simulated(table(outcomes, (60, 2), 3), simulate, 1)


# Unbounded states


def _uniform(n):
    """Give `uncapped` a w that is uniform below `n`."""
    return [(w, 1 / n) for w in range(n)], lambda rng: int(rng.integers(n))


def solver_restarts() -> Case:
    """Let a randomised solver run on, or restart it. Its run times have a heavy tail."""

    def move(age, promise, restart, luck):
        turn, draw = divmod(luck, 50)
        if restart:
            return (0, 0), -0.5
        if age >= 3 and draw < (40, 70, 130)[promise] / (age + 5):
            return (0, 0), 10
        return (age + 1, min(max(promise + (-1, 0, 0, 0, 1)[turn], 0), 2)), -0.1

    return uncapped(move, *_uniform(250), 2, [0, 0], [89, 2])


def emergency_triage() -> Case:
    """Treat an urgent patient, a mild one, or both with a locum. Mild cases worsen as they wait."""

    def move(urgent, mild, action, luck):
        arrival, (cure, decline) = luck // 16, divmod(luck % 16, 4)
        cost = 0.5 * urgent + 0.2 * mild + 2.5 * (action == 2)
        urgent -= action != 1 and urgent > 0 and cure < 2
        mild -= action != 0 and mild > 0 and cure > 0
        worse = math.ceil(mild / 8) * (decline == 0)
        return (urgent + worse + (arrival == 0), mild - worse + (arrival > 3)), -cost

    return uncapped(move, *_uniform(96), 3, [0, 0], [33, 17])


def capital_growth() -> Case:
    """Save up to three fifths of an economy's output. Capital wears out, and slumps come by."""

    def move(capital, boom, thrift, luck):
        turn, fraction = divmod(luck, 10)
        output, saved = (1.6, 2.4)[boom] * (1 + capital) ** 0.4, 0.15 * thrift
        after = math.floor(0.92 * capital + saved * output + (fraction + 0.5) / 10)
        return (after, boom ^ (turn == 0)), math.log((1 - saved) * output)

    return uncapped(move, *_uniform(80), 5, [0, 0], [139, 1])._replace(gamma=0.95)


def biased_coin_design() -> Case:
    """Set the odds of treatment for a patient of either stratum. Balance is at odds with chance."""

    def move(first, second, stratum, odds, luck):
        following, toss = divmod(luck, 4)
        arm = 1 if toss < odds else -1
        first, second = first + arm * (stratum == 0), second + arm * stratum
        imbalance = first**2 + second**2 + (first + second) ** 2
        return (first, second, following), -0.02 * imbalance - 0.25 * (odds - 2) ** 2

    return uncapped(move, *_uniform(8), 5, [-16, -16, 0], [16, 16, 1])._replace(gamma=0.95)


def kitting() -> Case:
    """Run either, both or neither of two unreliable feeders. An order needs a part from each."""

    def move(frames, motors, running, luck):
        order, (one, two) = luck // 12, divmod(luck % 12, 4)
        sold = order < 2 and frames > 0 and motors > 0
        reward = 6 * sold - 0.08 * frames - 0.15 * motors - (0, 0.5, 0.5, 1.4)[running]
        frames += 2 * (running in (1, 3) and one == 0)
        motors += running >= 2 and two > 0
        return (frames - sold, motors - sold), reward

    return uncapped(move, *_uniform(60), 4, [0, 0], [24, 24])


# Absorbing failures


def ventilator_weaning() -> Case:
    """Rest a patient, cut support, try free breathing, or extubate. Sepsis or relapse can kill."""

    def outcomes(strength, fatigue, septic, action):
        if action == 3:
            copes = 1 / (1 + math.exp(4 - 0.6 * strength + 0.5 * fatigue + 2 * septic))
            yield copes, (0, 0, 0), 30, True
            yield 0.25 * (1 - copes), (0, 0, 0), -50, True
            yield 0.75 * (1 - copes), (strength - 3, 5, septic), -3
            return
        dies = 0.002 + 0.03 * septic + 0.001 * fatigue**2
        yield dies, (0, 0, 0), -50, True
        gains = rounded((-0.1, 0.5, 1.2)[action] * (1 - fatigue / 6) * (1 - septic / 2))
        laws = gains, rounded((-1.5, 0.2, 1.1)[action]), coin((0.03, 0.2)[septic])
        for gain, tires, turns, chance in joint(*laws):
            yield (1 - dies) * chance, (strength + gain, fatigue + tires, septic ^ turns), -0.4

    return Case(table(outcomes, (15, 6, 2), 4, (2, 2, 0)), 1)


def coalition_government() -> Case:
    """Pass a bill of one's own, of either partner, or none. A partner who loses patience quits."""
    moods = (-0.7, -0.5), (1.2, -0.6), (-0.5, 1.1), (0.05, 0.05)

    def outcomes(left, right, bill):
        if left == 0 or right == 0:
            yield 1, (0, 0), 0
            return
        scandals = (0, 0.94), (2, 0.05), (4, 0.01)
        for one, two, scandal, chance in joint(*map(rounded, moods[bill]), scandals):
            after = left + one - scandal, right + two - scandal
            yield chance, after, (2, 0.5, 0.3, 0.4)[bill] - 10 * (min(after) <= 0)

    return Case(table(outcomes, (15, 15), 4, (7, 7)), 0.98)


def kiln_firing() -> Case:
    """Cool, hold or heat a kiln until a pot matures. Steam or a steep gradient cracks it."""

    def outcomes(core, lead, damp, burner):  # the air is `lead` hotter than the core
        lead = min(max(lead + burner - 1, 0), 4)
        cracks = 0.0008 * lead**3 * (1 + 5 * (9 <= core <= 11)) + 0.012 * damp * max(core - 4, 0)
        yield cracks, (0, 0, 0), -15, True
        for rise, dried, chance in joint(rounded(0.3 * lead), coin(min(0.1 * core, 0.6))):
            done = core + rise >= 18
            reward = 40 * done - 0.15 - 0.02 * (core + lead)
            yield (1 - cracks) * chance, (core + rise, lead, damp - dried), reward, done

    return Case(table(outcomes, (18, 5, 6), 3, (0, 0, 5)), 1)


def snake() -> Case:
    """Steer a snake to food on a 3 by 3 board until it is six long. A wall or its body kills it."""
    cells = list(itertools.product(range(3), repeat=2))

    def outcomes(body, food, heading):
        down, across = ((0, 1), (1, 0), (0, -1), (-1, 0))[heading]
        head = body[0][0] + down, body[0][1] + across
        if head == body[1]:
            return
        if head not in cells or head in body[:-1]:
            yield 1, None, -2, True
        elif head != food:
            yield 1, ((head, *body[:-1]), food), 0, False
        else:
            free = [cell for cell in cells if cell not in (head, *body)]
            yield from ((1 / len(free), ((head, *body), k), 1, len(body) == 5) for k in free)

    return Case(explored(outcomes, (((0, 1), (0, 0)), (2, 2)), 4), 0.95)


# Games, puzzles, search, farming and trade


def tennis_serve() -> Case:
    """Serve flat or with spin, wide or down the middle, to hold a game. The receiver adapts."""

    def outcomes(won, lost, second, lean, serve):
        spin, wide = divmod(serve, 2)
        lands = (0.62, 0.55, 0.93, 0.88)[serve]
        wins = (0.72, 0.77, 0.52, 0.56)[serve] - (0.06, 0.04)[spin] * (lean - 3) * (2 * wide - 1)
        results = (1, lands * wins), (0, lands * (1 - wins) + second * (1 - lands))
        if not second:
            yield 1 - lands, (won, lost, 1, lean), 0
        for point, notices, chance in joint(results, coin(0.7)):
            ours, theirs = won + point, lost + 1 - point
            score = (2, 2) if ours == theirs == 3 else (ours, theirs)
            yield chance, (*score, 0, lean + notices * (2 * wide - 1)), int(ours == 4), 4 in score

    return Case(table(outcomes, (4, 4, 2, 7), 4, (0, 0, 0, 3)), 1)


def peg_solitaire() -> Case:
    """Jump pegs on a triangle of 15 holes, to leave as few as can be. Deterministic."""
    holes = {(row, k) for row in range(5) for k in range(row + 1)}
    ways = (0, 1), (1, 0), (1, 1), (0, -1), (-1, 0), (-1, -1)
    lines = ([(r + n * i, k + n * j) for n in range(3)] for r, k in sorted(holes) for i, j in ways)
    jumps = [line for line in lines if line[2] in holes]

    def legal(pegs):
        return [[a, b, c] for a, b, c in jumps if a in pegs and b in pegs and c not in pegs]

    def outcomes(pegs, choice):  # the action is a place in the list of legal jumps
        for jump in legal(pegs)[choice : choice + 1]:
            after = pegs ^ frozenset(jump)
            yield 1, (after,), 0 if legal(after) else 10 / len(after), not legal(after)

    return Case(explored(outcomes, (frozenset(holes - {(2, 1)}),), 8), 1)


def wreck_search() -> Case:
    """Sweep one of three areas for a wreck, or give up. Each miss shifts the odds."""
    priors, misses, at = (0.45, 0.25, 0.15), (0.75, 0.55, 0.4), (0, 2, 5)

    def outcomes(*pair):
        *sweeps, here, area = pair
        if area == 3:
            yield 1, pair[:4], 0, True
        elif sweeps[area] < 6:
            odds = [p * miss**n for p, miss, n in zip(priors, misses, sweeps, strict=True)]
            finds = odds[area] * (1 - misses[area]) / (sum(odds) + 0.15)
            sweeps[area] += 1
            for found, chance in coin(finds):
                yield chance, (*sweeps, area), 50 * found - 3 - abs(at[area] - at[here]), found

    return Case(table(outcomes, (7, 7, 7, 3), 4), 1)


def fashion_markdown() -> Case:
    """Hold or cut the price of 24 coats over 12 weeks. Interest fades, and no cut is undone."""
    prices, appeal = (10, 8.5, 7, 5), (0.14, 0.21, 0.32, 0.52)

    def outcomes(week, stock, tag, cut):
        if (tag := tag + cut) < 4:
            for wanted, chance in binomial(12, appeal[tag] * 0.93**week):
                sold = min(wanted, stock)
                yield chance, (week + 1, stock - sold, tag), prices[tag] * sold, week == 11

    return Case(table(outcomes, (12, 25, 4), 3, (0, 24, 0)), 1)


def rotational_grazing() -> Case:
    """Put a flock on one of three paddocks. Grass regrows slowly when it is short or long."""

    def outcomes(*pair):
        *grass, here, there = pair
        eaten = min(grass[there], 2)
        grass[there] -= eaten
        rates = zip((1, 0.8, 0.6), grass, strict=True)
        for *grown, chance in joint(*(coin(r * (g + 1) * (7 - g) / 17) for r, g in rates)):
            yield chance, (*np.add(grass, grown), there), eaten - 0.4 * (here != there)

    return Case(table(outcomes, (7, 7, 7, 3), 3, (3, 3, 3, 0)))


def whisky_ageing() -> Case:
    """Bottle a young, mature or old cask, or none. A store holds eight, and prices drift."""

    def outcomes(young, mature, old, market, action):
        young, mature, old = casks = [n - (k == action) for k, n in enumerate((young, mature, old))]
        if min(casks) >= 0:
            reward = (2, 4.5, 9, 0)[action] * (0.7, 1, 1.4)[market] - 0.08 * sum(casks)
            fills = coin(0.7) if sum(casks) < 8 else [(0, 1)]
            laws = fills, binomial(young, 0.15), binomial(mature, 0.08), drift(0.1)
            for new, one, two, shift, chance in joint(*laws):
                after = young + new - one, mature + one - two, old + two
                yield chance, (*after, min(max(market + shift, 0), 2)), reward, False

    return Case(explored(outcomes, (0, 0, 0, 1), 4), 0.97)


def deficit_irrigation() -> Case:
    """Spend a season's water on a crop that needs it most in flower. What is left is kept."""
    needs = 0.3, 0.4, 0.6, 1, 2, 2.5, 2, 1, 0.6, 0.3

    def outcomes(week, soil, quota, water):
        if water <= quota:
            for rain, dried, chance in joint(((0, 0.7), (1, 0.2), (3, 0.1)), rounded(1.6)):
                wet = soil + water + rain - dried
                after = (week + 1) % 10, wet, quota - water + 7 * (week == 9)
                yield chance, after, -needs[week] * max(3 - wet, 0) ** 1.5 / 4 - 0.05 * water

    return Case(table(outcomes, (10, 8, 12), 4, (0, 4, 7)))


# Above 20,000 states


def cruise_control() -> Case:
    """Ease the throttle up or down behind a car that changes speed. Keep a safe gap, smoothly."""

    def outcomes(gap, speed, lead, throttle, jerk):
        throttle = np.clip(throttle + jerk - 1, 0, 2)
        speed = np.clip(speed + throttle - 1, 0, 14)
        for shift, cut_in, chance in joint(drift(0.15), coin(0.02)):
            ahead = np.where(cut_in, 2 * gap // 3, gap) + lead - speed
            crash = ahead < 0
            cost = 0.05 * abs(ahead - 4 - 2 * speed) + 0.1 * (throttle != 1) + 0.1 * (jerk != 1)
            after = np.where(crash, 10, ahead), np.where(crash, 0, speed), lead + shift, throttle
            yield chance, after, -cost - 30 * crash

    return Case(array_table(outcomes, (56, 15, 15, 3), 3, (18, 7, 7, 1)))


def cutting_stock() -> Case:
    """Cut a bar into three lengths by one of five patterns, or idle. Orders come in batches."""
    patterns = np.array([(0, 0, 0), (5, 0, 0), (0, 3, 0), (0, 0, 2), (2, 2, 0), (1, 1, 1)])
    trim = np.array([0, 0.3, 0.9, 1.2, 0, 0.5])

    def outcomes(short, medium, long, pattern):
        stock = np.minimum(np.array([short, medium, long]) + patterns[pattern].T, 29)
        for *orders, chance in joint(coin(0.3), coin(0.3), coin(0.2)):
            sold = np.minimum(stock, np.multiply(orders, (4, 3, 2))[:, None])
            cost = 2 * (pattern > 0) + trim[pattern] + 0.02 * stock.sum(axis=0)
            yield chance, stock - sold, np.array([1, 1.6, 2.5]) @ sold - cost

    return Case(array_table(outcomes, (30, 30, 30), 6), 0.98)


def ludo_race() -> Case:
    """Choose which of three tokens takes the roll. One off a safe square may be sent back."""

    def outcomes(a, b, c, roll, token):
        tokens, which = np.array([a, b, c]), np.arange(3)[:, None]
        allowed = np.choose(token, tokens) < 18
        tokens = np.minimum(tokens + (roll + 1) * (which == token), 18)
        done, risks = (tokens == 18).all(axis=0), 0.12 * (tokens % 3 != 0)
        for rolled in range(4):
            yield allowed * (1 - risks.sum(axis=0)) / 4, (*tokens, rolled), -1, done
            for k in range(3):
                yield allowed * risks[k] / 4, (*tokens * (which != k), rolled), -1

    return Case(array_table(outcomes, (19, 19, 19, 4), 3, (0, 0, 0, 1)), 1)


def truck_backing() -> Case:
    """Steer a lorry in reverse to put its trailer square on a dock. The hitch tends to fold."""

    def outcomes(distance, offset, heading, hitch, wheel):
        angle = 0.15 * (heading - 5)
        folds = rounded(1.2 * (hitch - 3) + 0.7 * (wheel - 2))
        laws = folds, rounded(0.5 * (hitch - 3)), rounded(1.5 * np.sin(angle)), coin(0.8)
        for fold, turn, slide, rolls, chance in joint(*laws):
            after = distance - rolls, offset + slide, heading + turn, fold + 3
            docks = after[0] < 0
            score = 20 - 2 * abs(after[1] - 11) - 2 * abs(after[2] - 5)
            yield chance, after, docks * score - 0.05 * abs(wheel - 2) - 2 * (abs(fold) > 3), docks

    return Case(array_table(outcomes, (26, 23, 11, 7), 5, (25, 5, 5, 3)), 0.99)


def road_crossing() -> Case:
    """Hop across three lanes of traffic, over and over. A lane is four cells, and a bit each."""
    hops = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])

    def outcomes(near, middle, far, row, column, hop):
        row, column = np.maximum(row + hops[hop, 0], 0), np.clip(column + hops[hop, 1], 0, 2)
        for one, two, three, chance in joint(coin(0.35), coin(0.5), coin(0.4)):
            lanes = near // 2 + 8 * one, 2 * middle % 16 + two, far // 2 + 8 * three
            hit = (np.choose(row, (0, *lanes, 0)) >> column) & 1
            after = *lanes, np.where(hit, 0, row % 4), column
            yield chance, after, 5 * (row == 4) - 10 * hit - 0.05 * (hop > 0)

    return Case(array_table(outcomes, (16, 16, 16, 4, 3), 5, (0, 0, 0, 0, 1)))


def _by_name(*makers: Callable[[], Case]) -> dict[str, Callable[[], Case]]:
    return {maker.__name__.replace("_", " "): maker for maker in makers}


SMALL = _by_name(
    *(tokamak, fall_prevention, seismic_retrofit, fuzzing_campaign, whale_strikes),
    *(predictive_dialler, spot_fleet, demand_response, atom_array, gossip_protocol),
    *(solver_restarts, emergency_triage, capital_growth, biased_coin_design, kitting),
    *(ventilator_weaning, coalition_government, kiln_firing, snake),
    *(tennis_serve, peg_solitaire, wreck_search, fashion_markdown, rotational_grazing),
    *(whisky_ageing, deficit_irrigation),
)
LARGE = _by_name(cruise_control, cutting_stock, ludo_race, truck_backing, road_crossing)
