"""`minimize` by objective, size and method."""

import itertools
import time
from functools import partial

import numpy as np
from scipy import optimize

import stepsizes as ss
from asv_benchmarks import cases, jobs, training
from asv_benchmarks.energies import Energy
from asv_benchmarks.race import Lap
from asv_benchmarks.timing import Contest, each, in_counts

_GTOL = 1e-5
_SECANT_RULES = [name for name in ss.methods("root") if name in ss.methods("minimize")]
METHODS = "auto", *_SECANT_RULES, "lmsd", "ss1", "tmdgrad", "lbfgs", "diagonal-lbfgs"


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


def _evaluations(job, gtol=_GTOL):
    """Ours and L-BFGS-B's; infinite unless the recomputed projected gradient passes."""
    results = _ours(job, gtol), _lbfgsb(job, gtol)
    return [own.nfev if job.slope(own.x) <= gtol else np.inf for own in results]


def in_evaluations(runs):
    """Of several starts, those count that both solve."""
    counts = np.array([_evaluations(job) for job in runs])
    both = np.isfinite(counts).all(axis=1)
    ours, theirs = counts[both if both.any() else ...].sum(axis=0)
    return in_counts(lambda: int(ours) if ours < np.inf else ours, lambda: theirs, "L-BFGS-B")


def counts(runs):
    results = list(map(_ours, runs))
    assert all(result.success for result in results)
    return {"evaluations": sum(result.nfev for result in results)}


def _beside_lbfgsb(job, has_cg_descent=False):
    others = {"CG_DESCENT": partial(_cg_descent, job)} if has_cg_descent else None
    runs = partial(_ours, job), partial(_lbfgsb, job)
    return Contest(*runs, lambda result: job.slope(result.x) <= _GTOL, "L-BFGS-B", others)


def _overhead(job):
    """A solver's own time for each evaluation, set-up included."""

    def own_time(solver):
        def metered(x):
            times.append(-time.perf_counter())
            return job.evaluate(x), times.append(time.perf_counter())

        times = [time.perf_counter()]
        result = solver(job._replace(evaluate=lambda x: metered(x)[0]))
        return Lap(1e6 * (time.perf_counter() - sum(times)) / result.nfev, result)

    runs = {"ours": partial(own_time, _ours), "theirs": partial(own_time, _lbfgsb)}
    return _beside_lbfgsb(job)._replace(**runs, unit="microseconds")


def _of_size(n):
    return {f"{k}, n = {n}": lambda own=own: Energy(*own(n)) for k, own in cases.OBJECTIVES.items()}


LARGE = each(partial(_beside_lbfgsb, has_cg_descent=True), _of_size(10**6))
OVERHEAD = each(_overhead, _of_size(100))
SMALLER = each(_beside_lbfgsb, _of_size(100) | _of_size(30_000))
SMALLER["logistic, digits"] = lambda: _beside_lbfgsb(*jobs.regression("digits", True))
SMALLER["38 atoms"] = lambda: _beside_lbfgsb(*jobs.clusters(38, 1))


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
    return Energy(problem.fun_and_jac, x0, bounds=box)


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
