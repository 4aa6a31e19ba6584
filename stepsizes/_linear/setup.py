"""Set-up is bought when the steps will repay it. This is the whole policy.

It counts and never reads a clock, so a program gives the same bits on every run.
"""

import dataclasses
import math
from collections.abc import Callable

from stepsizes.operators import _preconditioners
from stepsizes.operators._arrays import Vectors
from stepsizes.operators._engines import Action, System, is_large, is_threaded, with_kernels
from stepsizes.operators._internal import BaseOperator, Ledger

# Work is counted in entries of a sparse product, about a nanosecond each. A plain step takes
# this much beside its product:
_STEP_WORK = 10_000
# Loading Numba, which only the steps of a small operator must repay:
LOADING_WORK = 300_000_000
# A layout repays its analysis after this many steps, and a small one after some more.
LAYOUT_STEPS, LAYOUT_WORK = 12, 1_000_000
_FIRST_LOOK = 2


class Setup:
    """The system of one solve, on the cheapest path at first."""

    def __init__(
        self,
        A: BaseOperator,
        M: BaseOperator | None,
        named: str | None,
        automatic: bool,
        vectors: Vectors,
        conjugate: bool,
        check: bool,
    ) -> None:
        self._A, self._M = A, M
        self._ledger = ledger = A._ledger if A._is_kept else Ledger()
        self.shelf = ledger.shelf if A._is_kept else None
        # All ranks must decide alike.
        self._size = vectors.total_size // vectors.ranks.count
        # To make an operator of a large matrix is to announce many steps.
        ledger.has_kernels |= is_large(self._size) and (A._is_kept or not LAYOUT_STEPS)
        if ledger.has_kernels:
            vectors = with_kernels(vectors)
        action, self.preconditioner = A._bind(vectors, "A", check), named
        inverse: Action | None = None
        if named is not None:
            inverse = self._kept(
                named, vectors, lambda: _preconditioners.named(named, A, action, vectors)
            )
        elif M is not None:
            inverse = M._bind(vectors, "M", check)
        elif automatic:
            inverse = self._kept(
                "auto", vectors, lambda: _preconditioners.jacobi_if_useful(action, vectors)
            )
            self.preconditioner = "jacobi" if inverse else None
        self.system = System(action, inverse, vectors, conjugate)
        self._entries = sum(vectors.ranks.gather(action.entries)) // vectors.ranks.count
        may_gain = vectors.on_host and (self._entries or is_threaded(self._size))
        may_buy = not ledger.has_kernels and (is_large(self._size) or A._is_kept)
        self.next_look = _FIRST_LOOK if may_gain and may_buy else math.inf
        """The step count at which `review` is due."""

    def _kept(
        self, name: str, vectors: Vectors, make: Callable[[], Action | None]
    ) -> Action | None:
        """A preconditioner, made once for each kept operator whose entries cannot change."""
        shelf, key = self._ledger.shelf, (name, vectors.space.type_name)
        if key not in shelf or self._A._array is None or name == "amg":
            shelf[key] = make()
        return shelf[key]  # type: ignore[no-any-return]

    def review(self, nit: int, taken: int, expected: float) -> System | None:
        """A faster form of the same system, if it pays.

        `taken` and `expected` are the steps so far and those to come, summed over the sides.
        """
        self.next_look = nit + max(nit, min(math.ceil(expected), 3 * nit))
        step_work = _STEP_WORK + self._entries
        if is_large(self._size):
            pays = expected > LAYOUT_STEPS + LAYOUT_WORK / step_work
        else:
            pays = self._ledger.work + taken * step_work >= LOADING_WORK
        if not pays:
            return None
        self.next_look, self._ledger.has_kernels = math.inf, True
        system, vectors = self.system, with_kernels(self.system.vectors)
        action = dataclasses.replace(
            self._A._bind(vectors, "A", False), is_symmetric=system.A.is_symmetric
        )
        inverse = system.M
        if (
            self._M is not None
            and inverse is not None
            and inverse.entries
            and not inverse.is_diagonal
        ):
            inverse = dataclasses.replace(
                self._M._bind(vectors, "M", False), is_symmetric=inverse.is_symmetric
            )
        self.system = System(action, inverse, vectors, system.conjugate)
        return self.system

    def close(self, taken: int) -> None:
        """Enter the steps of a finished solve."""
        self._ledger.work += taken * (_STEP_WORK + self._entries)
