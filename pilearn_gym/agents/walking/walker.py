"""Following an env's trajectories, with a new plan every so often."""

import numpy as np

from pilearn_gym._compile import specialised
from pilearn_gym._random import Stream
from pilearn_gym.agents.guarantees.report import SETTLED, Circumstances
from pilearn_gym.agents.learner import Learner
from pilearn_gym.agents.records import records, resized
from pilearn_gym.agents.sampling.sampler import Observer, Terminated
from pilearn_gym.agents.walking.explorer import NO_STEP, Explorer, advance, current_novelty
from pilearn_gym.agents.walking.reach import OUT_OF_REACH, novelty_at_low_cost, novelty_within
from pilearn_gym.oracles.trajectories import Step, TrajectoryOracle

SHARES = 0.4, 0.5, 0.1  # of the steps: seeking, refining and checking
GROWTH = 0.03  # of the steps, between plans
_FEWEST_STEPS, _PAIRS_A_STEP = 100, 10  # between plans, so that planning costs a few µs a step
_NEWTON_STEPS = 3
_FEWEST_CHECKS = 4
_TRAPPED = 10  # times as novel at the start as here
# Under a time limit the least tried pairs may be out of reach, so seeking also stops on its way for
# any with under this share of the mean count.
_NEGLECTED = 0.05
_CHECK_SUMS = "checks", "length", "surprise", "squares"
_REPORT_EVERY = 64  # steps


