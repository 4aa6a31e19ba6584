"""A small matrix that comes again is checked by one matvec, and no edit of it goes unseen."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stepsizes as ss
from stepsizes.operators import _last_checked, _matrix
from tests.support import grid, noise, spy, tridiagonal

B = noise(100)


def checked_matrix(dtype=float):
    A = grid(tridiagonal(10, corners=3, dtype=dtype))
    assert ss.solve(A, B.astype(dtype)).success
    return A


def assert_as_in_a_new_process(A, b):
    result = ss.solve(A, b)
    _last_checked._latest = None
    fresh = ss.solve(A, b)
    np.testing.assert_array_equal(result.x, fresh.x)
    assert (result.nmatvec, result.message) == (fresh.nmatvec, fresh.message)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_an_equal_matrix_is_not_transposed_again(monkeypatch, dtype):
    A = checked_matrix(dtype)
    transposed = spy(monkeypatch, _matrix._Prepared, "adjoint_product")
    assert_as_in_a_new_process(A.copy(), B.astype(dtype))
    assert transposed.calls == 1  # that of the new process


@given(entry=st.integers(0, 459), change=st.sampled_from([1e-2, 1e3, np.nan, np.inf]))
def test_any_entry_that_is_edited_in_place_is_seen(entry, change):
    A = checked_matrix()
    A.data[entry] += change
    if not np.isfinite(change):
        with pytest.raises(ValueError, match="not finite"):
            ss.solve(A, B)
    elif (A != A.T).nnz:
        with pytest.raises(ValueError, match="not symmetric"):
            ss.solve(A, B)
    else:
        assert_as_in_a_new_process(A, B)


def test_an_entry_that_is_moved_in_place_is_seen():
    A = checked_matrix()
    A.indices[2] += 1
    with pytest.raises(ValueError, match="not symmetric"):
        ss.solve(A, B)


def test_changing_values_cost_no_further_matvec(monkeypatch):
    A, products = checked_matrix(), []
    multiplier = type(_matrix.backend_of(A)).multiplier

    def counting(*given):
        product = multiplier(*given)
        return lambda x: products.append(None) or product(x)

    monkeypatch.setattr(type(_matrix.backend_of(A)), "multiplier", counting)
    A.data *= 2
    assert ss.solve(A, B).nmatvec + 1 == len(products)
