"""SIMD values for the kernels.

Numba's own vectoriser gives up on loops that may alias or that sum, and reorders sums when
forced. `Lanes` says outright what is done side by side, and LLVM maps it to whatever registers
the CPU has. `load` reads zeros beyond an array's ends and `store` stops there, so kernels need no
remainder loops. Their `_inside` forms are for windows that are known to fit.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from stepsizes.operators._engines.cpu.jit import call, intrinsic

WIDTH = 16

INT32, INT64 = ir.IntType(32), ir.IntType(64)


class Lanes(types.Type):
    """The Numba type of `count` numbers that are worked on together."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count, self.real = dtype, count, getattr(dtype, "underlying_float", dtype)
        self.parts = dtype.bitwidth // self.real.bitwidth
        self.floats = range(self.parts * count)
        """A complex number takes two."""
        super().__init__(f"Lanes({dtype}, {count})")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.real).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, len(lanes.floats)))


register_model(Lanes)(_LanesModel)


def _shuffle(builder: Any, vector: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(INT32, len(order))(list(order)))


def repeated(builder: Any, scalars: list[Any], count: int) -> Any:
    """Emit a vector of these scalars, so many times over."""
    vector = ir.VectorType(scalars[0].type, len(scalars))(None)
    for k, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, INT32(k))
    return _shuffle(builder, vector, [*range(len(scalars))] * count)


def check_bounds(context: Any, builder: Any, size: Any, *indices: Any) -> None:
    """Emit Numba's own check, if that is switched on."""
    for index in indices if context.enable_boundscheck else ():
        cgutils.do_boundscheck(context, builder, index, size)


def access(builder: Any, first: Any, vector: Any, is_whole: Any, mask: Any, *stored: Any) -> Any:
    """Emit a load or store of a `vector` type. Unless it `is_whole`, it heeds ``mask()``."""
    pointer = builder.bitcast(first, vector.as_pointer())
    result = cgutils.alloca_once(builder, vector)
    size = 8 if vector.element == ir.DoubleType() else 4
    with builder.if_else(is_whole, likely=True) as (whole, part):
        with whole:
            value = stored[0] if stored else builder.load(pointer, align=size)
            builder.store(value, pointer if stored else result, align=size)
        with part:
            operands = [*stored, pointer, INT32(size), mask()] + [vector(None)] * (not stored)
            name = f"llvm.masked.{'store' if stored else 'load'}.v{vector.count}f{8 * size}.p0"
            value = call(builder, name, ir.VoidType() if stored else vector, *operands)
            if not stored:
                builder.store(value, result)
    return None if stored else builder.load(result)


def _window(lanes: Lanes, is_inside: bool, context: Any, builder: Any, form: Any, args: Any) -> Any:
    """Emit the access to those lanes that lie inside the array."""
    array = context.make_array(form.args[0])(context, builder, args[0])
    start, count = args[1], lanes.count
    starts = builder.sub(array.nitems, INT64(count - 1))
    starts = builder.select(builder.icmp_signed(">", starts, INT64(0)), starts, INT64(0))
    fits = cgutils.true_bit if is_inside else builder.icmp_unsigned("<", start, starts)
    check_bounds(context, builder, starts, *[start] * is_inside)

    def mask() -> Any:
        steps = ir.VectorType(INT64, count)(list(range(count)))
        indices = builder.add(repeated(builder, [start], count), steps)
        return builder.icmp_unsigned("<", indices, repeated(builder, [array.nitems], count))

    stored = args[2:] if form.return_type == types.void else ()
    first, vector = builder.gep(array.data, [start]), context.get_value_type(lanes)
    return access(builder, first, vector, fits, mask, *stored)


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 1 and array.layout == "C"


def _accessors(is_inside: bool) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def load(_: Any, array: Any, start: Any, count: Any) -> Any:
        """Return ``array[start : start + count]`` of real numbers; `count` is a constant."""
        if not _is_flat(array) or not isinstance(count, types.IntegerLiteral):
            return None
        lanes = Lanes(array.dtype, count.literal_value)
        return lanes(array, types.int64, count), partial(_window, lanes, is_inside)

    def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
        """Write `lanes` to `array` from `start` on."""
        if not _is_flat(array) or array.dtype != lanes.dtype:
            return None
        return types.void(array, types.int64, lanes), partial(_window, lanes, is_inside)

    return intrinsic(load), intrinsic(store)


