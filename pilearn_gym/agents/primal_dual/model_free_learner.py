"""Setting up the model-free variant for a problem, and reading its output."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._random import new_stream
from pilearn_gym.agents import sum_tree
from pilearn_gym.agents.arrays import Arrays, normalised, records, resized
from pilearn_gym.agents.budget import Request
from pilearn_gym.agents.empirical.counts import SLOTS
from pilearn_gym.agents.learner import Floats, Learner, Problem, Round
from pilearn_gym.agents.primal_dual.averaging import Averages
from pilearn_gym.agents.primal_dual.model_free import ModelFree, discount, open_states
from pilearn_gym.agents.primal_dual.paper import PrimalDualLearner
from pilearn_gym.agents.run import Method
from pilearn_gym.oracles.oracle import Oracle

_SAVED = "xi", "pi", "h", "pairs", "states", "run", "stream"


class ModelFreeLearner(PrimalDualLearner):
    """Holds the variables of `ModelFree`, with a row for each state that has been numbered."""

    kind = "model-free"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        n_states, n_actions = problem.mask.shape
        counts = dict.fromkeys(("samples", "states", "pairs", "cursor"), "i8")
        self.rule = ModelFree(
            gamma=problem.discount,
            mask=problem.mask,
            xi=np.zeros(2 * n_states),
            pi=np.zeros((n_states, 2 * n_actions)),
            h=np.zeros(n_states),
            averages=Averages.of(n_states, n_actions),
            pairs=np.zeros((problem.mask.size, 2), np.uint32),
            states=records(n_states, samples="f8", variance="f8", mean_h="f8", actions="i8"),
            run=records(1, **counts, origin="f8", gain="f8", mean_gain="f8", ended="i8"),
            stream=np.zeros(1, np.uint64),
        )
        open_states(self.rule)
        self.round = Round(np.array([SLOTS * problem.mask.sum()]))

    def follow(self, mask: NDArray[np.bool_], start: Floats) -> None:
        """Take on the states that have been met."""
        rule, n, (banked, rows, run) = self.rule, len(mask), self.rule.averages
        rule = rule._replace(
            mask=mask,
            xi=sum_tree.build(resized(sum_tree.leaves(rule.xi), n)),
            averages=Averages(resized(banked, n), resized(rows, n), run),
            pairs=resized(rule.pairs, mask.size),
            run=rule.run.copy(),
            **{name: resized(getattr(rule, name), n) for name in ("pi", "h", "states")},
        )
        open_states(rule)
        super().follow(mask, start)
        self.rule = rule

    def saved(self) -> Arrays:
        """Return the variables that the problem does not give."""
        own = {name: getattr(self.rule, name) for name in _SAVED}
        return own | {f"averages.{name}": x for name, x in self.rule.averages._asdict().items()}

    @classmethod
    def restored(cls, problem: Problem, saved: Arrays) -> "ModelFreeLearner":
        """Rebuild a saved learner."""
        learner, own = cls(problem), {name: saved[name] for name in _SAVED}
        averages = Averages(*(saved[f"averages.{name}"] for name in Averages._fields))
        learner.rule = learner.rule._replace(averages=averages, **own)
        return learner

    def best_actions(self) -> NDArray[Any]:
        """Return the likeliest actions of the averaged π."""
        total = self.rule.averages.sums(self.rule.xi, self.rule.pi)[0]
        return np.where(self.problem.mask, total, -np.inf).argmax(axis=1)

    def h(self) -> Floats:
        """Return the averaged values, or the bias with mean 0 under ξ."""
        rule, run, h = self.rule, self.rule.run[0], self.rule.states["mean_h"]
        if self.problem.gamma is None:
            return h - self.xi() @ h
        gamma = rule.gamma if rule.gamma < 1 else getattr(discount, "py_func", discount)(rule)
        return h + (run.origin + run.mean_gain) / (1 - gamma)

    def xi(self) -> Floats:
        """Return ξ."""
        return normalised(sum_tree.leaves(self.rule.xi))

    def pi(self) -> Floats:
        """Return the latest π."""
        return normalised(sum_tree.leaves(self.rule.pi))


class ModelFreeMethod(Method):
    """Seeds a new learner's own draws of states and actions."""

    def start(
        self, learner: Learner | None, problem: Problem, oracle: Oracle, request: Request, rng: Any
    ) -> tuple[Learner, int]:
        """Return the learner to go on with, and its budget, or refuse the call."""
        started, budget = super().start(learner, problem, oracle, request, rng)
        if started is not learner:
            started.rule.stream[:] = new_stream(rng)
        return started, budget
