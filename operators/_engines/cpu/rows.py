"""Plain compressed rows: the layout for any matrix. It reads the CSR arrays where they lie."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from stepsizes.operators._arrays import Array, in_ranges, worth_waking
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._engines.cpu.layout import Layout, for_kernels, multiplies


class Rows(NamedTuple):
    """CSR arrays. Unsigned indices spare Numba its test for negative ones."""

    starts: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, matrix: Any) -> "Rows":
        """View a validated CSR matrix; its entries may be unsorted or repeated."""
        starts, columns, values = map(for_kernels, (matrix.indptr, matrix.indices, matrix.data))
        return cls(starts.view(f"u{starts.itemsize}"), columns.view(f"u{columns.itemsize}"), values)


class ComplexRows(NamedTuple):
    """Real or complex CSR arrays that multiply complex vectors."""

    starts: Array
    columns: Array
    values: Array


def diagonal_of(matrix: Any, workers: int) -> Array:
    """SciPy's, bit for bit. With long rows that takes as long as two or three matvecs."""
    rows, diagonal = Rows.of(matrix), np.zeros(matrix.shape[0], matrix.dtype)
    in_ranges(_add_diagonal, diagonal.size, worth_waking(workers, 4 * matrix.nnz), rows, diagonal)
    return diagonal


@kernel
def _add_diagonal(rows: Rows, diagonal: Array, begin: int, end: int) -> None:
    for i in range(uint64(begin), uint64(end)):
        for k in range(rows.starts[i], rows.starts[i + uint64(1)]):
            if rows.columns[k] == i:
                diagonal[i] += rows.values[k]


def plain_rows(rows: Rows, complex_vectors: bool, workers: int) -> Layout:
    """Lay a matrix out as it is."""
    bandwidth = max(in_ranges(_bandwidth, rows.starts.size - 1, workers, rows))
    if complex_vectors:
        return Layout(ComplexRows(*rows), 2 * bandwidth + 1, work=rows.starts)
    return Layout(rows, bandwidth, work=rows.starts, is_regular=False)


@kernel
def _bandwidth(rows: Rows, begin: int, end: int) -> int:
    bandwidth = 0
    for i in range(begin, end):
        for k in range(rows.starts[i], rows.starts[i + 1]):
            bandwidth = max(bandwidth, abs(np.int64(rows.columns[k]) - i))  # type: ignore[assignment]
    return bandwidth


@multiplies(Rows)
def _real_product(kind: Any) -> Any:
    zero = kind.types[2].dtype(0)

    def multiply(rows: Rows, x: Array, y: Array, begin: int, end: int) -> None:
        starts, columns, values = rows
        one, two, three, four = uint64(1), uint64(2), uint64(3), uint64(4)
        k = uint64(starts[begin])
        for i in range(uint64(begin), uint64(end)):
            stop = uint64(starts[i + one])
            total = zero
            # Four products are added first, so that long rows do not wait on one chain of sums.
            while k + four <= stop:
                first_pair = values[k] * x[columns[k]] + values[k + one] * x[columns[k + one]]
                third = values[k + two] * x[columns[k + two]]
                total += first_pair + (third + values[k + three] * x[columns[k + three]])
                k += four
            while k < stop:
                total += values[k] * x[columns[k]]
                k += one
            y[i] = total

    return multiply


@multiplies(ComplexRows)
def _complex_product(kind: Any) -> Any:
    def multiply(rows: ComplexRows, x: Array, y: Array, begin: int, end: int) -> None:
        starts, columns, values = rows
        for i in range(begin // 2, end // 2):
            real = imag = 0.0
            for k in range(starts[i], starts[i + 1]):
                j = uint64(2) * columns[k]
                a, u, v = values[k], x[j], x[j + uint64(1)]
                real += a.real * u - a.imag * v
                imag += a.real * v + a.imag * u
            y[2 * i], y[2 * i + 1] = real, imag

    return multiply
