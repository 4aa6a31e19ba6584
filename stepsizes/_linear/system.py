"""The system that a solve iterates on: A and M, bound to its vectors."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from stepsizes._linear.operands import Operands
from stepsizes._linear.options import Method
from stepsizes._linear.probing import BADLY_SCALED, Constants, RowScales, images_of_constants
from stepsizes.operators import _engines, _preconditioners as registry
from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines import Matvec, with_kernels
from stepsizes.operators._internal import Operand, Recovered, Recovery
from stepsizes.operators._preconditioners import BuiltIn, Cost, MatrixInfo, RealDiagonal

# The fused kernel's prediction of beta has under two digits if epsilon times the condition number
# exceeds this.
_ILL_CONDITIONED = 1e-2
# A probe for the size of an operator is this much smaller than 1, so that a huge one does not
# overflow.
_PROBE = 1024


@dataclass(kw_only=True)
class System(_engines.System):
    """It never changes: each method makes a new one.

    So threads do not disturb each other, and a solve that raises leaves no trace.
    """

    operands: Any = None
    """The user's A, without any Dirichlet columns, and the user's M. A traced run has neither."""
    found: dict[str, Any] = field(default_factory=dict)
    """What solves have found out, which holds for as long as A and M are the same."""
    recovered: Recovered | None = None
    """The matrix of an operator that gives none, if the iterations use that."""
    preconditioner: BuiltIn | None = None
    is_stale: bool = False
    """Whether that has the values of an earlier matrix."""
    scales: RowScales | None = None
    wants_kernels: bool = False
    """The same on all ranks, though some may be unable to load them."""
    A_scale: float = 1.0
    unit: float = 1.0
    """A is the user's times the first, and its steps times the second are the user's."""

    @classmethod
    def of(cls, operands: Operands, vectors: Vectors, method: Method, wants_kernels: bool) -> Self:
        """With the user's own M, or none."""
        vectors = with_kernels(vectors) if wants_kernels else vectors
        operator, A = operands.A.bind_symmetric(vectors, method.check)
        M = operands.M.bind(vectors, "M", method.check) if operands.M else None
        conjugate, given = method.rule is None, (operator, operands.M)
        return cls(A, M, vectors, conjugate, operands=given, wants_kernels=wants_kernels)

    def _with(self, **changes: Any) -> Self:
        other = object.__new__(type(self))  # replace() takes ten times as long
        other.__dict__ = self.__dict__ | changes
        for name in ("diagonal", "info") if "A" in changes else ():
            other.__dict__.pop(name, None)
        return other

    def on_kernels(self) -> Self:
        """The same A and M on the CPU's kernels, if those can run. This loads Numba."""
        if self.wants_kernels:
            return self
        with self.vectors.ranks.agreeing():
            return self._bound_to(with_kernels(self.vectors))

    def _bound_to(self, vectors: Vectors) -> Self:
        M, (operator, given) = self.M, self.operands
        if vectors is self.vectors:  # other ranks may have a new A, and will ask for its facts
            return self._with(A=self.A, wants_kernels=True)
        if given and M and M.entries and not M.is_diagonal:
            M = replace(given.bind(vectors, "M", False), is_symmetric=M.is_symmetric)
        A = (Operand(self.recovered) if self.recovered else operator).bind(vectors, "A", False)
        A = replace(A, is_symmetric=self.A.is_symmetric)
        return self._with(A=A, M=M, vectors=vectors, wants_kernels=True)

    def with_matrix(self, known: Recovered | None, max_matvecs: float) -> tuple[Self, Recovery]:
        """With the matrix of an operator, if it is still the `known` one or probing gives it."""
        recovery = Recovery(self.operands[0].operator, self.A, self.vectors)
        if (matrix := recovery.recover(max_matvecs, known)) is None:
            return self, recovery
        A = Operand(matrix).bind(self.vectors, "A", False)
        return self._with(recovered=matrix, A=A), recovery

    def using(self, preconditioner: BuiltIn, is_stale: bool = False) -> Self:
        """With a built-in M."""
        is_direct = preconditioner.is_direct and self.conjugate and self.vectors.ranks.count == 1
        M = preconditioner.bind(self.vectors)
        facts = {"is_stale": is_stale, "is_direct": is_direct, "found": {}}
        return self._with(M=M, preconditioner=preconditioner, **facts)

    @cached_property
    def diagonal(self) -> RealDiagonal | None:
        """That of A, if it is known."""
        return registry.real_diagonal(self.A, self.vectors)

    @cached_property
    def info(self) -> MatrixInfo:
        """The facts from which costs are estimated."""
        return registry.matrix_info(self.A, self.vectors)

    @property
    def table(self) -> registry.CostTable:
        """The costs on its device."""
        return registry.table_for(self.vectors)

    @property
    def cost(self) -> Cost:
        """That of its preconditioner, or of plain iterations."""
        own = self.preconditioner and self.preconditioner.cost(self.info, self.table)
        return own or Cost(0.0, 0.0, self.table.iteration(self.info), math.inf)

    def with_jacobi(self) -> Self:
        """With that as M, unless the diagonal is unknown, not positive or constant."""
        diagonal, vectors = self.diagonal, self.vectors
        least, greatest = diagonal[1:] if diagonal else (0, 0)
        if not vectors.tiny <= least < greatest / (1 + vectors.eps**0.5):
            return self
        analysis = BuiltIn.analyzed("jacobi", self.A, vectors, registry.Hints())
        return self.using(analysis.updated(self.A, vectors))

    def with_known_scales(self, reads_diagonal: bool) -> Self | None:
        """With the scales that the diagonal of A or of M shows; None if neither is known."""
        M, vectors = self.M, self.vectors
        diagonal = self.diagonal if reads_diagonal else None
        vars(self).pop("diagonal", None)  # this was its last use, and it takes a vector's memory
        is_users = diagonal and self.operands[1]
        weights = M.diagonal() if M and M.is_diagonal and not is_users else None
        if diagonal is None and weights is None:
            return None
        least, greatest = diagonal[1:] if diagonal else vectors.extremes(weights)
        if not vectors.tiny <= least < greatest / BADLY_SCALED:
            return self._with(scales=None)
        weights = 1 / diagonal.entries if diagonal and weights is None else weights
        return self.with_scales(RowScales(weights, greatest / least), as_M=False)

    def with_scales(self, scales: RowScales, as_M: bool) -> Self:
        """With those of badly scaled rows."""
        M = _engines.scaling(scales.weights) if as_M else self.M
        is_ill_conditioned = scales.spread * self.vectors.eps > _ILL_CONDITIONED
        return self._with(scales=scales, M=M, is_ill_conditioned=is_ill_conditioned)

    @property
    def explained_spread(self) -> float:
        """The part of the spectrum's range that the scales of the rows explain."""
        return self.scales.spread if self.scales and self.M is None else 1.0

    def annihilates_constants(self, matvec: Matvec) -> Any:
        """Whether the rows of A sum to zero but for rounding. It costs two matvecs."""
        of_constant, usual = images_of_constants(matvec, self.scales, self.vectors)
        return of_constant < self.vectors.eps * usual

    def constants(self, matvec: Matvec) -> Constants | None:
        """The null space in that case. Only the first call takes matvecs."""
        if "constants" not in self.found:
            are_null = self.annihilates_constants(matvec)
            self.found["constants"] = Constants.of(self.A, self.vectors) if are_null else None
        return self.found["constants"]  # type: ignore[no-any-return]

    def rescaled(self, matvec: Matvec) -> Self | None:
        """With A and M of moderate size, so that inner products stay in the floating range.

        Each is multiplied by a power of two. That is exact, so it changes nothing else. None if
        they need no scaling.
        """
        A_scale = _scale_of(matvec, self.vectors)
        M_scale = _scale_of(self.M.apply, self.vectors) if self.M else 1.0
        if A_scale == M_scale == 1:
            return None
        A, M, scales = self.A.scaled(A_scale), self.M and self.M.scaled(M_scale), self.scales
        scales = scales and RowScales(times(scales.weights, 1, A_scale), scales.spread)
        units = {"A_scale": A_scale, "unit": A_scale * M_scale}
        return self._with(A=A, M=M, scales=scales, is_direct=False, found={}, **units)


def _scale_of(matvec: Matvec, vectors: Vectors) -> float:
    probe = vectors.random(seed=0) - 1.5
    size = _PROBE * vectors.peak(matvec(probe / _PROBE))
    # JAX and CuPy flush a subnormal product to zero.
    return vectors.scale_for(size or vectors.peak(matvec(probe * _PROBE)) / _PROBE)


def times(x: Array, numerator: float, denominator: float = 1.0) -> Array:
    """Multiply by a ratio of powers of two, which may itself lie outside the floating range."""
    if numerator == denominator or x is None:
        return x
    exponent = math.frexp(numerator)[1] - math.frexp(denominator)[1]
    while exponent:
        part = max(-100, min(100, exponent))
        x, exponent = x * math.ldexp(1.0, part), exponent - part
    return x
