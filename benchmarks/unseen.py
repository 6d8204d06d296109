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


# Rare events


def dike() -> Case:
    """Raise a dike as the land sinks. Floods come at 1e-2 a step when lowest, 1e-4 when highest."""

    def outcomes(height, added):
        if height + 3 * added <= 24:
            cost, risk = 14 * (added > 0) + 5 * added, 10 ** (-2 - height / 12)
            for sinks, floods, chance in joint(coin(0.2), coin(risk)):
                yield chance, (height + 3 * added - sinks,), -cost - 900 * floods

    return Case(table(outcomes, (25,), 4, (8,)), 0.99)


def jackpot() -> Case:
    """Watch a progressive jackpot grow, or play for it. A play wins 1 time in 1,000."""

    def outcomes(pot, play):
        yield 0.001 * play, (0,), 400 + 70 * pot
        yield 0.004, (0,), -play
        for grows, chance in coin(0.1):
            yield (0.996 - 0.001 * play) * chance, (pot + grows,), -play

    return Case(table(outcomes, (30,), 2))


def credit_line() -> Case:
    """Move a borrower's limit as their rating drifts. A default loses the whole balance."""

    def outcomes(rating, limit, change):
        risk = (1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 1e-2)[rating]
        if 0 <= limit + change - 1 <= 7:
            yield risk, (3, 1), -250 * limit
            for drift, chance in ((-1, 0.04), (0, 0.92), (1, 0.04)):
                income = 1.2 * limit**0.7 - 0.6 * (change == 0)
                yield (1 - risk) * chance, (rating + drift, limit + change - 1), income

    return Case(table(outcomes, (7, 8), 3, (3, 1)))


def fraud_checks() -> Case:
    """Pass, refuse or queue a payment for review. The safest class is fraud 2 times in 10,000."""
    classes = list(enumerate((0.5, 0.25, 0.15, 0.1)))

    def outcomes(queue, kind, action):
        if action < 2 or queue < 11:
            frauds = coin((2e-4, 8e-4, 3e-3, 1e-2)[kind])
            for fraud, done, following, chance in joint(frauds, coin(0.3), classes):
                reward = (1 - 1200 * fraud, -0.5, 0.7 - 0.12 * queue)[action]
                yield chance, (queue + (action == 2) - done, following), reward

    return Case(table(outcomes, (12, 4), 3))


def tenders() -> Case:
    """Take routine work, build a reputation, or bid for a contract that is seldom won."""

    def outcomes(fame, action):
        rises, wins = coin((0, 0.5, 0)[action]), coin((action == 2) * 1e-4 * 1.4**fame)
        for up, down, won, chance in joint(rises, coin(0.1), wins):
            yield chance, (fame + up - down,), (2, -1, -0.5)[action] + 1300 * won

    return Case(table(outcomes, (12,), 3), 0.99)


# Many draws a step


@numba.njit
def _resistance_step(resistant, dose, rng):
    survival, share = (1.1, 0.7, 0.35)[dose], 0.01 + 0.98 * resistant / 50
    fitness, after = share + (1 - share) * survival, 0
    for _ in range(50):
        after += rng.random() < share / fitness
    return after, -10 * fitness - 0.6 * dose


def resistance() -> Case:
    """Spraying kills pests and selects for resistance, in a Wright-Fisher population of 50."""

    def outcomes(resistant, dose):
        share = 0.01 + 0.98 * resistant / 50
        fitness = share + (1 - share) * (1.1, 0.7, 0.35)[dose]
        for after, chance in binomial(50, share / fitness):
            yield chance, (after,), -10 * fitness - 0.6 * dose

    return simulated(table(outcomes, (51,), 3, (2,)), _resistance_step, 0.95)


@numba.njit
def _churn_step(members, offer, rng):
    after = 0
    for person in range(70):
        after += (
            rng.random() < ((0.85, 0.85, 0.95) if person < members else (0.02, 0.14, 0.04))[offer]
        )
    return after, (0.5, 0.5, 0.36)[offer] * after - 5.0 * (offer == 1)


