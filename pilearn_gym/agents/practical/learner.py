"""The practical variant, for envs that can start from any state. No theorem of the paper covers it.

It works in rounds. Each samples every pair once, and spends the rest where ξ and π point. A pair
keeps D, the mean of r + γhⱼ − hᵢ. When h moves, D follows it by the move that the new samples see,
so old samples never go stale. `docs/algorithms.md` has the reasons and the formulas.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, prefetch
from pilearn_gym.agents.learner import Floats, Learner, Problem, Records, normalised, records
from pilearn_gym.agents.sampling.plan import GOLDEN, Plan, move_on, next_questions, rewind
from pilearn_gym.oracles.oracle import Batch

H_STEP = 0.5  # larger steps feed noise back into h; smaller ones look less far ahead
FORGETTING = 0.6  # round k's samples weigh k^FORGETTING
VARIANCE_SPEED = 2.5
SHARPNESS = 0.95  # π falls by e^SHARPNESS for each standard error behind the best action
BEST_SHARE = 0.4  # the best action sets h, so it is sampled even when it has no rival
VARIANCE_FLOOR = 0.025  # of the mean variance, for pairs that have shown none yet
EXTRAS, EXTRAS_GROWTH = 0.035, 0.9  # round k adds EXTRAS·k^EXTRAS_GROWTH samples a pair
RESTART, UNIFORM_RESTART = 0.007, 0.2
XI_STEP = 0.27
# While h lags its target by more than HURRY_LAG standard errors, rounds are short and steps long.
HURRY_LAG, HURRY_STEP, HURRY_SAVING = 1.5, 0.15, 0.95
REWEIGH_EVERY = 4  # rounds

_TINY = 1e-290
_CACHED_STATES = 1 << 14
_COUNT_AFTER_SWITCH = 1000.0


class PracticalState(NamedTuple):
    """The arrays of the practical variant."""

    gamma: float
    mask: NDArray[np.bool_]  # by pair
    start: Floats
    pairs: Records
    shares: NDArray[np.float32]  # of the extra samples, by pair
    states: Records  # what a sample reads about its successor; the last one is "terminated"
    xi: Floats
    best: NDArray[np.uint32]
    plan: Plan
    run: Records

    def propose(self, batch: Batch, count: int) -> int:
        """Ask for the round's next samples."""
        return next_questions(self.plan, batch, count)

    def update(self, batch: Batch, count: int) -> None:
        """Fold each pair's samples into its D, and move h and ξ when the round ends."""
        states, run, bounds = self.states, self.run[0], self.plan.bounds
        terminal = np.uint32(states.size - 1)
        if states.size > _CACHED_STATES:
            for ahead in range(count):
                prefetch(states, batch.next_states[ahead])

        k: Any = np.uint64(0)  # unsigned indices spare Numba its check for negative ones
        position = self.plan.cursor[0].position
        surprise, squares, move = run.surprise, run.squares, run.move
        while k < np.uint64(count):
            i, a = batch.states[k], batch.actions[k]
            index = np.uint64(i * self.plan.n_actions + a)
            pair, here, end = self.pairs[index], states[i], bounds[index + np.uint64(1)] - position
            n = bounds[index + np.uint64(1)] - bounds[index]
            per_sample = 1 / n
            flow = here.mass * per_sample * (a == self.best[i])
            expected = pair.advantage + here.old_h
            stop = np.uint64(min(end, count))
            while k < stop:
                there = states[terminal if batch.terminated[k] else batch.next_states[k]]
                error = batch.rewards[k] + self.gamma * there.old_h - expected
                surprise += error
                squares += error * error
                move += there.move
                there.inflow += flow
                k += np.uint64(1)
            if end <= count:
                speed = VARIANCE_SPEED if pair.count > 0 else 0.0  # a first error is not noise
                pair.count = pair.count * run.keep + n
                rate = 1 / pair.count
                pair.advantage += rate * surprise + self.gamma * move * per_sample - here.move
                pair.variance += min(1.0, speed * n * rate) * (squares * per_sample - pair.variance)
                surprise = squares = move = 0.0
        run.surprise, run.squares, run.move = surprise, squares, move

        if move_on(self.plan, batch, count):
            run.rounds += 1
            run.keep = run.rounds / (run.rounds + FORGETTING)
            _move_h_and_xi(self)
            if run.rounds % REWEIGH_EVERY == 0:
                _reweigh(self)
            _lay_out_round(self)


