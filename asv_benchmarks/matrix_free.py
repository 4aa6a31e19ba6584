"""Operators as users write them, each beside SciPy's `cg` with the same function."""

from functools import partial

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import cdist

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.timing import Contest, Contested, solves

RTOL = 1e-6


def against_scipy(function, shape, **options):
    """`function` takes arrays of this shape."""
    b = cases.noise(*shape)
    flat = LinearOperator((b.size,) * 2, lambda v: function(v.reshape(shape)).ravel(), dtype=float)
    return Contest(
        lambda: ss.solve(function, b, rtol=RTOL, **options).x.ravel(),
        lambda: cg(flat, b.ravel(), rtol=RTOL, maxiter=100_000)[0],
        solves(flat, b.ravel(), RTOL),
    )


def weighted_smoothing(side):
    cells = cases.porous((side, side), 4)
    weights = [cases.harmonic_means(cells, axis) for axis in (0, 1)]

    def product(u):
        fluxes = (w * np.diff(u, axis=k, prepend=0, append=0) for k, w in enumerate(weights))
        return -sum(np.diff(flux, axis=k) for k, flux in enumerate(fluxes))

    return against_scipy(product, (side, side))


def periodic(u):
    return 6.001 * u - sum(np.roll(u, shift, axis) for axis in range(3) for shift in (1, -1))


def fft_filter(side):
    frequencies = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side))
    gains = 1e-3 + np.exp(-((frequencies / 0.1) ** 2))
    return against_scipy(lambda u: fft.irfft2(gains * fft.rfft2(u), u.shape), (side, side))


def kernel(n, dimensions, profile):
    """A kernel matrix plus 0.01 I, of points in the unit cube."""
    points = np.random.default_rng(0).random((n, dimensions))
    matrix = profile(cdist(points, points)) + 0.01 * np.eye(n)
    A = LinearOperator((n, n), matrix.__matmul__, matmat=matrix.__matmul__, dtype=float)
    b = cases.noise(n)
    ours = partial(ss.solve, A, b, M="nystrom", rtol=RTOL)
    return Contest(ours, lambda: cg(A, b, rtol=RTOL)[0], solves(A, b, RTOL))


FUNCTIONS = {
    "slices, 700x700": lambda: against_scipy(cases.by_slices(700), (700 * 700,)),
    "ndimage, 600x600": lambda: against_scipy(lambda u: 1e-4 * u - ndimage.laplace(u), (600, 600)),
    "weighted, 500x500": partial(weighted_smoothing, 500),
    "periodic, 80x80x80": partial(against_scipy, periodic, (80, 80, 80)),
    "FFT filter, 256x256": partial(fft_filter, 256),
}
KERNELS = {
    "Gaussian, 3000": partial(kernel, 3000, 3, lambda r: np.exp(-((r / 0.3) ** 2))),
    "Gaussian, 5000": partial(kernel, 5000, 5, lambda r: np.exp(-((r / 0.7) ** 2))),
    "Matern 3/2, 4000": partial(kernel, 4000, 3, lambda r: (1 + 3 * r) * np.exp(-3 * r)),
}


class MatrixFree(Contested):
    contests = FUNCTIONS | KERNELS
    params = [list(contests)]
