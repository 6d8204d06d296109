"""How the package's kernels are compiled and cached."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload
from numpy.typing import NDArray

from pilearn_gym._internals import LOW_LEVEL, options, use_cache
from pilearn_gym._kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Without `_nrt=False`, Numba counts references to every array of a named tuple at every call, which
# costs more than a whole update. The price: a kernel cannot allocate, so its caller does.
KERNEL_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True, **options(_nrt=False)}
# For a function that neither Python nor C calls. It then compiles sooner.
UNWRAPPED = options(no_cpython_wrapper=True, no_cfunc_wrapper=True)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    compiled = numba.njit(function, **KERNEL_OPTIONS, **options(no_cfunc_wrapper=True))
    return cast(Function, cached(compiled))


def inlined(function: Function) -> Function:
    """Compile a small function into the kernels that call it."""
    return cast(Function, numba.njit(function, forceinline=True, **KERNEL_OPTIONS, **UNWRAPPED))


def specialised(function: Function, *examples: Any) -> Function:
    """Return a kernel that takes arguments of just these types, and does not check them.

    Working out the type of a large named tuple takes Numba several microseconds at every call.
    """
    if not LOW_LEVEL:
        return function
    return cast(Function, cast(Any, function).compile(tuple(map(numba.typeof, examples))))


def compiled_method(name: str) -> Callable[[Any, Any, Any], Any]:
    """Let kernels call the method `name(self, batch, rows)` of whichever named tuple they get.

    The choice is made at compile time, so one cached loop serves every learner and oracle.
    """

    def call(self: Any, batch: Any, rows: Any) -> Any:
        return getattr(self, name)(batch, rows)

    @overload(call, strict=False, jit_options={**KERNEL_OPTIONS, "forceinline": True})
    def choose(self: Any, batch: Any, rows: Any) -> Any:
        return getattr(self.instance_class, name)

    return call


def cached(dispatcher: Any) -> Any:
    """Cache compiled code until any source file of the package changes."""
    if LOW_LEVEL:
        use_cache(dispatcher, KernelCache(dispatcher.py_func))
    return dispatcher


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a read-only view, so that Numba sees one array type and compiles once."""
    view = array.view()
    view.flags.writeable = False
    return view
