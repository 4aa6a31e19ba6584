"""The loop of `solve`, for CG and every rule, with one right-hand side or many."""

import math
from collections.abc import Callable
from typing import Any

from stepsizes._linear.aim import Aim, Tolerances
from stepsizes._linear.conjugate import ConjugateRun
from stepsizes._linear.course import Course
from stepsizes._linear.record import Record
from stepsizes._linear.scaling import is_in_range, rescaled, times
from stepsizes._linear.setup import Change, Outlook, Setup
from stepsizes._linear.verdict import Verdict
from stepsizes._linear.view import RuleRun, Settings
from stepsizes._monitor import Monitor
from stepsizes._result import Result
from stepsizes._status import Status, sentences
from stepsizes.operators._arrays import Array, require_finite
from stepsizes.operators._engines import System, engine_for, hand_over

Join = Callable[[list[Array]], Array]

# An inconsistent system's answer misses the least residual by this share of it, at right angles.
_NEAR_LEAST = 0.1


class LinearSolve:
    """Runs every right-hand side in step, so that they share the passes over A."""

    def __init__(
        self,
        setup: Setup,
        sides: list[Array],
        starts: list[Array],
        tolerances: Tolerances,
        settings: Settings,
        monitor: Monitor,
    ) -> None:
        self._setup, self._settings, self._monitor = setup, settings, monitor
        self._equipment = setup.equipment
        self._vectors = vectors = setup.equipment.system.vectors
        self._tolerances, self._A_scale = tolerances, 1.0
        self._sides, self._starts, self._b_scales, self._b_norms = sides, [], [], []
        for b, x0 in zip(sides, starts, strict=True):
            size = require_finite(vectors, b, "b")
            start_size = 0.0 if x0 is None else require_finite(vectors, x0, "x0")
            # The literature tests rules on b = 0; anyone else wants the exact answer.
            wanted = start_size and (size or tolerances.atol)
            self._starts.append(x0 if wanted else None)
            self._b_scales.append(scale := vectors.scale_for(size or start_size))
            self._b_norms.append(size if scale == 1 else vectors.norm(times(b, scale)))
        self._rows = setup.equipment.uneven_rows(tolerances.is_auto)
        setup.equipment.note_spread(self._rows.spread if self._rows else 1.0)
        self._begin(setup.equipment.system, 1.0)
        if not all(map(self._is_in_range, self._runs)):
            self._begin_rescaled()

    def _begin(self, system: System, unit: float) -> None:
        """Start every run. Steps of the rescaled `system` are `unit` times the user's."""
        monitor, settings, asked = self._monitor, self._settings, self._tolerances
        self._engine = engine_for(system, len(self._sides), self._equipment.work_space)
        self._runs: list[Any] = []
        memory = getattr(settings.method, "gradients_kept", 0)
        for side, scale in enumerate(self._b_scales):
            b, x0 = times(self._sides[side], scale), self._starts[side]
            x0 = None if x0 is None else times(x0, scale, self._A_scale)
            record = Record() if monitor.keeps_history else None
            course = Course(self._engine, side, unit, memory, record)
            course.spread = self._rows.spread if self._rows and system.M is None else 1.0
            scaled = asked if scale == 1 else asked._replace(atol=asked.atol * scale)
            aim = Aim(self._vectors, b, self._b_norms[side], scaled, self._rows)
            verdict = Verdict(course, b, x0, aim, monitor)
            if system.conjugate:
                self._runs.append(ConjugateRun(course, verdict, monitor))
            else:
                self._runs.append(RuleRun(course, verdict, monitor, settings))

    def _is_in_range(self, run: ConjugateRun | RuleRun) -> bool:
        if run.verdict.status is not None:
            return run.verdict.status is not Status.NON_FINITE
        return is_in_range(run.course.peek(), self._vectors)

    def _begin_rescaled(self) -> None:
        system, self._A_scale, M_scale = rescaled(self._equipment.system)
        self._runs[0].verdict.nmatvec += 1
        if (self._A_scale, M_scale) != (1.0, 1.0):
            spent = [self._nmatvec(side) for side in range(len(self._runs))]
            self._setup.stop_buying()  # nothing that can be bought knows of the scales
            self._begin(system, self._A_scale * M_scale)
            for run, products in zip(self._runs, spent, strict=True):
                run.verdict.nmatvec += products

    def _nmatvec(self, side: int) -> int:
        return int(self._runs[side].verdict.nmatvec + self._engine.nmatvec[side])

    def run(self, join: Join) -> None:
        """Iterate until every right-hand side has a status."""
        runs, setup = self._runs, self._setup
        try:
            self._iterate(join)
            reason = "the run failed with it"
        except MemoryError:
            if not setup.is_on_trial:
                raise
            reason = "memory ran short"
        # Only plain steps may condemn A, so that a diagnosis does not depend on what was bought.
        if setup.is_on_trial and (
            sides := [k for k, run in enumerate(runs) if run.verdict.is_open]
        ):
            setup.give_back(max(run.course.nit for run in runs), reason)
            self._resume({side: runs[side].verdict.refuge for side in sides})
            self._iterate(join)
        setup.stop_buying()
        for side, run in enumerate(runs):
            if run.verdict.status is Status.SINGULAR and run.verdict.last_measured.x is not None:
                self._approach_least_squares(side)

    def _approach_least_squares(self, side: int) -> None:
        """X has run off along a null vector. Without that vector, b has a solution."""
        vectors, b, run = self._vectors, self._sides[side], self._runs[side]
        if not 0 < (length := vectors.norm(run.verdict.last_measured.x)) < math.inf:
            return
        null = run.verdict.last_measured.x * vectors.normaliser(length)
        along, square = vectors.reduce(vectors.dots((null, b), (null, null)))
        if vectors.is_complex:
            along += 1j * vectors.reduce([vectors.dot(1j * null, b)])[0]  # type: ignore[assignment]
        tolerances = Tolerances(0.0, _NEAR_LEAST * abs(along) / math.sqrt(square), False, False)
        unwatched = Monitor(vectors, run.course.nit, None, False, False, 0)
        rest = [b - along / square * null]
        second = LinearSolve(self._setup, rest, [None], tolerances, self._settings, unwatched)
        second._iterate(lambda vectors: vectors[0])
        x = second._unscaled(0, second._runs[0].verdict.end.x)
        run.verdict.nmatvec += second._nmatvec(0)
        run.verdict.offer(times(x, self._b_scales[side], self._A_scale))
        second._engine.release()

    def _iterate(self, join: Join) -> None:
        runs, setup, monitor = self._runs, self._setup, self._monitor
        step, nit = runs[0].step, 0
        while moved := step(runs, 1 if monitor.has_callback else setup.next_look - nit):
            nit = runs[moved[0]].course.nit
            if monitor.is_watching and self._watcher_stops(moved, join):
                for side in moved:
                    runs[side].verdict.verify(Status.CALLBACK)
            elif nit >= setup.next_look:
                self._review_setup(nit, moved)

    def _review_setup(self, nit: int, moved: list[int]) -> None:
        courses = [self._runs[side].course for side in moved]
        expected, falls, stuck = zip(*(course.forecast() for course in courses), strict=True)
        count, slowest = len(moved), courses[expected.index(max(expected))]
        means = sum(expected) / count, sum(falls) / count
        change = self._setup.review(Outlook(nit, count, *means, all(stuck), slowest))
        if change is Change.OTHER:
            self._resume({side: self._vectors.copy(self._engine.x(side)) for side in moved})
        elif change is Change.FASTER:
            system, shelf = self._equipment.system, self._equipment.work_space
            self._engine = hand_over(self._engine, system, moved, shelf)
            for run in self._runs:
                run.course.engine = self._engine

    def _resume(self, starts: dict[int, Array]) -> None:
        """Go on from these iterates, with the system as it now is."""
        for side, run in enumerate(self._runs):
            run.verdict.nmatvec = self._nmatvec(side)
            run.verdict.keep_answer()
        self._engine.release()
        self._engine = engine_for(
            self._equipment.system, len(self._runs), self._equipment.work_space
        )
        for run in self._runs:
            run.course.engine = self._engine
        while starts:
            side, x = starts.popitem()
            self._runs[side].verdict.resume(x)

    def _watcher_stops(self, moved: list[int], join: Join) -> bool:
        def norm(side: int) -> float:
            course: Course = self._runs[side].course
            # A progress bar alone makes do with the last tested norm, and so forces no transfer.
            recurred = math.sqrt(course.peek()[0]) if self._monitor.has_callback else course.norm
            return recurred / self._b_scales[side]

        def x() -> Array:
            current = (
                self._engine.x(k) if k in moved else run.verdict.end.x
                for k, run in enumerate(self._runs)
            )
            return join([self._unscaled(k, own) for k, own in enumerate(current)])

        worst = max(moved, key=norm)
        course = self._runs[worst].course
        step = (course.untested or course.taken)[-1] * course.unit
        return self._monitor.stops(x, course.nit, norm(worst), step)

    def _unscaled(self, side: int, x: Array) -> Array:
        """A new vector in the user's units."""
        if x is None:
            return self._vectors.zeros()
        return times(self._vectors.copy(x), self._A_scale, self._b_scales[side])

    def results(self, method: str) -> list[Result]:
        """The outcome for each right-hand side."""
        self._setup.close(sum(run.course.nit for run in self._runs), len(self._runs))
        self._runs[0].verdict.nmatvec += self._equipment.nmatvec
        # Work space that is not kept makes room for the answers; another solve may take the rest.
        if self._equipment.work_space is None:
            self._engine.release()
        results = [self._result(side, method) for side in range(len(self._runs))]
        if self._equipment.work_space is not None:
            self._engine.release()
        return results

    def _result(self, side: int, method: str) -> Result:
        vectors, scale, verdict = self._vectors, self._b_scales[side], self._runs[side].verdict
        status, remark, end = verdict.status or Status.CALLBACK, verdict.remark, verdict.end
        x = self._unscaled(side, end.x)
        if end.x is not None and scale != self._A_scale:
            # Near the ends of the floating range, undoing the scale is no longer exact.
            rounded = times(x, scale, self._A_scale)
            if not math.isfinite(vectors.peak(x)):
                x, end, status = vectors.zeros(), verdict.measure(None)[1], Status.NON_FINITE
                remark = "The solution overflows its floating type; rescale A or b."
            elif (
                vectors.peak(rounded - end.x)
                and (end := verdict.measure(rounded)[1]).norm > verdict.tolerance
            ):
                status = Status.STALLED if status is Status.CONVERGED else status
                remark = "The solution underflows its floating type; rescale A or b."
        norm, tolerance = end.norm / scale, verdict.tolerance / scale
        preconditioner = self._equipment.preconditioner
        sizes = f"The residual is {norm:.2g}, for a tolerance of {tolerance:.2g}."
        return Result(
            x=x,
            success=status is Status.CONVERGED,
            status=status,
            message=sentences(remark, status.message, sizes, verdict.doubt, *self._setup.remarks),
            method=method,
            preconditioner=preconditioner.name if preconditioner else None,
            nit=self._runs[side].course.nit,
            residual_norm=norm,
            nmatvec=self._nmatvec(side),
            **self._history(side),
        )

    def _history(self, side: int) -> dict[str, Any]:
        course, verdict = self._runs[side].course, self._runs[side].verdict
        if course.record is None:
            return {}
        scales = self._b_scales[side], self._A_scale
        ends = course.record.extreme_eigenvalues(self._engine.system, course.unit)
        return {
            "history": course.record.history(
                verdict.start[1:], verdict.last_measured[1:], course.unit, scales
            ),
            "extreme_eigenvalues": ends,
            "condition_number": ends and ends[1] / ends[0],
        }
