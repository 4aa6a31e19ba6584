"""Convex models from statistics, imaging and mechanics. Images are flattened squares."""

import numpy as np

from stepsizes.operators import Laplacian, Stencil
from stepsizes.operators._arrays import Array
from stepsizes.problems._base import Smooth, Stages
from stepsizes.problems._catalogue import DENSE, Sizes, objective
from stepsizes.problems._citations import SYNTHETIC
from stepsizes.problems._space import HostArray, Space

_IMAGES = Sizes(32**2, least=5**2, power=2)


@objective(SYNTHETIC, DENSE)
def logistic(space: Space, *, ridge: float = 1e-4) -> Smooth:
    """Logistic regression on 1000 samples of n unevenly scaled features, with a `ridge` penalty."""
    xp, rng, samples = space.xp, space.rng, 1000
    features = rng.standard_normal((samples, space.n)) * np.geomspace(1, 0.01, space.n)
    labels = np.sign(features @ rng.standard_normal(space.n) + rng.logistic(size=samples))
    signed, zeros = space.array(labels[:, None] * features), space.array(np.zeros(samples))

    def evaluate(x: Array) -> Stages:
        losses = xp.logaddexp(zeros, -(signed @ x))
        yield xp.mean(losses) + ridge / 2 * (x @ x)
        # expm1(-loss) is the loss's slope in the margin, and cannot overflow.
        yield xp.expm1(-losses) @ signed / samples + ridge * x

    return Smooth(evaluate, x0=space.tile(0))


def _discs(space: Space) -> HostArray:
    """An image of eight random grey discs on black."""
    _, (rows, columns) = space.mesh(2)
    image = np.zeros(space.grid_shape(2))
    discs = space.rng.uniform([0.15, 0.15, 0.05, 0.2], [0.85, 0.85, 0.2, 1.0], (8, 4))
    for row, column, radius, shade in discs:
        image = np.where(np.hypot(rows - row, columns - column) < radius, shade, image)
    return image.ravel()


@objective(SYNTHETIC, _IMAGES)
def tv_denoising(space: Space, *, weight: float = 0.1, smoothing: float = 0.01) -> Smooth:
    """Image denoising by total variation of a given `weight`, rounded off by `smoothing`."""
    xp, shape = space.xp, space.grid_shape(2)
    noisy = _discs(space) + 0.1 * space.rng.standard_normal(space.n)
    observed = space.array(noisy)

    def evaluate(x: Array) -> Stages:
        image, misfit = xp.reshape(x, shape), x - observed
        down = space.pad(image[1:, :] - image[:-1, :], 0, 1, axis=0)
        across = space.pad(image[:, 1:] - image[:, :-1], 0, 1, axis=1)
        lengths = xp.sqrt(down * down + across * across + smoothing**2)
        yield misfit @ misfit / 2 + weight * xp.sum(lengths)
        down, across = (down / lengths)[:-1, :], (across / lengths)[:, :-1]
        slope = space.overlap(-down, down, axis=0) + space.overlap(-across, across, axis=1)
        yield misfit + weight * xp.reshape(slope, (-1,))

    return Smooth(evaluate, x0=space.array(noisy))


@objective(SYNTHETIC, _IMAGES)
def deblurring(space: Space, *, ridge: float = 1e-3) -> Smooth:
    """Nonnegative least-squares removal of a Gaussian blur, with a `ridge` penalty."""
    bell = np.exp(-np.square(np.arange(-4, 5) / 1.5) / 2)
    bell /= bell.sum()
    vertical = Stencil(bell[:, None], space.grid_shape(2))
    horizontal = Stencil(bell[None, :], space.grid_shape(2))

    def blur(x: Array) -> Array:  # its own transpose
        return vertical @ (horizontal @ x)

    blurred = blur(_discs(space)) + 0.01 * space.rng.standard_normal(space.n)
    observed = space.array(blurred)

    def evaluate(x: Array) -> Stages:
        misfit = blur(x) - observed
        yield (misfit @ misfit + ridge * (x @ x)) / 2
        yield blur(misfit) + ridge * x

    return Smooth(evaluate, x0=space.array(np.maximum(blurred, 0)), bounds=space.lower_bounds(0))


@objective(SYNTHETIC, _IMAGES)
def obstacle(space: Space) -> Smooth:
    """The energy of a membrane that is clamped on a square and stretched over a dome."""
    _, (rows, columns) = space.mesh(2)
    row, column = space.rng.uniform(0.4, 0.6, 2)
    dome = np.ravel(1 - 10 * (np.square(rows - row) + np.square(columns - column)))
    A = Laplacian(space.grid_shape(2))

    def evaluate(x: Array) -> Stages:
        force = A @ x
        yield x @ force / 2
        yield force

    start = space.array(np.maximum(dome, 0))
    return Smooth(evaluate, hess=A, x0=start, bounds=space.lower_bounds(dome))
