"""The sparse Cholesky factorisation, against dense linear algebra."""

import json
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import stepsizes as ss
from asv_benchmarks import cases, solids
from stepsizes.operators._preconditioners.cholesky import analysis as analysis_module, ordering
from stepsizes.operators._preconditioners.cholesky.analysis import Analysis
from stepsizes.operators._preconditioners.cholesky.estimate import estimate
from stepsizes.operators._preconditioners.cholesky.factor import Factor
from stepsizes.operators._preconditioners.cholesky.graph import compress, symmetric_pattern

TYPES = [np.float64, np.complex128, np.float32, np.complex64]


def noise(*shape, dtype=float, seed=0):
    real, imag = np.random.default_rng(seed).standard_normal((2, *shape))
    return (real + 1j * imag if np.dtype(dtype).kind == "c" else real).astype(dtype)


def laplacian(first, second, n, weights=1.0):
    links = sparse.csr_array((weights * np.ones(len(first)), (first, second)), (n, n))
    links = links + links.T
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)


def grid_edges(*shape):
    index = np.arange(np.prod(shape)).reshape(shape)
    axes = range(len(shape))
    first, second = (
        np.concatenate([np.delete(index, end, a).ravel() for a in axes]) for end in (0, -1)
    )
    return first, second, index.size


def shifted(A, shift=1.0):
    return sparse.csr_array(A + shift * sparse.eye_array(A.shape[0]))


def grid(*shape):
    return shifted(laplacian(*grid_edges(*shape)))


def hubs(n, count, links):
    """Each unknown is joined to `links` of the first `count`."""
    chosen = (
        np.random.default_rng(0).integers(count, size=(n - count, 1)) + np.arange(links)
    ) % count
    return shifted(laplacian(np.repeat(np.arange(count, n), links), chosen.ravel(), n))


def random_tree(n):
    children = np.arange(1, n)
    return shifted(laplacian(children, np.random.default_rng(0).integers(children), n))


def factorise(A, workers=2):
    return Factor(Analysis(A, workers), A, workers)


def residual(A, x, b):
    return np.linalg.norm(A @ x - b) / np.linalg.norm(b)


def fill(A, order):
    return splu(A.tocsc(), order, diag_pivot_thresh=0, options={"SymmetricMode": True}).L.nnz


