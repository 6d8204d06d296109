"""Inexact policy iteration, which is Newton's method on the Bellman equation.

A step backs up, u = Th, solves ((1 + ε)·I − γQ)·d = u − h loosely for the greedy chain Q, and adds
d to h. The damping ε keeps early policies tame, and fades with the residual.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym._threads import ONE_THREAD, Threads
from pilearn_gym.exact.linear import LooseSystem, Vector

Actions = NDArray[np.int64]

ROUNDING = 4e-15  # of a residual, as a share of the largest value

_GROWTH = 50  # a step is at most this many times the size of h
_LOOSEST, _TIGHTEST_SINGLE, _TIGHTEST = 0.1, 1e-3, 1e-6  # reductions of a linear solve's residual
_MOST_ITERATIONS = 200
_MOST_BACKUPS = 16
_SMALL = 20_000  # states. Below this, Python's time counts and a tighter solve is nearly free
_SINGLE_PRECISION_STEPS = 1e5


class Model(Protocol):
    """What planning needs of a model, however it is stored."""

    def backup(self, h: Vector, gamma: float, policy: Actions, out: Vector) -> None:
        """Write max over a of r + γPh to `out`, and the best actions to `policy`."""

    def chain(self, policy: Actions) -> tuple[sparse.csr_array, Vector, Vector]:
        """Return a policy's moves, rewards and ending probabilities. Moves and ending sum to 1."""


class Backup(NamedTuple):
    """The greedy policy at h, and the range of Th − h, which brackets the optimal gain.

    `gap` is what is left of the residual, and `size` is max |h|.
    """

    policy: Actions
    low: float
    high: float
    gap: float
    size: float


def newton_steps(
    model: Model,
    h: Vector,
    gamma: float,
    relative: bool,
    farthest: float = 1e8,
    threads: Threads = ONE_THREAD,
) -> Iterator[Backup]:
    """Yield the backup at h, improve h in place, and so on for ever.

    With `relative`, h matters only up to a constant, and keeps a mean of 0. h stays finite on any
    model. With no discount, a step looks at most `farthest` moves ahead.
    """
    n = h.size
    policy, change = np.zeros(n, np.int64), np.empty(n)
    loosest = min(max((n / _SMALL) ** 2, _TIGHTEST), _LOOSEST)
    least_damping, single, caution = (gamma == 1) / farthest, n > _SMALL, 1.0
    backups, before = 0, 0.0
    while True:
        _back_up(model, h, gamma, relative, policy, change, backups)
        last = measure(h, policy, change, relative)
        yield last

        damping = min(caution * last.gap / (_GROWTH * max(last.size, last.gap, 1e-300)), 1)
        P, _, ending = model.chain(policy)
        system = LooseSystem(
            P, gamma, ending, max(damping, least_damping), single=single, threads=threads
        )
        del P, _, ending
        if relative:
            change -= change.mean()
        # Once Newton's method has taken hold, each linear solve can usefully go further.
        pace = (last.gap / before) ** 1.5 if last.gap < before else 1
        reduction, before = min(loosest, max(pace, _TIGHTEST_SINGLE)), last.gap
        step, left, iterations = system.solve(change, reduction, _MOST_ITERATIONS, level=relative)
        h += step
        single = single and max(step.max(), -step.min()) < _SINGLE_PRECISION_STEPS * last.gap
        caution = min(10 * caution, 1e16) if left > 0.5 else max(caution / 3, 1)
        backups = min(iterations // 4 + _SMALL // (2 * n) + (left == 1), _MOST_BACKUPS)
        del system, step


def _back_up(
    model: Model,
    h: Vector,
    gamma: float,
    relative: bool,
    policy: Actions,
    change: Vector,
    more: int,
) -> None:
    """Write the greedy policy and Th − h, after up to `more` steps of value iteration.

    A better action often shows only once its neighbour has changed, and these steps carry such a
    front along for much less than a Newton step each. They end when the policy stands still.
    """
    if relative:
        h -= h.mean()
    before = np.empty_like(policy)
    for remaining in range(more, -1, -1):
        if remaining:
            before[:] = policy
        model.backup(h, gamma, policy, change)
        if not remaining or not np.count_nonzero(policy != before):
            break
        np.subtract(change, change.sum() / h.size if relative else 0, out=h)
    change -= h


def measure(h: Vector, policy: Actions, change: Vector, relative: bool) -> Backup:
    """Sum up the residual `change` = Th − h."""
    low, high = float(change.min()), float(change.max())
    gap = high - low if relative else max(high, 0) - min(low, 0)
    return Backup(policy, low, high, gap, float(max(h.max(), -h.min())))
