"""The system of a traced solve, and the checks of its entries within the program."""

import math
from typing import Any, NamedTuple

from stepsizes._linear import probing
from stepsizes._linear.check import Tolerances
from stepsizes._linear.probing import BADLY_SCALED, DirichletRows, RowScales
from stepsizes._linear.system import System
from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines import BoundOperator, scaling
from stepsizes.operators._internal import Pattern, relative_asymmetry


class HostPlan(NamedTuple):
    """What is settled about the host while tracing. Equal plans share a compilation."""

    named: str | None
    pattern: Pattern | None
    """That of the entries, unless A is a matrix."""
    break_even: float
    """The iterations of the compiled loop that cost as much as a solve on the host."""
    check: bool
    workers: int | None
    is_reused: bool


class Settings(NamedTuple):
    """What is known before the program runs."""

    asked: Tolerances
    maxiter: int
    has_own_maxiter: bool
    is_matrix: bool
    is_symmetric: bool
    M_is_symmetric: bool
    M_is_diagonal: bool
    allowed_asymmetry: float | None
    """None unless the entries of A are still to be checked."""
    preconditions_by_scales: bool
    """Whether those that probing finds are to serve as M."""
    has_dirichlet_rows: bool = False
    """Whether the entries have been checked, and found to have some."""
    host: HostPlan | None = None
    """None if the whole solve stays in the program."""
    seeks_null_vector: bool = False
    grid: tuple[int, ...] | None = None
    """The shape in which A works on a vector."""


class TracedSystem(NamedTuple):
    """The programs of A and M. All but A may be None."""

    A: Any
    M: Any
    diagonal: Array
    weights: Array = None
    """The diagonal of M, which shows the scales of the rows if A gives none."""
    stored: tuple[Array, ...] = ()
    """The arrays of a matrix A, for the host."""
    near_null: Array = None
    solve: Any = None
    """The library's own solver, for a dense stack."""


def bound(settings: Settings, traced: TracedSystem, vectors: Vectors) -> tuple[System, Any]:
    """The system to iterate on, and whether A has proved not to be symmetric."""
    rows, is_asymmetric = _check_entries(settings, traced, vectors)
    scales, A = _row_scales(settings, traced, vectors), BoundOperator(traced.A, grid=settings.grid)
    A.is_symmetric, M = settings.is_symmetric or rows is not None, None
    if rows and (vectors.backend.is_traced(rows.mask) or vectors.xp.any(rows.mask)):
        A.set_dirichlet = lambda x, b: rows.values(b, vectors.zeros() if x is None else x, vectors)
    if settings.preconditions_by_scales and scales:
        M = scaling(scales.weights)
    elif traced.M:
        # The iterations must not move the Dirichlet unknowns, whose columns are still in A.
        moved = None if settings.M_is_diagonal else rows
        apply = (lambda g: moved.free_part(traced.M(g), vectors)) if moved else traced.M
        M = BoundOperator(apply, is_diagonal=settings.M_is_diagonal)
        M.is_symmetric = settings.M_is_symmetric
    return System(A, M, vectors, True, scales=scales), is_asymmetric


def _check_entries(
    settings: Settings, system: TracedSystem, vectors: Vectors
) -> tuple[DirichletRows | None, Any]:
    """The Dirichlet rows of a matrix that is not symmetric, and whether the rest is not either."""
    if settings.has_dirichlet_rows:
        return probing.dirichlet_rows(system.A, vectors), False
    if (allowed := settings.allowed_asymmetry) is None:
        return None, False
    xp, adjoint = vectors.xp, system.A.adjoint(vectors.template)
    sizes = xp.abs(system.diagonal)

    def is_asymmetric(rows: DirichletRows) -> Any:
        scale = rows.free_part(xp.where(sizes > 0, sizes, 1) ** -0.5, vectors)
        u = scale * vectors.random(seed=0)
        return relative_asymmetry(scale * system.A(u), scale * adjoint(u), 1.0, vectors) > allowed

    def eliminated() -> tuple[DirichletRows, Any]:
        rows = probing.dirichlet_rows(system.A, vectors)
        return rows, is_asymmetric(rows)

    none = DirichletRows(vectors.zeros() != 0, vectors.zeros() + 1)
    return vectors.control.when(is_asymmetric(none), eliminated, (none, False))


def _row_scales(settings: Settings, system: TracedSystem, vectors: Vectors) -> RowScales | None:
    """Those that the diagonal of A or M shows, or probing. A spread of 1 stands for none."""
    xp, control, none = vectors.xp, vectors.control, RowScales(vectors.zeros() + 1, 1.0)
    if system.diagonal is None and system.weights is None:
        if settings.is_matrix or not (settings.asked.is_auto or settings.asked.is_default):
            return None
        is_wanted = probing.is_badly_scaled(system.A, vectors)
        return control.when(is_wanted, lambda: probing.equilibrated(system.A, vectors), none)
    weights = xp.abs(system.weights if system.diagonal is None else 1 / system.diagonal)
    greatest = vectors.peak(xp.where(weights < math.inf, weights, 0))
    greatest = control.where(greatest > 0, greatest, 1)
    weights = xp.where((weights > 0) & (weights < math.inf), weights, greatest)  # an empty row
    spread = greatest / vectors.extremes(weights)[0]
    return RowScales(weights, xp.where(spread > BADLY_SCALED, spread, 1))