@inlined
def _move_h_and_xi(self: PracticalState) -> None:
    """Take a damped step of value iteration on h, and of the greedy policy's flow on ξ."""
    n_states, n_actions, run = self.xi.size, self.plan.n_actions, self.run[0]
    restart = min(1.0, 1 - self.gamma + RESTART)
    returning = restart + (1 - restart) * self.states[n_states].inflow
    self.states[n_states].inflow = 0
    gain = noise = mass = 0.0
    for i in range(n_states):
        here, best, lead = self.states[i], 0, -np.inf
        for a in range(n_actions):
            pair = self.pairs[np.uint64(i * n_actions + a)]
            value = pair.advantage if pair.count > 0 else -np.inf
            best, lead = (a, value) if value > lead else (best, lead)
        self.best[i] = best
        origin = (1 - UNIFORM_RESTART) * self.start[i] + UNIFORM_RESTART / n_states
        here.mass, here.inflow = (1 - restart) * here.inflow + returning * origin, 0.0
        here.old_h += here.move
        here.move = lead
        self.xi[i] += XI_STEP * (here.mass - self.xi[i])
        if lead > -np.inf:
            mass += self.xi[i]
            gain += self.xi[i] * lead
            noise += self.xi[i] * self.pairs[np.uint64(i * n_actions + best)].variance
    run.gain, run.noise = gain / mass, noise / mass + _TINY
    # All states move in step, so the gain only keeps h near 0: an error in it distorts nothing.
    level = run.gain if self.gamma == 1 else 0.0
    step = H_STEP + HURRY_STEP * run.hurry
    for i in range(n_states):
        here = self.states[i]
        here.move = step * (here.move - level) if here.move > -np.inf else 0.0


@inlined
def _reweigh(self: PracticalState) -> None:
    """Share out the extra samples by ξ, by π's exponential weights, and by each pair's noise."""
    n_states, n_actions, run = self.xi.size, self.plan.n_actions, self.run[0]
    unit, total, lag = 1 / run.noise, 0.0, 0.0
    for i in range(n_states):
        first = i * n_actions
        leader = self.pairs[np.uint64(first + self.best[i])]
        if leader.count == 0:
            continue
        leader_noise = leader.variance * unit + VARIANCE_FLOOR
        rise = max(leader.advantage - run.gain, 0.0)
        lag = max(lag, rise * rise * unit * leader.count / leader_noise)  # squared
        root = math.sqrt(self.xi[i] * n_states + run.evenness)
        importance, rivals = root * math.sqrt(root), 0.0  # ξ^¾
        for a in range(n_actions):
            pair, share = self.pairs[np.uint64(first + a)], 0.0
            if pair.count > 0 and a != self.best[i]:
                noise = pair.variance * unit + VARIANCE_FLOOR
                error = math.sqrt(run.noise * (noise / pair.count + leader_noise / leader.count))
                pi = _decay(SHARPNESS * (leader.advantage - pair.advantage) / error)
                share = min(importance * pi * math.sqrt(noise), 1e30)
                rivals += pi * pi
            self.shares[np.uint64(first + a)] = share
            total += share
        share = min(importance * (BEST_SHARE + math.sqrt(rivals)) * math.sqrt(leader_noise), 1e30)
        self.shares[np.uint64(first + self.best[i])] = share
        total += share
    run.total_share, run.hurry = total, 1 - 1 / (1 + (lag / HURRY_LAG**2) ** 2)


@inlined
def _decay(x: float) -> float:
    """About e^−x, as (1 + x/16)^−16: several times as fast, and it never underflows."""
    y = 1 / (1 + min(x, 40.0) / 16)
    for _ in range(4):
        y *= y
    return y


