"""What SciPy's routines give for a real CSR matrix, bit for bit, but sooner.

So these kernels may verify a success, and no result shows whether Numba happened to be loaded.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64
from scipy import sparse

from stepsizes.operators._arrays import Array, DType, Ranks, Sparse, Vectors, common_space
from stepsizes.operators._engines.choice import plain_vectors
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._engines.cpu.layout import Layout, multiplies
from stepsizes.operators._engines.cpu.product import Product
from stepsizes.operators._engines.cpu.rows import Rows


class OrderedRows(NamedTuple):
    """CSR arrays whose terms are rounded and added one by one."""

    starts: Array
    columns: Array
    values: Array


@multiplies(OrderedRows)
def _product(kind: Any) -> Any:
    zero = kind.types[2].dtype(0)

    def multiply(rows: OrderedRows, x: Array, y: Array, begin: int, end: int) -> None:
        starts, columns, values = rows
        one, two, three, four = uint64(1), uint64(2), uint64(3), uint64(4)
        k = uint64(starts[begin])
        for i in range(uint64(begin), uint64(end)):
            total, stop = zero, uint64(starts[i + one])
            while k + four <= stop:
                total += values[k] * x[columns[k]]
                total += values[k + one] * x[columns[k + one]]
                total += values[k + two] * x[columns[k + two]]
                total += values[k + three] * x[columns[k + three]]
                k += four
            if k < stop:  # for a loop, LLVM would prepare an unrolling that so few never use
                total += values[k] * x[columns[k]]
                if k + one < stop:
                    total += values[k + one] * x[columns[k + one]]
                    if k + two < stop:
                        total += values[k + two] * x[columns[k + two]]
            y[i], k = total, stop

    return multiply


def reference_product(matrix: Sparse, vectors: Vectors, is_threaded: bool = True) -> Product | None:
    """None if SciPy rounds in another way."""
    return _product_of(matrix, vectors, is_threaded) if _agrees_with_scipy(matrix.dtype) else None


def _product_of(matrix: Sparse, vectors: Vectors, is_threaded: bool = True) -> Product:
    return Product(Layout(OrderedRows(*Rows.of(matrix)), vectors.size), vectors, is_threaded)


@cache
def _agrees_with_scipy(dtype: DType) -> bool:
    """Its compiler may have fused each multiplication with the addition, as is usual on Arm."""
    values = np.random.default_rng(0).standard_normal((32, 32)).astype(dtype)
    matrix, x = sparse.csr_array(np.tril(values)), values[0]
    vectors = plain_vectors(common_space({"x": x}), x, Ranks(), 1)
    return bool(np.array_equal(_product_of(matrix, vectors)(x), matrix @ x))


def diagonal_if_symmetric(matrix: Sparse, vectors: Vectors) -> Array:
    """The diagonal of a matrix whose transpose has the same CSR arrays; otherwise None.

    Its products with both then have the same bits, and entries of moderate size keep them finite.
    """
    rows, diagonal = Rows.of(matrix), np.empty(vectors.size, matrix.dtype)
    mirrors, largest = np.empty_like(rows.starts), vectors.huge**0.25
    return diagonal if _equals_transpose(rows, largest, mirrors, diagonal) else None


@kernel
def _equals_transpose(rows: Rows, largest: float, mirrors: Array, diagonal: Array) -> bool:
    """`mirrors` has the place in each earlier row of its first entry that is yet to be matched."""
    starts, columns, values = rows
    one, unmatched = uint64(1), uint64(0)
    for i in range(uint64(diagonal.size)):
        k, stop, least = uint64(starts[i]), uint64(starts[i + one]), uint64(0)
        while k < stop and columns[k] < i:
            j = uint64(columns[k])
            mirror = uint64(mirrors[j])
            if j < least or mirror == starts[j + one] or columns[mirror] != i:
                return False
            if not (values[mirror] == values[k] and abs(values[k]) < largest):
                return False
            mirrors[j], least, k = mirror + one, j + one, k + one
        if k == stop or columns[k] != i or not abs(values[k]) < largest:
            return False
        diagonal[i], mirrors[i] = values[k], k + one
        unmatched += (stop - k - one) - (k - starts[i])
    return unmatched == 0  # type: ignore[no-any-return]
