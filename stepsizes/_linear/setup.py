"""Set-up is bought when the steps will repay it. This is the whole policy.

It counts and never reads a clock, so a program gives the same bits on every run.
"""

import math
from enum import Enum, auto
from typing import Any, NamedTuple

from stepsizes._linear import prices
from stepsizes._linear.course import Course
from stepsizes._linear.equipment import Equipment, is_lopsided
from stepsizes._linear.prices import Price
from stepsizes._linear.structure import Structure, structure_of
from stepsizes._monitor import Monitor
from stepsizes.operators._arrays import Array
from stepsizes.operators._engines import is_large, is_threaded
from stepsizes.operators._preconditioners import (
    Aggregation,
    Band,
    Cholesky,
)

# The earliest step counts at which the kernels, and a preconditioner, are considered.
_FIRST_LOOK, _FIRST_PURCHASE = 2, 12
# A slow start may end suddenly, so it buys only on a forecast of this many times its steps.
_TRUST = 6
# Multigrid has this many steps before its help is judged, and this many to make any progress.
_TRIAL, _PATIENCE = 24, 200


class Outlook(NamedTuple):
    """Where a solve stands. Steps are averaged over the right-hand sides that go on."""

    nit: int
    sides: int
    expected: float
    """The steps to come, at the present rate."""
    fall: float
    """The powers of e by which the residual must still fall."""
    is_stuck: bool
    slowest: Course


class Change(Enum):
    """What a review has done to the system."""

    FASTER = auto()
    """The same iteration goes on."""
    OTHER = auto()
    """It starts again, from the present iterate."""