load, store = _accessors(is_inside=False)
load_inside, store_inside = _accessors(is_inside=True)


@intrinsic
def prefetch(_: Any, array: Any, start: Any, count: Any) -> Any:
    """Ask the cache for ``array[start : start + count]``, which need not exist."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        first = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        hints = INT32(0), INT32(2), INT32(1)  # read, L2, data
        for line in range(0, count.literal_value * array.dtype.bitwidth // 8, 64):
            address = builder.gep(first, [INT64(line)])
            call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *hints)

    return types.void(array, types.int64, count), generate


@intrinsic
def splat(_: Any, value: Any, like: Any, count: Any) -> Any:
    """Return `count` copies of `value`, in the type of the array `like`."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    lanes = Lanes(like.dtype, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, args[0], 2) if lanes.parts == 2 else args[:1]
        return repeated(builder, parts, lanes.count)

    return lanes(like.dtype, like, count), generate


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
        for k in map(INT32, range(lanes.count)):
            offset = builder.sext(builder.load(builder.gep(listed, [k])), INT64)
            check_bounds(context, builder, source.nitems, builder.add(args[1], offset))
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


add, subtract, multiply, divide = map(_arithmetic, ("fadd", "fsub", "fmul", "fdiv"))


def _lanewise(instruction: Callable[..., Any]) -> Callable[..., Any]:
    def combined(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda _, builder, __, args: instruction(builder, *args)

    return intrinsic(combined)


def _reduction(instruction: Callable[..., Any]) -> Callable[..., Any]:
    def reduced(_: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector, half = args[0], len(lanes.floats) // 2
            while half >= lanes.parts:
                low, high = (_shuffle(builder, vector, range(k, k + half)) for k in (0, half))
                vector, half = instruction(builder, low, high), half // 2
            parts = [builder.extract_element(vector, INT32(k)) for k in range(lanes.parts)]
            return cgutils.make_anonymous_struct(builder, parts) if lanes.parts == 2 else parts[0]

        return lanes.dtype(lanes), generate

    return intrinsic(reduced)


# A NaN in the first argument of `maximum` or `minimum` stays.
maximum, minimum, unless_zero = map(_lanewise, (_larger, _smaller, _unless_zero))
total, largest = map(_reduction, (add, _larger))


def _conjugates(builder: Any, lanes: Lanes, a: Any) -> Any:
    return a if lanes.parts == 1 else builder.fmul(a, a.type([1.0, -1.0] * lanes.count))


@intrinsic
def conjugate(_: Any, lanes: Any) -> Any:
    """Return the complex conjugates."""
    return lanes(lanes), lambda _, builder, __, args: _conjugates(builder, lanes, *args)


def product(builder: Any, lanes: Lanes, a: Any, b: Any) -> Any:
    """Emit that of two real or two complex vectors."""
    if lanes.parts == 1:
        return multiply(builder, a, b)
    real, imag = (_shuffle(builder, b, [k & ~1 | part for k in lanes.floats]) for part in (0, 1))
    times_i = _shuffle(builder, _conjugates(builder, lanes, a), [k ^ 1 for k in lanes.floats])
    return add(builder, multiply(builder, a, real), multiply(builder, times_i, imag))


def _define_operator(symbol: Callable[..., Any], emit: Callable[..., Any]) -> None:
    type_callable(symbol)(lambda _: lambda a, b: a if isinstance(a, Lanes) and a == b else None)
    lower = lower_builtin(symbol, Lanes, Lanes)
    lower(lambda _, builder, form, args: emit(builder, form.return_type, *args))


_define_operator(operator.add, lambda builder, _, a, b: add(builder, a, b))
_define_operator(operator.sub, lambda builder, _, a, b: subtract(builder, a, b))
_define_operator(operator.mul, product)
_define_operator(operator.truediv, lambda builder, _, a, b: divide(builder, a, b))
