"""The kernels that stand in for SciPy's and NumPy's routines give the same bits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import stepsizes as ss
from asv_benchmarks import cases
from stepsizes.operators._engines import cpu
from stepsizes.operators._engines.cpu import reference
from stepsizes.operators._engines.cpu.vectors import FusedVectors
from tests.support import host_vectors, noise, spy

seeds, precisions = st.integers(0, 2**32 - 1), st.sampled_from([np.float32, np.float64])
needs_agreement = pytest.mark.skipif(
    not reference._agrees_with_scipy(np.dtype(float)), reason="SciPy fuses its multiplications"
)


def scattered(rng, n, dtype):
    """With empty rows, repeated entries and columns in no order."""
    starts = np.append(0, np.cumsum(rng.integers(0, 8, n)))
    values = (rng.standard_normal(starts[-1]) * 10.0 ** rng.integers(-3, 4, starts[-1])).astype(
        dtype
    )
    return sparse.csr_array((values, rng.integers(0, n, starts[-1]), starts), (n, n))


@needs_agreement
@given(seed=seeds, n=st.sampled_from([1, 7, 300, 5000, 40_001]), dtype=precisions)
def test_the_product_and_the_residual_are_scipys(seed, n, dtype):
    rng = np.random.default_rng(seed)
    matrix, (x, b) = scattered(rng, n, dtype), rng.standard_normal((2, n)).astype(dtype)
    one, three = (reference.reference_product(matrix, host_vectors(x, w)) for w in (1, 3))
    for own in (x, x.astype(float)):
        np.testing.assert_array_equal(three(own), matrix @ own, strict=True)
    g, square = three.residual(x, b)
    np.testing.assert_array_equal(g, matrix @ x - b)
    assert square == one.residual(x, b)[1] == pytest.approx(np.sum(g.astype(float) ** 2), rel=1e-4)


@given(
    seed=seeds,
    dtype=precisions,
    flaw=st.sampled_from([None, "value", "entry", "no diagonal", "order", np.nan, np.inf, 1e300]),
)
def test_only_a_tidy_symmetric_matrix_of_moderate_entries_passes(seed, dtype, flaw):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 60)
    dense = scattered(rng, n, dtype).toarray()
    dense = dense + dense.T + 1e5 * np.eye(n, dtype=dtype)
    i, j = rng.choice(n, 2, replace=False)
    dense[i, j] = dense[j, i] = 1
    if flaw == "value":
        dense[i, j] = np.nextafter(dtype(1), dtype(2))
    elif flaw == "entry":
        dense[i, j] = 0
    elif flaw == "no diagonal":
        dense[i, i] = 0
    elif isinstance(flaw, float):
        dense[i, j] = dense[j, i] = flaw if dtype is np.float64 else flaw**0.1
    matrix = sparse.csr_array(dense)
    if flaw == "order":
        row = slice(*matrix.indptr[i : i + 2])
        matrix.indices[row], matrix.data[row] = matrix.indices[row][::-1], matrix.data[row][::-1]
    diagonal = reference.diagonal_if_symmetric(matrix, host_vectors(dense[0]))
    if flaw is None:
        np.testing.assert_array_equal(diagonal, dense.diagonal())
    else:
        assert diagonal is None


@needs_agreement
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shift", [0.0, 30.0])
@pytest.mark.parametrize("n", [10_000, 50_000], ids=["one thread", "several"])
def test_no_result_shows_whether_numba_was_loaded(monkeypatch, dtype, shift, n):
    A = cases.variable_diffusion(n // 200, 200) + shift * sparse.eye_array(n)
    A, b = sparse.csr_array(A, dtype=dtype), noise(n).astype(dtype)
    products, results = spy(monkeypatch, reference, "reference_product"), []
    for is_loaded in (False, True):
        monkeypatch.setattr(cpu, "is_loaded", lambda is_loaded=is_loaded: is_loaded)
        results.append(ss.solve(A.copy(), b, x0=b / 50, rtol=1e-3))
        assert bool(products.calls) == is_loaded
    plain, fast = results
    np.testing.assert_array_equal(plain.x, fast.x)
    assert plain.success
    assert (plain.nit, plain.nmatvec, plain.message) == (fast.nit, fast.nmatvec, fast.message)


@pytest.mark.parametrize("dtypes", [(np.float64, np.float32), (np.complex128, np.complex64)])
@pytest.mark.parametrize("size", [100, 200_003])
def test_the_threads_change_precision_as_numpy_does(dtypes, size):
    wide, narrow = dtypes
    x = noise(2 * size).view(wide)[:size]
    plain = host_vectors(x)
    vectors = FusedVectors(plain.space, x, plain.ranks, 3)
    rounded, peak = vectors.narrowed(x, narrow)
    np.testing.assert_array_equal(rounded, x.astype(narrow), strict=True)
    assert np.abs(rounded.view(rounded.real.dtype)).max() <= peak <= 1.000001 * np.abs(x).max()
    np.testing.assert_array_equal(vectors.widened(rounded), rounded.astype(wide), strict=True)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("size", range(5000, 5004))
def test_a_work_vector_is_a_copy_that_begins_on_a_cache_line(dtype, size):
    x = noise(2 * size).astype(dtype)[::2]
    own = host_vectors(x).work_vector(x)
    np.testing.assert_array_equal(own, x, strict=True)
    assert own.ctypes.data % 64 == 0
    assert not np.shares_memory(own, x)