class Setup:
    """Starts a solve on the cheapest path, and reviews that choice as the steps add up."""

    def __init__(
        self,
        equipment: Equipment,
        sides: list[Array],
        named: str | None,
        automatic: bool,
        monitor: Monitor,
    ) -> None:
        self.equipment, self._monitor, vectors = equipment, monitor, equipment.system.vectors
        ranks = vectors.ranks
        self._size = vectors.total_size // ranks.count  # all ranks must decide alike
        self._is_large, self._is_kept = is_large(self._size), equipment.is_kept
        self.remarks: list[str] = []
        self.is_on_trial = False
        """Whether something was bought unasked, which must not be the cause of a failure."""
        self._may_buy = automatic and vectors.on_host and ranks.count == 1
        self._refused: set[str] = set()
        self._band: Band | None = None
        self._structure: Structure | None = None
        self._bought_at = 0
        # To make an operator of a large matrix is to announce many steps.
        if self._is_large and (self._is_kept or not prices.LAYOUT_STEPS):
            equipment.load_kernels()
        if named is not None:
            with monitor.busy(f"setting up {named}"):
                equipment.use_named(named)
        elif automatic:
            self._begin_automatically(sides)
        self._count_work()
        due = _FIRST_PURCHASE if self._may_buy else math.inf
        due = _FIRST_LOOK if self._wants_kernels() else due
        self.next_look: float = max(due, self._unreviewed_steps)
        """The step count at which `review` is due."""

    def _begin_automatically(self, sides: list[Array]) -> None:
        equipment = self.equipment
        if self._is_kept and self._may_buy:
            self.is_on_trial = bool(equipment.shelf.get("matrix")) and equipment.recover()
            self._refused = equipment.shelf.setdefault("refused", set())
            if bought := equipment.shelf.get("bought"):
                self.is_on_trial = True
                return equipment.use(bought)
        system = equipment.system
        # Penalty rows show in b, and in a function they would go unseen.
        is_opaque = not system.A.matrix and system.vectors.ranks.count == 1
        if (
            is_opaque
            and any(is_lopsided(b, system.vectors) for b in sides)
            and equipment.has_lopsided_rows()
        ):
            self.is_on_trial = equipment.recover()
        return equipment.use_diagonal()

    def _count_work(self) -> None:
        system = self.equipment.system
        A, ranks = system.A, system.vectors.ranks
        self._entries = sum(ranks.gather(A.entries)) // ranks.count
        self._step = prices.plain_step(self._entries, self._size, is_dense=bool(A.apply_block))
        # A kept operator's earlier solves have paid for the reviews of this one.
        self._unreviewed_steps = prices.unreviewed_steps(self._step) - self.equipment.ledger.steps

    def _wants_kernels(self) -> bool:
        may_gain = self.equipment.system.vectors.on_host and not self.equipment.ledger.has_kernels
        return bool(
            may_gain
            and (self._entries or is_threaded(self._size))
            and (self._is_large or self._is_kept)
        )

    def review(self, outlook: Outlook) -> Change | None:
        """Buy or drop whatever pays."""
        nit, before = outlook.nit, self.equipment.system
        # A run that expects to end soon is left to do so.
        self.next_look = nit + max(nit, min(math.ceil(outlook.expected), 3 * nit))
        if self._may_buy and nit < _FIRST_PURCHASE:
            self.next_look = min(self.next_look, _FIRST_PURCHASE)
        elif self._may_buy:
            self.next_look = nit + max(6, nit // (4 if outlook.expected > 2 * nit else 1))
        self.next_look = max(self.next_look, nit + self._unreviewed_steps)
        if self._may_buy and nit >= _FIRST_PURCHASE:
            try:
                self._trade(outlook)
            except MemoryError:
                self.give_back(nit, "memory ran short")
        is_other = self.equipment.system is not before
        if self._wants_kernels() and self._kernels_pay(outlook):
            least, greatest = outlook.slowest.spectrum
            self.equipment.note_spread(greatest / least if least else math.inf)
            self._load_kernels()
        if not (self._may_buy or self._wants_kernels()):
            self.next_look = math.inf
        if self.equipment.system is before:
            return None
        return Change.OTHER if is_other else Change.FASTER

    def _kernels_pay(self, outlook: Outlook) -> bool:
        if self._is_large:
            return outlook.sides * outlook.expected > prices.layout_steps(self._step)
        steps = self.equipment.ledger.steps + outlook.sides * outlook.nit
        return steps * self._step >= prices.LOADING

    def _load_kernels(self) -> None:
        with self._monitor.busy("loading the kernels"):
            self.equipment.load_kernels()

    def _trade(self, outlook: Outlook) -> None:
        equipment = self.equipment
        if isinstance(equipment.preconditioner, Aggregation | Cholesky):
            if not self._helps(outlook):
                self._refused.add(name := equipment.preconditioner.name)
                self._withdraw(outlook.nit, f"Dropped {name} after step {outlook.nit}: no help.")
            return
        steps = min(outlook.expected, _TRUST * outlook.nit, 2 * max(self._size, outlook.nit))
        if not (equipment.system.A.matrix or self._recovers(outlook, steps)):
            return
        is_fused = self._is_large and self._entries > 0
        step = prices.fused_step(self._step) if is_fused or self._layout else self._step
        is_slow = outlook.expected > _TRUST / 2 * outlook.nit
        if is_slow and is_fused and self._layout and self._structure is None:
            self._structure = structure_of(equipment.system)
            equipment.nmatvec += 1
        steps_per_fall, suits = self._structure or Structure()
        at_least = is_slow * steps_per_fall * outlook.fall

        def gain(price: Price) -> float:
            # The earlier solves had their whole way to go, and this one has only the rest.
            ledger, whole = equipment.ledger, max(outlook.slowest.whole_fall, outlook.fall)
            earlier = max(ledger.steps * step - ledger.sides * price.solve(whole), 0)
            now = max(steps, at_least) * step - price.solve(outlook.fall)
            return earlier + outlook.sides * now - price.setup

        offers, width = {}, None
        if is_fused and "amg" not in self._refused:
            is_regular = not (self._layout and self._layout.source)
            offers["amg"] = prices.multigrid(self._step, suits, is_regular)
        if offers and suits:  # then only a band that is narrow as it stands is worth a thought
            width = self._layout and self._layout.bandwidth
        elif self._band or gain(prices.ordering(self._step)) > 0:
            self._band = self._band or equipment.band()
            width = self._band.width
        if width is not None and "cholesky" not in self._refused:
            offers["cholesky"] = prices.cholesky(self._size, width, self._entries)
        best = max(offers, key=lambda name: gain(offers[name]), default=None)
        if best and gain(offers[best]) > 0:
            # CG speeds up once it has found the least eigenvalues. Its rate does not foretell that.
            least, second = outlook.slowest.least_eigenvalues()
            steps = min(steps, prices.steps_by_spectrum(least, second, outlook.fall))
            if gain(offers[best]) > 0:
                self._buy(best, outlook.nit)

    @property
    def _layout(self) -> Any:
        return self.equipment.system.A.layout

    def _recovers(self, outlook: Outlook, steps: float) -> bool:
        equipment = self.equipment
        total = equipment.ledger.steps + outlook.sides * max(steps, outlook.expected / 2)
        if "matrix" in self._refused or total < prices.recovery_steps(self._step):
            return False
        with self._monitor.busy("recovering the matrix"):
            if not equipment.recover(most_products=total):
                self._refused.add("matrix")
                return False
        self.is_on_trial, self._bought_at = True, outlook.nit
        self.remarks.append(f"Recovered the matrix of A after step {outlook.nit}.")
        self._count_work()
        if self._is_large:
            self._load_kernels()
        equipment.use_diagonal()
        return True

    def _buy(self, name: str, nit: int) -> None:
        with self._monitor.busy(f"setting up {name}"):
            bought = self.equipment.shelf.get(name) or self.equipment.make(name, self._band)
            if bought is None or bought.is_indefinite:
                return self._refused.add(name)
            self.equipment.use(bought)
        self.equipment.shelf["bought"], self._band = bought, None
        self.is_on_trial, self._bought_at, self.next_look = True, nit, nit + _TRIAL
        return self.remarks.append(f"Chose M={name!r} after step {nit}.")

    def _helps(self, outlook: Outlook) -> bool:
        """Whether plain steps would take longer, on a spectrum that reaches as low as x's own."""
        equipment, tried = self.equipment, outlook.nit - self._bought_at
        if tried < _TRIAL or outlook.is_stuck:
            return tried < _PATIENCE
        if outlook.expected < tried:
            return True
        A, vectors = equipment.system.A, equipment.system.vectors
        x = outlook.slowest.engine.x(outlook.slowest.side)
        equipment.nmatvec += 1
        quotient = vectors.dot(x, A.apply(x)) / (vectors.weighted_square(x, A.diagonal()) or 1.0)
        ours = prices.MULTIGRID_STEP * min(outlook.expected, _TRUST / 2 * tried)
        return ours < prices.steps_for(quotient, outlook.fall)

    def give_back(self, nit: int, reason: str) -> None:
        """Go on as if nothing had ever been for sale."""
        if self.is_on_trial:
            self.equipment.forget_matrix()
            self._withdraw(nit, f"Went back to plain steps after step {nit}: {reason}.")
        self.stop_buying()

    def stop_buying(self) -> None:
        """Keep the system as it is."""
        self._may_buy = self.is_on_trial = False
        self.next_look = math.inf

    def _withdraw(self, nit: int, remark: str) -> None:
        self.equipment.shelf.pop("bought", None)
        self.equipment.use_diagonal()
        self.remarks.append(remark)
        self._bought_at = nit

    def close(self, steps: int, sides: int) -> None:
        """Enter a finished solve in the ledger."""
        self.equipment.ledger.steps += steps
        self.equipment.ledger.sides += sides
