"""The plug-in method: count the transitions, and solve the counted model."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.counts import Counts
from pilearn_gym.agents.learner import Floats, Learner, Problem, normalised
from pilearn_gym.agents.plan import GOLDEN, Plan, apportion
from pilearn_gym.envs.oracle import Oracle
from pilearn_gym.mdp.linear import ConvergenceError, LeakySystem
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.mdp.solvers import shortfalls_of, solve

GROWTH = 1.2  # the samples grow by this factor between solves
PASS_SHARE = 0.02  # a pass over the pairs is short, so that a run can end anywhere
FIRST_SWEEPS = 4
UNIFORM_SHARE = 0.15
MASS_POWER = 0.7
NOISE_POWER = 0.4
SHARPNESS = 0.8
BEST_SHARE = 0.2
VARIANCE_FLOOR = 0.05
RESTART, UNIFORM_RESTART = 0.003, 0.2

_NEARLY_AVERAGE = 1 - 1e-6


class Fit(NamedTuple):
    """The counted model's solution, and (S, A) statistics for choosing the next samples."""

    model: TabularMDP
    best: NDArray[np.int64]
    h: Floats
    counts: Floats
    shortfalls: Floats
    variances: Floats  # of r + γhⱼ


class ModelLearner(Learner):
    """Samples in proportion to `notes["shares"]`, and solves its counts when asked for a policy."""

    kind, state_type = "model", Counts
    _fitted: tuple[Any, Fit] | None = None

    def __init__(self, problem: Problem, adaptive: bool) -> None:
        super().__init__(problem)
        self.state = Counts.of(problem.mask)
        self.notes = {
            "adaptive": np.array(adaptive),
            "shares": np.ones(problem.mask.shape),
            "solve_at": np.array(FIRST_SWEEPS * problem.mask.sum()),
        }

    def replan(self) -> None:
        """Make room, or plan the next pass."""
        if self.state.is_full():
            self.state = self.state.grown()
            return
        mask, samples = self.problem.mask, int(self.state.run["samples"][0])
        pairs = int(mask.sum())
        quotas = mask * max(1, int(PASS_SHARE * samples / pairs))
        if self.notes["adaptive"]:
            self._reweigh_if_due()
            total = max(pairs // 4, math.ceil(PASS_SHARE * samples), 1)
            if samples >= FIRST_SWEEPS * pairs:
                quotas = apportion(self.notes["shares"] * mask, total, samples * GOLDEN % 1)
        self.state = self.state._replace(plan=Plan.of(quotas))

    def before_step(self) -> tuple[Floats, float]:
        """Make room, and follow the shares."""
        self.state.plan.abandon()
        if self.state.is_full():
            self.state = self.state.grown()
        if self._reweigh_if_due() or "scores" not in self.notes:
            self.notes["scores"] = np.log(self.notes["shares"] + 1e-300) * self.notes["adaptive"]
        return self.notes["scores"], 1.0

    def with_discount(self, gamma: float) -> Learner:
        """Keep the counts, which do not depend on the objective."""
        self.problem.gamma = gamma
        return self

    def best_actions(self) -> NDArray[Any]:
        """Return the counted model's optimal policy."""
        return self._fit().best

    def h(self) -> Floats:
        """Return the counted model's bias, or discounted values."""
        return self._fit().h.copy()

    def xi(self) -> Floats:
        """Return the share of the next samples that goes to each state."""
        return normalised((self.notes["shares"] * self.problem.mask).sum(axis=1))

    def pi(self) -> Floats:
        """Return how each state's samples are split among its actions."""
        return normalised(self.notes["shares"] * self.problem.mask)

    def attend_everywhere(self, everywhere: bool) -> None:
        """Aim at an h that is accurate in all states, not only in those that matter."""
        self.notes["everywhere"] = np.array(everywhere)

    def _reweigh_if_due(self) -> bool:
        samples = self.state.run["samples"][0]
        due = self.notes["adaptive"] and samples >= self.notes["solve_at"]
        if due:
            shares = _shares(self._fit(), self.problem, bool(self.notes.get("everywhere", False)))
            self.notes |= {"shares": shares, "solve_at": np.array(int(GROWTH * samples) + 1)}
        return bool(due)

    def _fit(self) -> Fit:
        key = int(self.state.run["samples"][0]), self.problem.gamma, int(self.problem.mask.sum())
        if self._fitted is None or self._fitted[0] != key:
            self._fitted = key, _fit(self.state, self.problem)
        return self._fitted[1]


def _fit(state: Counts, problem: Problem) -> Fit:
    shape, gamma = problem.mask.shape, problem.gamma
    pairs, successors, ends, seen, rewards, reward_variances = state.columns()

    def per_pair(values: Floats) -> Floats:
        return np.bincount(pairs, values, problem.mask.size).reshape(shape)  # type: ignore[return-value]

    counts = per_pair(seen)
    chances = seen / counts.ravel()[pairs]
    # A state with no sample yet stays where it is, for the least reward that was seen.
    idle = np.flatnonzero(~counts.any(axis=1))
    fillers = idle, problem.mask[idle].argmax(axis=1), idle, 1, min(rewards, default=0), False
    *columns, terminated = (
        np.concatenate([column, np.broadcast_to(filler, idle.size)])
        for column, filler in zip(
            (*np.divmod(pairs, shape[1]), successors, chances, rewards, ends), fillers, strict=True
        )
    )
    model = TabularMDP.from_transitions(
        *columns, terminated=terminated, state_labels=range(shape[0]), action_labels=range(shape[1])
    )
    try:
        solution = solve(model, gamma)
    except ConvergenceError:
        solution = solve(model, _NEARLY_AVERAGE)
    h = solution.state_values if solution.bias is None else solution.bias
    targets = rewards + problem.discount * h[successors] * ~ends
    deviations = targets - per_pair(chances * targets).ravel()[pairs]
    variances = per_pair(chances * (deviations**2 + reward_variances))
    return Fit(model, solution.policy, h, counts, shortfalls_of(model, solution), variances)


def _shares(fit: Fit, problem: Problem, everywhere: bool) -> Floats:
    """Favour pairs by the policy's mass on their state, their variance and nearness to a tie."""
    mask, n_states = problem.mask, len(problem.mask)
    chosen = np.arange(n_states), fit.best
    restart = min(1, 1 - problem.discount + RESTART)
    moves = (1 - restart) * fit.model.transition_matrix()[np.ravel_multi_index(chosen, mask.shape)]
    origin = (1 - UNIFORM_RESTART) * problem.start + UNIFORM_RESTART / n_states
    visits = LeakySystem(sparse.csr_array(moves), 1 - moves.sum(axis=1)).solve(
        origin, transposed=True
    )
    mass = normalised(np.maximum(visits, 0) + everywhere * visits.sum())

    noise = fit.variances + VARIANCE_FLOOR * (mass @ fit.variances[chosen]) + 1e-290
    errors = noise / np.maximum(fit.counts, 1)
    rivals = np.exp(
        -SHARPNESS * np.maximum(fit.shortfalls, 0) / np.sqrt(errors + errors[chosen][:, None])
    )
    rivals *= mask
    rivals[chosen] = 0
    rivals[chosen] = BEST_SHARE + np.sqrt((rivals**2).sum(axis=1))
    shares = mass[:, None] ** MASS_POWER * rivals * noise**NOISE_POWER * mask
    return (1 - UNIFORM_SHARE) * shares / shares.sum() + UNIFORM_SHARE / mask.sum()  # type: ignore[no-any-return]


class ModelBasedAgent(Agent):
    """Counts transitions and solves the counted model. It needs the fewest samples of all agents.

    Args:
        sampling: "adaptive" sends samples to the pairs that could change the policy. "uniform"
            samples all pairs alike: the model-based row of the paper's Table 1.
        gamma, reward_range, seed: as for `PiLearningAgent`.
    """

    def __init__(
        self,
        *,
        sampling: Literal["adaptive", "uniform"] = "adaptive",
        gamma: float | None = None,
        reward_range: tuple[float, float] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(gamma=gamma, reward_range=reward_range, seed=seed)
        if sampling not in ("adaptive", "uniform"):
            raise ValueError(f"sampling must be 'adaptive' or 'uniform'; got {sampling!r}.")
        self.sampling = self._settings["sampling"] = sampling

    def _new_learner(self, problem: Problem, oracle: Oracle) -> Learner:
        return ModelLearner(problem, adaptive=self.sampling == "adaptive")
