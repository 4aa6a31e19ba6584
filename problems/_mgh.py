"""The sums of squares of Moré, Garbow and Hillstrom that Dai and Yuan test, by their numbers."""

import math

import numpy as np

from stepsizes.operators._arrays import Array
from stepsizes.problems._base import Smooth, Stages, SumOfSquares
from stepsizes.problems._catalogue import AT_LEAST_TWO, EVEN, Sizes, exactly, objective
from stepsizes.problems._citations import MGH
from stepsizes.problems._space import Space

_PENALTY_WEIGHT = 1e-5


@objective(MGH, exactly(3))
def mgh11(space: Space) -> Smooth:
    """The Gulf research and development function, with 99 residuals."""
    levels = np.arange(1, 100) / 100
    xp, t, y = space.xp, space.array(levels), space.array(25 + (-50 * np.log(levels)) ** (2 / 3))

    def evaluate(x: Array) -> Stages:
        gap = y - x[1]
        log_gap = xp.log(xp.abs(gap))
        exponent = xp.exp(x[2] * log_gap) / x[0]
        model = xp.exp(-exponent)
        r = model - t
        yield r
        common = r * model * exponent
        yield xp.stack([xp.sum(common) / x[0], x[2] * xp.sum(common / gap), -(common @ log_gap)])

    x0, x_min = space.array([5, 2.5, 0.15]), space.array([50, 25, 1.5])
    return SumOfSquares(evaluate, x0=x0, x_min=x_min, f_min=0.0)


@objective(MGH, exactly(4))
def mgh14(space: Space) -> Smooth:
    """Wood's function: two coupled Rosenbrock valleys."""
    depths = space.array([100, 90])
    coupling = space.array([[10.1, 9.9], [9.9, 10.1]])

    def evaluate(x: Array) -> Stages:
        a, b = x[::2], x[1::2]
        valley = b - a * a
        wall, pull = depths * valley, coupling @ (b - 1)
        yield valley @ wall + (a - 1) @ (a - 1) + (b - 1) @ pull
        yield 2 * space.interleave(a - 1 - 2 * a * wall, wall + pull)

    return Smooth(evaluate, x0=space.tile(-3, -1), x_min=space.tile(1), f_min=0.0)


@objective(MGH, exactly(6))
def mgh18(space: Space) -> Smooth:
    """Biggs EXP6: three exponentials fitted to 13 points, with a stationary value of 5.66e-3."""
    times = np.arange(1, 14) / 10
    xp, t = space.xp, space.array(times)
    y = space.array(np.exp(-times) - 5 * np.exp(-10 * times) + 3 * np.exp(-4 * times))

    def evaluate(x: Array) -> Stages:
        u, v, w = xp.exp(-t * x[0]), -xp.exp(-t * x[1]), xp.exp(-t * x[4])
        r = x[2] * u + x[3] * v + x[5] * w - y
        yield r
        yield xp.stack([-t * x[2] * u, -t * x[3] * v, u, v, -t * x[5] * w, w]) @ r

    x0, x_min = space.starting_with(1, 2, rest=1), space.array([1, 10, 1, 5, 4, 3])
    return SumOfSquares(evaluate, x0=x0, x_min=x_min, f_min=0.0)


@objective(MGH, EVEN)
def mgh21(space: Space) -> Smooth:
    """Extended Rosenbrock: the curved valley on each pair of variables."""

    def evaluate(x: Array) -> Stages:
        a, b = x[::2], x[1::2]
        valley, offset = b - a * a, a - 1
        yield 100 * (valley @ valley) + offset @ offset
        yield space.interleave(2 * offset - 400 * a * valley, 200 * valley)

    return Smooth(evaluate, x0=space.tile(-1.2, 1), x_min=space.tile(1), f_min=0.0)


@objective(MGH, Sizes(least=4, multiple=4))
def mgh22(space: Space) -> Smooth:
    """Extended Powell: a quartic on each four variables, with a singular Hessian at the minimum."""

    def evaluate(x: Array) -> Stages:
        a, b, c, d = x[::4], x[1::4], x[2::4], x[3::4]
        p, q, r, s = a + 10 * b, c - d, b - 2 * c, a - d
        r_squared, s_squared = r * r, s * s
        yield p @ p + 5 * (q @ q) + r_squared @ r_squared + 10 * (s_squared @ s_squared)
        dp, dq, dr, ds = 2 * p, 10 * q, 4 * r_squared * r, 40 * s_squared * s
        yield space.interleave(dp + ds, 10 * dp + dr, dq - 2 * dr, -dq - ds)

    return Smooth(evaluate, x0=space.tile(3, -1, 0, 1), x_min=space.tile(0), f_min=0.0)


