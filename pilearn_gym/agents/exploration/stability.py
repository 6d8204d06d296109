"""Whether a policy leads back from the far states, also from those that were never met.

Queues and stocks move alike in neighbouring states. So a step from any place is drawn from the
moves that its action has made in the nearest sampled states (Jong and Stone, 2007).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.arrays import Floats, draw_in_row
from pilearn_gym.agents.empirical.counts import Counts

_NEIGHBOURS, _SAMPLES, _WALKS, _STEPS = 16, 100, 128, 250
_FEW_AXES = 4


class Walks(NamedTuple):
    """How simulated walks have ended.

    Attributes:
        lost: the share that did not return.
        escaped: the last places of those that ended beyond the range of the sampled states.
    """

    lost: float = 0.0
    escaped: Floats = np.empty(0)

    @property
    def escaping(self) -> float:
        """The share that `escaped`."""
        return len(self.escaped) / _WALKS


class LocalModel(NamedTuple):
    """The sampled moves, placed in the space of observations.

    Attributes:
        states, places, tree: the sampled states, their coordinates, and a k-d tree of those.
        units: in which distances are measured along each axis.
        walls: the least and the greatest coordinates that can occur, as far as that is known.
    """

    counts: Counts
    states: NDArray[np.int64]
    places: Floats
    units: Floats
    tree: Any
    walls: tuple[Floats, Floats]

    @classmethod
    def of(
        cls, counts: Counts, states: NDArray[np.int64], places: Floats, known: Floats, units: Floats
    ) -> "LocalModel":
        """An axis ends where a well-`known` place lies, and no state was met beyond it."""
        from scipy.spatial import KDTree  # slow to import

        low, high = places.min(axis=0), places.max(axis=0)
        floor = np.where(known.min(axis=0) == low, low, -np.inf)
        cap = np.where(known.max(axis=0) == high, high, np.inf)
        return cls(counts, states, places, units, KDTree(places / units), (floor, cap))

    def walk(
        self,
        actions: NDArray[np.int64],
        beyond: Callable[[Floats], NDArray[np.int64]],
        origins: Floats,
        is_home: NDArray[np.bool_],
    ) -> Walks:
        """Walk from some `origins`, for a while or until a state that `is_home` is reached.

        The walks take `actions` in the sampled states, and ask `beyond` in all other places.
        """
        rng, tree = np.random.default_rng(0), self.tree
        here, ranks = rng.choice(origins, _WALKS), range(1, min(_NEIGHBOURS, tree.n) + 1)
        slack = max(tree.m - _FEW_AXES, 0)  # among many axes, an exact search visits most states
        for _ in range(_STEPS):
            inside = np.clip(here / self.units, tree.mins, tree.maxes)
            near = tree.query(inside, list(ranks), eps=slack)[1]
            state = self.states[near[:, 0]]
            is_sampled = np.isclose(self.places[near[:, 0]], here).all(axis=1)
            goes_on = ~(is_sampled & is_home[state])
            chosen = np.where(is_sampled, actions[state], beyond(here))
            here = (here + self._moves(near, chosen, rng))[goes_on].clip(*self.walls)
            if not here.size:
                break
        is_beyond = (here / self.units < tree.mins) | (here / self.units > tree.maxes)
        return Walks(len(here) / _WALKS, here[is_beyond.any(axis=1)])

    def _moves(self, near: NDArray[np.int64], actions: Any, rng: np.random.Generator) -> Floats:
        """Draw one of each action's nearest samples, from its row of neighbours, or no move."""
        counts, walks = self.counts, np.arange(len(near))
        pairs = self.states[near] * counts.n_actions + actions[:, None]
        # Without a limit, a much visited state at a wall would speak for all that are near it.
        sums = np.minimum(counts.weights[pairs].sum(axis=2).cumsum(axis=1), _SAMPLES)
        neighbour = draw_in_row(sums, rng.random(walks.size))
        pair = pairs[walks, neighbour]
        slot = draw_in_row(counts.weights[pair].cumsum(axis=1), rng.random(walks.size))
        successor = counts.successors[pair, slot]
        row = self.states.searchsorted(successor).clip(max=self.states.size - 1)
        moves = self.places[row] - self.places[near[walks, neighbour]]
        return moves * ((self.states[row] == successor) & (sums[:, -1] > 0))[:, None]
