"""What the problems share: some list their transitions, and some simulate them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.simulator import SimulatorEnv
from pilearn_gym.exact.solvers import evaluate
from pilearn_gym.mdp.model import TabularMDP

Transition = tuple[int, int, int, float, float]  # state, action, next state, probability, reward
Integers = NDArray[np.int64]
# For each transition: its pair's place among those asked for, next state, probability and reward.
Outcomes = tuple[Integers, Integers, NDArray[np.float64], NDArray[np.float64]]

_PIECE = 1 << 14  # pairs; their outcomes stay in the processor's cache
_MAX_TRANSITIONS = 500_000_000


def table(transitions: Iterable[Transition], **options: Any) -> TabularMDP:
    """Make a model of its transitions."""
    return TabularMDP.from_transitions(*zip(*transitions, strict=True), **options)


class SimulatedProblem(SimulatorEnv):
    """A compiled simulator whose probabilities are known, so that a learner can be judged."""

    axis_names: tuple[str, ...]
    duration_key = None

    @property
    def n_transitions(self) -> int:
        """At most how many transitions `table` would hold, at 21 bytes each."""
        raise NotImplementedError

    def rule_of_thumb(self) -> Integers:
        """Return the best simple rule that is known, as an action for each state."""
        raise NotImplementedError

    def table(self) -> TabularMDP:
        """Build the model. A state that is never entered gets action 0, which leads to state 0."""
        if (room := self.n_transitions) > _MAX_TRANSITIONS:
            raise ValueError(
                f"{type(self).__name__}'s table would have about {room:,} transitions, past the "
                f"size limit of {_MAX_TRANSITIONS:,}. An agent can still learn from its simulator."
            )
        allowed = self.mask.copy()
        allowed[:, 0] |= ~self.mask.any(axis=1)
        pairs, offsets = np.flatnonzero(allowed), np.zeros(allowed.size + 1, np.int64)
        columns: list[Any] = [np.empty(room, kind) for kind in (np.int32, float, float)]
        used = 0
        for piece in np.split(pairs, range(_PIECE, pairs.size, _PIECE)):
            owners, *outcomes = self._outcomes(*np.divmod(piece, allowed.shape[1]))
            possible = outcomes[1] > 0
            counts = offsets[piece + 1] = np.bincount(owners[possible], minlength=piece.size)
            for column, values in zip(columns, outcomes, strict=True):
                column[used : used + counts.sum()] = values[possible]
            used += counts.sum()
        successors, probabilities, rewards = (column[:used] for column in columns)
        terminated = np.zeros(used, bool)
        arrays = offsets.cumsum(), successors, probabilities, rewards, terminated, self.start.copy()
        return TabularMDP(*arrays, *self._labels)

    def _outcomes(self, states: Integers, actions: Integers) -> Outcomes:
        """List the transitions of these pairs in their order, each next state once."""
        raise NotImplementedError

    def _climb(self, policies: Iterable[Integers]) -> Integers:
        """Return the best of a row of policies whose exact gains rise and then fall."""
        table, best_gain = self.table(), -np.inf
        for policy in policies:
            if (gain := evaluate(table, policy).value) < best_gain:
                break
            best, best_gain = policy, gain
        return best


def one_event(
    states: Integers, events: Sequence[tuple[Any, Any]], rewards: NDArray[Any]
) -> Outcomes:
    """List the outcomes of steps in which one event happens, or none.

    An event is its probability and what it adds to the state's number: scalars, or one a pair.
    """
    moves = np.stack([move + 0 * states for _, move in (*events, (0, 0))], axis=1)
    probabilities = np.stack(
        [probability + 0.0 * states for probability, _ in (*events, (0, 0))], axis=1
    )
    probabilities[moves == 0] = 0
    rest = 1 - probabilities.sum(axis=1)
    probabilities[:, -1] = np.where(rest > 1e-14, rest, 0)  # less than that is rounding
    owners = np.arange(states.size).repeat(moves.shape[1])
    return (
        owners,
        (states[:, None] + moves).ravel(),
        probabilities.ravel(),
        rewards[owners].astype(float),
    )