class Walker:
    """Joins a learner to an oracle that only has trajectories."""

    def __init__(
        self, oracle: TrajectoryOracle, learner: Learner, observer: Observer, stream: Stream
    ) -> None:
        self._oracle, self._learner, self._observer = oracle, learner, observer
        learner.leave_rounds()
        problem = learner.problem
        lanes = records(oracle.lanes, kind="i8", left="i8", surprise="f8", length="f8", weight="f8")
        counts = dict.fromkeys(("steps", "n_met", "renew_at", "few"), "i8")
        numbers = dict.fromkeys(("gamma", "level", *_CHECK_SUMS), "f8")
        run = records(1, spent="3i8", shares="3f8", **counts, **numbers)
        met = np.flatnonzero(problem.visits.any(axis=1))
        run["steps"], run["n_met"], run["shares"] = problem.visits.sum(), met.size, SHARES
        n = len(problem.mask)
        states = records(n, action="i8", spread="f8", promised="f8", met="?")
        states["met"][met] = True
        self._explorer = Explorer(
            learner.sketch.slots,
            problem.mask,
            problem.visits,
            states,
            np.zeros(n),
            np.ones(n),
            resized(met, n),
            lanes,
            run,
            stream,
        )
        self._advance = specialised(advance, self._explorer, 0, NO_STEP, 0)
        self._plan_at = 0
        self._steps: list[Step] = []  # that the learner's own rule has not had yet
        self._lanes: list[int] = []  # whose steps are under way

    def walk(self, until: int) -> None:
        """Follow the env until the oracle has given `until` samples in all."""
        oracle = self._oracle
        while (spent := oracle.spent) < until:
            if spent >= self._plan_at:
                self._plan()
            due = min(until, self._plan_at) - spent
            watching = oracle.watching
            try:
                take = self._take_rounds if oracle.lanes > 1 else self._take_steps
                take(min(due, _REPORT_EVERY, self._observer.samples_until_due()))
            finally:
                steps, self._steps = self._steps, []
                self._learner.take(steps)
            self._observer.report(oracle.spent)
            if watching and not oracle.watching:
                raise Terminated

    def with_findings(self, seen: Circumstances) -> Circumstances:
        """Add what the walk has shown that the sketch cannot."""
        self._follow_oracle()
        explorer, run = self._explorer, self._explorer.run[0]
        problem, limit = self._learner.problem, self._oracle.time_limit
        seen = seen._replace(novelty=float(problem.start @ novelty_within(explorer, limit)))
        explored = limit and problem.gamma is None and seen.novelty <= SETTLED.novelty
        if explored and problem.start @ novelty_at_low_cost(explorer) > SETTLED.novelty:
            seen.doubts.append(OUT_OF_REACH.format(limit))
        if run["checks"] < _FEWEST_CHECKS:
            return seen
        scatter = max(run["squares"] - run["surprise"] ** 2 / run["checks"], 0)
        surprise, error = (float(x / run["length"]) for x in (run["surprise"], scatter**0.5))
        return seen._replace(surprise=surprise, surprise_error=error)

    def _follow_oracle(self) -> None:
        if self._oracle.mask is not self._explorer.mask:
            self._make_room()
        self._learner.problem.start = self._oracle.start

    def _take_rounds(self, count: int) -> None:
        """Give each lane of a vector env its action, and take the steps that they then make."""
        oracle, watching = self._oracle, self._oracle.watching
        while len(self._steps) < count and oracle.watching == watching:
            self._lanes.append(oracle.lane)
            if steps := oracle.act(
                self._advance(self._explorer, oracle.lane, NO_STEP, oracle.state)
            ):
                if oracle.mask is not self._explorer.mask:
                    self._make_room()
                for lane, step in zip(self._lanes, steps, strict=True):
                    self._advance(self._explorer, lane, step, -1)
                self._steps += steps
                self._lanes = []

    def _take_steps(self, count: int) -> None:
        oracle, explorer, steps = self._oracle, self._explorer, self._steps
        watching, done, choose = oracle.watching, NO_STEP, self._advance
        try:
            for _ in range(count):
                action, done = choose(explorer, 0, done, oracle.state), NO_STEP
                (done,) = oracle.act(action)
                steps.append(done)
                if oracle.mask is not explorer.mask:
                    self._make_room()
                    explorer, choose = self._explorer, self._advance
                if oracle.watching != watching:
                    break
        finally:
            choose(explorer, 0, done, -1)

    def _make_room(self) -> None:
        learner, old, n = self._learner, self._explorer, len(self._oracle.mask)
        learner.resize(self._oracle.mask)
        states = np.append(old.states, np.zeros(n - old.states.size, old.states.dtype))
        states["spread"][old.states.size :] = old.states["spread"].mean()
        self._explorer = old._replace(
            slots=learner.sketch.slots,
            mask=learner.problem.mask,
            visits=learner.problem.visits,
            states=states,
            values=resized(old.values, n, old.values.min()),
            novelty=resized(old.novelty, n, 1.0),
            met=resized(old.met, n),
        )
        self._advance = specialised(advance, self._explorer, 0, NO_STEP, 0)

    def _leave_any_trap(self) -> None:
        """Reset an env that ends no episodes, if only that leads back to little-tried pairs."""
        oracle = self._oracle
        if oracle.lanes == 1 and not (oracle.time_limit or oracle.terminates) and oracle.spent:
            novelty = current_novelty(self._explorer)
            if oracle.start @ novelty > _TRAPPED * novelty[oracle.state]:
                oracle.abandon()
                self._follow_oracle()

    def _plan(self) -> None:
        self._follow_oracle()
        self._leave_any_trap()
        sketch, explorer, run = self._learner.sketch, self._explorer, self._explorer.run[0]
        values, states = sketch.replan(_NEWTON_STEPS)
        spreads = [
            np.sqrt(np.average(variances, axis=1, weights=weights + 1e-9))
            for _, weights, _, variances in values.blocks()
        ]
        least_spread = 1e-9 * (values.reward_span or 1)  # so that ties are broken at random
        explorer.states["spread"][states] = np.concatenate(spreads) + least_spread
        explorer.states["action"][states] = values.policy
        explorer.values[:] = explorer.states["promised"] = sketch.slots.h
        run["gamma"], run["level"] = values.gamma, values.level
        steps, n_pairs = int(run["steps"]), values.policy.size * explorer.mask.shape[1]
        if self._oracle.time_limit:
            run["few"] = _NEGLECTED * steps / max(int(explorer.mask.sum()), 1)
        wait = max(_FEWEST_STEPS, GROWTH * steps, n_pairs / _PAIRS_A_STEP)
        for name in _CHECK_SUMS:  # checks of earlier policies fade
            run[name] *= (steps / (steps + wait)) ** 3
        self._plan_at = self._oracle.spent + int(wait)
