"""The one table reader: from rows of text, whatever their source, to a model."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._warnings import warn
from pilearn_gym.files.tables.labels import LabelReader, find_label
from pilearn_gym.files.tables.logs import Columns, count_log
from pilearn_gym.files.tables.numbers import NumberReader, refuse_error_value
from pilearn_gym.files.tables.rows import TextTable
from pilearn_gym.files.tables.times import DurationReader, is_time_span
from pilearn_gym.files.tables.unused import UnusedColumns
from pilearn_gym.mdp.checks import ModelError, as_start
from pilearn_gym.mdp.labels import Labels
from pilearn_gym.mdp.model import TabularMDP, with_reward_rates

_TRUE = "1 1.0 1,0 1.00 1,00 true t yes y x wahr ja vrai oui verdadero vero"
_FALSE = "0 0.0 0,0 0.00 0,00 false f no n - falsch nein faux non falso"
_FLAGS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys([*_FALSE.split(), ""], False)
_NUMBERS = "probability", "rate", "count", "reward", "cost", "reward_rate", "cost_rate"


def read_table(table: TextTable, normalise: bool) -> TabularMDP:
    """Read one transition, or one step of a log, from each row. A complaint names its rows."""
    try:
        columns, starts, states, actions = _read_columns(table)
        if table.layout.is_log:
            arguments = count_log(columns, states, actions, table.name)
        else:
            arguments = {
                "states": columns["state"],
                "actions": columns["action"],
                "next_states": columns["next_state"],
                "probabilities": columns["probability"],
                "rewards": columns["reward"],
                "terminated": columns.get("terminated"),
                "durations": columns.get("duration"),
            }
        if any(starts):
            arguments["start"] = _start(starts, columns, states, table.layout.is_log)
        try:
            mdp = TabularMDP.from_transitions(
                **arguments, state_labels=states, action_labels=actions, normalise=normalise
            )
        except ModelError as error:  # a log's transitions are no longer its rows
            raise ModelError(str(error), () if table.layout.is_log else error.rows) from None
        if "rate" in columns:
            mdp = with_reward_rates(mdp, _reward_rates(columns, mdp.mask.shape))
    except ModelError as error:
        raise table.located(error) from None
    names = (label for label in chain(states, actions) if not str(label).isascii())
    if table.is_guessed and (example := next(names, None)):
        warn(
            f"{table.name} is not Unicode, and was read as Windows-1252. If {example!r} looks "
            "wrong, give the encoding, or save the file as CSV UTF-8.",
        )
    return mdp


def _read_columns(table: TextTable) -> tuple[Columns, list[str], Labels, Labels]:
    """Return the columns as numbers, the cells that the start column numbers, and the labels."""
    layout, unused = table.layout, UnusedColumns(table)
    states, actions = LabelReader("state"), LabelReader("action")
    numbers, starts = NumberReader(layout.separator), dict[str, int]()
    timed = layout.columns.keys() & {"duration", "rate", "reward_rate", "cost_rate"}
    durations = DurationReader([layout.header[layout.columns[c]] for c in sorted(timed)], numbers)
    parts: dict[str, list[NDArray[Any]]] = {column: [] for column in layout.columns}
    count = 0
    for piece in table.pieces():
        for column, place in layout.columns.items():
            cells, values = piece[place], parts[column]
            if column in _NUMBERS:
                values.append(numbers.read(cells, column, count, column != "probability"))
            elif column == "duration":
                values.append(durations.read(cells, count))
            elif column == "terminated":
                values.append(_flags(cells, count))
            elif column == "start":
                values.append(np.array([starts.setdefault(c.strip(), len(starts)) for c in cells]))
            else:
                values.append((actions if column == "action" else states).read(cells))
        unused.read(piece)
        count += len(piece[0])
    if not count:
        raise ModelError("The table has a header but no transitions.")

    columns = {column: np.concatenate(parts.pop(column)) for column in layout.columns}
    numbers.settle(columns)
    for reward, cost in ("reward", "cost"), ("reward_rate", "cost_rate"):
        if cost in columns:
            columns[reward] = columns.get(reward, 0) - columns.pop(cost)
    columns.setdefault("reward", np.zeros(count))
    state_labels = states.finish(columns["state"], columns["next_state"])
    action_labels = actions.finish(columns["action"])
    # Under a title with a % a cell may hold 25, or 25%, which is 0.25 already.
    in_percent = "probability" in columns and "%" in layout.header[layout.columns["probability"]]
    if in_percent and np.nansum(columns["probability"]) > 10 * np.unique(_pairs(columns)).size:
        columns["probability"] /= 100
    unused.report(columns)
    if "rate" in columns:
        _add_jumps(columns)
    elif "reward_rate" in columns:
        columns["reward"] += columns["reward_rate"] * np.nan_to_num(columns["duration"])
    return columns, list(starts), state_labels, action_labels


def _pairs(columns: Columns) -> NDArray[np.int64]:
    return columns["state"].astype(np.int64) * (columns["action"].max() + 1) + columns["action"]


def _add_jumps(columns: Columns) -> None:
    """Turn a continuous-time chain's rates into probabilities and mean holding times."""
    rates, pair = columns["rate"], np.unique(_pairs(columns), return_inverse=True)[1]
    if not (valid := rates >= 0).all():
        raise ModelError(
            f"The rate is {rates[valid.argmin()]}. Rates are at least 0: leave out the diagonal "
            "of a generator matrix.",
            [int(valid.argmin())],
        )
    moves = np.unique(pair * (int(columns["next_state"].max()) + 1) + columns["next_state"])
    if rates.size > 3 * moves.size:
        warn(
            "The table is read as a continuous-time model, for its column of rates, but its rows "
            "repeat. If it is a log of steps, rename that column."
        )
    totals = np.bincount(pair, rates)[pair]
    with np.errstate(divide="ignore", invalid="ignore"):
        shares, durations = rates / totals, 1 / totals
    shares[np.isinf(rates)] = 1
    if (still := totals == 0).any():  # nothing happens, as under an event that changes nothing
        shares[still], durations[still] = 1 / np.bincount(pair)[pair[still]], 1
        columns["next_state"][still] = columns["state"][still]
        columns["reward"][still & np.isfinite(columns["reward"])] = 0
        columns.get("terminated", still.copy())[still] = False
    columns["probability"], columns["duration"] = shares, durations


