"""The start of a nonlinear run, from which it takes its shape, type and device."""

from contextlib import ExitStack
from typing import Any, Self

import numpy as np

from stepsizes.operators._arrays import (
    Array,
    Ranks,
    common_space,
    noting_dependence,
    require_finite,
    shape_of,
)
from stepsizes.operators._engines import BoundOperator, vectors_for
from stepsizes.operators._internal import Operand


class Start(ExitStack):
    """A context for one run: on x0's device, and silent about trial points that overflow."""

    def __init__(self, x0: Any, ranks: Ranks, workers: int | None) -> None:
        super().__init__()
        with ranks.agreeing():
            self.shape = shape_of(x0, "x0")
            own = common_space({"x0": x0})
            with noting_dependence(True):  # a solution does not depend on the start
                x0 = own.backend.detach(x0)
        self._space = space = common_space({"x0": x0}, tuple(ranks.gather(own.type_name)))
        with space.selected():
            self.x = space.xp.reshape(space.convert(x0, "x0"), (-1,))
            self.vectors = vectors_for(space, self.x, ranks, workers)
            require_finite(self.vectors, self.x, "x0")

    def __enter__(self) -> Self:
        self.enter_context(self._space.selected())
        self.dependence = self.enter_context(noting_dependence(self._space.backend.is_recording()))
        """The first value of the run that has derivatives, if there is one."""
        self.enter_context(np.errstate(all="ignore"))
        return self

    def shaped(self, x: Array) -> Array:
        """A flat vector in the shape of x0."""
        return self._space.xp.reshape(x, self.shape)

    def bound(self, M: Any, is_symmetric: bool) -> BoundOperator | None:
        """The user's own M, ready for the vectors of this run; None for a name."""
        if M is None or isinstance(M, str):
            return None
        with self.vectors.ranks.agreeing():
            operand = Operand.of_preconditioner(M, self.shape)
            common_space({"x0": self.x, "M": operand.array})
        return operand.bind(self.vectors, "M", check=is_symmetric)


def checked_name(M: Any, may_be_named: bool, method: str) -> Any:
    """`M`, which may be a name if the `method` that sets up such a preconditioner runs."""
    if not isinstance(M, str):
        return M
    if M.lower() not in ("amg", "cholesky"):
        raise ValueError(f"M={M!r} is not for this solver: pass 'amg', 'cholesky' or an operator.")
    if not may_be_named:
        raise ValueError(f"M={M!r} comes from a derivative: it needs method 'auto' or {method!r}.")
    return M.lower()
