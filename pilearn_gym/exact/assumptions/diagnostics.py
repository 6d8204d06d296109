"""Whether a model meets the paper's assumptions, and what its theorems would cost there."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from pilearn_gym.exact.assumptions.mixing import mixing_time, mixing_time_bound, trial_policies
from pilearn_gym.exact.assumptions.stationary_range import (
    Moves,
    always_irreducible,
    is_irreducible,
    period,
    tau_bounds,
    tau_of,
)
from pilearn_gym.exact.assumptions.theory import theorem_2_samples
from pilearn_gym.exact.chains import AnchoredChain, recurrent_classes
from pilearn_gym.exact.linear import ConvergenceError
from pilearn_gym.exact.solvers import solve
from pilearn_gym.mdp.model import TabularMDP, require_model

_MOST_SOLVED_TRANSITIONS = 3_000_000


class Bounds(NamedTuple):
    """A quantity lies from `lower` to `upper`."""

    lower: float
    upper: float

    @property
    def kind(self) -> Literal["exact", "bound", "unknown"]:
        """Whether the two agree, differ, or there is no finite upper bound."""
        if self.lower == self.upper:
            return "exact"
        return "bound" if self.upper < math.inf else "unknown"

    def __str__(self) -> str:
        if self.kind == "exact":
            return f"{self.upper:.4g} (exact)" if self.upper < math.inf else "infinite (exact)"
        if self.kind == "bound":
            return f"between {self.lower:.4g} and {self.upper:.4g} (bounds)"
        return f"unknown (at least {self.lower:.4g})"


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. None stands for unknown. Print it for a report.

    Attributes:
        restarted: the model terminates, so this describes the one that restarts instead.
        communicating: every state can reach every other under some policy.
        closed_classes: the number of sets of states that no policy can leave.
        ergodic: Assumption 1. Every policy's chain is irreducible and aperiodic.
        mixes: Assumption 2. Every policy has a finite mixing time.
        bias_span: max h* − min h*, in reward units.
    """

    n_states: int
    n_pairs: int
    reward_span: float
    restarted: bool
    communicating: bool
    closed_classes: int
    ergodic: bool | None
    mixes: bool | None
    tau_bounds: Bounds
    t_mix_bounds: Bounds
    bias_span: float | None

    @property
    def tau(self) -> float:
        """A τ that is safe to give the paper variant, or inf if none is known."""
        return self.tau_bounds.upper

    @property
    def t_mix(self) -> float:
        """A t_mix that is safe to give the paper variant, or inf if none is known."""
        return self.t_mix_bounds.upper

    @property
    def usual_epsilon(self) -> float:
        """A hundredth of the reward range."""
        return (self.reward_span or 1) / 100

    def samples(self, epsilon: float) -> Bounds:
        """Return the samples that Theorem 2 asks for, to come within `epsilon` reward units."""
        if not epsilon > 0:
            raise ValueError(f"epsilon must be a number above 0; got {epsilon!r}.")
        precision = epsilon / (self.reward_span or 1)
        ends = zip(self.tau_bounds, self.t_mix_bounds, strict=True)
        return Bounds(*(theorem_2_samples(*end, self.n_pairs, precision) for end in ends))

    def report(self, epsilon: float | None = None) -> str:
        """Return the findings as text. `epsilon` defaults to `usual_epsilon`."""
        epsilon = self.usual_epsilon if epsilon is None else epsilon
        verdict = {True: "holds", False: "fails", None: "unknown"}
        structure = "communicating" if self.communicating else "not communicating"
        rows = {
            "Model": f"{self.n_states:,} states, {self.n_pairs:,} pairs"
            + ", restarted where it terminates" * self.restarted,
            "Structure": f"{structure}, {self.closed_classes:,} closed class(es)",
            "Assumption 1 (ergodic)": verdict[self.ergodic],
            "Assumption 2 (mixing)": verdict[self.mixes],
            "tau": self.tau_bounds,
            "t_mix": self.t_mix_bounds,
            "Bias span": "unknown" if self.bias_span is None else f"{self.bias_span:.4g} (exact)",
            f"Theorem 2 samples, epsilon={epsilon:g}": self.samples(epsilon),
        }
        width = max(map(len, rows))
        lines = [f"{name:{width}}  {value}" for name, value in rows.items()]
        if self.ergodic is False:
            remedy = "a discount or mdp.mix_actions(weight)" if self.communicating else "a discount"
            lines.append(f"The paper variant needs {remedy} here. The default variant does not.")
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.report()


