"""Ordinary models that have the same answers as a semi-Markov one (Puterman 1994, chapter 11)."""

import numpy as np

from pilearn_gym._threads import ONE_THREAD, Threads
from pilearn_gym.exact.bellman import Dynamics, pair_sums
from pilearn_gym.mdp.model import TabularMDP

_UNDISCOUNTED = 1 - 1e-14
_INSTANT = 0.01  # of the shortest step that takes any time


def dynamics_for(
    mdp: TabularMDP, gamma: float | None, threads: Threads = ONE_THREAD
) -> tuple[Dynamics, float | None]:
    """Return a model's dynamics for an objective, and their discount for each step.

    With durations, that is the mildest discount of any pair, and what others lose beyond it
    becomes a probability of ending. It is 1 if a pair takes no time.
    """
    model = Dynamics.of(mdp, threads, gamma)
    if mdp.durations is None or gamma is None or gamma == 1:
        return model, gamma
    rewards, discounts = mdp.discounted(gamma)
    weights = model.table.probabilities * discounts
    going = pair_sums(mdp.offsets, weights)
    mildest = 1.0 if going.max() > _UNDISCOUNTED else float(going.max())
    scale = 1 / mildest if mildest else 0.0
    ending = mdp.mask.ravel() * (1 - scale * going).clip(0)
    rewards = pair_sums(mdp.offsets, mdp.probabilities * rewards)
    successors = np.where(weights > 0, model.table.successors, mdp.transition_pairs()[0])
    arrays = mdp.offsets, successors, scale * weights, rewards, ending
    return Dynamics(mdp.n_actions, *arrays, threads=threads), mildest


def uniformised(model: Dynamics) -> tuple[Dynamics, float | None]:
    """Return the model whose steps all take one tick, and the tick (Schweitzer 1971).

    A pair of duration τ pays r/τ, and moves with probability tick/τ. Gains are unchanged, and the
    bias is divided by the tick. A pair that takes no time has no such form: it is given a little,
    and the tick is None, since the model is then only close.
    """
    if model.durations is None:
        return model, 1.0
    _, offsets, successors, probabilities, rewards, ending = model.table
    allowed, lengths = model.mask.ravel(), model.lengths()
    is_exact = bool(model.durations[allowed].all())
    tick = model.durations.min(where=model.durations > 0, initial=np.inf)
    tick *= 1 if is_exact else _INSTANT
    times = np.maximum(model.durations, tick)
    waits = np.flatnonzero(allowed & (times > tick))
    places = offsets[waits].view(np.int64)
    arrays = (
        np.append(0, (lengths + allowed * (times > tick)).cumsum()),
        np.insert(successors, places, waits // model.n_actions),
        np.insert(
            probabilities * np.repeat(tick / times, lengths), places, 1 - tick / times[waits]
        ),
        rewards / times,
        ending,
    )
    return Dynamics(model.n_actions, *arrays, threads=model.threads), tick if is_exact else None
