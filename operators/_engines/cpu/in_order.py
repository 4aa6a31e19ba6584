"""SciPy's product with a real CSR matrix, bit for bit, but on our threads.

So it may verify a success, and no result shows whether Numba happened to be loaded.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64
from scipy import sparse

from stepsizes.operators._arrays import Array, DType, Ranks, Sparse, Vectors, common_space
from stepsizes.operators._engines.choice import plain_vectors
from stepsizes.operators._engines.cpu.layout import Layout, multiplies
from stepsizes.operators._engines.cpu.product import Product
from stepsizes.operators._engines.cpu.rows import Rows


class OrderedRows(NamedTuple):
    """CSR arrays whose terms are rounded and added one by one."""

    starts: Array
    columns: Array
    values: Array


@multiplies(OrderedRows)
def _ordered_product(kind: Any) -> Any:
    zero = kind.types[2].dtype(0)

    def multiply(rows: OrderedRows, x: Array, y: Array, begin: int, end: int) -> None:
        starts, columns, values = rows
        k, one = uint64(starts[begin]), uint64(1)
        for i in range(uint64(begin), uint64(end)):
            total, stop = zero, uint64(starts[i + one])
            while k + one < stop:  # by pairs, or LLVM unrolls the loop for far longer rows
                total += values[k] * x[columns[k]]
                total += values[k + one] * x[columns[k + one]]
                k += one + one
            y[i], k = total + values[k] * x[columns[k]] if k < stop else total, stop

    return multiply


def product_in_order(matrix: Sparse, vectors: Vectors) -> Product | None:
    """None if it would need copies of the arrays, or SciPy rounds in another way."""
    arrays = matrix.data, matrix.indices, matrix.indptr
    is_usable = not vectors.is_complex and all(own.flags.carray for own in arrays)
    return _product(matrix, vectors) if is_usable and _agrees_with_scipy(matrix.dtype) else None


def _product(matrix: Sparse, vectors: Vectors) -> Product:
    return Product(Layout(OrderedRows(*Rows.of(matrix)), vectors.size), vectors)


@cache
def _agrees_with_scipy(dtype: DType) -> bool:
    """Its compiler may have fused each multiplication with the addition, as is usual on Arm."""
    values = np.random.default_rng(0).standard_normal((32, 32)).astype(dtype)
    matrix, x = sparse.csr_array(np.tril(values)), values[0]
    vectors = plain_vectors(common_space({"x": x}), x, Ranks(), 1)
    return bool(np.array_equal(_product(matrix, vectors)(x), matrix @ x))
