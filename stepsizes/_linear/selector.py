"""The policy at work in one solve: when it is asked, and the set-up that it asks for."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from stepsizes._linear import block, policy, probing
from stepsizes._linear.memory import Memory
from stepsizes._linear.operands import Operands
from stepsizes._linear.options import Method, Request
from stepsizes._linear.policy import FIRST_REVIEW, Forecast, Work
from stepsizes._linear.system import System
from stepsizes._monitor import Monitor
from stepsizes._status import RunEnded, Status
from stepsizes.operators import _preconditioners as registry
from stepsizes.operators._arrays import Array, Vectors, fits_in_memory, is_out_of_memory
from stepsizes.operators._engines import is_large, is_threaded, numba_works
from stepsizes.operators._preconditioners import REDUCTION, BuiltIn, Cost, Hints, MatrixInfo

# The reasons that a solver keeps for printing.
_MOST_REASONS = 8
_KERNELS = "the kernels"
# A column's residual, and the factor by which it is to fall, if those are known.
_Rest = tuple[Array, float] | None


class Selector:
    """Replaces `system` when a set-up pays, and notes that in `memory`."""

    system: System

    def __init__(
        self, operands: Operands, method: Method, request: Request, memory: Memory, monitor: Monitor
    ) -> None:
        self._operands, self._method, self._request = operands, method, request
        self._memory, self._monitor, self._is_stopped = memory, monitor, False
        self.remarks: list[str] = []
        self._unavailable: set[str] = set()
        self.nmatvec = 0
        """The matvecs of the set-up."""
        self.shared_nit = 0
        """The iterations of block CG, which count for each column."""

    def matvec(self, v: Array) -> Array:
        """A product with A that counts as set-up."""
        self.nmatvec += 1
        return self.system.A.apply(v)

    # The start.

    def begin(self, vectors: Vectors, bs: list[Array]) -> None:
        """Set up what the user, the earlier solves or the number of columns call for."""
        memory, method, A, columns = self._memory, self._method, self._operands.source, len(bs)
        self._is_one_off = columns == 1 and method.rule is None and not method.is_reused
        self._at_start = (bs[0], self._request.rtol or 0.0) if self._operands.x0 is None else None
        self._ranks, self._is_large = vectors.ranks, is_large(vectors.total_size)
        self._first_review = policy.first_review(vectors.total_size)
        self._may_switch = method.chooses_preconditioner and vectors.are_near_the_host
        earlier, is_same, memory.A = memory.system, memory.A is A, A
        if earlier and not is_same:
            memory.work += Work(updates=1)
            memory.basis = memory.basis._replace(is_stale=True)
        self._past = past = memory.work
        # The user's code is bound anew each time, since it runs in the caller's modes.
        is_ours = not A.calls_user_code and method.M is None and vectors.ranks.count == 1
        if earlier and is_same and is_ours and vectors.on_host:
            self.system = earlier
        else:
            self._bind(vectors, earlier, is_same)
        # A rule would lose its memory in a restart, and seldom ends in a few iterations.
        if method.is_reused or method.rule is not None or columns >= FIRST_REVIEW:
            self._load_kernels_if_they_pay(math.inf)
        if self._wait() <= columns:
            usual = past.columns and past.reduction / past.columns
            self.review(0, columns, usual or -math.log(self._request.rtol or vectors.eps))

    def shared_starts(self, bs: list[Array], x0s: list[Array]) -> list[Array]:
        """By block CG, for many columns and a `matmat` whose matrix is not to be had."""
        system, request, k = self.system, self._request, len(bs)
        may_share = self._may_switch and system.vectors.on_host and system.vectors.ranks.count == 1
        may_share = may_share and k >= block.FEWEST_COLUMNS and registry.has_fast_blocks(system.A)
        # A callback and a history follow each column's own steps.
        is_followed = self._monitor.has_callback or self._monitor.keeps_history
        may_share = may_share and self._monitor.maxiter > 0 and not is_followed
        usual = policy.TRUST * FIRST_REVIEW
        if not may_share or system.A.matrix or self._goes_on_with_matrix(k * usual, "at once"):
            return []
        self._switch(Forecast(k, usual, system.cost.iteration, REDUCTION), system.info, "at once")
        times = registry.BlockProduct(self.system.A, system.vectors)
        starts, self.shared_nit = block.starts(times, self.system, bs, x0s, request)
        self.nmatvec += times.nmatvec
        self._monitor.maxiter -= self.shared_nit
        self._say(f"The columns shared {self.shared_nit} iterations of block CG.")
        return starts

    def _bind(self, vectors: Vectors, earlier: System | None, is_same: bool) -> None:
        memory, named = self._memory, self._method.named
        wants_kernels = bool(earlier and earlier.wants_kernels and not earlier.is_direct)
        self.system = System.of(self._operands, vectors, self._method, wants_kernels)
        known, kept = (earlier.recovered, earlier.preconditioner) if earlier else (None, None)
        needs_entries = named and registry.requirements(named, self.system.A).entries
        if not self.system.A.matrix and (memory.is_recoverable or needs_entries):
            self._recover(math.inf, known)
        elif self.system.A.form and self._may_switch and memory.is_recoverable is None:
            self._recover(FIRST_REVIEW)  # if it costs no more than the wait for a review
        if self._operands.source.calls_user_code:  # a function may read data that has changed
            is_same = known is not None and self.system.recovered is known
        name = named or memory.chosen
        if name and not named and registry.requirements(name, self.system.A).entries:
            name = None
        if earlier and kept and name and (is_same or kept.is_approximate):
            self.system = self.system.using(kept, earlier.is_stale or not is_same)
        elif name:
            self._renew(name, kept)
        if self._method.chooses_preconditioner and not self.system.preconditioner:
            self.system, memory.chosen = self.system.with_jacobi(), None
        self._find_scales()

    def _find_scales(self) -> None:
        method, request, system = self._method, self._request, self.system
        known = system.with_known_scales(method.is_auto or method.check or not request.is_bare)
        self.system = known or system
        is_wanted = not known and (method.is_auto or request.is_default) and not request.is_bare
        is_needed = is_wanted and probing.is_badly_scaled(self.matvec, system.vectors)
        if is_needed and not self._goes_on_with_matrix(math.inf, "at the start"):
            scales = probing.equilibrated(self.matvec, system.vectors)
            self.system = system.with_scales(scales, as_M=method.chooses_preconditioner)

    # The reviews.

    def count(self, work: Work) -> None:
        """Take in what the iterations have done since the last call."""
        memory = self._memory
        memory.total, memory.work = memory.total + work, memory.work + work
        if self.system.is_stale or memory.is_refreshed:
            expected = (memory.fresh.rate or 1.0) * work.reduction
            memory.excess = max(memory.excess + work.iterations - expected, 0.0)
        else:
            memory.fresh += work

    def next_review(self, nit: int, columns: int) -> float:
        """The iteration at which `review` is due."""
        wait = self._wait()
        if self._is_large and self._may_load_kernels():
            first = columns * policy.kernels_review(self.system.vectors.total_size)
            wait = min(wait, self._until_grown()) if nit else first
        return nit + max(math.ceil(wait / columns), 1) if wait < math.inf else wait

    def _until_grown(self) -> float:
        due = max(self._first_review, policy.GROWTH * self._memory.reviewed.iterations)
        return due - self._memory.work.iterations

    def _until_renewal(self) -> float:
        if self._is_stopped or not (self.system.is_stale or self._memory.is_refreshed):
            return math.inf
        cost, fresh = self.system.cost, self._memory.fresh
        renewal = cost.setup if self._memory.is_refreshed else cost.refresh
        # Without an update a function has seldom changed, and CG's plateaus must not pass for that.
        is_doubtful = not (self.system.A.matrix or self._past.updates)
        allowance = is_doubtful * fresh.iterations / max(fresh.columns, 1)
        return renewal / cost.iteration + allowance - self._memory.excess

    def _wait(self) -> float:
        """The iterations, of all columns, until a switch or a renewal is to be considered."""
        return min(self._until_grown() if self._may_switch else math.inf, self._until_renewal())

    def review(self, nit: int, columns: int, needed: float, rest: _Rest = None) -> None:
        """Decide for so many unfinished columns, each of which has a `needed` reduction to make."""
        memory, in_use = self._memory, self.system.preconditioner
        when, work = f"after iteration {nit}" if nit else "at the start", memory.work
        if in_use and self._until_renewal() <= 0:
            rebuilds = memory.is_refreshed  # since old aggregates may not suit the new values
            self._renew(in_use.name, None if rebuilds else in_use)
            memory.is_refreshed, memory.fresh = not rebuilds, Work() if rebuilds else memory.fresh
            self._say(f"{'Rebuilt' if rebuilds else 'Refreshed'} M={in_use.name!r} {when}.")
        to_come = needed * policy.rate(work, memory.reviewed)
        before = self.system
        if self._is_large:
            self._load_kernels_if_they_pay(columns * to_come)
        # A new layout shows the mesh, whose bound needs no rate.
        is_laid_out = self.system is not before and self.system.A.layout is not None
        has_new_layout = any(self._ranks.gather(is_laid_out))
        if nit >= FIRST_REVIEW and in_use and in_use.is_direct:
            memory.reviewed = work  # where a factor is slow, nothing is faster
        elif has_new_layout or self._until_grown() <= (0 if nit else columns):
            trust = policy.TRUST_IN_SET_UP if memory.chosen else policy.TRUST
            memory.reviewed, to_come = work, min(to_come, trust * work.iterations / columns)
            is_opaque = self._may_switch and not self._has_matrix(columns * to_come, when)
            if self._may_switch:
                info = self.system.info if is_opaque else self._sampled_info()
                bound = 0.0 if memory.chosen else info.least_iterations * needed / REDUCTION
                solves = policy.FEWEST_SOLVES if self._method.is_reused else 1
                ahead = max(to_come, bound), self.system.cost.iteration, needed
                self._switch(Forecast(columns, *ahead, solves), info, when, rest)

    def _has_matrix(self, to_come: float, when: str) -> bool:
        """Whether it is known, or should be recovered for so many iterations."""
        system, served = self.system, self._past.iterations + to_come
        if system.A.matrix or self._memory.is_recoverable is not None:
            return bool(system.A.matrix)
        least = policy.iterations_that_repay_the_host(system.cost.iteration, system.info)
        least = max(0 if system.A.form else least, self._memory.probing_cost)
        return served >= least and self._goes_on_with_matrix(served, when)

    def _sampled_info(self) -> MatrixInfo:
        memory, system, info = self._memory, self.system, self.system.info
        if info.is_large and not (memory.sample and memory.sample.entries == info.entries):
            memory.sample = registry.with_sample(info, system.A, system.vectors)
            self.nmatvec += memory.sample is not None
        return memory.sample or info

    def _candidates(self, info: MatrixInfo) -> dict[str, Cost]:
        """The other preconditioners, each without its analysis if that is done."""
        memory, table = self._memory, self.system.table
        candidates = registry.estimates(info, table)
        for name, analysis in memory.analyses.items():
            if cost := analysis.cost(info, table):
                candidates[name] = cost._replace(setup=cost.setup - cost.analysis)
        if info.is_opaque and (memory.probing_cost or memory.chosen):
            # A sparse matrix is not of low rank, and on a mesh it is no convolution either.
            has_grid = len(self.system.A.grid or ()) > 1
            candidates = {k: own for k, own in candidates.items() if has_grid and k != "nystrom"}
        excluded = {memory.chosen, *memory.refused, *self._unavailable}
        return {name: cost for name, cost in candidates.items() if name not in excluded}

    def _switch(self, forecast: Forecast, info: MatrixInfo, when: str, rest: _Rest = None) -> None:
        """Set up the best candidate. Its analysis shows its cost, so `choose` is asked again."""
        memory, ranks, past = self._memory, self._ranks, self._past
        while name := policy.choose(forecast, candidates := self._candidates(info), past):
            with self._setting_up(name):
                with ranks.agreeing():
                    if not fits_in_memory(candidates[name].memory * ranks.on_this_machine):
                        raise MemoryError
                if not self._can_run(name):
                    self._unavailable.add(name)
                elif name not in memory.analyses:
                    memory.analyses = memory.analyses | {name: self._analysis(name, rest)}
                elif self._set_up(memory.analyses[name]):
                    memory.refused |= {memory.chosen}
                    earlier = f", and earlier solves took {past.iterations}" * bool(past.iterations)
                    why = f"{forecast.iterations:.0f} more iterations were forecast{earlier}"
                    return self._note_switch(name, f"Chose M={name!r} {when}: {why}.")
                else:
                    memory.refused |= {name}
        return None

    # The set-up.

    @contextmanager
    def _setting_up(self, name: str) -> Iterator[None]:
        """If memory is short, the solve does without it, unless the user has asked for it."""
        try:
            with self._monitor.busy(f"setting up {name}"):
                yield
        except (MemoryError, RuntimeError) as error:
            if self._method.named or not self.is_short_of_memory(error):
                raise
            self._unavailable.add(name)
            self._say(f"Memory was too short for {name}.")

    def is_short_of_memory(self, error: Exception) -> bool:
        """Whether that is its cause, on all ranks."""
        return is_out_of_memory(error) and self._ranks.have_all_met(error)

    def _may_load_kernels(self) -> bool:
        system, A, vectors = self.system, self.system.A, self.system.vectors
        if system.wants_kernels or system.is_direct or A.program or self._is_stopped:
            return False
        gains = A.entries or A.row_block or is_threaded(vectors.total_size // vectors.ranks.count)
        return vectors.on_host and bool(gains) and _KERNELS not in self._unavailable

    def _load_kernels_if_they_pay(self, to_come: float) -> None:
        may_pay = (self._is_large or self._method.is_reused) and self._may_load_kernels()
        if may_pay and policy.kernels_pay(to_come, self._memory.total.iterations, self.system.info):
            with self._setting_up(_KERNELS):
                self.system = self.system.on_kernels()
            self._memory.analyses = {}  # they were made for a solve without Numba

    def _recover(self, max_matvecs: float, known: Array = None) -> None:
        with self._setting_up("the matrix of A"):
            self.system, recovery = self.system.with_matrix(known, max_matvecs)
            self.nmatvec += recovery.nmatvec
            self._memory.probing_cost = recovery.cost
            if recovery.needed < math.inf:
                return
        self._memory.is_recoverable = self.system.recovered is not None

    def _goes_on_with_matrix(self, max_matvecs: float, when: str) -> bool:
        if self._may_switch and self._memory.is_recoverable is None:
            self._recover(max_matvecs)
        if self.system.recovered:
            self._say(f"Recovered the matrix of A {when}.")
            self.system = self.system if self._memory.chosen else self.system.with_jacobi()
            self._find_scales()
            self._load_kernels_if_they_pay(math.inf)
        return self.system.recovered is not None

    def _can_run(self, name: str) -> bool:
        """Whether Numba works, if that is needed. If not, that has been warned of."""
        needs_kernels = registry.requirements(name, self.system.A).kernels
        return not needs_kernels or all(self._ranks.gather(numba_works()))

    def _analysis(self, name: str, rest: _Rest = None) -> BuiltIn:
        if registry.requirements(name, self.system.A).kernels:
            self.system = self.system.on_kernels()
        rest = (rest or self._at_start) if self._is_one_off else None
        hints = Hints(self._method.near_null, *(rest or ()))
        analysis = BuiltIn.analyzed(name, self.system.A, self.system.vectors, hints)
        self.nmatvec += analysis.nmatvec
        return analysis

    def _set_up(self, analysis: BuiltIn) -> bool:
        """Go on with it, once it has values. If it cannot help, only if the user named it."""
        preconditioner = analysis.updated(self.system.A, self.system.vectors)
        self.nmatvec += preconditioner.nmatvec
        if preconditioner.is_indefinite and self._method.needs_definite:
            raise RunEnded(Status.NOT_POSITIVE_DEFINITE)
        if is_usable := bool(self._method.named) or preconditioner.is_useful:
            self.system = self.system.using(preconditioner)
        return is_usable

    def _renew(self, name: str, old: BuiltIn | None) -> None:
        """Give the `old` preconditioner the matrix's values, or build one anew."""
        self._memory.excess = 0.0
        with self._setting_up(name):
            analysis = old or self._analysis(name if self._can_run(name) else "jacobi")
            if self._set_up(analysis) and self._memory.chosen:
                paid = Work(renewals=self.system.cost.refresh)
                self._memory.work, self._past = self._memory.work + paid, self._past + paid

    @property
    def may_fall_back(self) -> bool:
        """Whether a failure may be due to a set-up that the user has not asked for."""
        return self._may_switch and bool(self._memory.chosen or self.system.recovered)

    def fall_back(self, reason: str) -> None:
        """Go on for the rest of this solve as if nothing could be set up. A later one may try."""
        self.stop()
        self._note_switch(None, f"{reason}, so the solve went on with plain iterations.")
        self._memory.is_recoverable = None
        self._bind(self.system.vectors, None, False)

    def stop(self) -> None:
        """Keep the system as it is for the rest of this solve."""
        self._may_switch, self._is_stopped = False, True

    def _note_switch(self, name: str | None, remark: str) -> None:
        memory = self._memory
        memory.chosen, memory.analyses, memory.is_refreshed, memory.excess = name, {}, False, 0.0
        memory.work = memory.reviewed = memory.fresh = self._past = Work()
        self._say(remark)

    def _say(self, remark: str) -> None:
        self.remarks.append(remark)
        self._memory.reasons = (*self._memory.reasons, remark)[-_MOST_REASONS:]
