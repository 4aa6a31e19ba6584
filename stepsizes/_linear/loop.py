"""The loop of `solve`, for CG and every rule, with one right-hand side or many."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stepsizes._linear.run import LinearRun, Settings
from stepsizes._linear.spectrum import extreme_eigenvalues
from stepsizes._monitor import Monitor, Trace
from stepsizes._result import Result
from stepsizes._status import Status
from stepsizes.operators._arrays import Array, require_finite
from stepsizes.operators._engines import System, iterates_for


class LinearSolve:
    """Runs every right-hand side in step, so that they share the passes over A.

    If b, A or M is so large or small that inner products would leave the floating range, it is
    multiplied by a power of two. That is exact, so it changes nothing else.
    """

    def __init__(
        self,
        system: System,
        sides: list[Array],
        starts: list[Array],
        tolerances: tuple[float, float],
        settings: Settings,
        monitor: Monitor,
    ) -> None:
        self._vectors = vectors = system.vectors
        self._monitor, self._tolerances, self._A_scale = monitor, tolerances, 1.0
        self._sides, self._starts, self._b_scales = sides, [], []
        for b, x0 in zip(sides, starts, strict=True):
            peak = require_finite(vectors, b, "b")
            start_peak = 0.0 if x0 is None else require_finite(vectors, x0, "x0")
            # The literature tests rules on b = 0; anyone else wants the exact answer.
            wanted = start_peak and (peak or tolerances[1])
            self._starts.append(x0 if wanted else None)
            self._b_scales.append(vectors.scale_for(peak or start_peak))
        self._begin(system, settings)
        if not all(map(self._is_in_range, self._runs)):
            self._begin_rescaled(system, settings)

    def _begin(self, system: System, settings: Settings) -> None:
        self._unit, (rtol, atol) = settings.unit, self._tolerances
        self._iterates = iterates_for(system, len(self._sides))
        self._runs = []
        for side, scale in enumerate(self._b_scales):
            b, x0 = _times(self._sides[side], scale), self._starts[side]
            x0 = None if x0 is None else _times(x0, scale, self._A_scale)
            tolerance = max(rtol * self._vectors.norm(b), atol * scale)
            run = LinearRun(self._iterates, side, b, x0, tolerance, settings, self._monitor)
            self._runs.append(run)

    def _is_in_range(self, run: LinearRun) -> bool:
        """Whether the first products leave room to converge, and to rise on the way."""
        if run.status is not None:
            return run.status is not Status.NON_FINITE
        room = self._vectors.eps**2
        return all(
            self._vectors.tiny / room < abs(p) < self._vectors.huge * room for p in run.peek()[1:]
        )

    def _begin_rescaled(self, system: System, settings: Settings) -> None:
        vectors, scales, actions = self._vectors, [], []
        probe = (vectors.random(seed=0) - 1.5) / 1024  # small, so that a huge A does not overflow
        for action in (system.A, system.M):
            size = 1.0 if action is None else 1024 * vectors.peak(action.apply(probe))
            scales.append(scale := vectors.scale_for(size))
            actions.append(action if scale == 1 or action is None else action.scaled(scale))
        spent = [run.nmatvec + 1 for run in self._runs]
        if scales != [1.0, 1.0]:
            self._A_scale = scales[0]
            system = dataclasses.replace(system, A=actions[0], M=actions[1])  # type: ignore[arg-type]
            self._begin(system, settings._replace(unit=scales[0] * scales[1]))
            for run, products in zip(self._runs, spent, strict=True):
                run.nmatvec += products
        else:
            self._runs[0].nmatvec += 1

    def run(self, join: Callable[[list[Array]], Array]) -> None:
        """Iterate until every right-hand side has a status."""
        runs = list(enumerate(self._runs))
        while True:
            steps = {side: step for side, run in runs if (step := run.next_step()) is not None}
            if not steps:
                return
            self._iterates.advance(steps)
            if self._monitor.is_watching and self._watcher_stops(list(steps), join):
                for side in steps:
                    self._runs[side].verify(Status.CALLBACK)

    def _watcher_stops(self, moved: list[int], join: Callable[[list[Array]], Array]) -> bool:
        def norm(side: int) -> float:
            run = self._runs[side]
            # A progress bar alone makes do with the last tested norm, and so forces no transfer.
            recurred = math.sqrt(run.peek().gg) if self._monitor.has_callback else run.norm
            return recurred / self._b_scales[side]

        def x() -> Array:
            current = (
                self._iterates.x(k) if k in moved else run.end.x for k, run in enumerate(self._runs)
            )
            return join([self._unscaled(k, own) for k, own in enumerate(current)])

        worst = max(moved, key=norm)
        return self._monitor.stops(
            x, self._runs[worst].nit, norm(worst), self._runs[worst].last_step
        )

    def _unscaled(self, side: int, x: Array) -> Array:
        """A new vector in the user's units."""
        if x is None:
            return self._vectors.zeros()
        return _times(self._vectors.copy(x), self._A_scale, self._b_scales[side])

    def results(self, method: str, preconditioner: str | None) -> list[Result]:
        """The outcome for each right-hand side."""
        self._iterates.release()
        return [
            self._result(side, run, method=method, preconditioner=preconditioner)
            for side, run in enumerate(self._runs)
        ]

    def _result(self, side: int, run: LinearRun, **names: Any) -> Result:
        vectors, scale = self._vectors, self._b_scales[side]
        status, remark, end = run.status or Status.CALLBACK, run.remark, run.end
        x = self._unscaled(side, end.x)
        if end.x is not None and scale != self._A_scale:
            # Near the ends of the floating range, undoing the scale is no longer exact.
            rounded = _times(x, scale, self._A_scale)
            if not math.isfinite(vectors.peak(x)):
                x, end, status = vectors.zeros(), run.measure(None)[1], Status.NON_FINITE
                remark = "The solution overflows its floating type; rescale A or b."
            elif (
                vectors.peak(rounded - end.x)
                and (end := run.measure(rounded)[1]).norm > run.tolerance
            ):
                status = Status.STALLED if status is Status.CONVERGED else status
                remark = "The solution underflows its floating type; rescale A or b."
        norm, tolerance = end.norm / scale, run.tolerance / scale
        sizes = f"The residual is {norm:.2g}, for a tolerance of {tolerance:.2g}."
        return Result(
            x=x,
            success=status is Status.CONVERGED,
            status=status,
            message=status._explain(remark, sizes),
            nit=run.nit,
            residual_norm=norm,
            nmatvec=run.nmatvec,
            **names,
            **self._history(run, scale),
        )

    def _history(self, run: LinearRun, scale: float) -> dict[str, Any]:
        if run.log is None:
            return {}
        log = np.array(run.log).reshape(-1, 7)
        (steps, changes, norms), products = log.T[:3], log[:, 3:]
        # Summed backwards from the last iterate, small values of f keep their digits.
        last = run.last_measured
        if last.f is not None and math.isfinite(last.f):
            values = np.append(last.f - np.cumsum(changes[::-1])[::-1], last.f)
        else:
            values = np.cumsum(np.append(run.start.f or 0.0, changes))
        history = Trace(
            list(steps * self._unit),
            list(np.append(np.append(run.start.norm, norms)[:-1], last.norm) / scale),
            list(values / scale * self._A_scale / scale),
            [False] * run.nit,
        ).history()
        conjugate = self._iterates.system.conjugate
        ends = extreme_eigenvalues(steps, products, run.restarts, conjugate, self._vectors.eps)
        if ends is None:
            return {"history": history}
        return {
            "history": history,
            "extreme_eigenvalues": (ends[0] / self._unit, ends[1] / self._unit),
            "condition_number": ends[1] / ends[0],
        }


def _times(x: Array, numerator: float, denominator: float = 1.0) -> Array:
    """Multiply by a ratio of powers of two, which may itself lie outside the floating range."""
    exponent = math.frexp(numerator)[1] - math.frexp(denominator)[1]
    while exponent:
        part = max(-100, min(100, exponent))
        x, exponent = x * math.ldexp(1.0, part), exponent - part
    return x
