"""Every preconditioner is symmetric and positive definite, whatever the matrix."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse

from stepsizes.operators import _preconditioners
from stepsizes.operators._adapters import adapt, outside_a_solve


@st.composite
def matrices(draw):
    """Graphs with weights of any spread and phase, in any units, singular or not."""
    rng, n = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(2, 260))
    first = rng.integers(n, size=draw(st.integers(1, 4)) * n)
    second = (first + 1 + rng.integers(draw(st.integers(1, n - 1)), size=first.size)) % n
    first, second = np.append(first, np.arange(n - 1)), np.append(second, np.arange(1, n))
    weights = np.exp(draw(st.sampled_from([0, 1, 3])) * rng.standard_normal(first.size))
    phases = draw(st.sampled_from([[1], [1, 1, 1, -1], [1, np.exp(0.1j), 1j]]))
    connections = sparse.csr_array(
        (weights * rng.choice(phases, first.size), (first, second)), (n, n)
    )
    degrees = np.bincount(first, weights, n) + np.bincount(second, weights, n)
    A = (
        sparse.diags_array(degrees * draw(st.sampled_from([1, 1.001, 2])))
        - connections
        - connections.conj().T
    )
    units = sparse.diags_array(np.exp(draw(st.sampled_from([0, 2])) * rng.standard_normal(n)))
    return sparse.csr_array(units @ A @ units)


@pytest.mark.parametrize("name", _preconditioners.NAMES)
@settings(max_examples=40)
@given(matrices())
def test_symmetric_and_positive_definite(name, A):
    operator = adapt(A, "A", None)
    with outside_a_solve(operator) as vectors:
        bound = operator._bind(vectors, "A", check=True)
        analyzed = _preconditioners.BuiltIn.analyzed(name, bound, vectors, _preconditioners.Hints())
        apply = analyzed.updated(bound, vectors).bind(vectors).apply
        M = np.column_stack([apply(column) for column in np.eye(A.shape[0], dtype=A.dtype)])
    assert (M.diagonal().real > 0).all()
    scale = M.diagonal().real ** -0.5
    M = scale[:, None] * M * scale
    assert abs(M - M.conj().T).max() < 1e-4
    assert np.linalg.eigvalsh(M + M.conj().T)[0] > 0
