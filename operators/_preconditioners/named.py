"""Preconditioners that are asked for by name."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._base import BaseOperator
from stepsizes.operators._engines import Action, scaling
from stepsizes.operators._functions import UserOperator
from stepsizes.operators._matrix import Matrix

NAMES = ("jacobi", "amg")


def named(name: str, operator: BaseOperator, action: Action, vectors: Vectors) -> Action:
    """Build the preconditioner called `name` for an operator."""
    if name.lower() == "amg":
        with vectors.ranks.agreeing():
            return _multigrid(operator, vectors)
    if name.lower() != "jacobi":
        raise ValueError(f"M={name!r} is not a preconditioner; the names are {NAMES}.")
    diagonal, smallest, _ = _diagonal_and_range(action, vectors)
    if diagonal is None:
        raise ValueError(
            'M="jacobi" needs the diagonal of A, which this operator does not give. '
            "Pass M=stepsizes.operators.Diagonal(1 / diagonal) instead."
        )
    if not smallest > 0:
        raise ValueError(
            f"A is not positive definite: its diagonal holds {smallest:g}, so "
            'M="jacobi" is undefined. If A is negative definite, negate A and b.'
        )
    return scaling(1 / diagonal)


def jacobi_if_useful(action: Action, vectors: Vectors) -> Action | None:
    """Jacobi, unless the diagonal is unknown, not positive or constant."""
    diagonal, smallest, largest = _diagonal_and_range(action, vectors)
    varies = largest > smallest * (1 + math.sqrt(vectors.eps))
    return scaling(1 / diagonal) if vectors.tiny <= smallest and varies else None


def _diagonal_and_range(action: Action, vectors: Vectors) -> tuple[Array, float, float]:
    with vectors.ranks.agreeing():
        diagonal = action.diagonal()
    if not all(vectors.ranks.gather(diagonal is not None)):
        return None, math.nan, math.nan
    xp, ends = vectors.xp, vectors.extremes(diagonal)
    return xp.astype(xp.real(diagonal), vectors.dtype) if vectors.is_complex else diagonal, *ends


def _multigrid(operator: BaseOperator, vectors: Vectors) -> Action:
    """One V-cycle of PyAMG's smoothed aggregation; under MPI, on each rank's own block."""
    try:
        import pyamg
    except ImportError:
        raise ImportError('M="amg" needs PyAMG: install the extra, stepsizes[amg].') from None
    own: Any = getattr(operator, "_own_block", operator)
    if not vectors.on_host or not (isinstance(own, Matrix) or hasattr(own, "tocsr")):
        raise ValueError('M="amg" needs A as a NumPy or SciPy matrix, or a Stencil, on the CPU.')
    source = own._array if isinstance(own, Matrix) else own.tocsr()
    # PyAMG sorts its matrix in place and takes 32-bit indices only.
    matrix = sparse.csr_array(source, dtype=vectors.dtype, copy=True)
    matrix.sum_duplicates()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    # Local weighting spares the estimate of a spectral radius, which draws from NumPy's global
    # random state and would make runs differ.
    hierarchy = pyamg.smoothed_aggregation_solver(matrix, smooth=("jacobi", {"weighting": "local"}))
    cycle = hierarchy.aspreconditioner()
    return UserOperator(cycle.matvec, (vectors.size,), None)._bind(vectors, "M", check=False)
