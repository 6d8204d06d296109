"""Setting up Algorithm 1 for a problem (steps 1 to 4), and reading its output (step 15)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._random import Stream
from pilearn_gym.agents import sum_tree
from pilearn_gym.agents.arrays import Arrays, as_values, normalised
from pilearn_gym.agents.budget import known_rewards
from pilearn_gym.agents.empirical.counts import MOST_WEIGHT, SLOTS
from pilearn_gym.agents.learner import Floats, Learner, Problem, Round
from pilearn_gym.agents.primal_dual.algorithm1 import Algorithm1
from pilearn_gym.agents.primal_dual.averaging import Averages
from pilearn_gym.exact.assumptions.theory import log_pairs, theorem_2_samples
from pilearn_gym.oracles.oracle import Oracle


@dataclass(frozen=True)
class PaperSetup:
    """What Algorithm 1 assumes of the chain that it runs on, and any step sizes of the user's."""

    t_mix: float
    tau: float
    reward_range: tuple[float, float]
    may_terminate: bool
    alpha: float | None = None
    beta: float | None = None

    @classmethod
    def of(
        cls,
        oracle: Oracle,
        gamma: float | None,
        t_mix: float | None,
        tau: float | None,
        alpha: float | None,
        beta: float | None,
    ) -> "PaperSetup":
        """Fill in what a discount implies, or say what is missing."""
        if gamma == 1:
            raise ValueError(
                "variant='paper' cannot learn the total reward: its chain must restart. Give a "
                "gamma below 1, or use the default variant."
            )
        if gamma is not None:
            # The chain that restarts uniformly forgets at rate γ, and gives each state (1 − γ)/S.
            restarts_in = max(1, math.ceil(math.log(4) / -math.log(gamma))) if gamma else 1
            t_mix = restarts_in if t_mix in (None, math.inf) else t_mix
            tau = (1 - gamma) ** -2 if tau in (None, math.inf) else tau
        if t_mix is None or tau is None or math.inf in (t_mix, tau):
            raise ValueError(
                "For average reward, variant='paper' needs finite t_mix and tau. Find them with "
                "diagnose(mdp), give a discount (gamma), or use the default variant, which needs "
                "neither."
            )
        if oracle.mask_grows:
            raise ValueError(
                "variant='paper' must know every state's allowed actions beforehand. Give the env "
                "an action_masks() method."
            )
        may_terminate = gamma is not None and oracle.terminates is not False
        rewards = known_rewards(oracle, may_terminate)
        return cls(float(t_mix), float(tau), rewards, may_terminate, alpha, beta)

    @property
    def reward_span(self) -> float:
        """The width of the reward range, or 1 if all rewards are equal."""
        return self.reward_range[1] - self.reward_range[0] or 1.0

    def samples_for(self, problem: Problem, epsilon: float) -> float:
        """Return Theorem 2's T for a precision in the user's units."""
        n_states = int(problem.live.sum()) + self.may_terminate
        n_pairs = int(problem.mask.sum()) + self.may_terminate
        ratio, precision = self.tau, epsilon / self.reward_span
        if problem.gamma is not None:
            # τ stands for how far a policy's occupancy can exceed ξ's floor. Here it can reach 1.
            ratio, precision = math.sqrt(self.tau) * n_states, precision * (1 - problem.gamma)
        return theorem_2_samples(ratio, self.t_mix, n_pairs, precision)


def _beta(SA: int, T: int, t_mix: float) -> float:
    return math.sqrt(log_pairs(SA) / (2 * SA * max(T, 1))) / t_mix


class PrimalDualLearner(Learner):
    """A learner whose `rule` chooses each pair from the last transition."""

    follows_trajectories = False

    def plan(self) -> Round:
        """Return how many steps to take before the shadow model is looked after."""
        visits = self.model.visits
        return Round(np.array([1 + int(visits.sum() * min(3, MOST_WEIGHT / max(visits.max(), 1)))]))


