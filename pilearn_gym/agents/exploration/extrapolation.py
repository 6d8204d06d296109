"""Actions for the states that trajectories have not explored."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.arrays import Floats, any_in_row, bars_actions
from pilearn_gym.agents.empirical.model import EmpiricalModel
from pilearn_gym.agents.empirical.planning import SIGNIFICANT
from pilearn_gym.agents.empirical.reductions import WELL_KNOWN
from pilearn_gym.agents.exploration.frontier import USUAL_TRIES
from pilearn_gym.agents.exploration.novelty import REMOTE, interests
from pilearn_gym.agents.exploration.stability import LocalModel, Walks
from pilearn_gym.agents.learner import Learner
from pilearn_gym.envs.spaces import Codec

_FILLED = 0.8  # of the range of the states met, where a single number counts as a position
_FEWER_TRIES = 10, 3, 1  # of each action, in states that may be copied too
_CLEARLY_FEWER = 0.85  # of the walks that do not return, for other actions to take over
_MOST_PRUNINGS, _FEW = 12, 0.05  # of the states that are copied, until so few walks escape


class Extrapolation(NamedTuple):
    """Gives a state that was never met the action of the nearest well-known one.

    Exploring stops somewhere, and an arbitrary action out there, such as ordering nothing against a
    long backlog, would make the policy unstable. Costly states that were hardly tried copy it too,
    unless their samples show it to be significantly worse.

    The well-known states may all lie on one side of a switching curve. So states with fewer tries
    are copied too, if simulated walks then return more often. And one state that juts out may lend
    its action to a whole side, so those that escaping walks copy are left out on the same terms.

    Attributes:
        actions: the output, in every state that was met.
        tree, known: a k-d tree of the states that are copied, and their numbers.
        units: the range of the well-known states along each axis, in which distances are measured.
        walks: how those walks end under these actions.
    """

    actions: NDArray[np.int64]
    codec: Codec
    tree: Any
    known: NDArray[np.int64]
    units: Floats
    walks: Walks = Walks()

    @classmethod
    def of(cls, learner: Learner, codec: Codec) -> "Extrapolation | None":
        """Return None unless states are made of numbers, and have no end or a costly far one."""
        model, mask = learner.model, learner.problem.mask[: codec.size]
        met = np.flatnonzero(any_in_row(mask))
        if not (codec.grows or _has_far_end(codec, met)):
            return None
        interest = interests(model, model.solved())[0][met]
        places = codec.coordinates(met).astype(float)
        is_exact = places.size and (np.abs(places) < 2.0**53).all()  # and not NaN
        if not (is_exact and (codec.grows or (interest < 1).any())):
            return None
        from scipy.spatial import KDTree  # slow to import

        fewest = np.where(mask[met], model.visits[met], 1 << 62).min(axis=1)
        # The policy's own states count too, though their poor actions may be hardly tried.
        visits = model.xi() * model.samples
        is_home = visits >= min(WELL_KNOWN, visits.max())
        # A simulator's open states are all tried, but the truncation decides those at the edge.
        is_tried = (fewest >= min(WELL_KNOWN, fewest.max() / 2)) & model.is_walked
        is_known = is_home[met] | is_tried
        units = np.where((ranges := np.ptp(places[is_known], axis=0)) > 0, ranges, 1)
        is_doubtful = (interest < REMOTE) & ~is_known & model.is_walked
        doubtful, best = met[is_doubtful], learner.best_actions()
        keeps = _ruled_out(learner, doubtful, fewest[is_doubtful] >= USUAL_TRIES)

        def copying(is_source: NDArray[np.bool_]) -> Extrapolation:
            tree = KDTree(places[is_source] / units)
            self = cls(best.copy(), codec, tree, met[is_source], units)
            copied = self._at(places[is_doubtful])
            is_kept = keeps[np.arange(doubtful.size), copied]
            self.actions[doubtful] = np.where(is_kept, best[doubtful], copied)
            return self

        # Under a discount, a policy need not come back.
        if learner.problem.gamma is not None or is_known.all():
            return copying(is_known)
        local = LocalModel.of(model.counts, met, places, places[is_known], units)

        def tested(is_source: NDArray[np.bool_]) -> Extrapolation:
            self = copying(is_source)
            walks = local.walk(self.actions, self._at, places[~is_known], is_home)
            return self._replace(walks=walks)

        chosen = pruned = tested(is_known)
        for tries in _FEWER_TRIES:
            if chosen.walks.lost:
                chosen = chosen._or(tested(is_known | (fewest >= tries)))
        for _ in range(_MOST_PRUNINGS):
            if chosen.walks.escaping < _FEW or not (left := pruned._blameless()).size:
                break
            chosen = chosen._or(pruned := tested(np.isin(met, left)))
        return chosen

    def beyond(self, observation: Any) -> NDArray[np.int64]:
        """Return the action for an observation never met, or a batch. With NaN in it, that is 0."""
        return self._at(self.codec.coordinates_of(observation))

    def table(self, mask: NDArray[np.bool_]) -> NDArray[np.int64]:
        """Return every state's action. A copied one could be barred, so with masks none is."""
        actions, mask = self.actions[: self.codec.size].copy(), mask[: self.codec.size]
        if not bars_actions(mask):
            is_met = any_in_row(mask)
            actions[~is_met] = self._at(self.codec.coordinates(np.flatnonzero(~is_met)))
        return actions

    def _or(self, other: "Extrapolation") -> "Extrapolation":
        return other if other.walks.lost < _CLEARLY_FEWER * self.walks.lost else self

    def _blameless(self) -> NDArray[np.int64]:
        """Return the known states that few escaped walks copy. With no such walk, it is empty."""
        copied = _nearest(self.tree, self.walks.escaped / self.units)
        walks = np.bincount(copied, minlength=self.known.size)
        return self.known[walks < walks.max() / 3]

    def _at(self, coordinates: NDArray[Any]) -> NDArray[np.int64]:
        places = coordinates.astype(float) / self.units
        nearest = self.known[_nearest(self.tree, np.nan_to_num(places))]
        return np.where(np.isnan(places).any(axis=-1), 0, self.actions[nearest])


