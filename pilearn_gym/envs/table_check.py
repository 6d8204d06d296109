"""Checking by experiment that a table which an env ships is what the env really does."""

import dataclasses
import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.masks import mask_reader
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.envs.traits import Env
from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.model import TabularMDP

_LEAST_STEPS, _STEPS_A_PAIR = 20_000, 30
_RESETS = 500
_REPLAN, _LOOKAHEAD = 100, 0.95
_CONVICTED = math.log(1e6)  # a true table is refused about once in a million checks

Outcome = tuple[int, float, bool]


class TableCheck:
    """Plays real episodes, steered by the table to the pairs least tried, and compares.

    Attributes:
        steps: the steps taken so far.
        untried: the reachable pairs that no step has tried.
        start_is_exact: False if the env starts at random and does not say how.
    """

    def __init__(self, env: Env, table: TabularMDP, rng: np.random.Generator) -> None:
        self._env, self._table, self._rng = env, table, rng
        self._states = Codec.of(env.observation_space, "observation")
        self._actions = Codec.of(env.action_space, "action")
        if table.mask.shape != (self._states.size, self._actions.size):
            raise ModelError("The env's table does not have the shape of its spaces.")
        self._number_of, self._action_of = (
            self._states.quick_encoder(),
            self._actions.quick_decoder(),
        )
        self._tries = np.zeros(table.mask.shape, np.int64)
        self._listed: dict[tuple[int, int], dict[Outcome, float]] = {}
        self._seen: defaultdict[tuple[int, int], Counter[Outcome]] = defaultdict(Counter)
        self._entered: set[int] = set()
        self.steps = self.untried = 0
        self.start_is_exact = True

    def run(self, has_start: bool, most_steps: float = math.inf) -> TabularMDP:
        """Return the table with the env's true start, or raise a ModelError."""
        info = self._env.reset(seed=int(self._rng.integers(2**31)))[1]
        self._read_mask = mask_reader(self._env, info or {}, self._actions)
        self._settle_start(has_start)
        self._matrix = self._table.transition_matrix()
        reachable = self._table.mask & self._reachable()[:, None]
        steps = int(min(max(_LEAST_STEPS, _STEPS_A_PAIR * reachable.sum()), most_steps))
        if steps < reachable.sum():
            raise ModelError(f"{steps:,} steps are too few to check the env's table.")
        mirror = self._walk(steps // 2, reachable)
        if mirror:
            self._place(mirror, steps - self.steps, reachable)
        else:
            self._walk(steps - self.steps, reachable)
        self.untried = int((reachable & (self._tries == 0)).sum())
        self._compare_frequencies()
        return self._table

    def _settle_start(self, has_start: bool) -> None:
        table = self._table
        starts = [self._number(self._env.reset()[0]) for _ in range(_RESETS)]
        counts = np.bincount(starts, minlength=table.n_states)
        listed = table.start > 0
        fits = has_start and not counts[~listed].any()
        if not fits or _evidence_against(table.start[listed], counts[listed]) > _CONVICTED:
            self._table = dataclasses.replace(table, start=counts / _RESETS)
            self.start_is_exact = len(set(starts)) == 1

    def _reachable(self) -> NDArray[np.bool_]:
        from scipy.sparse import csgraph, csr_array

        table, n = self._table, self._table.n_states
        going, starts = ~table.terminated, np.flatnonzero(table.start)
        tails = np.r_[table.transition_pairs()[0][going], np.full(starts.size, n)].astype(np.int32)
        heads = np.r_[table.next_states[going], starts].astype(np.int32)
        graph = csr_array((np.ones(tails.size), (tails, heads)), shape=(n + 1, n + 1))
        return np.isin(
            np.arange(n), csgraph.breadth_first_order(graph, n, return_predecessors=False)
        )

    def _walk(self, steps: int, wanted: NDArray[np.bool_]) -> str | None:
        """Follow episodes, and return the name of an attribute that always held the state."""
        table, core = self._table, self._env.unwrapped
        state, mirrors = self._reset(), {"s", "state"}
        values = np.zeros(table.n_states)
        period = max(_REPLAN, self._matrix.nnz // 100)
        for step in range(steps):
            if step % period == 0:
                for _ in range(10):
                    ahead = _LOOKAHEAD * (self._matrix @ values).reshape(wanted.shape)
                    values = (wanted * np.maximum(1 / (1.0 + self._tries), ahead)).max(axis=1)
            worth = np.maximum(1 / (1.0 + self._tries[state]), ahead[state]) * table.mask[state]
            action = int((worth * self._rng.uniform(0.9, 1, worth.size)).argmax())
            mirrors = {name for name in mirrors if self._holds(vars(core).get(name), state)}
            state = self._step(state, action)
        return min(mirrors, default=None)

    def _place(self, attribute: str, steps: int, wanted: NDArray[np.bool_]) -> None:
        """Set the state by its attribute, to try the pairs that episodes seldom reach."""
        pairs = np.argwhere(wanted)[np.argsort(self._tries[wanted], kind="stable")]
        for state, action in np.resize(pairs, (steps, 2)).tolist():
            setattr(self._env.unwrapped, attribute, self._states.decode(state))
            self._step(state, action)

    def _holds(self, value: Any, state: int) -> bool:
        discrete = self._states.kind == "Discrete" and isinstance(value, int | np.integer)
        return discrete and value == state + self._states.starts[0]

    def _number(self, observation: Any) -> int:
        try:
            return self._number_of(observation)
        except TypeError:
            return self._states.encode_one(observation)

    def _reset(self) -> int:
        return self._enter(*self._env.reset())

    def _enter(self, observation: Any, info: Any) -> int:
        state = self._number(observation)
        if state not in self._entered:
            self._entered.add(state)
            row = self._read_mask(observation, info or {}) if self._read_mask else None
            listed = self._table.mask[state]
            if not listed.any() or (row is not None and (row != listed).any()):
                raise ModelError(
                    f"The env's P is wrong: in state {self._states.name(state)} it lists other "
                    "actions than the env allows."
                )
        return state

    def _step(self, state: int, action: int) -> int:
        observation, reward, ends, cut, info = self._env.step(self._action_of(action))
        self.steps += 1
        self._tries[state, action] += 1
        successor = self._number(observation)
        for outcome in self._outcomes(state, action):
            # Where an episode ends, it does not matter in which state.
            same_place = outcome[2] == bool(ends) and (ends or outcome[0] == successor)
            if same_place and math.isclose(outcome[1], reward, rel_tol=1e-5, abs_tol=1e-8):
                self._seen[state, action][outcome] += 1
                return self._reset() if ends or cut else self._enter(observation, info)
        raise ModelError(
            f"The env's P is wrong: {self._name(state, action)} led to state "
            f"{self._states.name(successor)} with reward {reward}"
            f"{' and terminated' * bool(ends)}, which P does not list."
        )

    def _outcomes(self, state: int, action: int) -> dict[Outcome, float]:
        if (state, action) not in self._listed:
            table, pair = self._table, state * self._table.n_actions + action
            columns = table.next_states, table.rewards, table.terminated, table.probabilities
            rows = slice(table.offsets[pair], table.offsets[pair + 1])
            chances: dict[Outcome, float] = defaultdict(float)
            for j, reward, ends, chance in zip(*(c[rows].tolist() for c in columns), strict=True):
                chances[-1 if ends else j, reward, ends] += chance
            self._listed[state, action] = chances
        return self._listed[state, action]

    def _compare_frequencies(self) -> None:
        """Test each pair's counts, those of all pairs with the same chances, and the total."""
        pooled: dict[tuple[float, ...], Any] = {}
        suspects = []
        excess = variance = 0.0  # of the listed chance of what happened
        for pair, seen in self._seen.items():
            ranked = sorted(self._listed[pair].items(), key=lambda item: item[1])
            if len(ranked) > 1:
                chances = np.array([chance for _, chance in ranked])
                counts = np.array([seen[outcome] for outcome, _ in ranked])
                suspects.append((pair, chances, counts))
                group = pooled.setdefault(tuple(chances.round(9)), [pair, chances, 0])
                group[2] = group[2] + counts
                excess += counts @ chances - counts.sum() * (chances @ chances)
                variance += counts.sum() * ((chances**3).sum() - (chances @ chances) ** 2)
        suspects += map(tuple, pooled.values())
        for pair, chances, counts in suspects:
            if _evidence_against(chances, counts) > _CONVICTED + math.log(len(suspects)):
                worst = np.abs(counts / counts.sum() - chances).argmax()
                raise ModelError(
                    f"The env's P is wrong: in pairs such as {self._name(*pair)}, an outcome with "
                    f"the listed probability {chances[worst]:.3g} came {counts[worst]:,} times in "
                    f"{counts.sum():,}."
                )
        if excess**2 > 2 * _CONVICTED * (variance + abs(excess) / 3) + 1e-9:  # Bernstein's bound
            raise ModelError(
                "The env's P is wrong: its outcomes come at other rates than it lists."
            )

    def _name(self, state: int, action: int) -> str:
        return f"state {self._states.name(state)}, action {self._actions.name(action)}"


def _evidence_against(chances: NDArray[Any], counts: NDArray[Any]) -> float:
    """Return the log of a Bayes factor, by Jeffreys' prior, that has mean 1 for true chances."""
    half = chances.size / 2
    mixture = sum(math.lgamma(n + 0.5) - math.lgamma(0.5) for n in counts.tolist())
    mixture += math.lgamma(half) - math.lgamma(half + counts.sum())
    return mixture - float(counts @ np.log(chances))
