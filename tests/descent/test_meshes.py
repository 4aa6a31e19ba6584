"""Energies and equations on unstructured meshes, from first derivatives alone."""

import numpy as np
import pytest
from scipy import sparse

import stepsizes as ss
from asv_benchmarks import cases, meshes
from tests.support import noise, shuffled

MESH = shuffled(cases.poisson_mesh(10_000))
N = MESH.shape[0]


def in_small_units(energy):
    """X stays so small that the usual differences drown in the rounding of the energy's 1 + x."""
    load = energy.evaluate(energy.x0)[1] * (1 - 1e-3)

    def evaluate(x):
        value, gradient = energy.evaluate(x)
        return value - load @ x, gradient - load

    return energy._replace(evaluate=evaluate, rtol=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: meshes.soap_film(100, seed=1),
        lambda: meshes.rubber(40, seed=2),
        lambda: in_small_units(meshes.rubber(40, seed=3)),
        lambda: meshes.robust_labels(5000, seed=4),
        lambda: meshes.robust_labels(15_000, seed=10),
    ],
    ids=["soap film", "rubber", "small strains", "labels", "entries that grow"],
)
def test_energies_take_few_evaluations(make):
    energy = make()
    result = ss.minimize(energy.evaluate, energy.x0, jac=True, rtol=energy.rtol, maxfev=400)
    assert energy.slope(result.x) <= energy.gtol()


@pytest.mark.parametrize(("pattern", "most"), [(None, 250), (MESH, 100)], ids=["found", "given"])
@pytest.mark.parametrize("solver", ["minimize", "root"])
def test_a_semilinear_equation(solver, pattern, most):
    def residual(u):
        return MESH @ u + (np.sinh(u) - 3) / N

    def energy(u):
        return u @ (MESH @ u) / 2 + (np.cosh(u) - 3 * u).sum() / N, residual(u)

    if solver == "root":
        result = ss.root(residual, np.zeros(N), rtol=1e-8, jac_sparsity=pattern)
    else:
        result = ss.minimize(energy, np.zeros(N), jac=True, rtol=1e-8, hess_sparsity=pattern)
    assert abs(residual(result.x)).max() < 1e-5 / N
    assert result.nfev < most


def test_a_jacobian_that_is_not_symmetric():
    A, b = MESH + 0.02 * (sparse.tril(MESH) - sparse.triu(MESH)), noise(N) / 100
    result = ss.root(lambda u: A @ u + u**3 / N - b, np.zeros(N), rtol=1e-8)
    assert np.linalg.norm(A @ result.x + result.x**3 / N - b) <= 1e-8 * np.linalg.norm(b)
    assert result.nfev < 400


def test_a_few_entries_that_the_pattern_lacks_are_found():
    upper = sparse.triu(MESH, 1, "csr")
    upper.data[np.argsort(upper.data)[:5000:1000]] = 0

    def energy(u):
        return u @ (MESH @ u) / 2 + (np.cosh(u) - 3 * u).sum() / N, MESH @ u + (np.sinh(u) - 3) / N

    result = ss.minimize(energy, np.zeros(N), jac=True, rtol=1e-8, hess_sparsity=upper)
    assert abs(energy(result.x)[1]).max() < 1e-5 / N
    assert result.nfev < 130


def test_a_wrong_pattern_costs_no_accuracy():
    A, b = MESH[:900][:, :900] + MESH[:900][:, :900].T, noise(900)
    result = ss.minimize(
        lambda u: (u @ (A @ u) / 2 - b @ u, A @ u - b), 0 * b, jac=True, hess_sparsity=np.eye(900)
    )
    np.testing.assert_allclose(A @ result.x, b, atol=1e-6)


def test_a_pattern_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"jac_sparsity must have shape \(3, 3\)"):
        ss.root(np.sin, np.ones(3), jac_sparsity=np.eye(2))
