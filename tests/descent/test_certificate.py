"""With no tolerance given, a success is at a minimum: in any units, and under any rotation."""

import numpy as np
import pytest
from scipy import optimize

import stepsizes as ss
from tests.support import failing

seeds = pytest.mark.parametrize("seed", range(12))


class Landscape:
    """A convex bowl but for its first coordinate, which is rotated and rescaled into x."""

    def __init__(self, seed, first, dtype=np.float64):
        rng, span = np.random.default_rng(seed), 3 if dtype is np.float32 else 9
        n = rng.choice([2, 3, 6, 15])
        self.first, self.dtype = first, dtype
        self.Q, self.centre = np.linalg.qr(rng.standard_normal((n, n)))[0], rng.standard_normal(n)
        self.units = 10 ** (rng.uniform(-span, span, n) * bool(seed % 3))
        self.weight = 10 ** (rng.uniform(-span, span) * (seed % 2))
        self.curvatures, self.start = rng.uniform(0.3, 5, n - 1), rng.standard_normal(n)

    def coordinates(self, x):
        return self.Q.T @ (x / self.units - self.centre)

    def point(self, first):
        z = np.r_[first, self.start[1:]]
        return ((self.Q @ z + self.centre) * self.units).astype(self.dtype)

    def __call__(self, x):
        z = self.coordinates(x)
        value, slope = self.first(z[0])
        gradient = self.Q @ np.r_[slope, self.curvatures * z[1:]] / self.units
        value += self.curvatures @ z[1:] ** 2 / 2
        return self.dtype(self.weight * value), (self.weight * gradient).astype(self.dtype)


def two_wells(z):
    return (z * z - 1) ** 2, 4 * z * (z * z - 1)


@seeds
@pytest.mark.parametrize("form", ["gradient", "single", "differences", "bounds", "project"])
def test_a_saddle_is_left(seed, form):
    f = Landscape(seed, two_wells, np.float32 if form == "single" else np.float64)
    options = {
        "differences": {"fun": lambda x: f(x)[0], "jac": None},
        "bounds": {"bounds": optimize.Bounds(-9 * f.units, 9 * f.units)},
        "project": {"project": lambda x: x.clip(-9 * f.units, 9 * f.units)},
    }.get(form, {})
    result = ss.minimize(**{"fun": f, "x0": f.point(0), "jac": True} | options)
    assert abs(f.coordinates(result.x)[0]) == pytest.approx(
        1, abs=3e-2 if form == "single" else 1e-4
    )


@seeds
def test_a_valley_is_followed(seed):
    f = Landscape(seed, lambda z: (1e-6 * z * z / 2, 1e-6 * z))
    result = ss.minimize(f, f.point(3), jac=True)
    assert abs(f.coordinates(result.x)[0]) < 0.1


@seeds
@pytest.mark.parametrize("load", [1, 1e-3])
def test_a_slope_without_end_is_no_success(seed, load):
    f = Landscape(seed, lambda z: (-load * z, -load))
    failing(ss.minimize, f, f.point(0), jac=True)


@pytest.mark.parametrize("n", [5, 40, 300])
def test_a_free_chain_under_a_net_load_is_no_success(n):
    def energy(u):
        forces = (1 + np.arange(n - 1) / n) * np.diff(u)
        return forces @ np.diff(u) / 2 - u.sum(), -np.diff(np.r_[0, forces, 0]) - 1

    failing(ss.minimize, energy, np.zeros(n), jac=True)


def test_a_logarithm_is_unbounded_although_its_slope_vanishes():
    result = failing(ss.minimize, lambda x: (-np.log(x[0]), -1 / x), [1.0], jac=True)
    assert result.status is ss.Status.UNBOUNDED


def test_a_line_through_unix_times():
    seconds = np.linspace(0, 3600, 100)
    X, y = np.c_[1.7e9 + seconds, np.ones(100)], 20 + seconds / 720
    fit = ss.minimize(lambda w: (np.sum((X @ w - y) ** 2), 2 * X.T @ (X @ w - y)), [0, 0], jac=True)
    np.testing.assert_allclose(X @ fit.x, y, atol=1e-4)


def test_a_start_at_a_maximum_on_a_bound():
    result = ss.minimize(lambda x: (-x @ x, -2 * x), np.zeros(2), jac=True, bounds=(-1, 0))
    assert result.x.tolist() == [-1, -1]


def test_a_hess_that_hides_the_saddle():
    f = Landscape(0, two_wells)
    result = ss.minimize(f, f.point(0), jac=True, hess=np.eye(len(f.Q)), method="newton")
    assert result.fun < 1e-9


@pytest.mark.parametrize("size", [1e12, 3e17, -1e21])
def test_differences_find_a_huge_variable_that_starts_at_zero(size):
    result = ss.minimize(lambda x: (x[0] / size - 1) ** 2 + (x[1] - 1) ** 2, np.zeros(2))
    np.testing.assert_allclose(result.x, [size, 1], rtol=1e-4)
