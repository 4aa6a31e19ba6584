"""Discretised energies that give only a gradient. `auto` was tuned on TUNED, and not on FRESH."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, optimize, sparse

from asv_benchmarks import cases
from asv_benchmarks.timing import by_name


class Energy(NamedTuple):
    """`rtol` is on the projected gradient, and is looser where that is tiny at the start."""

    evaluate: Any
    x0: np.ndarray
    rtol: float = 1e-6
    bounds: Any = None

    def slope(self, x):
        box = self.bounds or optimize.Bounds()
        return np.abs(np.clip(self.evaluate(x)[1], x - box.ub, x - box.lb)).max()

    def gtol(self):
        return self.rtol * self.slope(self.x0)


def _square(m):
    return np.mgrid[0 : 1 : (m + 2) * 1j, 0 : 1 : (m + 2) * 1j]


def _membrane(m, stored, potential=None, edge=0.0):
    """The integral of stored(|grad u|^2) + potential(u); each gives its value and its slope."""
    h, padded = 1 / (m + 1), np.zeros((m + 2, m + 2)) + edge

    def evaluate(x):
        padded[1:-1, 1:-1] = x.reshape(m, m)
        down, across = np.diff(padded[:, :-1], axis=0) / h, np.diff(padded[:-1], axis=1) / h
        density, stiffness = stored(down**2 + across**2)
        outflow = np.diff(stiffness * down, axis=0)[:, 1:] + np.diff(stiffness * across, axis=1)[1:]
        own, force = potential(x) if potential else (0.0, 0.0)
        return h**2 * (density.sum() + np.sum(own)), h**2 * force - 2 * h * outflow.ravel()

    return evaluate


def _linear(square):
    return square / 2, 0.5


def _area(square):
    stretch = np.sqrt(1 + square)
    return stretch, 0.5 / stretch


def minimal_surface(m=300):
    x, y = _square(m)
    return Energy(_membrane(m, _area, edge=0.3 * np.sin(5 * x) * np.cos(4 * y)), np.zeros(m * m))


def combustion(m=300):
    """Bratu's problem."""
    return Energy(_membrane(m, _linear, lambda u: (-5 * np.exp(u),) * 2), np.zeros(m * m), 1e-4)


def combustion_hessian(m):
    laplacian = cases.tidy(cases.grid_laplacian(m, m))
    return lambda u: laplacian - sparse.diags_array(5 * np.exp(u) / (m + 1) ** 2)


def p_laplace(m=300):
    def quartic(square):
        square = square + 1e-4
        return square**2 / 4, square / 2

    return Energy(_membrane(m, quartic, lambda u: (-u, -1.0)), np.zeros(m * m), 1e-4)


def double_well(m=300):
    def wells(u):
        gap = u * u - 1
        return 100 * gap**2, 400 * gap * u

    x, y = _square(m)
    return Energy(_membrane(m, _linear, wells, np.tanh(8 * x - 2.4 - 3.2 * y)), np.zeros(m * m))


def torsion(m=300):
    grid = _square(m)[:, 1:-1, 1:-1]
    to_edge = np.minimum(grid, 1 - grid).min(axis=0).ravel()
    evaluate = _membrane(m, _linear, lambda u: (-5 * u, -5.0))
    return Energy(evaluate, np.zeros(m * m), 1e-4, optimize.Bounds(-to_edge, to_edge))


def obstacle(m=300):
    x, y = _square(m)[:, 1:-1, 1:-1].reshape(2, -1)
    dome = 0.3 - 4 * (x - 0.5) ** 2 - 4 * (y - 0.45) ** 2
    return Energy(_membrane(m, _area), dome.clip(0), bounds=optimize.Bounds(dome, np.inf))


def _blobs(m, rng):
    return ndimage.gaussian_filter(rng.standard_normal((m, m)), 8) > 0


def _variation(u, smoothing):
    """The smoothed total variation of an image, and its gradient."""
    jumps = [np.diff(u, axis=k, append=u.take([-1], k)) for k in (0, 1)]
    length = np.sqrt(jumps[0] ** 2 + jumps[1] ** 2 + smoothing**2)
    return length.sum(), -sum(np.diff(jumps[k] / length, axis=k, prepend=0) for k in (0, 1))


def total_variation(m=256):
    rng = np.random.default_rng(0)
    noisy = _blobs(m, rng) + 0.2 * rng.standard_normal((m, m))

    def evaluate(x):
        misfit, (variation, slope) = x - noisy.ravel(), _variation(x.reshape(m, m), 1e-3)
        return np.sum(misfit**2) / 2 + 0.4 * variation, misfit + 0.4 * slope.ravel()

    return Energy(evaluate, noisy.flatten())


