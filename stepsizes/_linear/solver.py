"""The solver behind `solve` and `LinearSolver`: one matrix, and what is kept between solves."""

from typing import Any, NamedTuple

import numpy as np

from stepsizes._linear.auto.learnt import Learnt
from stepsizes._linear.auto.selector import Selector
from stepsizes._linear.auto.switcher import Switcher
from stepsizes._linear.initial_guess import MOST_COLUMNS, VECTOR_OPERATIONS, Guess, Projection
from stepsizes._linear.operands import Operands
from stepsizes._linear.options import Method, Request, default_maxiter
from stepsizes._linear.preconditioned import PreconditionedSystem
from stepsizes._linear.run import Run
from stepsizes._monitor import Monitor
from stepsizes._result import Result
from stepsizes.operators._arrays import Array, Ranks, Space
from stepsizes.operators._engines import plain_vectors
from stepsizes.operators._internal import ComplexOutputError, Operand
from stepsizes.operators._preconditioners import REDUCTION

_NOTHING = Learnt()


class Cache(NamedTuple):
    """What is kept for one kind of vector. A solve replaces it as a whole."""

    prepared: PreconditionedSystem
    learnt: dict[str | bool, Learnt]
    """By `Method.key`."""
    projection: Projection | None

    def with_new_values(self) -> "Cache":
        """After an update."""
        return Cache(
            self.prepared.with_new_values(),
            {key: own.with_new_values() for key, own in self.learnt.items()},
            self.projection and self.projection._replace(is_stale=True),
        )


class Solver:
    """Its matrix never changes: new values make a new solver, which inherits what still serves.

    So a derivative that is taken later, or a solve in another thread, keeps its own matrix.
    """

    def __init__(
        self, A: Operand, near_null: Array = None, is_reused: bool = False, projects: bool = False
    ) -> None:
        self.A, self.near_null, self.is_reused, self._projects = A, near_null, is_reused, projects
        self._keeps_cache = is_reused
        self.caches: dict[Any, Cache] = {}

    def for_other(self, A: Operand) -> "Solver":
        """One for a single use with an unrelated matrix."""
        return Solver(A, self.near_null)

    def updated(self, A: Operand) -> "Solver":
        """One for the next matrix of a sequence."""
        other = Solver(A, self.near_null, self.is_reused, self._projects)
        other.caches = {key: own.with_new_values() for key, own in list(self.caches.items())}
        return other

    def with_near_null(self, near_null: Array, ranks: Ranks) -> "Solver":
        """Itself if it has these vectors, and otherwise a new one that does."""
        is_same = all(ranks.gather(np.array_equal(near_null, self.near_null)))
        return self if is_same else Solver(self.A, near_null, self.is_reused, self._projects)

    def keep_set_up(self) -> None:
        """Let a solver for a single use serve the derivatives of its solution too."""
        self._keeps_cache = True

    def new_cache(self) -> Cache:
        """One that holds nothing yet."""
        prepared = PreconditionedSystem(self.near_null, self.is_reused)
        return Cache(prepared, {}, Projection() if self._projects else None)

    def describe(self, method: Method) -> list[str]:
        """What has been chosen for each kind of vector, and why."""
        lines = []
        for (library, _, type_name), (prepared, by_method, projection) in list(self.caches.items()):
            learnt, in_use = by_method.get(method.key) or Learnt(), prepared.preconditioner
            M = repr(in_use.name) if in_use else None if method.M is None else "the given one"
            total, kept = learnt.total, len(projection.basis.vectors) if projection else 0
            lines.append(
                f"{library} {type_name}: M is {M}; {total.columns} right-hand sides have taken "
                f"{total.iterations} iterations; {kept} vectors span earlier solutions."
            )
            none = ["No further set-up was forecast to save time."] * method.chooses_preconditioner
            lines += [f"  {reason}" for reason in learnt.reasons or none]
        return lines

    def choices(self, method: Method) -> list[tuple[Any, str | None, bool | None]]:
        """For a pickle, in plain values: each kind of vector, its choice, and whether to probe."""
        each = ((key, own.learnt.get(method.key)) for key, own in list(self.caches.items()))
        return [(key, own.chosen, own.is_recoverable) for key, own in each if own]

    def restore(self, method: Method, choices: list[tuple[Any, str | None, bool | None]]) -> None:
        """Begin with those choices, whose set-up the next solve repeats."""
        for key, chosen, is_recoverable in choices:
            learnt = Learnt(chosen, is_recoverable=is_recoverable)
            self.caches[key] = self.new_cache()._replace(learnt={method.key: learnt})

    def run(self, operands: Operands, method: Method, request: Request) -> tuple[Result, bool]:
        """Solve eagerly. Also return whether A is known to equal its adjoint."""
        if method.ranks.count > 1:
            operands.promote(*method.ranks.gather(operands.space.type_name))
        try:
            return self._attempt(operands, method, request)
        except ComplexOutputError:  # a function turned out to be complex, so the solution is too
            operands.promote("complex")
            return self._attempt(operands, method, request)

    def _attempt(self, operands: Operands, method: Method, request: Request) -> tuple[Result, bool]:
        space = operands.space
        with space.backend.selecting(space.device), np.errstate(all="ignore"):
            if space.xp is not np and (view := operands.viewed_on_host()) is not operands:
                if callable(request.callback):
                    request = request._replace(callback=space.backend.as_called(request.callback))
                operands, space = view, view.space
            bs = operands.split(operands.b, "b")
            starts = [None] * len(bs) if operands.x0 is None else operands.split(operands.x0, "x0")
            vectors = plain_vectors(space, bs[0], method.ranks, method.workers)
            cache = self.caches.get(space.key) or self.new_cache()
            watchers = request.callback, request.history, request.progress
            with Monitor(
                vectors, request.maxiter, *watchers, default_maxiter(vectors.total_size)
            ) as monitor:
                prepared = cache.prepared.for_solve(operands.A, operands.M, vectors, method)
                learnt = cache.learnt.get(method.key, _NOTHING) if cache.learnt else _NOTHING
                switcher = Switcher(prepared, learnt, monitor)
                selector = Selector(prepared, switcher, method)
                asked = request.tolerances(vectors.eps, method.is_auto)
                selector.begin(bs, asked.rtol)
                run = Run(prepared, selector, method, monitor)
                projection = (
                    cache.projection if len(bs) <= MOST_COLUMNS and request.projects else None
                )
                projection, guesses = (
                    _guesses(projection, bs, prepared) if projection else (None, [])
                )
                run.begin(bs, starts, guesses, asked)
                run.finish(operands.join, seeks_least_squares=not request.is_for_derivative)
            if self._keeps_cache:  # before the results, which release the engine
                learnt = _learnt_from(run, switcher, guesses)
                if projection:
                    projection = _with_solutions(
                        projection, guesses, run, switcher, learnt, prepared
                    )
            A, result = prepared.system.A, operands.combine(run.results(request.is_for_derivative))
        if self._keeps_cache:
            by_method = cache.learnt | {method.key: learnt}
            self._keep(space, cache, Cache(prepared, by_method, projection or cache.projection))
        result = result if result.success else monitor.announce(result)
        return result, A.is_symmetric and not A.set_dirichlet

    def _keep(self, space: Space, old: Cache, new: Cache) -> None:
        # If another thread has finished since, its cache is as good, unless we have set up more.
        if (
            self.caches.get(space.key, old) is old
            or new.prepared.set_ups is not old.prepared.set_ups
        ):
            new.prepared.detach()
            self.caches[space.key] = new


