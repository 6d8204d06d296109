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


def checkpointing() -> Case:
    """Compute, or stop to save. A crash, at 2e-3 or 9e-3 a step by node, loses the unsaved work."""

    def outcomes(unsaved, flaky, save):
        if save or unsaved < 69:
            crash = (0.002, 0.009)[flaky]
            yield crash, (0, 0), -unsaved - 6
            for flips, chance in coin((0.01, 0.015)[flaky]):
                after = 0 if save else unsaved + 1
                yield (1 - crash) * chance, (after, flaky ^ flips), -0.8 if save else 1

    return Case(table(outcomes, (70, 2), 2))


def salvage_tugs() -> Case:
    """Hire out six tugs for towing, or keep some for a wreck. One comes in 1 step of 150."""

    def outcomes(busy, offer, accept):
        if not accept or (offer and busy < 6):
            out, fee = busy + accept, accept * (0, 2, 4, 9)[offer]
            offers = enumerate((0.4, 0.3, 0.2, 0.1))
            for back, wreck, following, chance in joint(coin(0.04 * out), coin(1 / 150), offers):
                award = wreck * (0, 120, 300)[min(6 - out, 2)]
                yield chance, (out - back, following), fee + award

    return Case(table(outcomes, (7, 4), 2))


def carry_trade() -> Case:
    """Lever a currency position up or down. As the trade crowds, a crash goes from 1e-3 to 1e-2."""

    def outcomes(leverage, crowding, change):
        if 0 <= (held := leverage + change - 1) <= 5:
            crash, fee = 0.001 * (1 + crowding), 0.3 * (change != 1)
            yield crash, (0, 0), -22 * held - 3 * held**2 - fee
            for drift, chance in ((1, 0.05), (0, 0.92), (-1, 0.03)):
                yield (1 - crash) * chance, (held, crowding + drift), 0.2 * held - fee

    return Case(table(outcomes, (6, 10), 3), 0.995)


def overtaking() -> Case:
    """Pass eight lorries on a winding road, or follow. A pass crashes at up to 1e-2, by view."""
    views = (0.6, 0.3, 0.08, 0.02), (0.4, 0.4, 0.15, 0.05), (0.2, 0.4, 0.3, 0.1), (0.25,) * 4

    def outcomes(passed, view, pull_out):
        crash = pull_out * (0.01, 0.006, 0.002, 0.001)[view]
        yield crash, (passed, view), -1800, True
        for following, chance in enumerate(views[view]):
            after, delay = passed + pull_out, 0.4 + 0.15 * passed
            yield (1 - crash) * chance, (after, following), -delay, after == 8

    return Case(table(outcomes, (8, 4), 2), 1)


def plant_breeding() -> Case:
    """Sell seed, or run a small or large trial. Better strains come at 1e-2 or less, and fade."""

    def outcomes(strain, rust, trial):
        finds = (0, 0.004, 0.01)[trial] * (1 - 0.08 * strain)
        sales = math.sqrt(1 + strain) * (1, 0.7, 0.35)[rust] - (0, 0.08, 0.35)[trial]
        yield finds, (strain + 1, 0), sales
        for adapts, rivals, chance in joint(coin(0.006), coin(0.003)):
            yield (1 - finds) * chance, (strain - rivals, rust + adapts), sales

    return Case(table(outcomes, (8, 3), 3, (1, 1)), 0.998)


# Many draws a step


