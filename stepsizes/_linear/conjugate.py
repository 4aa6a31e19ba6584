"""CG, whose iterations need no decision: the engine takes a batch of them between checks.

Thresholds change at the same iterations however many batches those take, so watching a run changes
no bit.
"""

from stepsizes._linear.column import CHECKPOINT_ITERATIONS, Column
from stepsizes._status import Status
from stepsizes.operators._engines import Thresholds, is_sound

# Many solves end within this many iterations, so these run without a checkpoint.
_OPENING = 16


class ConjugateRun:
    """CG on one right-hand side."""

    def __init__(self, column: Column) -> None:
        self._column, self._state = column, column.state
        self._thresholds, self._valid_until = Thresholds(0.0, 0.0), 0

    def _next_thresholds(self) -> Thresholds | None:
        """Those of the next batch; None once the run has ended."""
        column, state = self._column, self._state
        while column.status is None:
            if state.products:
                latest = state.products[-1]
                is_at_threshold = not latest.gg > self._thresholds.checkpoint
                if state.nit < self._valid_until and not is_at_threshold and is_sound(latest):
                    return self._thresholds
            else:
                state.absorb()
            reason = column.reason_to_check()
            if reason is None and state.nit < column.maxiter:
                checkpoint = column.checkpoint if state.nit else 0.0
                count = CHECKPOINT_ITERATIONS if state.nit else _OPENING
                self._thresholds = state.engine.thresholds(state.floor, checkpoint)
                self._valid_until = min(state.nit + count, column.maxiter)
                return self._thresholds
            column.check(reason or Status.MAX_ITERATIONS)
        return None

    @staticmethod
    def advance(runs: list["ConjugateRun"], max_iterations: float) -> list[int]:
        """Take a batch on all runs that have not ended, and return their indices."""
        thresholds = {}
        for index, run in enumerate(runs):
            if own := run._next_thresholds():
                thresholds[index] = own
                max_iterations = min(max_iterations, run._valid_until - run._state.nit)
        if thresholds:
            runs[0]._state.engine.iterate(thresholds, int(max_iterations))
            for index in thresholds:
                runs[index]._state.absorb()
        return list(thresholds)
