"""SIMD vectors of real or complex numbers, for the short columns of small fronts.

Unlike the engine's `Lanes`, a load or store takes the number of entries that remain, and touches no
others. So one loop, without a remainder, serves all lengths and all four types.
"""

from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.extending import models, register_model
from numba.np.arrayobj import populate_array

from stepsizes.operators._engines.cpu.jit import intrinsic

# With AVX-512 a mask is free. Elsewhere it is slow, and full vectors branch round it.
_HAS_MASKS = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
WIDTH = 8
# A tile of a matrix product has so many vectors in each of so many columns. Its sums then fill
# three quarters of the registers, as in BLIS (Van Zee and van de Geijn 2015).
TILE_VECTORS, TILE_COLUMNS = 4 if _HAS_MASKS else 1, 6

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class _Vector(types.Type):
    """`WIDTH` numbers. A complex one takes two lanes."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.real = dtype, getattr(dtype, "underlying_float", dtype)
        self.parts = dtype.bitwidth // self.real.bitwidth
        self.lanes = range(self.parts * WIDTH)
        super().__init__(f"Vector({dtype})")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _Vector) -> None:
        real = manager.lookup(vector.real).get_value_type()
        super().__init__(manager, vector, ir.VectorType(real, len(vector.lanes)))


register_model(_Vector)(_VectorModel)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, len(order))(order))


def _repeat(builder: Any, scalars: list[Any], count: int) -> Any:
    vector = ir.VectorType(scalars[0].type, len(scalars))(None)
    for k, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, _INT32(k))
    return _shuffle(builder, vector, list(range(len(scalars))) * count)


def _access(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit a load, or a store if there is a fourth argument."""
    kind, (_, start, count, *stored) = _Vector(signature.args[0].dtype), args
    array = context.make_array(signature.args[0])(context, builder, args[0])
    vector = context.get_value_type(kind)
    is_full = builder.icmp_signed(">=", count, _INT64(WIDTH))
    if context.enable_boundscheck:
        with builder.if_then(builder.icmp_signed(">", count, _INT64(0))):
            last = builder.add(start, builder.select(is_full, _INT64(WIDTH), count))
            for index in (start, builder.sub(last, _INT64(1))):
                cgutils.do_boundscheck(context, builder, index, array.nitems)
    pointer = builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer())
    alignment, result = kind.real.bitwidth // 8, cgutils.alloca_once(builder, vector)
    with builder.if_else(cgutils.false_bit if _HAS_MASKS else is_full) as (whole, part):
        with whole:
            if stored:
                builder.store(*stored, pointer, align=alignment)
            else:
                builder.store(builder.load(pointer, align=alignment), result)
        with part:
            entries = ir.VectorType(_INT32, len(kind.lanes))([k // kind.parts for k in kind.lanes])
            counts = _repeat(builder, [builder.trunc(count, _INT32)], len(kind.lanes))
            operands = [pointer, _INT32(alignment), builder.icmp_signed("<", entries, counts)]
            operands = [*stored, *operands] if stored else [*operands, vector(None)]
            name = f"{'store' if stored else 'load'}.v{len(kind.lanes)}f{kind.real.bitwidth}.p0"
            form = ir.FunctionType(ir.VoidType() if stored else vector, [x.type for x in operands])
            masked = cgutils.get_or_insert_function(builder.module, form, f"llvm.masked.{name}")
            loaded = builder.call(masked, operands)
            if not stored:
                builder.store(loaded, result)
    return None if stored else builder.load(result)


@intrinsic
def load(_: Any, array: Any, start: Any, count: Any) -> Any:
    """Return up to `count` entries from `start` on, and then zeros."""
    return _Vector(array.dtype)(array, types.int64, types.int64), _access


@intrinsic
def store(_: Any, array: Any, start: Any, count: Any, vector: Any) -> Any:
    """Write up to `count` entries from `start` on."""
    return types.void(array, types.int64, types.int64, _Vector(array.dtype)), _access


def _copies(builder: Any, kind: _Vector, value: Any) -> Any:
    return _repeat(
        builder, cgutils.unpack_tuple(builder, value, 2) if kind.parts == 2 else [value], WIDTH
    )


@intrinsic
def splat(_: Any, value: Any, like: Any) -> Any:
    """Return copies of `value`, in the type of the array `like`."""
    kind = _Vector(like.dtype)
    return kind(like.dtype, like), lambda _, builder, __, args: _copies(builder, kind, args[0])


@intrinsic
def broadcast(_: Any, array: Any, index: Any) -> Any:
    """Return copies of ``array[index]``, where the index is not negative."""
    kind = _Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, args[1], source.nitems)
        return _copies(builder, kind, builder.load(builder.gep(source.data, [args[1]])))

    return kind(array, types.int64), generate


def _conjugate(builder: Any, kind: _Vector, a: Any) -> Any:
    return a if kind.parts == 1 else builder.fmul(a, a.type([1.0, -1.0] * WIDTH))


@intrinsic
def conjugate(_: Any, a: Any) -> Any:
    """Return the complex conjugates."""
    return a(a), lambda _, builder, __, args: _conjugate(builder, a, *args)


def _minus_real_product(builder: Any, result: Any, x: Any, y: Any) -> Any:
    return builder.fsub(result, builder.fmul(x, y, flags=["contract"]), flags=["contract"])


def _minus_product(builder: Any, kind: _Vector, result: Any, x: Any, y: Any) -> Any:
    if kind.parts == 1:
        return _minus_real_product(builder, result, x, y)
    real, imag = (_shuffle(builder, y, [k & ~1 | part for k in kind.lanes]) for part in (0, 1))
    times_i = _shuffle(builder, _conjugate(builder, kind, x), [k ^ 1 for k in kind.lanes])
    result = _minus_real_product(builder, result, x, real)
    return _minus_real_product(builder, result, times_i, imag)


@intrinsic
def minus_product(_: Any, c: Any, a: Any, b: Any) -> Any:
    """Return ``c - a * b``."""
    return c(c, c, c), lambda _, builder, __, args: _minus_product(builder, c, *args)


@intrinsic
def minus_tile(_: Any, strip: Any, source: Any, B: Any, depth: Any, last: Any, conj: Any) -> Any:
    """Return the vectors of minus a tile's product, column by column.

    The left factor is a contiguous `strip`. The right one lies in `source`, and B is its start and
    its steps across and down. Its `last` column stands in for later ones.
    """
    kind = _Vector(strip.dtype)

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
                x = builder.gep(left, [builder.mul(loop.index, _INT64(TILE_VECTORS))])
                row = builder.gep(right, [builder.add(start, builder.mul(loop.index, down))])
                for (j, v, part), own in zip(terms, sums, strict=True):
                    j = builder.select(builder.icmp_signed("<", j := _INT64(j), final), j, final)
                    y = builder.load(builder.gep(row, [builder.mul(j, across)]))
                    y = builder.extract_value(y, part) if kind.parts == 2 else y
                    y = _repeat(builder, [y], len(kind.lanes))
                    factor = builder.load(builder.gep(x, [_INT64(v)]), align=4)
                    builder.store(_minus_real_product(builder, builder.load(own), factor, y), own)
            sums = list(map(builder.load, sums))
            if kind.parts == 2:
                i = builder.select(args[5], *(vector([0.0, own] * WIDTH) for own in (1.0, -1.0)))
                pairs = zip(sums[::2], sums[1::2], strict=True)
                sums = [_minus_product(builder, kind, real, imag, i) for real, imag in pairs]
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
        itemsize = _INT64(like.dtype.bitwidth // 8)
        populate_array(array, room, [args[1]], [itemsize], itemsize, None)
        return array._getvalue()

    return like(like, size), generate


@intrinsic
def total(_: Any, a: Any) -> Any:
    """Return the sum of the entries."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, half = args[0], len(a.lanes) // 2
        while half >= a.parts:
            halves = (_shuffle(builder, vector, list(range(k, k + half))) for k in (0, half))
            vector, half = builder.fadd(*halves), half // 2
        parts = [builder.extract_element(vector, _INT32(k)) for k in range(a.parts)]
        return cgutils.make_anonymous_struct(builder, parts) if a.parts == 2 else parts[0]

    return a.dtype(a), generate
