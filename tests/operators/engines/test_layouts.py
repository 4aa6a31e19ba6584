"""Every layout equals its source matrix, and the kernels equal the array-API path."""

import multiprocessing
import sys
import tracemalloc
from functools import partial

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse

import stepsizes as ss
from asv_benchmarks import cases
from stepsizes.operators._engines import cpu
from stepsizes.operators._engines.cpu.analysis import choose_layout
from stepsizes.operators._engines.cpu.bsr import bsr_layout
from stepsizes.operators._engines.cpu.product import Product
from stepsizes.operators._engines.cpu.rows import Rows, diagonal_of
from stepsizes.operators._internal import adapt, checked
from tests.support import host_vectors


def laid_out(matrix, workers=2):
    asymmetry = abs(matrix - matrix.T).max()
    return choose_layout(matrix, matrix.dtype, lambda: asymmetry <= 1e-14, workers)


def blocks(size, n=3000):
    mixing = np.random.default_rng(0).uniform(-1, 1, (size, size))
    return sparse.kron(cases.delaunay(n), mixing @ mixing.T + 4 * np.eye(size), "csr")


def arrow(n):
    """One row is full, so slices would be mostly padding."""
    star = cases.graph_laplacian(np.arange(1, n), np.zeros(n - 1, int), n, shift=0)
    return cases.tidy(cases.variable_diffusion(n) + star / n)


MATRICES = {
    "stencil": (lambda: cases.grid_laplacian(41, 30, 29), "Dia", 3),
    "stencil and diagonal": (
        lambda: ss.operators.Laplacian((211, 170), np.linspace(0, 1, 35870)).tocsr(),
        "Dia",
        10,
    ),
    "variable": (lambda: cases.variable_diffusion(41, 30, 29), "Dia", 33),
    "3x3": (lambda: blocks(3, 9000), "SymmetricBsr", 116),
    "5x5": (lambda: blocks(5), "SymmetricBsr", 175),
    "mesh": (lambda: cases.delaunay(30_001), "Sell", 80),
    "wide mesh": (lambda: cases.delaunay(40_001, local=False), "Sell", 93),
    "hubs": (lambda: cases.hubs(30_001), "Sell", 46),
    "arrow": (lambda: arrow(30_001), "Rows", 65),
}


@pytest.fixture(scope="module", params=MATRICES)
def case(request):
    make, *expected = MATRICES[request.param]
    return make(), *expected


def test_the_layout_with_few_bytes_is_found(case):
    matrix, kind, bytes_for_each_row = case
    layout = laid_out(matrix)
    assert type(layout.storage).__name__ == kind
    assert layout.nbytes <= bytes_for_each_row * matrix.shape[0]


@pytest.mark.parametrize("method", ["cg", "abbmin"])
@pytest.mark.parametrize("M", [None, "jacobi"])
def test_kernels_match_the_array_api_and_give_the_same_bits_for_any_workers(
    case, method, M, monkeypatch
):
    matrix, b = case[0], cases.right_hand_side(case[0])
    # Few steps, since CG amplifies rounding a hundredfold a step once it has found a hub.
    options = {"method": method, "M": M, "maxiter": 7, "history": True}
    one, *several = (ss.solve(matrix, b, workers=workers, **options) for workers in (1, 2, 3, 7))
    for result in several:
        np.testing.assert_array_equal(result.x, one.x)
    monkeypatch.setattr(cpu, "SMALLEST_SIZE", np.inf)
    plain = ss.solve(matrix, b, **options)
    np.testing.assert_allclose(one.history.step, plain.history.step, rtol=1e-8)
    np.testing.assert_allclose(one.x, plain.x, atol=1e-8)