class PaperLearner(PrimalDualLearner):
    """Algorithm 1, with step sizes fixed for a run of T samples."""

    kind = "paper"
    is_random = True

    def __init__(self, problem: Problem, setup: PaperSetup, T: int, stream: Stream) -> None:
        super().__init__(problem)
        terminal_row = setup.may_terminate * np.eye(1, problem.mask.shape[1])
        allowed = np.vstack([problem.mask, terminal_row])
        live = allowed.any(axis=1).astype(float)
        S, SA, t_mix = live.sum(), int(allowed.sum()), setup.t_mix
        beta = _beta(SA, T, t_mix)
        floor = 1 / (math.sqrt(setup.tau) * S)
        self.rule = Algorithm1(
            alpha=setup.alpha or float(S * t_mix**2 * beta),
            beta=setup.beta or beta,
            t_mix=t_mix,
            floor_odds=float(floor / (1 - floor)) if S > 1 else 0.0,
            xi=sum_tree.build(live),
            pi=sum_tree.build(allowed),
            h=np.zeros(live.size),
            averages=Averages.of(*allowed.shape),
            stream=stream,
            lowest_reward=setup.reward_range[0],
            reward_span=setup.reward_span,
            restart=1 - problem.discount,
            restart_states=sum_tree.build(live if problem.gamma is not None else live[:1]),
            terminal=live.size - 1,
        )
        self.round = Round(np.array([SLOTS * SA]))

    def saved(self) -> Arrays:
        """Return the variables of Algorithm 1."""
        variables = self.rule._asdict() | self.rule.averages._asdict()
        return {name: np.asarray(x) for name, x in variables.items() if name != "averages"}

    @classmethod
    def restored(cls, problem: Problem, saved: Arrays) -> "PaperLearner":
        """Rebuild a saved learner, whose step sizes come from the file."""
        learner, found = cls.__new__(cls), as_values(saved)
        Learner.__init__(learner, problem)
        types = Averages.of(0, 0)._asdict()  # older files count the steps as integers
        found["averages"] = Averages(*(found[name].astype(x.dtype) for name, x in types.items()))
        learner.rule = Algorithm1(*(found[name] for name in Algorithm1._fields))
        return learner

    def check_fits(self, setup: PaperSetup) -> None:
        """Refuse to go on with an env that breaks what the first `learn` assumed."""
        low, high = self.rule.lowest_reward, self.rule.lowest_reward + self.rule.reward_span
        slack = 1e-9 * self.rule.reward_span
        if setup.reward_range[0] < low - slack or setup.reward_range[1] > high + slack:
            raise ValueError(
                f"The first learn fixed the reward range at {(low, high)}, but this env's is "
                f"{setup.reward_range}. Use a new agent."
            )

    def has_steps_for(self, T: int) -> bool:
        """Whether the step sizes are those of a run of T samples."""
        n_pairs = np.count_nonzero(sum_tree.leaves(self.rule.pi)[-1]) + self.problem.mask.sum()
        return math.isclose(self.rule.beta, _beta(int(n_pairs), T, self.rule.t_mix))

    def policy(self) -> Floats:
        """Return the mean of π over all steps: a random policy."""
        total = self.rule.averages.sums(self.rule.xi, self.rule.pi)[0][:-1]
        return normalised(total) if total.any() else self.pi()

    def best_actions(self) -> NDArray[Any]:
        """Return the output's likeliest actions, which can be far worse than the output."""
        return self.policy().argmax(axis=1)

    def h(self) -> Floats:
        """Return h in the user's units."""
        return self.rule.h[:-1] * self.rule.reward_span

    def xi(self) -> Floats:
        """Return ξ."""
        return normalised(sum_tree.leaves(self.rule.xi)[:-1])

    def pi(self) -> Floats:
        """Return the latest π."""
        return normalised(sum_tree.leaves(self.rule.pi)[:-1])

    def mu(self) -> Floats:
        """Return the mean of μ over all steps, of which Theorem 1 speaks."""
        total = self.rule.averages.sums(self.rule.xi, self.rule.pi)[1]
        return total[:-1] / total.sum() if total.any() else self.xi()[:, None] * self.pi()
