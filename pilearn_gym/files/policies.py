"""Policy files: a table of states and actions, by label."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.files.models import open_table
from pilearn_gym.files.tables.labels import name_in, whole_number
from pilearn_gym.files.tables.layout import POLICY
from pilearn_gym.files.tables.numbers import NumberReader, refuse_error_value
from pilearn_gym.files.tables.rows import TextTable
from pilearn_gym.files.tables.writer import as_cells, is_ascii, write_rows
from pilearn_gym.mdp.checks import ModelError, check_size, rounding_slack
from pilearn_gym.mdp.labels import Labels, as_texts
from pilearn_gym.mdp.model import TabularMDP

Path = str | os.PathLike[str]


def write_policy(path: Path, policy: NDArray[Any], states: Labels, actions: Labels) -> None:
    """Write (S, A) probabilities: a row for each state, or each pair if the policy is random."""
    chosen = np.nonzero(policy)
    columns = [as_cells(states)[chosen[0]], as_cells(actions)[chosen[1]], policy[chosen].tolist()]
    width = 2 if chosen[0].size == len(states) else 3
    rows = chain([("state", "action", "probability")[:width]], zip(*columns[:width], strict=True))
    write_rows(path, rows, is_ascii(states, actions))


def write_schedule(path: Path, schedule: NDArray[Any], states: Labels, actions: Labels) -> None:
    """Write (N, S) actions: a row for each step and state."""
    state_cells, action_cells = as_cells(states), as_cells(actions)
    rows = (
        (step, *pair)
        for step, chosen in enumerate(schedule)
        for pair in zip(state_cells, action_cells[chosen], strict=True)
    )
    write_rows(path, chain([("step", "state", "action")], rows), is_ascii(states, actions))


def read_policy_file(path: Path, mdp: TabularMDP, encoding: str | None) -> NDArray[np.float64]:
    """Return (S, A) probabilities, or (N, S, A) if the file has a column of steps.

    A state with only one allowed action may be left out.
    """
    with open_table(path, encoding, None, POLICY) as table:
        try:
            return _read(table, mdp)
        except ModelError as error:
            raise table.located(error) from None


def _read(table: TextTable, mdp: TabularMDP) -> NDArray[np.float64]:
    columns = _columns(table, mdp)
    states, actions = columns["state"], columns["action"]
    steps = columns.get("step", np.zeros(states.size))
    numbers, step = np.unique(steps, return_inverse=True)
    if numbers[0] not in (0, 1) or (np.diff(numbers) != 1).any():
        raise ModelError("The steps must count up from 0 or 1, with no gap.")
    check_size(numbers.size * mdp.n_states, mdp.n_actions)
    shares = columns.get("probability", np.ones(states.size))
    for complaint, wrong in (
        ("is not allowed", ~mdp.mask[states, actions] & (shares != 0)),
        ("has no valid probability", ~(np.isfinite(shares) & (shares >= 0))),
    ):
        if wrong.any():
            row = int(wrong.argmax())
            action, state = mdp.action_labels[actions[row]], mdp.state_labels[states[row]]
            raise ModelError(f"Action {action!r} {complaint} in state {state!r}.", [row])

    policy = np.zeros((numbers.size, *mdp.mask.shape))
    if "probability" in columns:
        np.add.at(policy, (step, states, actions), shares)
        if "%" in table.layout.header[table.layout.columns["probability"]] and shares.max() > 1:
            policy /= 100
    else:
        policy[step, states, actions] = 1
    forced = mdp.mask.sum(axis=1) == 1
    policy[:, forced] = mdp.mask[forced]
    sums = policy.sum(axis=2)
    for t, i in np.argwhere(np.abs(sums - 1) > 1e-9).tolist():
        state, rows = mdp.state_labels[i], np.flatnonzero((step == t) & (states == i))
        if not rows.size:
            when = f" at step {numbers[t]:g}" * ("step" in columns)
            raise ModelError(f"The policy has no action for state {state!r}{when}.")
        if "probability" not in columns:
            raise ModelError(
                f"State {state!r} has several actions. For a random policy, add a column called "
                "probability.",
                rows,
            )
        if abs(sums[t, i] - 1) > rounding_slack(policy[t, i]):
            raise ModelError(
                f"The probabilities of state {state!r} sum to {sums[t, i]:.10g}, not 1.", rows
            )
    policy /= sums[..., None]
    return policy if "step" in columns else policy[0]


def _columns(table: TextTable, mdp: TabularMDP) -> dict[str, NDArray[Any]]:
    places, numbers = table.layout.columns, NumberReader(table.layout.separator)
    finders = {"state": _finder(mdp.state_labels), "action": _finder(mdp.action_labels)}
    parts: dict[str, list[Any]] = {c: [] for c in (*finders, "probability", "step") if c in places}
    count = 0
    for piece in table.pieces():
        for column, values in parts.items():
            cells = piece[places[column]]
            if column not in finders:
                values.append(numbers.read(cells, column, count))
                continue
            values.append(indices := [*map(finders[column], cells)])
            if None in indices:
                cell, rows = cells[indices.index(None)].strip(), [count + indices.index(None)]
                refuse_error_value(cell, column, rows)
                labels = mdp.state_labels if column == "state" else mdp.action_labels
                known = ", ".join(map(str, labels[:6])) + ", …" * (len(labels) > 6)
                found = (
                    f"The model has no {column} {cell!r}" if cell else f"The {column} is missing"
                )
                raise ModelError(f"{found}. Its {column}s are {known}.", rows)
        count += len(piece[0])
    if not count:
        raise ModelError("The table has a header but no rows.")
    return {column: np.concatenate(values) for column, values in parts.items()}


def _finder(labels: Labels) -> Callable[[str], int | None]:
    """Return a function from a cell to its label's index. A loose spelling must fit just one."""
    exact = {text: index for index, text in enumerate(as_texts(labels))}
    loose: dict[Any, int | None] = {}

    def find(cell: str) -> int | None:
        if (name := name_in(cell)) in exact:
            return exact[name]
        if not loose:
            for text, index in exact.items():
                for key in set(_loose_spellings(text)):
                    loose[key] = None if key in loose else index
        return next((loose[key] for key in _loose_spellings(name) if key in loose), None)

    return find


def _loose_spellings(text: str) -> Iterator[Any]:
    """Yield what is left of a label when case, spaces, quotes and the form of numbers may vary."""
    folded = unicodedata.normalize("NFKC", text).casefold().replace("−", "-")
    yield folded.translate(str.maketrans("[]", "()", " '\""))
    if (whole := whole_number(text)) is not None:
        yield whole
    elif re.fullmatch(r"-?[0-9]+[.,][0-9]+", text):
        yield float(text.replace(",", "."))
