"""A forest that may burn."""

from collections.abc import Iterator

from pilearn_gym.envs.problems.building import Transition, table
from pilearn_gym.mdp.checks import require_count, require_probability
from pilearn_gym.mdp.model import TabularMDP


def forest(
    n_states: int = 3, fire: float = 0.1, wait_reward: float = 4, cut_reward: float = 2
) -> TabularMDP:
    """Let a forest grow, at the risk of fire, or cut it (pymdptoolbox's example).

    States: the forest's age.
    Actions: wait, cut.
    Rewards: at the oldest age, `wait_reward` or `cut_reward`; 1 for a cut at other ages but 0.
    """
    require_count(n_states=n_states, at_least=2)
    require_probability(fire=fire)
    oldest = n_states - 1

    def transitions() -> Iterator[Transition]:
        for age in range(n_states):
            waiting, cutting = (wait_reward, cut_reward) if age == oldest else (0, min(age, 1))
            yield age, 0, 0, fire, waiting
            yield age, 0, min(age + 1, oldest), 1 - fire, waiting
            yield age, 1, 0, 1, cutting

    return table(transitions(), action_labels=("wait", "cut"))
