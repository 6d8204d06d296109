"""Showing where a finite env is, as a mark on a line of its states."""

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.mdp.labels import Labels

_TEXT_WIDTH = 60
_PICTURE_HEIGHT, _PICTURE_WIDTH = 32, 480


def as_text(
    state: int, last_move: tuple[int, float] | None, state_labels: Labels, action_labels: Labels
) -> str:
    """Return one line.

    >>> as_text(1, (0, 2.5), range(4), ("wait", "cut"))
    '[.#..] state 1 after action wait, reward 2.5'
    """
    width = min(len(state_labels), _TEXT_WIDTH)
    line = ("." * (state * width // len(state_labels)) + "#").ljust(width, ".")
    text = f"[{line}] state {state_labels[state]}"
    if last_move is not None:
        text += f" after action {action_labels[last_move[0]]}, reward {last_move[1]:g}"
    return text


def as_picture(state: int, n_states: int) -> NDArray[np.uint8]:
    """Return an RGB strip."""
    picture = np.full((_PICTURE_HEIGHT, _PICTURE_WIDTH, 3), 235, dtype=np.uint8)
    left, right = (edge * _PICTURE_WIDTH // n_states for edge in (state, state + 1))
    picture[:, left : max(right, left + 1)] = (31, 119, 180)
    return picture
