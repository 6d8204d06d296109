"""Sampling a simulator whose states are numbered as they are met."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.function import FunctionEnv
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.envs.spaces.hashables import LabelCodec, require_hashable
from pilearn_gym.oracles.checks import EnvFindings
from pilearn_gym.oracles.generative import Drawn, Pairs, PythonOracle, Reply, Workers
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.steering.sequence import DRAWN, SAMPLE_ID, Point, sample_ids_of
from pilearn_gym.oracles.trajectories import MOST_STATES_MET

_FEWEST_ROWS = 8  # a learner's other arrays must not pass for ones with a row for each state


class FunctionOracle(PythonOracle):
    """Samples any state that is open: one that has been met, and has been given its row of `mask`.

    Workers get and return the states themselves. They are numbered here, in the order of the
    samples, so the numbering does not depend on the workers.

    Attributes:
        stand_in: if set, the number of every state that is new. None is then added.
    """

    access = "simulator"
    mask_grows = opens_states = True
    states: LabelCodec
    actions: LabelCodec
    stand_in: int | None = None

    def __init__(
        self, env: FunctionEnv, findings: EnvFindings, states: Codec | None, options: Any
    ) -> None:
        super().__init__(env, findings, states)
        self.timed, self.has_masks = env.duration_key is not None, env.actions_vary
        starts = env.start
        if options and "state" in options:
            starts = {require_hashable(options["state"], "A state"): 1.0}
        elif options:
            findings.warn("The simulator ignores these reset_options.")
        numbers = list(map(self.states.add, starts))
        self.start = np.bincount(numbers, list(starts.values()), self.rows).astype(float)
        self.mask = np.zeros((self.rows, self.actions.size), bool)

    @property
    def rows(self) -> int:
        """The rows that a learner needs. The last is no state's, and so can stand in for any."""
        return max(self.states.size + 1, _FEWEST_ROWS)

    def go_on_with(self, actions: Any) -> None:
        """Keep an agent's numbering of the actions, which has grown with its states."""
        listed = set(self.actions.labels())
        if self.env.actions_vary and listed <= set(actions.labels()):
            self.actions, self.mask = actions, np.zeros((len(self.mask), actions.size), bool)
        super().go_on_with(actions)

    def share_mask(self, mask: NDArray[np.bool_]) -> None:
        """Go on from a learner's mask, whose rows say which states are open."""
        self.mask = mask

    def sample(self, batch: Batch, point: Point, workers: Workers | None = None) -> Drawn:
        """Fill in the transitions of a batch's pairs."""
        states, actions = (
            _objects(map(codec.values.__getitem__, numbers.tolist()))
            for codec, numbers in ((self.states, batch.states), (self.actions, batch.actions))
        )
        whole = Pairs(states, actions, sample_ids_of(point, self.actions.size, batch), point)
        parts = self.split(whole, workers.size if workers else 1)
        asked = [whole.at(part) for part in parts]
        replies = workers.ask(asked) if workers else self._ask_all(asked)
        found = batch._replace(next_states=np.empty(batch.size, object))
        count, error = self.take(found, parts, replies)

        # Nothing is decided after a termination, so that state is never opened, nor numbered.
        going = np.flatnonzero(~batch.terminated[:count])
        successors = found.next_states[going].tolist()
        batch.next_states[:] = 0
        if self.stand_in is None:
            before = self.states.size
            batch.next_states[going] = list(map(self.states.add, successors))
            if self.states.size.bit_length() > max(before.bit_length(), 10):
                error = error or self._census()
        else:
            batch.next_states[going] = [
                self.states.numbers.get(j, self.stand_in) for j in successors
            ]
        return count, error

    def ask(self, pairs: Pairs) -> Reply:
        """Sample some pairs. An error in the env is returned, with the transitions before it."""
        draw, (rng, point) = self.env.draw, self.generator(pairs.point)
        (low, high), outcomes = self.reward_range or (-np.inf, np.inf), []
        error: Any = None
        try:
            for state, action, sample_id in zip(*(c.tolist() for c in pairs[:3]), strict=True):
                point[SAMPLE_ID], point[DRAWN] = sample_id, 0
                outcome = draw(state, action, rng)
                if not low <= outcome[1] <= high:
                    raise ValueError(
                        f"The reward of state {state!r}, action {action!r} is {outcome[1]}, "
                        f"outside reward_range {(low, high)}."
                    )
                outcomes.append(outcome)
                if outcome[2] and self.watching:
                    break
        except (KeyboardInterrupt, Exception) as raised:
            error = raised
        successors, rewards, endings, times = list(zip(*outcomes, strict=True)) or [()] * 4
        reply = Reply(_objects(successors), np.array(rewards), np.array(endings, bool), error)
        return reply._replace(durations=np.array(times, float)) if self.timed else reply

    def _census(self) -> ValueError | None:
        """Refuse states that are hardly ever met twice."""
        if self.states.size > MOST_STATES_MET or self.states.looks_continuous():
            return ValueError(
                f"The simulator has shown {self.states.size:,} different states, such as "
                f"{self.states.values[-1]!r}, and a tabular agent must meet each many times. Round "
                "any floats in them to cells, and drop what the policy does not need."
            )
        return None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | dict.fromkeys(("states", "mask", "start"))


def _objects(values: Any) -> NDArray[Any]:
    return np.fromiter(values, object)  # `np.array` would take tuples for rows
