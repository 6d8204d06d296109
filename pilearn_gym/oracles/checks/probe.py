"""The steps of every experiment on an env."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pilearn_gym.oracles.placing import PlacingOracle


class Trial(NamedTuple):
    """One step of an experiment. `seed` is that of the generator which the env was lent, if any."""

    state: int
    action: int
    next_state: int
    reward: float
    terminated: bool
    truncated: bool
    duration: float
    seed: int | None

    @property
    def outcome(self) -> tuple[int, float, bool, float]:
        """All that the state and action alone must decide, in distribution."""
        return self.next_state, self.reward, self.terminated, self.duration


class Probe:
    """Steps an env for a check. The steps count as samples."""

    def __init__(self, oracle: PlacingOracle, rng: np.random.Generator) -> None:
        self.oracle, self.rng, self.findings = oracle, rng, oracle.findings

    def walk(
        self, steps: float, choose: Callable[[int], int] | None = None, seeded: bool = False
    ) -> Iterator[Trial]:
        """Follow episodes from a reset, within the budget.

        Args:
            choose: gives the action in a state, and may first move the env. None acts at random.
            seeded: whether to take each step under a seed, so that it can be repeated.
        """
        self.oracle.restart()
        for _ in range(int(min(steps, self.findings.left))):
            action = (choose or self.any_action)(self.oracle.state)
            yield self._step(action, int(self.rng.integers(2**63)) if seeded else None)

    def step_from(self, state: int, action: int, seed: int | None = None) -> Trial:
        """Put the env in a state, and take one step."""
        self.oracle.place(state)
        try:
            return self._step(action, seed)
        except Exception as error:
            self.oracle.locate(error, state, action)
            raise

    def any_action(self, state: int) -> int:
        """Draw one of the actions that a state allows."""
        allowed = np.flatnonzero(self.oracle.mask[state])
        return int(allowed[self.rng.integers(allowed.size)])

    def _step(self, action: int, seed: int | None) -> Trial:
        if seed is None:
            return Trial(*self.oracle.act(action)[0], None)
        core: Any = self.oracle.described.core
        own = core._np_random
        try:
            core._np_random = np.random.default_rng(seed)
            return Trial(*self.oracle.act(action)[0], seed)
        finally:
            core._np_random = own
