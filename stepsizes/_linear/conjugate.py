"""CG, whose steps need no decision: the engine takes a limits of them, and then the verdict looks.

Legs end at the same steps however many batches they take, so watching a run changes no bit.
"""

from stepsizes._linear.course import Course
from stepsizes._linear.verdict import KEEPING_STEPS, Verdict
from stepsizes._monitor import Monitor
from stepsizes._status import Status
from stepsizes.operators._engines import Thresholds, is_sound

# Many solves end within this many steps, so these run without a checkpoint to keep an iterate.
_OPENING = 16


class ConjugateRun:
    """CG on one right-hand side."""

    def __init__(self, course: Course, verdict: Verdict, monitor: Monitor) -> None:
        self.course, self.verdict, self._monitor = course, verdict, monitor
        self._leg, self._ends_at = Thresholds(0.0, 0.0), 0

    def next_leg(self) -> Thresholds | None:
        """The limits to go on with; None once the run has ended."""
        course, verdict = self.course, self.verdict
        while verdict.status is None:
            if course.products:
                latest = course.products[-1]
                if (
                    course.nit < self._ends_at
                    and latest[0] > self._leg.checkpoint
                    and is_sound(latest)
                ):
                    return self._leg
            else:
                course.absorb()
            cause = verdict.test()
            if cause is None and course.nit >= self._monitor.maxiter:
                cause = Status.MAX_ITERATIONS
            if cause is None:
                checkpoint, steps = (
                    (verdict.worth_keeping, KEEPING_STEPS) if course.nit else (0, _OPENING)
                )
                self._leg = course.engine.thresholds(course.floor, checkpoint)
                self._ends_at = min(course.nit + steps, self._monitor.maxiter)
                return self._leg
            verdict.verify(cause)
        return None

    @staticmethod
    def step(runs: list["ConjugateRun"], max_iterations: float) -> list[int]:
        """Take a batch on all runs that have not ended, and return their sides."""
        thresholds = {run.course.side: limits for run in runs if (limits := run.next_leg())}
        if thresholds:
            left = min(runs[side]._ends_at - runs[side].course.nit for side in thresholds)
            runs[0].course.engine.iterate(thresholds, int(min(left, max_iterations)))
            for side in thresholds:
                runs[side].course.absorb()
        return list(thresholds)
