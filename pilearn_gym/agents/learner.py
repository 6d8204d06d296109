"""The base of every learning method. `docs/developing.md` says how to add one."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.arrays import Arrays, Floats, as_values, normalised, resized
from pilearn_gym.agents.empirical.counts import MOST_WEIGHT
from pilearn_gym.agents.empirical.model import EmpiricalModel, Problem
from pilearn_gym.agents.guarantees.check import Check
from pilearn_gym.agents.rounds import Round
from pilearn_gym.oracles.oracle import Batch

__all__ = ["Batch", "Floats", "Learner", "Problem", "Round"]


class Learner:
    """Chooses a round of samples in `plan`, and learns from their transitions in `update`.

    Attributes:
        model: counts of all that it has learned from. The report and exploring rest on this. For a
            model-free method it is a shadow model, with no say in what is learned.
        round: the round under way.
        check: how well the model has predicted fresh samples.
        held_out: (S, A), the samples that went to checks and proofs, and not to learning.
        rule: for a method that chooses each pair from the last transition, a named tuple with
            compiled `propose` and `update` methods; see `Sampler`.
    """

    kind: ClassVar[str]  # its name in saved files
    saves: ClassVar[tuple[str, ...]] = ()  # the attributes that go there: arrays and numbers
    follows_trajectories: ClassVar[bool] = True  # `update` takes any pairs, not only a round's
    takes_durations: ClassVar[bool] = False
    is_random: ClassVar[bool] = False  # its output mixes actions
    is_checked = False  # it sets samples aside for a check
    is_thread_safe = False  # threads may update different pairs at once
    rule: Any = None

    kinds: ClassVar[dict[str, type["Learner"]]] = {}

    def __init_subclass__(cls) -> None:
        if isinstance(cls.saves, str):
            raise TypeError(f"{cls.__name__}.saves must be a tuple of names.")
        if "kind" in vars(cls):
            if (owner := Learner.kinds.get(cls.kind, cls)).__name__ != cls.__name__:
                raise TypeError(f"The kind {cls.kind!r} is taken by {owner.__name__}.")
            Learner.kinds[cls.kind] = cls

    def __init__(self, problem: Problem) -> None:
        self.model, self.round, self.check = EmpiricalModel(problem), Round(problem.mask), Check()
        self.held_out = np.zeros(problem.mask.shape, np.int64)

    @property
    def problem(self) -> Problem:
        """The allowed actions, the start and the objective."""
        return self.model.problem

    def plan(self) -> Round:
        """Return the next round. By default, sweeps over all pairs that double their samples."""
        return Round(self.problem.mask, int(min(self.model.visits.max() + 1, MOST_WEIGHT)))

    def update(self, batch: Batch) -> None:
        """Learn from some transitions. `model` has counted them already."""

    def q_values(self) -> Floats:
        """Return the (S, A) estimated values, which are −∞ for a pair never tried."""
        return self.model.q_values()

    def h(self) -> Floats:
        """Return the estimated bias, or values, in the user's units."""
        return np.nan_to_num(self.q_values().max(axis=1), neginf=0)

    def best_actions(self) -> NDArray[Any]:
        """Return the action that looks best in each state, or else its first allowed one."""
        q = self.q_values()
        return np.where(q.max(axis=1) > -np.inf, q.argmax(axis=1), self.problem.mask.argmax(axis=1))

    def policy(self) -> Floats:
        """Return the output, as (S, A) probabilities."""
        policy = np.zeros(self.problem.mask.shape)
        policy[np.arange(len(policy)), self.best_actions()] = 1
        return policy

    def visits(self) -> NDArray[np.int64]:
        """Return the (S, A) numbers of samples."""
        return self.model.visits + self.held_out

    def xi(self) -> Floats:
        """Return the distribution over states that guides the sampling."""
        return normalised(self.problem.mask.sum(axis=1))

    def pi(self) -> Floats:
        """Return the (S, A) distributions over actions that guide the sampling."""
        return normalised(self.problem.mask)

    def mu(self) -> Floats:
        """Return the (S, A) dual variable whose duality gap is reported."""
        return self.xi()[:, None] * self.policy()

    def attend_everywhere(self, everywhere: bool) -> None:
        """Aim at an h that is accurate in all states, as a certificate needs."""

    def with_discount(self, gamma: float) -> "Learner | None":
        """Carry on under a discount, after an unexpected termination; None means start afresh."""
        return None

    def follow(self, mask: NDArray[np.bool_], start: Floats) -> None:
        """Take on the states that have been met. Saved arrays with a row for each state follow."""
        n, changed = len(self.problem.mask), {}
        if len(mask) != n:
            own = {name: getattr(self, name) for name in ("held_out", *self.saves)}
            changed = {k: resized(x, len(mask)) for k, x in own.items() if np.shape(x)[:1] == (n,)}
        model = self.model.on(replace(self.problem, mask=mask, start=start))
        vars(self).update(changed, model=model)  # in one step, which Ctrl-C cannot split

    def saved(self) -> Arrays:
        """Return what a file must hold, beside the attributes of this class."""
        return {name: np.asarray(getattr(self, name)) for name in self.saves}

    @classmethod
    def restored(cls, problem: Problem, saved: Arrays) -> "Learner":
        """Rebuild a learner from what `saved` gave."""
        learner = cls(problem)
        vars(learner).update(as_values(saved))
        return learner
