"""Pressure in porous rock, from a plain NumPy function. `make demo` runs this."""

import time

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

import stepsizes as ss

n, rng = 200, np.random.default_rng(0)
rock = ndimage.gaussian_filter(rng.standard_normal((n + 1, n + 1)), 4)
permeability = np.exp(rock / rock.std())
wells = np.zeros((n, n))
wells[n // 4, n // 4], wells[-n // 4, -n // 4] = 1, -1


def outflow(pressure):
    down = permeability[:, 1:] * np.diff(pressure, axis=0, prepend=0, append=0)
    across = permeability[1:] * np.diff(pressure, axis=1, prepend=0, append=0)
    return -np.diff(down, axis=0) - np.diff(across, axis=1)


print(f"{n * n:,} unknowns. The first solve on a machine compiles its kernels.", flush=True)
print(ss.solve(outflow, wells, rtol=1e-6, progress=True).message, flush=True)

began = time.perf_counter()
result = ss.solve(outflow, wells, rtol=1e-6)
ours = time.perf_counter() - began
print(f"stepsizes, once more: {result.nit} iterations in {ours:.2f} s", flush=True)
assert result.success

flat = LinearOperator((n * n, n * n), lambda v: outflow(v.reshape(n, n)).ravel(), dtype=float)
began, iterations = time.perf_counter(), []
cg(flat, wells.ravel(), rtol=1e-6, callback=lambda _: iterations.append(1))
theirs = time.perf_counter() - began
print(
    f"SciPy's cg: {len(iterations)} iterations in {theirs:.2f} s, {theirs / ours:.0f} times as long"
)
