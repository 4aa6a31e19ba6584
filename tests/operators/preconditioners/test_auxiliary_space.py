"""Edge elements take few iterations, on scikit-fem's matrices."""

import pickle

import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.sparse.linalg import cg, spsolve
from skfem.helpers import curl, dot

import stepsizes as ss
from asv_benchmarks import solids
from stepsizes.operators import AuxiliarySpace
from tests.support import noise, relative_residual

A, b, G, POINTS = solids.nedelec(0.05)


@pytest.mark.parametrize(
    ("size", "air"), [(0.05, 1e-3), (0.4, 1e-3), (0.4, 1e-8), (0.1, 1e-10), (0.1, 0)]
)
def test_iterations_stay_few(size, air):
    A, b, *mesh = solids.nedelec(size, air)
    result = ss.solve(A, b, M=AuxiliarySpace(A, *mesh), rtol=1e-8)
    assert result.nit <= 100
    assert relative_residual(A, result.x, b) <= 1e-8


@pytest.mark.parametrize("air", [1e-7, 1e-9, 0])
def test_a_matrix_that_was_printed_with_13_digits(air):
    A, _, *mesh = solids.nedelec(0.1, air)
    A.data = np.array([float(f"{own:.12e}") for own in A.data])
    b = A @ np.random.default_rng(0).random(A.shape[0])
    result = ss.solve(A, b, M=AuxiliarySpace(A, *mesh), rtol=1e-8)
    assert result.nit <= 100
    assert relative_residual(A, result.x, b) <= 1e-8


def test_triangles():
    mesh = skfem.MeshTri().refined(5)
    basis = skfem.Basis(mesh, skfem.ElementTriN1())
    A = skfem.BilinearForm(lambda u, v, _: curl(u) * curl(v) + dot(u, v)).assemble(basis)
    G = sparse.eye_array(mesh.nvertices, format="csr")
    b, M = noise(basis.N), AuxiliarySpace(A, G[mesh.facets[1]] - G[mesh.facets[0]], mesh.p.T)
    result = ss.solve(A, b, M=M)
    np.testing.assert_allclose(result.x, spsolve(A, b), rtol=1e-6, atol=1e-6)
    assert result.nit < 100


def test_it_updates_pickles_and_serves_scipy():
    M, other = AuxiliarySpace(A, G, POINTS), 1e4 * A + sparse.eye_array(b.size)
    M.update(other)
    M = pickle.loads(pickle.dumps(M))
    x, failure = cg(other, b, M=M, rtol=1e-8, maxiter=100)
    assert not failure
    assert relative_residual(other, x, b) < 2e-8


@pytest.mark.parametrize("library", ["numpy", "torch", "jax"])
def test_other_libraries_and_complex_vectors(library):
    M, module = AuxiliarySpace(A, G, POINTS), pytest.importorskip(library)

    def solve(b):
        return ss.solve(A.dot if library == "numpy" else dense, b, M=M, rtol=1e-6, maxiter=100).x

    if library == "jax":
        with module.enable_x64():
            dense = module.numpy.asarray(A.toarray())
            x = module.jit(solve)(module.numpy.asarray(b))
    else:
        dense = module.asarray(A.toarray())
        x = solve(module.asarray(1j * b)) / 1j
    assert relative_residual(A, np.asarray(x), b) <= 1e-6


@pytest.mark.parametrize(
    ("G", "points", "cause"),
    [
        (G.T, POINTS, "a row for each of A's"),
        (G, POINTS.T, "points has shape"),
        (G[:, 9:], POINTS[9:], "all nodes"),
        (abs(G), POINTS, "one 1 and one -1"),
        (G, np.nan * POINTS, "finite"),
    ],
)
def test_a_mesh_that_does_not_fit_is_refused(G, points, cause):
    with pytest.raises(ValueError, match=cause):
        AuxiliarySpace(A, G, points)
