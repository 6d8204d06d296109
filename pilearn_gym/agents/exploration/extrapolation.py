"""Actions for the far end of a state space, which trajectories have not explored."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.arrays import Floats, any_in_row
from pilearn_gym.agents.empirical.planning import SIGNIFICANT
from pilearn_gym.agents.empirical.reductions import WELL_KNOWN
from pilearn_gym.agents.exploration.frontier import USUAL_TRIES
from pilearn_gym.agents.exploration.novelty import REMOTE, interests
from pilearn_gym.agents.learner import Learner
from pilearn_gym.envs.spaces import Codec

_FILLED = 0.8  # of the range of the states met, where a single number counts as a position


class Extrapolation(NamedTuple):
    """Gives a state that was never met the action of the nearest well-known one.

    Exploring stops somewhere, and an arbitrary action out there, such as ordering nothing against a
    long backlog, would make the policy unstable. Where the states have no end, costly ones that
    were hardly tried copy it too, unless their samples show it to be significantly worse.

    Attributes:
        actions: the output, in every state that was met.
        tree, known: a k-d tree of the well-known states, and their numbers.
        units: their range along each axis, in which distances are measured.
    """

    actions: NDArray[np.int64]
    codec: Codec
    tree: Any
    known: NDArray[np.int64]
    units: Floats

    @classmethod
    def of(cls, learner: Learner, codec: Codec) -> "Extrapolation | None":
        """Return None unless trajectories have led to costly states that are made of numbers."""
        model, mask = learner.model, learner.problem.mask[: codec.size]
        met = np.flatnonzero(any_in_row(mask))
        if not (model.is_walked and (codec.grows or _has_far_end(codec, met))):
            return None
        values = model.solved()
        interest = interests(model, values)[0][: len(mask)]
        places = codec.coordinates(met).astype(float)
        if not ((interest < 1).any() and places.size and np.isfinite(places).all()):
            return None
        from scipy.spatial import KDTree  # slow to import

        fewest = np.where(mask, model.visits[: len(mask)], 1 << 62).min(axis=1) * mask.any(axis=1)
        is_known = fewest >= min(WELL_KNOWN, fewest.max() / 2)
        # The policy's own states count too, though their poor actions may be hardly tried.
        xi = model.xi()[: len(mask)]
        is_known |= xi * model.samples >= min(WELL_KNOWN, xi.max() * model.samples)
        places, actions = places[is_known[met]], learner.best_actions().copy()
        units = np.where((ranges := np.ptp(places, axis=0)) > 0, ranges, 1)
        self = cls(actions, codec, KDTree(places / units), met[is_known[met]], units)

        doubtful = np.flatnonzero((interest < REMOTE) & ~is_known & codec.grows)
        copied = self._at(codec.coordinates(doubtful))
        own, other = (doubtful, actions[doubtful]), (doubtful, copied)
        q, errors = model.q_values(), values.errors() / values.rates()
        is_worse = q[other] + SIGNIFICANT * np.hypot(errors[own], errors[other]) < q[own]
        keeps = ~mask[other] | (is_worse & (fewest[doubtful] >= USUAL_TRIES))
        actions[doubtful] = np.where(keeps, actions[doubtful], copied)
        return self

    def beyond(self, observation: Any) -> NDArray[np.int64]:
        """Return the action for an observation that was never met, or those for a batch."""
        return self._at(self.codec.coordinates_of(observation))

    def table(self, mask: NDArray[np.bool_]) -> NDArray[np.int64]:
        """Return every state's action. A copied one could be barred, so with masks none is."""
        actions, mask = self.actions[: self.codec.size].copy(), mask[: self.codec.size]
        if mask[is_met := any_in_row(mask)].all():
            actions[~is_met] = self._at(self.codec.coordinates(np.flatnonzero(~is_met)))
        return actions

    def _at(self, coordinates: NDArray[Any]) -> NDArray[np.int64]:
        places = np.nan_to_num(coordinates.astype(float)) / self.units
        return self.actions[self.known[_nearest(self.tree, places)]]


def _has_far_end(codec: Codec, met: NDArray[np.int64]) -> bool:
    """Whether a finite space has states left to meet, and distances in it mean something.

    A single number may pack several axes. The numbers of the states met then leave gaps.
    """
    is_a_position = len(codec.sizes) > 1 or met.size > _FILLED * int(np.ptp(met))
    return met.size < codec.size and is_a_position


def _nearest(tree: Any, places: Floats) -> Any:
    """Clip to the known range first, or far along one axis, the other axes would have no say."""
    return tree.query(np.clip(places, tree.mins, tree.maxes))[1]
