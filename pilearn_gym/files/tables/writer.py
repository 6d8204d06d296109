"""Writing models, policies and tables as CSV that a spreadsheet opens safely."""

import csv
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.files.atomic import atomic_write
from pilearn_gym.files.tables.labels import as_cell
from pilearn_gym.mdp.labels import Labels, are_rising_numbers, as_texts
from pilearn_gym.mdp.model import TabularMDP

_PIECE = 1 << 16  # rows


def write_rows(
    path: str | os.PathLike[str], rows: Iterable[Sequence[Any]], ascii_only: bool
) -> None:
    """Write atomically. Other than ASCII needs a byte-order mark, or Excel garbles it."""
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, "utf-8" if ascii_only else "utf-8-sig", newline="")
        try:
            csv.writer(text).writerows(rows)
        finally:
            text.detach()


def write_policy(
    path: str | os.PathLike[str], policy: NDArray[Any], states: Labels, actions: Labels
) -> None:
    """Write (S, A) probabilities: a row for each state, or each pair if the policy is random."""
    chosen = np.nonzero(policy)
    columns = [_cells(states)[chosen[0]], _cells(actions)[chosen[1]], policy[chosen].tolist()]
    width = 2 if chosen[0].size == len(states) else 3
    rows = chain([("state", "action", "probability")[:width]], zip(*columns[:width], strict=True))
    write_rows(path, rows, _is_ascii(states, actions))


def write_csv(mdp: TabularMDP, path: str | os.PathLike[str]) -> None:
    """Write a model, one transition a row."""
    write_rows(path, _model_rows(mdp), _is_ascii(mdp.state_labels, mdp.action_labels))


def _model_rows(mdp: TabularMDP) -> Iterator[Sequence[Any]]:
    # A reader sorts numbers, so those in another order keep their places only as names.
    state_cells, action_cells = (
        _cells(labels if are_rising_numbers(labels) else as_texts(labels))
        for labels in (mdp.state_labels, mdp.action_labels)
    )
    states, actions = mdp.transition_pairs()
    columns = {
        "state": state_cells[states],
        "action": action_cells[actions],
        "next_state": state_cells[mdp.next_states],
        "probability": mdp.probabilities,
        "reward": mdp.rewards,
    }
    if mdp.terminates:
        columns["terminated"] = mdp.terminated.astype(int)
    if mdp.start[0] != 1 or mdp.start[1:].any():
        columns["start"] = mdp.start[states]
    yield list(columns)

    # A reader knows the actions, and the order of their names, only from the rows that it meets.
    used, first_rows = np.unique(actions, return_index=True)
    shuffled = not are_rising_numbers(mdp.action_labels) and (np.diff(first_rows) < 0).any()
    if used.size < mdp.n_actions or shuffled:
        for cell in action_cells:
            yield [state_cells[0], cell, state_cells[0]] + [0] * (len(columns) - 3)
    for begin in range(0, states.size, _PIECE):
        pieces = (column[begin : begin + _PIECE].tolist() for column in columns.values())
        yield from zip(*pieces, strict=True)


def _cells(labels: Labels) -> NDArray[Any]:
    written = labels if all(type(label) is int for label in labels) else as_texts(labels)
    return np.array([as_cell(label) for label in written], dtype=object)


def _is_ascii(*all_labels: Labels) -> bool:
    return all(str(label).isascii() for labels in all_labels for label in labels)