def churn() -> Case:
    """Do nothing, advertise or give a discount, in a market of 70 possible subscribers."""

    def outcomes(members, offer):
        stays, joins = (0.85, 0.85, 0.95)[offer], (0.02, 0.14, 0.04)[offer]
        laws = (
            stats.binom.pmf(range(71), *law) for law in ((members, stays), (70 - members, joins))
        )
        for after, chance in _likely(np.convolve(*laws)):
            yield chance, (after,), (0.5, 0.5, 0.36)[offer] * after - 5 * (offer == 1)

    return simulated(table(outcomes, (71,), 3, (10,)), _churn_step)


def random_yield() -> Case:
    """Choose lot sizes until an order for 35 good parts is filled. Each lot has a setup cost."""

    def outcomes(owed, lot):
        size = 4 + 8 * lot
        for good, chance in binomial(size, 0.65):
            yield chance, (owed - good,), -12 - size, good >= owed

    def simulate(owed, lot, rng):
        size = 4 + 8 * lot
        good = np.count_nonzero(rng.random(size) < 0.65)
        return max(owed - good, 0), -12.0 - size, good >= owed

    return simulated(table(outcomes, (36,), 8, (35,)), simulate, 1)


def bike_dock() -> Case:
    """Truck bikes to or from 20 docks. Each of 30 commuters may take one, and 20 may return one."""

    def day(bikes, truck, taken, returned):
        level = bikes + 5 * (truck - 1) - taken + returned
        after = min(max(level, 0), 20)
        return after, -3.0 * abs(level - after) - (2, 0, 2, 2.8)[truck]

    def outcomes(bikes, truck):
        if 0 <= bikes + 5 * (truck - 1) <= 20:
            for taken, returned, chance in joint(binomial(30, 0.25), binomial(20, 0.3)):
                after, reward = day(bikes, truck, taken, returned)
                yield chance, (after,), reward

    def simulate(bikes, truck, rng):
        return day(bikes, truck, (rng.random(30) < 0.25).sum(), (rng.random(20) < 0.3).sum())

    return simulated(table(outcomes, (21,), 4, (10,)), simulate)


def herd() -> Case:
    """Sell goats from a herd of up to 40, in which each may kid. A plague has odds of 1 in 400."""

    def year(kept, sold, kids, plague):
        return 2 if plague else min(
            kept + kids, 40
        ), 3 * sold**0.8 - 0.1 * kept - 25 * kept * plague

    def outcomes(goats, lots):
        if (kept := goats - 2 * lots) >= 2:
            for kids, plague, chance in joint(binomial(kept, 0.4 - kept / 125), coin(0.0025)):
                after, reward = year(kept, 2 * lots, kids, plague)
                yield chance, (after - 2,), reward

    def simulate(state, lots, rng):
        kept = state + 2 - 2 * lots
        kids = np.count_nonzero(rng.random(kept) < 0.4 - kept / 125)
        after, reward = year(kept, 2 * lots, kids, rng.random() < 0.0025)
        return after - 2, reward

    mdp = table(lambda state, lots: outcomes(state + 2, lots), (39,), 5, (6,))
    return simulated(mdp, simulate, 0.97)


# Unbounded states


def cash_balance() -> Case:
    """Pay a fee to move 5 into or out of an account. Idle cash costs, and an overdraft more."""

    def move(cash, transfer, flow):
        cash += 5 * (transfer - 1) + flow - 3
        return (cash,), -max(0.15 * cash, -0.8 * cash) - 2.5 * (transfer != 1)

    return uncapped(move, binomial(6, 0.45), lambda rng: rng.binomial(6, 0.45), 3, [-150], [150])


def taxi_rank() -> Case:
    """Set the fare where taxis or riders queue. A high one draws taxis and puts riders off."""

    def move(taxis, fare, luck):
        cab, rider = luck[0] < (3, 5, 7)[fare], luck[1] < (8, 6, 2)[fare]
        reward = (2, 3, 4)[fare] * rider - max(0.08 * taxis, -0.25 * taxis)
        return (taxis + cab - rider,), reward

    noise = [(luck, 0.01) for luck in np.ndindex(10, 10)]
    return uncapped(move, noise, lambda rng: rng.integers(10, size=2).tolist(), 3, [-70], [70])


