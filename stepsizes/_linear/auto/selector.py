"""When the choice of preconditioner is reviewed, and the forecasts that the policy then gets."""

import math
from enum import Enum, auto

from stepsizes._linear.auto import policy
from stepsizes._linear.auto.policy import Candidate, Drop, Forecast, Switch
from stepsizes._linear.auto.switcher import Switcher
from stepsizes._linear.options import Method
from stepsizes._linear.preconditioned import PreconditionedSystem
from stepsizes._linear.probing import has_few_huge_entries
from stepsizes._linear.state import Extrapolation, IterationState
from stepsizes.operators._arrays import Array
from stepsizes.operators._engines import is_threaded
from stepsizes.operators._preconditioners import REDUCTION, Cost, iterations_for

# A preconditioner has this many iterations before it is judged, and this many to make any progress.
# Multigrid solves most diffusion problems within the first; high contrast can take the second.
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

    def __init__(self, prepared: PreconditionedSystem, switcher: Switcher, method: Method) -> None:
        self._prepared, self.switcher, self._method = prepared, switcher, method
        vectors = prepared.system.vectors
        self._may_switch = method.chooses_preconditioner and vectors.are_near_the_host
        self._has_stopped = False
        self.next_review: float = math.inf
        """The iteration at which `review` is due."""

    def begin(self, columns: list[Array], rtol: float) -> None:
        """Set up what the user, the earlier solves or the number of columns call for."""
        prepared, method, switcher = self._prepared, self._method, self.switcher
        count, is_first = len(columns), not switcher.learnt.total.columns
        if prepared.is_reused and switcher.info.is_large and is_first:
            switcher.load_kernels()  # a large matrix that is kept will see many iterations
        if method.named and switcher.use_named(method.named):
            self._review_between_solves(count)
        elif method.chooses_preconditioner:
            self._begin_automatically(columns)
        if count >= policy.FIRST_SWITCH and self._may_switch and not switcher.learnt.chosen:
            self._review_structure(count, -math.log(max(rtol, prepared.system.vectors.eps)))
        self.next_review = max(self._first_review(count), self._unreviewed_iterations() // count)

    def _begin_automatically(self, columns: list[Array]) -> None:
        prepared, switcher, system = self._prepared, self.switcher, self._prepared.system
        learnt, scales = switcher.learnt, None
        if not system.A.matrix:
            # A function has no diagonal to reveal penalty rows, but huge entries of b do.
            shows_penalties = (has_few_huge_entries(b, system.vectors) for b in columns)
            if not learnt.is_recoverable and any(shows_penalties):
                scales = prepared.probe_for_penalties()
            if learnt.is_recoverable or scales:
                switcher.recover()
        lost, has_matrix = switcher.use_chosen(), prepared.system.A.matrix
        if lost and self._may_switch and has_matrix:  # as after pickling
            self._decide(self._forecast(len(columns), _ENDLESS, REDUCTION), 0, only=lost)
        if scales and not prepared.preconditioner:
            prepared.use_scales(scales)
        if learnt.total.columns and has_matrix:
            self._review_between_solves(len(columns))

    def _first_review(self, columns: int) -> float:
        learnt = self.switcher.learnt
        if self._may_load_kernels() or (learnt.chosen and self._watches_rate):
            return policy.FIRST_REVIEW
        if not self._may_switch:
            return math.inf
        if learnt.usage.columns and self._prepared.system.A.matrix:  # a usual solve was reviewed
            return max(policy.FIRST_SWITCH, 2 * learnt.usage.iterations // learnt.usage.columns)
        return max(policy.FIRST_SWITCH // columns, policy.FIRST_REVIEW)

    @property
    def _watches_rate(self) -> bool:
        """Whether a renewal may come within the solve. A rule's rate is too erratic for that."""
        return self.switcher.is_renewable and self._method.rule is None

    def _unreviewed_iterations(self) -> int:
        # The earlier solves have paid for the reviews of this one.
        own = self.switcher
        return policy.unreviewed_iterations(own.info, own.table) - own.learnt.total.iterations

    def _may_load_kernels(self) -> bool:
        info, prepared = self.switcher.info, self._prepared
        may_gain = not prepared.wants_kernels and prepared.system.vectors.on_host
        may_load = info.is_large or prepared.is_reused
        return may_gain and may_load and bool(info.entries or is_threaded(info.size))

    def _forecast(self, columns: int, iterations: float, reduction: float) -> Forecast:
        return Forecast(columns, iterations, self.switcher.iteration_cost(), reduction)

    def _review_between_solves(self, columns: int) -> None:
        """Decide before the first iteration, from what the earlier solves took."""
        switcher, learnt = self.switcher, self.switcher.learnt
        is_due = self._may_switch and learnt.usage.iterations > _GROWTH * learnt.reviewed_at
        if not (is_due or switcher.is_stale):
            return
        rate, reduction = learnt.recent.rate, learnt.total.reduction / max(learnt.total.columns, 1)
        if learnt.chosen and switcher.is_stale:
            cost, drift = switcher.cost_in_use(), self._prepared.drift(learnt.chosen)
            fresh = cost and cost.iterations and (learnt.refreshed_rate or cost.iterations)
            rate = max(rate, policy.rate_after_drift(fresh or 0.0, drift))
        if is_due:
            switcher.note_review_between_solves()
        iterations = min(max(rate * reduction / REDUCTION, 1), _ENDLESS)
        self._decide(self._forecast(columns, iterations, reduction), 0)

    def _review_structure(self, columns: int, reduction: float) -> None:
        """Decide from the matrix alone, as even one iteration on so many columns is expensive."""
        switcher = self.switcher
        if switcher.info.is_large and switcher.info.entries:
            switcher.load_kernels()
            switcher.sample()
            iterations = switcher.info.least_iterations * reduction / REDUCTION
            self._decide(self._forecast(columns, iterations, reduction), 0)

    def review(self, nit: int, states: list[IterationState]) -> Change | None:
        """Decide during a solve, whose unfinished columns have these states."""
        prepared, before, switcher = self._prepared, self._prepared.system, self.switcher
        counts, reductions, are_stuck = zip(*(own.extrapolate() for own in states), strict=True)
        slowest, columns = states[counts.index(max(counts))], len(states)
        ahead = Extrapolation(sum(counts) / columns, sum(reductions) / columns, all(are_stuck))
        due = policy.next_review(nit, ahead.iterations, self._may_switch or self._watches_rate)
        self.next_review = max(due, nit + self._unreviewed_iterations())
        if self._watches_rate or (self._may_switch and nit * columns >= policy.FIRST_SWITCH):
            review = self._review_preconditioner if switcher.learnt.chosen else self._review_plain
            review(nit, columns, ahead, slowest)
        has_changed = any(before.vectors.ranks.gather(prepared.system is not before))
        change = Change.PRECONDITIONER if has_changed else None
        counted = columns * ahead.iterations, switcher.learnt.total.iterations + columns * nit
        if self._may_load_kernels() and policy.kernels_pay(*counted, switcher.info, switcher.table):
            least, greatest = slowest.spectrum
            prepared.note_condition(greatest / least if least else math.inf)
            switcher.load_kernels()
            if change is None and prepared.system.vectors is not before.vectors:
                change = Change.KERNELS
        if not (self._may_switch or self._watches_rate or self._may_load_kernels()):
            self.next_review = math.inf
        return change

    def _review_plain(
        self, nit: int, columns: int, ahead: Extrapolation, slowest: IterationState
    ) -> None:
        switcher = self.switcher
        iterations = min(ahead.iterations, policy.TRUST * nit, 2 * max(switcher.info.size, nit))
        served = switcher.learnt.total.iterations + columns * max(iterations, ahead.iterations / 2)
        if switcher.info.is_compiled:  # it runs long enough to meet a plateau, which would mislead
            served = min(
                served, switcher.learnt.total.iterations + columns * slowest.at_mean_rate()
            )
        if not (self._prepared.system.A.matrix or self._recover_if_it_pays(nit, served)):
            return
        least = 0.0
        if ahead.iterations > policy.TRUST / 2 * nit and self._may_sample(nit):
            switcher.sample()
            least = switcher.info.least_iterations * ahead.reduction / REDUCTION
        forecast = self._forecast(columns, max(iterations, least), ahead.reduction)
        if policy.any_gains(forecast, switcher.candidates(), switcher.learnt.usage):
            first, second = slowest.least_eigenvalues()
            by_spectrum = policy.iterations_by_spectrum(first, second, ahead.reduction)
            likely = policy.likely_iterations(ahead.iterations, by_spectrum, switcher.info)
            iterations = max(min(iterations, likely), least)
            self._decide(forecast._replace(iterations=iterations), nit)

    def _may_sample(self, nit: int) -> bool:
        """A matrix on a device must first travel to the host, at about the cost of a recovery."""
        own = self.switcher
        is_on_host = own.table.is_host or own.learnt.is_recoverable
        return is_on_host or policy.recovery_pays(policy.TRUST * nit, own.info, own.table)

    def _recover_if_it_pays(self, nit: int, iterations: float) -> bool:
        switcher = self.switcher
        is_untried = switcher.learnt.is_recoverable is None
        if not (is_untried and policy.recovery_pays(iterations, switcher.info, switcher.table)):
            return False
        try:
            if not switcher.recover(iterations):
                return False
            switcher.note_change(nit, f"Recovered the matrix of A after iteration {nit}.")
            if switcher.info.is_large:
                switcher.load_kernels()
        except MemoryError:
            self.fall_back(nit, "Memory ran short")
            return False
        self._prepared.use_diagonal()
        return True

    def _review_preconditioner(
        self, nit: int, columns: int, ahead: Extrapolation, slowest: IterationState
    ) -> None:
        tried, plain = nit - self.switcher.switched_at, None
        if tried < _GRACE and not self.switcher.is_stale:
            return
        iterations = min(ahead.iterations, policy.TRUST / 2 * tried)
        is_poor = tried >= _PATIENCE if ahead.is_stuck else ahead.iterations >= tried
        if self._may_switch and is_poor and not self.switcher.is_renewable:
            iterations = _ENDLESS if ahead.is_stuck else iterations
            plain = self._plain_candidate(slowest.x)
        self._decide(self._forecast(columns, iterations, ahead.reduction), nit, plain)

    def _plain_candidate(self, x: Array) -> Candidate:
        """Plain iterations, on a spectrum that reaches as low as the Rayleigh quotient of `x`."""
        A, vectors = self._prepared.system.A, self._prepared.system.vectors
        self._prepared.count(1)
        sums = vectors.dot(x, A.apply(x)), vectors.weighted_square(x, A.diagonal())
        energy, mass = vectors.reduce(sums)
        iterations = min(iterations_for(energy / (mass or 1.0)), _ENDLESS / 10)
        return Candidate(None, Cost(0.0, 0.0, self.switcher.cost_of(1, 0), iterations))

    def _decide(
        self, forecast: Forecast, nit: int, plain: Candidate | None = None, only: str | None = None
    ) -> None:
        """Weigh a renewal of the present preconditioner, and then any other against that."""
        switcher, renewal = self.switcher, self._best_renewal(forecast)
        to_beat = policy.forecast_with(renewal.cost, forecast) if renewal else forecast
        occasion, in_use = self._occasion(forecast, nit), self._prepared.preconditioner
        try:
            if self._may_switch and self._changes_kind(to_beat, nit, occasion, plain, only):
                renewal = None
            if renewal and not switcher.renew(renewal, nit, occasion, bool(self._method.named)):
                self.fall_back(nit, f"M={renewal.name!r} broke down")
        except MemoryError as error:
            if not (self._may_switch and self._prepared.system.vectors.ranks.have_all_met(error)):
                raise
            self.fall_back(nit, "Memory ran short")
        if switcher.learnt.chosen and self._prepared.preconditioner is not in_use:
            self.next_review = nit + _GRACE

    def _best_renewal(self, forecast: Forecast) -> Candidate | None:
        switcher, learnt = self.switcher, self.switcher.learnt
        if not (switcher.is_renewable and (cost := switcher.cost_in_use())):
            return None
        decision = policy.choose(forecast, learnt.renewals(cost, switcher.is_stale), learnt.recent)
        return decision.to if isinstance(decision, Switch) else None

    def _changes_kind(
        self, forecast: Forecast, nit: int, occasion: str, plain: Candidate | None, only: str | None
    ) -> bool:
        """Set up stage by stage, choosing again after each. Return whether M has changed."""
        switcher = self.switcher
        while True:
            others = [own for own in switcher.candidates() if only in (None, own.name)]
            usage = switcher.learnt.usage
            decision = policy.choose(forecast, [*others, plain] if plain else others, usage)
            if isinstance(decision, Drop):
                switcher.drop(nit)
                return True
            if isinstance(decision, Switch):
                if switcher.switch(decision.to, nit, occasion):
                    return True
                continue
            # A rough estimate of one candidate must not hold back another that gains already.
            is_held_back = policy.any_gains(forecast, others, usage)
            if not (is_held_back and any(switcher.look_closer(str(own.name)) for own in others)):
                return False

    def _occasion(self, forecast: Forecast, nit: int) -> str:
        when = f"after iteration {nit}" if nit else "at the start"
        earlier = self.switcher.learnt.total.iterations
        if forecast.iterations >= _ENDLESS:
            return f"{when}, as {'there was no progress' if nit else 'before'}"
        why = f"{forecast.iterations:.0f} more iterations were forecast"
        return f"{when}: {why}" + (f", and earlier solves took {earlier}" if earlier else "")

    @property
    def may_fall_back(self) -> bool:
        """Whether a failure may be due to a set-up that the user has not asked for."""
        return self.switcher.has_set_up_unasked and not self._has_stopped

    def fall_back(self, nit: int, reason: str) -> None:
        """Go on for the rest of this solve as if nothing could be set up."""
        self.switcher.fall_back(nit, reason)
        self.stop()

    def stop(self) -> None:
        """Keep the system as it is for the rest of this solve."""
        self._may_switch, self._has_stopped, self.next_review = False, True, math.inf