@inlined
def _lay_out_round(self: PracticalState) -> None:
    """Give each allowed pair one sample, and draw the extras by systematic sampling."""
    run, bounds = self.run[0], self.plan.bounds
    extras = EXTRAS * run.rounds**EXTRAS_GROWTH * run.allowed * (1 - HURRY_SAVING * run.hurry)
    scale = extras / run.total_share if run.total_share > 0 else 0.0
    drawn, allowed = run.rounds * GOLDEN % 1, 0
    for pair in range(self.mask.size):
        drawn += scale * self.shares[pair]
        allowed += self.mask[pair]
        bounds[pair + 1] = allowed + int(drawn)
    run.allowed = allowed
    rewind(self.plan)


class PracticalLearner(Learner):
    """The default learner."""

    kind, state_type = "practical", PracticalState

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        n_states, n_pairs = len(problem.mask), problem.mask.size
        states = records(n_states + 1, old_h="f8", move="f8", inflow="f8", mass="f8")
        states["mass"][:-1] = 1 / n_states
        sums = dict.fromkeys(("surprise", "squares", "move"), "f8")  # of a pair that is under way
        totals = dict.fromkeys(("keep", "gain", "noise", "total_share", "hurry", "evenness"), "f8")
        self.state = PracticalState(
            gamma=problem.discount,
            mask=problem.mask.ravel(),
            start=problem.start,
            pairs=records(n_pairs, advantage="f8", count="f8", variance="f8"),
            shares=np.zeros(n_pairs, np.float32),
            states=states,
            xi=np.full(n_states, 1 / n_states),
            best=np.zeros(n_states, np.uint32),
            plan=Plan.of(problem.mask),
            run=records(1, rounds="i8", allowed="i8", **sums, **totals),
        )

    @classmethod
    def restore(cls, problem: Problem, state: Any, notes: dict[str, NDArray[Any]]) -> Learner:
        """Rebuild a saved learner, which must see the mask grow."""
        return super().restore(problem, state._replace(mask=problem.mask.ravel()), notes)

    def with_discount(self, gamma: float) -> Learner:
        """Turn the bias into discounted values. That is approximate, so old samples count less."""
        self.problem.gamma = gamma
        self.state = state = self.state._replace(gamma=gamma)
        gain, h = state.run["gain"][0], state.states["old_h"][:-1]
        pairs = state.pairs.reshape(self.problem.mask.shape)
        pairs["advantage"] -= (gain + (1 - gamma) * h)[:, None]
        pairs["count"] = np.minimum(pairs["count"], _COUNT_AFTER_SWITCH)
        h += gain / (1 - gamma)
        return self

    def attend_everywhere(self, everywhere: bool) -> None:
        """Aim at an h that is accurate in all states, not only in those that matter."""
        self.state.run["evenness"] = 100.0 * everywhere

    def estimates(self) -> tuple[Floats, Records, float]:
        """Return h, the (S, A) statistics and the gain, for a learner that takes over."""
        gain = self.state.run["gain"][0] if self.problem.gamma is None else 0.0
        return self.h(), self.state.pairs.reshape(self.problem.mask.shape), float(gain)

    def take_over(self, h: Floats, pairs: Records, gain: float) -> None:
        """Start from another learner's estimates."""
        self.state.states["old_h"][:-1] = h
        for name in ("advantage", "count", "variance"):
            self.state.pairs[name] = pairs[name].ravel()
        self.state.best[:] = np.where(pairs["count"] > 0, pairs["advantage"], -np.inf).argmax(
            axis=1
        )
        self.state.run["gain"], self.state.run["keep"] = gain, 0.5

    def best_actions(self) -> NDArray[Any]:
        """Return the action with the largest D at the end of the last round."""
        best, mask = self.state.best, self.problem.mask
        return np.where(mask[np.arange(best.size), best], best, mask.argmax(axis=1))

    def h(self) -> Floats:
        """Return the estimated bias, or discounted values."""
        h = (self.state.states["old_h"] + self.state.states["move"])[:-1]
        return h - self.xi() @ h if self.problem.gamma is None else h

    def xi(self) -> Floats:
        """Return the estimate of where the greedy policy spends its time."""
        return normalised(self.state.xi)

    def pi(self) -> Floats:
        """Return how each state's extra samples are split among its actions."""
        shares = self.state.shares.reshape(self.problem.mask.shape)
        return normalised(np.where(shares.any(axis=1, keepdims=True), shares, self.problem.mask))
