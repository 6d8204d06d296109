"""Actions for the far end of a state space that has no end."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.empirical.reductions import WELL_KNOWN
from pilearn_gym.agents.exploration.novelty import REMOTE, interests
from pilearn_gym.agents.learner import Learner
from pilearn_gym.envs.spaces.met import MetCodec


class Extrapolation(NamedTuple):
    """Gives a costly state that was hardly tried the action of the nearest well-known one.

    Exploring stops somewhere, and an arbitrary action out there, such as ordering nothing against a
    long backlog, would make the policy unstable.

    Attributes:
        actions: the output, in every state that was met.
        tree, known: a k-d tree of the well-known states, and their numbers.
    """

    actions: NDArray[np.int64]
    codec: MetCodec
    tree: Any
    known: NDArray[np.int64]

    @classmethod
    def of(cls, learner: Learner, codec: Any) -> "Extrapolation | None":
        """Return None unless trajectories have led to costly states that are made of numbers."""
        model, mask = learner.model, learner.problem.mask[: codec.size]
        if not (isinstance(codec, MetCodec) and model.is_walked):
            return None
        remote = interests(model, model.solved())[0][: len(mask)] < REMOTE
        places = codec.coordinates(np.arange(len(mask))).astype(float)
        if not (remote.any() and places.size and np.isfinite(places).all()):
            return None
        from scipy.spatial import KDTree  # slow to import

        fewest = np.where(mask, model.visits[: len(mask)], 1 << 62).min(axis=1) * mask.any(axis=1)
        is_known = fewest >= min(WELL_KNOWN, fewest.max() / 2)
        # The policy's own states count too, though their poor actions may be hardly tried.
        xi = model.xi()[: len(mask)]
        is_known |= xi * model.samples >= min(WELL_KNOWN, xi.max() * model.samples)
        known, doubtful = np.flatnonzero(is_known), np.flatnonzero(remote & ~is_known)
        tree, actions = KDTree(places[known]), learner.best_actions().copy()
        copied = actions[known[tree.query(places[doubtful])[1]]]
        actions[doubtful] = np.where(mask[doubtful, copied], copied, actions[doubtful])
        return cls(actions, codec, tree, known)

    def beyond(self, observation: Any) -> NDArray[np.int64]:
        """Return the action for an observation that was never met, or those for a batch."""
        places = np.nan_to_num(self.codec.coordinates_of(observation).astype(float))
        return self.actions[self.known[self.tree.query(places)[1]]]
