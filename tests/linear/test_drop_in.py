"""`compat.cg` solves whatever SciPy's `cg` solves."""

import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st
from scipy import sparse
from scipy.sparse.linalg import LaplacianNd, cg

import stepsizes as ss
from tests.support import grid, noise, relative_residual, rotated, tridiagonal

KINDS = ["definite", "negative", "indefinite", "singular", "scaled"]


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(2, 60), st.booleans(), st.booleans(), st.booleans())
def test_whatever_scipy_solves(kind, seed, n, is_complex, with_jacobi, is_warm):
    rng = np.random.default_rng(seed)
    values = np.geomspace(1, 10 ** rng.uniform(0, 4), n) * (-1 if kind == "negative" else 1)
    values[: 1 + n // 20] *= {"indefinite": -rng.random(), "singular": 0}.get(kind, 1)
    A, x = rotated(values, seed, complex if is_complex else float)
    units = 10 ** (rng.uniform(-1, 1, n) * rng.uniform(1, 8) * (kind == "scaled"))
    A = units[:, None] * A * units
    b = A @ x if kind == "singular" else x
    options = {
        "x0": x if is_warm else None,
        "M": np.diag(1 / A.diagonal()) if with_jacobi else None,
    }
    with np.errstate(all="ignore"):
        theirs, info = cg(A, b, **options)
    assume(info == 0 and relative_residual(A, theirs, b) <= 1e-5)
    ours, info = ss.compat.cg(A, b, **options)
    assert info == 0
    assert relative_residual(A, ours, b) <= 1e-5


@pytest.mark.parametrize(
    "A",
    [
        -grid(tridiagonal(20)),
        -grid(tridiagonal(100)),
        LaplacianNd((20, 20), boundary_conditions="dirichlet"),
        grid(tridiagonal(30)) - 0.03 * sparse.eye_array(900),
    ],
)
def test_matrices_that_are_not_positive_definite(A):
    b, ours, theirs = np.ones(A.shape[0]), [], []
    x, info = ss.compat.cg(A, b, callback=ours.append)
    assert (info, relative_residual(A, x, b) <= 1e-5) == (0, True)
    cg(A, b, callback=lambda x: theirs.append(x.copy()))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    x, info = ss.compat.cg(A, b, maxiter=12)
    np.testing.assert_allclose(x, theirs[11], rtol=1e-6)
    assert info == 12


@pytest.mark.parametrize("A", [np.diag([1.0, -1.0]), np.diag([1.0, 0.0])])
def test_a_true_breakdown_warns(A):
    with pytest.warns(ss.ConvergenceWarning):
        x, info = ss.compat.cg(A, np.ones(2))
    assert (info, np.isfinite(x).all()) == (-1, True)


def test_scipys_odd_arguments():
    A, b = tridiagonal(9), noise(9)

    class Halving:
        shape, dtype = (9, 9), np.dtype(float)

        def matvec(self, v):
            return v / 2

    for options in [{"atol": np.inf}, {"atol": np.inf, "x0": b}, {"x0": "Mb", "M": Halving()}]:
        (ours, info), (theirs, _) = ss.compat.cg(A, b, **options), cg(A, b, **options)
        np.testing.assert_allclose(ours, theirs)
        assert info == 0


@pytest.mark.parametrize("error", [StopIteration, KeyError])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_callbacks_error_reaches_the_caller(error, sign):
    def callback(x):
        raise error

    with pytest.raises(error):
        ss.compat.cg(sign * tridiagonal(9), noise(9), callback=callback)


@pytest.mark.parametrize("atol", [None, "legacy", -1.0])
def test_a_wrong_atol_is_a_value_error_as_in_scipy(atol):
    with pytest.raises(ValueError, match="atol"):
        ss.compat.cg(np.eye(2), np.ones(2), atol=atol)
