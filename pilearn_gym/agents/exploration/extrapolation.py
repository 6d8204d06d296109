"""Actions for the far end of a state space that has no end."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.arrays import Floats
from pilearn_gym.agents.empirical.reductions import WELL_KNOWN
from pilearn_gym.agents.exploration.frontier import USUAL_TRIES
from pilearn_gym.agents.exploration.novelty import REMOTE, interests
from pilearn_gym.agents.learner import Learner
from pilearn_gym.envs.spaces.met import MetCodec

_SIGNIFICANT = 3  # standard errors


class Extrapolation(NamedTuple):
    """Gives a costly state that was hardly tried the action of the nearest well-known one.

    Exploring stops somewhere, and an arbitrary action out there, such as ordering nothing against a
    long backlog, would make the policy unstable. A state keeps its own action if its samples show
    the other to be significantly worse.

    Attributes:
        actions: the output, in every state that was met.
        tree, known: a k-d tree of the well-known states, and their numbers.
        units: their range along each axis, in which distances are measured.
    """

    actions: NDArray[np.int64]
    codec: MetCodec
    tree: Any
    known: NDArray[np.int64]
    units: Floats

    @classmethod
    def of(cls, learner: Learner, codec: Any) -> "Extrapolation | None":
        """Return None unless trajectories have led to costly states that are made of numbers."""
        model, mask = learner.model, learner.problem.mask[: codec.size]
        if not (isinstance(codec, MetCodec) and model.is_walked):
            return None
        values = model.solved()
        interest = interests(model, values)[0][: len(mask)]
        places = codec.coordinates(np.arange(len(mask))).astype(float)
        if not ((interest < 1).any() and places.size and np.isfinite(places).all()):
            return None
        from scipy.spatial import KDTree  # slow to import

        fewest = np.where(mask, model.visits[: len(mask)], 1 << 62).min(axis=1) * mask.any(axis=1)
        is_known = fewest >= min(WELL_KNOWN, fewest.max() / 2)
        # The policy's own states count too, though their poor actions may be hardly tried.
        xi = model.xi()[: len(mask)]
        is_known |= xi * model.samples >= min(WELL_KNOWN, xi.max() * model.samples)
        known, doubtful = np.flatnonzero(is_known), np.flatnonzero((interest < REMOTE) & ~is_known)
        ranges = np.ptp(places[known], axis=0)
        places /= (units := np.where(ranges > 0, ranges, 1))
        tree, actions = KDTree(places[known]), learner.best_actions().copy()
        copied = actions[known[_nearest(tree, places[doubtful])]]
        own, other = (doubtful, actions[doubtful]), (doubtful, copied)
        q, errors = model.q_values(), values.errors() / values.rates()
        is_worse = q[other] + _SIGNIFICANT * np.hypot(errors[own], errors[other]) < q[own]
        keeps = ~mask[other] | (is_worse & (fewest[doubtful] >= USUAL_TRIES))
        actions[doubtful] = np.where(keeps, actions[doubtful], copied)
        return cls(actions, codec, tree, known, units)

    def beyond(self, observation: Any) -> NDArray[np.int64]:
        """Return the action for an observation that was never met, or those for a batch."""
        places = np.nan_to_num(self.codec.coordinates_of(observation).astype(float))
        return self.actions[self.known[_nearest(self.tree, places / self.units)]]


def _nearest(tree: Any, places: Floats) -> Any:
    """Clip to the known range first, or far along one axis, the other axes would have no say."""
    return tree.query(np.clip(places, tree.mins, tree.maxes))[1]
