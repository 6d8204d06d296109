"""Opening a simulator's states as the policy needs them, where they cannot be listed.

A state is met when a sample leads to it, and open once its own pairs are sampled. In the empirical
model, a state that is not open leads to the worst open one, so the policy is that of a pessimistic
truncation (compare the envelopes of Dean, Kaelbling, Kirman and Nicholson, 1995). Before each
round, the states into which the policy flows most are opened, several layers deep.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.arrays import Floats, normalised, resized
from pilearn_gym.agents.empirical.counts import FREE, TIME
from pilearn_gym.agents.empirical.model import EmpiricalModel
from pilearn_gym.agents.exploration.novelty import cheapest_exit
from pilearn_gym.agents.learner import Learner, Round
from pilearn_gym.agents.sampler import Sampler, Take
from pilearn_gym.oracles.function import FunctionOracle

GROWTH = 0.4  # of the open states, before each round
FIRST_SAMPLES = 16  # of each pair of a state that is opened
# States are opened only while the run has drawn so many samples for each open pair. It may be fewer
# while the policy leaks, since the truncation then costs more than the noise.
SAMPLES_A_PAIR, WHILE_LEAKING = 150, 30
NOISE = 0.03  # the share of random actions in the policy whose flow is followed
NEGLIGIBLE = 1e-8  # of the steps: a flow that needs no state opened
# Rewards may be better further on. So states are opened without any flow too, unless they lie
# beyond rewards that are worse than the policy's by so many times its typical one.
DISCOURAGING = 2.0
LEAK = 1e-3  # of the steps: a flow out of the open states that the report must tell
_FIRST_PAIRS = 200  # that may be opened at once
_MOST_LAYERS = 100  # before each round
# Flows fall by orders of magnitude, and the largest may lead to more than the others get. So a
# layer takes only those above this share of it.
_LAYER = 0.03

_UNSTABLE = (
    "The policy keeps leaving the {:,} states that are open, in {:.2%} of its steps. Either no "
    "policy keeps the system stable, as when more work arrives than it can serve, or it needs more "
    "states. {}"
)
_UNEXPLORED = (
    "Rewards at the edge of the {:,} open states are about as good as the policy's own, and better "
    "ones may lie beyond. {}"
)
_ASSUMED = (
    "Rewards at the edge of the {:,} open states are far below the policy's own, so nothing better "
    "is assumed to lie beyond."
)
_OWN_RULE = " There the policy takes the first action that is listed, which should lead back."


class Opener(Sampler):
    """Samples a `FunctionOracle`, and gives the learner rows for the states that it meets."""

    oracle: FunctionOracle
    _learner: Any = None
    _told: str | None = None

    def train(self, learner: Learner, until: int, steer: bool = False) -> None:
        """Open states, plan and sample, until the oracle has given `until` samples in all."""
        oracle, self._learner = self.oracle, learner
        while oracle.spent < until:
            if not learner.round.left:
                self._open(until, steer)
                learner.round = learner.plan()
                learner.model.refresh()
            self._finish_round(until, steer)
        self._judge()

    def hold_out(self, learner: Learner, *args: Any, **more: Any) -> None:
        """Draw check samples. They meet no new state, since its row would change the model."""
        self.oracle.stand_in = len(learner.problem.mask) - 1
        try:
            super().hold_out(learner, *args, **more)
        finally:
            self.oracle.stand_in = None

    def _finish_round(self, until: int, steer: bool) -> None:
        learner, oracle = self._learner, self.oracle
        try:
            super().train(learner, min(until, oracle.spent + learner.round.left), steer)
        finally:  # spare rows depend on how samples were batched, which no result may
            self._resize(oracle.rows)

    def _batches(self, round: Round, sample: Any, take: Take, first: int, last: int) -> None:
        """Take one batch. After it, the caller's view of the counts may be out of date."""

        def make_room_and_take(batch: Any) -> None:
            if (size := self.oracle.states.size) >= len(self.oracle.mask):
                self._resize(size + size // 4 + 1)
            take(batch)

        last = min(last, first + self.largest_batch)
        super()._batches(round, sample, make_room_and_take, first, last)

    def _resize(self, rows: int) -> None:
        if rows != len(self.oracle.mask):
            self._follow(resized(self.oracle.mask, rows))

    def _follow(self, mask: NDArray[np.bool_]) -> None:
        self._learner.follow(mask, self._learner.problem.start)
        self.oracle.mask = mask

    def _open(self, until: int, steer: bool) -> None:
        """Open the states with the most flow into them, and then those that these lead to."""
        oracle, learner = self.oracle, self._learner
        if (starts := np.flatnonzero(~learner.problem.live & (learner.problem.start > 0))).size:
            self._sample_first(starts, until, steer)
        states, pairs = int(learner.problem.live.sum()), int(oracle.mask.sum())
        if states in (oracle.states.size, oracle.env.max_states):
            return
        flow, least = self._flow(learner.model, NOISE)
        flow += self._flow(_optimistic(learner.model), NOISE)[0]
        each = WHILE_LEAKING if flow[~learner.problem.live].sum() > LEAK else SAMPLES_A_PAIR
        wanted = max(min((1 + GROWTH) * pairs, learner.model.samples / each), _FIRST_PAIRS) - pairs
        affordable = (until - oracle.spent) / FIRST_SAMPLES / 2
        room = min(int(min(wanted, affordable) * states / pairs), oracle.env.max_states - states)
        for _ in range(_MOST_LAYERS):
            edge = np.flatnonzero(self._edge(flow, least))
            if not (edge.size and room > 0 and oracle.spent < until):
                break
            edge = edge[np.argsort(-flow[edge], kind="stable")[: max(room // 2, 1)]]
            edge = np.sort(edge[flow[edge] >= _LAYER * flow[edge[0]]])
            self._sample_first(edge, until, steer)
            flow, room = resized(flow, len(oracle.mask)), room - edge.size
            flow += self._moved(flow[edge, None] * normalised(oracle.mask[edge]), edge)

    def _sample_first(self, states: NDArray[np.int64], until: int, steer: bool) -> None:
        """Give some states their rows of the mask, and their first samples."""
        oracle, learner = self.oracle, self._learner
        listed = [oracle.env.actions_of(oracle.states.values[i]) for i in states.tolist()]
        if not all(action in oracle.actions.numbers for row in listed for action in row):
            self._widen([action for row in listed for action in row])
        quotas = np.zeros(oracle.mask.shape, bool)
        for i, row in zip(states.tolist(), listed, strict=True):
            quotas[i, [oracle.actions.numbers[action] for action in row]] = True
        learner.round = Round(quotas, FIRST_SAMPLES, learner.round.common)
        self._follow(oracle.mask | quotas)
        self._finish_round(until, steer)

    def _widen(self, actions: list[Any]) -> None:
        """Give the learner a column for each action that no earlier state has listed."""
        oracle, learner = self.oracle, self._learner
        codec = type(oracle.actions)("action", [*oracle.actions.labels(), *actions])
        (n, width), counts = oracle.mask.shape, learner.model.counts

        def wider(array: NDArray[Any], fill: Any = 0) -> NDArray[Any]:
            result = np.full((n, codec.size, *array.shape[2:]), fill, array.dtype)
            result[:, :width] = array
            return result

        own = {name: getattr(learner, name) for name in ("held_out", *learner.saves)}
        changed = {k: wider(x) for k, x in own.items() if np.shape(x) == (n, width)}
        for name, rows in counts.by_pair().items():
            rows = wider(rows.reshape(n, width, *rows.shape[1:]), FREE * (name == "successors"))
            counts = counts._replace(**{name: rows.reshape(-1, *rows.shape[2:])})
        if "watched" in own:  # pairs by their old numbers
            changed["watched"] = own["watched"][:, :0]
        mask = wider(oracle.mask)
        model = learner.model.on(replace(learner.problem, mask=mask))
        model.counts = counts._replace(n_actions=codec.size)
        vars(learner).update(changed, model=model)
        vars(oracle).update(actions=codec, mask=mask)

    def _flow(self, model: EmpiricalModel, noise: float) -> tuple[Floats, float]:
        """Return the share of the steps that enter each state, and the least promising reward."""
        values, tried = model.solved().without_bonus(), model.visits > 0
        policy = noise * normalised(tried)
        policy[np.arange(len(policy)), values.policy] += 1 - noise
        ticks = normalised(policy * tried / values.rates())  # a slow action takes more of them
        steps = values.occupancy(ticks, model.problem.start, 1e-9)[:, None] * ticks * tried
        steps *= values.rates()
        steps /= steps.sum() or 1
        rewards, times = self._rewards_and_times()
        time = (steps * times).sum() or 1
        way_out = cheapest_exit(model, values.policy, steps.sum(axis=1))
        typical = max((steps * np.abs(rewards)).sum(), way_out)
        least = ((steps * rewards).sum() - DISCOURAGING * typical) / time
        return self._moved(steps, slice(None)), least

    def _rewards_and_times(self) -> tuple[Floats, Any]:
        counts, shape = self._learner.model.counts, self.oracle.mask.shape
        times: Any = 1.0
        if counts.is_timed():
            times = (counts.durations[:, TIME] / np.maximum(counts.totals(), 1e-30)).reshape(shape)
        return counts.mean_rewards().reshape(shape), times

    def _edge(self, flow: Floats, least: float) -> NDArray[np.bool_]:
        """Return the states that are met but not open, and that the policy needs or may want.

        Failing those, any will do up to √samples pairs, since a prize may lie behind high costs.
        """
        closed = ~self._learner.problem.live
        closed[self.oracle.states.size :] = False
        wanted = closed & ((flow > NEGLIGIBLE) | self._promising(least))
        is_small = int(self.oracle.mask.sum()) ** 2 < self._learner.model.samples
        return closed if is_small and not wanted.any() else wanted

    def _promising(self, least: float) -> NDArray[np.bool_]:
        """Return the states that follow a step whose reward is not discouraging."""
        rewards, times = self._rewards_and_times()
        return self._moved(rewards >= least * times, slice(None)) > 0

    def _moved(self, steps: Any, states: Any) -> Floats:
        """Return where so many steps from each pair of some states lead."""
        counts, shape = self._learner.model.counts, (*self.oracle.mask.shape, -1)
        successors, weights = (
            x.reshape(shape)[states] for x in (counts.successors, counts.weights)
        )
        totals = weights.sum(axis=2) + counts.pairs["ended"].reshape(shape[:2])[states]
        shares, used = weights * (steps / np.maximum(totals, 1e-30))[..., None], successors != FREE
        return np.bincount(successors[used], shares[used], shape[0]).astype(float)

    def _judge(self) -> None:
        """Tell the report that the open states do not suffice, or else what is assumed."""
        oracle, live = self.oracle, self._learner.problem.live
        for notes in (oracle.doubts, oracle.remarks):
            notes[:] = [note for note in notes if note != self._told]
        if live.sum() == oracle.states.size or not live.any():
            return
        flow, least = self._flow(self._learner.model, 0.0)
        count, leak = int(live.sum()), flow[~live].sum()
        more = "Raise total_timesteps, so that more are opened."
        if count >= oracle.env.max_states:
            more = "That is the limit: raise max_states, or give the states a cap."
        if leak > LEAK:
            notes, self._told = oracle.doubts, _UNSTABLE.format(count, leak, more)
        elif (self._promising(least) & ~live).any():
            notes, self._told = oracle.doubts, _UNEXPLORED.format(count, more)
        else:
            rule = _OWN_RULE * oracle.env.actions_vary
            notes, self._told = oracle.remarks, _ASSUMED.format(count) + rule
        notes.append(self._told)


def _optimistic(model: EmpiricalModel) -> EmpiricalModel:
    """Return the model in which a move to a state that is not open stays in place."""
    other, successors = model.on(model.problem), model.counts.successors.copy()
    pairs, _ = used = np.nonzero(successors != FREE)
    is_open = model.problem.live[successors[used]]
    successors[used] = np.where(is_open, successors[used], pairs // model.counts.n_actions)
    other.counts = other.counts._replace(successors=successors)
    return other
