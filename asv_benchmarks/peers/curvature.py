"""`minimize` and `root` beside SciPy, where a Hessian or a Jacobian helps."""

import warnings
from statistics import geometric_mean

import numpy as np
from scipy import optimize

import stepsizes as ss
from asv_benchmarks import curvature, energies, equations
from asv_benchmarks.peers.race import print_table, race, ratio


def _row(name, contest, ratios):
    contest.ours()
    contestants = {"ours": contest.ours, "theirs": contest.theirs}
    ours, theirs = race(contestants, contest.is_right, patience=3).values()
    if np.isfinite(ours.seconds + theirs.seconds):
        ratios.append((theirs.seconds / ours.seconds, ours.answer.nfev / theirs.answer.nfev))
    return {
        "energy": name,
        "seconds": ours.seconds,
        "evaluations": ours.answer.nfev,
        "theirs": theirs.answer.nfev,
        "speed": ratio(theirs, ours),
    }


def on_energies():
    """The default beside L-BFGS-B. It was tuned on the first table, and not on the second."""
    for table in (energies.TUNED, energies.FRESH):
        ratios = []
        print_table(_row(k, curvature.beside_lbfgsb(make()), ratios) for k, make in table.items())
        speed, evaluations = map(geometric_mean, zip(*ratios, strict=True))
        print(f"\nMeans of {len(ratios)}: speed {speed:.1f}, evaluations {evaluations:.3f}\n")
    others = {
        "combustion with hess, beside Newton-CG": curvature.beside_newton_cg(),
        "Poisson deblurring": curvature.beside_lbfgsb(energies.poisson_deblurring()),
    }
    print_table(_row(name, contest, []) for name, contest in others.items())


def by_grid():
    """Evaluations as the grid is refined."""
    sides = (100, 300, 1000)

    def row(name, run):
        results = {f"{m}x{m}": run(m) for m in sides}
        return {"problem": name} | {k: r.nfev if r.success else "fails" for k, r in results.items()}

    makers = {
        k: energies.TUNED[k] for k in ("combustion", "minimal_surface", "p_laplace", "torsion")
    }
    runs = {k: lambda m, make=make: curvature.ours(make(m)) for k, make in makers.items()}
    runs["Bratu, by root"] = lambda m: ss.root(*equations.bratu(m))
    print_table(row(name, run) for name, run in runs.items())


def roots():
    """Evaluations of `root`, and of SciPy's `anderson` or, for Bratu, `newton_krylov`."""
    ratios = []

    def row(name, system, solver):
        result = ss.root(*system, rtol=1e-8)
        theirs = curvature.scipy_evaluations(solver, *system, 1e-8)
        ratios.append((result.nfev if result.success else np.inf) / theirs)
        return {"system": name, "ours": result.nfev, "theirs": theirs, "ours / theirs": ratios[-1]}

    with warnings.catch_warnings(action="ignore"):
        print_table(row(name, make(), optimize.anderson) for name, make in equations.MAPS.items())
        print(f"\nMean of {len(ratios)}: {geometric_mean(ratios):.2f}\n")
        print_table(
            row(f"Bratu, wind {wind}", equations.bratu(wind=wind), optimize.newton_krylov)
            for wind in (0, 10, 100)
        )
