"""Searching a short row with one vector instruction, which LLVM does not find for itself."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic


def finder(width: int) -> Any:
    """Return `find(row, one, other)`: the first of a row's uint32 that is either, else `width`."""
    if numba.config.DISABLE_JIT:
        return lambda row, *wanted: next((k for k in range(width) if row[k] in wanted), width)
    word = cgutils.int32_t
    vector = ir.VectorType(word, width)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        row, hits = builder.load(builder.bitcast(data, vector.as_pointer()), align=4), []
        for wanted in arguments[1:]:
            first = builder.insert_element(vector(None), wanted, word(0))
            copies = builder.shuffle_vector(first, first, vector(None))
            hits.append(builder.icmp_unsigned("==", row, copies))
        bits = builder.zext(builder.bitcast(builder.or_(*hits), ir.IntType(width)), word)
        return builder.cttz(builder.or_(bits, word(1 << width)), cgutils.true_bit)

    signature = numba.uint32(numba.uint32[::1], numba.uint32, numba.uint32)
    return intrinsic(lambda _context, row, one, other: (signature, generate))
