"""Choosing actions along trajectories, in phases of four kinds.

Count-based exploration heads for the least tried pairs, which finds a far-off reward. Randomised
values (Osband, Van Roy, Russo and Wen, 2019) stay near the best policy, where samples count in a
wide problem. On-policy evaluation follows the policy itself, and is the check sample. The last kind
follows a challenger: the best policy of a resampled model.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, kernel
from pilearn_gym._random import Stream, uniform
from pilearn_gym.agents.arrays import Floats, Records
from pilearn_gym.agents.empirical.counts import TIME, add, effective_duration, look_ahead
from pilearn_gym.agents.empirical.model import PESSIMISM, WALKED
from pilearn_gym.agents.exploration.novelty import (
    SWEEPS,
    TOLERANCE,
    Novelty,
    interest_of,
    novelty_of,
    renew,
)
from pilearn_gym.agents.guarantees.check import EXPECTED, REWARDS, SQUARES, TOTAL, WEIGHT
from pilearn_gym.oracles.trajectories import Step

COUNT_BASED, RANDOMISED, ON_POLICY, CHALLENGER = range(4)
RESET = -1  # in place of an action
NO_STEP: Step = -1, 0, 0, 0.0, False, False, 1.0
PHASE = 5.0  # a phase lasts an episode, or PHASE·√steps if that is less
# Errors of their true size would minimise regret. To find the best action, rivals need more tries.
_WIDER = 2.5
# Forced exploration (Garivier and Kaufmann, 2016): in a state with n samples, each action gets
# √n / _FORCED tries. With no cap there is always a newer pair, so one poor try could be the last.
_FORCED = 5
_BACKUPS_A_STEP = 100  # what finding the way to new pairs may cost


class Explorer(NamedTuple):
    """What choosing an action needs.

    Attributes:
        states: by state, as last planned: the `action`, `h`, that action's `q` and `variance`, the
            `spread` of r + γhⱼ over all actions, the `challenger`'s action or -1, whether the
            state is in `met`, and whether it is `absorbing` and well tried.
        values: h, which randomised phases update as they go.
        lanes: the phase of each sub-environment, and the `discount` since its episode began.
        check, drawn: the on-policy row of `Check.sums`, and the model's `drawn`.
    """

    novelty: Novelty
    states: Records
    values: Floats
    met: NDArray[np.int64]
    lanes: Records
    run: Records
    check: Floats
    drawn: NDArray[np.int64]
    stream: Stream


@kernel
def advance(self: Explorer, lane: int, step: Step, state: int) -> int:
    """Take in a lane's step, if any, and return its action in `state` unless that is -1.

    After a step that has led astray, or beyond the discount's horizon, the answer is `RESET`.
    """
    if step[0] >= 0:
        _take(self, self.lanes[lane], step)
    if state < 0:
        return RESET
    action, run, novelty = _choose(self, self.lanes[lane], state), self.run[0], self.novelty
    is_astray = novelty.interest[state] < run.least_interest
    if self.lanes[lane].kind == COUNT_BASED:  # costly states may lie on the way to novel ones
        w = novelty.w[state]
        is_astray = w < run.least_novelty or (is_astray and w <= run.from_start)
    elif self.lanes[lane].kind != RANDOMISED:  # these two test a value from the start
        is_astray |= self.lanes[lane].discount < run.least_discount
    is_astray |= self.states[state].absorbing and self.lanes[lane].kind != ON_POLICY
    return RESET if is_astray and run.may_reset else action


@inlined
def _take(self: Explorer, lane: Any, step: Step) -> None:
    i, a, j, reward, ended, cut, duration = step
    run, novelty, counts = self.run[0], self.novelty, self.novelty.counts
    pair = np.uint64(i * counts.n_actions + a)
    add(counts, pair, np.uint32(j), reward, ended, duration, np.int64(0))
    time = effective_duration(duration, counts.gamma)
    self.drawn[WALKED] += 1
    run.steps += 1
    for kind in range(run.owed.size):
        run.owed[kind] += run.shares[kind] - (kind == lane.kind)
    lane.left = 0 if ended or cut else lane.left - 1
    lane.discount = 1.0 if ended or cut else lane.discount * (1 - (1 - counts.gamma) * time)
    run.may_reset = self.lanes.size == 1 and not (ended or cut)
    if not (ended or self.states[j].met):
        novelty.interest[j] = interest_of(reward - run.mean_reward * time, run.scale)
        # A state that is met only as an episode is cut may lie just out of the time limit's reach.
        novelty.w[j] = min(novelty.interest[j], novelty.w[j] / (1 + cut * novelty.w[j]))
    here = self.states[i]
    if lane.kind == ON_POLICY and a == here.action and here.q > -np.inf:
        ahead = 0.0 if ended else (1 - run.decay * time) * self.states[j].h
        error = lane.weight * (reward - run.gain * time + ahead - here.q)
        self.check[WEIGHT] += lane.weight
        self.check[TOTAL] += error
        self.check[REWARDS] += lane.weight * reward
        self.check[SQUARES] += error**2
        self.check[EXPECTED] += lane.weight**2 * here.variance
        lane.weight *= 1 - (1 - counts.gamma) * time


@inlined
def _choose(self: Explorer, lane: Any, i: int) -> int:
    run, here, novelty = self.run[0], self.states[i], self.novelty
    counts = novelty.counts
    if not here.met:
        here.met, self.met[run.n_met] = True, i
        run.n_met += 1
    if lane.left <= 0:
        lane.kind, lane.weight = run.owed.argmax(), 1.0
        lane.few = run.few * (uniform(self.stream) < 0.5)
        lane.left = int(PHASE * math.sqrt(run.steps)) + 1
    if lane.kind == ON_POLICY and novelty.mask[i, here.action]:
        return int(here.action)
    if lane.kind == CHALLENGER and here.challenger >= 0 and novelty.mask[i, here.challenger]:
        return int(here.challenger)
    if lane.kind == COUNT_BASED and run.steps >= run.renew_at:
        backups = renew(novelty, self.met[: run.n_met], SWEEPS, TOLERANCE)
        run.renew_at = run.steps + backups // _BACKUPS_A_STEP

    samples = 0
    for a in range(counts.n_actions):
        samples += counts.visits[i * counts.n_actions + a]
    choice, lead, best = 0, -np.inf, -np.inf
    for a in range(counts.n_actions):
        if novelty.mask[i, a]:
            tries = counts.visits[i * counts.n_actions + a]
            if lane.kind == COUNT_BASED:
                value = novelty_of(novelty, i, a)
                score = value * (1 + 1e-6 * uniform(self.stream)) + (tries < lane.few)
            else:
                value, score = _randomised(self, i, a)
            if (_FORCED * (tries + 1)) ** 2 <= samples:
                score = np.inf
            best = max(best, value)
            if not score <= lead:
                choice, lead = a, score
    if best > -np.inf:
        (novelty.w if lane.kind == COUNT_BASED else self.values)[i] = best
    return choice


@inlined
def _randomised(self: Explorer, i: int, a: int) -> tuple[float, float]:
    """Return a pair's Q as it is planned with, and a draw of what its true Q may be."""
    run, counts, spread = self.run[0], self.novelty.counts, self.states[i].spread
    pair, u = np.uint64(i * counts.n_actions + a), uniform(self.stream) + 1e-300
    noise = 0.55 * math.log(u / (1 - u))  # logistic, with a variance of 1
    weight, ahead = look_ahead(counts, pair, self.values)
    if weight == 0:
        return -np.inf, self.values[i] + spread * noise
    sums = counts.pairs[pair]
    time = counts.durations[pair, TIME] / weight if counts.durations.size else 1.0
    q = sums.centre - run.gain * time + (sums.total + (1 - run.decay * time) * ahead) / weight
    error = spread / math.sqrt(weight)
    return q - PESSIMISM * error, q + _WIDER * error * noise
