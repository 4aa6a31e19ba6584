"""`Lanes` for the short columns of small fronts, and the tile of a matrix product.

Here a load or store takes the number of entries that remain, and touches no others. So one loop,
without a remainder, serves all lengths and all four types.
"""

from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import uint64
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.np.arrayobj import populate_array

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu import lanes
from stepsizes.operators._engines.cpu.jit import intrinsic, subroutine
from stepsizes.operators._engines.cpu.lanes import INT32, INT64, Lanes, repeated, splat

# With AVX-512 a mask is free. Elsewhere it is slow, and full vectors branch round it.
_HAS_MASKS = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
WIDTH = 8
# A tile of a matrix product has so many vectors in each of so many columns. Its sums then fill
# three quarters of the registers, as in BLIS (Van Zee and van de Geijn 2015).
TILE_VECTORS, TILE_COLUMNS = 4 if _HAS_MASKS else 1, 6


def _access(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit a load, or a store if there is a fourth argument."""
    kind, (_, start, count, *stored) = Lanes(signature.args[0].dtype, WIDTH), args
    array = context.make_array(signature.args[0])(context, builder, args[0])
    is_full = builder.icmp_signed(">=", count, INT64(WIDTH))
    with builder.if_then(builder.icmp_signed(">", count, INT64(0))):
        last = builder.add(start, builder.select(is_full, INT64(WIDTH), count))
        lanes.check_bounds(context, builder, array.nitems, start, builder.sub(last, INT64(1)))

    def mask() -> Any:
        entries = ir.VectorType(INT32, len(kind.floats))([k // kind.parts for k in kind.floats])
        counts = repeated(builder, [builder.trunc(count, INT32)], len(kind.floats))
        return builder.icmp_signed("<", entries, counts)

    first, is_whole = builder.gep(array.data, [start]), cgutils.false_bit if _HAS_MASKS else is_full
    return lanes.access(builder, first, context.get_value_type(kind), is_whole, mask, *stored)


@intrinsic
def load(_: Any, array: Any, start: Any, count: Any) -> Any:
    """Return up to `count` entries from `start` on, and then zeros."""
    return Lanes(array.dtype, WIDTH)(array, types.int64, types.int64), _access


@intrinsic
def store(_: Any, array: Any, start: Any, count: Any, vector: Any) -> Any:
    """Write up to `count` entries from `start` on."""
    return types.void(array, types.int64, types.int64, Lanes(array.dtype, WIDTH)), _access


@subroutine
def broadcast(array: Array, index: int) -> Any:
    """Return copies of ``array[index]``, where the index is not negative."""
    return splat(array[uint64(index)], array, WIDTH)


@intrinsic
def minus_tile(_: Any, strip: Any, source: Any, B: Any, depth: Any, last: Any, conj: Any) -> Any:
    """Return the vectors of minus a tile's product, column by column.

    The left factor is a contiguous `strip`. The right one lies in `source`, and B is its start and
    its steps across and down. Its `last` column stands in for later ones.
    """
    kind = Lanes(strip.dtype, WIDTH)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, across, down = cgutils.unpack_tuple(builder, args[2])
        vector, final = context.get_value_type(kind), args[4]
        left, right = (context.make_array(strip)(context, builder, own).data for own in args[:2])
        left, tile = builder.bitcast(left, vector.as_pointer()), []
        # A complex column fills the registers alone, with a sum for each part of its entries.
        for group in np.split(np.arange(TILE_COLUMNS), TILE_COLUMNS ** (kind.parts - 1)):
            terms = list(product(group.tolist(), range(TILE_VECTORS), range(kind.parts)))
            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in terms]
            with cgutils.for_range(builder, args[3]) as loop:
                x = builder.gep(left, [builder.mul(loop.index, INT64(TILE_VECTORS))])
                row = builder.gep(right, [builder.add(start, builder.mul(loop.index, down))])
                for (j, v, part), own in zip(terms, sums, strict=True):
                    j = builder.select(builder.icmp_signed("<", j := INT64(j), final), j, final)
                    y = builder.load(builder.gep(row, [builder.mul(j, across)]))
                    y = builder.extract_value(y, part) if kind.parts == 2 else y
                    y = repeated(builder, [y], len(kind.floats))
                    factor = builder.load(builder.gep(x, [INT64(v)]), align=4)
                    term = lanes.multiply(builder, factor, y)
                    builder.store(lanes.subtract(builder, builder.load(own), term), own)
            sums = list(map(builder.load, sums))
            if kind.parts == 2:
                i = builder.select(args[5], *(vector([0.0, own] * WIDTH) for own in (1.0, -1.0)))
                turned = (lanes.product(builder, kind, imag, i) for imag in sums[1::2])
                sums = [builder.fsub(*pair) for pair in zip(sums[::2], turned, strict=True)]
            tile += sums
        return cgutils.pack_array(builder, tile)

    result = types.containers.UniTuple(kind, TILE_COLUMNS * TILE_VECTORS)
    return result(strip, source, B, types.int64, types.int64, types.boolean), generate


@intrinsic
def on_stack(_: Any, like: Any, size: Any) -> Any:
    """Return an array of a constant size, for a kernel, which cannot allocate one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = cgutils.alloca_once(builder, context.get_data_type(like.dtype), size.literal_value)
        room.align, array = 64, context.make_array(like)(context, builder)
        itemsize = INT64(like.dtype.bitwidth // 8)
        populate_array(array, room, [args[1]], [itemsize], itemsize, None)
        return array._getvalue()

    return like(like, size), generate
