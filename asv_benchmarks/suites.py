"""What asv tracks over commits. The cases are those of `make bench`, or smaller ones like them."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import stepsizes as ss
from asv_benchmarks import (
    cases,
    curvature,
    devices,
    energies,
    equations,
    everyday,
    inference,
    jobs,
    lasso,
    libraries,
    matrix_free,
    meshes,
    minimizing,
    own,
    ranks,
    sequences,
    solids,
    starting,
    unseen,
)
from asv_benchmarks.peers import scaling, simulating
from asv_benchmarks.race import race
from asv_benchmarks.timing import ROUNDS, against_cg, each, given
from stepsizes.cli._backends import BACKENDS

GATED = {}
"""The suites whose counts the gate holds: their cases, their counts and their room."""


def _suite(name, makers, prepare, **benchmarks):
    """A class for asv to find here. Each benchmark gets what `prepare` makes of a case."""

    def setup(self, case):
        self.case = prepare(makers[case]())

    settings = {"number": 1, "repeat": (3, 10, 2.0), "rounds": 2, "warmup_time": 0}
    settings |= {"param_names": ["case"], "params": [list(makers)], "setup": setup}
    globals()[name] = type(name, (), settings | benchmarks)


def timed(name, makers, kinds=("time",)):
    """Each case is a solver's call, which must succeed. A short one first compiles the kernels."""
    benchmarks = {f"{kind}_run": lambda self, _: work(self.case()) for kind in kinds}
    _suite(name, makers, lambda call: (call(maxiter=3), call)[1], **benchmarks)


def counted(name, makers, room, *counts):
    """Each case gives a result or a dict. With `room`, a count may rise by that factor at most."""
    benchmarks = {f"track_{own}": lambda self, _, own=own: self.case[own] for own in counts}
    for count, benchmark in zip(counts, benchmarks.values(), strict=True):
        benchmark.unit = count
    _suite(name, makers, work, **benchmarks)
    GATED.update({name: (makers, counts, room)} if room else {})


def contested(name, makers):
    """Each case is a contest. The ratio to the peer survives a machine's changing load."""

    def checked(contest):
        assert contest.is_right(contest.ours())
        return contest

    def ratio(self, _):
        ours, theirs = race(dict(enumerate(self.case[:2])), rounds=ROUNDS).values()
        return ours.cost / theirs.cost

    ratio.unit = "times the peer's time"
    _suite(name, makers, checked, track_ratio=ratio, time_ours=lambda self, _: self.case.ours())


def work(result):
    """The counts of a success. A run that fails early would look cheap."""
    if isinstance(result, dict):
        return result
    assert result.success, result.message
    return {"iterations": int(result.nit), "matvecs": result.nmatvec, "evaluations": result.nfev}


def _solve(A, **options):
    return partial(ss.solve, A, cases.noise(A.shape[0]), rtol=1e-6, **options)


def _by_method(method):
    """Moderately conditioned, since rounding alone changes a long nonmonotone run's count."""
    return _solve(cases.variable_diffusion(200, 200) + sparse.eye_array(40_000), method=method)


