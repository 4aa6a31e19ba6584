"""A plain solve: CG or a rule, on one right-hand side or many."""

import math
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from stepsizes._linear import projection
from stepsizes._linear.column import Column
from stepsizes._linear.memory import Memories, Memory
from stepsizes._linear.operands import Operands
from stepsizes._linear.options import Method, Request
from stepsizes._linear.policy import Work
from stepsizes._linear.recurrence import Recurrence
from stepsizes._linear.report import result_of
from stepsizes._linear.selector import Selector
from stepsizes._linear.system import System
from stepsizes._linear.view import RuleRun
from stepsizes._monitor import Monitor
from stepsizes._result import Result
from stepsizes._status import Status
from stepsizes.operators._arrays import Array
from stepsizes.operators._engines import engine_for, plain_vectors
from stepsizes.operators._internal import ComplexOutputError


def solve_plainly(
    operands: Operands, method: Method, request: Request, memories: Memories | None
) -> tuple[Result, bool]:
    """Solve, building on the `memories`. Also return whether A is known to equal its adjoint."""
    if method.ranks.count > 1:
        operands.promote(*method.ranks.gather(operands.space.type_name))
    space = operands.space
    try:
        with space.backend.selecting(space.device), np.errstate(all="ignore"):
            return Run(operands, method, request).solve(memories)
    except ComplexOutputError:  # a function turned out to be complex, so the solution is too
        operands.promote("complex")
        return solve_plainly(operands, method, request, memories)


