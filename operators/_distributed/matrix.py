"""A sparse matrix whose rows are spread over MPI ranks."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, MpiRanks, Vectors, private_duplicate
from stepsizes.operators._base import BaseOperator
from stepsizes.operators._checks import probe
from stepsizes.operators._distributed.row_block import RowBlock
from stepsizes.operators._engines import BoundOperator
from stepsizes.operators._matrix import Matrix, allowed_asymmetry
from stepsizes.operators._validation import valid_matrix


class DistributedMatrix(BaseOperator):
    """A sparse matrix of which each MPI rank holds consecutive rows.

    A matvec sends each rank only the entries of the vector that its rows touch, while the
    rank's own block runs on the fused kernels. Every rank must build it, and multiply with it,
    at the same point of the program.

    Parameters
    ----------
    rows : SciPy sparse matrix
        This rank's rows, with all their columns. Rank 0 holds the first rows, rank 1 the next,
        and so on; the counts may differ, and may be zero. They are copied.
    comm : mpi4py.MPI.Comm
        The ranks that hold the matrix.

    Attributes
    ----------
    shape : tuple of int
        That of this rank's diagonal block, which matches its slice of a vector.
    """

    def __init__(self, rows: Any, comm: Any) -> None:
        MpiRanks(comm)  # refuses anything else
        comm = private_duplicate(comm)
        ranks = MpiRanks(comm)
        with ranks.agreeing():
            rows = sparse.csr_array(valid_matrix(rows, "rows"))
        shapes = ranks.gather(rows.shape)
        firsts = np.cumsum([0] + [shape[0] for shape in shapes])
        if any(shape[1] != firsts[-1] for shape in shapes):
            raise ValueError(f"The ranks' rows do not make a square matrix: shapes {shapes}.")
        self._comm, self.dtype = comm, np.result_type(*ranks.gather(rows.dtype))
        with ranks.agreeing():
            block = RowBlock.of(rows, ranks, firsts)
            self._own_block = Matrix(block.matrix[:, : block.size], "rows")
            self._halo, self._coupling = block.halo, block.coupling()
        self.shape, self._array = self._own_block.shape, self._own_block._array

    def diagonal(self) -> Array:
        """Return this rank's slice of the diagonal."""
        return self._own_block.diagonal()

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        own = self._own_block._bind(vectors, name, check)
        coupling = self._coupling._replace(matrix=self._coupling.matrix.astype(vectors.dtype))

        def with_halo(own_product: Any, x: Array) -> Array:
            halo, y = self._halo.begin_fetching(x), own_product(x)
            y[coupling.border] += coupling.matrix @ halo()
            return y

        def row_block() -> RowBlock:
            assert own.matrix is not None
            return RowBlock.joined(own.matrix(), coupling, self._halo)

        bound = BoundOperator(
            partial(with_halo, own.apply),
            own.diagonal,
            partial(with_halo, own.exact),
            matrix=own.matrix,
            row_block=row_block,
            layout=own.layout,
            stored=own.stored,
            entries=own.entries + coupling.matrix.nnz,
            is_symmetric=check,
        )
        if check and not (skew := probe(bound, vectors)[0]) <= allowed_asymmetry(vectors.eps):
            fault = "symmetric" if math.isfinite(skew) else "finite"
            raise ValueError(f"{name} is not {fault} in the blocks that couple its ranks.")
        return bound
