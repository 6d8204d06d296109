"""Iteration until the Bellman residual proves the answer, for large models.

For any h, the least and greatest of Th − h bracket both the optimal gain and that of the greedy
policy. So they vouch for an answer however it was found. They do not meet where gains differ
between states, and rounding keeps them apart where transitions are very rare.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pilearn_gym.exact.bellman import Dynamics
from pilearn_gym.exact.chains import AnchoredChain, ChainValues, recurrent_classes
from pilearn_gym.exact.linear import Vector
from pilearn_gym.exact.linear.sweeps import relax
from pilearn_gym.exact.newton import ROUNDING, Actions, Backup, Model, measure, newton_steps
from pilearn_gym.exact.progress import report

_AIM, _ENOUGH = 1e-11, 1e-9  # relative errors of a value: sought, and accepted at rounding's limit
_SETTLED = 1e-13  # the residual that is sought, as a share of the largest value
_CENTRED = 1e-9
# Beyond this many states, a slow chain's stationary distribution costs no more than the one mean
# that centres its bias. So it is found instead, and kept for whoever asks for it.
_HUGE = 500_000
_CANCELLING = 1e-3  # a value far below rewards of both signs is measured against this share of them
_MOST_IDLE_STEPS, _MOST_IDLE_STEPS_NEAR_ROUNDING, _NEAR_ROUNDING = 40, 3, 1e-7
_QUICK, _SLACK = 0.7, 3  # sweeps go on while each shrinks the residual by this, give or take


class Tolerance(NamedTuple):
    """The relative error that is allowed in the value from a start distribution."""

    error: float
    start: Vector


class Chain(NamedTuple):
    """A model with no choice left."""

    P: sparse.csr_array
    rewards: Vector
    ending: Vector

    def backup(self, h: Vector, gamma: float, policy: Actions, out: Vector) -> None:
        np.add(self.rewards, gamma * (self.P @ h), out=out)

    def chain(self, policy: Actions) -> "Chain":
        return self


class Attempt(NamedTuple):
    """The best policy found, its values if they are proven, and whether the residual vanished."""

    policy: Actions
    values: ChainValues | None
    settled: bool


def converge(
    model: Dynamics,
    gamma: float | None,
    tolerance: Tolerance | None = None,
    chain: Chain | None = None,
    needs_newton: Callable[[], bool] = lambda: True,
) -> Attempt:
    """Solve `model`, or evaluate one `chain` of it, by iteration alone.

    Where sweeps are too slow, Newton's method goes on, unless the caller has a better way.
    """
    subject: Model = chain or model
    discount, relative = 1.0 if gamma is None else gamma, not model.terminates
    rewards, h = chain.rewards if chain else model.table.rewards, np.zeros(model.n_states)

    def level(last: Backup) -> float:
        """(1 − γ)·values, or the gain, is within the gap of (1 − γ)·h + this."""
        return relative * (last.low + last.high) / 2

    def tolerated(last: Backup) -> float:
        if tolerance is None:
            return 0.0
        value = level(last) + (1 - discount) * float((tolerance.start * h).sum())
        return tolerance.error * (abs(value) - last.gap) - ROUNDING * last.size

    def aim(last: Backup) -> float:
        size = abs(level(last))
        exact = min(max(_AIM * size, ROUNDING * last.size), _SETTLED * max(size, last.size))
        return max(exact, tolerated(last))

    was_slow = False

    def go_on() -> bool:
        nonlocal was_slow
        was_slow = True
        return needs_newton()

    last = _iterate(subject, model, h, discount, relative, aim, go_on)
    if last.gap > aim(last) and not needs_newton():
        return Attempt(last.policy, None, False)
    if not relative:
        subject.backup(h.copy(), discount, last.policy, h)  # makes terminal states exact
    sizes = np.abs(level(last) + (1 - discount) * h)
    least = sizes.min() if relative else sizes.min(where=sizes > 0, initial=sizes.max())
    least = max(least, _CANCELLING * min(rewards.max(), -rewards.min()))
    settled = last.gap <= 100 * aim(last)
    if not (last.gap + ROUNDING / 4 * last.size <= _ENOUGH * least or last.gap < tolerated(last)):
        return Attempt(last.policy, None, settled)
    if gamma is not None:
        return Attempt(last.policy, ChainValues(None, h + level(last) / (1 - gamma), 0.0), True)

    gains, (P, _, ending) = np.full(h.size, level(last)), subject.chain(last.policy)
    if chain and was_slow and h.size > _HUGE and (stationary := _only_stationary(P)) is not None:
        return Attempt(last.policy, ChainValues(gains, h - stationary @ h, 0.0, stationary), True)

    # The stationary mean of h is the gain of a chain that pays h.
    allowed = max(_CENTRED, tolerance.error if tolerance else 0) * last.size
    mean = _iterate(Chain(P, h, ending), model, np.zeros(h.size), 1.0, True, lambda _: allowed)
    if not mean.gap <= 100 * allowed:
        return Attempt(last.policy, None, settled)
    return Attempt(last.policy, ChainValues(gains, h - level(mean), 0.0), True)


def _only_stationary(P: sparse.csr_array) -> Vector | None:
    P = P.copy()  # its entries are about to be sorted, and may be shared
    if (classes := recurrent_classes(P)).max() > 0:
        return None
    stationary, recurrent = np.zeros(classes.size), classes == 0
    stationary[recurrent] = AnchoredChain(P[recurrent][:, recurrent]).stationary
    return stationary


def _iterate(
    subject: Model,
    model: Dynamics,
    h: Vector,
    gamma: float,
    relative: bool,
    aim: Callable[[Backup], float],
    needs_newton: Callable[[], bool] = lambda: True,
) -> Backup:
    """Improve h in place until the residual is down to its aim, or has stopped shrinking."""

    def steps() -> Iterator[Backup]:
        yield from _sweeping_steps(subject, h, gamma, relative, aim)
        if needs_newton():
            yield from newton_steps(subject, h, gamma, relative, threads=model.threads)

    best, idle = np.inf, 0
    for last in steps():
        report(f"residual {last.gap:.1e}, down to {aim(last):.0e}")
        best, idle = (last.gap, 0) if last.gap < 0.8 * best else (best, idle + 1)
        stuck = idle >= _MOST_IDLE_STEPS_NEAR_ROUNDING and last.gap < _NEAR_ROUNDING * last.size
        if not last.gap > aim(last) or stuck or idle >= _MOST_IDLE_STEPS:
            break
    return last


def _sweeping_steps(
    model: Model, h: Vector, gamma: float, relative: bool, aim: Callable[[Backup], float]
) -> Iterator[Backup]:
    """Run modified policy iteration for as long as it is quick: where chains mix in a few steps."""
    policy, change, allowed = np.zeros(h.size, np.int64), np.empty(h.size), np.inf
    followed = None
    while True:
        model.backup(h, gamma, policy, change)
        change -= h
        last = measure(h, policy, change, relative)
        yield last
        if not last.gap < allowed:
            return
        # A policy that is nearly right deserves to be evaluated nearly to the end.
        progress = last.gap / max(last.size, last.gap)
        goal = max(last.gap * min(0.1, progress), aim(last) / 2)
        if followed is None or (policy != followed).any():
            (P, rewards, _), followed = model.chain(policy), policy.copy()
        h += change
        quick = relax(P, rewards, gamma, h, change.mean() if relative else None, goal, _QUICK)
        if relative:
            h -= h.mean()
        if not quick:
            return
        # While the policy still changes, one step may gain little. The pace must hold on average.
        allowed = _QUICK * min(allowed, _SLACK * last.gap)