def _reward_rates(columns: Columns, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Return each pair's reward rate, which its rows must agree on."""
    rates, given = np.zeros(shape), columns.get("reward_rate", np.zeros(columns["rate"].size))
    rows = np.flatnonzero((columns["probability"] > 0) & (columns["reward"] > -np.inf))
    pairs = columns["state"][rows], columns["action"][rows]
    rates[pairs] = given[rows]
    if (wrong := rows[(rates[pairs] != given[rows]) | np.isinf(given[rows])]).size:
        raise ModelError(
            "The reward or cost rate must be finite, and the same in all rows of a state and "
            "action. It accrues until any of their events happens.",
            np.flatnonzero(_pairs(columns) == _pairs(columns)[wrong[0]]),
        )
    return rates


def _flags(cells: Sequence[str], first_row: int) -> NDArray[np.bool_]:
    meaning = {cell: _FLAGS.get(cell.strip().casefold()) for cell in set(cells)}
    flags = [meaning[cell] for cell in cells]
    if None in flags:
        row = flags.index(None)
        refuse_error_value(cells[row], "terminated", [first_row + row])
        is_time = is_time_span(cells[row]) or cells[row].replace(".", "").isdigit()
        hint = " If these are times, call the column duration." * is_time
        raise ModelError(
            f"terminated must be true or false; got {cells[row]!r}.{hint}", [first_row + row]
        )
    return np.array(flags)


def _start(cells: list[str], columns: Columns, labels: Labels, is_log: bool) -> Any:
    """Read a start column: a flag or probability for each row's state, or one state's label."""
    codes, states = columns["start"], columns["state"]
    written = [cell for cell in cells if cell]
    if len(written) == 1 and (named := find_label(written[0], labels)) is not None:
        marked = np.unique(states[codes == cells.index(written[0])])
        if not _FLAGS.get(written[0].casefold()):
            return named
        if marked.size == len(labels) > 1:
            raise ModelError(
                f"A start of {written[0]} in every state may name that state or flag them all. "
                "Flag only the start states, or give probabilities.",
                [0],
            )
    _, first_rows = np.unique(codes, return_index=True)
    reader = NumberReader(",")
    probabilities = np.array(
        [
            _FLAGS[cell.casefold()]
            if cell.casefold() in _FLAGS
            else reader.read([cell], "start", row)[0]
            for cell, row in zip(cells, first_rows, strict=True)
        ],
        dtype=float,
    )[codes]
    rows = np.flatnonzero(probabilities)
    start = np.zeros(len(labels))
    start[states[rows]] = probabilities[rows]
    if (clashes := rows[start[states[rows]] != probabilities[rows]]).size:
        state = states[clashes[0]]
        raise ModelError(
            f"State {labels[state]!r} has two values of start.", rows[states[rows] == state]
        )
    if rows.size and (probabilities[rows] == 1).all():
        if is_log:  # each flag marks an episode
            start[:] = np.bincount(states, probabilities * columns.get("count", 1), len(labels))
        return start / start.sum()
    try:
        return as_start(start, len(labels))
    except ModelError as error:
        raise ModelError(str(error), rows if rows.size else [0]) from None