@st.composite
def patterns(draw):
    """Components of any kind, with several unknowns at a node and dense rows, in any order."""
    rng, parts = np.random.default_rng(draw(st.integers(0, 2**32))), []
    for _ in range(draw(st.integers(1, 3))):
        n = draw(st.integers(1, 90))
        if draw(st.booleans()):
            parts.append(grid(n // 8 + 1, draw(st.integers(1, 9))))
        else:
            parts.append(rng.random((n, n)) < draw(st.sampled_from([0, 1, 3, 30])) / n)
    node = np.ones((draw(st.integers(1, 3)),) * 2)
    pattern = np.kron(sparse.block_diag(list(map(sparse.csr_array, parts))).toarray(), node) != 0
    pattern[: draw(st.sampled_from([0, 0, 1, 20]))] = True
    order = rng.permutation(len(pattern))
    return (pattern | pattern.T)[order][:, order]


def definite(pattern, dtype=float, seed=0):
    """A dense matrix whose condition number is at most 21, once its diagonal is scaled to 1."""
    A = np.tril(pattern * noise(*pattern.shape, dtype=dtype, seed=seed), -1)
    A = A + A.conj().T
    return (A + np.diag(1.1 * abs(A).sum(axis=1) + 0.1)).astype(dtype)


@pytest.fixture(params=["as tuned", "in small parts"])
def either_grain(request, monkeypatch):
    """Small matrices are dissected too, and their fronts shared out, if the thresholds are low."""
    if request.param == "in small parts":
        for name, value in {"_LEAF": 6, "_SMALL": 12, "_CHEAP": 0}.items():
            monkeypatch.setattr(ordering, name, value)
        monkeypatch.setattr(analysis_module, "_TASK_FLOPS", (1, 1e5))
        monkeypatch.setattr(analysis_module, "_TASK_ENTRIES", 1)


@pytest.mark.parametrize("dtype", TYPES)
@settings(max_examples=40)
@given(patterns(), st.sampled_from([(), (1,), (2,), (5,), (70,)]))
def test_agrees_with_dense_algebra(either_grain, dtype, pattern, columns):
    dense = definite(pattern, dtype)
    factor, b = factorise(sparse.csr_array(dense)), noise(len(dense), *columns, dtype=dtype)
    x, exact, eps = factor.solve(b, 2), dense.astype(complex), float(np.finfo(dtype).eps)
    assert (x.shape, x.dtype) == (b.shape, dtype)
    assert np.linalg.norm(x - np.linalg.solve(exact, b)) <= 100 * eps * np.linalg.norm(x)
    assert factor.logdet == pytest.approx(np.linalg.slogdet(exact)[1], abs=50 * eps * len(dense))
    assert (factor.null_pivots, factor.is_indefinite) == (0, False)


@settings(max_examples=40)
@given(patterns(), st.sampled_from([np.int32, np.int64]), st.booleans())
def test_untidy_matrices_are_factorised_and_left_alone(either_grain, pattern, index, has_zeros):
    dense, rng = definite(pattern), np.random.default_rng(0)
    n, entries = len(dense), sparse.coo_array(dense)
    is_split, zeros = rng.random(entries.nnz) < 0.3, rng.integers(n, size=(2, n * has_zeros))
    halves = np.where(is_split, entries.data / 2, entries.data)
    rows = np.concatenate([entries.row, entries.row[is_split], zeros[0]])
    columns = np.concatenate([entries.col, entries.col[is_split], zeros[1]])
    values = np.concatenate([halves, halves[is_split], 0 * zeros[0]])
    order = np.lexsort([rng.random(rows.size), rows])
    A = sparse.csr_array((n, n))
    A.indptr = np.searchsorted(rows[order], np.arange(n + 1)).astype(index)
    A.indices = np.repeat(columns[order].astype(index), 2)[::2]
    A.data = np.append(values[order], np.nan)  # spare room
    for array in (A.indptr, A.indices, A.data):
        array.flags.writeable = False
    assert residual(dense, factorise(A).solve(noise(n), 2), noise(n)) < 1e-13
    assert np.array_equal(A.indices, columns[order])


@pytest.mark.parametrize("dtype", [float, complex])
@settings(max_examples=40)
@given(patterns(), st.sampled_from([0, 10]))
def test_null_pivots_count_the_components(either_grain, dtype, pattern, decades):
    n, rng = len(pattern), np.random.default_rng(0)
    first, second = np.nonzero(np.tril(pattern, -1))
    A = laplacian(first, second, n, rng.uniform(0.1, 1, first.size))
    units = 10 ** rng.uniform(-decades, decades, n) * np.exp(1j * noise(n, dtype=dtype).imag)
    units = units if dtype is complex else units.real
    factor = factorise(
        sparse.csr_array(sparse.diags_array(units.conj()) @ A @ sparse.diags_array(units))
    )
    assert factor.null_pivots == sparse.csgraph.connected_components(pattern)[0]
    assert (factor.is_indefinite, factor.logdet) == (False, -np.inf)
    b = A @ noise(n)
    x = units * factor.solve(units.conj() * b, 2)
    assert np.linalg.norm(A @ x - b) <= 1e-12 * np.linalg.norm(b)


def test_the_factor_of_a_singular_matrix_is_positive_definite():
    part = laplacian(*grid_edges(7, 6)) / 3
    A = sparse.csr_array(sparse.block_diag([part, np.zeros((2, 2)), 10 * part]))
    M = factorise(A).solve(np.eye(A.shape[0]), 1)
    assert abs(M - M.T).max() < 1e-12
    assert 0.01 < np.linalg.eigvalsh(M)[0] < np.linalg.eigvalsh(M)[-1] < 1000


@pytest.mark.parametrize("penalties", [0, 10])
@pytest.mark.parametrize("seed", range(3))
def test_contrast_is_told_from_singularity(seed, penalties):
    first, second, n = grid_edges(70, 70)
    weights = np.where(np.random.default_rng(seed).random(first.size) < 0.5, 0.7, 1e-9)
    A = laplacian(first, second, n, weights)
    b = A @ noise(n)
    A = sparse.csr_array(A + sparse.diags_array(1e30 * (np.arange(n) < penalties)))
    factor = factorise(A)
    assert (factor.null_pivots, factor.is_indefinite) == (0 if penalties else 1, False)
    assert residual(A, factor.solve(b, 2), b) < 1e-12


def test_rank_of_a_gram_matrix():
    X = noise(100, 300)
    factor = factorise(sparse.csr_array(X.T @ X))
    assert (factor.null_pivots, factor.is_indefinite) == (200, False)


@settings(max_examples=40)
@given(patterns(), st.sampled_from([-1e-7, 1e-7]))
def test_the_sign_of_the_lowest_eigenvalue_is_found(either_grain, pattern, lowest):
    dense = definite(pattern)
    A = shifted(sparse.csr_array(dense), lowest - np.linalg.eigvalsh(dense)[0])
    factor = factorise(A)
    assert factor.is_indefinite == np.isnan(factor.logdet) == (lowest < 0)


@pytest.mark.parametrize(
    "dense",
    [[[0, 1], [1, 2]], [[2, 1], [1, 0]], [[0, 1], [1, 0]], [[1, 1, 1], [1, 1, 0], [1, 0, 9]]],
)
def test_a_zero_pivot_above_other_entries_is_indefinite(dense):
    assert factorise(sparse.csr_array(np.array(dense, float))).is_indefinite


@pytest.mark.parametrize("shape", [(150, 140), (24, 23, 22)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_bits_depend_on_no_number_of_threads(dtype, shape):
    A, results = grid(*shape).astype(dtype), []
    A.data *= np.exp(1j * np.subtract(*A.nonzero())) if dtype is complex else 1
    for workers, blas_threads in [(1, 1), (2, 2), (5, 1), (1, 2)]:
        with threadpool_limits(blas_threads):
            factor = factorise(A, workers)
            solutions = [factor.solve(noise(A.shape[0], k), workers) for k in (1, 20)]
        results.append((factor.logdet, np.hstack(solutions).tobytes()))
    assert len(set(results)) == 1
    assert residual(A, solutions[1], noise(A.shape[0], 20)) < 1e-14


def test_threads_share_a_factor():
    A = grid(120, 120)
    factor, sides = factorise(A), [noise(A.shape[0], 1 + k % 8, seed=k) for k in range(16)]
    with ThreadPoolExecutor(4) as pool:
        solutions = list(pool.map(lambda b: factor.solve(b, 2), sides))
    for x, b in zip(solutions, sides, strict=True):
        assert np.array_equal(x, factor.solve(b, 1))


def test_a_new_factor_leaves_the_old_one_usable():
    A, b = grid(30, 30), noise(900)
    analysis = Analysis(A, 1)
    old, new = Factor(analysis, A, 1), Factor(analysis, shifted(A), 3)
    assert residual(A, old.solve(b, 1), b) < 1e-14
    assert residual(shifted(A), new.solve(b, 1), b) < 1e-14


def test_a_factor_in_single_precision():
    A, b = grid(30, 30), noise(900)
    x = Factor(Analysis(A, 1), A, 1, np.float32).solve(b, 1)
    assert x.dtype == np.float32
    assert residual(A, x, b) < 1e-6


@pytest.mark.parametrize("columns", [(), (3,), (40,)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_right_hand_sides_of_any_type_and_layout_are_left_alone(dtype, columns):
    A, b = grid(9, 8), np.asfortranarray(noise(144, *columns, dtype=dtype))[::2]
    factor = factorise(A)
    for given_b in (b, b.copy()):
        assert residual(A, factor.solve(given_b, 1), b) < 1e-14
        assert np.array_equal(given_b, noise(144, *columns, dtype=dtype)[::2])


def test_other_sizes_are_refused():
    factor = factorise(grid(4, 4))
    with pytest.raises(ValueError, match="pattern"):
        Factor(factor.analysis, grid(2, 8), 1)
    with pytest.raises(ValueError, match="15 rows"):
        factor.solve(np.ones(15), 1)


def test_ctrl_c_ends_a_factorisation_between_tasks(monkeypatch):
    A, tasks = grid(20, 20, 20), []
    analysis, kernel = Analysis(A, 1), sys.modules[Factor.__module__].factorise

    def interrupted(*arguments):
        if len(tasks) == 5:
            raise KeyboardInterrupt
        tasks.append(kernel(*arguments))
        return tasks[-1]

    monkeypatch.setattr(f"{Factor.__module__}.factorise", interrupted)
    with pytest.raises(KeyboardInterrupt):
        Factor(analysis, A, 1)
    assert tasks == sorted(set(tasks))


@pytest.mark.parametrize(
    ("make", "entries_per_row"),
    [
        pytest.param(lambda: sparse.eye_array(50_000, format="csr"), 1, id="diagonal"),
        pytest.param(lambda: grid(50_000), 6, id="chain"),
        pytest.param(lambda: random_tree(50_000), 7, id="tree"),
        pytest.param(
            lambda: sparse.kron(sparse.eye_array(5000), grid(3, 3), "csr"), 5, id="blocks"
        ),
        pytest.param(lambda: hubs(110_000, 1, 1), 3, id="intercept"),
        pytest.param(lambda: hubs(10_000, 40, 40), 42, id="dense rows"),
        pytest.param(lambda: hubs(20_000, 100, 12), 15, id="hubs"),
    ],
)
def test_special_graphs_take_linear_memory(make, entries_per_row):
    A = make()
    factor, n = factorise(A), A.shape[0]
    assert factor.analysis.entries <= entries_per_row * n
    assert factor.analysis.peak_bytes(float) <= 8 * 8 * entries_per_row * n
    for b in (A @ noise(n), A @ noise(n, 6)):
        assert residual(A, factor.solve(b, 2), b) < 1e-12


# Multiple minimum degree is at its best on a strip of a regular grid.
@pytest.mark.parametrize(
    ("shape", "ratio"), [((150, 150), 1), ((22, 22, 22), 0.75), ((1000, 25), 1.2)]
)
def test_fill_against_superlu_and_its_forecast(shape, ratio):
    A = grid(*shape)
    pattern, _, hashes = symmetric_pattern(A)
    analysis, (entries, flops) = Analysis(A, 2), estimate(compress(pattern, hashes)[0])
    permuted = A[analysis.order][:, analysis.order]
    assert fill(permuted, "NATURAL") < ratio * fill(A, "MMD_AT_PLUS_A")
    assert analysis.entries < fill(A, "COLAMD")  # even with the zeros of supernodes
    assert 1 / 2 < entries / analysis.entries < 2
    assert 1 / 3 < flops / analysis.flops < 3


def test_counts_of_a_dense_matrix():
    analysis = Analysis(sparse.csr_array(np.ones((200, 200))), 1)
    assert analysis.entries == 200 * 201 // 2
    assert analysis.flops == sum(k * k for k in range(201))


@pytest.fixture
def memory_of(monkeypatch):
    """What a factorisation keeps and its peak, which is read before the factor shrinks in place.

    NumPy 2.5 reports that shrinking as if both sizes were held.
    """
    module, peaks = sys.modules[Factor.__module__], []

    def together(*arguments, original=module.together):
        original(*arguments)
        peaks.append(tracemalloc.get_traced_memory()[1])

    def measure(make):
        monkeypatch.setattr(module, "together", together)
        tracemalloc.start()
        try:
            return make(), tracemalloc.get_traced_memory()[0], peaks[-1]
        finally:
            tracemalloc.stop()

    return measure


def test_peak_memory_is_known_beforehand(memory_of):
    A = grid(20, 20, 20)
    analysis = factorise(A).analysis
    *_, peak = memory_of(lambda: Factor(analysis, A, 2))
    assert 0.9 < peak / analysis.peak_bytes(float) <= 1


def test_real_matrices(matrices):
    for entry in json.loads((matrices / "index.json").read_text())["matrices"]:
        A = sparse.csr_array(ss.problems.read_matrix(matrices / entry["file"]))
        factor, b = factorise(A), A @ noise(A.shape[0])
        assert (factor.null_pivots, factor.is_indefinite) == (0, False), entry["file"]
        assert residual(A, factor.solve(b, 2), b) < 1e-13, entry["file"]


def test_the_fronts_of_a_solid_take_less_memory_than_its_factor(memory_of):
    A, b, _ = solids.cantilever(0.3, mesh=solids.block)
    ss.solve(A, b, M="cholesky")
    factor, kept, peak = memory_of(lambda: ss.operators.Cholesky(A))
    assert peak < 1.7 * kept
    assert np.linalg.norm(A @ (factor @ b) - b) < 1e-8 * np.linalg.norm(b)


@pytest.mark.parametrize("dtype", ["float64", "complex128", "float32"])
def test_fronts_of_any_size_agree_with_lapack(dtype):
    """Their edges cut the tiles and the panels of the matrix product in every way."""
    rng = np.random.default_rng(0)
    for n in (13, 25, 47, 97, 130, 203, 301):
        root = rng.standard_normal((n, 4 * n))
        root = root + 1j * rng.standard_normal(root.shape) if "complex" in dtype else root
        A, b = (root @ root.conj().T).astype(dtype), root[:, :14].astype(dtype)
        matrix, expected = sparse.csr_array(A), np.linalg.solve(A, b)
        found = Factor(Analysis(matrix, 2), matrix, 2).solve(b, 2)
        assert abs(found - expected).max() < 300 * np.finfo(dtype).eps * abs(expected).max()


def test_an_irregular_solid_has_far_less_fill_than_by_superlu():
    A, b, *_ = solids.nedelec(0.3)
    analysis = Analysis(A, 2)
    settings = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    theirs = splu(A.tocsc(), "MMD_AT_PLUS_A", **settings)
    assert analysis.flops < 0.5 * np.sum(np.diff(theirs.L.indptr) ** 2.0)
    x = Factor(analysis, A, 2).solve(b, 2)
    assert np.linalg.norm(A @ x - b) < 1e-8 * np.linalg.norm(b)


@pytest.mark.parametrize("seed", range(4))
def test_coarser_graphs_order_any_pattern(monkeypatch, seed):
    """A mesh with a dense row, a random graph, a star and lone unknowns, side by side."""
    for name, value in {"_HEAVY": 0, "_SMALL": 0, "_LEAF": 100, "_CHEAP": 0}.items():
        monkeypatch.setattr(ordering, name, value)
    rng, star = np.random.default_rng(seed), np.arange(1, 400)
    parts = (
        cases.delaunay(2000 + 500 * seed),
        cases.graph_laplacian(*rng.integers(900, size=(2, 2000)), 900, 1.0),
        cases.graph_laplacian(star, 0 * star, 400, 1.0),
        sparse.eye_array(50),
    )
    A, ends = sparse.block_diag(parts, "csr"), rng.integers(2000, size=700 * (seed % 2))
    A = cases.tidy(A + cases.graph_laplacian(ends, 0 * ends, A.shape[0], 0.0))
    b = rng.standard_normal(A.shape[0])
    assert np.linalg.norm(A @ Factor(Analysis(A, 2), A, 2).solve(b, 2) - b) < 1e-9