@numba.njit
def _window_step(state, change, rng):
    window, traffic, lost = state // 3 + 1, state % 3, 0
    window = min(max((window // 2, window - 1, window + 1, window + 4)[change], 1), 48)
    risk = 0.01 + 0.6 * max(1 - (38, 24, 11)[traffic] / window, 0.0)
    for _ in range(window):
        lost += rng.random() < risk
    luck = rng.random()
    traffic = min(max(traffic + (luck < 0.04) - (luck > 0.96), 0), 2)
    if lost > 4:
        return traffic, 0.5 * window
    return 3 * (window - 1) + traffic, float(window - lost)


def congestion_window() -> Case:
    """Resize a window of up to 48 packets as cross traffic shifts. Five losses mean a timeout."""

    def outcomes(size, traffic, change):
        window = min(max(((size + 1) // 2, size, size + 2, size + 5)[change], 1), 48)
        risk = 0.01 + 0.6 * max(1 - (38, 24, 11)[traffic] / window, 0)
        drifts = (1, 0.04), (0, 0.92), (-1, 0.04)
        for lost, drift, chance in joint(binomial(window, risk), drifts):
            after, goodput = (0, 0.5 * window) if lost > 4 else (window - 1, window - lost)
            yield chance, (after, traffic + drift), goodput

    return simulated(table(outcomes, (48, 3), 4), _window_step)


def manpower() -> Case:
    """Hire 0, 2 or 5 trainees. Each may qualify or quit, and each of up to 24 staff may leave."""

    def profit(trainees, staff, intake):
        return 3 * min(staff + 0.3 * trainees, 16) - 1.6 * staff - trainees - (0, 2.5, 4)[intake]

    def outcomes(trainees, staff, intake):
        reward = profit(trainees, staff, intake)
        for done, stay, weight in joint(binomial(trainees, 0.25), binomial(staff, 0.93)):
            for kept, chance in binomial(done, 0.8):
                yield weight * chance, (trainees - done + (0, 2, 5)[intake], stay + kept), reward

    def simulate(state, intake, rng):
        trainees, staff = divmod(state, 25)
        luck, stay = rng.random(trainees), int((rng.random(staff) < 0.93).sum())
        left = min(int((luck >= 0.25).sum()) + (0, 2, 5)[intake], 10)
        return 25 * left + min(stay + int((luck < 0.2).sum()), 24), profit(trainees, staff, intake)

    return simulated(table(outcomes, (11, 25), 3, (0, 6)), simulate, 0.97)


def admissions() -> Case:
    """Fill 40 places in six rounds of offers. Later rounds are weaker, and overfilling costs."""
    offers = 0, 5, 14, 32

    def intake(stage, filled, accepted):
        after = min(filled + accepted, 59)
        miss = (stage == 5) * (1.5 * max(40 - after, 0) + 4 * max(after - 40, 0))
        return after, (1.2 - 0.15 * stage) * accepted - miss

    def outcomes(stage, filled, batch):
        for accepted, chance in binomial(offers[batch], 0.35 + 0.04 * stage):
            after, reward = intake(stage, filled, accepted)
            yield chance, (stage + 1, after), reward, stage == 5

    def simulate(state, batch, rng):
        stage, filled = divmod(state, 60)
        accepted = int((rng.random(offers[batch]) < 0.35 + 0.04 * stage).sum())
        after, reward = intake(stage, filled, accepted)
        return 60 * min(stage + 1, 5) + after, reward, stage == 5

    return simulated(table(outcomes, (6, 60), 4), simulate, 1)


def platelets() -> Case:
    """Call up to 20 donors for platelets that keep two days. Each of 30 patients may need one."""

    def day(old, fresh, call, needed):
        short, expired = max(needed - old - fresh, 0), max(old - needed, 0)
        return max(fresh - max(needed - old, 0), 0), -5 * short - 1.5 * expired - 2 * call

    def outcomes(old, fresh, call):
        for needed, given, chance in joint(binomial(30, 0.22), binomial(5 * call, 0.7)):
            kept, reward = day(old, fresh, call, needed)
            yield chance, (kept, given), reward

    def simulate(state, call, rng):
        needed, given = int((rng.random(30) < 0.22).sum()), int((rng.random(5 * call) < 0.7).sum())
        kept, reward = day(*divmod(state, 17), call, needed)
        return 17 * kept + min(given, 16), reward

    return simulated(table(outcomes, (17, 17), 5), simulate)


def sticker_album() -> Case:
    """Collect all 70 stickers, from packets of 6, from boxes of 30, or singly from a dealer."""

    @cache
    def still_missing(missing, bought):
        if not bought:
            return np.eye(71)[missing]
        before = still_missing(missing, bought - 1)
        found = before * np.arange(71) / 70
        return before - found + np.roll(found, -1)

    def outcomes(owned, source):
        law = _likely(still_missing(70 - owned, (6, 30)[source])) if source < 2 else None
        for missing, chance in law or [(69 - owned, 1)]:
            yield chance, (70 - missing,), -(1, 4.8, 1.4)[source], missing == 0

    def simulate(owned, source, rng):
        drawn = rng.integers(70, size=(6, 30)[source]).tolist() if source < 2 else [owned]
        after = owned + len({sticker for sticker in drawn if sticker >= owned})
        return min(after, 69), -(1, 4.8, 1.4)[source], after == 70

    return simulated(table(outcomes, (70,), 3), simulate, 1)


# Unbounded states


def slow_server() -> Case:
    """A fast server works through a queue. Hand a job to either of two slow ones, or hold it."""

    def move(queue, second, third, handed, event):
        if queue and handed == 1 and not second:
            queue, second = queue - 1, 1
        elif queue and handed == 2 and not third:
            queue, third = queue - 1, 1
        cost = 0.2 * (queue + second + third) + 0.05 * (handed > 0)
        queue = max(queue + (event < 11) - (11 <= event < 25), 0)
        return (queue, second * (not 25 <= event < 29), third * (event != 29)), -cost

    noise = [(event, 1 / 30) for event in range(30)]
    return uncapped(move, noise, lambda rng: int(rng.integers(30)), 3, [0, 0, 0], [59, 1, 1])


def station_keeping() -> Case:
    """Fire a satellite's thruster east or west, or coast. Its drift rate takes random kicks."""

    def move(offset, drift, burn, luck):
        drift += burn - 1 + (luck < 2) - (luck == 2)
        return (offset + drift, drift), -0.15 * abs(offset) - 0.05 * abs(drift) - (burn != 1)

    noise = [(luck, 1 / 12) for luck in range(12)]
    return uncapped(move, noise, lambda rng: int(rng.integers(12)), 3, [-32, -7], [32, 7])


def video_streaming() -> Case:
    """Pick a bitrate as the link fades and recovers. An empty buffer stalls; a seek drops it."""

    def move(buffer, link, bitrate, luck):
        fetched = ((4, 2, 1), (2, 1, 0), (0, 0, 0))[link][bitrate]
        reward = (0.1, 0.6, 1.8)[bitrate] * fetched - 5 * (buffer + fetched == 0) - 0.03 * buffer
        after = 0 if luck == 0 else max(buffer + fetched - 1, 0)
        return (after, min(max(link + (1 <= luck <= 6) - (luck >= 41), 0), 2)), reward

    noise = [(luck, 0.02) for luck in range(50)]
    return uncapped(move, noise, lambda rng: int(rng.integers(50)), 3, [0, 0], [59, 2])


def kidney_exchange() -> Case:
    """Match easy pairs with each other, or keep them for hard ones. Waiting and tests cost."""

    def move(easy, hard, match, luck):
        arrival, fit = divmod(luck, 8)
        reward = -0.04 * easy - 0.05 * hard - 0.25 * (match > 0)
        if match == 1 and easy >= 2:
            easy, reward = easy - 2, reward + 2
        elif match == 2 and fit < min(easy * hard, 6):
            easy, hard, reward = easy - 1, hard - 1, reward + 3.5
        return (easy + (arrival < 4), hard + (arrival == 4) + (arrival == 5)), reward

    noise = [(luck, 1 / 80) for luck in range(80)]
    return uncapped(move, noise, lambda rng: int(rng.integers(80)), 3, [0, 0], [24, 34])


# Absorbing failures and terminal states


def fourth_down() -> Case:
    """Run, pass, kick for goal or punt on one football drive. Losing the ball deep costs more."""
    gains = ((0, 0.3), (1, 0.35), (2, 0.24), (4, 0.1)), ((-2, 0.07), (0, 0.44), (4, 0.3), (8, 0.15))

    def outcomes(spot, down, needed, play):  # in steps of 2.5 yards
        here, turnover = (spot, down, needed), -4 + 0.11 * spot
        if play == 2 and spot >= 24:
            for good, chance in coin(0.98 - 0.035 * (39 - spot)):
                yield chance, here, 3 if good else turnover, True
        elif play == 3:
            yield 1, here, -4 + 0.11 * min(spot + 15, 36), True
        elif play < 2:
            yield (0.01, 0.04)[play], here, turnover, True
            for gain, chance in gains[play]:
                if spot + gain >= 40:
                    yield chance, here, 7, True
                elif gain > needed:
                    yield chance, (spot + gain, 0, 3), 0
                else:
                    after = spot + gain, down + 1, needed - gain
                    yield chance, after, turnover * (down == 3), down == 3

    return Case(table(outcomes, (40, 4, 7), 4, (10, 0, 3)), 1)


def soft_landing() -> Case:
    """Throttle a lander down from a height of 59. The engine may falter, and a crash costs."""

    def outcomes(height, fall, throttle):
        for falters, gust, chance in joint(coin(0.12 * (throttle > 0)), coin(0.15)):
            speed = min(max(fall + 1 + gust - throttle + falters, 0), 11)
            down = height <= speed
            prize = down * (40 if speed <= 2 else -15 * speed)
            yield chance, (height - speed, speed), prize - 0.3 * throttle**2, down

    return Case(table(outcomes, (60, 12), 4, (59, 2)), 0.99)


def chemotherapy() -> Case:
    """Dose a tumour, and let the marrow recover. Either may kill; death absorbs as time goes on."""

    def outcomes(tumour, toxicity, dose):
        if tumour == 19 or toxicity == 9:
            yield 1, (19, 9), 0
        else:
            shrinks, harms = binomial(dose, 0.45), binomial(dose, 0.4)
            wellbeing = 1 - 0.02 * tumour - 0.05 * toxicity - 0.06 * dose
            for grows, less, more, heals, chance in joint(coin(0.35), shrinks, harms, coin(0.4)):
                yield chance, (tumour + grows - less, toxicity + more - heals), wellbeing

    return Case(table(outcomes, (20, 10), 4, (12, 1)), 0.985)


def pandoras_box() -> Case:
    """Pay to open any of six boxes, or stop and keep the best prize so far."""
    fees = 0.3, 0.5, 0.8, 0.6, 1.5, 0.4
    prizes = (2, 4, 0.5), (1, 7, 0.3), (0, 11, 0.2), (3, 6, 0.4), (2, 9, 0.45), (0, 8, 0.1)

    def outcomes(opened, best, box):
        if box == 6:
            yield 1, (opened, best), best, True
        elif not opened >> box & 1:
            for lucky, chance in coin(prizes[box][2]):
                yield chance, (opened | 1 << box, max(best, prizes[box][lucky])), -fees[box]

    return Case(table(outcomes, (64, 12), 7), 1)


# Slowly mixing, periodic, deterministic and masked


def apprenticeship() -> Case:
    """Work, or pay to study. Skills fade fast and earn nothing extra until the tenth grade."""

    def outcomes(grade, boom, study):
        wage = (1 if grade < 10 else 0.3 * grade - 0.5) * (0.8, 1.25)[boom]
        fades = 0.3 if grade < 10 else 0.02
        for moves, flips, chance in joint(coin(0.2 if study else fades), coin(0.01)):
            yield chance, (grade + moves * (2 * study - 1), boom ^ flips), -0.3 if study else wage

    return Case(table(outcomes, (15, 2), 2))


def crafting() -> Case:
    """Pick berries at camp, or fetch wood, make a pick and carry ore home. Deterministic."""

    def outcomes(place, wood, pick, ore, action):
        if action < 2:
            if 0 <= (after := place + 2 * action - 1) <= 8:
                sold = ore * (after == 2)
                yield 1, (after, wood, pick, ore - sold), 14 * sold - 0.05
        elif place == 2:
            yield 1, (place, wood, pick, ore), 0.3
        elif place == 0 and wood < 2:
            yield 1, (place, wood + 1, pick, ore), -0.1
        elif place == 4 and wood == 2:
            yield 1, (place, 0, 4, ore), -0.5
        elif place == 8 and pick and ore < 2:
            yield 1, (place, wood, pick - 1, ore + 1), -0.2

    return Case(table(outcomes, (9, 3, 5, 3), 3, (2, 0, 0, 0)), 0.99)


def tidal_barrage() -> Case:
    """Hold a basin's level, open the sluices, run the turbines or pump. Period 25."""

    def outcomes(phase, level, mode):
        head = level - 12 - 9 * math.sin(2 * math.pi * phase / 25)
        if mode != 2 or abs(head) >= 3:
            flow = (0, -0.6 * head, -math.copysign(1.6, head), 1)[mode]
            power = (0, -0.05, 0.4 * (abs(head) - 1.5), -0.3 - 0.35 * max(head, 0))[mode]
            for after, chance in rounded(level + flow):
                yield chance, ((phase + 1) % 25, after), power

    return Case(table(outcomes, (25, 25), 4, (0, 12)))


def tardiness() -> Case:
    """Sequence ten jobs on one machine, for the least weighted tardiness. Deterministic."""
    lengths, weights = (4, 7, 2, 9, 5, 3, 8, 6, 1, 5), (2, 5, 1, 4, 3, 1, 6, 2, 2, 4)
    due = 12, 20, 6, 26, 9, 30, 33, 15, 38, 22

    def outcomes(done, job):
        after = done | 1 << job
        if done == 1023:
            yield 1, (done,), 0, True
        elif after != done:
            clock = sum(length for k, length in enumerate(lengths) if after >> k & 1)
            yield 1, (after,), -weights[job] * max(clock - due[job], 0), after == 1023

    return Case(table(outcomes, (1024,), 10), 1)


def paging() -> Case:
    """Choose which of three cached pages to evict, or none. A program loops among eight."""
    caches = list(itertools.combinations(range(8), 3))
    fetch, jumps = (1, 1, 3, 1, 2, 1, 4, 1), (0.3, 0.2, 0.05, 0.15, 0.1, 0.1, 0.02, 0.08)

    def outcomes(held, page, slot):
        pages, miss = list(caches[held]), page not in caches[held]
        if miss or slot == 3:
            pages[slot : slot + 1] = [page] * (slot < 3)
            after, cost = caches.index(tuple(sorted(pages))), miss * fetch[page] + 0.1 * (slot < 3)
            for following, share in enumerate(jumps):
                chance = 0.2 * share + 0.8 * (following == (1, 2, 0, 4, 5, 3, 7, 6)[page])
                yield chance, (after, following), -cost

    return Case(table(outcomes, (56, 8), 4))


def sovereign_default() -> Case:
    """Repay, roll over, borrow or default, as income drifts. A defaulter is shut out for years."""

    def outcomes(debt, income, barred, action):
        output, barred = 0.7 + 0.1 * income, int(barred or action == 3)
        owed = 0 if barred else debt + action - 1
        if action == 3 or (not barred and 0 <= owed <= 24):
            interest = 0.05 * debt * (0.01 + 0.002 * debt)
            spent = 0.95 * min(output, 0.85) if barred else output + 0.05 * (owed - debt) - interest
            drifts = (-1, 0.03 * income), (0, 0.82), (1, 0.03 * (6 - income))
            for drift, stays, chance in joint(drifts, coin(0.96 * barred)):
                yield chance, (owed, income + drift, stays), 10 - 10 / spent

    return Case(table(outcomes, (25, 7, 2), 4, (0, 3, 0)), 0.96)


def pursuit() -> Case:
    """Corner a robber in a maze of streets. He mostly flees, and each arrest brings another."""
    streets = ".....", ".#.#.", ".....", ".##..", "...#.", ".#..."
    cells = [(y, x) for y, row in enumerate(streets) for x, mark in enumerate(row) if mark == "."]

    def neighbours(cell):
        y, x = cells[cell]
        return (y, x), (y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)

    def outcomes(cop, robber, move):
        if (spot := neighbours(cop)[move]) in cells:
            exits = [cell for cell in neighbours(robber) if cell in cells]
            safest = max(exits, key=partial(math.dist, spot))
            for cell in exits:
                chance = 0.25 / len(exits) + 0.75 * (cell == safest)
                caught = spot in (cell, cells[robber])
                after = (0, 23)[spot[0] < 3] if caught else cells.index(cell)
                yield chance, (cells.index(spot), after), 10 * caught - 0.1 * (move > 0)

    return Case(table(outcomes, (24, 24), 5, (0, 23)))


def narrow_tetris() -> Case:
    """Drop dominoes and corners into a well of 3 by 3. Full rows clear; an overflow empties it."""
    pieces = ((3,), (1, 1)), ((3, 1), (3, 2), (1, 3), (2, 3))  # rows as bits, from the bottom

    def outcomes(*pair):
        *rows, piece, action = pair
        turn, column = divmod(action, 2) if piece else divmod(action, 3)
        if turn < len(pieces[piece]) and max(pieces[piece][turn]) << column < 8:
            shape, well, y = [row << column for row in pieces[piece][turn]], [*rows, 0, 0], 3
            while y and not any(well[y - 1 + k] & row for k, row in enumerate(shape)):
                y -= 1
            for k, row in enumerate(shape):
                well[y + k] |= row
            kept = [row for row in well if row != 7] + [0, 0]
            after, reward = ((0, 0, 0), -6) if kept[3] else (kept[:3], well.count(7) ** 2)
            for following, chance in coin(0.65):
                yield chance, (*after, following), reward

    return Case(table(outcomes, (7, 7, 7, 2), 8), 0.95)


# Above 20,000 states


def slalom() -> Case:
    """Steer, tuck or brake down a slope of seven gates. Edges slip, and a missed gate costs."""
    gates = np.array([22, 9, 19, 6, 24, 13, 20])

    def outcomes(down, across, sideways, speed, action):
        for grips, chance in coin(0.95 - 0.1 * speed):
            slide = np.clip(sideways + grips * np.array([-1, 1, 0, 0])[action], 0, 4)
            pace = np.clip(speed + np.array([0, 0, 1, -1])[action], 0, 2)
            below, place = down + pace + 1, across + slide - 2
            missed = (below // 9 > down // 9) & (abs(place - gates[down // 9]) > 2)
            yield chance, (below, place, slide, pace), -1 - 6 * missed, below >= 63

    return Case(array_table(outcomes, (63, 31, 5, 3), 4, (0, 15, 2, 0)), 1)


def hybrid_car() -> Case:
    """Drive on the battery, the engine or both, or recharge. Braking regenerates; starts cost."""

    def outcomes(charge, speed, road, running, mode):
        for push, turns, weight in joint(((-1, 0.25), (0, 0.5), (1, 0.25)), coin(0.02)):
            pull = np.sign(np.array([3, 7, 11])[road] - speed) * (push == 0)
            demand = 0.15 * speed + 0.004 * speed**2 + 0.12 * speed * (push + pull)
            need = np.maximum(demand, 0)
            engine = np.choose(mode, (0 * need, 0.5 * need, need, need + 1.5))
            level = charge + np.where(engine > demand, 0.8, 1.1) * (engine - demand)
            fuel = (mode > 0) * (0.5 + 0.8 * (1 - running)) + 0.4 * engine + 0.03 * engine**2
            cost = fuel + 3 * np.maximum(-level, 0) + 1e-5 * (charge - 140) ** 2
            for after, chance in rounded(level):
                state = after, speed + push + pull, (road + turns) % 3, np.minimum(mode, 1)
                yield weight * chance, state, -cost

    return Case(array_table(outcomes, (280, 14, 3, 2), 4, (140, 0, 0, 0)), 0.995)


def liquidation() -> Case:
    """Sell 60 lots in 40 steps. Sales depress the price for a while, and a signal forecasts it."""

    def outcomes(step, lots, impact, signal, pace):
        sold = np.minimum(np.array([0, 1, 3, 7])[pace], lots)
        left = lots - sold
        cost = sold * (0.08 * impact + 0.03 * sold) + (step == 39) * left * (1 + 0.05 * left)
        for after, flips, chance in joint(rounded(0.7 * impact + 0.5 * sold), coin(0.15)):
            drift = 0.004 * (2 * signal - 1) * left
            state = step + 1, left, after, signal ^ flips
            yield chance, state, drift - cost, (step == 39) | (left == 0)

    return Case(array_table(outcomes, (40, 61, 6, 2), 4, (0, 60, 0, 0)), 1)


def swing_up() -> Case:
    """Swing a pendulum upright and hold it there, with a motor too weak to lift it directly."""

    def outcomes(angle, spin, torque):
        theta = 2 * np.pi * angle / 180
        speed = 0.995 * (spin - 70) - 5 * np.sin(theta) + 1.6 * (torque - 1)
        reward = np.exp(-4 * (1 + np.cos(theta))) - 0.03 * (torque != 1)
        for turned, after, chance in joint(rounded(angle + 0.16 * speed), rounded(speed + 70)):
            yield chance, (turned % 180, after), reward

    return Case(array_table(outcomes, (180, 141), 3, (0, 70)), 0.99)


def remanufacturing() -> Case:
    """Make new units, refurbish returned cores, or scrap some. Both routes feed one stock."""

    def outcomes(stock, cores, action):
        used = np.minimum(np.array([0, 0, 6, 10])[action], cores)
        made = 9 * (action == 1) + used * (action == 2)
        spent = np.array([0, 22, 5, 1])[action] + 0.5 * used * (action == 2)
        for demand, back, chance in joint(binomial(6, 0.5), binomial(3, 0.55)):
            net = stock - 30 + made - demand
            cost = spent + 0.06 * np.maximum(net, 0) + 1.2 * np.maximum(-net, 0) + 0.02 * cores
            yield chance, (net + 30, cores - used + back), -cost

    return Case(array_table(outcomes, (160, 140), 4, (30, 0)))


def _by_name(*makers: Callable[[], Case]) -> dict[str, Callable[[], Case]]:
    return {maker.__name__.replace("_", " "): maker for maker in makers}


SMALL = _by_name(
    *(checkpointing, salvage_tugs, carry_trade, overtaking, plant_breeding),
    *(congestion_window, manpower, admissions, platelets, sticker_album),
    *(slow_server, station_keeping, video_streaming, kidney_exchange),
    *(fourth_down, soft_landing, chemotherapy, pandoras_box),
    *(apprenticeship, crafting, tidal_barrage, tardiness, paging, sovereign_default),
    *(pursuit, narrow_tetris),
)
LARGE = _by_name(slalom, hybrid_car, liquidation, swing_up, remanufacturing)
