"""A problem on which agents are scored: exactly if it has a table, and else by simulation."""

import math
from typing import Any, NamedTuple

import numpy as np

from pilearn_gym._warnings import without_warnings
from pilearn_gym.agents.arrays import bars_actions
from pilearn_gym.agents.guarantees.estimate import Evaluation
from pilearn_gym.agents.guarantees.playing import Chooser
from pilearn_gym.agents.pi_learning import PiLearningAgent
from pilearn_gym.envs.description import Env
from pilearn_gym.exact.assumptions.diagnostics import diagnose
from pilearn_gym.exact.solvers import GapScale, as_policy, evaluate
from pilearn_gym.experiments.source import LARGE_TABLE, EnvSource, table_of
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.mdp.objective import resolve_gamma

_STAND_INS = {"tau": 100.0, "t_mix": 10.0}
_SCOUTING_SAMPLES = 5000


class Score(NamedTuple):
    """A policy's value. With a table the interval has no width; without one there is no gap."""

    value: float
    lower: float
    upper: float
    gap: float | None


def paper_constants(
    mdp: TabularMDP | None,
    gamma: float | None,
    tau: float | None = None,
    t_mix: float | None = None,
) -> tuple[dict[str, Any], str | None]:
    """Return τ and t_mix for the paper variant, and a line that says where they come from."""
    constants, origins = {"tau": tau, "t_mix": t_mix}, []
    mdp = None if mdp and mdp.durations is not None else mdp  # the theory has no durations
    if (gamma is not None and gamma < 1) or (mdp and mdp.terminates) or None not in (tau, t_mix):
        return constants, None
    diagnosis = mdp and diagnose(mdp)
    found = {name: given or getattr(diagnosis, name, math.inf) for name, given in constants.items()}
    for name, given in constants.items():
        # One true constant is of no use without the other, and may be astronomical.
        stands_in = given is None and math.inf in found.values()
        stands_in &= found[name] > _STAND_INS[name]
        constants[name] = _STAND_INS[name] if stands_in else found[name]
        origin = "a stand-in, no guarantee" if stands_in else "given" if given else "worked out"
        origins.append(f"{name}={constants[name]:.4g} ({origin})")
    return constants, f"The paper variant uses {' and '.join(origins)}."


class Task:
    """Makes fresh envs, and scores policies by one objective for all agents.

    Attributes:
        is_listed: whether all states and their masks are known, so that a policy can be an array.
    """

    def __init__(self, source: Any, gamma: float | None) -> None:
        self._source = EnvSource(source)
        env = self.make_env()
        self.name = env.spec.id if env.spec else type(env.unwrapped).__name__
        self.mdp = table_of(env)
        self.has_large_table = getattr(env.unwrapped, "n_transitions", 0) > LARGE_TABLE
        if self.mdp:
            self.gamma, self._mask = resolve_gamma(gamma, self.mdp.terminates), self.mdp.mask
            self.timed, self.is_listed = self.mdp.durations is not None, True
        else:
            with without_warnings():  # for its masks, and whether it ends
                scout = PiLearningAgent(gamma=gamma, seed=0)
                scout.learn(env, _SCOUTING_SAMPLES, progress_bar=False)
            problem = scout._trained().problem
            self.gamma, self._mask, self.timed = problem.gamma, problem.mask, problem.timed
            assert scout._state.codecs is not None
            knows_masks = self._mask.any(axis=1).all() or not bars_actions(self._mask)
            self.is_listed = bool(knows_masks) and not scout._state.codecs[0].grows
        self.masks_actions = bars_actions(self._mask)
        self.scale = GapScale(self.mdp, self.gamma) if self.mdp else None

    def make_env(self) -> Env:
        """Return an env that no other run uses."""
        return self._source.make()

    def as_played(self, policy: Any) -> Any:
        """Put each state's first allowed action in place of masked ones, as the envs do."""
        if isinstance(policy, Chooser):
            return policy
        mask = self._mask | ~self._mask.any(axis=1, keepdims=True)
        probabilities = as_policy(policy, np.ones_like(mask))
        if probabilities.ndim == 1:
            probabilities = probabilities[:, None] == np.arange(mask.shape[1])
        played = probabilities * mask.astype(float)
        played[np.arange(len(mask)), mask.argmax(axis=1)] += (probabilities * ~mask).sum(axis=1)
        return played

    def score(self, policy: Any, seed: int) -> Score:
        """Return a policy's exact value, or a simulated one with its 95% interval."""
        if self.mdp and self.scale:
            value = evaluate(self.mdp, policy, self.gamma).value
            return Score(value, value, value, self.scale.gap(value))
        with without_warnings():
            estimate = Evaluation(self.make_env(), policy, seed).objective(self.gamma)
        return Score(estimate.value, estimate.lower, estimate.upper, None)
