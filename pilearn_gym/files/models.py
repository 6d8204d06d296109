"""Reading and writing models. `docs/files.md` describes the formats."""

import json
import os
import zipfile
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pilearn_gym._warnings import warn
from pilearn_gym.files.atomic import atomic_write
from pilearn_gym.files.tables.frames import open_frame
from pilearn_gym.files.tables.layout import MODEL, Needs
from pilearn_gym.files.tables.reader import read_table
from pilearn_gym.files.tables.rows import TextTable
from pilearn_gym.files.tables.text import open_csv
from pilearn_gym.files.tables.workbooks import open_workbook
from pilearn_gym.files.tables.writer import write_csv
from pilearn_gym.mdp.checks import ModelError, as_floats
from pilearn_gym.mdp.labels import Grid, Labels, LabelTuple, are_rising_numbers, as_texts
from pilearn_gym.mdp.model import TabularMDP

MAX_BYTES = 8 * 10**9
NPZ_VERSION = 3  # 2 added labels other than names and rising whole numbers, and 3 durations

_COLUMNS = "states", "actions", "next_states", "probabilities", "rewards"
_OPTIONAL = {"terminated", "terminal", "durations", "start", "mask"}


class ModelFile(NamedTuple):
    """A model, and whether its author thinks in costs."""

    mdp: TabularMDP
    has_costs: bool


def read_model(source: Any, encoding: str | None, sheet: str | None, normalise: bool) -> ModelFile:
    """Read a data frame or a file, telling a file's format from its contents."""
    if _is_path(source) and sheet is None and _kind_of(Path(source)) == "npz":
        return ModelFile(_read_npz(Path(source), normalise), False)
    with open_table(source, encoding, sheet, MODEL) as table:
        has_costs = not table.layout.columns.keys() & {"reward", "reward_rate"}
        return ModelFile(read_table(table, normalise), has_costs)


def open_table(
    source: Any, encoding: str | None, sheet: str | None, needs: Needs
) -> AbstractContextManager[TextTable]:
    """Open a CSV file, a workbook or a data frame at the header that has the needed columns."""
    kind = _kind_of(Path(source)) if _is_path(source) else "frame"
    if kind == "workbook":
        return nullcontext(open_workbook(Path(source), sheet, needs))
    if sheet is not None:
        raise ModelError(f"sheet={sheet!r} is for workbooks, and this is none.")
    if kind == "frame":
        return nullcontext(open_frame(source, needs))
    return open_csv(Path(source), encoding, needs)


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _kind_of(path: Path) -> str:
    with path.open("rb") as file:
        magic = file.read(4)
    _check_bytes(path.stat().st_size, path)
    if magic == b"\xd0\xcf\x11\xe0":  # .xls, or any Excel file with a password
        return "workbook"
    if magic != b"PK\x03\x04":
        if path.suffix.lower() == ".npz" or magic == b"\x93NUM":  # the latter is from np.save
            raise ModelError(f"{path.name} is damaged, or is not an .npz file as np.savez writes.")
        return "text"
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise ModelError(f"{path.name} is damaged: {error}") from error
    _check_bytes(sum(member.file_size for member in members), path)
    is_workbook = any(member.filename in ("[Content_Types].xml", "mimetype") for member in members)
    return "workbook" if is_workbook else "npz"


def write_model(mdp: TabularMDP, path: str | os.PathLike[str]) -> None:
    """Write a model in the format that the suffix names."""
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        return write_csv(mdp, path)
    if suffix != ".npz":
        raise ValueError(f"Cannot write {os.fspath(path)}: its name must end in .csv or .npz.")
    labels = [_labels_to_json(each) for each in (mdp.state_labels, mdp.action_labels)]
    is_plain = _fit_version_1(mdp.state_labels) and _fit_version_1(mdp.action_labels)
    # The lowest that will do: older releases open what they can, and never drop durations.
    version = 3 if mdp.durations is not None else 1 if is_plain else 2
    columns = *mdp.transition_pairs(), mdp.next_states, mdp.probabilities, mdp.rewards
    arrays: dict[str, Any] = dict(zip(_COLUMNS, columns, strict=True))
    arrays |= {"terminated": mdp.terminated, "start": mdp.start, "version": version}
    times = {"durations": mdp.durations, "reward_rates": mdp.reward_rates}
    arrays |= {name: array for name, array in times.items() if array is not None}
    with atomic_write(path) as file:
        np.savez_compressed(file, **arrays, labels=np.bytes_(json.dumps(labels)))


