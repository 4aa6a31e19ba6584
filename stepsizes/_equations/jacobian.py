"""A preconditioner for `root`: a recovered local Jacobian, or its symmetric part."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from stepsizes._equations.system import Equations, Point
from stepsizes._nonlinear import local
from stepsizes._nonlinear.forecast import LONG_RUN, Forecast
from stepsizes._nonlinear.local import LocalDerivative
from stepsizes._nonlinear.model import FRESH_RTOL, Model
from stepsizes.operators._arrays import Array, Sparse
from stepsizes.operators._engines import host_vectors
from stepsizes.operators._internal import Operand

# Beyond this skew part, times the cells along a square grid, convection takes the symmetric part
# over 50 iterations. SciPy's LU then wins up to this bandwidth, where it takes a few seconds.
_CONVECTIVE, _WIDEST = 2.0, 600


class JacobianPreconditioner:
    """It is set up at once if it is `named`, and otherwise when a long run is foreseen."""

    def __init__(
        self, equations: Equations, named: str | None, given: LocalDerivative | None, target: float
    ) -> None:
        self._vectors, self._named, self._target = equations.vectors, named, target
        self._function = local.on_host(equations.residual, equations.vectors)
        self._derivative: LocalDerivative | None = None
        self._model: Model | None = None
        self._factor: Any = None
        self._progress, self._count, self._patience = Forecast(), 0, 1
        self._diagonal: Array = np.inf
        self._given, self._needed = given, 0.0
        self._may_look = bool(named or given) or self._vectors.size >= local.FEWEST_VARIABLES
        self.remark = ""

    @property
    def name(self) -> str | None:
        """That of the preconditioner of the latest solve."""
        return "lu" if self._factor else self._model.preconditioner if self._model else None

    def solve(self, here: Point, residual: Array) -> Array:
        """Note an iteration, and return roughly J^-1 `residual`, or None if there is no J."""
        self._progress.note(here.norm)
        is_due = self._may_look and self._progress.exceeds(LONG_RUN, self._target)
        if self._may_look and self._named:
            self._look(here, math.inf)
        elif is_due and (most := self._progress.affords(self._target)) >= self._needed:
            self._look(here, most)
        elif self._derivative:
            cost = (self._derivative.colours + local.SET_UP_COST) * self._patience
            if self._progress.calls_for_refresh(cost, self._target):
                self._refresh(self._derivative, here)
        self._count += 1
        if self._model is None:
            return None
        rhs = self._signs * self._vectors.backend.to_host(residual)
        d = self._factor.solve(rhs) if self._factor else self._model.solve(rhs, FRESH_RTOL)
        if d is None:
            self._derivative = self._model = None
            self.remark = f"The recovered Jacobian was left after iteration {self._count - 1}."
        return None if d is None else self._vectors.space.convert(d, "x")

    def _look(self, here: Point, most: float) -> None:
        self._derivative, self._needed = self._given, math.inf
        if local.may_probe(self._vectors) and not self._given:
            at = self._function, self._vectors.backend.to_host(here.x), None
            far, near = local.by_far_differences(*at), partial(local.by_near_differences, *at)
            self._derivative, self._needed = local.search(far, near, most, False)
        self._may_look = self._needed < math.inf
        if self._derivative:
            self._refresh(self._derivative, here)
        elif self._named:
            raise ValueError(
                f"M={self._named!r} needs the Jacobian, so pass an operator as M instead. "
                f"{local.CONDITIONS}"
            )
        if self._model and not self._named:
            self.remark = f"Took up the recovered Jacobian after iteration {self._count}."

    def _refresh(self, derivative: LocalDerivative, here: Point) -> None:
        x, F = map(self._vectors.backend.to_host, (here.x, here.F))
        whole, matrix, signs = derivative.jacobian(local.by_differences(self._function, x, F, None))
        self._progress = Forecast()
        if np.isfinite(matrix.data).all():
            self._model = self._model or Model(host_vectors(self._vectors, "float64"), self._named)
            self._model.update(Operand.of(matrix, "the Jacobian", None))
            may_factorise = not self._named and derivative.bandwidth <= _WIDEST
            self._factor = _lu_if_convective(whole, matrix) if may_factorise else None
            # Slow progress with a Jacobian that stands still is due to its skew part.
            earlier, self._diagonal, self._signs = self._diagonal, matrix.diagonal(), signs
            is_unchanged = np.allclose(earlier, self._diagonal, rtol=0.1, atol=0)
            self._patience = 4 * self._patience if is_unchanged else 1


def _lu_if_convective(whole: Sparse, symmetric_part: Sparse) -> Any:
    from scipy.sparse.linalg import norm, splu

    skew = norm(whole - symmetric_part) / norm(symmetric_part)
    if skew * math.sqrt(whole.shape[0]) > _CONVECTIVE:
        with suppress(RuntimeError, MemoryError):  # as when it is singular
            return splu(whole.tocsc())
    return None
