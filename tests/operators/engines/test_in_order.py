"""The threaded product that stands in for SciPy's gives the same bits."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse

import stepsizes as ss
from asv_benchmarks import cases
from stepsizes.operators._engines import cpu
from stepsizes.operators._engines.cpu import in_order
from tests.support import host_vectors, noise

pytestmark = pytest.mark.skipif(
    not in_order._agrees_with_scipy(np.dtype(float)), reason="SciPy fuses its multiplications"
)


@given(
    seed=st.integers(0, 2**32 - 1),
    n=st.sampled_from([1, 7, 300, 5000, 40_001]),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_the_product_is_scipys_with_empty_rows_and_unsorted_or_repeated_columns(seed, n, dtype):
    rng = np.random.default_rng(seed)
    starts = np.append(0, np.cumsum(rng.integers(0, 8, n)))
    values = rng.standard_normal(starts[-1]) * 10.0 ** rng.integers(-3, 4, starts[-1])
    matrix = sparse.csr_array(
        (values.astype(dtype), rng.integers(0, n, starts[-1]), starts), (n, n)
    )
    x = rng.standard_normal(n).astype(dtype)
    product = in_order.product_in_order(matrix, host_vectors(x, 3))
    np.testing.assert_array_equal(product(x), matrix @ x, strict=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_result_shows_whether_numba_was_loaded(monkeypatch, dtype):
    A = cases.variable_diffusion(250, 200) + 30 * sparse.eye_array(50_000)
    A, b, results = sparse.csr_array(A, dtype=dtype), noise(50_000).astype(dtype), []
    for is_loaded in (False, True):
        monkeypatch.setattr(cpu, "is_loaded", lambda is_loaded=is_loaded: is_loaded)
        results.append(ss.solve(A, b, x0=b / 50, rtol=1e-3))
    np.testing.assert_array_equal(results[0].x, results[1].x)
    assert results[0].message == results[1].message
