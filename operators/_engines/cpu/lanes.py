"""SIMD values for the kernels.

Numba's own vectoriser gives up on loops that may alias or that sum, and reorders sums when
forced. `Lanes` says outright what is done side by side, and LLVM maps it to whatever registers
the CPU has. `load` reads zeros beyond an array's ends and `store` stops there, so kernels need no
remainder loops. Their `_inside` forms are for windows that are known to fit.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from stepsizes.operators._engines.cpu.jit import intrinsic

WIDTH = 16

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Lanes(types.Type):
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


def _check_bounds(context: Any, builder: Any, index: Any, size: Any) -> None:
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, index, size)


class _Window:
    """The part of an array that a load or store covers."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any, lanes: Lanes):
        array = context.make_array(signature.args[0])(context, builder, args[0])
        self.context, self.builder = context, builder
        self.count, self.size = lanes.count, array.nitems
        self.start = context.cast(builder, args[1], signature.args[1], types.int64)
        self.vector = context.get_value_type(lanes)
        self.alignment = lanes.dtype.bitwidth // 8
        self.suffix = f"v{lanes.count}f{lanes.dtype.bitwidth}.p0"
        first = builder.gep(array.data, [self.start])
        self.pointer = builder.bitcast(first, self.vector.as_pointer())

    def access(self, whole: Callable[[], Any], part: Callable[[], Any], is_inside: bool) -> None:
        """Emit the access to the whole window and, unless that `is_inside`, to a part of it."""
        builder = self.builder
        if is_inside:
            for end in (self.start, builder.add(self.start, _INT64(self.count - 1))):
                _check_bounds(self.context, builder, end, self.size)
            whole()
            return
        starts = builder.sub(self.size, _INT64(self.count - 1))
        starts = builder.select(builder.icmp_signed(">", starts, _INT64(0)), starts, _INT64(0))
        fits = builder.icmp_unsigned("<", self.start, starts)
        with builder.if_else(fits, likely=True) as (inside, across_an_end):
            with inside:
                whole()
            with across_an_end:
                part()

    def masked(self, action: str, result: Any, before: list[Any], after: list[Any]) -> Any:
        """Call LLVM's masked load or store, on the lanes that lie inside the array."""
        builder = self.builder
        steps = ir.VectorType(_INT64, self.count)(list(range(self.count)))
        indices = builder.add(_splat(builder, self.start, self.count), steps)
        mask = builder.icmp_unsigned("<", indices, _splat(builder, self.size, self.count))
        args = [*before, self.pointer, _INT32(self.alignment), mask, *after]
        kind = ir.FunctionType(result, [arg.type for arg in args])
        name = f"llvm.masked.{action}.{self.suffix}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 1 and array.layout == "C"


def _loader(is_inside: bool) -> Callable[..., Any]:
    def load(_: Any, array: Any, start: Any, count: Any) -> Any:
        """Return ``array[start : start + count]``; `count` is a constant."""
        if not _is_flat(array) or not isinstance(count, types.IntegerLiteral):
            return None
        lanes = Lanes(array.dtype, count.literal_value)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            window = _Window(context, builder, signature, args, lanes)
            result, vector = cgutils.alloca_once(builder, window.vector), window.vector
            window.access(
                lambda: builder.store(builder.load(window.pointer, align=window.alignment), result),
                lambda: builder.store(window.masked("load", vector, [], [vector(None)]), result),
                is_inside,
            )
            return builder.load(result)

        return lanes(array, start, count), generate

    return intrinsic(load)


def _storer(is_inside: bool) -> Callable[..., Any]:
    def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
        """Write `lanes` to `array` from `start` on."""
        if not _is_flat(array) or array.dtype != lanes.dtype:
            return None

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            window = _Window(context, builder, signature, args, lanes)
            window.access(
                lambda: builder.store(args[2], window.pointer, align=window.alignment),
                lambda: window.masked("store", ir.VoidType(), [args[2]], []),
                is_inside,
            )

        return types.void(array, start, lanes), generate

    return intrinsic(store)


load, load_inside = _loader(is_inside=False), _loader(is_inside=True)
store, store_inside = _storer(is_inside=False), _storer(is_inside=True)


@intrinsic
def prefetch(_: Any, array: Any, start: Any, count: Any) -> Any:
    """Ask the cache for ``array[start : start + count]``, which need not exist."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        first = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [first.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(0, count.literal_value * array.dtype.bitwidth // 8, 64):
            address = builder.gep(first, [_INT64(line)])
            builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])  # read, L2, data

    return types.void(array, types.int64, count), generate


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
def cast(_: Any, lanes: Any, like: Any) -> Any:
    """Return `lanes` in the type of the array `like`."""
    new = Lanes(like.dtype, lanes.count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convert = builder.fpext if new.dtype.bitwidth > lanes.dtype.bitwidth else builder.fptrunc
        return args[0] if new == lanes else convert(args[0], context.get_value_type(new))

    return new(lanes, like), generate


@intrinsic
def lane(_: Any, lanes: Any, index: Any) -> Any:
    """Return one lane."""
    return lanes.dtype(lanes, index), lambda _, builder, __, args: builder.extract_element(*args)


@intrinsic
def gather(_: Any, array: Any, origin: Any, offsets: Any, start: Any, count: Any) -> Any:
    """Return ``array[origin + offsets[start : start + count]]``, all of which must exist.

    Single loads are no slower than a CPU's gather instruction, and on some CPUs much faster.
    """
    if not (_is_flat(array) and _is_flat(offsets) and isinstance(count, types.IntegerLiteral)):
        return None
    lanes = Lanes(array.dtype, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        listed = builder.gep(context.make_array(offsets)(context, builder, args[2]).data, [args[3]])
        base, result = builder.gep(source.data, [args[1]]), context.get_value_type(lanes)(None)
        for k in map(_INT32, range(lanes.count)):
            offset = builder.sext(builder.load(builder.gep(listed, [k])), _INT64)
            _check_bounds(context, builder, builder.add(args[1], offset), source.nitems)
            result = builder.insert_element(result, builder.load(builder.gep(base, [offset])), k)
        return result

    return lanes(array, types.int64, offsets, types.int64, count), generate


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
    def result(a: Any, b: Any) -> Any:
        return a if isinstance(a, Lanes) and a == b else None

    instruction = _arithmetic(name)
    type_callable(symbol)(lambda _: result)
    lower_builtin(symbol, Lanes, Lanes)(lambda _, builder, __, args: instruction(builder, *args))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
