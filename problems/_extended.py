"""Andrei's extended functions: a function of (a, b), summed over disjoint pairs of variables."""

import math

from stepsizes.operators._arrays import Array
from stepsizes.problems._base import Smooth, Stages
from stepsizes.problems._catalogue import EVEN, objective
from stepsizes.problems._citations import ANDREI
from stepsizes.problems._space import Space


@objective(ANDREI, EVEN)
def ext_himmelblau(space: Space) -> Smooth:
    """Himmelblau's function, which has four global minima, on each pair of variables."""

    def evaluate(x: Array) -> Stages:
        a, b = x[::2], x[1::2]
        r, s = a * a + b - 11, a + b * b - 7
        yield r @ r + s @ s
        yield space.interleave(4 * a * r + 2 * s, 2 * r + 4 * b * s)

    return Smooth(evaluate, x0=space.tile(1), x_min=space.tile(3, 2), f_min=0.0)


@objective(ANDREI, EVEN)
def ext_three_exp(space: Space) -> Smooth:
    """A convex sum of three exponentials on each pair of variables."""
    xp = space.xp

    def evaluate(x: Array) -> Stages:
        a, b = x[::2], x[1::2]
        up, down, back = xp.exp(a + 3 * b - 0.1), xp.exp(a - 3 * b - 0.1), xp.exp(-0.1 - a)
        forth = up + down
        yield xp.sum(forth + back)
        yield space.interleave(forth - back, 3 * (up - down))

    x_min, f_min = space.tile(-math.log(2) / 2, 0), space.n * math.sqrt(2) * math.exp(-0.1)
    return Smooth(evaluate, x0=space.tile(0.1), x_min=x_min, f_min=f_min)


@objective(ANDREI, EVEN)
def ext_bd1(space: Space) -> Smooth:
    """Block diagonal 1: where a circle meets an exponential, on each pair of variables."""

    def evaluate(x: Array) -> Stages:
        a, b = x[::2], x[1::2]
        exponential = space.xp.exp(a - 1)
        r, s = a * a + b * b - 2, exponential - b
        yield r @ r + s @ s
        yield space.interleave(4 * a * r + 2 * exponential * s, 4 * b * r - 2 * s)

    return Smooth(evaluate, x0=space.tile(0.1), x_min=space.tile(1), f_min=0.0)


@objective(ANDREI, EVEN)
def ext_psc1(space: Space) -> Smooth:
    """(a^2 + ab + b^2)^2 + sin(a)^2 + cos(b)^2 on each pair of variables."""
    xp = space.xp

    def evaluate(x: Array) -> Stages:
        a, b = x[::2], x[1::2]
        form, sine, cosine = a * (a + b) + b * b, xp.sin(a), xp.cos(b)
        yield form @ form + sine @ sine + cosine @ cosine
        by_a, by_b = 2 * form * (2 * a + b) + xp.sin(2 * a), 2 * form * (a + 2 * b) - xp.sin(2 * b)
        yield space.interleave(by_a, by_b)

    return Smooth(evaluate, x0=space.tile(3, 0.1))


@objective(ANDREI, EVEN)
def ext_beale(space: Space) -> Smooth:
    """Beale's function on each pair of variables."""

    def evaluate(x: Array) -> Stages:
        a, b = x[::2], x[1::2]
        square = b * b
        u, v, w = b - 1, square - 1, square * b - 1
        r, s, t = 1.5 + a * u, 2.25 + a * v, 2.625 + a * w
        yield r @ r + s @ s + t @ t
        yield 2 * space.interleave(r * u + s * v + t * w, a * (r + 2 * b * s + 3 * square * t))

    return Smooth(evaluate, x0=space.tile(1, 0.8), x_min=space.tile(3, 0.5), f_min=0.0)