def return_rates(model: EmpiricalModel) -> Floats:
    """Return how often each action has led to a state with more samples, or ended the episode.

    These rank the actions of a state that has no neighbour to copy. An arbitrary action, such as
    waiting when all machines are down, could keep the policy there for ever. Each state weighs one
    over its samples, since the rarest are the most like those that were never met.
    """
    counts, samples = model.counts, model.visits.sum(axis=1)
    rows = counts.rows(tried := np.flatnonzero(counts.visits))
    states, actions = np.divmod(tried, counts.n_actions)
    leads_back = samples.take(rows.successors, mode="clip") > samples[states, None]
    shares = (rows.weights.sum(axis=1, where=leads_back) + rows.pairs["ended"]) / rows.totals()
    sums, weights = (
        np.bincount(actions, each / samples[states], counts.n_actions) for each in (shares, 1)
    )
    return sums / np.maximum(weights, 1e-300)


def _ruled_out(
    learner: Learner, states: NDArray[np.int64], is_judged: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Return which actions are barred in some states or, if these are judged, clearly worse."""
    model, values = learner.model, learner.model.solved()
    q, errors = model.q_values()[states], (values.errors() / values.rates())[states]
    own = np.arange(states.size), learner.best_actions()[states]
    is_worse = q + SIGNIFICANT * np.hypot(errors[own][:, None], errors) < q[own][:, None]
    return ~learner.problem.mask[states] | (is_worse & is_judged[:, None])


def _has_far_end(codec: Codec, met: NDArray[np.int64]) -> bool:
    """Whether a finite space has states left to meet, and distances in it mean something.

    A single number may pack several axes. The numbers of the states met then leave gaps.
    """
    is_a_position = len(codec.sizes) > 1 or met.size > _FILLED * int(np.ptp(met))
    return met.size < codec.size and is_a_position


def _nearest(tree: Any, places: Floats) -> Any:
    """Clip to the known range first, or far along one axis, the other axes would have no say."""
    return tree.query(np.clip(places, tree.mins, tree.maxes))[1]
