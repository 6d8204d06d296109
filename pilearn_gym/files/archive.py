"""The agent file: a zip of NumPy arrays and one JSON header, with no pickle."""

import hashlib
import json
import os
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.files.atomic import atomic_write

FORMAT, VERSION = "pilearn-gym agent", 6

Arrays = dict[str, NDArray[Any]]
FilePath = str | os.PathLike[str]


def write_agent(path: FilePath, header: dict[str, Any], arrays: Arrays) -> None:
    """Write atomically. Like Stable-Baselines3, add `.zip` to a name with no suffix."""
    target = Path(path)
    if not target.suffix:
        target = target.with_name(target.name + ".zip")
    text = json.dumps({"format": FORMAT, "version": VERSION, **header}, default=asdict)
    with atomic_write(target) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("header.json", text)
        archive.writestr("sha256", _digest(text, arrays))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_agent(path: FilePath) -> tuple[dict[str, Any], Arrays]:
    """Return the header and arrays, or say what is wrong with the file."""
    source, zipped = Path(path), Path(f"{os.fspath(path)}.zip")
    if zipped.is_file() and not (source.suffix and source.is_file()):
        source = zipped
    with source.open("rb") as file:
        try:
            return _read(file, source)
        except _Refusal:
            raise
        except Exception as error:  # damage shows in many ways, deep inside zipfile and NumPy
            raise ValueError(
                f"{source} is damaged, or is not a pilearn-gym agent file: {error}"
            ) from error


class _Refusal(ValueError):
    pass


def _read(file: Any, source: Path) -> tuple[dict[str, Any], Arrays]:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        text = archive.read("header.json").decode() if "header.json" in names else "{}"
        header = json.loads(text)
        if header.get("format") != FORMAT:
            hint = " It looks like a Stable-Baselines3 model." if "policy.pth" in names else ""
            raise _Refusal(f"{source} is not a pilearn-gym agent file.{hint}")
        if header["version"] > VERSION:
            raise _Refusal(
                f"{source} has format version {header['version']}, newer than the {VERSION} that "
                "this release reads. Upgrade pilearn-gym."
            )
        arrays = {
            name.removesuffix(".npy"): np.lib.format.read_array(
                archive.open(name), allow_pickle=False
            )
            for name in names
            if name.endswith(".npy")
        }
        # Compiled code trusts these arrays, so they must be exactly the ones that were written.
        if archive.read("sha256").decode() != _digest(text, arrays):
            raise _Refusal(f"{source} is damaged: its contents do not match its checksum.")
    return header, arrays


def _digest(text: str, arrays: Arrays) -> str:
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.shape}{array.dtype.itemsize}".encode())
        digest.update(np.ascontiguousarray(array).ravel().view(np.uint8).data)
    return digest.hexdigest()
