"""SciPy's BLAS and LAPACK, callable from cached, compiled code.

`dpotrf(UPPER, n, at(matrix, 0), n, at(info, 0))` takes Fortran's arguments in Fortran's order. Numbers
are passed by value and arrays through `at`. A C-ordered matrix is its own transpose to these routines.
"""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

UPPER, PLAIN, TRANSPOSED, LEFT = (ord(letter) for letter in "UNTL")

_BYTES = ir.IntType(8).as_pointer()


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """The address of an element of a contiguous array, which the caller must keep alive."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.bitcast(builder.gep(data, [arguments[1]]), _BYTES)

    return types.voidptr(array, types.intp), build


def _routine(library: str, name: str) -> Any:
    symbol = f"hpcdual_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    real = types.float32 if name.startswith("s") else types.float64

    @intrinsic
    def routine(typing: Any, *kinds: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            pointers = []
            for kind, value in zip(kinds, cgutils.unpack_tuple(builder, arguments[0]), strict=True):
                if kind != types.voidptr:  # A letter is the first byte of a little-endian integer.
                    fortran = types.int32 if isinstance(kind, types.Integer) else real
                    value = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, fortran))
                pointers.append(builder.bitcast(value, _BYTES))
            function = ir.FunctionType(ir.VoidType(), [_BYTES] * len(pointers))
            builder.call(cgutils.get_or_insert_function(builder.module, function, symbol), pointers)

        kinds = tuple(types.unliteral(kind) for kind in kinds)
        return types.none(types.StarArgTuple.from_types(kinds)), build

    return routine


dgemm, dtrsm, dsyrk = (_routine("blas", name) for name in ("dgemm", "dtrsm", "dsyrk"))
dpotrf, dpotf2 = (_routine("lapack", name) for name in ("dpotrf", "dpotf2"))
dgemv, dsymv, sgemv, ssymv = (_routine("blas", name) for name in ("dgemv", "dsymv", "sgemv", "ssymv"))
