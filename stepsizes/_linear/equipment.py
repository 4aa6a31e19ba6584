"""The system that a solve runs on: its matrix, kernels and preconditioner, bought or given."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from stepsizes._linear.aim import UNEVEN, RowScales
from stepsizes.operators import _preconditioners
from stepsizes.operators._arrays import Array, Vectors, fits_in_memory
from stepsizes.operators._engines import BoundOperator, System, with_kernels
from stepsizes.operators._internal import BaseOperator, Ledger, Recovery, symmetric_form
from stepsizes.operators._preconditioners import (
    Aggregation,
    Band,
    Cholesky,
    Jacobi,
    Preconditioner,
    entries_of,
)

_NEGLIGIBLE = 1e-6
# A system is stiff if rounding errors, times its condition number, exceed this.
_STIFF = 1e-2
# Multigrid needs about this many bytes for each entry of the matrix, the matrix included.
_MULTIGRID_BYTES = 48


class Equipment:
    """Makes what it is told to, and leaves it on a kept operator's shelf. It decides nothing."""

    def __init__(
        self,
        A: BaseOperator,
        M: BaseOperator | None,
        vectors: Vectors,
        conjugate: bool,
        check: bool,
        decouples: bool,
    ) -> None:
        self.is_kept, self.ledger = A._is_kept, A._ledger if A._is_kept else Ledger()
        vectors = with_kernels(vectors) if self.ledger.has_kernels else vectors
        A, action = (
            symmetric_form(A, vectors, check) if decouples else (A, A._bind(vectors, "A", check))
        )
        self._given, self._A, self._M, self._is_checked = A, A, M, check
        self.system = System(
            action, M._bind(vectors, "M", check) if M else None, vectors, conjugate
        )
        self.work_space = self.ledger.spares if self.is_kept else None
        """Where an engine may leave its vectors for the next solve."""
        self.preconditioner: Preconditioner | None = None
        self.nmatvec = 0
        """The products that set-up has taken."""

    @property
    def is_recovered(self) -> bool:
        """Whether the steps are taken with a matrix that the user never gave."""
        return self._A is not self._given

    @property
    def shelf(self) -> dict[Any, Any]:
        """What has been made for this kind of vector."""
        space = self.system.vectors.space
        key = space.backend.name, str(space.device), space.type_name
        return self.ledger.shelf.setdefault(key, {})  # type: ignore[no-any-return]

    def load_kernels(self) -> None:
        """Move the same A and M to the kernels."""
        if self.system.vectors.has_kernels:
            return
        self.ledger.has_kernels = True
        vectors, M = with_kernels(self.system.vectors), self.system.M
        if self._M is not None and M is not None and M.entries and not M.is_diagonal:
            M = _rebound(self._M, "M", M, vectors)
        A = _rebound(self._A, "A", self.system.A, vectors)
        self.system = dataclasses.replace(self.system, A=A, M=M, vectors=vectors)

    def recover(self, most_products: float = math.inf) -> bool:
        """Take A's matrix from the shelf if it still holds, or else from products."""
        recovery, shelf = Recovery(self._A, self.system.A, self.system.vectors), self.shelf
        recovered = shelf.get("matrix")
        if recovered is None or not recovery.still_holds(recovered):
            shelf.clear()
            recovered = shelf["matrix"] = recovery.recover(most_products)
        self.nmatvec += recovery.nmatvec
        if recovered is not None:
            self._switch(recovered)
        return recovered is not None

    def forget_matrix(self) -> None:
        """Go back to the user's own operator."""
        if self.is_recovered:
            self._switch(self._given)

    def _switch(self, A: BaseOperator) -> None:
        self._A, action = A, A._bind(self.system.vectors, "A", False)
        self.system = dataclasses.replace(self.system, A=action)

    def uneven_rows(self, is_auto: bool) -> RowScales | None:
        """The scales of the rows, if they differ hugely and are known without an extra pass."""
        A, M, vectors = self.system.A, self.system.M, self.system.vectors
        if A.matrix and (self._is_checked or is_auto):
            if "rows" not in (shelf := self.shelf):
                shelf["rows"] = _if_uneven(A.diagonal(), vectors, self._inverse_diagonal)
            return shelf["rows"]  # type: ignore[no-any-return]
        if M is not None and M.is_diagonal:
            return _if_uneven(M.diagonal(), vectors, lambda weights: weights)
        return None

    def _inverse_diagonal(self, diagonal: Array) -> Array:
        is_at_hand = isinstance(self.preconditioner, Jacobi) and self.system.M
        return is_at_hand.diagonal() if is_at_hand else 1 / diagonal

    def note_spread(self, spread: float) -> None:
        """Take in a lower bound on the condition number, for the engines that are yet to come."""
        if spread * self.system.vectors.eps > _STIFF and not self.system.is_ill_conditioned:
            self.system = dataclasses.replace(self.system, is_ill_conditioned=True)

    def has_lopsided_rows(self) -> bool:
        """Whether a few rows of a function dwarf the rest. It costs a product."""
        vectors = self.system.vectors
        self.nmatvec += 1
        return is_lopsided(self.system.A.apply(vectors.random(seed=0)), vectors)

    def band(self) -> Band:
        """The matrix, in an order that suits a factorisation."""
        return Band(entries_of(self.system.A, "A factorisation"))

    def make(self, name: str, band: Band | None) -> Preconditioner | None:
        """Cholesky's factors or multigrid; None if the latter cannot run here."""
        if name == "cholesky":
            return Cholesky(band or self.band())
        self.load_kernels()
        A, vectors = self.system.A, self.system.vectors
        can_run = vectors.has_kernels and fits_in_memory(_MULTIGRID_BYTES * A.entries)
        return Aggregation.named(A, vectors) if can_run else None

    def use_named(self, name: str) -> None:
        """Use the preconditioner that the user has asked for."""
        if _preconditioners.needs_entries(name, self.system.A, self.system.vectors):
            self.recover()
        if name == "amg":
            self.load_kernels()
        self.use(self._made(name, lambda *given: _preconditioners.named(name, *given)))

    def use_diagonal(self) -> None:
        """Use Jacobi if it may help, and otherwise nothing."""
        self.use(self._made("diagonal", Jacobi.if_useful))

    def use(self, preconditioner: Preconditioner | None) -> None:
        """Use this preconditioner from now on."""
        system = self.system
        M = preconditioner.action(system.A, system.vectors) if preconditioner else None
        self.preconditioner, self.system = preconditioner, dataclasses.replace(system, M=M)

    def _made(
        self, name: str, make: Callable[[BoundOperator, Vectors], Preconditioner | None]
    ) -> Preconditioner | None:
        A, shelf = self.system.A, self.shelf
        # An operator without entries may have changed since the last solve.
        can_change = not A.matrix and self._A._array is None
        if name in shelf and not can_change:
            return shelf[name]  # type: ignore[no-any-return]
        made = make(A, self.system.vectors)
        self.nmatvec += made.nmatvec if made else 0
        if not can_change:
            shelf[name] = made
        return made


def is_lopsided(v: Array, vectors: Vectors) -> bool:
    """Whether most entries are negligible beside the largest."""
    xp, sizes = vectors.xp, vectors.xp.abs(v)
    is_small = xp.astype(sizes < _NEGLIGIBLE * vectors.peak(v), sizes.dtype)
    return vectors.reduce([xp.sum(is_small)])[0] > vectors.total_size / 2


def _if_uneven(
    values: Array, vectors: Vectors, to_weights: Callable[[Array], Array]
) -> RowScales | None:
    least, greatest = vectors.extremes(values)
    is_uneven = vectors.tiny <= least < greatest / UNEVEN
    return RowScales(to_weights(values), greatest / least) if is_uneven else None


def _rebound(
    operator: BaseOperator, name: str, action: BoundOperator, vectors: Vectors
) -> BoundOperator:
    again = operator._bind(vectors, name, False)
    return dataclasses.replace(again, is_symmetric=action.is_symmetric)