def autoscaler() -> Case:
    """Start or stop one of three servers a step. Work backs up unless most of them run."""

    def move(jobs, servers, change, arrivals):
        after = min(max(servers + change - 1, 0), 3)
        jobs = max(jobs - 2 * min(servers, after), 0)
        return (jobs + arrivals, after), -0.3 * jobs - 1.5 * after - 2 * (after > servers)

    return uncapped(move, poisson(3.6), lambda rng: rng.poisson(3.6), 3, [0, 0], [99, 3])


def rework() -> Case:
    """Do a new job with care, rush two and risk a defect, or mend a defect. Both kinds queue."""

    def move(jobs, defects, task, luck):
        done = min(jobs, (1, 2, 0)[task])
        defects = max(defects - (task == 2), 0) + (task == 1 and done > 0 and luck[1])
        return (jobs - done + luck[0], defects), done - jobs - 0.6 * defects

    def draw(rng):
        return int(rng.binomial(3, 0.3)), int(rng.random() < 0.25)

    noise = [(luck, chance) for *luck, chance in joint(binomial(3, 0.3), coin(0.25))]
    return uncapped(move, noise, draw, 3, [0, 0], [21, 17])


# Absorbing failures and terminal states


def dividends() -> Case:
    """Pay out of a surplus that moves at random. Ruin is absorbing, and the episode goes on."""

    def outcomes(surplus, paid):
        if surplus == paid == 0:
            yield 1, (0,), 0
        elif paid < surplus:
            for change, chance in ((1, 0.72), (-1, 0.2), (-3, 0.08)):
                yield chance, (surplus - paid + change,), paid

    return Case(table(outcomes, (32,), 4, (5,)), 0.985)


def winter_bird() -> Case:
    """Hide or forage to survive 24 days. Richer patches have more hawks. Only survival pays."""

    def outcomes(day, fat, patch):
        risk = (0, 0.003, 0.018)[patch] * (1 + fat / 10)
        yield risk, (day, fat), 0, True
        for fed, cold, chance in joint(coin((0, 0.42, 0.7)[patch]), coin(0.25)):
            left = fat + 3 * fed - 1 - cold
            yield (
                (1 - risk) * chance,
                (day + 1, left),
                day == 23 and left >= 0,
                day == 23 or left < 0,
            )

    return Case(table(outcomes, (24, 14), 3, (0, 6)), 1)


def sequential_test() -> Case:
    """Buy another noisy reading, or name one of two hypotheses. The state is the net evidence."""

    def outcomes(evidence, action):
        belief = 1 / (1 + (0.42 / 0.58) ** (evidence - 20))
        if action:
            for right, chance in coin(belief if action == 1 else 1 - belief):
                yield chance, (evidence,), -(1 - right) * (100, 160)[action - 1], True
        else:
            for up, chance in coin(0.42 + 0.16 * belief):
                yield chance, (evidence + 2 * up - 1,), -0.3

    return Case(table(outcomes, (41,), 3, (20,)), 1)


def glider() -> Case:
    """Cruise, dash or circle along 20 legs. Lift comes and goes, and landing short is costly."""

    def outcomes(leg, height, lift, action):
        ahead, sink = ((1, 1), (2, 3), (0, 1 - 3 * lift))[action]
        lands, home = height < sink, leg + ahead >= 20
        for rising, chance in coin(0.4 if ahead else 0.75 * lift):
            reward = -25 if lands else 50 * home - 1
            yield chance, (leg + ahead, height - sink, rising), reward, lands or home

    return Case(table(outcomes, (20, 10, 2), 3, (0, 7, 0)), 0.99)


# Slowly mixing, periodic and deterministic


def shallow_lake() -> Case:
    """Choose the phosphorus let into a lake. Once murky it feeds itself, and is slow to clear."""

    def outcomes(level, load):
        recycled = 0.22 * level**8 / (level**8 + 24**8)
        up, down = 0.03 + 0.05 * load + recycled, 0.06 + 0.006 * level
        for change, chance in ((1, up), (-1, down), (0, 1 - up - down)):
            yield chance, (level + change,), math.sqrt(load) - level**2 / 500

    return Case(table(outcomes, (45,), 4, (34,)))