def springs(m=120):
    """A braced net that is held at one edge, and sags far under its weight."""
    rest = np.moveaxis(np.indices((m + 1, m // 3), float), 0, -1)
    weight, s = np.array([0, 0.01 / m]), np.s_
    ends = [
        (s[1:], s[:-1]), (s[:, 1:], s[:, :-1]), (s[1:, 1:], s[:-1, :-1]), (s[1:, :-1], s[:-1, 1:]),
    ]  # fmt: skip

    def evaluate(x):
        nodes = np.concatenate([rest[:1], x.reshape(m, -1, 2)])
        energy, forces = weight[1] * (nodes - rest)[..., 1].sum(), np.zeros_like(nodes) + weight
        for (head, tail), natural in zip(ends, np.sqrt([1, 1, 2, 2]), strict=True):
            span = nodes[head] - nodes[tail]
            length = np.hypot(span[..., :1], span[..., 1:])
            energy += np.sum((length - natural) ** 2) / 2
            span *= 1 - natural / length
            forces[head] += span
            forces[tail] -= span
        return energy, forces[1:].ravel()

    return Energy(evaluate, rest[1:].flatten(), 1e-4)


def _quadratic_and_local(matrix, potential):
    def evaluate(x):
        product, (own, force) = matrix @ x, potential(x)
        return np.sum(x * product / 2 + own), product + force

    return evaluate


def electrolyte(m=48):
    """The Poisson-Boltzmann equation in three dimensions, round a few charges."""
    charges = np.zeros(m**3)
    charges[np.random.default_rng(0).integers(m**3, size=30)] = 10
    evaluate = _quadratic_and_local(
        cases.tidy(cases.grid_laplacian(m, m, m)),
        lambda u: (1e-3 * np.cosh(u) - charges * u, 1e-3 * np.sinh(u) - charges),
    )
    return Energy(evaluate, np.zeros(m**3))


def plate(m=60):
    """A plate on a foundation that stiffens."""
    laplacian = cases.grid_laplacian(m, m) * (m + 1) ** 2
    evaluate = _quadratic_and_local(
        cases.tidy(laplacian @ laplacian), lambda u: (250 * u**4 - 500 * u, 1000 * u**3 - 500)
    )
    return Energy(evaluate, np.zeros(m * m), 1e-3)


def condensate(m=160):
    """A complex field with a vortex, whose real and imaginary parts follow one another."""
    x, y = _square(m)
    winding = np.exp(1j * np.arctan2(y - 0.45, x - 0.4))
    parts = [_membrane(m, _linear, edge=own) for own in (winding.real, winding.imag)]

    def evaluate(z):
        pair = z.reshape(2, -1)
        (real, real_slope), (imaginary, imaginary_slope) = parts[0](pair[0]), parts[1](pair[1])
        gap, weight = (pair**2).sum(axis=0) - 1, 30 / (m + 1) ** 2
        slope = np.stack([real_slope, imaginary_slope]) + 4 * weight * gap * pair
        return real + imaginary + weight * np.sum(gap**2), slope.ravel()

    return Energy(evaluate, np.zeros(2 * m * m))


def inpainting(m=256):
    """An image of which one pixel in fifty is known, within its range."""
    rng = np.random.default_rng(1)
    image, is_known = _blobs(m, rng).ravel(), rng.random(m * m) < 0.02

    def evaluate(x):
        misfit, (variation, slope) = is_known * (x - image), _variation(x.reshape(m, m), 0.03)
        return np.sum(misfit**2) / 2 + 0.02 * variation, misfit + 0.02 * slope.ravel()

    return Energy(evaluate, np.full(m * m, 0.5), 1e-5, optimize.Bounds(0, 1))


def forchheimer(m=250):
    """Flow through a patchy rock, with a drag that grows with the speed."""
    patches = np.where(_blobs(m + 1, np.random.default_rng(2)), 30.0, 1.0)

    def stored(square):
        return patches * (1 + square) ** 0.75, 0.75 * patches * (1 + square) ** -0.25

    return Energy(_membrane(m, stored, edge=3 * _square(m)[0]), np.zeros(m * m))


def poisson_deblurring(m=512):
    """Photon counts through a blur, with smoothed total variation. The blur is not local."""
    rng = np.random.default_rng(0)

    def blur(u):
        return ndimage.gaussian_filter(u, 2, mode="wrap")

    counts = rng.poisson(blur(100.0 * _blobs(m, rng)) + 1)

    def evaluate(x):
        u = x.reshape(m, m)
        expected, (variation, slope) = blur(u) + 1, _variation(u, 1.0)
        misfit = np.sum(expected - counts * np.log(expected))
        return misfit + 0.02 * variation, (blur(1 - counts / expected) + 0.02 * slope).ravel()

    return Energy(evaluate, np.full(m * m, counts.mean()), 1e-4, optimize.Bounds(0, np.inf))


TUNED = by_name(
    minimal_surface, combustion, p_laplace, double_well, total_variation, springs, torsion, obstacle
)
FRESH = by_name(electrolyte, plate, condensate, inpainting, forchheimer)
