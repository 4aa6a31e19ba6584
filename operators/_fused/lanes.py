"""SIMD values for the kernels.

Numba's own vectoriser gives up on loops that may alias or that sum, and reorders sums when
forced. `Lanes` says outright what is done side by side, and LLVM maps it to whatever registers
the CPU has. Loads read zeros beyond an array's ends and stores stop there, so kernels need no
remainder loops or padding.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, register_model

from stepsizes.operators._fused.jit import intrinsic, overload

WIDTH = 16

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Lanes(types.Type):  # type: ignore[misc]
    """The Numba type of `count` floats that are worked on together."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


register_model(Lanes)(_LanesModel)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    indices = ir.Constant(ir.VectorType(_INT32, len(order)), order)
    return builder.shuffle_vector(vector, vector, indices)


def _splat(builder: Any, scalar: Any, count: int) -> Any:
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, _INT32(0))
    return _shuffle(builder, single, [0] * count)


class _Window:
    """The part of an array that a load or store covers."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any, lanes: Lanes):
        array = context.make_array(signature.args[0])(context, builder, args[0])
        self.builder, self.count, self.size = builder, lanes.count, array.nitems
        self.start = context.cast(builder, args[1], signature.args[1], types.int64)
        self.vector = context.get_value_type(lanes)
        self.alignment = lanes.dtype.bitwidth // 8
        self.suffix = f"v{lanes.count}f{lanes.dtype.bitwidth}.p0"
        first = builder.gep(array.data, [self.start])
        self.pointer = builder.bitcast(first, self.vector.as_pointer())

    def branch_on_inside(self) -> Any:
        builder = self.builder
        starts = builder.sub(self.size, _INT64(self.count - 1))
        starts = builder.select(builder.icmp_signed(">", starts, _INT64(0)), starts, _INT64(0))
        return builder.if_else(builder.icmp_unsigned("<", self.start, starts), likely=True)

    def mask(self) -> Any:
        builder = self.builder
        steps = ir.VectorType(_INT64, self.count)(list(range(self.count)))
        indices = builder.add(_splat(builder, self.start, self.count), steps)
        return builder.icmp_unsigned("<", indices, _splat(builder, self.size, self.count))

    def masked(self, action: str, result: Any, *args: Any) -> Any:
        function = cgutils.get_or_insert_function(
            self.builder.module,
            ir.FunctionType(result, [arg.type for arg in args]),
            f"llvm.masked.{action}.{self.suffix}",
        )
        return self.builder.call(function, args)


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 1 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, start: Any, count: Any) -> Any:
    """Return ``array[start : start + count]``; `count` is a constant."""
    if not _is_flat(array) or not isinstance(count, types.IntegerLiteral):
        return None
    lanes = Lanes(array.dtype, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        window = _Window(context, builder, signature, args, lanes)
        result = cgutils.alloca_once(builder, window.vector)
        with window.branch_on_inside() as (inside, across_an_end):
            with inside:
                builder.store(builder.load(window.pointer, align=window.alignment), result)
            with across_an_end:
                details = _INT32(window.alignment), window.mask(), window.vector(None)
                part = window.masked("load", window.vector, window.pointer, *details)
                builder.store(part, result)
        return builder.load(result)

    return lanes(array, start, count), generate


@intrinsic
def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write `lanes` to `array` from `start` on."""
    if not _is_flat(array) or array.dtype != lanes.dtype:
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        window = _Window(context, builder, signature, args, lanes)
        with window.branch_on_inside() as (inside, across_an_end):
            with inside:
                builder.store(args[2], window.pointer, align=window.alignment)
            with across_an_end:
                details = _INT32(window.alignment), window.mask()
                window.masked("store", ir.VoidType(), args[2], window.pointer, *details)

    return types.void(array, start, lanes), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of ``array[index]``; an index past the end is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])  # read, L2, data

    return types.void(array, types.int64), generate


@intrinsic
def splat(_: Any, value: Any, like: Any, count: Any) -> Any:
    """Return `count` copies of `value`, in the type of the array `like`."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = context.cast(builder, args[0], value, like.dtype)
        return _splat(builder, scalar, count.literal_value)

    return Lanes(like.dtype, count.literal_value)(value, like, count), generate


@intrinsic
def lane(_: Any, lanes: Any, index: Any) -> Any:
    """Return one lane."""
    return lanes.dtype(lanes, index), lambda _, builder, __, args: builder.extract_element(*args)


def _rearrangement(order: Callable[[int], list[int]]) -> Callable[..., Any]:
    def rearranged(_: Any, lanes: Any) -> Any:
        indices = order(lanes.count)
        result = Lanes(lanes.dtype, len(indices))
        return result(lanes), lambda _, builder, __, args: _shuffle(builder, args[0], indices)

    return intrinsic(rearranged)


# From k lanes to a k x k block, row by row: (a, b) becomes (a, b, a, b) or (a, a, b, b).
in_every_row = _rearrangement(lambda k: list(range(k)) * k)
in_every_column = _rearrangement(lambda k: sorted(list(range(k)) * k))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), b, a)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), b, a)


def _unless_zero(builder: Any, a: Any, b: Any) -> Any:
    zeros = a.type(None)
    return builder.select(builder.fcmp_ordered("==", b, zeros), zeros, a)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _lanewise(instruction: Callable[..., Any]) -> Callable[..., Any]:
    def combined(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda _, builder, __, args: instruction(builder, *args)

    return intrinsic(combined)


def _reduction(instruction: Callable[..., Any]) -> Callable[..., Any]:
    def reduced(_: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector, half = args[0], lanes.count // 2
            while half:
                low = _shuffle(builder, vector, list(range(half)))
                high = _shuffle(builder, vector, list(range(half, 2 * half)))
                vector, half = instruction(builder, low, high), half // 2
            return builder.extract_element(vector, _INT32(0))

        return lanes.dtype(lanes), generate

    return intrinsic(reduced)


# A NaN in the first argument of `maximum` or `minimum` stays.
maximum, minimum, unless_zero = map(_lanewise, (_larger, _smaller, _unless_zero))
total, largest = map(_reduction, (_arithmetic("fadd"), _larger))


def _define_operator(symbol: Callable[..., Any], name: str) -> None:
    operation = _lanewise(_arithmetic(name))

    @overload(symbol)
    def _(a: Any, b: Any) -> Any:
        return (lambda a, b: operation(a, b)) if isinstance(a, Lanes) and a == b else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
