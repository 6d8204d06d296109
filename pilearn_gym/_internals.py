"""Every use of the private parts of Numba, llvmlite, SciPy and joblib, each with a plain fallback.

They only buy speed. If one of Numba's has moved, `LOW_LEVEL` is False: kernels then count
references and are not cached, and a compiled simulator is called from Python.
"""

import ctypes
import pickle
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import intrinsic, is_jitted, lower_cast, register_model

try:
    from llvmlite import ir
    from numba.core import cgutils, imputils, serialize
    from numba.core.caching import FunctionCache, NullCache
    from numba.core.compiler import CompileResult
    from numba.core.cpu import CPUTargetOptions
    from numba.core.typeconv import Conversion
    from numba.cpython.unsafe.tuple import tuple_setitem
    from numba.np.random.generator_core import NumPyRandomGeneratorTypeModel

    _PRIVATE_OPTIONS = "_nrt", "no_cpython_wrapper", "no_cfunc_wrapper"
    LOW_LEVEL = all(hasattr(CPUTargetOptions, name) for name in _PRIVATE_OPTIONS)
except ImportError:
    LOW_LEVEL, NullCache, tuple_setitem = False, object, None
LOW_LEVEL = LOW_LEVEL and not numba.config.DISABLE_JIT


def options(**private: bool) -> dict[str, bool]:
    """Return private options of `numba.njit`, or none if they may be gone."""
    return private if LOW_LEVEL else {}


def can_link(function: Any) -> bool:
    """Whether a function is compiled, and can be called from the package's kernels."""
    return LOW_LEVEL and is_jitted(function)


def times_compiled(function: Any) -> int:
    """Return a number that changes whenever a compiled function's `recompile` is called."""
    _, hits, misses = function.stats
    return 1 + max((hits[kinds] + misses[kinds] for kinds in function.overloads), default=1)


def derived_from(function: Any, make: Callable[..., Any], *arguments: Any) -> Any:
    """Return `make(function, *arguments)`, which is remembered until `function` is recompiled."""
    return _derived(function, times_compiled(function), make, arguments)


@lru_cache(24)  # Numba never frees a function that holds what was compiled from it
def _derived(function: Any, _version: int, make: Any, arguments: tuple[Any, ...]) -> Any:
    return make(function, *arguments)


def address_of(function: Any, kinds: tuple[Any, ...], for_c: bool = False) -> int:
    """Compile a function for these types, and return its address, for `call_at` or for C."""
    if kinds not in function.overloads:
        function.compile(kinds)
    code = function.overloads[kinds]
    name = code.fndesc.llvm_cfunc_wrapper_name if for_c else code.fndesc.llvm_func_name
    return code.library.get_pointer_to_function(name)


def return_type(function: Any, kinds: tuple[Any, ...]) -> Any:
    """Return the type that a compiled function gives for these types, or raise a TypeError."""
    call = function.typingctx.resolve_function_type(numba.typeof(function), kinds, {})
    if call is None:
        raise TypeError(f"its signatures are {function.signatures}")
    return getattr(call.return_type, "type", call.return_type)  # if it is optional


# The disk cache. Its caller takes any exception for a miss.


def use_cache(function: Any, disk: Any) -> None:
    """Give a compiled function another disk cache than Numba's."""
    function._cache = disk


def cache_folder(function: Callable[..., Any]) -> str:
    """Return where Numba would cache a function."""
    return FunctionCache(function).cache_path


def dump_code(compiled: Any) -> bytes:
    """Serialise compiled code, or raise a LookupError if it is valid only in this process."""
    if compiled.library.has_dynamic_globals or compiled.lifted:
        raise LookupError("The code holds addresses.")
    return serialize.dumps(compiled._reduce())


def load_code(context: Any, payload: bytes) -> Any:
    """Undo `dump_code`."""
    return CompileResult._rebuild(context, *pickle.loads(payload))


# Intrinsics: functions for kernels, written in LLVM's instructions.


@intrinsic
def _inline_call(_context: Any, result: Any) -> Any:
    """Inline the compiled function f in `inline_call(f(...))`, and raise if it returns None.

    LLVM leaves all but tiny functions out of line, and then copying tuples and a generator through
    the stack takes several times as long as a simple simulator does.
    """
    kind = result.type if isinstance(result, types.Optional) else result  # `if` but no `else`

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


inline_call: Any = _inline_call if LOW_LEVEL else numba.njit(lambda result: result)
prefetch: Any = _prefetch if LOW_LEVEL else numba.njit(lambda array, index: None)


