"""One call of `solve`: run at once, tied to a graph for derivatives, or traced."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from stepsizes._arguments import count
from stepsizes._linear.aim import Tolerances
from stepsizes._linear.equipment import Equipment
from stepsizes._linear.loop import LinearSolve
from stepsizes._linear.operands import Operands
from stepsizes._linear.setup import Setup
from stepsizes._linear.traced import solve_traced
from stepsizes._linear.view import Settings
from stepsizes._monitor import Callback, Monitor
from stepsizes._result import Result
from stepsizes._status import ConvergenceWarning, Status
from stepsizes.operators._arrays import Array, Ranks, Solving, TracedError
from stepsizes.operators._engines import plain_vectors
from stepsizes.operators._internal import ComplexOutputError, Matrix


class Watching(NamedTuple):
    """The arguments of a `Monitor`."""

    maxiter: int | None
    callback: Callback | None = None
    history: bool = False
    progress: bool = False


class Call(NamedTuple):
    """The arguments of `solve`, apart from A, b and x0."""

    name: str
    settings: Settings
    is_auto: bool
    M: Any
    rtol: float | None
    atol: float
    check: bool
    watching: Watching
    workers: int | None
    ranks: Ranks
    decouples: bool = True
    """Whether A may have identity rows. A derivative would need its transpose."""

    def result(self, operands: Operands, b: Array, x0: Array) -> Result:
        """Solve, in the way that the arrays call for."""
        backend, A = operands.space.backend, operands.A
        if A._live is not None or backend.requires_grad(b):
            return backend.tie(self._replace(decouples=False)._solving(operands, b, x0))  # type: ignore[no-any-return]
        can_be_traced = self.settings.method is None and not any(self.watching[1:])
        if can_be_traced and backend.is_traced(b, x0, A._array):
            return self._traced(operands, b, x0)
        try:
            return self._run(operands, b, x0)
        except TracedError:  # a function turned out to close over a traced array
            if not can_be_traced:
                raise
        return self._traced(operands, b, x0)

    @property
    def _named(self) -> str | None:
        return self.M.lower() if isinstance(self.M, str) else None

    def _tolerances(self, operands: Operands) -> Tolerances:
        rtol = math.sqrt(np.finfo(operands.space.type_name).eps) if self.rtol is None else self.rtol
        return Tolerances(rtol, self.atol, self.rtol is None and not self.atol, self.is_auto)

    def _run(self, operands: Operands, b: Array, x0: Array) -> Result:
        try:
            return self._attempt(operands, b, x0)
        except ComplexOutputError:  # a function turned out to be complex, so the solution is too
            return self._attempt(operands, b, x0, "complex")

    def _attempt(self, operands: Operands, b: Array, x0: Array, *dtypes: str) -> Result:
        operands.promote(*dtypes, *self.ranks.gather(operands.space.type_name))
        with operands.space.selected(), np.errstate(all="ignore"):
            operands = operands.viewed_on_host()
            sides = operands.split(b, "b")
            starts = [None] * len(sides) if x0 is None else operands.split(x0, "x0")
            vectors = plain_vectors(operands.space, sides[0], self.ranks, self.workers)
            with Monitor(vectors, *self.watching, _most_steps(vectors.total_size)) as monitor:
                conjugate, automatic = self.settings.method is None, self.is_auto and self.M is None
                options = conjugate, self.check, self.decouples
                equipment = Equipment(operands.A, operands.M, vectors, *options)
                setup = Setup(equipment, sides, self._named, automatic, monitor)
                tolerances = self._tolerances(operands)
                loop = LinearSolve(setup, sides, starts, tolerances, self.settings, monitor)
                loop.run(operands.join)
            return monitor.announce(operands.combine(loop.results(self.name)))

    def _traced(self, operands: Operands, b: Array, x0: Array) -> Result:
        maxiter = self.watching.maxiter
        most = _most_steps(operands.A.shape[0]) if maxiter is None else count("maxiter", maxiter)
        most, asked = min(most, 2**31 - 1), self._tolerances(operands)
        return solve_traced(operands, b, x0, self._named, asked, most, self.check)

    def _solving(self, operands: Operands, b: Array, x0: Array) -> Solving:
        A = operands.A
        watching = Watching(self.watching.maxiter)
        for_derivatives = self._replace(
            rtol=self.rtol or None, atol=0.0, check=False, watching=watching
        )

        def run(matrix: Any, b: Array, x0: Array, call: Call = self) -> Result:
            return call._run(
                Operands(A if matrix is None or A._is_kept else matrix, b, x0, self.M), b, x0
            )

        def again(matrix: Any, rhs: Array) -> Array:
            result = run(matrix, rhs, None, for_derivatives)
            # Nobody can look at this run's status, so even the user's own limit earns a warning.
            if result.status is Status.MAX_ITERATIONS and watching.maxiter is not None:
                message = f"The gradient is inexact. {result.message}"
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
            return result.x

        is_tensor = isinstance(A, Matrix) and not A._is_list
        matrix = (A._array if A._live is None else A._live) if is_tensor else None
        return Solving(matrix, b, x0, run, again, lambda x: A._tracked() @ x)


def _most_steps(size: int) -> int:
    return max(10 * size, 10_000)
