"""SciPy's matrix product, called from kernels, on tiles that are too small for its threads.

The BLAS's own threads would compete with ours, and its results would depend on their number. To
limit them instead would change the whole process, which concurrent callers cannot do safely.
"""

import sys
from functools import cache
from typing import Any

from llvmlite import ir
from numba import typeof
from numba.core import cgutils, types
from numba.extending import get_cython_function_address

from stepsizes.operators._arrays import DType
from stepsizes.operators._engines.cpu.jit import intrinsic

# On a little-endian machine, a 64-bit integer also serves a BLAS that reads 32 bits.
_INTEGER = types.int64 if sys.byteorder == "little" else types.int32


Blas = tuple[int, int]
"""The address of ``gemm``, which differs in each process and so is an argument; a tile's side."""


@cache
def blas_for(dtype: DType) -> Blas:
    """OpenBLAS uses one thread for up to 64³ real multiplications, or 32³ complex ones."""
    prefix = {"f": "s", "d": "d", "F": "c", "D": "z"}[dtype.char]
    address = get_cython_function_address("scipy.linalg.cython_blas", f"{prefix}gemm")
    return address, 32 if dtype.kind == "c" else 64


@intrinsic
def gemm(
    _: Any, address: Any, form: Any, shape: Any, work: Any, C: Any, A: Any, source: Any, B: Any
) -> Any:
    """C -= A op(B), where `form` is the code of the BLAS's letter for op.

    A matrix is its start and its leading dimension. C and A lie in `work`, and B in `source`.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def reference(value: Any, kind: Any, given: Any = types.int64) -> Any:
            return cgutils.alloca_once_value(builder, context.cast(builder, value, given, kind))

        def constant(value: int, kind: Any) -> Any:
            return reference(context.get_constant(types.int64, value), kind)

        def matrix(kind: Any, array: Any, place: Any) -> list[Any]:
            start, leading = cgutils.unpack_tuple(builder, place)
            data = context.make_array(kind)(context, builder, array).data
            return [builder.gep(data, [start]), reference(leading, _INTEGER)]

        pointers = [
            constant(ord("N"), types.uint8),
            reference(args[1], types.uint8),
            *(reference(size, _INTEGER) for size in cgutils.unpack_tuple(builder, args[2])),
            constant(-1, work.dtype),
            *matrix(work, args[3], args[5]),
            *matrix(source, args[6], args[7]),
            constant(1, work.dtype),
            *matrix(work, args[3], args[4]),
        ]
        routine = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(args[0], routine.as_pointer()), pointers)

    pair, triple = typeof((0, 0)), typeof((0, 0, 0))
    return types.void(types.int64, types.int64, triple, work, pair, pair, source, pair), generate
