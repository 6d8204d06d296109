"""Following an env's trajectories, with a new plan every so often."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import specialised
from pilearn_gym._random import Stream
from pilearn_gym._threads import count_workers
from pilearn_gym._warnings import warn
from pilearn_gym.agents.arrays import any_in_row, normalised, records, resized
from pilearn_gym.agents.empirical.model import ROUGH
from pilearn_gym.agents.empirical.planning import Values
from pilearn_gym.agents.empirical.reductions import NEGLECTED
from pilearn_gym.agents.exploration.explorer import NO_STEP, RESET, Explorer, advance
from pilearn_gym.agents.exploration.frontier import USUAL_TRIES
from pilearn_gym.agents.exploration.novelty import (
    REMOTE,
    SWEEPS,
    TOLERANCE,
    Novelty,
    interests,
    renew,
)
from pilearn_gym.agents.guarantees.check import ON_POLICY, Predictions
from pilearn_gym.agents.learner import Batch, Learner
from pilearn_gym.agents.sampler import Observer
from pilearn_gym.oracles.oracle import Terminated
from pilearn_gym.oracles.trajectories import Step, TrajectoryOracle

# Of the steps: count-based, randomised, on-policy and for the challenger, if there is one.
SHARES, UNCHALLENGED = (0.3, 0.3, 0.1, 0.3), (0.6, 0.3, 0.1, 0.0)
GROWTH = 0.03  # of the steps, between plans
# These two bound the time between plans from below, so that planning costs a few µs a step.
_FEWEST_STEPS, _PLANNED_PAIRS_A_STEP = 100, 10
_NEWTON_STEPS = 3
_DRAWS, _DRAW_EVERY = 3, 500  # resampled models in which to look for a challenger, and steps
_TIE = 1e-4  # of a typical reward
_TRAPPED = 3  # reset where the start is so many times as novel as the present state
_HORIZON = 0.01  # the discount since the start, under which a step hardly counts
_FADING = 8  # of earlier checks. The first plans err by thousands of times as much as later ones
_REPORT_EVERY = 64  # steps


class Walker:
    """Takes the place of a `Sampler`, for an oracle that only has trajectories."""

    def __init__(
        self, oracle: TrajectoryOracle, stream: Stream, observer: Observer, n_jobs: int | None
    ) -> None:
        if n_jobs is not None and count_workers(n_jobs) > 1:
            warn(
                "n_jobs has no effect: this env can only be followed along its trajectories. To "
                "step several copies at once, pass a vector env, such as gym.make_vec(id, 4, "
                "vectorization_mode='async')."
            )
        self.oracle, self._stream, self._observer = oracle, stream, observer
        self._objective: Any = None

    def __enter__(self) -> "Walker":
        return self

    def __exit__(self, *_: object) -> None:
        """There are no workers to let go."""

    def train(self, learner: Learner, until: int, steer: bool = False) -> None:
        """Plan, act and update, until the oracle has given `until` samples in all."""
        oracle = self.oracle
        if self._objective != (learner, learner.problem.gamma):
            self._begin(learner)
        while (spent := oracle.spent) < until:
            if spent >= self._plan_at:
                self._plan()
            due = min(until, self._plan_at) - spent
            count = min(due, _REPORT_EVERY, self._observer.samples_until_due())
            watching, steps = oracle.watching, []  # type: ignore[var-annotated]
            try:
                (self._step_lanes if oracle.lanes > 1 else self._step)(count, steps)
            finally:
                if steps and type(learner).update is not Learner.update:
                    learner.update(_as_batch(steps, oracle.timed))
            self._observer.report(oracle.spent)
            if watching and not oracle.watching:
                raise Terminated
        self._follow_oracle()

    def _begin(self, learner: Learner) -> None:
        self._learner, self._objective, self._plan_at = learner, (learner, learner.problem.gamma), 0
        learner.round.position += learner.round.left  # these steps are of no round
        model, n = learner.model, len(learner.problem.mask)
        # Where a sale empties a shelf, a few samples must not promise the one without the other.
        model.counts = model.counts.with_slot_rewards()
        counts = dict.fromkeys(("steps", "n_met", "renew_at"), "i8")
        limits = "few", "from_start", "least_interest", "least_novelty", "least_discount"
        numbers = dict.fromkeys(("gain", "decay", "mean_reward", "scale", *limits), "f8")
        run = records(1, owed="4f8", shares="4f8", may_reset="?", **counts, **numbers)
        met = np.flatnonzero(model.visits.any(axis=1))
        run["steps"], run["n_met"], run["shares"] = model.samples, met.size, UNCHALLENGED
        run["scale"] = np.inf
        numbers = dict.fromkeys(("h", "q", "variance", "spread"), "f8")
        states = records(n, action="i8", challenger="i8", met="?", absorbing="?", **numbers)
        states["met"][met], states["challenger"] = True, -1
        self._draw_at = model.samples + _DRAW_EVERY
        numbers = dict.fromkeys(("weight", "few", "discount"), "f8")
        lanes = records(self.oracle.lanes, kind="i8", left="i8", **numbers)
        lanes["discount"] = 1.0
        novelty = Novelty(model.counts, learner.problem.mask, np.ones(n), np.ones(n))
        sums = learner.check.sums[ON_POLICY], model.drawn, self._stream
        self._explorer = Explorer(novelty, states, np.zeros(n), resized(met, n), lanes, run, *sums)
        self._advance = specialised(advance, self._explorer, 0, NO_STEP, 0)

    def _step(self, count: int, steps: list[Step]) -> None:
        oracle, explorer, choose = self.oracle, self._explorer, self._advance
        watching, mask, step = oracle.watching, explorer.novelty.mask, NO_STEP
        for _ in range(count):
            if (action := choose(explorer, 0, step, oracle.state)) == RESET:
                explorer = self._reset()
                action = choose(explorer, 0, NO_STEP, oracle.state)
            (step,) = oracle.act(action)
            steps.append(step)
            if oracle.mask is not mask:
                explorer = self._follow_oracle()
                mask = explorer.novelty.mask
            if oracle.watching != watching:
                break
        choose(explorer, 0, step, -1)

    def _step_lanes(self, count: int, steps: list[Step]) -> None:
        """Give each sub-environment its action, and take the steps that they then make."""
        oracle, watching, lanes = self.oracle, self.oracle.watching, []
        while len(steps) < count and oracle.watching == watching:
            lanes.append(oracle.lane)
            action = self._advance(self._explorer, oracle.lane, NO_STEP, oracle.state)
            if made := oracle.act(action):
                if oracle.mask is not self._explorer.novelty.mask:
                    self._follow_oracle()
                for lane, step in zip(lanes, made, strict=True):
                    self._advance(self._explorer, lane, step, -1)
                steps += made
                lanes = []
        if self._explorer.novelty.interest[oracle.state] < self._explorer.run["least_interest"][0]:
            self._reset()

    def _reset(self) -> Explorer:
        self.oracle.abandon()
        self._explorer.run["may_reset"] = False
        self._explorer.lanes["discount"] = self._explorer.lanes["weight"] = 1.0
        if self.oracle.mask is not self._explorer.novelty.mask:
            self._follow_oracle()
        return self._explorer

    def _follow_oracle(self) -> Explorer:
        """Take in the starts and the states that have been met."""
        learner, old, n = self._learner, self._explorer, len(self.oracle.mask)
        learner.follow(self.oracle.mask, self.oracle.start)
        learner.model.make_room()
        novelty = old.novelty._replace(counts=learner.model.counts, mask=learner.problem.mask)
        self._explorer = old._replace(novelty=novelty)
        if (known := old.states.size) != n:
            states = np.append(old.states, np.zeros(n - known, old.states.dtype))
            states["spread"][known:], states["q"][known:] = old.states["spread"].mean(), -np.inf
            states["challenger"][known:] = -1
            states["h"][known:] = least = old.values.min()
            more: Any = {
                name: resized(getattr(novelty, name), n, 1.0) for name in ("interest", "w")
            }
            self._explorer = old._replace(
                novelty=novelty._replace(**more),
                states=states,
                values=resized(old.values, n, least),
                met=resized(old.met, n),
            )
        return self._explorer

    def _plan(self) -> None:
        """Solve the model, and give the explorer what it needs until the next plan."""
        explorer, oracle = self._follow_oracle(), self.oracle
        model, run, planned = self._learner.model, explorer.run[0], explorer.states
        values, states = model.replan(_NEWTON_STEPS)
        predicted = Predictions.of(values.without_bonus())
        own = np.arange(values.h.size), values.policy
        q, tried = predicted.q[own], model.visits[states] > 0
        if oracle.states.grows:  # a finite space is explored to its end
            interest, run["mean_reward"], run["scale"] = interests(model, values, states)
            explorer.novelty.interest[:] = interest
            # `renew` never comes to a state that was left at once, which would stay a lure.
            np.minimum(explorer.novelty.w, interest, out=explorer.novelty.w, where=~planned["met"])
        if oracle.states.grows and model.problem.gamma is None:
            # A check that begins where exploring left off must wait for the policy's own states.
            visits = values.occupancy(values.policy, model.problem.start[states], 1e-3)
            q[visits < 1e-6 * visits.sum()] = -np.inf

        spreads = np.average(predicted.variances, axis=1, weights=tried + 1e-9) ** 0.5
        least = 1e-9 * (values.reward_span / values.tick or 1)  # so that ties are broken at random
        planned["spread"][states], planned["action"][states] = spreads + least, values.policy
        planned["q"] = -np.inf
        planned["q"][states], planned["variance"][states] = q, predicted.variances[own]
        explorer.values[:] = planned["h"] = model.counts.h
        run["gain"], run["decay"] = predicted.gain, predicted.decay
        if oracle.spent:
            self._watch_for_traps()

        steps = int(run["steps"])
        if steps >= self._draw_at:
            self._draw_at = steps + _DRAW_EVERY
            self._challenge(values, states)
        # Under a time limit, the most novel pair may be out of reach. So half of the count-based
        # phases try any neglected pair on their way. If all did, they would never get far.
        if oracle.time_limit:
            run["few"] = NEGLECTED * steps / max(int(explorer.novelty.mask.sum()), 1)
        self._learner.check.turn_to(steps, _FADING)
        wait = max(_FEWEST_STEPS, GROWTH * steps, tried.size / _PLANNED_PAIRS_A_STEP)
        self._plan_at = oracle.spent + int(wait)

    def _challenge(self, values: Values, states: Any) -> None:
        """Look for a resampled model in which another policy is better, and let phases follow that.

        This is top-two Thompson sampling (Russo, 2020). It tests the very doubts of the report.
        """
        model, run, planned = self._learner.model, self._explorer.run[0], self._explorer.states
        start, rng = model.problem.start[states], np.random.default_rng(run["steps"])
        xi = normalised(values.occupancy(values.policy, start, 1e-3))
        run["shares"] = UNCHALLENGED
        for _ in range(_DRAWS):
            other = model.resample(values, start, rng).converged(_NEWTON_STEPS, ROUGH)
            if xi @ other.shortfalls(values.policy) > _TIE * values.rewards[2]:
                tried = any_in_row(model.visits[states] > 0)
                planned["challenger"][states] = np.where(tried, other.policy, -1)
                run["shares"] = SHARES
                break

    def _watch_for_traps(self) -> None:
        """Set the limits under which the env is reset, and do so now if it is in a trap.

        A count-based phase resets where the start leads to far more novel pairs. With no time limit
        any phase does, where even an untried pair would be less novel than those, or an unstable
        system would drift until the next plan. Under a discount, the states near the start count
        most, though a walk that never ends may leave them for good. Only the check stays on in an
        absorbing state that is well tried, since nothing is left to learn there.
        """
        explorer, oracle, run = self._explorer, self.oracle, self._explorer.run[0]
        novelty = explorer.novelty._replace(w=explorer.novelty.w.copy())
        renew(novelty, met := explorer.met[: run["n_met"]], SWEEPS, TOLERANCE)
        run["from_start"] = from_start = float(oracle.start @ novelty.w)
        explorer.states["absorbing"] = False
        explorer.states["absorbing"][_absorbing(novelty, met, from_start / _TRAPPED)] = True
        run["least_interest"] = 0.0 if oracle.time_limit else min(from_start / 2, REMOTE)
        run["least_novelty"] = from_start / _TRAPPED * (oracle.lanes == 1 and not oracle.terminates)
        run["least_discount"] = _HORIZON * (not oracle.terminates)
        here = min(novelty.w[oracle.state], novelty.interest[oracle.state] * novelty.w.max())
        if not oracle.time_limit and here < run["least_novelty"]:
            self._reset()


def _absorbing(novelty: Novelty, met: NDArray[np.int64], most: float) -> NDArray[np.int64]:
    """Return the states, less novel than `most`, in which each action stays and pays one reward."""
    counts, states = novelty.counts, met[novelty.w[met] < most]
    stays = counts.stays(states)
    rows = counts.rows(counts.pairs_of(states).ravel())
    is_known = (rows.visits >= USUAL_TRIES) & ~rows.rewards_vary()
    is_known &= stays.ravel() == rows.totals()
    return states[(is_known.reshape(stays.shape) | ~novelty.mask[states]).all(axis=1)]


def _as_batch(steps: list[Step], timed: bool) -> Batch:
    batch = Batch.empty(len(steps), timed)
    states, actions, next_states, rewards, terminated, _, durations = zip(*steps, strict=True)
    batch.states[:], batch.actions[:], batch.next_states[:] = states, actions, next_states
    batch.rewards[:], batch.terminated[:] = rewards, terminated
    batch.durations[:] = durations if timed else ()
    return batch