@pytest.mark.parametrize(("method", "count"), [("cg", 8), ("abbmin", 13)])
def test_many_columns_give_the_same_bits_for_any_workers_and_match_single_ones(case, method, count):
    matrix, B = case[0], cases.right_hand_side(case[0], count)
    B[:, 1] = 0  # at rest from the start
    options = {"method": method, "M": "jacobi", "maxiter": 7}
    one, three = (ss.solve(matrix, B, workers=workers, **options).x for workers in (1, 3))
    np.testing.assert_array_equal(one, three)
    for x, b in zip(one.T, B.T, strict=True):
        np.testing.assert_allclose(x, ss.solve(matrix, b, **options).x, atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_interleaved_columns_end_one_by_one(dtype):
    matrix = blocks(3).astype(dtype)
    B = cases.right_hand_side(matrix, 7)
    B[:, 2], B[:, 5] = matrix @ B[:, 2], 1e6 * (matrix @ (matrix @ B[:, 5]))
    result = ss.solve(matrix, B, rtol=1e-3, method="cg", M="jacobi")
    assert result.success
    assert len({column.nit for column in result.columns}) > 2
    residuals = np.linalg.norm(B - matrix @ result.x, axis=0)
    assert (residuals <= 1e-3 * np.linalg.norm(B, axis=0)).all()


def test_user_functions_give_the_same_bits_for_any_workers():
    evaluate, x0 = cases.convex(400_001)
    w = np.linspace(1, 9, x0.size)
    for run in (
        lambda workers: ss.solve(lambda v: w * v, x0, workers=workers),
        lambda workers: ss.minimize(
            evaluate, x0, jac=True, bounds=(0.1, None), maxiter=9, workers=workers
        ),
    ):
        np.testing.assert_array_equal(run(1).x, run(3).x)


@given(
    seed=st.integers(0, 2**32 - 1),
    kind=st.sampled_from(["stencil", "variable", "blocks", "random"]),
    flaw=st.sampled_from([None, "odd pair", "odd entry", "far pair", "empty row", "untidy"]),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_any_pattern_is_multiplied_right(fused, seed, kind, flaw, dtype):
    rng = np.random.default_rng(seed)
    grid = tuple(rng.integers(2, 40, rng.integers(1, 3)).tolist())
    n = int(np.prod(grid))
    if kind in ("stencil", "variable"):
        matrix = (cases.grid_laplacian if kind == "stencil" else cases.variable_diffusion)(*grid)
    else:
        matrix = sparse.random_array((n, n), density=min(1, 3 / n), random_state=rng)
        matrix = sparse.kron(matrix, rng.random((3, 3))) if kind == "blocks" else matrix
        matrix = matrix + matrix.T + 9 * sparse.eye_array(matrix.shape[0])
    matrix = sparse.lil_array(matrix)
    i, j = rng.integers(n - 1), rng.integers(n)
    if flaw == "empty row":
        matrix[[i], :] = matrix[:, [i]] = 0
    elif flaw == "odd entry":
        matrix[i + 1, i] += 1e-3
    elif flaw in ("odd pair", "far pair"):
        j = j if flaw == "far pair" else i + 1
        matrix[i, j] = matrix[j, i] = 0.123
    matrix = sparse.csr_array(matrix, dtype=dtype)
    if flaw == "untidy":  # each entry twice, in falling order
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        order = np.lexsort((-matrix.indices, rows)).repeat(2)
        matrix = sparse.csr_array(
            (matrix.data[order] / 2, matrix.indices[order], 2 * matrix.indptr), matrix.shape
        )
    x = rng.uniform(1, 2, matrix.shape[0]).astype(dtype)
    error = ss.operators.as_operator(matrix, check=False) @ x - matrix @ x
    assert (np.abs(error) <= 16 * np.finfo(dtype).eps * (abs(matrix) @ x)).all()


@pytest.mark.parametrize("size", range(2, 9))
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_block_size(size, dtype):
    matrix = blocks(size, 500).astype(dtype)
    x = cases.right_hand_side(matrix)
    layout = bsr_layout(Rows.of(matrix), size, most_bytes=10**9, workers=2)
    error = Product(layout, host_vectors(x))(x) - matrix @ x
    assert (np.abs(error) <= 16 * np.finfo(dtype).eps * (abs(matrix) @ np.abs(x))).all()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("odd", [0, 1e-9])
def test_a_large_dense_matrix_is_halved_only_if_symmetric(order, odd):
    half = np.random.default_rng(0).uniform(0, 1, (2000, 2000))
    matrix = np.array(half + half.T, order=order)
    matrix[3, 7] += odd
    matrix[9, 1] -= odd
    x = np.eye(2000)[1] + np.eye(2000)[7]
    np.testing.assert_allclose(ss.operators.as_operator(matrix) @ x, matrix @ x, rtol=1e-14)


def test_one_odd_entry_in_a_large_stencil_is_kept():
    matrix = cases.grid_laplacian(200, 200)
    matrix.data[123_456] *= 1 + 1e-9
    x = np.random.default_rng(0).uniform(1, 2, 40_000)
    product = Product(laid_out(matrix), host_vectors(x))
    np.testing.assert_allclose(product(x), matrix @ x, rtol=0, atol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("grid", [(9001,), (97, 127), (90, 128), (85, 129), (29, 16, 24)])
def test_a_stencil_reads_nothing_beyond_the_ends_of_a_vector(grid, dtype):
    matrix = cases.grid_laplacian(*grid).astype(dtype)
    n = matrix.shape[0]
    x = np.full(3 * n, np.nan, dtype)[n : 2 * n]
    x[:] = np.random.default_rng(0).integers(100, size=n)
    layout = laid_out(matrix)
    assert layout.storage.margin < n / 8
    np.testing.assert_array_equal(Product(layout, host_vectors(x))(x), matrix @ x)


def solve_a_grid():
    return ss.solve(ss.operators.Laplacian((40, 40, 40)), np.ones(64_000), workers=2).x


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_gives_the_same_bits():
    in_parent = solve_a_grid()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(solve_a_grid).get(120), in_parent)


def peak_vectors(run, n):
    run()
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1] / (8 * n)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("method", "vectors"), [("cg", 5), ("bb1", 4), ("bbq", 4), ("sdc", 4), ("lmsd", 4)]
)
@pytest.mark.parametrize("M", [None, "jacobi"])
def test_memory_of_solve(method, vectors, M):
    # Laid out once but not kept, the matrix adds nothing, and each solve starts on the plain path.
    matrix = checked(adapt(cases.variable_diffusion(50, 50, 50), "A", None))
    b = np.ones(125_000)
    peak = peak_vectors(lambda: ss.solve(matrix, b, method=method, M=M), b.size)
    assert peak <= vectors + bool(M) + 0.25  # a weighted norm has buffers of 160 kB


