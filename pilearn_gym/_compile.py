"""How the package's kernels are compiled and cached."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, imputils
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

from pilearn_gym._kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Without `_nrt=False`, Numba counts references to every array of a named tuple at every call, which
# costs more than a whole update. The price: a kernel cannot allocate, so its caller does.
KERNEL_OPTIONS = {"_nrt": False, "error_model": "numpy", "nogil": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    return cast(Function, cached(numba.njit(function, no_cfunc_wrapper=True, **KERNEL_OPTIONS)))


def inlined(function: Function) -> Function:
    """Compile a small function into the kernels that call it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(function, **KERNEL_OPTIONS, **options))


def specialised(function: Function, *examples: Any) -> Function:
    """Return a kernel that takes arguments of just these types, and does not check them.

    Working out the type of a large named tuple takes Numba several microseconds at every call.
    """
    if numba.config.DISABLE_JIT:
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
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = KernelCache(dispatcher.py_func)
    return dispatcher


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a read-only view, so that Numba sees one array type and compiles once."""
    view = array.view()
    view.flags.writeable = False
    return view


@intrinsic
def _inline_call(_context: Any, result: Any) -> Any:
    """Inline the compiled function f in `inline_call(f(...))`, and raise if it returns None.

    LLVM leaves all but tiny functions out of line, and then copying tuples and a generator through
    the stack takes several times as long as a simple simulator does.
    """
    kind = result.type if isinstance(result, numba.types.Optional) else result  # `if` but no `else`

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        steps = (step for block in builder.function.blocks for step in block.instructions)
        calls = [step for step in steps if isinstance(step, ir.CallInstr)]
        # Only the functions that Numba has compiled have mangled names.
        for call in [call for call in calls if call.callee.name.startswith("_ZN")][-1:]:
            call.attributes.add("alwaysinline")
        value = context.cast(builder, arguments[0], result, kind)
        return imputils.impl_ret_borrowed(context, builder, kind, value)

    return kind(result), generate


@intrinsic
def _prefetch(_context: Any, array: Any, index: Any) -> Any:
    """Ask the processor for `array[index]` now, so that it is at hand when it is needed."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(hint, [address, *map(cgutils.int32_t, (0, 3, 1))])  # read, keep, data
        return context.get_dummy_value()

    return numba.void(array, numba.intp), generate


# Python cannot call an intrinsic.
prefetch: Any = (lambda array, index: None) if numba.config.DISABLE_JIT else _prefetch
inline_call: Any = (lambda result: result) if numba.config.DISABLE_JIT else _inline_call