@objective(MGH, aliases=("penalty1",))
def mgh23(space: Space) -> Smooth:
    """Penalty function I: a weak pull towards ones, held to the sphere of radius 1/2."""

    def evaluate(x: Array) -> Stages:
        offset, excess = x - 1, x @ x - 0.25
        yield _PENALTY_WEIGHT * (offset @ offset) + excess * excess
        yield 2 * _PENALTY_WEIGHT * offset + 4 * excess * x

    return Smooth(evaluate, x0=space.array(space.index))


# The data grow like exp(n/10), and their squares overflow double precision a little above 3500.
@objective(MGH, Sizes(20, least=2, most=3500), aliases=("penalty2",))
def mgh24(space: Space) -> Smooth:
    """Penalty function II: weak exponential terms, held to an ellipsoid."""
    growth = np.exp(space.index / 10)
    targets, weights = space.array(growth[:-1] + growth[1:]), space.array(space.index[::-1])
    first = space.starting_with(1)

    def evaluate(x: Array) -> Stages:
        exponentials, weighted = space.xp.exp(x / 10), weights * x
        pairs = exponentials[:-1] + exponentials[1:] - targets
        singles = exponentials[1:] - math.exp(-0.1)
        offset, excess = x[0] - 0.2, x @ weighted - 1
        weak = _PENALTY_WEIGHT * (pairs @ pairs + singles @ singles)
        yield offset * offset + weak + excess * excess
        weak_slope = _PENALTY_WEIGHT / 5 * exponentials * space.overlap(pairs, pairs + singles)
        yield 2 * offset * first + weak_slope + 4 * excess * weighted

    return Smooth(evaluate, x0=space.tile(0.5))


@objective(MGH)
def mgh25(space: Space) -> Smooth:
    """The variably dimensioned function: a round bowl with one very steep quartic direction."""
    i = space.array(space.index)

    def evaluate(x: Array) -> Stages:
        offset = x - 1
        moment = i @ offset
        square = moment * moment
        yield offset @ offset + square * (1 + square)
        yield 2 * offset + moment * (2 + 4 * square) * i

    start = space.array(1 - space.index / space.n)
    return Smooth(evaluate, x0=start, x_min=space.tile(1), f_min=0.0)


@objective(MGH, aliases=("ext_trigonometric",))
def mgh26(space: Space) -> SumOfSquares:
    """The trigonometric function, which has many local minima."""
    xp, i = space.xp, space.array(space.index)

    def evaluate(x: Array) -> Stages:
        # This is 1 - cos(x), without the cancellation that would swamp it at the start, 1/n.
        versine, sine = 2 * xp.square(xp.sin(x / 2)), xp.sin(x)
        r = xp.sum(versine) + i * versine - sine
        yield r
        yield xp.sum(r) * sine + (i * sine + versine - 1) * r

    return SumOfSquares(evaluate, x0=space.tile(1 / space.n), x_min=space.tile(0), f_min=0.0)


@objective(MGH, Sizes(20))
def mgh28(space: Space) -> SumOfSquares:
    """The discrete boundary-value function, from u'' = (u + t + 1)^3 / 2."""
    h, (t,) = space.mesh(1)
    lift = space.array(t + 1)

    def second_difference(v: Array) -> Array:
        left, right = space.shifted(v, -1, 1)
        return 2 * v - left - right

    def evaluate(x: Array) -> Stages:
        lifted = x + lift
        scaled_square = h * h / 2 * lifted * lifted
        r = second_difference(x) + scaled_square * lifted
        yield r
        yield second_difference(r) + 3 * scaled_square * r

    return SumOfSquares(evaluate, x0=space.array(t * (t - 1)), f_min=0.0)


@objective(MGH, AT_LEAST_TWO, aliases=("broyden_tridiagonal",))
def mgh30(space: Space) -> SumOfSquares:
    """Broyden's tridiagonal function."""

    def evaluate(x: Array) -> Stages:
        left, right = space.shifted(x, -1, 1)
        r = (3 - 2 * x) * x - left - 2 * right + 1
        yield r
        left, right = space.shifted(r, -1, 1)
        yield (3 - 4 * x) * r - 2 * left - right

    return SumOfSquares(evaluate, x0=space.tile(-1), f_min=0.0)


@objective(MGH)
def mgh31(space: Space) -> SumOfSquares:
    """Broyden's banded function, which couples each variable to five before and one after."""
    band = (-5, -4, -3, -2, -1, 1)

    def evaluate(x: Array) -> Stages:
        square = x * x
        r = x * (2 + 5 * square) + 1 - sum(space.shifted(x + square, *band))
        yield r
        yield (2 + 15 * square) * r - (1 + 2 * x) * sum(space.shifted(r, *(-k for k in band)))

    return SumOfSquares(evaluate, x0=space.tile(-1), f_min=0.0)