def _guesses(
    projection: Projection, bs: list[Array], prepared: PreconditionedSystem
) -> tuple[Projection, list[Guess]]:
    if not projection.basis.vectors or prepared.system.is_direct:
        return projection, []
    projection, guesses, nmatvec = projection.guesses(
        bs, prepared.system.A, prepared.system.vectors
    )
    prepared.count(nmatvec)
    return projection, guesses


def _projection_cost(switcher: Switcher, columns: int) -> float:
    return columns * switcher.cost_of(2, VECTOR_OPERATIONS)


def _learnt_from(run: Run, switcher: Switcher, guesses: list[Guess]) -> Learnt:
    whole, latest = run.usage()
    if guesses:
        latest = latest._replace(overhead=_projection_cost(switcher, len(guesses)))
    return switcher.learnt.after_solve(whole, latest, is_fresh=not switcher.is_stale)


def _with_solutions(
    projection: Projection,
    guesses: list[Guess],
    run: Run,
    switcher: Switcher,
    learnt: Learnt,
    prepared: PreconditionedSystem,
) -> Projection:
    """Weigh what the projection has saved, and extend its basis if it pays."""
    system = prepared.system
    if system.is_direct:
        return Projection()
    iteration = switcher.iteration_cost()
    spent = sum(column.state.nit - 1 for column in run.columns) * iteration
    saved = run.guessed_reduction() * learnt.recent.rate / REDUCTION * iteration if guesses else 0.0
    cost = _projection_cost(switcher, len(run.columns))
    projection, extends = projection.after(spent, saved, cost, system.vectors)
    if not (extends and (xs := run.solutions())):
        return projection
    prepared.count(len(xs))
    return projection.with_solutions(xs, guesses, system.A, system.vectors)