def _in_form(form, n):
    stencil = ss.operators.Laplacian((n // 100, 10, 10))
    return partial(ss.solve, _FORMS[form](stencil), cases.noise(n))


def _multigrid(matrix):
    levels = (M := ss.operators.Multigrid(matrix))._hierarchy.levels
    entries = sum(own.matrix.nnz for level in levels for own in (level.A, level.P) if own)
    return work(_solve(matrix, M=M)()) | {"size": entries / matrix.nnz}


def _minimize(problem, **options):
    return partial(ss.minimize, *problem, jac=True, gtol=1e-5, **options)


def _on_backend(name, solver):
    return partial(solver, libraries.target(name).array(np.linspace(1, 10, 10**5)))


def _finished(makers):
    return each(lambda call: call(), makers)


_SMALLER = {
    "plane": lambda: cases.grid_laplacian(200, 200),
    "cube": lambda: cases.grid_laplacian(30, 30, 30),
    "layered": lambda: cases.layered((200, 200), (1, 0.001)),
    "jumps": lambda: cases.by_cells(cases.jumps((200, 200), 3)),
    "triangulation": lambda: cases.delaunay(30_000),
    "hubs": lambda: cases.hubs(30_000),
    "elasticity": lambda: cases.elasticity(16),
}
_CHOICES = _SMALLER | {
    "stencil": lambda: ss.operators.Laplacian((200, 200)),
    "function": lambda: aslinearoperator(cases.grid_laplacian(200, 200)),
    "easy": lambda: ss.operators.Laplacian((200, 200), 1.0),
    "narrow band": lambda: cases.grid_laplacian(2000),
    # On these two, the candidates' costs lie close together.
    **{name: unseen.SYSTEMS[name] for name in ("strata", "hexahedral elasticity")},
}
_FORMS = {
    "stencil": lambda A: A,
    "csr": lambda A: A.tocsr(),
    "coo": lambda A: A.tocsr().tocoo(),
    "LinearOperator": lambda A: aslinearoperator(A.tocsr()),
    "function": lambda A: A.tocsr().__matmul__,
}
_HARD = {name: cases.HARD[name] for name in ("cube", "plane", "porous 2-D", "porous 3-D")}
_LARGE = {name: partial(cases.OBJECTIVES[name], 10**6) for name in ("rosenbrock", "convex")}
_RULES = given(_by_method, ss.methods("solve"))
_DESCENTS = given(lambda k: _minimize(cases.convex(10**5, 30), method=k), minimizing.METHODS)

timed("hard", each(_solve, _HARD), ("time", "peakmem"))
timed("methods", _RULES)
timed("forms", {f"{k}, n = {n}": partial(_in_form, k, n) for k in _FORMS for n in (1000, 10**5)})
timed("dense", given(lambda n: _solve(np.cov(cases.noise(n, 2 * n))), (100, 2000)))
timed("minimize", each(_minimize, _LARGE), ("time", "peakmem"))
timed("minimize_methods", _DESCENTS)
for _run in (devices.solve, devices.minimize):
    timed(f"{_run.__name__}_on_backends", given(partial(_on_backend, solver=_run), [*BACKENDS]))

counted("method_counts", _finished(_RULES), 1.2, "iterations", "matvecs")
counted("choices", _finished(each(_solve, _CHOICES)), 1.15, "iterations")
counted("multigrid", each(_multigrid, _SMALLER), 1.15, "iterations", "size")
counted("job_counts", given(sequences.iterations, sequences.SMALLER), 1.2, "iterations")
counted("function_calls", matrix_free.CALLS, 1.15, "calls")
counted("jax_counts", _finished(libraries.ON_JAX), 1.15, "iterations")
counted("gpu", given(devices.traffic, devices.RUNS), 1.05, "calls", "transfers")
counted("gpu_cycle", {"plane": devices.cycle}, 1.0, "calls")
counted("rank_counts", ranks.ITERATIONS, 1.15, "iterations")
counted("descent_counts", _finished(_DESCENTS), 1.2, "iterations", "evaluations")
counted("fits", each(minimizing.counts, jobs.REGRESSIONS | jobs.OTHERS), 1.5, "evaluations")
counted("energy_counts", each(curvature.ours, energies.TUNED | energies.FRESH), 1.3, "evaluations")
counted("mesh_energies", each(curvature.ours, meshes.ENERGIES), 1.3, "evaluations")
counted("lassos", each(lasso.Lasso.ours, lasso.CASES), 1.5, "evaluations")
counted("roots", each(lambda system: ss.root(*system), equations.SYSTEMS), 1.3, "evaluations")
counted("two_ranks", {"reservoir": ranks.second_rank}, None, "seconds", "gain")
counted("first_ever", given(starting.compilation, starting.WAYS), None, "seconds")

contested(
    "hard_ratios", each(lambda A: against_cg(cases.tidy(A), cases.noise(A.shape[0])), _SMALLER)
)
contested("job_ratios", given(simulating.beside_scipy, sequences.SMALLER))
contested("solid_ratios", solids.SMALLER)
contested("everyday_ratios", everyday.CONTESTS)
contested("function_ratios", matrix_free.SMALLER)
contested("library_ratios", libraries.CONTESTS | libraries.BESIDE_NUMPY | libraries.GRADIENTS)
contested("statistics", inference.CONTESTS)
contested("minimize_ratios", minimizing.SMALLER | curvature.SMALLER)
contested("reading", given(scaling.reading, [10**6]))
if own.CONTESTS:
    contested("own_systems", own.CONTESTS)
