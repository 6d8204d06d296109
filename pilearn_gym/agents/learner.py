"""The learner, which proposes pairs and takes the answers, and its loop with an oracle."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numba
import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import cached, compiled_method, kernel
from pilearn_gym.oracles.oracle import Batch, answer

Floats = NDArray[np.float64]
Records = NDArray[Any]  # a structured array; one with a single element holds a kernel's scalars

# propose(state, batch, count) writes up to `count` questions and returns how many. 0 asks for
# `Learner.replan`. update(state, batch, count) takes the answers to the first `count` of them.
propose = compiled_method("propose")
update = compiled_method("update")


@dataclass
class Problem:
    """What a learner is told beforehand. `gamma` is None for average reward."""

    mask: NDArray[np.bool_]
    start: Floats
    gamma: float | None

    @property
    def discount(self) -> float:
        """The factor on the next state's value: gamma, or 1 for average reward."""
        return 1.0 if self.gamma is None else self.gamma


class Learner:
    """The Python side of an update rule.

    `state` is a named tuple with compiled `propose` and `update` methods. With `problem`, and the
    `notes` that Python keeps between rounds, it is all that a learner knows and all that is saved.
    """

    kind: ClassVar[str]  # its name in saved files
    kinds: ClassVar[dict[str, type["Learner"]]] = {}
    is_random: ClassVar[bool] = False  # whether its output mixes actions
    state_type: ClassVar[Any]
    state: Any

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Learner.kinds[cls.kind] = cls

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.notes: dict[str, NDArray[Any]] = {}

    @classmethod
    def restore(cls, problem: Problem, state: Any, notes: dict[str, NDArray[Any]]) -> "Learner":
        """Rebuild a saved learner."""
        learner = cls.__new__(cls)
        learner.problem, learner.state, learner.notes = problem, state, notes
        return learner

    def replan(self) -> None:
        """Prepare the next round, when `propose` has nothing to ask."""
        raise NotImplementedError

    def before_step(self) -> tuple[Floats, float]:
        """Get ready for a trajectory's next step. Return (S, A) scores and their temperature."""
        raise NotImplementedError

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
        """Return the estimated bias, or discounted values, in the user's units."""
        raise NotImplementedError

    def xi(self) -> Floats:
        """Return the distribution over states that guides the sampling."""
        return normalised(self.problem.mask.sum(axis=1))

    def pi(self) -> Floats:
        """Return the (S, A) distributions over actions that guide the sampling."""
        return normalised(self.problem.mask)

    def mu(self) -> Floats:
        """Return the (S, A) dual variable whose duality gap is reported."""
        return self.xi()[:, None] * self.policy()


def normalised(weights: NDArray[Any]) -> Floats:
    """Scale the last axis to sum to 1. Where there is no weight, the first entry takes it all."""
    weights = weights.astype(np.float64)
    weights[..., 0] += weights.sum(axis=-1) == 0
    return weights / weights.sum(axis=-1, keepdims=True)


def best_tried(values: Floats, tried: NDArray[Any], mask: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Return each state's best action among those tried, or else its first allowed one."""
    best = np.where(tried, values, -np.inf).argmax(axis=1)
    return np.where(tried.any(axis=1), best, mask.argmax(axis=1))


def records(shape: Any, **fields: str) -> Records:
    """Return a zeroed structured array, given each field's type."""
    return np.zeros(shape, list(fields.items()))


@cached
@numba.njit(nogil=True, no_cfunc_wrapper=True)  # counts references, or it would leak a Generator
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
