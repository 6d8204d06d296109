"""Choosing actions along trajectories, in spells of three kinds.

Seeking heads for the least tried pairs, which finds a far-off reward. Refining stays near the best
policy, where samples count in a wide problem. Checking follows the policy itself, to see whether it
earns what its values promise.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, kernel
from pilearn_gym._random import Stream, uniform
from pilearn_gym.agents.records import Floats, Records
from pilearn_gym.agents.sketch.sketch import CAUTION
from pilearn_gym.agents.sketch.slots import Slots, add, look_ahead
from pilearn_gym.agents.walking.novelty import novelty_of, renew
from pilearn_gym.oracles.trajectories import Step

SEEKING, REFINING, CHECKING = range(3)
NO_STEP: Step = -1, 0, 0, 0.0, False, False
SPELL = 5.0  # a spell lasts an episode, or SPELL·√steps if that is less
_PAIRS_A_STEP = 100  # what finding the way to new pairs may cost


class Explorer(NamedTuple):
    """Arrays run over the states, but `lanes` over the episodes that go side by side."""

    slots: Slots
    mask: NDArray[np.bool_]
    visits: NDArray[np.int64]
    states: Records  # the planned policy, the spread of r + γhⱼ, and whether the state is in `met`
    values: Floats
    novelty: Floats
    met: NDArray[np.int64]
    lanes: Records
    run: Records
    stream: Stream


@kernel
def advance(self: Explorer, lane: int, step: Step, state: int) -> int:
    """Take in a lane's step, if any, and return its action in `state` unless that is -1."""
    i, a, j, reward, terminated, truncated = step
    if i >= 0:
        _take(self, self.lanes[lane], i, a, j, reward, terminated, truncated)
    return _choose(self, self.lanes[lane], state) if state >= 0 else -1


def current_novelty(self: Explorer) -> Floats:
    """Return max W for each state, worked out afresh."""
    novelty = self.novelty.copy()
    _renew_into(self, novelty)
    return novelty


@kernel
def _renew_into(self: Explorer, novelty: Floats) -> None:
    renew(self.slots, self.mask, self.visits, self.met[: self.run[0].n_met], novelty)


@inlined
def _take(
    self: Explorer, lane: Any, i: int, a: int, j: int, reward: float, ended: bool, cut: bool
) -> None:
    run = self.run[0]
    add(self.slots, np.uint64(i * self.slots.n_actions + a), np.uint32(j), reward, ended)
    self.visits[i, a] += 1
    run.steps += 1
    run.spent[lane.kind] += 1
    lane.left = 0 if ended or cut else lane.left - 1
    if cut and not self.states[j].met:  # it may lie just out of the time limit's reach
        self.novelty[j] /= 1 + self.novelty[j]
    if lane.kind == CHECKING:
        ahead = 0.0 if ended else run.gamma * self.states[j].promised
        lane.surprise += lane.weight * (reward - run.level + ahead - self.states[i].promised)
        lane.length += lane.weight
        lane.weight *= run.gamma
        if lane.left == 0:
            run.checks += 1
            run.length += lane.length
            run.surprise += lane.surprise
            run.squares += lane.surprise**2


@inlined
def _choose(self: Explorer, lane: Any, i: int) -> int:
    run, here = self.run[0], self.states[i]
    if not here.met:
        here.met, self.met[run.n_met] = True, i
        run.n_met += 1
    if lane.left <= 0:
        lane.kind = _most_owed(run)
        lane.left = int(SPELL * math.sqrt(run.steps)) + 1
        lane.surprise, lane.length, lane.weight = 0.0, 0.0, 1.0
    if lane.kind == CHECKING and self.mask[i, here.action]:
        return int(here.action)
    if lane.kind == SEEKING and run.steps >= run.renew_at:
        work = renew(self.slots, self.mask, self.visits, self.met[: run.n_met], self.novelty)
        run.renew_at = run.steps + work // _PAIRS_A_STEP

    choice, lead, worth = 0, -np.inf, -np.inf
    for a in range(self.slots.n_actions):
        if self.mask[i, a]:
            if lane.kind == SEEKING:
                value = novelty_of(self.slots, self.visits, self.novelty, i, a)
                score = value * (1 + 1e-6 * uniform(self.stream)) + (self.visits[i, a] < run.few)
            else:
                value, score = _guess(self, i, a)
            worth = max(worth, value)
            if not score <= lead:
                choice, lead = a, score
    if worth > -np.inf:
        (self.novelty if lane.kind == SEEKING else self.values)[i] = worth
    return choice


@inlined
def _most_owed(run: Any) -> int:
    kind = 0
    for other in range(1, 3):
        if run.spent[other] * run.shares[kind] < run.spent[kind] * run.shares[other]:
            kind = other
    return kind


@inlined
def _guess(self: Explorer, i: int, a: int) -> tuple[float, float]:
    """Return a pair's Q as it is planned with, and a draw of what its true Q may be."""
    run, pair, spread = self.run[0], np.uint64(i * self.slots.n_actions + a), self.states[i].spread
    chance = uniform(self.stream) + 1e-300
    luck = 0.55 * math.log(chance / (1 - chance))  # logistic, with a variance of 1
    weight, ahead = look_ahead(self.slots, pair, self.values)
    if weight == 0:
        return -np.inf, self.values[i] + spread * luck
    sums = self.slots.pairs[pair]
    q = sums.centre - run.level + (sums.total + run.gamma * ahead) / weight
    error = spread / math.sqrt(weight)
    return q - CAUTION * error, q + error * luck
