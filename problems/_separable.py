"""Sums of functions of one variable each. In the summaries, i counts from 1."""

import math

import numpy as np

from stepsizes.operators._arrays import Array
from stepsizes.problems._base import Smooth, Stages
from stepsizes.problems._catalogue import EVEN, objective
from stepsizes.problems._citations import ANDREI, RAYDAN
from stepsizes.problems._space import HostArray, Space


def _tilted_exponentials(space: Space, slopes: HostArray, x0: Array) -> Smooth:
    xp, tilt = space.xp, space.array(slopes)

    def evaluate(x: Array) -> Stages:
        exponentials = xp.exp(x)
        yield xp.sum(exponentials) - tilt @ x
        yield exponentials - tilt

    solution = np.log(slopes)
    f_min = float(slopes @ (1 - solution))
    return Smooth(evaluate, x0=x0, x_min=space.array(solution), f_min=f_min)


@objective(RAYDAN)
def strictly_convex1(space: Space) -> Smooth:
    """The sum of exp(x_i) - x_i, from x_i = i/n."""
    return _tilted_exponentials(space, np.ones(space.n), space.array(space.index / space.n))


@objective(ANDREI)
def raydan2(space: Space) -> Smooth:
    """The sum of exp(x_i) - x_i, from ones."""
    return _tilted_exponentials(space, np.ones(space.n), space.tile(1))


@objective(ANDREI)
def diagonal1(space: Space) -> Smooth:
    """The sum of exp(x_i) - i x_i."""
    return _tilted_exponentials(space, space.index, space.tile(1 / space.n))


@objective(ANDREI)
def diagonal2(space: Space) -> Smooth:
    """The sum of exp(x_i) - x_i / i."""
    return _tilted_exponentials(space, 1 / space.index, space.array(1 / space.index))


@objective(ANDREI)
def hager(space: Space) -> Smooth:
    """The sum of exp(x_i) - sqrt(i) x_i."""
    return _tilted_exponentials(space, np.sqrt(space.index), space.tile(1))


@objective(RAYDAN, aliases=("raydan1", "nqp2"))
def strictly_convex2(space: Space) -> Smooth:
    """The sum of (exp(x_i) - x_i) i/10."""
    xp, weights = space.xp, space.array(space.index / 10)

    def evaluate(x: Array) -> Stages:
        exponentials = xp.exp(x)
        yield weights @ (exponentials - x)
        yield weights * (exponentials - 1)

    def hessp(x: Array, v: Array) -> Array:
        return weights * xp.exp(x) * v

    f_min = space.n * (space.n + 1) / 20
    return Smooth(evaluate, hessp=hessp, x0=space.tile(1), x_min=space.tile(0), f_min=f_min)


@objective(ANDREI)
def diagonal3(space: Space) -> Smooth:
    """The sum of exp(x_i) - i sin(x_i), which has local minima but no global one."""
    xp, i = space.xp, space.array(space.index)

    def evaluate(x: Array) -> Stages:
        exponentials = xp.exp(x)
        yield xp.sum(exponentials) - i @ xp.sin(x)
        yield exponentials - i * xp.cos(x)

    return Smooth(evaluate, x0=space.tile(1))


@objective(ANDREI, EVEN)
def diagonal4(space: Space) -> Smooth:
    """A diagonal quadratic whose only eigenvalues are 1 and 100."""
    weights = space.tile(1, 100)

    def evaluate(x: Array) -> Stages:
        gradient = weights * x
        yield x @ gradient / 2
        yield gradient

    return Smooth(evaluate, x0=space.tile(1), x_min=space.tile(0), f_min=0.0)


@objective(ANDREI)
def diagonal5(space: Space) -> Smooth:
    """The sum of log(exp(x_i) + exp(-x_i))."""
    xp = space.xp

    def evaluate(x: Array) -> Stages:
        yield xp.sum(xp.logaddexp(x, -x))
        yield xp.tanh(x)

    return Smooth(evaluate, x0=space.tile(1.1), x_min=space.tile(0), f_min=space.n * math.log(2))


@objective(ANDREI)
def quadratic_qf1(space: Space) -> Smooth:
    """Half the sum of i x_i^2, less x_n."""
    n, i, last = space.n, space.array(space.index), space.array(space.index == space.n)

    def evaluate(x: Array) -> Stages:
        weighted = i * x
        yield x @ weighted / 2 - x[-1]
        yield weighted - last

    return Smooth(evaluate, x0=space.tile(1), x_min=last / n, f_min=-1 / (2 * n))


@objective(ANDREI)
def quadratic_qf2(space: Space) -> Smooth:
    """Half the sum of i (x_i^2 - 1)^2, less x_n."""
    i, last = space.array(space.index), space.array(space.index == space.n)

    def evaluate(x: Array) -> Stages:
        excess = x * x - 1
        weighted = i * excess
        yield excess @ weighted / 2 - x[-1]
        yield 2 * weighted * x - last

    return Smooth(evaluate, x0=space.tile(0.5))
