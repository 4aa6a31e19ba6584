"""`minimize` beside L-BFGS-B and CG_DESCENT."""

import time
from functools import partial
from statistics import geometric_mean
from types import SimpleNamespace

import numpy as np
from scipy import optimize

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.peers.race import Lap, print_table, race, ratio

_GTOL = 1e-5


def _ours(evaluate, x0):
    return ss.minimize(evaluate, x0, jac=True, gtol=_GTOL).x


def _lbfgsb(evaluate, x0):
    options = {"gtol": _GTOL, "ftol": 0}
    return optimize.minimize(evaluate, x0, jac=True, method="L-BFGS-B", options=options).x


def _cg_descent(evaluate, x0):
    import pycgdescent

    def both(gradient, x):
        value, gradient[:] = evaluate(x)
        return value

    value = partial(evaluate, with_gradient=False)
    return pycgdescent.minimize(value, x0.copy(), jac=both, funjac=both, tol=_GTOL).x


def _metered(solver, evaluate, x0):
    """Run a solver; return its x, its evaluations and the seconds spent outside them."""
    meter = SimpleNamespace(evaluations=0, own_seconds=-time.perf_counter())

    def metered(x, with_gradient=True):
        meter.own_seconds += time.perf_counter()
        answer = evaluate(x, with_gradient)
        meter.evaluations += 1
        meter.own_seconds -= time.perf_counter()
        return answer

    meter.x = solver(metered, x0)
    meter.own_seconds += time.perf_counter()
    return meter


def large():
    """A million variables: our seconds, how many times as long the others take (evaluations)."""
    solvers = {"ours": _ours, "L-BFGS-B": _lbfgsb, "CG_DESCENT": _cg_descent}
    ratios = {peer: [] for peer in list(solvers)[1:]}

    def row(name):
        evaluate, x0 = cases.OBJECTIVES[name](10**6)
        _ours(evaluate, x0)
        laps = race(
            {peer: partial(_metered, solver, evaluate, x0) for peer, solver in solvers.items()},
            lambda meter: np.abs(evaluate(meter.x)[1]).max() <= _GTOL,
        )
        own = laps.pop("ours")
        cells = {"case": name, "seconds": f"{own.seconds:.2f} ({own.answer.evaluations})"}
        cells["in the objective"] = f"{1 - own.answer.own_seconds / own.seconds:.0%}"
        for peer, run in laps.items():
            ratios[peer].append(run.seconds / own.seconds)
            cells[peer] = f"{ratio(run, own)} ({run.answer.evaluations})"
        return cells

    print_table(map(row, cases.OBJECTIVES))
    means = (f"{peer} {geometric_mean(own):.1f}" for peer, own in ratios.items())
    print("\nGeometric means:", ", ".join(means))


def overhead():
    """The solver's own microseconds for each evaluation at n = 100, set-up included."""

    def row(name):
        def own_time(solver):
            meter = _metered(solver, *cases.OBJECTIVES[name](100))
            return Lap(1e6 * meter.own_seconds / meter.evaluations, meter)

        def best_of_many(solver):
            return min((own_time(solver) for _ in range(10)), key=lambda run: run.seconds)

        solvers = {"ours": partial(best_of_many, _ours), "L-BFGS-B": partial(best_of_many, _lbfgsb)}
        ours, theirs = (run.seconds for run in race(solvers).values())
        return {"case": name, "ours": ours, "L-BFGS-B": theirs, "ours / theirs": ours / theirs}

    print_table(map(row, cases.OBJECTIVES))


def collection():
    """The built-in objectives, to a relative 1e-6. Evaluations: geometric mean of ours / theirs."""
    # Some problems have two names.
    names = {ss.problems.describe(name): name for name in ss.problems.names("objective")}.values()

    def row(seed):
        problems = {name: _perturbed(ss.problems.get(name), seed) for name in names}
        runs = ss.compare(
            problems, ["auto", "scipy-lbfgsb"], solver="minimize", maxiter=20_000
        ).rows
        ours, theirs = (
            {run["problem"]: run["work"] for run in own if run["status"] == "converged"}
            for own in (runs[::2], runs[1::2])
        )
        return {
            "start": f"perturbed, seed {seed}" if seed else "standard",
            "problems": len(problems),
            "we solve": len(ours),
            "L-BFGS-B solves": len(theirs),
            "evaluations": geometric_mean(ours[k] / theirs[k] for k in ours.keys() & theirs.keys()),
        }

    print_table(map(row, range(4)))


def _perturbed(problem, seed):
    """Seed 0 keeps the start; others move each entry by up to a tenth of its size, or of 1."""
    noise = np.random.default_rng(seed).uniform(-0.1, 0.1, problem.x0.shape) * bool(seed)
    x0 = problem.x0 + noise * np.maximum(np.abs(problem.x0), 1)
    return SimpleNamespace(fun=problem.fun, jac=problem.jac, bounds=problem.bounds, x0=x0)
