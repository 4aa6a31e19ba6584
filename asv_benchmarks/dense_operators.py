"""Functions from imaging, spectral methods and Gaussian processes, each with b in its own shape."""

from functools import partial

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.spatial.distance import cdist

from asv_benchmarks.cases import noise, smooth_noise
from asv_benchmarks.timing import by_name


def picture(shape):
    return 1.0 * (smooth_noise(shape, shape[0] / 30) > 0)


def _matern(distance, length):
    return (1 + (s := 3**0.5 / length * distance)) * np.exp(-s)


def _roughness(u):
    return sum(-np.diff(np.diff(u, axis=a), axis=a, prepend=0, append=0) for a in range(u.ndim))


def deblur(shape=(256, 256), mode="reflect", weights=1.0, penalty=1e-4):
    blur = partial(ndimage.gaussian_filter, sigma=2.5, mode=mode)
    data = blur(picture(shape)) + 0.002 * noise(*shape)
    return lambda u: blur(weights * blur(u)) + penalty * _roughness(u), blur(weights * data)


def deblur_photons(shape=(192, 192)):
    """Poisson noise makes the weights uneven."""
    return deblur(shape, "reflect", 1 / (0.05 + ndimage.gaussian_filter(picture(shape), 2.5)), 1e-3)


def deblur_hole(n=128):
    """Nothing is seen at the centre, so an impulse there misleads."""
    return deblur((n, n), weights=1.0 - np.pad(np.ones((n // 4,) * 2), 3 * n // 8))


def kriging(n=32768, length=200):
    """A Toeplitz covariance of a regular time series."""
    column = _matern(np.arange(n), length) + 1e-3 * (np.arange(n) == 0)
    spectrum = fft.rfft(np.r_[column, 0, column[:0:-1]]).real
    y = np.sin(np.arange(n) / 300) + 0.03 * noise(n)
    return lambda v: fft.irfft(fft.rfft(v, 2 * n) * spectrum)[:n], y


def spectral(shape=(256, 256)):
    """A periodic Laplacian by FFT, plus a potential."""
    waves = *(fft.fftfreq(m, 1 / m) for m in shape[:-1]), np.arange(shape[-1] // 2 + 1)
    symbol = sum(k**2 for k in np.ix_(*waves))
    potential = 0.5 + 5 * ndimage.gaussian_filter(picture(shape), 3, mode="wrap")
    return lambda u: fft.irfftn(symbol * fft.rfftn(u), shape) + potential * u, picture(shape)[::-1]


def tomography(n=96):
    bins, (i, j) = 3 * n // 2, np.indices((n, n)).reshape(2, -1) - (n - 1) / 2
    angles = np.linspace(0, np.pi, bins, endpoint=False)[:, None]
    low, part = np.divmod(np.cos(angles) * i + np.sin(angles) * j + bins / 2 - 0.5, 1)
    rows = (low + bins * np.arange(bins)[:, None]).astype("i4").ravel()
    places = np.r_[rows, rows + 1], np.tile(np.arange(n * n, dtype="i4"), 2 * bins)
    R = sparse.csr_array((np.r_[1 - part.ravel(), part.ravel()], places))
    b = R.T @ (R @ picture((n, n)).ravel() + 0.05 * noise(R.shape[0]))
    return lambda u: (R.T @ (R @ u.ravel())).reshape(n, n) + _roughness(u), b.reshape(n, n)


def mri(n=128, coils=6):
    """Complex, with samples on radial spokes."""
    (i, j), hits = np.indices((n, n)) / n - 0.5, np.zeros((n, n))
    offset = i + 1j * j - 0.6 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    maps = np.exp(-2 * abs(offset) ** 2 + 1j * np.angle(offset))
    maps /= np.linalg.norm(maps, axis=0)
    along = np.outer(np.exp(1j * np.pi * np.arange(n // 3) / (n // 3)), np.arange(-n, n) / 2)
    np.add.at(hits, tuple(np.rint([along.real, along.imag]).astype(int) % n), 1)

    def product(u):
        return (maps.conj() * fft.ifft2(hits * fft.fft2(maps * u))).sum(0) + 0.01 * u

    return product, product(picture((n, n)) + 0j) + 0.01 * noise(n, n)


def kernel(n=4000):
    """A Gaussian process on scattered points. The product also takes a block of columns."""
    X = np.random.default_rng(0).random((n, 3))
    K = _matern(cdist(X, X), 0.3) + 0.01 * np.eye(n)
    return lambda v: K @ v, np.sin(6 * X[:, 0]) + X[:, -1] + 0.1 * noise(n)


OPERATORS = by_name(deblur, deblur_photons, deblur_hole, kriging, spectral, tomography, mri, kernel)
OPERATORS["deblur_zero_edges"] = partial(deblur, mode="constant")
