"""The non-quadratic problems of di Serafino et al. Their NQP2 is Raydan's strictly_convex2."""

import math
from dataclasses import replace

import numpy as np

from stepsizes.operators import Laplacian
from stepsizes.operators._arrays import Array
from stepsizes.problems._base import Smooth, Stages, SumOfSquares
from stepsizes.problems._catalogue import AT_LEAST_TWO, DENSE, Sizes, objective
from stepsizes.problems._citations import DI_SERAFINO
from stepsizes.problems._space import Space

# From Toint, Math. Comp. 32 (1978), as CUTEst's CHNROSNB tabulates them.
_TOINT_COEFFICIENTS = (
    1.25, 1.40, 2.40, 1.40, 1.75, 1.20, 2.25, 1.20, 1.00, 1.10,
    1.50, 1.60, 1.25, 1.25, 1.20, 1.20, 1.40, 0.50, 0.50, 1.25,
    1.80, 0.75, 1.25, 1.40, 1.60, 2.00, 1.00, 1.60, 1.25, 2.75,
    1.25, 1.25, 1.25, 3.00, 1.50, 2.00, 1.25, 1.40, 1.80, 1.50,
    2.20, 1.40, 1.50, 1.25, 2.00, 1.50, 1.25, 1.40, 0.60, 1.50,
)  # fmt: skip

_CUBES = Sizes(20**3, power=3)


@objective(DI_SERAFINO, replace(DENSE, default=50))
def nqp1(space: Space) -> Smooth:
    """Fletcher and Powell's |A sin(x) + B cos(x) - b|^2, with dense random integer matrices."""
    xp, n = space.xp, space.n
    host_A, host_B = space.rng.integers(-99, 100, (2, n, n))
    solution, displacement = space.rng.uniform(-np.pi, np.pi, (2, n))
    A, B = space.array(host_A), space.array(host_B)
    b = space.array(host_A @ np.sin(solution) + host_B @ np.cos(solution))

    def expand(x: Array) -> tuple[Array, Array, Array]:
        sine, cosine = xp.sin(x), xp.cos(x)
        return sine, cosine, A @ sine + B @ cosine - b

    def evaluate(x: Array) -> Stages:
        sine, cosine, r = expand(x)
        yield r
        yield cosine * (r @ A) - sine * (r @ B)

    def hessp(x: Array, v: Array) -> Array:
        sine, cosine, r = expand(x)
        change = A @ (cosine * v) - B @ (sine * v)
        gauss_newton = cosine * (change @ A) - sine * (change @ B)
        return 2 * (gauss_newton - (sine * (r @ A) + cosine * (r @ B)) * v)

    start = space.array(solution + 0.1 * displacement)
    return SumOfSquares(evaluate, hessp=hessp, x0=start, x_min=space.array(solution), f_min=0.0)


@objective(DI_SERAFINO, AT_LEAST_TWO)
def nqp3(space: Space) -> Smooth:
    """Toint's chained Rosenbrock function, whose valleys differ in depth."""
    depths = 4 * space.tile(*_TOINT_COEFFICIENTS)[1:]

    def evaluate(x: Array) -> Stages:
        a, b = x[:-1], x[1:]
        valley, offset = a - b * b, b - 1
        wall = depths * valley
        yield valley @ wall + offset @ offset  # the paper's minus sign is a misprint
        yield 2 * space.overlap(wall, offset - 2 * b * wall)

    def hessp(x: Array, v: Array) -> Array:
        a, b, da, db = x[:-1], x[1:], v[:-1], v[1:]
        wall, change = depths * (a - b * b), depths * (da - 2 * b * db)
        return 2 * space.overlap(change, db - 2 * (db * wall + b * change))

    return Smooth(evaluate, hessp=hessp, x0=space.tile(0), x_min=space.tile(1), f_min=0.0)


def _laplace2(space: Space, sharpness: float, centre: tuple[float, float, float]) -> Smooth:
    """x.Ax/2 - b.x + h^2 sum(x^4)/4, with the b that makes a Gaussian peak the minimiser."""
    h, coordinates = space.mesh(3)
    A = Laplacian(space.grid_shape(3))
    profiles = (
        t * (t - 1) * np.exp(-np.square(sharpness * (t - middle)) / 2)
        for t, middle in zip(coordinates, centre, strict=True)
    )
    solution = np.ravel(math.prod(profiles))
    linear, cubic = A @ solution, h * h * solution * solution * solution
    b = space.array(linear + cubic)

    def evaluate(x: Array) -> Stages:
        product, square = A @ x, x * x
        yield x @ product / 2 - b @ x + h * h / 4 * (square @ square)
        yield h * h * square * x + product - b

    x0 = space.array(space.rng.uniform(0, 1, space.n))
    f_min = float(-solution @ (linear / 2 + 3 * cubic / 4))
    return Smooth(evaluate, x0=x0, x_min=space.array(solution), f_min=f_min)


@objective(DI_SERAFINO, _CUBES)
def nqp4a(space: Space) -> Smooth:
    """Fletcher's Laplace2: a 3-D Laplacian plus a quartic, solved by a central peak."""
    return _laplace2(space, 20, (0.5, 0.5, 0.5))


@objective(DI_SERAFINO, _CUBES)
def nqp4b(space: Space) -> Smooth:
    """Fletcher's Laplace2: a 3-D Laplacian plus a quartic, solved by a sharp off-centre peak."""
    return _laplace2(space, 50, (0.4, 0.7, 0.5))
