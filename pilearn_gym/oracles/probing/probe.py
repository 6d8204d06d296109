"""Checking by experiment that a way of setting an env's state really sets it."""

import pickle
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from pilearn_gym._warnings import warn
from pilearn_gym.oracles.stepping import EnvOracle

_WALK = 16
_MOST_STEPS = 2000
_REPEATS = 8
_REPLAYS, _DRAWS = 64, 16
_CLEARED, _CONVICTED = 1e-5, 1e6
_REPLAY_SHARE = 0.1  # of the budget, while nothing looks wrong


class Probe:
    """Experiments on an oracle's `place`. One that the budget cuts short finds no fault."""

    def __init__(self, oracle: EnvOracle, rng: np.random.Generator) -> None:
        self._oracle, self._rng = oracle, rng
        self._budget = oracle.budget

    def reset_reaches_every_state(self) -> bool:
        """Whether `place`, a reset, returns each state asked for. It also reads their masks."""
        oracle = self._oracle
        for state in range(oracle.states.size):
            try:
                observation, info = oracle.place(state)
                reached = oracle.number(observation)
            except Exception as error:  # the env has no such option, or gives it another meaning
                if state > 1:
                    warn(
                        f"reset(options=...) refused state {oracle.states.decode(state)} with "
                        f"{error!r}, so it is not used. Let it accept every state; "
                        "action_masks() can bar all actions in an impossible one."
                    )
                return False
            if reached != state:
                return False
            oracle.note_mask(state, info)
        return True

    def always(self, holds: Callable[[], bool]) -> bool:
        """Whether something holds all along a short random walk."""
        return all(holds() for _ in self._walk(min(_WALK, self._budget - self._oracle.spent)))

    def placing_is_faithful(self) -> bool:
        """Whether the steps of a real walk can be repeated from placed states.

        With a right setter, the real outcome and `_DRAWS` placed ones are exchangeable. A bet that
        the real one stands alone is then fair, and multiplies its stake by a million with a chance
        of one in a million at most, whatever the env.
        """
        oracle, stake = self._oracle, 1.0
        room = _REPLAY_SHARE * (self._budget - oracle.spent)
        enough = oracle.spent + room
        for state, action, real in list(self._walk(min(_REPLAYS, room / 2))):
            if oracle.spent + _DRAWS > self._budget or (oracle.spent > enough and stake <= 1):
                break
            seen: Counter[int] = Counter()
            while real not in seen and seen.total() < _DRAWS:
                oracle.restart()
                oracle.place(state)
                seen[oracle.step(action)[0]] += 1
            odds = (_DRAWS + 1) / (list(seen.values()).count(1) + 1)
            stake *= 0.5 + 0.5 * odds * (real not in seen)
            if not _CLEARED < stake < _CONVICTED:
                break
        return stake < _CONVICTED

    def placing_matters(self) -> bool:
        """Whether, from the same seed, some action turns out differently in two placed states."""
        oracle = self._oracle
        if oracle.doubted or not oracle.known.all():
            self.always(lambda: True)  # to learn the masks of a few states
        # An env with a generator of its own differs by chance. If no attribute shows that a state
        # was set, demand next states that stay apart over several tries.
        tries = 1 if self._placing_changes_an_attribute() else _REPEATS
        compared, last_step = False, oracle.spent + _MOST_STEPS
        for action in self._rng.permutation(oracle.actions.size):
            states = self._rng.permutation(np.flatnonzero(oracle.mask[:, action])).tolist()
            seed, first = int(self._rng.integers(2**31)), None
            for state in states if len(states) > 1 else ():
                if oracle.spent + tries > self._budget:
                    return True
                if oracle.spent > last_step:
                    return False
                outcomes = {self._outcome(state, int(action), seed, tries) for _ in range(tries)}
                if first is not None and first.isdisjoint(outcomes):
                    return True
                first, compared = outcomes | (first or set()), True
        return not compared

    def _walk(self, steps: float) -> Iterator[tuple[int, int, int]]:
        """Act at random from a start, and yield each state, action and next state."""
        oracle = self._oracle
        oracle.restart()
        for _ in range(int(steps)):
            state = oracle.state
            action = int(self._rng.choice(np.flatnonzero(oracle.mask[state])))
            yield state, action, oracle.step(action)[0]

    def _outcome(self, state: int, action: int, seed: int, tries: int) -> tuple[Any, ...]:
        oracle = self._oracle
        oracle.restart(seed)
        oracle.place(state)
        try:
            outcome = oracle.step(action)
        except Exception as error:
            oracle.locate(error, state, action)
            raise
        return outcome if tries == 1 else outcome[:1]

    def _placing_changes_an_attribute(self) -> bool:
        oracle = self._oracle
        attributes = vars(oracle.env.unwrapped)
        names = [name for name in attributes if name not in ("P", "mdp", "spec")]
        states = np.flatnonzero(oracle.mask.any(axis=1))

        def snapshot(state: int) -> list[bytes]:
            oracle.place(state)
            images = []
            for name in names:
                with suppress(Exception):  # whatever cannot be pickled is left out
                    images.append(pickle.dumps(attributes[name]))
            return images

        return snapshot(int(states[0])) != snapshot(int(states[-1]))
