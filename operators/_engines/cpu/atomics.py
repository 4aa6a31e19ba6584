"""Atomic operations on int64 arrays, by which threads inside a kernel divide its work."""

import ctypes
import sys
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types

from stepsizes.operators._engines.cpu.jit import call, intrinsic

_YIELD, _CLOCK = "stepsizes_give_way", "stepsizes_clock"
# Python's own clock is the same call on every system, and needs no GIL. Since 3.13 it writes to an
# address in place of returning the time.
_CLOCK_WRITES = sys.version_info >= (3, 13)
_PYTHONS_CLOCK = "PyTime_PerfCounterRaw" if _CLOCK_WRITES else "_PyTime_GetPerfCounter"


def _system_yield() -> Any:
    if sys.platform == "win32":
        return ctypes.windll.kernel32.SwitchToThread
    return ctypes.CDLL(None).sched_yield


# Cached kernels name the symbols, and find this process's addresses when they are loaded.
binding.add_symbol(_YIELD, ctypes.cast(_system_yield(), ctypes.c_void_p).value)
binding.add_symbol(_CLOCK, ctypes.cast(ctypes.pythonapi[_PYTHONS_CLOCK], ctypes.c_void_p).value)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, args[0])
    checked = context.enable_boundscheck
    return cgutils.get_item_pointer(context, builder, kind, array, [args[1]], boundscheck=checked)


@intrinsic
def read(_: Any, array: Any, index: Any) -> Any:
    """Return ``array[index]``, and see all that its writer wrote before it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, args), "acquire", 8)

    return types.int64(array, types.int64), generate


@intrinsic
def increment(_: Any, array: Any, index: Any) -> Any:
    """Add one to ``array[index]`` and return its former value."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        return builder.atomic_rmw("add", address, ir.IntType(64)(1), "acq_rel")

    return types.int64(array, types.int64), generate


@intrinsic
def swap(_: Any, array: Any, index: Any, old: Any, new: Any) -> Any:
    """Change ``array[index]`` from `old` to `new`; true for the one thread that does."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        outcome = builder.cmpxchg(address, args[2], args[3], "acq_rel", "acquire")
        return builder.extract_value(outcome, 1)

    return types.boolean(array, types.int64, types.int64, types.int64), generate


@intrinsic
def give_way(_: Any) -> Any:
    """Offer this core to another thread, so that waiting does not slow a busy machine."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        call(builder, _YIELD, ir.IntType(32))

    return types.void(), generate


@intrinsic
def now(_: Any) -> Any:
    """Return `time.perf_counter_ns`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _CLOCK_WRITES:
            return call(builder, _CLOCK, ir.IntType(64))
        time = cgutils.alloca_once(builder, ir.IntType(64))
        call(builder, _CLOCK, ir.IntType(32), time)
        return builder.load(time)

    return types.int64(), generate
