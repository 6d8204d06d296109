"""Checking by experiment that a table which an env ships is what the env really does."""

import dataclasses
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.oracles.checks.probe import Probe, Trial

_LEAST_STEPS, _STEPS_A_PAIR = 20_000, 30
_RESETS = 500
_REPLAN, _LOOKAHEAD = 100, 0.95
_REJECT = math.log(1e6)  # a true table is refused about once in a million checks

Outcome = tuple[int, float, bool, float]  # next state, reward, terminated, duration


class TableCheck:
    """Plays real episodes, led by the table to the pairs least tried, and compares.

    Attributes:
        untried: the reachable pairs that no step has tried.
        start_is_exact: False if the env starts at random and does not say how.
    """

    def __init__(self, probe: Probe, table: TabularMDP) -> None:
        self._probe, self._oracle, self._table = probe, probe.oracle, table
        if table.mask.shape != probe.oracle.mask.shape:
            raise ModelError("The env's table does not have the shape of its spaces.")
        self._tries = np.zeros(table.mask.shape, np.int64)
        self._listed: dict[tuple[int, int], dict[Outcome, float]] = {}
        self._seen: defaultdict[tuple[int, int], Counter[Outcome]] = defaultdict(Counter)
        self._entered: set[int] = set()
        self.untried, self.start_is_exact = 0, True

    def run(self, has_start: bool, most_steps: float = math.inf) -> TabularMDP:
        """Return the table with the env's true start, or raise a ModelError."""
        self._settle_start(has_start)
        reachable = self._table.mask & self._reachable()[:, None]
        steps = int(min(max(_LEAST_STEPS, _STEPS_A_PAIR * reachable.sum()), most_steps))
        if steps < reachable.sum():
            raise ModelError(f"{steps:,} steps are too few to check the env's table.")
        core, states = self._oracle.described.core, self._oracle.states
        mirrors = {"s", "state"} if states.kind == "Discrete" else set()
        for trial in self._probe.walk(steps // 2, choose := self._explorer(reachable)):
            self._compare(trial)
            shown = states.starts[0] + self._oracle.state
            mirrors = {name for name in mirrors if _is_number(vars(core).get(name), shown)}
        if mirrors:
            choose = self._placer(min(mirrors), reachable)
        for trial in self._probe.walk(steps - steps // 2, choose):
            self._compare(trial)
        self.untried = int((reachable & (self._tries == 0)).sum())
        self._compare_frequencies()
        return self._table

    def _settle_start(self, has_start: bool) -> None:
        table, starts = self._table, self._oracle.draw_starts(_RESETS, self._probe.rng)
        counts = np.bincount(starts, minlength=table.n_states)
        listed = table.start > 0
        fits = has_start and not counts[~listed].any()
        if not fits or _evidence_against(table.start[listed], counts[listed]) > _REJECT:
            self._table = dataclasses.replace(table, start=counts / _RESETS)
            self.start_is_exact = np.count_nonzero(counts) == 1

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

    def _explorer(self, wanted: NDArray[np.bool_]) -> Callable[[int], int]:
        """Return a policy that heads for the pairs least tried, by value iteration on the table."""
        matrix, values = self._table.transition_matrix(), np.zeros(len(wanted))
        ahead, clock = np.zeros(wanted.shape), itertools.count()
        period = max(_REPLAN, matrix.nnz // 100)

        def choose(state: int) -> int:
            self._compare_mask(state)
            for _ in range(10 * (next(clock) % period == 0)):
                ahead[:] = _LOOKAHEAD * (matrix @ values).reshape(wanted.shape)
                values[:] = (wanted * np.maximum(1 / (1.0 + self._tries), ahead)).max(axis=1)
            bonus = (
                np.maximum(1 / (1.0 + self._tries[state]), ahead[state]) * self._table.mask[state]
            )
            return int((bonus * self._probe.rng.uniform(0.9, 1, bonus.size)).argmax())

        return choose

    def _placer(self, attribute: str, wanted: NDArray[np.bool_]) -> Callable[[int], int]:
        """Return a policy that sets the state, to try the pairs that episodes seldom reach."""
        order = np.argsort(self._tries[wanted], kind="stable")
        pairs = itertools.cycle(np.argwhere(wanted)[order].tolist())
        self._oracle.put = partial(setattr, self._oracle.described.core, attribute)

        def choose(reached: int) -> int:
            self._compare_mask(reached)
            state, action = next(pairs)
            self._oracle.place(state)
            return action

        return choose

    def _compare_mask(self, state: int) -> None:
        if state not in self._entered:
            self._entered.add(state)
            oracle, listed = self._oracle, self._table.mask[state]
            if not listed.any() or (oracle.has_masks and (oracle.mask[state] != listed).any()):
                raise ModelError(
                    f"The env's P is wrong: in state {oracle.states.name(state)} it lists other "
                    "actions than the env allows."
                )

    def _compare(self, trial: Trial) -> None:
        self._tries[pair := (trial.state, trial.action)] += 1
        for outcome in self._outcomes(*pair):
            successor, reward, ends, duration = outcome
            # Where an episode ends, it does not matter in which state.
            same_place = ends == trial.terminated and (ends or successor == trial.next_state)
            if same_place and _close(reward, trial.reward) and _close(duration, trial.duration):
                self._seen[pair][outcome] += 1
                return
        raise ModelError(
            f"The env's P is wrong: {self._oracle.name_pair(*pair)} led to state "
            f"{self._oracle.states.name(trial.next_state)} with reward {trial.reward:g}"
            f"{f' in the time {trial.duration:g}' * self._oracle.timed}"
            f"{' and terminated' * trial.terminated}, which P does not list."
        )

    def _outcomes(self, state: int, action: int) -> dict[Outcome, float]:
        if (state, action) not in self._listed:
            table, pair = self._table, state * self._table.n_actions + action
            listed: dict[Outcome, float] = defaultdict(float)
            for k in range(table.offsets[pair], table.offsets[pair + 1]):
                ends, time = bool(table.terminated[k]), table.durations
                successor = -1 if ends else int(table.next_states[k])
                outcome = successor, float(table.rewards[k]), ends, 1.0 if time is None else time[k]
                listed[outcome] += table.probabilities[k]
            self._listed[state, action] = listed
        return self._listed[state, action]

    def _compare_frequencies(self) -> None:
        """Test each pair's counts, those of all pairs with the same law, and the total."""
        pooled: dict[tuple[float, ...], Any] = {}
        suspects = []
        excess = variance = 0.0  # of the listed probability of what happened
        for pair, seen in self._seen.items():
            ranked = sorted(self._listed[pair].items(), key=lambda item: item[1])
            if len(ranked) > 1:
                p = np.array([share for _, share in ranked])
                counts = np.array([seen[outcome] for outcome, _ in ranked])
                suspects.append((pair, p, counts))
                group = pooled.setdefault(tuple(p.round(9)), [pair, p, 0])
                group[2] = group[2] + counts
                excess += counts @ p - counts.sum() * (p @ p)
                variance += counts.sum() * ((p**3).sum() - (p @ p) ** 2)
        suspects += map(tuple, pooled.values())
        for pair, p, counts in suspects:
            if _evidence_against(p, counts) > _REJECT + math.log(len(suspects)):
                worst = np.abs(counts / counts.sum() - p).argmax()
                raise ModelError(
                    f"The env's P is wrong: in pairs such as {self._oracle.name_pair(*pair)}, an "
                    f"outcome with the listed probability {p[worst]:.3g} came {counts[worst]:,} "
                    f"times in {counts.sum():,}."
                )
        if excess**2 > 2 * _REJECT * (variance + abs(excess) / 3) + 1e-9:  # Bernstein's bound
            raise ModelError(
                "The env's P is wrong: its outcomes come at other rates than it lists."
            )


def _is_number(value: Any, number: int) -> bool:
    return isinstance(value, int | np.integer) and bool(value == number)


def _close(listed: float, seen: float) -> bool:
    return math.isclose(listed, seen, rel_tol=1e-5, abs_tol=1e-8)


def _evidence_against(p: NDArray[Any], counts: NDArray[Any]) -> float:
    """Return the log of a Bayes factor, by Jeffreys' prior, that has mean 1 for a true p."""
    half = p.size / 2
    mixture = sum(math.lgamma(n + 0.5) - math.lgamma(0.5) for n in counts.tolist())
    mixture += math.lgamma(half) - math.lgamma(half + counts.sum())
    return mixture - float(counts @ np.log(p))