def selfish_mining() -> Case:
    """A miner with 38% of the power adopts the public chain, overrides it, or mines in secret."""

    def outcomes(own, public, action):
        if (True, own > public, max(own, public) < 13)[action]:
            won, lost = ((0, public), (public + 1, 0), (0, 0))[action]
            own, public = ((0, 0), (own - won, 0), (own, public))[action]
            for finds, chance in coin(0.38):
                yield chance, (own + finds, public + 1 - finds), 0.58 * won - 0.42 * lost

    return Case(table(outcomes, (14, 14), 3))


def parrondo() -> Case:
    """Choose between two losing games, one of which depends on the capital modulo 3. Period 2."""

    def outcomes(capital, game):
        for wins, chance in coin((0.49, 0.74 if capital % 3 else 0.09)[game]):
            yield chance, ((capital + 2 * wins - 1) % 12,), 2 * wins - 1

    return Case(table(outcomes, (12,), 2))


def crop_rotation() -> Case:
    """Sow wheat, beans or nothing in spring, and reap in autumn. Wheat tires soil, feeds blight."""

    def outcomes(soil, blight, sown, crop):
        if sown == 0:
            yield 1, (soil, blight, crop + 1), (-2, -1.5, 0)[crop]
        elif crop == 0:
            worth = ((2 + soil) * (1 - 0.17 * blight), 2.5, 0)[sown - 1]
            for rains, shifts, chance in joint(coin(0.7), coin(0.6)):
                after = soil + shifts * (-2, 1, 2)[sown - 1], blight + rains * (1, -1, -2)[sown - 1]
                yield chance, (*after, 0), worth * (0.5 + 0.7 * rains)

    return Case(table(outcomes, (10, 5, 4), 3, (4, 0, 0)))


