"""CG, whose steps need no decision: the engine takes a leg of them, and then the verdict looks.

Legs end at the same steps however many bursts they take, so watching a run changes no bit.
"""

from stepsizes._linear.course import Course
from stepsizes._linear.verdict import KEEPING_STEPS, Verdict
from stepsizes._monitor import Monitor
from stepsizes._status import Status
from stepsizes.operators._engines import Leg, is_sound

# Many solves end within this many steps, so these run without a pause to keep an iterate.
_OPENING = 16


class ConjugateRun:
    """CG on one right-hand side."""

    def __init__(self, course: Course, verdict: Verdict, monitor: Monitor) -> None:
        self.course, self.verdict, self._monitor = course, verdict, monitor
        self._leg, self._ends_at = Leg(0.0, 0.0), 0

    def next_leg(self) -> Leg | None:
        """The leg to go on with; None once the run has ended."""
        course, verdict = self.course, self.verdict
        while verdict.status is None:
            if course.products:
                latest = course.products[-1]
                if course.nit < self._ends_at and latest[0] > self._leg.pause and is_sound(latest):
                    return self._leg
            else:
                course.absorb()
            cause = verdict.test()
            if cause is None and course.nit >= self._monitor.maxiter:
                cause = Status.MAX_ITERATIONS
            if cause is None:
                pause, steps = (
                    (verdict.worth_keeping, KEEPING_STEPS) if course.nit else (0, _OPENING)
                )
                self._leg = course.engine.leg(course.floor, pause)
                self._ends_at = min(course.nit + steps, self._monitor.maxiter)
                return self._leg
            verdict.verify(cause)
        return None

    @staticmethod
    def step(runs: list["ConjugateRun"], most_steps: float) -> list[int]:
        """Take a burst on all runs that have not ended, and return their sides."""
        legs = {run.course.side: leg for run in runs if (leg := run.next_leg())}
        if legs:
            left = min(runs[side]._ends_at - runs[side].course.nit for side in legs)
            runs[0].course.engine.burst(legs, int(min(left, most_steps)))
            for side in legs:
                runs[side].course.absorb()
        return list(legs)
