"""Stacks, marginal variances and least squares, each beside what it should keep up with."""

from functools import partial

import numpy as np

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.timing import Contest, by_name, solves


def stack(count=3000, n=32):
    roots, b = cases.noise(count, n, 2 * n), cases.noise(count, n)
    theirs = partial(np.linalg.solve, A := roots @ roots.mT, b[..., None])
    is_right = partial(np.allclose, theirs()[..., 0])
    return Contest(lambda: ss.solve(A, b).x, lambda: theirs()[..., 0], is_right, "NumPy")


def variances(side=400):
    factorise = partial(ss.operators.Cholesky, cases.variable_diffusion(side, side))
    return Contest(factorise().selected_inverse, factorise, lambda _: True, "factorising")


def fixed_effects(workers=240_000):
    normal = ss.operators.NormalEquations(X := cases.fixed_effects(workers))
    gram, b = cases.tidy(X.T @ X), normal.rhs(cases.noise(X.shape[0]))
    runs = (partial(ss.solve, A, b, rtol=1e-8) for A in (normal, gram))
    return Contest(*runs, solves(gram, b, 1e-8), "on the product")


CONTESTS = by_name(stack, variances, fixed_effects)
