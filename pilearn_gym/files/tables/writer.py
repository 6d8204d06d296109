"""Writing models and other tables as CSV that a spreadsheet opens safely."""

import csv
import io
import os
from collections.abc import Iterable, Iterator, Sequence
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


def write_csv(mdp: TabularMDP, path: str | os.PathLike[str]) -> None:
    """Write a model, one transition a row."""
    write_rows(path, _model_rows(mdp), is_ascii(mdp.state_labels, mdp.action_labels))


def _model_rows(mdp: TabularMDP) -> Iterator[Sequence[Any]]:
    # A reader sorts numbers, so those in another order keep their places only as names.
    state_cells, action_cells = (
        as_cells(labels if are_rising_numbers(labels) else as_texts(labels))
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
    if mdp.reward_rates is not None:
        del columns["probability"], columns["reward"]
        columns |= _rate_columns(mdp)
    elif mdp.durations is not None:
        columns["duration"] = mdp.durations
    if mdp.terminates:
        columns["terminated"] = mdp.terminated.astype(int)
    if mdp.start[0] != 1 or mdp.start[1:].any():
        columns["start"] = mdp.start[states]
    yield list(columns)

    # A reader knows the actions, and the order of their names, only from the rows that it meets.
    used, first_rows = np.unique(actions, return_index=True)
    shuffled = not are_rising_numbers(mdp.action_labels) and (np.diff(first_rows) < 0).any()
    if used.size < mdp.n_actions or shuffled:
        # Rates that are all 0 would allow an action, so a masked one needs a reward of -inf.
        for cell, is_allowed in zip(action_cells, mdp.mask[0], strict=True):
            row = [state_cells[0], cell, state_cells[0]] + [0] * (len(columns) - 3)
            if "rate" in columns and not is_allowed:
                row[4] = -np.inf
            yield row
    for begin in range(0, states.size, _PIECE):
        pieces = (column[begin : begin + _PIECE].tolist() for column in columns.values())
        yield from zip(*pieces, strict=True)


def _rate_columns(mdp: TabularMDP) -> dict[str, NDArray[Any]]:
    durations: Any = mdp.durations
    rates: Any = mdp.reward_rates
    first = np.repeat(mdp.offsets[:-1], np.diff(mdp.offsets))  # of each transition's pair
    is_split = (durations == 0) & (mdp.probabilities < 1)
    if (is_split | (durations != durations[first]) | (rates != rates[first])).any():
        raise ValueError("A table of rates cannot hold this mixed model. Write it as .npz.")
    with np.errstate(divide="ignore"):
        events = mdp.probabilities / durations
    rewards = mdp.rewards - rates * durations
    rewards[np.abs(rewards) <= 1e-14 * np.abs(mdp.rewards)] = 0  # rounding error
    return {"rate": events, "reward": rewards, "reward_rate": rates}


def as_cells(labels: Labels) -> NDArray[Any]:
    """Return a different cell for each label."""
    written = labels if all(type(label) is int for label in labels) else as_texts(labels)
    return np.array([as_cell(label) for label in written], dtype=object)


def is_ascii(*all_labels: Labels) -> bool:
    """Whether a file with these labels can do without a byte-order mark."""
    return all(str(label).isascii() for labels in all_labels for label in labels)
