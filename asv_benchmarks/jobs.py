"""Minimisations that people run: scikit-learn's fits on its own data, and clusters of atoms.

A fit's objective, start and bounds are those that the estimator hands to L-BFGS-B.
"""

from functools import partial
from unittest import mock

import numpy as np
from scipy import optimize
from sklearn import datasets, gaussian_process, linear_model, neural_network, preprocessing

from asv_benchmarks.energies import Energy


class _Caught(Exception):
    pass


def job_of(estimator, X, y):
    def catch(fun, x0, args=(), bounds=None, **_):
        box = None if bounds is None else optimize.Bounds(*np.array(bounds, float).T)
        raise _Caught(Energy(lambda x: fun(x, *args), np.array(x0), bounds=box))

    try:
        with mock.patch("scipy.optimize.minimize", catch):
            estimator.fit(X, y)
    except _Caught as caught:
        return caught.args[0]
    raise AssertionError(f"{estimator} did not call scipy.optimize.minimize")


def data(name, standardised):
    options = {"scaled": False} if name == "diabetes" else {}
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    return preprocessing.scale(X) if standardised else X, y


def fit(estimator, name, standardised, **settings):
    return [job_of(estimator(**settings), *data(name, standardised))]


def regression(name, standardised):
    kind = linear_model.PoissonRegressor if name == "diabetes" else linear_model.LogisticRegression
    return fit(kind, name, standardised)


def process():
    (X, y), kernels = data("diabetes", standardised=True), gaussian_process.kernels
    kernel = kernels.ConstantKernel() * kernels.RBF(np.ones(10)) + kernels.WhiteKernel()
    estimator = gaussian_process.GaussianProcessRegressor(kernel, normalize_y=True)
    return [job_of(estimator, X[:150], y[:150])]


def lennard_jones(x):
    atoms = x.reshape(-1, 3)
    apart = atoms[:, None] - atoms
    squares = np.einsum("ijk,ijk->ij", apart, apart)
    np.fill_diagonal(squares, np.inf)
    sixth = squares**-3
    pulls = (24 * sixth - 48 * sixth**2) / squares
    return 2 * (sixth**2 - sixth).sum(), np.einsum("ij,ijk->ik", pulls, apart).ravel()


def clusters(atoms, starts):
    """Each start is a cubic lattice, shaken."""
    side = int(np.ceil(atoms ** (1 / 3)))
    lattice = 1.1 * np.indices((side,) * 3).reshape(3, -1).T[:atoms]
    shakes = np.random.default_rng(atoms).uniform(-0.2, 0.2, (starts, atoms, 3))
    return [Energy(lennard_jones, (lattice + shake).ravel()) for shake in shakes]


def huber():
    return [job_of(linear_model.HuberRegressor(), *datasets.load_diabetes(return_X_y=True))]


REGRESSIONS = {
    f"{name}, {form}": partial(regression, name, form != "raw")
    for name in ("digits", "breast_cancer", "wine", "diabetes")
    for form in ("raw", "standardised")
}
OTHERS = {
    "Gaussian process, bounded": process,
    "Huber, bounded": huber,
    "38 atoms, 20 starts": partial(clusters, 38, 20),
}


# The jobs below were written after all tuning but that of when the diagonal is used.


def network(name, width):
    settings = {"solver": "lbfgs", "alpha": 1, "random_state": 0, "activation": "tanh"}
    return fit(neural_network.MLPClassifier, name, True, hidden_layer_sizes=width, **settings)


def calibration():
    """A sum of three decays, fitted to noisy counts under bounds."""
    t = np.linspace(0, 10, 200)
    counts = np.random.default_rng(0).poisson(np.exp(-np.outer(t, [3, 0.7, 0.1])) @ [900, 300, 60])

    def evaluate(x):
        decays = np.exp(-np.outer(t, x[3:]))
        model = decays @ x[:3]
        misfit = 1 - counts / model
        value = np.sum(model - counts * np.log(model))
        return value, np.r_[misfit @ decays, -x[:3] * ((misfit * t) @ decays)]

    x0 = np.array([500, 500, 100, 2, 1, 0.01])
    return [Energy(evaluate, x0, bounds=optimize.Bounds(1e-3, 1e4))]


def charges(count):
    """Thomson's problem: equal charges on a sphere."""

    def evaluate(x):
        radii = np.linalg.norm(x.reshape(-1, 3), axis=1)[:, None]
        units = x.reshape(-1, 3) / radii
        apart = units[:, None] - units
        inverse = (np.einsum("ijk,ijk->ij", apart, apart) + np.diag([np.inf] * count)) ** -0.5
        pushes = -np.einsum("ij,ijk->ik", inverse**3, apart)
        along = np.sum(pushes * units, axis=1)[:, None] * units
        return inverse.sum() / 2, ((pushes - along) / radii).ravel()

    starts = np.random.default_rng(0).standard_normal((10, 3 * count))
    return [Energy(evaluate, x0) for x0 in starts]


def completion():
    """Half of the digits' pixels, fitted by a product of rank 8."""
    pixels, rng = data("digits", standardised=False)[0][:300], np.random.default_rng(0)
    is_seen = rng.random(pixels.shape) < 0.5

    def evaluate(x):
        left, right = np.split(x.reshape(-1, 8), [300])
        misfit = is_seen * (left @ right.T - pixels)
        gradient = np.vstack([misfit @ right, misfit.T @ left]).ravel() + 5 * x
        return (np.sum(misfit**2) + 5 * x @ x) / 2e3, gradient / 1e3

    return [Energy(evaluate, rng.standard_normal(364 * 8))]


FRESH = {
    "network, iris": partial(network, "iris", 10),
    "network, digits": partial(network, "digits", 16),
    "logistic, iris, raw": partial(fit, linear_model.LogisticRegression, "iris", False, C=100),
    "gamma, diabetes, raw": partial(fit, linear_model.GammaRegressor, "diabetes", False),
    "Tweedie, raw": partial(fit, linear_model.TweedieRegressor, "diabetes", False, power=1.5),
    "three decays, bounded": calibration,
    "60 charges, 10 starts": partial(charges, 60),
    "matrix completion": completion,
}
