"""A disk cache of compiled kernels, which in any state costs at most a compile.

Numba's own watches only the kernel's file, not the files that it calls. It also writes an index
before the data and reuses file numbers, so one failed write can pair a signature with another's
machine code, which crashes every later run. Here there is no index: an entry is one file, named
after all that went into it, and it is used only if its checksum holds.
"""

import hashlib
import secrets
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle
import llvmlite
import numba
import numpy as np

from pilearn_gym._internals import NullCache, cache_folder, dump_code, load_code

_PACKAGE = Path(__file__).parent
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(NullCache):
    """Takes the place of a dispatcher's cache. Whatever goes wrong in it counts as a miss."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the code compiled earlier for these argument types, or None."""
        with suppress(Exception):
            context.refresh()
            path = self._path(signature, context.codegen())
            content = path.read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(path, payload):
                return load_code(context, payload)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep compiled code, and drop the entries of other versions of the source."""
        with suppress(Exception):
            # A module imported after an edit would be filed under the stamp from before it.
            if _source_stamp() != _STAMP:
                return
            path, payload = self._path(signature, compiled.codegen), dump_code(compiled)
            path.parent.mkdir(parents=True, exist_ok=True)
            for entry in path.parent.iterdir():
                if not entry.name.startswith(_STAMP):
                    with suppress(OSError):
                        entry.unlink()
            draft = path.with_suffix(f".{secrets.token_hex(4)}")
            try:
                draft.write_bytes(_checksum(path, payload) + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def _path(self, signature: Any, codegen: Any) -> Path:
        function = self._function
        if not _STAMP:
            raise LookupError("Without the source, a stale entry cannot be told from a fresh one.")
        key = (
            (_own_name(function), function.__code__.co_firstlineno),
            cloudpickle.dumps([cell.cell_contents for cell in function.__closure__ or ()]),
            [_describe(kind) for kind in getattr(signature, "args", signature)],
            (sys.version, numba.__version__, llvmlite.__version__, np.__version__),
            (codegen.magic_tuple(), numba.config.BOUNDSCHECK, int(numba.config.OPT)),
        )
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
        return _folder() / f"{_STAMP}-{function.__name__.strip('<>')}-{digest}.kernel"


def _describe(kind: Any) -> Any:
    """Tell a Numba type from every other, in the same words in every process."""
    if isinstance(kind, numba.types.BaseNamedTuple):
        return _own_name(kind.instance_class), [_describe(member) for member in kind]
    if isinstance(kind, numba.types.BaseTuple):
        return [_describe(member) for member in kind]
    if isinstance(kind, numba.types.Callable):
        raise LookupError("The stamp does not cover a function that is passed in.")
    return str(kind)


def _own_name(defined: Any) -> str:
    if defined.__module__.partition(".")[0] != __package__:
        raise LookupError("The stamp does not cover code from outside the package.")
    return f"{defined.__module__}.{defined.__qualname__}"


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


@cache
def _folder() -> Path:
    """Let Numba choose: `NUMBA_CACHE_DIR`, else `__pycache__`, else the user's cache folder."""
    return Path(cache_folder(_checksum)) / "kernels"


def _source_stamp() -> str:
    """Return a digest of all the package's source, or "" if that cannot be read."""
    try:
        sources = [path.read_bytes() for path in sorted(_PACKAGE.rglob("[!.]*.py"))]
    except OSError:
        return ""
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:16] if sources else ""


_STAMP = _source_stamp()
