"""Andrei's functions that couple neighbours (a, b), or all the variables through their sums."""

import numpy as np

from stepsizes.operators._arrays import Array
from stepsizes.problems._base import Smooth, Stages, SumOfSquares
from stepsizes.problems._catalogue import AT_LEAST_TWO, Sizes, objective
from stepsizes.problems._citations import ANDREI
from stepsizes.problems._space import HostArray, Space


@objective(ANDREI, AT_LEAST_TWO)
def gen_rosenbrock(space: Space) -> Smooth:
    """Rosenbrock's valley between each variable and the next."""

    def evaluate(x: Array) -> Stages:
        a, b = x[:-1], x[1:]
        valley, offset = b - a * a, a - 1
        yield 100 * (valley @ valley) + offset @ offset
        yield space.overlap(2 * offset - 400 * a * valley, 200 * valley)

    return Smooth(evaluate, x0=space.tile(-1.2, 1), x_min=space.tile(1), f_min=0.0)


@objective(ANDREI, AT_LEAST_TWO)
def gen_psc1(space: Space) -> Smooth:
    """(a^2 + ab + b^2)^2 + 1 over neighbours; the Hessian vanishes at the minimum."""
    constant = space.n - 1.0  # published as a sum of sin(a)^2 + cos(a)^2

    def evaluate(x: Array) -> Stages:
        a, b = x[:-1], x[1:]
        total = a + b
        form = a * total + b * b
        yield form @ form + constant
        yield 2 * space.overlap(form * (total + a), form * (total + b))

    return Smooth(evaluate, x0=space.tile(3, 0.1), x_min=space.tile(0), f_min=constant)


@objective(ANDREI, AT_LEAST_TWO)
def gen_tridiagonal1(space: Space) -> Smooth:
    """(a + b - 3)^2 + (a - b + 1)^4 over neighbours."""

    def evaluate(x: Array) -> Stages:
        a, b = x[:-1], x[1:]
        r, s = a + b - 3, a - b + 1
        square = s * s
        yield r @ r + square @ square
        even, odd = 2 * r, 4 * square * s
        yield space.overlap(even + odd, even - odd)

    return Smooth(evaluate, x0=space.tile(2))


@objective(ANDREI, AT_LEAST_TWO)
def gen_tridiagonal2(space: Space) -> Smooth:
    """Squared cubic residuals with a tridiagonal Jacobian and several local minima."""

    def evaluate(x: Array) -> Stages:
        left, right = space.shifted(x, -1, 1)
        r = (5 - x * (3 + x)) * x - left - 3 * right + 1
        yield r
        left, right = space.shifted(r, -1, 1)
        yield (5 - 3 * x * (2 + x)) * r - 3 * left - right

    return SumOfSquares(evaluate, x0=space.tile(-1), f_min=0.0)


@objective(ANDREI, AT_LEAST_TWO)
def ext_tridiagonal2(space: Space) -> Smooth:
    """(ab - 1)^2 + (a + 1)(b + 1)/10 over neighbours; a local minimum lies near the start."""

    def evaluate(x: Array) -> Stages:
        a, b = x[:-1], x[1:]
        r, raised = a * b - 1, x + 1
        yield r @ r + 0.1 * (raised[:-1] @ raised[1:])
        slope = 2 * r + 0.1
        yield space.overlap(slope * b + 0.1, slope * a + 0.1)

    return Smooth(evaluate, x0=space.tile(1))


def _diagonal_plus_rank_one(space: Space, diagonal: HostArray, direction: HostArray) -> Smooth:
    weights, u = space.array(diagonal), space.array(direction)

    def evaluate(x: Array) -> Stages:
        weighted, along = weights * x, u @ x
        yield x @ weighted + along * along
        yield 2 * (weighted + along * u)

    return Smooth(evaluate, x0=space.tile(0.5), x_min=space.tile(0), f_min=0.0)


@objective(ANDREI)
def quad_diag_perturbed(space: Space) -> Smooth:
    """The squared sum of the variables, plus the sum of i x_i^2 / 100."""
    return _diagonal_plus_rank_one(space, space.index / 100, np.ones(space.n))


@objective(ANDREI)
def perturbed_quadratic(space: Space) -> Smooth:
    """The sum of i x_i^2, plus a hundredth of the squared sum of the variables."""
    return _diagonal_plus_rank_one(space, space.index, np.full(space.n, 0.1))


@objective(ANDREI, AT_LEAST_TWO)
def almost_perturbed_quadratic(space: Space) -> Smooth:
    """The sum of i x_i^2, plus (x_1 + x_n)^2 / 100."""
    return _diagonal_plus_rank_one(space, space.index, np.isin(space.index, (1, space.n)) / 10)


@objective(ANDREI, Sizes(least=3))
def tridiag_perturbed_quadratic(space: Space) -> Smooth:
    """The sum of i x_i^2 for i < n, plus the squared sum of every three neighbours."""
    weights = space.array(np.append(space.index[:-1], 0))

    def add_triples(v: Array) -> Array:
        return v[:-2] + v[1:-1] + v[2:]

    def evaluate(x: Array) -> Stages:
        weighted, triples = weights * x, add_triples(x)
        yield x @ weighted + triples @ triples
        yield 2 * (weighted + add_triples(space.pad(triples, 2, 2)))

    return Smooth(evaluate, x0=space.tile(0.5), x_min=space.tile(0), f_min=0.0)


@objective(ANDREI, AT_LEAST_TWO)
def full_hessian_fh1(space: Space) -> Smooth:
    """A quartic in the partial sums of the variables, with a dense, singular Hessian."""
    xp, first, weights = space.xp, space.starting_with(1), space.starting_with(0, rest=2)

    def evaluate(x: Array) -> Stages:
        sums = xp.cumulative_sum(x)
        weighted = weights * sums
        r = x[0] - 3 - weighted * sums
        yield r
        yield xp.sum(r) * first - 2 * space.suffix_sums(weighted * r)

    return SumOfSquares(evaluate, x0=space.tile(0.01), x_min=space.starting_with(3, -3), f_min=0.0)


@objective(ANDREI, AT_LEAST_TWO)
def full_hessian_fh2(space: Space) -> Smooth:
    """A quadratic in the partial sums of the variables, with a dense Hessian."""
    targets = space.starting_with(5, rest=1)

    def evaluate(x: Array) -> Stages:
        r = space.xp.cumulative_sum(x) - targets
        yield r
        yield space.suffix_sums(r)

    return SumOfSquares(evaluate, x0=space.tile(0.01), x_min=space.starting_with(5, -4), f_min=0.0)
