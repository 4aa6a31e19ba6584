"""CG, whose iterations need no decision: the engine takes a batch of them between checks."""

from stepsizes._linear.column import Column
from stepsizes._status import Status

# A run is looked at after each so many iterations, however many batches those take. So watching it
# changes no bit.
_INTERVAL = 64


class ConjugateRun:
    """CG on one right-hand side."""

    def __init__(self, column: Column) -> None:
        self._column, self._recurrence, self._due = column, column.recurrence, 0

    def _goes_on(self) -> bool:
        column, recurrence, maxiter = self._column, self._recurrence, self._column.monitor.maxiter
        while column.status is None:
            if not recurrence.products:
                recurrence.absorb()
                reason = recurrence.breakdown
            elif recurrence.nit < self._due and recurrence.is_under_way():
                return True
            else:
                reason = column.reason_to_check()
            if reason is None and (nit := recurrence.nit) < maxiter:
                self._due = min(nit + _INTERVAL, maxiter, max(column.next_probe, nit + 1))
                return True
            column.check(reason or Status.MAX_ITERATIONS)
        return False

    @staticmethod
    def advance(runs: list["ConjugateRun"], max_iterations: float) -> list[int]:
        """Take a batch on all runs that have not ended, and return their indices."""
        active = {index: run._recurrence for index, run in enumerate(runs) if run._goes_on()}
        if active:
            most = min(max_iterations, *(runs[k]._due - own.nit for k, own in active.items()))
            engine = runs[0]._recurrence.engine
            engine.iterate({k: engine.threshold(own.floor) for k, own in active.items()}, int(most))
            for recurrence in active.values():
                recurrence.absorb()
        return list(active)