def sliding_puzzle() -> Case:
    """Put five tiles in order on a board of 2 by 3. Deterministic, at a cost of 1 a move."""

    def is_even(board):
        return sum(a > b > 0 for a, b in itertools.combinations(board, 2)) % 2 == 0

    boards = list(filter(is_even, itertools.permutations(range(6))))

    def outcomes(number, move):
        board = list(boards[number])
        gap = board.index(0)
        tile = gap + (-3, 3, -1, 1)[move]
        if 0 <= tile < 6 and (move < 2 or tile // 3 == gap // 3):
            board[gap], board[tile] = board[tile], 0
            yield 1, (boards.index(tuple(board)),), -1, board == [1, 2, 3, 4, 5, 0]

    return Case(table(outcomes, (360,), 4, (boards.index((4, 5, 0, 1, 2, 3)),)), 0.97)


def elevator() -> Case:
    """Move a car among five floors, or open its doors to answer a call. Each waiting call costs."""

    def outcomes(floor, calls, action):
        if 0 <= floor + action - 1 <= 4:
            calls &= ~((action == 1) << floor)
            cost = calls.bit_count() + 0.2 * (action != 1)
            for caller, chance in enumerate((0.14, 0.02, 0.03, 0.04, 0.07, 0.7)):
                yield chance, (floor + action - 1, (calls | 1 << caller) % 32), -cost

    return Case(table(outcomes, (5, 32), 3))


def grudge() -> Case:
    """A repeated prisoner's dilemma, against a partner whose trust is won slowly and lost fast."""

    def outcomes(trust, defect):
        for helped, noticed, chance in joint(coin(0.05 + 0.06 * trust), coin((0.15, 0.5)[defect])):
            yield chance, (trust + noticed * (1, -3)[defect],), ((0, 3), (1, 5))[defect][helped]

    return Case(table(outcomes, (16,), 2, (3,)), 0.99)


def job_search() -> Case:
    """Take a wage offer or wait for a better one. A job lasts 150 steps on average."""

    def outcomes(employed, wage, work):
        if work:
            for stays, chance in coin(1 - 1 / 150):
                yield chance, (stays, wage * stays), 1.12**wage
        else:
            for offer, chance in binomial(19, 0.35):
                yield chance, (0, offer), 1 - 3 * employed

    return Case(table(outcomes, (2, 20), 2))


# Above 20,000 states


def shared_truck() -> Case:
    """A truck brings 40 of one of two products, or stays home. Unmet demand is lost."""

    def outcomes(first, second, order):
        first, second = first + 40 * (order == 1), second + 40 * (order == 2)
        fits, cost = np.maximum(first, second) < 145, 0.01 * first + 0.02 * second + 9 * (order > 0)
        for a, b, chance in joint(binomial(3, 0.6), binomial(2, 0.55)):
            short = np.maximum(a - first, 0) + np.maximum(b - second, 0)
            yield chance * fits, (first - a, second - b), -cost - 4 * short

    return Case(array_table(outcomes, (145, 145), 3))


def one_armed_bandit() -> Case:
    """Pull a known arm or an unknown one, whose successes and failures are counted up to 169."""

    def outcomes(wins, losses, risky):
        mean = np.where(risky, (wins + 1) / (wins + losses + 2), 0.58)
        learns = risky * (np.maximum(wins, losses) < 169)
        yield mean, (wins + learns, losses), 1
        yield 1 - mean, (wins, losses + learns), 0

    return Case(array_table(outcomes, (170, 170), 2), 0.98)


def thermostat() -> Case:
    """Heat a house hour by hour, as the weather drifts. Power is dear in the evening. Period 24."""

    def outcomes(hour, inside, outside, heat):
        degrees, price = 12 + inside / 4, 0.3 + 0.7 * ((hour >= 16) & (hour < 21))
        whole, part = np.divmod(inside + 4 * heat - 0.2 * (degrees - outside + 6), 1)
        cost = price * heat + 0.15 * (hour >= 7) * (degrees - 20) ** 2
        for up, drift, chance in joint(coin(part), ((-1, 0.15), (0, 0.7), (1, 0.15))):
            yield chance, ((hour + 1) % 24, whole.astype(int) + up, outside + drift), -cost

    return Case(array_table(outcomes, (24, 52, 20), 3, (0, 24, 10)))


def sailing() -> Case:
    """Sail to the far corner of a bay, east, north or between, as the wind veers. Time costs."""

    def outcomes(x, y, wind, course):
        east, north = x + (course < 2), y + (course > 0)
        angle = np.abs((wind - course + 4) % 8 - 4)
        time = np.array([9, 3.5, 2, 1.2, 1.6])[angle] * np.where(course == 1, 1.4, 1)
        afloat, home = np.maximum(east, north) <= 60, np.minimum(east, north) >= 60
        for veer, chance in ((-1, 0.2), (0, 0.55), (1, 0.25)):
            yield chance * (afloat | home), (east, north, (wind + veer) % 8), -time, home

    return Case(array_table(outcomes, (61, 61, 8), 3, (0, 0, 1)), 1)


def wildfire() -> Case:
    """Burn off the fuel on one of two slopes, or wait. Fuel makes a fire likelier and worse."""

    def outcomes(west, east, burn):
        west, east = np.where(burn == 1, west // 4, west), np.where(burn == 2, east // 4, east)
        risk, cost = 1e-4 + 2e-5 * (2 * west + east), 20 * (burn > 0)
        yield risk, (0, 0), -cost - 200 - 6 * (west + east)
        for a, b, chance in joint(coin(0.5), coin(0.7)):
            yield (1 - risk) * chance, (west + 2 * a, east + 2 * b), -cost

    return Case(array_table(outcomes, (160, 160), 3), 0.995)


def _by_name(*makers: Callable[[], Case]) -> dict[str, Callable[[], Case]]:
    return {maker.__name__.replace("_", " "): maker for maker in makers}


SMALL = _by_name(
    *(dike, jackpot, credit_line, fraud_checks, tenders),
    *(resistance, churn, random_yield, bike_dock, herd),
    *(cash_balance, taxi_rank, autoscaler, rework),
    *(dividends, winter_bird, sequential_test, glider),
    *(shallow_lake, selfish_mining, parrondo, crop_rotation, sliding_puzzle, elevator),
    *(grudge, job_search),
)
LARGE = _by_name(shared_truck, one_armed_bandit, thermostat, sailing, wildfire)
