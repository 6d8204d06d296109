"""Looking for state that an env keeps beside the one that is set.

Each experiment is a test by betting (Shafer, 2021). If the observation is the whole state, the bet
is fair, whichever generator the env uses, and by Ville's inequality its stake grows a millionfold
with a probability of one in a million at most.
"""

from collections.abc import Iterator
from typing import Any

from pilearn_gym.oracles.checks.probe import Probe, Trial

_ACCEPT, _REJECT = 1e-3, 1e6  # the stakes at which a bet ends

_SHARE = 0.02  # of the budget, for each experiment while nothing looks wrong
_WALK = 50
_TRIALS, _MOST_TRIALS = 200, 2000  # the second once something looks wrong
_STEPS_A_TRIAL = 4
_LONGEST_CLOCK, _CLOCK_EPISODES = 1100, 8

_REMEMBERS = (
    "The env has hidden state: from one observation, with the same random numbers, a step turns "
    "out differently {}. The problem is not Markov in the observations, so the policy may fall "
    "short. Put all that step() reads in the observation."
)


def replay(probe: Probe) -> None:
    """Repeat the steps of real episodes from placed states, and see which is the odd one."""
    findings, on_past, on_reset = probe.findings, 1.0, 1.0
    room = _SHARE * findings.left
    for count, real in enumerate(_real_steps(probe, room)):
        (first, again), (second, _) = (_repeat(probe, real, times) for times in (2, 1))
        if len({real.outcome, first, second}) == 2:
            on_past *= 2 if first == second else 0.5
        if again and not second[2] and first != second and again in (first, second):
            on_reset *= 1.7 if again == first else 0.3
        if (stake := max(on_past, on_reset)) > _REJECT:
            cause = "after other steps" if on_past == stake else "after another reset"
            findings.doubt(_REMEMBERS.format(cause))
        enough = _MOST_TRIALS if stake > 1 else min(_TRIALS, room / _STEPS_A_TRIAL)
        if findings.doubts or stake < _ACCEPT or count >= enough or findings.left < _STEPS_A_TRIAL:
            return


def wait_for_a_clock(probe: Probe) -> None:
    """Hold the env in one state after another. `Endings` notices terminations at a fixed age."""
    oracle, ages = probe.oracle, set()
    steps, held = min(_LONGEST_CLOCK, _SHARE * probe.findings.left), 0

    def hold(state: int) -> int:
        nonlocal held
        held = state if oracle.endings.ages[0] < _CLOCK_EPISODES else held
        oracle.place(held)
        return probe.any_action(held)

    for _ in range(_CLOCK_EPISODES):
        trials = enumerate(probe.walk(steps, hold))
        age, last = next(((n, t) for n, t in trials if t.terminated or t.truncated), (0, None))
        ages.add(age)
        if not (last and last.terminated) or len(ages) > 1 or probe.findings.doubts:
            return


def _real_steps(probe: Probe, room: float) -> Iterator[Trial]:
    while length := int(min(_WALK, min(room, probe.findings.left) / _STEPS_A_TRIAL)):
        yield from list(probe.walk(length, seeded=True))


def _repeat(probe: Probe, real: Trial, times: int) -> tuple[Any, Any]:
    """Reset, and repeat a step once or twice. An episode that ends has no second outcome."""
    probe.oracle.restart()
    first = probe.step_from(real.state, real.action, real.seed)
    if times == 1 or first.terminated or first.truncated:
        return first.outcome, None
    return first.outcome, probe.step_from(real.state, real.action, real.seed).outcome
