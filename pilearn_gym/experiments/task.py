"""A problem on which agents are scored: exactly if it has a table, and else by simulation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compat import without_warnings
from pilearn_gym.agents.guarantees.estimate import estimate_value
from pilearn_gym.agents.pi_learning import PiLearningAgent
from pilearn_gym.envs.env_table import Env
from pilearn_gym.envs.masks import mask_reader
from pilearn_gym.envs.spaces import Codec, codecs_of
from pilearn_gym.exact.assumptions.diagnostics import diagnose
from pilearn_gym.exact.solvers import GapScale, as_policy, evaluate
from pilearn_gym.experiments.source import LARGE_TABLE, EnvSource, table_of
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.mdp.objective import resolve_gamma

_STAND_INS = {"tau": 100.0, "t_mix": 10.0}
_SCOUTING_SAMPLES = 5000

# Where states are numbered as they are met, no array can hold a policy for all of them. It is then
# a function of a numbering, a state's number in it and the allowed actions.
Chooser = Callable[[Codec, int, NDArray[np.bool_]], int]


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
    """Makes fresh envs, and scores policies by one objective for all agents."""

    def __init__(self, source: Any, gamma: float | None) -> None:
        self._source = EnvSource(source)
        env = self.make_env()
        self.name = env.spec.id if env.spec else type(env.unwrapped).__name__
        self.mdp, self.states_grow = table_of(env), codecs_of(env)[0].grows
        self.has_large_table = getattr(env.unwrapped, "n_transitions", 0) > LARGE_TABLE
        if self.mdp:
            self.gamma, self._mask = resolve_gamma(gamma, self.mdp.terminates), self.mdp.mask
        else:
            with without_warnings():  # for its masks, and whether it ends
                scout = PiLearningAgent(gamma=gamma, seed=0)
                scout.learn(env, _SCOUTING_SAMPLES, progress_bar=False)
            self.gamma, self._mask = scout.gamma, scout._trained().problem.mask
        self.bars_actions = bool((self._mask.any(axis=1) & ~self._mask.all(axis=1)).any())
        self.scale = GapScale(self.mdp, self.gamma) if self.mdp else None

    def make_env(self) -> Env:
        """Return an env that no other run uses."""
        return self._source.make()

    def as_played(self, policy: Any) -> Any:
        """Put each state's first allowed action in place of barred ones, as the envs do."""
        if callable(policy):
            return policy
        mask = self._mask | ~self._mask.any(axis=1, keepdims=True)
        chances = as_policy(policy, np.ones_like(mask))
        if chances.ndim == 1:
            chances = chances[:, None] == np.arange(mask.shape[1])
        played = chances * mask.astype(float)
        played[np.arange(len(mask)), mask.argmax(axis=1)] += (chances * ~mask).sum(axis=1)
        return played

    def score(self, policy: Any, seed: int) -> Score:
        """Return a policy's exact value, or a simulated one with its 95% interval."""
        if self.mdp and self.scale:
            value = evaluate(self.mdp, policy, self.gamma).value
            return Score(value, value, value, self.scale.gap(value))
        env = self.make_env()
        if callable(policy):
            env, policy = _Played(env, policy), [0]
        with without_warnings():
            estimate = estimate_value(env, policy, gamma=self.gamma, seed=seed)
        return Score(estimate.value, estimate.lower, estimate.upper, None)


class _Played(gym.Wrapper[Any, Any, Any, Any]):
    """An env with its policy built in, which leaves one state and one action to be seen."""

    def __init__(self, env: Env, choose: Chooser) -> None:
        super().__init__(env)
        self._states, self._actions = codecs_of(env)
        self._number, self._choose = self._states.quick_encoder(), choose
        self._choices: dict[int, Any] = {}
        self.observation_space = self.action_space = gym.spaces.Discrete(1)

    def action_masks(self) -> list[bool]:
        return [True]

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        self._seen = self.env.reset(seed=seed)
        self._read_mask = mask_reader(self.env, self._seen[1], self._actions)
        return 0, {}

    def step(self, action: Any) -> tuple[int, Any, bool, bool, dict[str, Any]]:
        if (state := self._number(self._seen[0])) not in self._choices:
            mask = self._read_mask(*self._seen) if self._read_mask else None
            mask = np.ones(self._actions.size, bool) if mask is None else mask
            choice = self._choose(self._states, state, mask)
            self._choices[state] = self._actions.decode(choice if mask[choice] else mask.argmax())
        observation, reward, terminated, truncated, info = self.env.step(self._choices[state])
        self._seen = observation, info
        return 0, reward, terminated, truncated, {}
