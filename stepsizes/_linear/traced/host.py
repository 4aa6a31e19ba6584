"""The host's part of a traced solve: an ordinary solve for a correction, in double precision.

The program sends a matrix's own arrays, or the responses of any other operator to a few probes.
Where the entries of that operator lie must be known beforehand. It is found while tracing, with
stand-ins for the traced values, and so is checked again in each call.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from stepsizes._linear import policy
from stepsizes._linear.memory import Memories, Memory
from stepsizes._linear.operands import Operands
from stepsizes._linear.options import Method, Request, checked_method
from stepsizes._linear.run import solve_plainly
from stepsizes._linear.traced.result import CHOICES
from stepsizes._linear.traced.system import HostPlan, Settings, TracedSystem
from stepsizes._monitor import silenced
from stepsizes._status import Status
from stepsizes.operators._arrays import Array, Ranks, Vectors, csr_from_stored
from stepsizes.operators._engines import is_large, tracing_engine
from stepsizes.operators._internal import ROUGH_AGREEMENT, Operand, Pattern, Probing, wrong_rows
from stepsizes.operators._preconditioners import MatrixInfo, no_entries, table_for


def plan(
    program: Any, stored: tuple[Array, ...], b: Array, vectors: Vectors, method: Method
) -> HostPlan | None:
    """None if the solve stays in the program, as a small or sharded one does unless M is named."""
    n, engine, pattern = vectors.size, tracing_engine(), None
    if not (method.named or (is_large(n) and engine.is_on_one_device(b))):
        return None
    if not stored:
        probing = Probing(engine.with_stand_ins(program), n, vectors.space.type_name)
        if (matrix := probing.matrix()) is None:
            if method.named:
                raise no_entries(f"M={method.named!r}")
            return None
        is_peeled = probing.is_peeled
        pattern = Pattern.of(matrix) if is_peeled else Pattern.of_offsets(probing.offsets, n)
    table, is_dense = table_for(vectors), len(stored) == 1
    entries = pattern.columns.size if pattern else stored[0].size * (not is_dense)
    info = MatrixInfo(n, entries, is_dense, is_large=True, is_fused=False)
    is_regular = pattern and not pattern.is_irregular
    compiled = entries * (table.compiled_entry if is_regular else table.scatter_entry)
    iteration = table.plain_iteration(info) if is_dense else max(compiled, table.call)
    least = policy.iterations_that_repay_the_host(iteration, info)
    return HostPlan(method.named, pattern, least, method.check, method.workers, method.is_reused)


class Order(NamedTuple):
    """What the program asks for. Each field has an axis for the members of a batch."""

    g: Array
    is_wanted: Array
    target: Array
    maxiter: Array
    choice: Array
    """That of an earlier solve with this matrix, as a place in `CHOICES`."""


class Correction(NamedTuple):
    """The answer, with the same axis."""

    e: Array
    """It solves A e = g, or is a null vector if one is sought."""
    status: Any = 0
    nit: Any = 0
    nmatvec: Any = 0
    choice: Any = 0
    """0 if the set-up has failed."""
    gain: Any = 0.0
    """The estimated norm of the error, over that of the residual."""


class Place(NamedTuple):
    """Where a run stands with the host."""

    choice: Any
    is_on_host: Any
    may_visit: Any
    """False once the set-up there has failed."""


def visit(
    settings: Settings, system: TracedSystem, place: Place, asked: Any, vectors: Vectors
) -> tuple[Correction, Place]:
    """Within the program: if the run is on the host, have that reduce the residual.

    `asked` holds the residual, its target, and the iterations that are left.
    """
    plan, (g, target, maxiter), control, xp = settings.host, asked, vectors.control, vectors.xp
    assert plan is not None
    engine, target = tracing_engine(), control.maximum(target, vectors.eps * vectors.norm(g))
    order = Order(g, place.is_on_host & (vectors.norm(g) > target), target, maxiter, place.choice)
    nothing = Correction(vectors.zeros(), gain=xp.zeros_like(target))

    def from_host() -> Correction:
        entries = system.stored
        if pattern := plan.pattern:  # the matvecs with each colour and with a random vector
            colours, u = pattern.count, 2 * vectors.random(seed=1) - 3
            colour = xp.asarray(pattern.colours.astype(np.int32))

            def response(k: Any) -> Array:
                return system.A(xp.where(k < colours, xp.astype(colour == k, vectors.dtype), u))

            entries = engine.map_rows(response, xp.arange(colours + 1)), u
        solve = HostSolve(plan, settings.seeks_null_vector)
        return engine.call_host(solve, (entries, system.near_null), order, nothing)  # type: ignore[no-any-return]

    found = control.when(order.is_wanted, from_host, nothing)
    works = (found.choice > 0) | control.negate(order.is_wanted)
    choice = control.where(order.is_wanted, found.choice, place.choice)
    return found, Place(choice, place.is_on_host & works, place.may_visit & works)


class _SetUp(NamedTuple):
    plan: HostPlan
    arrays: list[Array]
    A: Operand
    memories: Memories


# A callback has no state, but a correction or a derivative must not repeat the set-up. So it is
# found again by the values of its matrix, and can never be stale.
_LATEST: deque[_SetUp] = deque(maxlen=2)


class HostSolve(NamedTuple):
    """The callback. It never raises, since JAX leaves undefined what then happens."""

    plan: HostPlan
    seeks_null_vector: bool

    def __call__(self, given: tuple[tuple[Array, ...], Array], order: Order) -> Correction:
        status, nit, nmatvec, choice = np.zeros((4, len(order.g)), np.int32)
        found = Correction(np.zeros_like(order.g), status, nit, nmatvec, choice, 0 * order.target)
        wanted = np.flatnonzero(order.is_wanted)
        try:
            with silenced(), np.errstate(all="ignore"):
                part = Order._make(own[wanted] for own in order)
                for k, correction in zip(wanted, self._corrections(*given, part), strict=True):
                    for members, own in zip(found, correction, strict=True):
                        members[k] = own
        except Exception:  # the program goes on by itself, and finds what is wrong with A
            found.choice[:] = 0
        return found

    def _corrections(self, entries: Any, near_null: Array, order: Order) -> Iterator[Correction]:
        if not order.g.size:
            return
        plan, choice, seeks = self.plan, int(order.choice.max()), self.seeks_null_vector
        if near_null is not None:
            near_null = near_null.astype(np.result_type(near_null.dtype, float))
        method = checked_method("auto", plan.named, plan.check, plan.workers, Ranks())
        method = method._replace(near_null=near_null, is_reused=plan.is_reused)
        recalls = bool(choice) or plan.is_reused
        _, _, A, memories = self._set_up(entries, near_null, order.g.shape[1], recalls)
        # In units of its target, each column has the same tolerance.
        operands = Operands(A, (order.g / order.target[:, None].astype(float)).T, None, None)
        if not (memories or plan.named or CHOICES[choice] == "jacobi"):
            memories[operands.space.key, method.key] = Memory(chosen=CHOICES[choice])
        maxiter = int(order.maxiter.min())
        request = Request(0.0, 1.0, maxiter, accepts_rounding=True, seeks_null_vector=seeks)
        results = solve_plainly(operands, method, request, memories)[0].columns or ()
        for target, own in zip(order.target.tolist(), results, strict=True):
            e = own.x if seeks and own.status is Status.SINGULAR else own.x * target
            gain = (own.error_estimate or 0.0) * np.linalg.norm(own.x) / (own.residual_norm or 1.0)
            status, choice = list(Status).index(own.status), CHOICES.index(own.preconditioner, 1)
            yield Correction(e, status, own.nit, own.nmatvec, choice, gain)

    def _set_up(self, entries: Any, near_null: Array, n: int, recalls: bool) -> _SetUp:
        """A first solve starts afresh, so that its bits do not depend on earlier calls."""
        arrays = [*entries, *(() if near_null is None else (near_null,))]
        for known in list(_LATEST) if recalls else ():
            is_alike = known.plan == self.plan and len(known.arrays) == len(arrays)
            if is_alike and all(map(np.array_equal, known.arrays, arrays)):
                return known
        A = Operand.of(self._matrix(entries, n), "A", None)
        _LATEST.append(new := _SetUp(self.plan, [own.copy() for own in arrays], A, {}))
        return new

    def _matrix(self, entries: tuple[Array, ...], n: int) -> Any:
        dtype = np.result_type(entries[0].dtype, float)
        if (pattern := self.plan.pattern) is None:
            values, indices = entries[0].astype(dtype), entries[1:]
            return csr_from_stored(values, *indices, shape=(n, n)) if indices else values
        responses, u = entries
        matrix = pattern.matrix(pattern.values(responses).astype(dtype)).copy()
        matrix.eliminate_zeros()
        if wrong_rows(matrix, u, responses[-1], ROUGH_AGREEMENT).size:
            raise ValueError("The pattern of A depends on its values.")
        return matrix
