"""A call that one kernel prepares and any thread may make, as two addresses."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from stepsizes.operators._engines.cpu.jit import intrinsic

Job = tuple[int, int]
"""The addresses of a function and of its arguments."""

_JOB = types.containers.UniTuple(types.int64, 2)
# The address of the arguments, and the ends of the range.
_PARAMETERS = (types.int64,) * 3
_INT64 = ir.IntType(64)


@intrinsic
def job_of(typing: Any, body: Any, arguments: Any) -> Any:
    """The job ``body(*arguments, first, last)``. It is valid until the calling kernel returns."""
    of_body = body.get_call_type(typing, (*arguments, types.int64, types.int64), {})

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored, convention = cgutils.alloca_once_value(builder, args[1]), context.call_conv
        kind = convention.get_function_type(types.none, _PARAMETERS)
        function = ir.Function(builder.module, kind, builder.module.get_unique_name("job"))
        function.linkage = "internal"
        inner = ir.IRBuilder(function.append_basic_block())
        address, first, last = convention.get_arguments(function)
        given = cgutils.unpack_tuple(inner, inner.load(inner.inttoptr(address, stored.type)))
        context.get_function(body, of_body)(inner, [*given, first, last])
        convention.return_native_none(inner)
        addresses = [builder.ptrtoint(own, _INT64) for own in (function, stored)]
        return context.make_tuple(builder, _JOB, addresses)

    return _JOB(body, arguments), generate


@intrinsic
def address_of(_: Any, arguments: Any) -> Any:
    """The second half of a job with these arguments, valid for as long."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(cgutils.alloca_once_value(builder, args[0]), _INT64)

    return types.int64(arguments), generate


@intrinsic
def run_job(_: Any, job: Any, first: Any, last: Any) -> Any:
    """Run a job on ``range(first, last)``, and return whether it has raised."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention, (function, address) = context.call_conv, cgutils.unpack_tuple(builder, args[0])
        kind = convention.get_function_type(types.none, _PARAMETERS)
        callee, passed = builder.inttoptr(function, kind.as_pointer()), [address, *args[1:]]
        status, _ = convention.call_function(builder, callee, types.none, _PARAMETERS, passed)
        return status.is_error

    return types.boolean(_JOB, types.int64, types.int64), generate
