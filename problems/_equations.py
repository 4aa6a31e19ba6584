"""Square nonlinear systems, for solvers that use no Jacobian. In the summaries, i counts from 1."""

import numpy as np

from stepsizes.operators import Laplacian
from stepsizes.operators._arrays import Array
from stepsizes.problems._base import System
from stepsizes.problems._catalogue import AT_LEAST_TWO, DENSE, Sizes, equations
from stepsizes.problems._citations import KELLEY, LA_CRUZ, MGH, SYNTHETIC
from stepsizes.problems._mgh import mgh28, mgh30, mgh31
from stepsizes.problems._separable import strictly_convex1, strictly_convex2
from stepsizes.problems._space import Space

# On a single point, Bratu's equation has no solution.
_SQUARES = Sizes(31**2, least=2**2, power=2)


@equations(LA_CRUZ, Sizes(1000, least=2))
def eq_exponential1(space: Space) -> System:
    """Exponential function 1: i (exp(x_i - 1) - x_i), with a singular Jacobian at the root."""
    n, i, after_first = space.n, space.array(space.index), space.starting_with(0, rest=1)

    def residual(x: Array) -> Array:
        offset = x - 1
        return i * (space.xp.expm1(offset) - after_first * offset)

    return System(residual, x0=space.tile(n / (n - 1)), x_min=space.tile(1))


@equations(LA_CRUZ, Sizes(500, least=2))
def eq_exponential2(space: Space) -> System:
    """Exponential function 2: (exp(x_i) + x_{i-1} - 1) i/10, with a bidiagonal Jacobian."""
    weights = space.array(np.append(1, space.index[1:] / 10))

    def residual(x: Array) -> Array:
        return weights * (space.xp.expm1(x) + space.pad(x[:-1], 1, 0))

    return System(residual, x0=space.tile(1 / space.n**2), x_min=space.tile(0))


@equations(LA_CRUZ)
def eq_logarithmic(space: Space) -> System:
    """The logarithmic function log(1 + x_i) - x_i / n, which is undefined below -1."""
    return System(lambda x: space.xp.log1p(x) - x / space.n, x0=space.tile(1), x_min=space.tile(0))


@equations(LA_CRUZ, AT_LEAST_TWO)
def eq_singular(space: Space) -> System:
    """The singular function: cubics whose whole Jacobian vanishes at the root."""
    thirds, after_first = space.array(space.index / 3), space.starting_with(0, rest=0.5)

    def residual(x: Array) -> Array:
        square = x * x
        return (thirds * x - after_first) * square + space.pad(square[1:] / 2, 0, 1)

    return System(residual, x0=space.tile(1), x_min=space.tile(0))


@equations(LA_CRUZ, AT_LEAST_TWO)
def eq_trigexp(space: Space) -> System:
    """Trigexp: cubic, trigonometric and exponential terms with a tridiagonal Jacobian."""
    xp = space.xp

    def residual(x: Array) -> Array:
        a, b = x[:-1], x[1:]
        gap = a - b
        of_first = 3 * a * a * a + 2 * b - 5 + xp.sin(gap) * xp.sin(a + b)
        return space.overlap(of_first, 4 * b - a * xp.exp(gap) - 3)

    return System(residual, x0=space.tile(0), x_min=space.tile(1))


@equations(LA_CRUZ, DENSE)
def eq_chandrasekhar(space: Space) -> System:
    """Chandrasekhar's H-equation of radiative transfer, with albedo 0.9 and a dense Jacobian."""
    nodes = (space.index - 0.5) / space.n
    kernel = space.array(0.9 / (2 * space.n) * nodes[:, None] / (nodes[:, None] + nodes))
    return System(lambda x: x - 1 / (1 - kernel @ x), x0=space.tile(1))


@equations(LA_CRUZ)
def eq_strictly_convex1(space: Space) -> System:
    """The gradient of strictly_convex1: exp(x_i) - 1."""
    potential = strictly_convex1(space)
    return System(potential.jac, x0=potential.x0, x_min=potential.x_min)


@equations(LA_CRUZ)
def eq_strictly_convex2(space: Space) -> System:
    """The gradient of strictly_convex2: (exp(x_i) - 1) i/10."""
    potential = strictly_convex2(space)
    return System(potential.jac, x0=potential.x0, x_min=potential.x_min)


@equations(MGH, Sizes(20))
def eq_boundary_value(space: Space) -> System:
    """Finite differences for u'' = (u + t + 1)^3 / 2: the residuals of mgh28."""
    return mgh28(space).as_system()


@equations(MGH, AT_LEAST_TWO)
def eq_broyden_tridiagonal(space: Space) -> System:
    """Broyden's nonsymmetric tridiagonal system: the residuals of mgh30."""
    return mgh30(space).as_system()


@equations(MGH)
def eq_broyden_banded(space: Space) -> System:
    """Broyden's nonsymmetric banded system: the residuals of mgh31."""
    return mgh31(space).as_system()


@equations(SYNTHETIC, _SQUARES)
def eq_bratu(space: Space) -> System:
    """Bratu's equation -lap(u) = 6 exp(u) on the unit square, times h^2."""
    h, _ = space.mesh(2)
    A = Laplacian(space.grid_shape(2))
    return System(lambda x: A @ x - 6 * h * h * space.xp.exp(x), x0=space.tile(0))


@equations(KELLEY, _SQUARES)
def eq_convection_diffusion(space: Space) -> System:
    """The nonsymmetric -lap(u) + 20 u (u_s + u_t) = f on the unit square, times h^2."""
    h, (s, t) = space.mesh(2)
    shape = space.grid_shape(2)
    A = Laplacian(shape)

    def left_side(backend: Space, x: Array) -> Array:
        u = backend.xp.reshape(x, shape)
        along_s = backend.overlap(u[1:, :], -u[:-1, :], axis=0)
        along_t = backend.overlap(u[:, 1:], -u[:, :-1], axis=1)
        return A @ x + 10 * h * x * backend.xp.reshape(along_s + along_t, (-1,))

    solution = np.ravel(10 * s * t * (1 - s) * (1 - t) * np.exp(s**4.5))
    source = space.array(left_side(space.host, solution))
    x0, x_min = space.tile(0), space.array(solution)
    return System(lambda x: left_side(space, x) - source, x0=x0, x_min=x_min)
