"""`minimize` and `root` where a Hessian or a Jacobian helps: counts, and ratios to SciPy."""

from functools import partial

import numpy as np
from scipy import optimize

import stepsizes as ss
from asv_benchmarks import energies, equations, meshes
from asv_benchmarks.timing import Contest, Contested, Suite, evaluations, in_counts, tracked


def ours(energy, **options):
    evaluate, x0, rtol, bounds = energy
    return ss.minimize(evaluate, x0, jac=True, bounds=bounds, rtol=rtol, **options)


def beside_lbfgsb(energy):
    gtol = energy.gtol()
    options = {"gtol": gtol, "ftol": 0, "maxfun": 50_000, "maxiter": 50_000}
    settings = {"jac": True, "bounds": energy.bounds, "method": "L-BFGS-B", "options": options}
    theirs = partial(optimize.minimize, energy.evaluate, energy.x0, **settings)
    return Contest(
        partial(ours, energy), theirs, lambda result: energy.slope(result.x) <= gtol, "L-BFGS-B"
    )


def beside_newton_cg(m=200):
    """Newton-CG has no test on the gradient, so a callback stops it when ours holds."""
    energy, hess = energies.combustion(m), energies.combustion_hessian(m)
    gtol = energy.gtol()

    def stop_once_solved(x):
        if energy.slope(x) <= gtol:
            raise StopIteration

    settings = {"method": "Newton-CG", "callback": stop_once_solved, "options": {"xtol": 0}}
    theirs = partial(optimize.minimize, energy.evaluate, energy.x0, jac=True, hess=hess, **settings)
    return Contest(
        partial(ours, energy, hess=hess), theirs, lambda r: energy.slope(r.x) <= gtol, "Newton-CG"
    )


class Energies(Contested):
    """On grids of 120 x 120, since L-BFGS-B takes a minute for those of the tables."""

    cases = {
        name: lambda make=make: beside_lbfgsb(make(120)) for name, make in energies.TUNED.items()
    } | {"combustion with hess": beside_newton_cg}


OTHERS = {
    "combustion with hess": beside_newton_cg,
    "Poisson deblurring": lambda: beside_lbfgsb(energies.poisson_deblurring()),
}


def by_grid():
    """Evaluations as the grid is refined."""
    makers = {
        k: energies.TUNED[k] for k in ("combustion", "minimal_surface", "p_laplace", "torsion")
    }
    runs = {k: lambda m, make=make: ours(make(m)) for k, make in makers.items()}
    for name, run in (runs | {"Bratu, by root": lambda m: ss.root(*equations.bratu(m))}).items():
        yield {"problem": name} | {f"{m}x{m}": evaluations(run(m)) for m in (100, 300, 1000)}


class EnergyCounts(Suite):
    param_names, cases, room = ["energy"], energies.TUNED | energies.FRESH | meshes.ENERGIES, 1.3
    track_evaluations = tracked("nfev", "evaluations")

    def setup(self, name):
        self.case = ours(self.cases[name]())


class RootCounts(Suite):
    param_names, cases, room = ["system"], equations.MAPS | {"bratu": equations.bratu}, 1.3
    track_evaluations = tracked("nfev", "evaluations")

    def setup(self, name):
        self.case = ss.root(*self.cases[name]())


def scipy_evaluations(solver, residual, x0, rtol):
    """Those of one of SciPy's solvers for equations, or infinity if it fails."""
    calls = []

    def counted(x):
        calls.append(None)
        return residual(x)

    tolerance = rtol * np.linalg.norm(residual(x0))
    try:
        solver(counted, x0, f_tol=tolerance, tol_norm=np.linalg.norm, maxiter=2000)
    except (optimize.NoConvergence, ValueError):
        return np.inf
    return len(calls)


def _root_contest(solver, make):
    system = make()
    theirs = partial(scipy_evaluations, solver, *system, 1e-8)
    return in_counts(lambda: evaluations(ss.root(*system, rtol=1e-8)), theirs, solver.__name__)


MAPS = {k: partial(_root_contest, optimize.anderson, make) for k, make in equations.MAPS.items()}
BRATU = {
    f"Bratu, wind {wind}": partial(
        _root_contest, optimize.newton_krylov, partial(equations.bratu, wind=wind)
    )
    for wind in (0, 10, 100)
}
