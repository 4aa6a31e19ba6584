"""The entries of the inverse on the pattern of the matrix, from any kind of factor."""

from typing import Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Sparse, default_workers
from stepsizes.operators._preconditioners.cholesky.band import BandFactor

# Up to this size, a band gives the whole inverse sooner than Numba loads.
_SMALL = 1500


def selected_inverse(matrix: Any, factor: Any) -> Sparse:
    """For a dense matrix, or for CSR with sorted indices."""
    n, workers, is_band = matrix.shape[0], default_workers(), isinstance(factor, BandFactor)
    if not sparse.issparse(matrix):
        return sparse.csr_array(factor.solve(np.eye(n), workers))
    places, result = matrix.tocoo().coords, sparse.csr_array(matrix, copy=True)
    if is_band and n <= _SMALL:
        result.data = factor.solve(np.eye(n), workers)[places]
        return result
    if is_band or not factor.analysis.has_all_entries:  # the recursion needs both mirror images
        from stepsizes.operators._preconditioners.cholesky.analysis import Analysis
        from stepsizes.operators._preconditioners.cholesky.factor import Factor

        values = np.append(matrix.data, 0 * matrix.data).astype(np.result_type(matrix.dtype, float))
        both = sparse.csr_array((values, tuple(np.hstack([places, places[::-1]]))), matrix.shape)
        both.sum_duplicates()  # which SciPy 1.13.0 has not done
        result.data = selected_inverse(both, Factor(Analysis(both, workers), both, workers))[places]
        return result
    result.data = factor.selected_inverse(matrix.nnz, workers)
    result.data += result.tocsc().data.conj() * (places[0] != places[1])
    return result
