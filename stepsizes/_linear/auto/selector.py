"""Gathers the facts that the policy asks for during a solve, and carries out its decisions."""

import math
from enum import Enum, auto

from stepsizes._linear.auto import policy
from stepsizes._linear.auto.learnt import Learnt
from stepsizes._linear.auto.policy import Candidate, Drop, Forecast, Switch, Usage
from stepsizes._linear.options import Method
from stepsizes._linear.preconditioned import PreconditionedSystem
from stepsizes._linear.probing import has_few_huge_entries
from stepsizes._linear.state import Extrapolation, IterationState
from stepsizes._monitor import Monitor
from stepsizes.operators._arrays import Array, fits_in_memory
from stepsizes.operators._engines import is_threaded, numba_works
from stepsizes.operators._preconditioners import (
    REDUCTION,
    BuiltIn,
    Cost,
    closer_estimate,
    estimates,
    iterations_for,
    matrix_info,
    requirements,
    table_for,
    with_sample,
)

# A preconditioner has this many iterations before it is judged, and this many to make any progress.
# Multigrid solves most diffusion problems within the first, and high contrast delays it that long.
_GRACE, _PATIENCE = 24, 200
# A run that is still stuck then is taken to need this many more.
_ENDLESS = 1e9
# Between solves, the choice is reviewed whenever their iterations have grown by this factor.
_GROWTH = 1.25


class Change(Enum):
    """What a review has done to the system."""

    KERNELS = auto()
    """The same iteration goes on, faster."""
    PRECONDITIONER = auto()
    """It starts again, from the present iterate."""