class Run:
    """Iterates on all right-hand sides together, so that they share the passes over A."""

    def __init__(self, operands: Operands, method: Method, request: Request) -> None:
        callback, view = request.callback, operands.viewed_on_host()
        if view is not operands and callable(callback):
            callback = operands.space.backend.as_called(callback)
        self._operands, self._method, self._request = view, method, request
        self._bs, self._counted = view.split(view.b, "b"), Work()
        self._vectors = plain_vectors(view.space, self._bs[0], method.ranks, method.workers)
        self._asked = request.tolerances(self._vectors.eps, method.is_auto)
        watching = request.maxiter, callback, request.history, request.progress
        self._monitor = Monitor(self._vectors, *watching, request.limit(self._vectors))

    def solve(self, memories: Memories | None) -> tuple[Result, bool]:
        """As `solve_plainly`."""
        operands, method, bs, monitor = self._operands, self._method, self._bs, self._monitor
        known = (memories or {}).get(key := (operands.space.key, method.key))
        memory = Memory(**vars(known)) if known else Memory()
        self._spares = memory.spares if method.is_reused else None
        with monitor:
            self._selector = selector = Selector(operands, method, self._request, memory, monitor)
            selector.begin(self._vectors, bs)
            projects = self._request.projects and len(bs) <= projection.MOST_COLUMNS
            guesses: list[projection.Guess] = []
            if projects and memory.basis.vectors and not selector.system.is_direct:
                memory.basis, guesses = memory.basis.guesses(bs, selector.system, selector.matvec)
            x0s = [] if operands.x0 is None else operands.split(operands.x0, "x0")
            shared = selector.shared_starts(bs, [own.x for own in guesses] or x0s)
            self._begin(x0s, shared or [own.x for own in guesses])
            self._finish()
            if memories is not None:
                self._count(is_last=True)
            if projects:
                memory.basis = memory.basis.after(self._columns, guesses, selector.matvec)
        result, A = operands.combine(self._results()), selector.system.A
        if memories is not None:
            memory.system, memories[key] = selector.system, memory
        is_symmetric = A.is_symmetric and not A.set_dirichlet
        return result if result.success else monitor.announce(result), is_symmetric

    def _begin(self, x0s: list[Array], guesses: list[Array]) -> None:
        selector, system = self._selector, self._selector.system
        pairs, is_bare = zip_longest(self._bs, x0s), self._request.is_bare
        self._columns = [Column(system, b, x0, self._monitor, is_bare) for b, x0 in pairs]
        self._start(system, guesses)
        is_in_range = all(map(self._is_in_range, self._columns))
        if not is_in_range and (scaled := system.rescaled(selector.matvec)):
            selector.stop()  # no set-up knows of the scales
            self._release_engine()
            self._start(scaled, guesses)

    def _start(self, system: System, guesses: list[Array]) -> None:
        method, records = self._method, self._monitor.keeps_history
        memory = max(getattr(method.rule, "gradients_kept", 1), 1)
        self._engine = engine_for(system, len(self._columns), self._spares)
        for index, (column, guess) in enumerate(zip_longest(self._columns, guesses)):
            column.system = system
            column.begin(Recurrence(self._engine, index, memory, records), guess, self._asked)

    def _is_in_range(self, column: Column) -> bool:
        """Whether the first inner products leave room to converge, and to rise on the way."""
        if column.status:
            return column.status is not Status.NON_FINITE
        vectors, (_, gMg, dq, qMq) = self._vectors, map(abs, column.recurrence.peek())
        low, high = vectors.tiny / vectors.eps**2, vectors.huge * vectors.eps**2
        return low < gMg < high and all(low < own < high for own in (dq, qMq, dq / gMg * dq))

    def _finish(self) -> None:
        """Iterate until every right-hand side has a status."""
        selector, columns, method = self._selector, self._columns, self._method
        self._rules = [RuleRun(own, method) for own in columns] if method.rule else None
        try:
            self._iterate()
            reason = "The automatic set-up failed"
        except (MemoryError, RuntimeError) as error:
            if not (selector.may_fall_back and selector.is_short_of_memory(error)):
                raise
            reason = "Memory ran short"
        is_final = method.needs_definite and any(own.status for own in columns)
        may_retry = selector.may_fall_back and not is_final
        if may_retry and (broken := [own for own in columns if own.has_broken_down]):
            nit = max(own.recurrence.nit for own in columns)
            selector.fall_back(f"{reason} at iteration {nit}")
            self._change_engine()
            for column in broken:
                if column.status is Status.SINGULAR:  # its iterates may have run far off
                    column.begin(column.recurrence, None, self._asked)
                else:
                    column.go_back(column.goal.target)
            self._iterate()
        for column in columns:
            column.diagnose()

    def _advance(self, most: float) -> list[Column]:
        """Take a rule's iteration, or a batch of CG's. Return the columns that have not ended."""
        engine, columns = self._engine, self._columns
        if self._rules:
            asked = enumerate(own.next_step() for own in self._rules)
            if steps := {k: step for k, step in asked if step is not None}:
                engine.advance(steps)
            return [columns[k] for k in steps]
        if active := [own for own in columns if own.goes_on_by_cg()]:
            most = min(most, *(own.due - own.recurrence.nit for own in active))
            each = [own.recurrence for own in active]
            engine.iterate({own.index: engine.threshold(own.floor) for own in each}, int(most))
            for recurrence in each:
                recurrence.absorb()
        return active

    def _iterate(self) -> None:
        selector, monitor = self._selector, self._monitor
        nit, shown, due = 0, 0, selector.next_review(0, len(self._columns))
        while active := self._advance(1 if monitor.has_callback else due - nit):
            nit = active[0].recurrence.nit
            is_new, shown = nit > shown, max(nit, shown)
            if monitor.is_watching and is_new and self._callback_stops(active):
                for column in active:
                    column.check(Status.CALLBACK)
            elif nit >= due:
                self._review(nit, active)
                due, nit = selector.next_review(nit, len(active)), active[0].recurrence.nit

    def _review(self, nit: int, active: list[Column]) -> None:
        selector, vectors = self._selector, self._vectors
        self._count()
        needed = sum(_logarithm(own.recurrence.lowest, own.recurrence.floor) for own in active)
        selector.review(nit, len(active), needed / len(active), active[0].recurrence.rest)
        if any(vectors.ranks.gather(selector.system is not active[0].system)):
            starts = [own.start_after(selector.system) for own in active]
            self._change_engine()
            for column in active:
                column.resume(starts.pop(0))

    def _count(self, is_last: bool = False) -> None:
        """Tell the selector of the work so far."""
        counted, nit, reduction = self._counted, 0, 0.0
        for column in self._columns:
            own = column.recurrence
            nit += own.nit
            reduction += _logarithm(column.first_norm, max(own.lowest, own.floor))
        self._counted = Work(len(self._columns) * is_last, nit, max(reduction, counted.reduction))
        self._selector.count(self._counted - counted)

    def _release_engine(self, frees: bool = True) -> None:
        for column, nmatvec in zip(self._columns, self._engine.nmatvec, strict=True):
            column.nmatvec += nmatvec
        if frees:
            self._engine.release()

    def _change_engine(self) -> None:
        """To one for the selector's system, in which no column has an iterate yet."""
        for column in self._columns:
            if column.status and column.best is not None:  # it may lie in the engine's memory
                column.best = self._vectors.copy(column.best)
        self._release_engine()
        self._engine = engine_for(system := self._selector.system, len(self._columns), self._spares)
        for column in self._columns:
            column.system = system
            column.recurrence.move_to(self._engine)

    def _callback_stops(self, active: list[Column]) -> bool:
        def norm(column: Column) -> float:
            # A progress bar alone makes do with the last tested norm, and so forces no transfer.
            own, is_needed = column.recurrence, self._monitor.has_callback
            return (math.sqrt(own.peek().gg) if is_needed else own.norm) / column.scale

        def x() -> Array:
            each = [(own, own.best if own.status else own.recurrence.x) for own in self._columns]
            return self._operands.join([own.unscaled(x) for own, x in each])

        worst = max(active, key=norm)
        step = (worst.recurrence.pending or worst.recurrence.steps)[-1] * worst.system.unit
        return self._monitor.stops(x, worst.recurrence.nit, norm(worst), step)

    def _results(self) -> list[Result]:
        """A workspace that is kept may go to another solve; any other makes room for the x."""
        columns, selector, is_kept = self._columns, self._selector, self._spares is not None
        columns[0].nmatvec += selector.nmatvec
        for column in columns:
            column.recurrence.nit += selector.shared_nit
        self._release_engine(frees=not is_kept)
        results = [result_of(own, self._method.name, selector.remarks) for own in columns]
        if is_kept:
            self._engine.release()
        for k, column in enumerate(columns if self._request.seeks_null_vector else ()):
            if column.status is Status.SINGULAR:
                # Removing inexact null vectors from b leaves that much outside the range.
                is_in_range = column.verdict.best.norm < self._vectors.eps**0.5 * column.b_norm
                null = self._vectors.zeros() if column.null.vector is None else column.null.vector
                change = {"status": Status.STALLED} if is_in_range else {"x": null}
                results[k] = replace(results[k], **change)
        return results


def _logarithm(high: float, low: float) -> float:
    """That of a residual's reduction."""
    return math.log(high / low) if 0 < low < high < math.inf else 0.0
