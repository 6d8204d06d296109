"""RiverSwim, and its version with random jumps."""

from collections.abc import Iterator, Sequence

from pilearn_gym.envs.problems.building import Transition, table
from pilearn_gym.mdp.checks import require_count, require_probability
from pilearn_gym.mdp.model import TabularMDP


def river_swim(n_states: int = 6) -> TabularMDP:
    """Swim against the current to a large reward (Osband's version).

    States: places along the river, starting at the left bank.
    Actions: left, which always succeeds; right, which often does not.
    Rewards: 0.005 for left in the first state, 1 for right in the last.
    """
    right = (0, 0.4, 0.6), (0.05, 0.6, 0.35), (0.4, 0.6, 0)
    return _river(n_states, right, bank_reward=0.005, jump=0)


def jump_river_swim(n_states: int = 6, jump: float = 0.01) -> TabularMDP:
    """RiverSwim with random jumps, ergodic under every policy (Wei et al. 2020).

    States: places along the river, starting at the left bank.
    Actions: left and right. `jump` is taken from the intended move and spread over all states.
    Rewards: 0.2 for left in the first state, 1 for right in the last.
    """
    require_probability(jump=jump, at_most=0.3)
    right = (0, 0.7, 0.3), (0.1, 0.6, 0.3), (0.7, 0, 0.3)
    return _river(n_states, right, bank_reward=0.2, jump=jump)


def _river(n: int, right: Sequence[Sequence[float]], bank_reward: float, jump: float) -> TabularMDP:
    """`right` has the probabilities of moving −1, 0 and +1 in the first, middle and last state."""
    require_count(n_states=n, at_least=2)

    def transitions() -> Iterator[Transition]:
        for s in range(n):
            back, stay, on = right[(s > 0) + (s == n - 1)]
            moves = {-1: 1 - jump}, {-1: back, 0: stay, 1: on - (jump if on else 0)}
            for action, reward in enumerate((bank_reward * (s == 0), float(s == n - 1))):
                for move, probability in moves[action].items():
                    yield s, action, min(max(s + move, 0), n - 1), probability, reward
                for target in range(n if jump else 0):
                    yield s, action, target, jump / n, reward

    return table(transitions(), action_labels=("left", "right"))
