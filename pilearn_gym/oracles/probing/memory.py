"""Looking for state that an env keeps beside the one that is set."""

from collections.abc import Iterator

import numpy as np

from pilearn_gym.oracles.stepping import EnvOracle

Outcome = tuple[int, float, bool]

_SHARE = 0.02  # of the budget, for each experiment while nothing looks wrong
_WALK = 50
_TRIALS, _MOST_TRIALS = 200, 2000  # the second once something looks wrong
_STEPS_A_TRIAL = 3
_CLEARED, _CONVICTED = 1e-3, 1e6
_LONGEST_CLOCK, _CLOCK_EPISODES = 1100, 8

_REMEMBERS = (
    "The env has hidden state: from one observation, with the same random numbers, a step turns "
    "out differently {}. The problem is not Markov in the observations, so the policy may fall "
    "short. Put all that step() reads in the observation."
)


class MemoryProbe:
    """Experiments on an oracle whose `place` works. What they find goes into its `doubts`.

    Each is a fair bet if the observation is the whole state, whichever generator the env uses. So
    the stake of an innocent env grows a millionfold with a chance of one in a million at most.
    """

    def __init__(self, oracle: EnvOracle, rng: np.random.Generator) -> None:
        self._oracle, self._rng = oracle, rng
        self._room = _SHARE * (oracle.budget - oracle.spent)

    def replay(self) -> None:
        """Repeat the steps of real episodes from placed states, and see which is the odd one."""
        oracle, on_past, on_reset = self._oracle, 1.0, 1.0
        for trial, (state, action, seed, real) in enumerate(self._real_steps()):
            (first, again), (second, _) = (self._placed(state, action, seed, n) for n in (2, 1))
            if len({real, first, second}) == 2:
                on_past *= 2 if first == second else 0.5
            if again and not second[2] and first != second and again in (first, second):
                on_reset *= 1.7 if again == first else 0.3
            stake = max(on_past, on_reset)
            if stake > _CONVICTED:
                cause = "after other steps" if on_past == stake else "after another reset"
                oracle.doubt(_REMEMBERS.format(cause))
                return
            enough = min(_TRIALS, self._room / (_STEPS_A_TRIAL + 1))
            if stake < _CLEARED or trial >= (_MOST_TRIALS if stake > 1 else enough):
                return
            if oracle.doubts or oracle.spent + _STEPS_A_TRIAL > oracle.budget:
                return

    def wait_for_a_clock(self) -> None:
        """Hold the env in one state after another. The oracle notices endings at a fixed age."""
        oracle, ages = self._oracle, set()
        for _ in range(_CLOCK_EPISODES):
            state, left = oracle.restart(), oracle.budget - oracle.spent
            for age in range(int(min(_LONGEST_CLOCK, self._room, left))):
                if age < _CLOCK_EPISODES:
                    state = oracle.state
                oracle.place(state)
                if (ends := oracle.step(self._any_action(state))[2]) or oracle.truncated:
                    break
            else:
                return
            ages.add(age)
            if not ends or len(ages) > 1 or oracle.doubts:
                return

    def _real_steps(self) -> Iterator[tuple[int, int, int, Outcome]]:
        """Yield the steps of short random walks, each with the seed that it was taken under."""
        oracle = self._oracle
        while length := int(
            min(_WALK, min(self._room, oracle.budget - oracle.spent) / (_STEPS_A_TRIAL + 1))
        ):
            oracle.restart()
            steps = []
            for seed in self._rng.integers(2**63, size=length).tolist():
                state, action = oracle.state, self._any_action(oracle.state)
                steps.append((state, action, seed, self._step(action, seed)))
            yield from steps

    def _placed(self, state: int, action: int, seed: int, n: int) -> tuple[Outcome, Outcome | None]:
        """Reset, and step from a placed state: `n` times, 1 or 2, or until the episode ends."""
        oracle = self._oracle
        oracle.restart()
        oracle.place(state)
        outcome = self._step(action, seed)
        if n == 1 or outcome[2] or oracle.truncated:
            return outcome, None
        oracle.place(state)
        return outcome, self._step(action, seed)

    def _step(self, action: int, seed: int) -> Outcome:
        oracle, core = self._oracle, self._oracle.env.unwrapped
        state, own, core._np_random = oracle.state, core._np_random, np.random.default_rng(seed)
        try:
            return oracle.step(action)
        except Exception as error:
            oracle.locate(error, state, action)
            raise
        finally:
            core._np_random = own

    def _any_action(self, state: int) -> int:
        allowed = np.flatnonzero(self._oracle.mask[state])
        return int(allowed[self._rng.integers(allowed.size)])
