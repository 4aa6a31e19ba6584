"""An operator as an engine sees it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from stepsizes.operators._arrays import Array

if TYPE_CHECKING:
    from stepsizes.operators._engines.cpu.layout import Layout

Matvec = Callable[[Array], Array]


class StencilParts(NamedTuple):
    """A stencil: each neighbour's shift and weight, and a vector for the diagonal or None."""

    grid: tuple[int, ...]
    shifts: Array
    weights: Array
    added: Array


@dataclass(slots=True)  # never changed, but a frozen one takes five times as long to make
class BoundOperator:
    """An operator made ready for the flat vectors of one run. A matvec gives a new vector."""

    apply: Matvec
    diagonal: Callable[[], Array] = lambda: None
    """Gives the diagonal, or None if it is unknown."""
    reference: Matvec | None = None
    """The matvec as the user would compute it, where `apply` takes a short cut."""
    apply_block: Callable[[Array], Array] | None = None
    """Multiplies the columns of a matrix at once."""
    borrow: Callable[[Array], Array] | None = None
    """Like `apply`, for the user's code: the result may be a buffer that it will reuse."""
    offered_block: Callable[[Array], Array] | None = None
    """The user's own block product, which may never have been tried."""
    matrix: Callable[[], Any] | None = None
    """Gives the entries on the host, dense or as CSR. Under MPI, those of this rank's own block."""
    form: Callable[[float], tuple[Any, float]] | None = None
    """Or forms them, if so many matvecs would pay for that. It also gives that cost."""
    row_block: Callable[[], Any] | None = None
    """Gives this rank's whole rows of a distributed matrix, as a `RowBlock`."""
    set_dirichlet: Callable[[Array, Array], Array] | None = None
    """Given x (None is zero) and b, sets the Dirichlet unknowns, as `apply` assumes."""
    grid: tuple[int, ...] | None = None
    """The shape that its unknowns have, if that is known."""
    layout: "Layout | None" = None
    """Under MPI, that of this rank's own block."""
    stored: Any = None
    """The sparse matrix or `StencilParts`, for a device's kernels."""
    entries: int = 0
    """Those of a sparse matrix or a stencil."""
    sparse_entries_read: int = 0
    """Those that a matvec reads if it is a product of sparse matrices."""
    program: Any = None
    """The matvec as JAX has traced it, for a compiled loop."""
    diagonal_range: tuple[float, float] | None = None
    """The extremes of the diagonal on this rank, if a check has found them already."""
    asymmetry: float = 0.0
    """The relative asymmetry that a check has found and allowed."""
    is_diagonal: bool = False
    is_rounded: bool = False
    """Whether it computes in less precision than its vectors have."""
    is_symmetric: bool = False
    """True if known by construction or checked."""

    @property
    def exact(self) -> Matvec:
        """The matvec with which a success is verified."""
        return self.reference or self.apply

    def scaled(self, factor: float) -> "BoundOperator":
        """The operator times a power of two, applied half before it and half after."""
        before = math.ldexp(1.0, math.frexp(factor)[1] // 2)
        after = factor / before
        return BoundOperator(
            lambda x: after * self.apply(before * x),
            reference=lambda x: after * self.exact(before * x),
            set_dirichlet=self.set_dirichlet and (lambda x, b: self.set_dirichlet(x, b / factor)),  # type: ignore[misc]
            is_rounded=self.is_rounded,
            is_symmetric=self.is_symmetric,
        )


def scaling(entries: Array, is_real: bool = True) -> BoundOperator:
    """A diagonal matrix."""
    return BoundOperator(
        lambda x: entries * x, lambda: entries, is_diagonal=True, is_symmetric=is_real
    )
