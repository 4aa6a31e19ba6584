"""Measure the CPU's table of costs, and print it beside the one that `auto` uses.

Only ratios matter, so the measurements are scaled to make SciPy's matvec cost 1 for each entry.
"""

import subprocess
import sys
from functools import partial

import numpy as np

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.race import print_table, race
from stepsizes._linear import policy
from stepsizes.operators._preconditioners import costs
from stepsizes.operators._preconditioners.cholesky.analysis import Analysis
from stepsizes.operators._preconditioners.cholesky.factor import Factor

_LOADING = """
import time, numpy as np, stepsizes as ss
A, b = ss.operators.Laplacian((100, 100)), np.ones(10_000)
ss.solve(A, b, method="cg", maxiter=1)
began = time.perf_counter()
ss.solve(A, b, method="cg", maxiter=50)
print(1e9 * (time.perf_counter() - began))
"""


def nanoseconds(task):
    task()
    return 1e9 * race({"": task})[""].cost


def per_iteration(A, n, few=10, many=40, **options):
    run = partial(ss.solve, A, cases.noise(n), method="cg", rtol=0, check=False, **options)
    short, long = (nanoseconds(partial(run, maxiter=k)) for k in (few, many))
    return (long - short) / (many - few)


def measured():
    grid, cube = cases.variable_diffusion(300, 300), cases.variable_diffusion(30, 30, 30)
    large = cases.variable_diffusion(100, 100, 100)
    n, small, workers = grid.shape[0], cases.variable_diffusion(88, 88), 2
    call, x = per_iteration(cases.grid_laplacian(100), 100), cases.noise(n)
    entry = (per_iteration(small, 88**2) - call) / small.nnz
    plain, kept = call + entry * grid.nnz, ss.operators.as_operator(grid)
    dense = np.diag(np.geomspace(1, 1e4, 1500))
    analysed = [(Analysis(A, workers), A) for A in (grid, cube)]
    times = [nanoseconds(partial(Factor, own, A, workers)) for own, A in analysed]
    factor_entry, flop = np.linalg.solve([(own.entries, own.flops) for own, _ in analysed], times)
    grid_analysis = analysed[0][0]
    substituting = nanoseconds(partial(Factor(grid_analysis, grid, workers).solve, x, workers))
    streaming = per_iteration(ss.operators.as_operator(large), 10**6)
    laying_out = nanoseconds(partial(ss.operators.as_operator, grid, check=False))
    cycle = per_iteration(kept, n, 2, 8, M="amg")
    multigrid = nanoseconds(partial(ss.solve, grid, x, M="amg", maxiter=0, check=False))
    return {
        "call": call,
        "entry": entry,
        "dense_entry": (per_iteration(dense, 1500) - call) / dense.size,
        "function": (per_iteration(cases.by_slices(300), n) - call) / n,
        "fused_fraction": per_iteration(kept, n) / plain,
        "streaming_fraction": streaming / entry / large.nnz,
        "multigrid_entry": (multigrid - laying_out) / grid.nnz,
        "cycle_entry": cycle / grid.nnz,
        "analysis_entry": nanoseconds(partial(Analysis, grid, workers)) / (grid.nnz + 68 * n),
        "factor_entry": factor_entry,
        "flop": flop,
        "substitution_entry": substituting / (grid_analysis.entries + 20 * n),
        "load_kernels": float(subprocess.check_output([sys.executable, "-c", _LOADING])),
        "layout_iterations": laying_out / plain,
    }


def main():
    found = measured()
    unit = found["entry"]
    print(f"An entry takes {unit:.2f} ns here.\n")
    is_ratio = {"fused_fraction", "streaming_fraction", "layout_iterations"}
    beside = {"load_kernels": costs.LOADING_KERNELS, "layout_iterations": policy.LAYOUT_ITERATIONS}
    in_use = costs.CPU._asdict() | beside
    scaled = {name: own / (1 if name in is_ratio else unit) for name, own in found.items()}
    print_table({"cost": k, "measured": scaled[k], "in use": float(in_use[k])} for k in found)


if __name__ == "__main__":
    main()
