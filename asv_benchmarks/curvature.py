"""`minimize` and `root` where a Hessian or a Jacobian helps: counts, and ratios to SciPy."""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy import optimize

import stepsizes as ss
from asv_benchmarks import energies, equations
from asv_benchmarks.timing import Contest, Counted, each, evaluations, in_counts


def ours(energy, **options):
    evaluate, x0, rtol, bounds = energy
    return ss.minimize(evaluate, x0, jac=True, bounds=bounds, rtol=rtol, **options)


def beside_lbfgsb(energy):
    gtol = energy.gtol()
    options = {"gtol": gtol, "ftol": 0, "maxfun": 50_000, "maxiter": 50_000}
    settings = {"jac": True, "bounds": energy.bounds, "method": "L-BFGS-B", "options": options}
    theirs = partial(optimize.minimize, energy.evaluate, energy.x0, **settings)
    return Contest(partial(ours, energy), theirs, lambda r: energy.slope(r.x) <= gtol, "L-BFGS-B")


def beside_newton_cg(m=200):
    """Newton-CG has no test on the gradient, so a callback stops it when ours holds."""
    energy, hess = energies.combustion(m), energies.combustion_hessian(m)
    gtol = energy.gtol()

    def stop_once_solved(x):
        if energy.slope(x) <= gtol:
            raise StopIteration

    settings = {"method": "Newton-CG", "callback": stop_once_solved, "options": {"xtol": 0}}
    theirs = partial(optimize.minimize, energy.evaluate, energy.x0, jac=True, hess=hess, **settings)
    with_hess = partial(ours, energy, hess=hess)
    return beside_lbfgsb(energy)._replace(ours=with_hess, theirs=theirs, peer="Newton-CG")


contests = partial(each, beside_lbfgsb)
_WITH_HESS = {"combustion with hess": beside_newton_cg}
OTHERS = _WITH_HESS | contests({"Poisson deblurring": energies.poisson_deblurring})
# L-BFGS-B takes a minute on the grids of the tables.
SMALLER = contests({k: partial(make, 120) for k, make in energies.TUNED.items()}) | _WITH_HESS


def by_grid():
    """Evaluations as the grid is refined."""
    names = "combustion", "minimal_surface", "p_laplace", "torsion"
    runs = {name: lambda m, name=name: ours(energies.TUNED[name](m)) for name in names}
    for name, run in (runs | {"Bratu, by root": lambda m: ss.root(*equations.bratu(m))}).items():
        yield {"problem": name} | {f"{m}x{m}": evaluations(run(m)) for m in (100, 300, 1000)}


def scipy_evaluations(solver, residual, x0, rtol):
    """Those of one of SciPy's solvers for equations, or infinity if it fails."""
    counted, tolerance = Counted(residual), rtol * np.linalg.norm(residual(x0))
    with suppress(optimize.NoConvergence, ValueError):
        solver(counted, x0, f_tol=tolerance, tol_norm=np.linalg.norm, maxiter=2000)
        return counted.calls
    return np.inf


def _root_contest(solver, system):
    theirs = partial(scipy_evaluations, solver, *system, 1e-8)
    return in_counts(lambda: evaluations(ss.root(*system, rtol=1e-8)), theirs, solver.__name__)


MAPS = each(partial(_root_contest, optimize.anderson), equations.MAPS)
_WINDS = {f"Bratu, wind {wind}": partial(equations.bratu, wind=wind) for wind in (0, 10, 100)}
BRATU = each(partial(_root_contest, optimize.newton_krylov), _WINDS)
