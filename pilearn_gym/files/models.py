"""Reading and writing models. `docs/files.md` describes the formats."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from pilearn_gym.files.atomic import atomic_write
from pilearn_gym.files.tables.reader import read_csv
from pilearn_gym.files.tables.writer import write_csv
from pilearn_gym.mdp.checks import ModelError
from pilearn_gym.mdp.model import TabularMDP

MAX_BYTES = 8 * 10**9
NPZ_VERSION = 1

_COLUMNS = "states", "actions", "next_states", "probabilities", "rewards"


def read_model(path: str | os.PathLike[str], encoding: str | None) -> TabularMDP:
    """Read a model, telling the format from the file's contents."""
    source = Path(path)
    with source.open("rb") as file:
        magic = file.read(4)
    _check_bytes(source.stat().st_size, source)
    if magic == b"\xd0\xcf\x11\xe0":
        raise _workbook(source)
    if magic == b"PK\x03\x04" or source.suffix.lower() == ".npz":
        return _read_npz(source)
    return read_csv(source, encoding)


def write_model(mdp: TabularMDP, path: str | os.PathLike[str]) -> None:
    """Write a model in the format that the suffix names."""
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        return write_csv(mdp, path)
    if suffix != ".npz":
        raise ValueError(f"Cannot write {os.fspath(path)}: its name must end in .csv or .npz.")
    labels = [
        {"range": [each.start, each.stop, each.step]} if isinstance(each, range) else each
        for each in (mdp.state_labels, mdp.action_labels)
    ]
    columns = *mdp.transition_pairs(), mdp.next_states, mdp.probabilities, mdp.rewards
    arrays: dict[str, Any] = dict(zip(_COLUMNS, columns, strict=True))
    arrays |= {"terminated": mdp.terminated, "start": mdp.start, "version": NPZ_VERSION}
    with atomic_write(path) as file:
        np.savez_compressed(file, **arrays, labels=np.bytes_(json.dumps(labels)))


def _read_npz(source: Path) -> TabularMDP:
    try:
        with zipfile.ZipFile(source) as archive:
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                raise _workbook(source)
            _check_bytes(sum(member.file_size for member in archive.infolist()), source)
        with np.load(source, allow_pickle=False) as stored:
            arrays = dict(stored)
        version = int(arrays.get("version", NPZ_VERSION))
        states, actions = (
            range(*each["range"]) if isinstance(each, dict) else each
            for each in (
                json.loads(arrays["labels"].item()) if "labels" in arrays else (None, None)
            )
        )
    except ModelError:
        raise
    except Exception as error:  # damage shows in many ways, deep inside zipfile and NumPy
        raise ModelError(f"{source.name} is damaged, or is not an .npz file: {error}") from error
    if version > NPZ_VERSION:
        raise ModelError(
            f"{source.name} has the newer format version {version}. Upgrade pilearn-gym."
        )

    def optional(*names: str) -> dict[str, Any]:
        return {name: arrays[name] for name in names if name in arrays}

    try:
        if arrays.keys() >= set(_COLUMNS):
            return TabularMDP.from_transitions(
                *(arrays[name] for name in _COLUMNS),
                **optional("terminated", "start"),
                state_labels=states,
                action_labels=actions,
            )
        if arrays.keys() >= {"P", "R"}:
            options = optional("mask", "start", "action_axis")
            return TabularMDP.from_arrays(arrays["P"], arrays["R"], **options)
    except ModelError as error:
        raise ModelError(f"{str(error).rstrip('.')} ({source.name}).") from None
    raise ModelError(
        f"{source.name} holds no model. It needs the arrays P and R, or {', '.join(_COLUMNS)}."
    )


def _check_bytes(size: int, source: Path) -> None:
    if size > MAX_BYTES:
        raise ModelError(
            f"{source.name} holds {size:,} bytes, past the size limit of {MAX_BYTES:,}."
        )


def _workbook(source: Path) -> ModelError:
    return ModelError(f"{source.name} is a spreadsheet workbook. Save its sheet as CSV.")