def diagnose(mdp: TabularMDP) -> Diagnosis:
    """Check the paper's two assumptions, and find or bound τ and t_mix.

    The work is limited, so a large model gets bounds, or "unknown", instead of a long wait.

    >>> diagnose(TabularMDP.from_arrays([[0.75, 0.25], [0.25, 0.75]], [0, 1])).t_mix_bounds
    Bounds(lower=1.0, upper=1.0)
    """
    require_model(mdp)
    if mdp.durations is not None:
        raise ValueError(
            "The paper's assumptions and theorems count steps, so diagnose cannot honour this "
            "model's durations. solve, evaluate and the default variant do."
        )
    restarted, mdp = mdp.terminates, mdp.continuing()
    moves = Moves(mdp)
    policies = list(trial_policies(moves))
    times = [mixing_time(moves.P[policy]) for policy in policies]
    t_mix = Bounds(max(time[0] for time in times), math.inf)
    if t_mix.lower < math.inf:
        only_one_policy = moves.actions.max() == 1
        upper = min(mixing_time_bound(moves), times[0][1] if only_one_policy else math.inf)
        t_mix = t_mix._replace(upper=upper)

    ergodic = t_mix.lower < math.inf and always_irreducible(moves)
    if ergodic and t_mix.upper == math.inf and not _always_aperiodic(moves, len(policies)):
        ergodic = None
    mixes = t_mix.lower < math.inf and (True if ergodic or t_mix.upper < math.inf else None)

    tau = Bounds(math.inf, math.inf)
    if ergodic is not False:
        tau = Bounds(*tau_bounds(mdp, moves))
        if tau.kind != "exact":
            tau = tau._replace(lower=min(max(tau.lower, _tau_seen(moves, policies[0])), tau.upper))
    closed_classes = int(recurrent_classes(moves.possible).max()) + 1
    return Diagnosis(
        n_states=mdp.n_states,
        n_pairs=moves.owner.size,
        reward_span=float(np.ptp(mdp.rewards)),
        restarted=restarted,
        communicating=is_irreducible(moves.possible),
        closed_classes=closed_classes,
        ergodic=ergodic,
        mixes=mixes,
        tau_bounds=tau,
        t_mix_bounds=t_mix,
        bias_span=_bias_span(mdp),
    )


def _always_aperiodic(moves: Moves, policies_tried: int) -> bool:
    """For a model whose policies are all irreducible, and whose trial policies were aperiodic."""
    tried_all = np.log(moves.actions).sum() <= math.log(policies_tried) + 1e-9
    shared = is_irreducible(moves.certain) and period(moves.certain) == 1
    return bool(tried_all or shared or moves.certain.diagonal().any())


def _tau_seen(moves: Moves, policy: np.ndarray) -> float:
    """The τ that one policy shows to be needed."""
    if moves.P.nnz > _MOST_SOLVED_TRANSITIONS / 10:
        return 1.0
    try:
        stationary = AnchoredChain(moves.P[policy]).stationary
    except ConvergenceError:
        return 1.0
    return min(tau_of(stationary.min(), stationary.max(), moves.n_states), 1e300)


def _bias_span(mdp: TabularMDP) -> float | None:
    if mdp.next_states.size > _MOST_SOLVED_TRANSITIONS:
        return None
    try:
        bias = solve(mdp).bias
    except ConvergenceError:
        return None
    return None if bias is None else float(np.ptp(bias))
