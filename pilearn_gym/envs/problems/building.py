"""What the problems that list their transitions share."""

from collections.abc import Iterable
from typing import Any

from pilearn_gym.mdp.model import TabularMDP

Transition = tuple[int, int, int, float, float]  # state, action, next state, probability, reward


def table(transitions: Iterable[Transition], **options: Any) -> TabularMDP:
    """Make a model of its transitions."""
    return TabularMDP.from_transitions(*zip(*transitions, strict=True), **options)
