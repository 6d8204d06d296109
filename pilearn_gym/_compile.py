"""How the package's kernels are compiled and cached."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Without `_nrt=False`, Numba counts references to every array of a named tuple at every call, which
# costs more than a whole update. The price: a kernel cannot allocate, so its caller does.
KERNEL_OPTIONS = {"_nrt": False, "error_model": "numpy", "nogil": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    return cast(Function, cached(numba.njit(function, **KERNEL_OPTIONS)))


def inlined(function: Function) -> Function:
    """Compile a small function into the kernels that call it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(function, **KERNEL_OPTIONS, **options))


def cached(dispatcher: Any) -> Any:
    """Cache compiled code until any source file of the package changes."""
    # RuntimeError: no folder can be written, so compile each time. AttributeError: JIT is off.
    with suppress(RuntimeError, AttributeError):
        dispatcher.enable_caching()
        # Numba watches only the function's own file, and would miss a change in what it calls.
        dispatcher._cache._cache_file._source_stamp = _package_stamp()
    return dispatcher


@cache
def _package_stamp() -> tuple[float, int]:
    stats = [path.stat() for path in Path(__file__).parent.rglob("*.py")]
    return max(stat.st_mtime for stat in stats), sum(stat.st_size for stat in stats)
