"""`minimize` by objective, size and method."""

import itertools
import time
from functools import partial

import numpy as np
from scipy import optimize

import stepsizes as ss
from asv_benchmarks import cases, jobs, training
from asv_benchmarks.race import Lap
from asv_benchmarks.timing import Contest, Contested, Suite, Timed, in_counts, tracked

_GTOL = 1e-5
_SECANT_RULES = [name for name in ss.methods("root") if name in ss.methods("minimize")]


class _Minimize(Timed):
    def time_minimize(self, *_):
        self.run()


class Cases(_Minimize):
    param_names, params = ["objective", "n"], [["rosenbrock", "convex"], [10**6]]

    def setup(self, name, n):
        self.prepare(ss.minimize, *cases.OBJECTIVES[name](n), jac=True, gtol=1e-5)

    def peakmem_minimize(self, name, n):
        self.run()


class Methods(_Minimize):
    param_names, room = ["method"], 1.2
    params = [["auto", *_SECANT_RULES, "lmsd", "ss1", "tmdgrad", "lbfgs", "diagonal-lbfgs"]]

    def setup(self, method):
        problem = cases.convex(10**5, heaviest=30)
        self.prepare(ss.minimize, *problem, jac=True, gtol=1e-5, method=method)
        self.case = self.run()

    track_steps, track_evaluations = tracked("nit", "iterations"), tracked("nfev", "evaluations")


def _ours(job, gtol=_GTOL):
    return ss.minimize(job.evaluate, job.x0, jac=True, bounds=job.bounds, gtol=gtol, maxfev=15_000)


def _lbfgsb(job, gtol=_GTOL):
    settings = {"method": "L-BFGS-B", "options": {"gtol": gtol, "ftol": 0, "maxfun": 15_000}}
    return optimize.minimize(job.evaluate, job.x0, jac=True, bounds=job.bounds, **settings)


def _cg_descent(job):
    import pycgdescent

    def both(gradient, x):
        value, gradient[:] = job.evaluate(x)
        return value

    value = partial(job.evaluate, with_gradient=False)
    return pycgdescent.minimize(value, job.x0.copy(), jac=both, funjac=both, tol=_GTOL)


def _passes(job, result, gtol=_GTOL):
    box, x = job.bounds or optimize.Bounds(), result.x
    return np.abs(np.clip(job.evaluate(x)[1], x - box.ub, x - box.lb)).max() <= gtol


def _evaluations(job, gtol=_GTOL):
    """Ours and L-BFGS-B's; infinite unless the recomputed projected gradient passes."""
    results = _ours(job, gtol), _lbfgsb(job, gtol)
    return [own.nfev if _passes(job, own, gtol) else np.inf for own in results]


def in_evaluations(runs):
    """Of several starts, those count that both solve."""
    counts = np.array([_evaluations(job) for job in runs])
    both = np.isfinite(counts).all(axis=1)
    ours, theirs = counts[both if both.any() else ...].sum(axis=0)
    return in_counts(lambda: int(ours) if ours < np.inf else ours, lambda: theirs, "L-BFGS-B")


class Jobs(Suite):
    param_names, cases, room = ["job"], jobs.REGRESSIONS | jobs.OTHERS, 1.5

    def track_evaluations(self, name):
        results = list(map(_ours, self.case))
        assert all(result.success for result in results)
        return sum(result.nfev for result in results)

    track_evaluations.unit = "evaluations"


def _beside_lbfgsb(make, has_cg_descent=False):
    job = jobs.Job(*make())
    others = {"CG_DESCENT": partial(_cg_descent, job)} if has_cg_descent else None
    return Contest(*(partial(own, job) for own in (_ours, _lbfgsb, _passes)), "L-BFGS-B", others)


def _overhead(make):
    """A solver's own time for each evaluation, set-up included."""
    job = jobs.Job(*make(100))

    def own_time(solver):
        def metered(x):
            times.append(-time.perf_counter())
            return job.evaluate(x), times.append(time.perf_counter())

        times = [time.perf_counter()]
        result = solver(job._replace(evaluate=lambda x: metered(x)[0]))
        return Lap(1e6 * (time.perf_counter() - sum(times)) / result.nfev, result)

    runs = (partial(own_time, solver) for solver in (_ours, _lbfgsb))
    return Contest(*runs, partial(_passes, job), "L-BFGS-B", unit="microseconds")


LARGE = {
    k: partial(_beside_lbfgsb, partial(make, 10**6), True) for k, make in cases.OBJECTIVES.items()
}
OVERHEAD = {name: partial(_overhead, make) for name, make in cases.OBJECTIVES.items()}


def collection():
    """The built-in objectives, some of which have two names. Seed 0 keeps their starts."""
    names = {ss.problems.describe(name): name for name in ss.problems.names("objective")}.values()
    for seed in range(6):
        runs = (_perturbed(ss.problems.get(name), seed) for name in names)
        counts = np.array([_evaluations(job, 1e-6) for job in runs])
        ours, theirs = counts[(is_solved := np.isfinite(counts)).all(axis=1)].T
        solved = dict(zip(("we solve", "L-BFGS-B solves"), is_solved.sum(axis=0), strict=True))
        gain = np.exp(np.mean(np.log(theirs / ours)))
        yield {"seed": seed, "problems": len(counts), **solved, "L-BFGS-B": gain}


def _perturbed(problem, seed):
    noise = np.random.default_rng(seed).uniform(-0.1, 0.1, problem.x0.shape) * bool(seed)
    x0 = problem.x0 + noise * np.maximum(np.abs(problem.x0), 1)
    box = problem.bounds and optimize.Bounds(problem.bounds.lb, problem.bounds.ub)
    return jobs.Job(problem.fun_and_jac, x0, box)


def on_torch():
    """The median loss over ten seeds of `TorchLBFGS`, and of PyTorch's own with either search."""
    import torch

    optimizers = {
        "ours": ss.compat.TorchLBFGS,
        "PyTorch": torch.optim.LBFGS,
        "with strong_wolfe": partial(torch.optim.LBFGS, line_search_fn="strong_wolfe"),
    }
    budgets = {training.physics_informed: (200, 1000), training.logistic: (30, 100)}
    for model, dtype in itertools.product(budgets, (torch.float32, torch.float64)):
        for budget in budgets[model]:
            cells = {"model": model.__name__, "type": str(dtype)[6:], "evaluations": budget}
            for name, make in optimizers.items():
                runs = [training.loss_after(budget, make, *model(dtype, k)) for k in range(10)]
                cells[name] = f"{np.median(runs):.6g}"
            yield cells


class BesideSciPy(Contested):
    cases = {
        **{
            f"{name}, n = {n}": partial(_beside_lbfgsb, partial(make, n))
            for name, make in cases.OBJECTIVES.items()
            for n in (100, 30_000)
        },
        "logistic, digits": partial(_beside_lbfgsb, lambda: jobs.regression("digits", True)[0]),
        "38 atoms": partial(_beside_lbfgsb, lambda: jobs.clusters(38, 1)[0]),
    }