def _fit_version_1(labels: Labels) -> bool:
    return are_rising_numbers(labels) or all(type(label) is str for label in labels)


def _labels_to_json(labels: Labels) -> Any:
    """Keep what JSON can hold, with tuples as lists. If any label is of another kind, keep text."""

    def fits(label: Any) -> bool:
        is_tuple = isinstance(label, tuple)
        return all(map(fits, label)) if is_tuple else isinstance(label, str | int | float | None)

    if isinstance(labels, Grid):
        return {"range": [0, len(labels), 1], "shape": labels.shape}
    if isinstance(labels, range):
        return {"range": [labels.start, labels.stop, labels.step]}
    return labels if all(map(fits, labels)) else as_texts(labels)


def _labels_from_json(stored: Any, version: int) -> Labels | None:
    if isinstance(stored, dict):
        return Grid(tuple(stored["shape"])) if "shape" in stored else range(*stored["range"])
    return stored if stored is None or version < 2 else LabelTuple.of(stored)


def _read_npz(source: Path, normalise: bool) -> TabularMDP:
    try:
        with np.load(source, allow_pickle=False) as stored:
            arrays = dict(stored)
        version = int(arrays.get("version", 1))
        labels = json.loads(arrays["labels"].item()) if "labels" in arrays else (None, None)
        states, actions = (_labels_from_json(each, version) for each in labels)
    except Exception as error:  # damage shows in many ways, deep inside zipfile and NumPy
        raise ModelError(f"{source.name} is damaged, or is not an .npz file: {error}") from error
    if version > NPZ_VERSION:
        raise ModelError(
            f"{source.name} has the newer format version {version}. Upgrade pilearn-gym."
        )

    for name in arrays.keys() - _OPTIONAL:
        for meant in get_close_matches(name.lower(), _OPTIONAL - arrays.keys(), 1, cutoff=0.85):
            warn(f"The array {name!r} is ignored. Is it {meant!r}? ({source.name})")

    def optional(*names: str) -> dict[str, Any]:
        return {name: arrays[name] for name in names if name in arrays}

    try:
        if arrays.keys() >= set(_COLUMNS):
            mdp = TabularMDP.from_transitions(
                *(arrays[name] for name in _COLUMNS),
                **optional("terminated", "durations", "start"),
                state_labels=states,
                action_labels=actions,
                normalise=normalise,
            )
            return _with_stored_rates(mdp, arrays) if "reward_rates" in arrays else mdp
        if arrays.keys() >= {"P", "R"}:
            options = optional("mask", "start", "action_axis", "terminal", "durations")
            options |= optional("reward_action_axis", "pay_terminal")
            return TabularMDP.from_arrays(arrays["P"], arrays["R"], **options, normalise=normalise)
    except ModelError as error:
        raise ModelError(f"{str(error).rstrip('.')} ({source.name}).") from None
    raise ModelError(
        f"{source.name} holds no model. It needs the arrays P and R, or {', '.join(_COLUMNS)}."
    )


def _with_stored_rates(mdp: TabularMDP, arrays: dict[str, Any]) -> TabularMDP:
    rates = as_floats(arrays["reward_rates"], "reward_rates")
    is_as_written = np.array_equal(mdp.transition_pairs(), [arrays[n] for n in _COLUMNS[:2]])
    fits = mdp.durations is not None and rates.shape == mdp.durations.shape
    if not (is_as_written and fits and np.isfinite(rates).all()):
        raise ModelError("reward_rates needs durations, and transitions as write stores them.")
    return replace(mdp, reward_rates=rates)


def _check_bytes(size: int, source: Path) -> None:
    if size > MAX_BYTES:
        raise ModelError(
            f"{source.name} holds {size:,} bytes, past the size limit of {MAX_BYTES:,}."
        )
