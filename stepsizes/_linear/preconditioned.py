"""The preconditioned system that a solve iterates with, and the set-up that later solves reuse."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from stepsizes._linear.convergence import BADLY_SCALED, RowScales
from stepsizes._linear.options import Method
from stepsizes._linear.probing import penalty_scales
from stepsizes._status import RunEnded, Status
from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines import BoundOperator, System, scaling, with_kernels
from stepsizes.operators._internal import Operand, Recovered, Recovery
from stepsizes.operators._preconditioners import BuiltIn, RealDiagonal, real_diagonal

# A system is ill-conditioned if epsilon times its condition number exceeds this. The fused kernel's
# prediction of beta then has under two digits.
_ILL_CONDITIONED = 1e-2


class SetUp(NamedTuple):
    """A built-in preconditioner that has had values."""

    preconditioner: BuiltIn
    diagonal: Array
    """That of the matrix whose values it has, or None."""
    is_current: bool
    """Whether that is the present matrix."""


class PreconditionedSystem:
    """Sets up what it is told to; `auto.selector` decides.

    Each solve works on a copy, from `for_solve`, and nothing that copies share is ever changed in
    place. So threads do not disturb each other, and a solve that raises leaves no trace.
    """

    system: System
    _symmetric: Operand
    """The user's operator, or the same without its Dirichlet columns."""
    _A: Operand
    """That, or its recovered matrix."""
    _M: Operand | None
    _is_checked: bool
    _needs_definite: bool

    nmatvec = 0
    """The matvecs that this solve's set-up has taken."""
    preconditioner: BuiltIn | None = None
    """The built-in one in use."""
    wants_kernels = False
    """The same on all ranks, though some may be unable to load them."""
    _recovered: Recovered | None = None
    _bound: tuple[Any, Operand, BoundOperator] | None = None
    """A matrix's settings, its symmetric form, and that bound to such vectors."""
    _diagonal: tuple[RealDiagonal | None] | None = None
    """In a tuple, once it has been asked for."""
    _rows: RowScales | None = None

    def __init__(self, near_null: Array, is_reused: bool) -> None:
        self._near_null, self.is_reused = near_null, is_reused
        self.spares: list[Any] | None = [] if is_reused else None
        """Where an engine may leave its workspace for the next solve."""
        self.set_ups: dict[str, SetUp] = {}

    def _age_set_ups(self) -> None:
        self.set_ups = {name: own._replace(is_current=False) for name, own in self.set_ups.items()}
        self._diagonal = self._rows = None

    def with_new_values(self) -> "PreconditionedSystem":
        """A copy for another matrix, whose preconditioners are those of this one."""
        other = PreconditionedSystem(self._near_null, self.is_reused)
        other.set_ups, other.preconditioner = self.set_ups, self.preconditioner
        is_direct = self.preconditioner and self.preconditioner.is_direct  # which needs no layout
        other.wants_kernels = self.wants_kernels and not is_direct
        other._age_set_ups()
        return other

    def for_solve(
        self, given: Operand, M: Operand | None, vectors: Vectors, method: Method
    ) -> "PreconditionedSystem":
        """A copy that is bound to these vectors, with the user's own `M` or none."""
        own = object.__new__(PreconditionedSystem)  # copy() takes five times as long
        own.__dict__ = self.__dict__.copy()
        own.nmatvec, own.preconditioner, own._M = 0, None, M
        vectors = with_kernels(vectors) if self.wants_kernels else vectors
        check, conjugate = method.check, method.rule is None
        settings = method.workers, vectors.has_kernels, check
        if self._bound and self._bound[0] == settings:
            _, own._symmetric, A = self._bound
        else:
            own._symmetric, A = given.bind_symmetric(vectors, check)
            # The user's code is bound anew each time, since it runs in the caller's modes.
            if A.matrix and vectors.on_host and vectors.ranks.count == 1:
                own._bound = settings, own._symmetric, A
        if not (A.matrix or given.array is not None or self._recovered):
            own._age_set_ups()  # a function may read data that has changed
        own._A, own._is_checked, own._needs_definite = own._symmetric, check, method.needs_definite
        own.system = System(A, M.bind(vectors, "M", check) if M else None, vectors, conjugate)
        return own

    def count(self, nmatvec: int) -> None:
        """Add matvecs that belong to no column."""
        self.nmatvec += nmatvec

    def load_kernels(self) -> None:
        """Move the same A and M to the kernels, if those can run."""
        system = self.system
        self.wants_kernels, vectors, M = True, with_kernels(system.vectors), system.M
        if vectors is system.vectors:
            return
        if self._M is not None and M is not None and M.entries and not M.is_diagonal:
            M = _rebound(self._M, "M", M, vectors)
        A = _rebound(self._A, "A", system.A, vectors)
        self.system = system._replace(A=A, M=M, vectors=vectors)

    def recover(self, max_matvecs: float = math.inf) -> bool:
        """Iterate with the matrix of an operator that gives none; False if it cannot be had."""
        recovery = Recovery(self._symmetric.operator, self.system.A, self.system.vectors)
        if self._recovered is None or not recovery.still_holds(self._recovered):
            self._recovered = None  # frees it first
            self._recovered = recovery.recover(max_matvecs)
            self._age_set_ups()
        self.nmatvec += recovery.nmatvec
        if self._recovered is not None:
            self._iterate_with(Operand(self._recovered))
        return self._recovered is not None

    def forget_matrix(self) -> None:
        """Go back to the user's own operator."""
        if self._A is not self._symmetric:
            self._recovered = None
            self._age_set_ups()
            self._iterate_with(self._symmetric)

    def _iterate_with(self, A: Operand) -> None:
        self._A, self.system = A, self.system._replace(A=A.bind(self.system.vectors, "A", False))

    @property
    def diagonal(self) -> RealDiagonal | None:
        """That of the matrix in use, if it is known."""
        if self._recovered and self._A is self._symmetric:
            return real_diagonal(self.system.A, self.system.vectors)  # which may have changed
        if self._diagonal is None:
            self._diagonal = (real_diagonal(self.system.A, self.system.vectors),)
        return self._diagonal[0]

    def row_scales(self, is_auto: bool) -> RowScales | None:
        """Those of badly scaled rows, if they are known without an extra pass over the matrix."""
        A, M, vectors = self.system.A, self.system.M, self.system.vectors
        weights = M.diagonal() if M and M.is_diagonal else None
        if A.matrix and (self._is_checked or is_auto) and (diagonal := self.diagonal):
            least, greatest = diagonal.least, diagonal.greatest
            weights = weights if self.preconditioner else None
        elif weights is not None:
            diagonal, (least, greatest) = None, vectors.extremes(weights)
        else:
            return None
        if not self.is_reused:  # this was its last usual use, and it takes the memory of a vector
            self._diagonal = None
        if not vectors.tiny <= least < greatest / BADLY_SCALED:
            return None
        self.note_condition(greatest / least)
        if diagonal is None or weights is not None:
            return RowScales(weights, greatest / least)
        self._rows = self._rows or RowScales(1 / diagonal.entries, greatest / least)
        return self._rows

    def note_condition(self, condition: float) -> None:
        """Take in a lower bound on the condition number, for the engines that are yet to come."""
        if condition * self.system.vectors.eps > _ILL_CONDITIONED:
            self.system = self.system._replace(is_ill_conditioned=True)

    def probe_for_penalties(self) -> RowScales | None:
        """The scales of an operator without entries, if a few of its rows are huge."""
        self.nmatvec += 1
        scales = penalty_scales(self.system.A.apply, self.system.vectors)
        return scales if scales.spread > 1 else None

    def use_scales(self, scales: RowScales) -> None:
        """Precondition with them from now on."""
        self.system = self.system._replace(M=scaling(scales.weights))

    def analyzed(self, name: str) -> BuiltIn:
        """The first stage of a set-up."""
        return BuiltIn.analyzed(name, self.system.A, self.system.vectors, self._near_null)

    def with_current_values(self, analyzed: BuiltIn) -> BuiltIn:
        """The second stage, which is kept for later solves."""
        updated = analyzed.updated(self.system.A, self.system.vectors)
        if updated.is_indefinite and self._needs_definite:
            raise RunEnded(Status.NOT_POSITIVE_DEFINITE)
        self.nmatvec += updated.nmatvec
        diagonal = self.diagonal if self.is_reused else None
        self.set_ups = self.set_ups | {
            updated.name: SetUp(updated, diagonal and diagonal.entries, True)
        }
        return updated

    def drift(self, name: str) -> float:
        """By what factor the diagonal has changed, beyond a common one, since that set-up."""
        then, now = self.set_ups[name].diagonal, self.diagonal
        if then is None or now is None:
            return 1.0
        least, greatest = self.system.vectors.extremes(now.entries / then)
        return greatest / least if least > 0 else math.inf

    def discard(self, name: str) -> None:
        """Free a preconditioner."""
        self.set_ups = {other: own for other, own in self.set_ups.items() if other != name}

    def use(self, preconditioner: BuiltIn | None) -> None:
        """Iterate with this one from now on."""
        system, M, is_direct = self.system, None, False
        if preconditioner is not None:
            M, is_direct = preconditioner.bind(system.vectors), preconditioner.is_direct
            is_direct &= self.set_ups[preconditioner.name].is_current and system.conjugate
            is_direct &= system.vectors.ranks.count == 1
        self.preconditioner, self.system = preconditioner, system._replace(M=M, is_direct=is_direct)

    def use_current(self, name: str) -> None:
        """Iterate with the one of this name, which is set up or given new values if need be."""
        known = self.set_ups.get(name)
        if known and known.is_current:
            return self.use(known.preconditioner)
        analyzed = known.preconditioner if known else self.analyzed(name)
        return self.use(self.with_current_values(analyzed))

    def use_diagonal(self) -> None:
        """Iterate with Jacobi, unless the diagonal is unknown, not positive or constant."""
        diagonal, vectors = self.diagonal, self.system.vectors
        is_positive = diagonal and vectors.tiny <= diagonal.least
        if diagonal and is_positive and diagonal.greatest > diagonal.least * (1 + vectors.eps**0.5):
            self.use_current("jacobi")
        elif self.system.M:
            self.use(None)

    def detach(self) -> None:
        """Let go of what only the finished solve needed: its vectors, and the user's M."""
        del self.system, self._M


def _rebound(operand: Operand, name: str, bound: BoundOperator, vectors: Vectors) -> BoundOperator:
    return replace(operand.bind(vectors, name, False), is_symmetric=bound.is_symmetric)
