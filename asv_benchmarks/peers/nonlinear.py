"""`minimize` beside L-BFGS-B and CG_DESCENT."""

import time
import warnings
from functools import partial
from statistics import geometric_mean
from types import SimpleNamespace

import numpy as np
from scipy import optimize

import stepsizes as ss
from asv_benchmarks import cases, jobs, lasso, training
from asv_benchmarks.peers.race import Lap, print_table, race, ratio

_GTOL = 1e-5


def _ours(evaluate, x0, gtol=_GTOL, bounds=None):
    return ss.minimize(evaluate, x0, jac=True, bounds=bounds, gtol=gtol, maxfev=15_000).x


def _lbfgsb(evaluate, x0, gtol=_GTOL, bounds=None):
    settings = {"method": "L-BFGS-B", "options": {"gtol": gtol, "ftol": 0, "maxfun": 15_000}}
    return optimize.minimize(evaluate, x0, jac=True, bounds=bounds, **settings).x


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
    """Own microseconds for each evaluation at n = 100, set-up included (evaluations)."""

    def row(name):
        def own_time(solver):
            meter = _metered(solver, *cases.OBJECTIVES[name](100))
            return Lap(1e6 * meter.own_seconds / meter.evaluations, meter)

        def best_of_many(solver):
            return min((own_time(solver) for _ in range(10)), key=lambda run: run.seconds)

        solvers = {"ours": partial(best_of_many, _ours), "L-BFGS-B": partial(best_of_many, _lbfgsb)}
        ours, theirs = race(solvers, rounds=9).values()
        cells = {"ours": ours, "L-BFGS-B": theirs}
        return (
            {"case": name}
            | {key: f"{run.seconds:.0f} ({run.answer.evaluations})" for key, run in cells.items()}
            | {"ours / theirs": ours.seconds / theirs.seconds}
        )

    print_table(map(row, cases.OBJECTIVES))


def collection():
    """The built-in objectives, to max|g| <= 1e-6. Evaluations: ours / theirs, geometric mean."""
    # Some problems have two names.
    names = {ss.problems.describe(name): name for name in ss.problems.names("objective")}.values()

    def row(seed):
        problems = [ss.problems.get(name) for name in names]
        ours, theirs = (
            np.array([_evaluations(solver, p, _start(p, seed)) for p in problems])
            for solver in (_ours, _lbfgsb)
        )
        return {
            "start": f"perturbed, seed {seed}" if seed else "standard",
            "problems": len(problems),
            "we solve": np.isfinite(ours).sum(),
            "L-BFGS-B solves": np.isfinite(theirs).sum(),
            "evaluations": np.exp(np.nanmean(np.log(ours / theirs))),
        }

    with warnings.catch_warnings(action="ignore"):
        print_table(map(row, range(6)))


def _start(problem, seed):
    """Seed 0 keeps the start; others move each entry by up to a tenth of its size, or of 1."""
    noise = np.random.default_rng(seed).uniform(-0.1, 0.1, problem.x0.shape) * bool(seed)
    return (problem.x0 + noise * np.maximum(np.abs(problem.x0), 1)).ravel()


def _evaluations(solver, problem, x0):
    shape, box = problem.x0.shape, problem.bounds

    def evaluate(x):
        value, gradient = problem.fun_and_jac(x.reshape(shape))
        return value, gradient.ravel()

    flat = box and optimize.Bounds(*(np.broadcast_to(v, shape).ravel() for v in (box.lb, box.ub)))
    return evaluations(solver, jobs.Job(evaluate, x0, flat), gtol=1e-6)


def evaluations(solver, job, gtol=_GTOL):
    """NaN unless the recomputed projected gradient passes the test."""
    meter = _metered(
        partial(solver, gtol=gtol, bounds=job.bounds), lambda x, _: job.evaluate(x), job.x0
    )
    box, x = job.bounds or optimize.Bounds(), meter.x
    projected = np.clip(job.evaluate(x)[1], x - box.ub, x - box.lb)
    return meter.evaluations if np.abs(projected).max() <= gtol else np.nan


def fits():
    """Evaluations to max|g| <= 1e-5 on real jobs."""

    def row(name, runs):
        counts = np.array([[evaluations(own, job) for own in (_ours, _lbfgsb)] for job in runs])
        both = np.isfinite(counts).all(axis=1)
        ours, theirs = counts[both if both.any() else ...].sum(axis=0)
        ratios.append(ours / theirs)
        cells = {"ours": ours, "L-BFGS-B": theirs}
        shown = {key: "fails" if np.isnan(own) else int(own) for key, own in cells.items()}
        return {
            "job": name,
            **shown,
            "ours / theirs": "" if np.isnan(ours + theirs) else ratios[-1],
        }

    for table in (jobs.REGRESSIONS, jobs.OTHERS, jobs.FRESH):
        ratios = []
        with warnings.catch_warnings(action="ignore"):
            print_table(row(name, make()) for name, make in table.items())
        print(f"\nGeometric mean: {np.exp(np.nanmean(np.log(ratios))):.2f}\n")


def lassos():
    """Evaluations until the proximal gradient is 1e-6 of its start, beside FISTA with restarts."""
    ratios = []

    def row(name, problem):
        result, theirs = problem.ours(), problem.fista_evaluations()
        ratios.append(result.nfev / theirs if result.success else np.inf)
        return {"lasso": name, "ours": result.nfev, "FISTA": theirs, "ours / theirs": ratios[-1]}

    print_table(row(name, make()) for name, make in lasso.CASES.items())
    print(f"\nMean of {len(ratios)}: {geometric_mean(ratios):.2f}")


def on_torch():
    """The median loss over ten seeds of `TorchLBFGS`, and of PyTorch's own with either search."""
    import torch

    optimizers = {
        "ours": ss.compat.TorchLBFGS,
        "PyTorch": torch.optim.LBFGS,
        "with strong_wolfe": partial(torch.optim.LBFGS, line_search_fn="strong_wolfe"),
    }

    def row(model, evaluations, dtype):
        cells = {"model": model.__name__, "type": str(dtype)[6:], "evaluations": evaluations}
        for name, make in optimizers.items():
            runs = (training.loss_after(evaluations, make, *model(dtype, k)) for k in range(10))
            cells[name] = f"{np.median(list(runs)):.6g}"
        return cells

    budgets = [(training.physics_informed, k) for k in (200, 1000)]
    budgets += [(training.logistic, k) for k in (30, 100)]
    print_table(row(*own, dtype) for own in budgets for dtype in (torch.float32, torch.float64))
