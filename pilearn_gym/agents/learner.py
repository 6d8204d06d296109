"""The learner, which proposes pairs and takes the answers, and its loop with an oracle."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import compiled_method, kernel
from pilearn_gym.agents.problem import Problem
from pilearn_gym.agents.records import Arrays, Floats, Records, normalised, records, resized
from pilearn_gym.agents.sketch.sketch import Sketch
from pilearn_gym.oracles.oracle import Batch, answer

__all__ = ["Floats", "Learner", "Problem", "Records", "normalised", "records"]

# propose(state, batch, count) writes up to `count` questions and returns how many. 0 asks for
# `Learner.replan`. update(state, batch, count) takes the answers to the first `count` of them.
propose = compiled_method("propose")
update = compiled_method("update")


class Learner:
    """The Python side of an update rule.

    `state` is a named tuple with compiled `propose` and `update` methods. Every learner has a
    sketch of what it has seen, on which its report and its walks along trajectories rest.
    """

    kind: ClassVar[str]  # its name in saved files
    kinds: ClassVar[dict[str, type["Learner"]]] = {}
    is_random: ClassVar[bool] = False  # whether its output mixes actions

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Learner.kinds[cls.kind] = cls

    def __init__(self, problem: Problem) -> None:
        self.problem, self.sketch = problem, Sketch(problem)

    @property
    def threads(self) -> int:
        """How many threads planning may use."""
        return self.sketch.threads

    @threads.setter
    def threads(self, count: int) -> None:
        self.sketch.threads = count

    @property
    def state(self) -> Any:
        """What the compiled loop works on."""
        raise NotImplementedError

    def replan(self) -> None:
        """Prepare the next round, when `propose` has nothing to ask."""
        raise NotImplementedError

    def saved(self) -> Arrays:
        """Return, under names of its own choosing, all that it knows beside the sketch."""
        raise NotImplementedError

    def restore(self, saved: Arrays) -> None:
        """Take back what `saved` gave."""
        raise NotImplementedError

    @classmethod
    def restored(cls, problem: Problem, saved: Arrays) -> "Learner":
        """Rebuild a saved learner."""
        learner = cls(problem)
        learner.restore(saved)
        return learner

    def leave_rounds(self) -> None:
        """Drop the round under way, since the samples now come along trajectories."""
        self.state.plan.abandon()

    def take(self, steps: Sequence[Any]) -> None:
        """Learn from steps of a trajectory, which the sketch has had already."""

    def resize(self, mask: NDArray[np.bool_]) -> None:
        """Take on a mask that has room for more states, or fewer that were never met."""
        problem = self.problem
        problem.start, problem.visits = (
            resized(x, len(mask)) for x in (problem.start, problem.visits)
        )
        problem.mask = mask
        self.sketch.follow_problem()

    def with_discount(self, gamma: float) -> "Learner | None":
        """Carry on under a discount, after an unexpected termination; None means start afresh."""
        return None

    def attend_everywhere(self, everywhere: bool) -> None:
        """Aim at an h that is accurate in all states, not only in those that matter."""

    def best_actions(self) -> NDArray[Any]:
        """Return the action that looks best in each state."""
        raise NotImplementedError

    def policy(self) -> Floats:
        """Return the output, as (S, A) probabilities."""
        policy = np.zeros(self.problem.mask.shape)
        policy[np.arange(len(policy)), self.best_actions()] = 1
        return policy

    def h(self) -> Floats:
        """Return the estimated bias, or values, in the user's units."""
        raise NotImplementedError

    def q_values(self) -> Floats:
        """Return the (S, A) estimated values, which are −∞ for a pair never tried."""
        return self.sketch.q_values()

    def visits(self) -> NDArray[np.int64]:
        """Return the (S, A) numbers of samples."""
        return self.problem.visits.copy()

    def xi(self) -> Floats:
        """Return the distribution over states that guides the sampling."""
        return normalised(self.problem.mask.sum(axis=1))

    def pi(self) -> Floats:
        """Return the (S, A) distributions over actions that guide the sampling."""
        return normalised(self.problem.mask)

    def mu(self) -> Floats:
        """Return the (S, A) dual variable whose duality gap is reported."""
        return self.xi()[:, None] * self.policy()


@kernel
def run_compiled(state: Any, oracle: Any, batch: Batch, budget: int) -> None:
    """Draw up to `budget` samples without leaving compiled code."""
    while budget > 0:
        asked = propose(state, batch, min(budget, batch.states.size))
        answered = answer(oracle, batch, asked)
        update(state, batch, answered)
        budget = budget - answered if 0 < asked == answered else 0


@kernel
def propose_batch(state: Any, batch: Batch, count: int) -> int:
    """`propose`, for the Python loop."""
    return int(propose(state, batch, count))


@kernel
def update_batch(state: Any, batch: Batch, count: int) -> None:
    """`update`, for the Python loop."""
    update(state, batch, count)