class Selector:
    """Starts a solve on the cheapest path, and reviews that choice as the iterations add up."""

    def __init__(
        self, prepared: PreconditionedSystem, learnt: Learnt, method: Method, monitor: Monitor
    ) -> None:
        self._prepared, self.learnt, self._method, self._monitor = prepared, learnt, method, monitor
        vectors = prepared.system.vectors
        self._table, self._is_reused = table_for(vectors), prepared.spares is not None
        self._may_switch = (
            method.chooses_preconditioner and vectors.on_host and vectors.ranks.count == 1
        )
        self.remarks: list[str] = []
        self.has_set_up_unasked = False
        """Then that set-up must not be the cause of a failure."""
        self.next_review: float = math.inf
        """The iteration at which `review` is due."""
        self._analyzed: dict[str, BuiltIn] = {}
        self._unavailable: set[str] = set()
        self._switched_at = 0

    def begin(self, columns: list[Array], rtol: float) -> None:
        """Set up what the user, the earlier solves or the number of columns call for."""
        prepared, method, system = self._prepared, self._method, self._prepared.system
        self._info, count, is_first = (
            matrix_info(system.A, system.vectors),
            len(columns),
            not self.learnt.total.columns,
        )
        if self._is_reused and self._info.is_large and is_first:
            self._load_kernels()  # to keep a large matrix is to announce many iterations
        if method.named:
            self._begin_named(method.named, count)
        elif (
            method.chooses_preconditioner
            and system.A.matrix
            and is_first
            and not self.learnt.chosen
        ):
            prepared.use_diagonal()
        elif method.chooses_preconditioner:
            self._begin_automatically(columns)
        if count >= policy.FIRST_SWITCH and self._may_switch and not self.learnt.chosen:
            self._review_structure(count, -math.log(max(rtol, system.vectors.eps)))
        self.next_review = max(self._first_review(count), self._unreviewed_iterations() // count)

    def _first_review(self, columns: int) -> float:
        usage = self.learnt.usage
        if self._may_load_kernels() or (self.learnt.chosen and self._watches_rate):
            return policy.FIRST_REVIEW
        if not self._may_switch:
            return math.inf
        if usage.columns and self._prepared.system.A.matrix:  # a usual solve has been reviewed
            return max(policy.FIRST_SWITCH, 2 * usage.iterations // usage.columns)
        return max(policy.FIRST_SWITCH // columns, policy.FIRST_REVIEW)

    def _begin_named(self, name: str, columns: int) -> None:
        prepared = self._prepared
        needs = requirements(name, prepared.system.A)
        if needs.kernels and not all(prepared.system.vectors.ranks.gather(numba_works())):
            name = "jacobi"  # that has been warned of, and must not stop the solve
        with self._monitor.busy(f"setting up {name}"):
            if needs.entries:
                self._recover()
            if needs.kernels:
                self._load_kernels()
            known = prepared.set_ups.get(name)
            if known and self.learnt.chosen:
                prepared.use(known.preconditioner)
                return self._review_between_solves(columns)
            prepared.use_current(name)
        if self._is_reused and self._cost_in_use():
            self.learnt = self.learnt._replace(chosen=name)
        return None

    def _begin_automatically(self, columns: list[Array]) -> None:
        prepared, learnt, system = self._prepared, self.learnt, self._prepared.system
        scales = None
        if not system.A.matrix:
            # Penalty rows show in b, and in a function they would go unseen.
            if not learnt.is_recoverable and any(
                has_few_huge_entries(b, system.vectors) for b in columns
            ):
                scales = prepared.probe_for_penalties()
            if learnt.is_recoverable or scales:
                self.has_set_up_unasked = self._recover()
        if learnt.chosen and learnt.chosen in prepared.set_ups and prepared.system.A.matrix:
            self.has_set_up_unasked = True
            prepared.use(prepared.set_ups[learnt.chosen].preconditioner)
        else:
            prepared.use_diagonal()
            if learnt.chosen:
                self._repeat_choice(learnt.chosen, len(columns))
        if scales and not prepared.preconditioner:
            prepared.use_scales(scales)
        if learnt.total.columns and prepared.system.A.matrix:
            self._review_between_solves(len(columns))

    def _repeat_choice(self, name: str, columns: int) -> None:
        """Set up again what was chosen before the solver was pickled, or its set-up was freed."""
        self.learnt = self.learnt._replace(chosen=None)
        if self._may_switch and self._prepared.system.A.matrix:
            self._decide(
                Forecast(columns, _ENDLESS, self.iteration_cost(), REDUCTION), 0, only=name
            )

    # The facts.

    @property
    def _is_stale(self) -> bool:
        """Whether the preconditioner in use has the values of an earlier matrix."""
        chosen = self.learnt.chosen
        return chosen is not None and not self._prepared.set_ups[chosen].is_current

    @property
    def _is_renewable(self) -> bool:
        """Whether it has those values, or an analysis that was made for them."""
        return self._is_stale or self.learnt.is_refreshed

    @property
    def _watches_rate(self) -> bool:
        """Whether a renewal may come within the solve. A rule's rate is too erratic for that."""
        return self._is_renewable and self._method.rule is None

    def _cost_in_use(self) -> Cost | None:
        in_use = self._prepared.preconditioner
        cost = in_use and in_use.cost(self._info, self._table)
        return cost and max(self._prepared.system.vectors.ranks.gather(cost))  # the slowest rank's

    def iteration_cost(self) -> float:
        """That of one iteration, as the system now is."""
        cost = self.learnt.chosen and self._cost_in_use()
        return cost.iteration if cost else self._table.iteration(self._info)

    def cost_of(self, matvecs: int, vector_operations: int) -> float:
        """That of so many matvecs, and inner products or updates of vectors."""
        table, info = self._table, self._info
        return matvecs * table.iteration(info) + vector_operations * table.vector_operation(info)

    def _unreviewed_iterations(self) -> int:
        # The earlier solves have paid for the reviews of this one.
        return policy.unreviewed_iterations(self._info, self._table) - self.learnt.total.iterations

    def _may_load_kernels(self) -> bool:
        info, prepared = self._info, self._prepared
        may_gain = not prepared.wants_kernels and prepared.system.vectors.on_host
        may_load = info.is_large or self._is_reused
        return may_gain and may_load and bool(info.entries or is_threaded(info.size))

    def _sample(self) -> bool:
        """Look at the rows of a large matrix, and return whether that has shown anything new."""
        system, info, known = self._prepared.system, self._info, self.learnt.info
        if info.is_sampled or not info.is_large:
            return False
        if known is None or known.entries != info.entries:
            if not system.A.layout:
                return False
            known = with_sample(info, system.A, system.vectors)
            self._prepared.count(1)
            self.learnt = self.learnt._replace(info=known, costs=())
        self._info = known
        return True

    def _look_closer(self, name: str) -> bool:
        """The same for the estimate of one preconditioner."""
        if name in dict(self.learnt.costs) or name in self._analyzed:
            return False
        cost = closer_estimate(name, self._prepared.system.A, self._info, self._table)
        self.learnt = self.learnt.with_cost(name, cost)
        return cost is not None

    def _other_kinds(self) -> list[Candidate]:
        learnt, candidates = self.learnt, []
        for name, cost in estimates(self._info, self._table).items():
            if name == learnt.chosen or name in learnt.refused or name in self._unavailable:
                continue
            known = self._prepared.set_ups.get(name)
            cost = dict(learnt.costs).get(name, cost)
            if known and known.is_current:
                cost = (known.preconditioner.cost(self._info, self._table) or cost)._replace(
                    setup=0.0
                )
            elif name in self._analyzed:
                cost = cost._replace(setup=cost.setup - cost.analysis)
            candidates.append(Candidate(name, cost))
        return candidates

    # The reviews.

    def _review_between_solves(self, columns: int) -> None:
        """Decide before the first iteration, from what the earlier solves took."""
        learnt = self.learnt
        is_due = self._may_switch and learnt.usage.iterations > _GROWTH * learnt.reviewed_at
        if not (is_due or self._is_stale):
            return
        rate, reduction = learnt.recent.rate, learnt.total.reduction / max(learnt.total.columns, 1)
        if learnt.chosen and self._is_stale:
            cost, drift = self._cost_in_use(), self._prepared.drift(learnt.chosen)
            fresh = cost and cost.iterations and (learnt.refreshed_rate or cost.iterations)
            rate = max(rate, policy.rate_after_drift(fresh or 0.0, drift))
        iterations = min(max(rate * reduction / REDUCTION, 1), _ENDLESS)
        self.learnt = learnt._replace(reviewed_at=learnt.usage.iterations) if is_due else learnt
        self._decide(Forecast(columns, iterations, self.iteration_cost(), reduction), 0)

    def _review_structure(self, columns: int, reduction: float) -> None:
        """Decide from the matrix alone, as even one iteration on so many columns is expensive."""
        if self._info.is_large and self._info.entries:
            self._load_kernels()
            self._sample()
            iterations = self._info.least_iterations * reduction / REDUCTION
            self._decide(Forecast(columns, iterations, self.iteration_cost(), reduction), 0)

    def review(self, nit: int, states: list[IterationState]) -> Change | None:
        """Decide during a solve, whose unfinished columns have these states."""
        prepared, before = self._prepared, self._prepared.system
        each = [state.extrapolate() for state in states]
        counts, reductions, are_stuck = zip(*each, strict=True)
        slowest, columns = states[counts.index(max(counts))], len(states)
        ahead = Extrapolation(sum(counts) / columns, sum(reductions) / columns, all(are_stuck))
        due = policy.next_review(nit, ahead.iterations, self._may_switch or self._watches_rate)
        self.next_review = max(due, nit + self._unreviewed_iterations())
        if self._watches_rate or (self._may_switch and nit * columns >= policy.FIRST_SWITCH):
            if self.learnt.chosen:
                self._review_preconditioner(nit, columns, ahead, slowest)
            else:
                self._review_plain(nit, columns, ahead, slowest)
        change = None if prepared.system is before else Change.PRECONDITIONER
        so_far = self.learnt.total.iterations + columns * nit
        if self._may_load_kernels() and policy.kernels_pay(
            columns * ahead.iterations, so_far, self._info, self._table
        ):
            least, greatest = slowest.spectrum
            prepared.note_condition(greatest / least if least else math.inf)
            self._load_kernels()
            change = change or (
                None if prepared.system.vectors is before.vectors else Change.KERNELS
            )
        if not (self._may_switch or self._watches_rate or self._may_load_kernels()):
            self.next_review = math.inf
        return change

    def _review_plain(
        self, nit: int, columns: int, ahead: Extrapolation, slowest: IterationState
    ) -> None:
        iterations = min(ahead.iterations, policy.TRUST * nit, 2 * max(self._info.size, nit))
        if not self._prepared.system.A.matrix:
            served = self.learnt.total.iterations + columns * max(iterations, ahead.iterations / 2)
            if not self._recover_if_it_pays(nit, served):
                return
        least = 0.0
        if ahead.iterations > policy.TRUST / 2 * nit:
            self._sample()
            least = self._info.least_iterations * ahead.reduction / REDUCTION
        forecast = Forecast(columns, max(iterations, least), self.iteration_cost(), ahead.reduction)
        if policy.any_gains(forecast, self._other_kinds(), self.learnt.usage):
            # CG speeds up once it has found the least eigenvalues. Its rate does not foretell that.
            first, second = slowest.least_eigenvalues()
            iterations = min(
                iterations, policy.iterations_by_spectrum(first, second, ahead.reduction)
            )
            self._decide(forecast._replace(iterations=max(iterations, least)), nit)

    def _review_preconditioner(
        self, nit: int, columns: int, ahead: Extrapolation, slowest: IterationState
    ) -> None:
        tried, plain = nit - self._switched_at, None
        if tried < _GRACE and not self._is_stale:
            return
        iterations = min(ahead.iterations, policy.TRUST / 2 * tried)
        is_poor = tried >= _PATIENCE if ahead.is_stuck else ahead.iterations >= tried
        if self._may_switch and is_poor and not self._is_renewable:
            iterations = _ENDLESS if ahead.is_stuck else iterations
            plain = self._plain_candidate(slowest.x)
        self._decide(
            Forecast(columns, iterations, self.iteration_cost(), ahead.reduction), nit, plain
        )

    def _plain_candidate(self, x: Array) -> Candidate:
        """Plain iterations, on a spectrum that reaches as low as the Rayleigh quotient of `x`."""
        A, vectors = self._prepared.system.A, self._prepared.system.vectors
        self._prepared.count(1)
        quotient = vectors.dot(x, A.apply(x)) / (vectors.weighted_square(x, A.diagonal()) or 1.0)
        iterations = min(iterations_for(quotient), _ENDLESS / 10)
        return Candidate(None, Cost(0.0, 0.0, self._table.iteration(self._info), iterations))

    def _decide(
        self, forecast: Forecast, nit: int, plain: Candidate | None = None, only: str | None = None
    ) -> None:
        """Weigh a renewal of the present preconditioner, and then any other against that."""
        renewal, best = None, forecast
        if self._is_renewable and (cost := self._cost_in_use()):
            candidates = self.learnt.renewals(cost, self._is_stale)
            if isinstance(
                decision := policy.choose(forecast, candidates, self.learnt.recent), Switch
            ):
                renewal, best = decision.to, policy.forecast_with(decision.to.cost, forecast)
        try:
            while self._may_switch:
                candidates = [own for own in self._other_kinds() if only in (None, own.name)]
                decision = policy.choose(
                    best, [*candidates, plain] if plain else candidates, self.learnt.usage
                )
                if isinstance(decision, Drop):
                    return self._drop(nit)
                if isinstance(decision, Switch):
                    if self._switch(decision.to, forecast, nit):
                        return None
                # A rough estimate of one candidate must not hold back another that gains already.
                elif not (
                    policy.any_gains(best, candidates, self.learnt.usage)
                    and any(self._look_closer(str(own.name)) for own in candidates)
                ):
                    break
            if renewal:
                self._renew(renewal, forecast, nit)
        except MemoryError:
            if not self._may_switch:
                raise
            self.fall_back(nit, "Memory ran short")
        return None

    # The actions.

    def _load_kernels(self) -> None:
        if not self._prepared.wants_kernels:
            with self._monitor.busy("loading the kernels"):
                self._prepared.load_kernels()
            self._info = matrix_info(self._prepared.system.A, self._prepared.system.vectors)

    def _recover(self, max_matvecs: float = math.inf) -> bool:
        prepared = self._prepared
        with self._monitor.busy("recovering the matrix"):
            is_recovered = prepared.recover(max_matvecs)
        self.learnt = self.learnt._replace(is_recoverable=is_recovered)
        self._info = matrix_info(prepared.system.A, prepared.system.vectors)
        return is_recovered

    def _recover_if_it_pays(self, nit: int, iterations: float) -> bool:
        is_untried = self.learnt.is_recoverable is None
        if not (is_untried and policy.recovery_pays(iterations, self._info, self._table)):
            return False
        try:
            if not self._recover(iterations):
                return False
            self.has_set_up_unasked, self._switched_at = True, nit
            self._say(f"Recovered the matrix of A after iteration {nit}.")
            if self._info.is_large:
                self._load_kernels()
        except MemoryError:
            self.fall_back(nit, "Memory ran short")
            return False
        self._prepared.use_diagonal()
        return True

    def _switch(self, to: Candidate, forecast: Forecast, nit: int) -> bool:
        """Take the next stage of a set-up, and return whether it is now in use.

        Each stage shows more of the cost, so the policy chooses again after it.
        """
        prepared, name = self._prepared, to.name
        assert name is not None
        known = prepared.set_ups.get(name)
        if not (known and known.is_current):
            if self._sample() or self._look_closer(name):
                return False
            if requirements(name, prepared.system.A).kernels:
                self._load_kernels()
                if not prepared.system.vectors.has_kernels:
                    self._unavailable.add(name)
                    return False
            if not fits_in_memory(to.cost.memory):
                self._unavailable.add(name)
                self._say(f"Memory was too short for M={name!r} at iteration {nit}.")
                return False
            with self._monitor.busy(f"setting up {name}"):
                if name not in self._analyzed:
                    self._analyzed[name] = analyzed = prepared.analyzed(name)
                    self.learnt = self.learnt.with_cost(
                        name, analyzed.cost(self._info, self._table)
                    )
                    return False
                prepared.with_current_values(self._analyzed.pop(name))
        preconditioner, learnt = prepared.set_ups[name].preconditioner, self.learnt
        if preconditioner.is_indefinite:
            prepared.discard(name)
            self.learnt = learnt._replace(refused=learnt.refused | {name})
            return False
        self._leave_preconditioner(nit, refuse=True)
        prepared.use(preconditioner)
        self.learnt, self.has_set_up_unasked = self.learnt._replace(chosen=name), True
        self.next_review = nit + _GRACE
        self._say(f"Chose M={name!r} {self._occasion(forecast, nit)}.")
        return True

    def _renew(self, to: Candidate, forecast: Forecast, nit: int) -> None:
        prepared, learnt, name = self._prepared, self.learnt, to.name
        assert name is not None
        with self._monitor.busy(f"setting up {name}"):
            analyzed = prepared.preconditioner if to.is_refresh else None
            renewed = prepared.with_current_values(analyzed or prepared.analyzed(name))
        if renewed.is_indefinite and not self._method.named:
            return self.fall_back(nit, f"M={name!r} broke down")
        prepared.use(renewed)
        self._switched_at, self.next_review = nit, nit + _GRACE
        self.learnt = learnt.after_renewal(to)
        done = "Refreshed the values of" if to.is_refresh else "Rebuilt"
        return self._say(f"{done} M={name!r} {self._occasion(forecast, nit)}.")

    def _drop(self, nit: int) -> None:
        self._say(f"Dropped {self.learnt.chosen} after iteration {nit}, as it did not help.")
        self._leave_preconditioner(nit, refuse=True)
        self._prepared.use_diagonal()

    def fall_back(self, nit: int, reason: str) -> None:
        """Go on for the rest of this solve as if nothing could be set up."""
        self._say(f"{reason} at iteration {nit}, so the solve went on with plain iterations.")
        self._leave_preconditioner(nit, refuse=False)
        self._prepared.forget_matrix()
        self._prepared.use_diagonal()
        self.learnt = self.learnt._replace(is_recoverable=None)
        self.stop()

    def _leave_preconditioner(self, nit: int, refuse: bool) -> None:
        if self.learnt.chosen:
            self._prepared.discard(self.learnt.chosen)
        self.learnt, self._switched_at = self.learnt.without_choice(refuse), nit

    def stop(self) -> None:
        """Keep the system as it is for the rest of this solve."""
        self._may_switch = self.has_set_up_unasked = False
        self.next_review = math.inf

    def _occasion(self, forecast: Forecast, nit: int) -> str:
        when = f"after iteration {nit}" if nit else "at the start"
        earlier = self.learnt.total.iterations
        if forecast.iterations >= _ENDLESS:
            return f"{when}, as {'there was no progress' if nit else 'before'}"
        why = f"{forecast.iterations:.0f} more iterations were forecast"
        return f"{when}: {why}" + (f", and earlier solves took {earlier}" if earlier else "")

    def _say(self, remark: str) -> None:
        self.remarks.append(remark)
        self.learnt = self.learnt.with_reason(remark)

    def finish(self, whole: Usage, latest: Usage) -> Learnt:
        """What has been learnt, given all of a solve, and its part since the last change of M."""
        return self.learnt.after_solve(whole, latest, is_fresh=not self._is_stale)