@pytest.mark.parametrize(("method", "vectors"), [("cg", 5), ("bbq", 4)])
def test_a_stencil_adds_no_memory(method, vectors):
    A, b = ss.operators.Laplacian((50, 50, 50)), np.ones(125_000)
    assert peak_vectors(lambda: ss.solve(A, b, method=method), b.size) <= vectors + 0.1


@pytest.mark.parametrize("method", ["cg", "bbq"])
def test_memory_when_b_may_be_that_of_a_singular_matrix(method):
    A, b = ss.operators.Laplacian((50, 50, 50)), np.tile([1.0, -1.0], 62_500)
    assert peak_vectors(lambda: ss.solve(A, b, method=method), b.size) <= 5.1


def test_memory_of_minimize():
    w, buffer = np.linspace(1, 1000, 200_000), np.empty(200_000)

    def fun(x):
        return x @ np.multiply(w, x, out=buffer) / 2, buffer

    minimize = partial(ss.minimize, fun, w, jac=True, rtol=1e-6)
    assert peak_vectors(partial(minimize, method="bbq"), w.size) <= 7.1
    assert peak_vectors(minimize, w.size) <= 14 + 40  # its forty pairs are in single precision


@pytest.mark.parametrize("dtype", "fdD")
@pytest.mark.parametrize("workers", [1, 3])
def test_the_diagonal_is_scipys_also_with_repeated_and_missing_entries(dtype, workers):
    rng, n = np.random.default_rng(0), 100_000
    starts = np.append(0, rng.integers(0, 30, n).cumsum())
    columns = (np.arange(n).repeat(np.diff(starts)) + rng.integers(-3, 4, starts[-1])) % n
    values = rng.standard_normal(starts[-1]) * (1 + 2j if dtype == "D" else 1)
    matrix = sparse.csr_array((values.astype(dtype), columns, starts), (n, n))
    np.testing.assert_array_equal(diagonal_of(matrix, workers), matrix.diagonal())
