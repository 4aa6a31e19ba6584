"""Other array libraries, and the counts that decide the speed on a GPU."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from array_api_compat import array_namespace

import stepsizes as ss
from asv_benchmarks import cases


def solve(weights, **options):
    return ss.solve(lambda x: weights * x, weights, **options)


def minimize(weights, **options):
    xp = array_namespace(weights)

    def evaluate(x):
        pull = weights * (x - xp.roll(x, 1) / 2)  # neighbours are coupled, as in real objectives
        value = pull @ (x - xp.roll(x, 1) / 2) / 2 + xp.sum(xp.exp(x) - x)
        return value, pull - xp.roll(pull, -1) / 2 + xp.expm1(x)

    return ss.minimize(evaluate, xp.ones_like(weights), jac=True, **options)


def _on_stencil(b, is_stored=False, **options):
    from cupyx.scipy.sparse import csr_matrix

    A = ss.operators.Laplacian(b.size)
    return ss.solve(csr_matrix(A.tocsr()) if is_stored else A, b, M="jacobi", **options)


def _stand_in():
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests/backends/cupy_double"))
    return __import__("cupy")


def traffic(run):
    """On the tests' stand-in for CuPy: what each iteration or trial of a longer run adds."""
    cupy, totals = _stand_in(), []
    for maxiter in (1, 24, 72):  # the first use of the kernels tests them
        cupy.calls = cupy.transfers = 0
        result = run(cupy.asarray(np.geomspace(1, 1e5, 200)), maxiter=maxiter, rtol=1e-14)
        assert result.nit == maxiter, result.message
        totals.append((cupy.calls, cupy.transfers, result.nfev or result.nit))
    calls, transfers, steps = np.subtract(totals[2], totals[1]).tolist()
    return {"calls": calls / steps, "transfers": transfers / steps}


def cycle():
    """The same for one multigrid cycle on a 500 x 500 grid."""
    cupy, M = _stand_in(), ss.operators.Multigrid(ss.operators.Laplacian((500, 500)))
    M @ (b := cupy.asarray(cases.noise(250_000)))  # places the levels
    cupy.calls = 0
    M @ b
    return {"calls": cupy.calls}


RUNS = {
    **{method: partial(solve, method=method) for method in ("cg", "bbq")},
    **{f"stencil, {method}": partial(_on_stencil, method=method) for method in ("cg", "bbq")},
    **{f"CSR, {k}": partial(_on_stencil, is_stored=True, method=k) for k in ("cg", "bbq")},
    "lmsd, deferred": partial(solve, method="lmsd", check_every=6),
    "chebyshev, deferred": partial(solve, method=ss.rules.Chebyshev((1, 1e5)), check_every=24),
    **{f"minimize, {method}": partial(minimize, method=method) for method in ("auto", "bbq")},
    "minimize, bounds": partial(minimize, bounds=(-1, 2)),
}
