"""Operators as users write them, each beside SciPy's `cg` with the same function."""

from functools import partial

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import cdist

import stepsizes as ss
from asv_benchmarks import cases, dense_operators, meshes
from asv_benchmarks.timing import Counted, against_cg, as_scipys, each, in_counts

_COLUMNS = 16


def against_scipy(function, shape):
    return against_cg(function, cases.noise(*shape))


def screened(u):
    return 1e-4 * u - ndimage.laplace(u)


def periodic(u):
    return 6.001 * u - sum(np.roll(u, shift, axis) for axis in range(3) for shift in (1, -1))


def kernel(n, dimensions, profile):
    """A kernel matrix plus 0.01 I, of points in the unit cube."""
    points = np.random.default_rng(0).random((n, dimensions))
    matrix = profile(cdist(points, points)) + 0.01 * np.eye(n)
    A = LinearOperator((n, n), matrix.__matmul__, matmat=matrix.__matmul__, dtype=float)
    return against_cg(A, cases.noise(n), M="nystrom")


def functions(shrink=1):
    slices, image, cube = (side // shrink for side in (700, 600, 80))
    return {
        f"slices, {slices}^2": lambda: against_scipy(cases.by_slices(slices), (slices**2,)),
        f"ndimage, {image}^2": partial(against_scipy, screened, (image,) * 2),
        f"periodic, {cube}^3": partial(against_scipy, periodic, (cube,) * 3),
    }


KERNELS = {
    "Gaussian, 3000": partial(kernel, 3000, 3, lambda r: np.exp(-((r / 0.3) ** 2))),
    "Gaussian, 5000": partial(kernel, 5000, 5, lambda r: np.exp(-((r / 0.7) ** 2))),
    "Matern 3/2, 4000": partial(kernel, 4000, 3, lambda r: (1 + 3 * r) * np.exp(-3 * r)),
}


def calls(solver, function, b, rtol=1e-6):
    """How often SciPy's `cg` or our `solve` calls the function, with a vector or a block."""
    A = counted = Counted(function)
    if b.shape[1:] == (_COLUMNS,):
        A = LinearOperator((len(b),) * 2, counted, matmat=counted, dtype=float)
    if solver is cg:
        assert not cg(as_scipys(A, b), b.ravel(), rtol=rtol)[1]
    else:
        assert solver(A, b, rtol=rtol).success
    return counted.calls


def in_calls(case):
    return in_counts(partial(calls, ss.solve, *case), partial(calls, cg, *case), "SciPy")


_BLOCK = {"16 columns": lambda: (dense_operators.kernel()[0], cases.noise(4000, _COLUMNS))}
_OPAQUE = dense_operators.OPERATORS | meshes.OPERATORS | _BLOCK
CALLS = each(lambda case: {"calls": calls(ss.solve, *case)}, _OPAQUE)
# SciPy takes minutes on those of `make bench`.
SMALLER = functions(shrink=3) | {"Gaussian, 3000": KERNELS["Gaussian, 3000"]}
SMALLER["mesh, 100^2"] = lambda: against_cg(*meshes.diffusion(100))
SMALLER["deblur, 256^2"] = lambda: against_cg(*dense_operators.deblur())