def finder(width: int) -> Any:
    """Return `find(row, one, other)`: the first of a row's uint32 that is either, else `width`.

    It takes one vector instruction, which LLVM does not find for itself.
    """

    def scan(row: Any, one: Any, other: Any) -> Any:
        k = 0
        while k < width and row[k] != one and row[k] != other:
            k += 1
        return k

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = cgutils.int32_t
        vector = ir.VectorType(word, width)
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        row, hits = builder.load(builder.bitcast(data, vector.as_pointer()), align=4), []
        for wanted in arguments[1:]:
            first = builder.insert_element(vector(None), wanted, word(0))
            copies = builder.shuffle_vector(first, first, vector(None))
            hits.append(builder.icmp_unsigned("==", row, copies))
        bits = builder.zext(builder.bitcast(builder.or_(*hits), ir.IntType(width)), word)
        return builder.cttz(builder.or_(bits, word(1 << width)), cgutils.true_bit)

    signature = numba.uint32(numba.uint32[::1], numba.uint32, numba.uint32)
    if not LOW_LEVEL:
        return numba.njit(signature)(scan)
    return intrinsic(lambda _context, row, one, other: (signature, generate))


@intrinsic
def call_at(_context: Any, address: Any, arguments: Any) -> Any:
    """Call a function that returns an int64, in Numba's convention, which carries exceptions."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        convention, kinds = context.call_conv, tuple(arguments)
        pointer = convention.get_function_type(types.int64, kinds).as_pointer()
        function = builder.inttoptr(values[0], pointer)
        given = cgutils.unpack_tuple(builder, values[1])
        status, outcome = convention.call_function(builder, function, types.int64, kinds, given)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return outcome

    return types.int64(types.int64, arguments), generate


@intrinsic
def words_at(_context: Any, address: Any) -> Any:
    """Return a pointer to the uint64 at an address."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.uint64)(types.int64), generate


# NumPy's generator, as compiled code holds it.


def register_generator(kind: Any, stock: Any) -> None:
    """Let a subclass of the `stock` generator's type be stored like it, and be passed for it."""
    register_model(kind)(NumPyRandomGeneratorTypeModel)
    lower_cast(kind, type(stock))(lambda context, builder, source, target, value: value)
    kind.can_convert_to = lambda self, context, other: Conversion.safe if other == stock else None


@cache  # Numba never frees an intrinsic
def generator_maker(kind: Any, draws: tuple[int, ...]) -> Any:
    """Return an intrinsic that makes a generator from the addresses of its object and its state.

    `draws` are those of next_uint64, next_uint32 and next_double. The generator holds no reference,
    so Numba drops the code that would count them.
    """

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        rng = cgutils.create_struct_proxy(kind)(context, builder)
        bits = cgutils.create_struct_proxy(_bits_type())(context, builder)
        bits.state = bits.state_address = values[1]
        addresses = [context.get_constant(types.uintp, address) for address in draws]
        bits.fnptr_next_uint64, bits.fnptr_next_uint32, bits.fnptr_next_double = addresses
        rng.bit_generator = bits._getvalue()
        rng.parent = builder.inttoptr(values[0], context.get_value_type(types.pyobject))
        return rng._getvalue()

    return intrinsic(lambda _context, rng, state: (kind(types.int64, types.int64), generate))


@intrinsic
def state_of(_context: Any, rng: Any) -> Any:
    """Return a pointer to a generator's state."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = cgutils.create_struct_proxy(rng)(context, builder, values[0]).bit_generator
        address = cgutils.create_struct_proxy(_bits_type())(context, builder, bits).state
        return builder.inttoptr(address, context.get_value_type(signature.return_type))

    return types.CPointer(types.uint64)(rng), generate


def _bits_type() -> Any:
    return numba.typeof(np.random.PCG64(0))


# SciPy and joblib.


def special(name: str, arity: int) -> Any:
    """Return a function of `scipy.special` that cached kernels can call.

    It takes one more argument, a flag of Cython's, which is always 0.
    """
    if numba.config.DISABLE_JIT:
        return _callback(name, arity)
    from scipy.special import cython_special

    wanted = f'"double ({"double, " * arity}int '
    for key, capsule in getattr(cython_special, "__pyx_capi__", {}).items():
        if key.removeprefix("__pyx_fuse_").lstrip("01_") == name and wanted in repr(capsule):
            address = numba.extending.get_cython_function_address(cython_special.__name__, key)
            break
    else:
        address = ctypes.cast(_callback(name, arity), ctypes.c_void_p).value
    binding.add_symbol(f"pilearn_{name}", address)
    signature = numba.float64(*[numba.float64] * arity, numba.intc)
    return types.ExternalFunction(f"pilearn_{name}", signature)


@cache  # this keeps the code at its address alive
def _callback(name: str, arity: int) -> Any:
    import scipy.special

    prototype = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * arity, ctypes.c_int)
    return prototype(lambda *values: float(getattr(scipy.special, name)(*values[:arity])))


def abort(parallel: Any) -> None:
    """End the workers of a `joblib.Parallel` now. Failing that, joblib ends them once idle."""
    if hasattr(parallel, "_abort"):
        parallel._abort()
