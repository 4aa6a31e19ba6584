"""Linear systems on which other solvers have gone wrong, for every method and on both paths."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import stepsizes as ss
from stepsizes import Status
from tests.support import SOLVE_METHODS, failing, grid, relative_residual, rotated, tridiagonal

pytestmark = pytest.mark.usefixtures("either_path")
every_method = pytest.mark.parametrize("method", SOLVE_METHODS)

D, e = sparse.diags_array([1.0, 2.0, 3.0], format="csr"), np.ones(3)
X = np.array([1, 1 / 2, 1 / 3])


@pytest.mark.parametrize("method", ["cg", "bbq", "abbmin", "lmsd", "sdc", "chebyshev", "ga"])
def test_a_tolerance_out_of_reach_is_a_prompt_stall(method):
    A, b = tridiagonal(200, dtype=np.float32), np.sqrt(np.arange(1, 201, dtype=np.float32))
    result = failing(ss.solve, A, b, rtol=1e-5, method=method, maxiter=100_000)
    assert result.status is Status.STALLED
    assert result.nit < (1000 if method == "cg" else 15_000)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), rel=1e-4)
    assert relative_residual(A, result.x, b) < 1e-2


@every_method
@pytest.mark.parametrize("size", [1e15, 1e300])
def test_a_far_start_is_recovered_from(method, size):
    A, b = tridiagonal(5), np.ones(5)
    result = ss.solve(A, b, size * np.sqrt(np.arange(1, 6)), rtol=1e-10, method=method)
    assert relative_residual(A, result.x, b) <= 1e-10


@every_method
@pytest.mark.parametrize(
    ("dtype", "s"),
    [(np.float32, 1e-25), (np.float32, 1e20), (np.float64, 1e-170), (np.float64, 1e160)],
)
def test_extreme_scales_give_the_scaled_answer(method, dtype, s):
    A, b, s = D.astype(dtype), e.astype(dtype), dtype(s)
    for A_scale, b_scale, M in [
        (1, s, None),
        (s, 1, None),
        (s, s, None),
        (s, 1, "jacobi"),
        (1, 1, s * A),
    ]:
        result = ss.solve(A_scale * A, b_scale * b, method=method, M=M)
        assert result.success
        np.testing.assert_allclose(result.x / (float(b_scale) / float(A_scale)), X, rtol=2e-3)


@pytest.mark.parametrize(("A_scale", "b_scale"), [(1e-200, 1e200), (1e200, 1e-200)])
def test_a_solution_outside_the_floating_range_is_no_success(A_scale, b_scale):
    assert "flows its floating type" in failing(ss.solve, A_scale * D, b_scale * e).message


@every_method
@pytest.mark.parametrize("x0", [None, e])
def test_a_zero_right_hand_side_gives_fresh_zeros(method, x0):
    b = np.zeros(3)
    result = ss.solve(D, b, x0, method=method)
    assert (result.success, result.nit, result.x.any()) == (True, 0, False)
    assert not np.shares_memory(result.x, b)


def test_a_zero_right_hand_side_iterates_when_asked():
    result = ss.solve(D, np.zeros(3), e, atol=1e-9, method="bb1")
    assert result.nit > 3
    assert np.linalg.norm(D @ result.x) <= 1e-9


@every_method
def test_a_zero_residual_ends_the_run(method):
    result = ss.solve(2 * sparse.eye_array(3), e, rtol=0, method=method)
    assert (result.success, result.residual_norm) == (True, 0)
    x0 = np.array([1, 0.5, 0.25])
    exact = ss.solve(D, D @ x0, x0, rtol=0, method=method)
    assert (exact.success, exact.nit) == (True, 0)
    assert not np.shares_memory(exact.x, x0)


def test_the_status_describes_the_returned_x():
    none, enough = (ss.solve(D, e, maxiter=limit, method="cg") for limit in (0, 3))
    assert (none.status, none.nit, none.x.any()) == (Status.MAX_ITERATIONS, 0, False)
    assert (enough.status, enough.nit) == (Status.CONVERGED, 3)


def test_only_the_default_limit_warns():
    A, b = rotated(np.geomspace(1, 1e5, 10))
    assert failing(ss.solve, A, b, method="sd").nit == 10_000
    assert ss.solve(A, b, method="sd", maxiter=50).status is Status.MAX_ITERATIONS


@every_method
def test_singular_systems(method):
    N, b = tridiagonal(4, corners=1), np.array([1.0, 0, 0, -1])
    assert relative_residual(N, ss.solve(N, b, method=method).x, b) <= 1.5e-8
    result = failing(ss.solve, N, [1.0, 0, 0, 0], method=method)
    assert "looks singular" in result.message
    assert result.residual_norm <= 1


@every_method
def test_asymmetry(method):
    lower = sparse.tril(tridiagonal(4), format="csr")
    for matrix in (lower, lower.toarray(), 1e-200 * lower):
        with pytest.raises(ValueError, match=r"A is not symmetric.*check=False.*root"):
            ss.solve(matrix, np.ones(4), method=method)
    skewed = np.array([[1.0, 5], [-5, 1]])
    if method not in ("mg", "am", "bb2", "abb", "abbmin", "abbbon", "bbq", "ga", "chebyshev"):
        result = failing(ss.solve, skewed.__matmul__, np.ones(2), method=method)
        assert result.status is Status.NOT_SYMMETRIC
        assert result.nit <= 1024
    nearly = tridiagonal(4)
    nearly.data[1] *= 1 + 4e-16
    assert ss.solve(nearly, np.ones(4), method=method).success


def test_asymmetry_is_found_in_a_badly_scaled_corner():
    A = np.diag([1e12, 1e-6, 1e-6])
    A[1, 2] = 1e-7
    with pytest.raises(ValueError, match="not symmetric"):
        ss.solve(A, e)
    with pytest.raises(ValueError, match="not Hermitian"):
        ss.solve([[2, 1j], [1j, 2]], [1, 1])


@every_method
def test_indefiniteness_is_blamed_on_the_right_operator(method):
    mixed, b = sparse.diags_array([1.0, -1.0]), np.ones(2)
    assert failing(ss.solve, mixed, b, method=method).status is Status.NOT_POSITIVE_DEFINITE
    result = failing(ss.solve, sparse.eye_array(2), b, M=mixed, method=method)
    assert result.status is Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE
    assert "negate" in failing(ss.solve, -tridiagonal(4), np.ones(4), method=method).message


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_input_is_refused(bad):
    spoilt, matrix = np.array([1, bad, 1]), tridiagonal(3)
    matrix.data[1] = bad
    for name, arguments in [
        ("A", (matrix, e)),
        ("A", (np.diag(spoilt), e)),
        ("b", (D, spoilt)),
        ("x0", (D, e, spoilt)),
    ]:
        with pytest.raises(ValueError, match=f"^{name} is not finite"):
            ss.solve(*arguments)
    with pytest.raises(ValueError, match=r"^M is not finite"):
        ss.solve(D, e, M=matrix)


@every_method
def test_nan_midway_stops_at_once(method):
    A, calls = tridiagonal(50), []

    def product(x):
        calls.append(None)
        return A @ x * (np.nan if len(calls) > 5 else 1)

    result = failing(ss.solve, product, np.ones(50), method=method)
    assert result.status is Status.NON_FINITE
    assert len(calls) < 12


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_x_is_shaped_like_b():
    frozen = e.copy()
    frozen.flags.writeable = False
    column = e[:, None]
    for b in (
        column,
        np.ones((3, 2)),
        sparse.csr_array(column),
        [1, 1, 1],
        frozen,
        np.ones(6)[::2],
        np.matrix(column),
    ):
        for A in (D, np.matrix(D.toarray())):
            x = ss.solve(A, b).x
            assert x.shape == np.shape(b)
            np.testing.assert_allclose(x.reshape(3, -1)[:, -1], X)
    for empty in (np.zeros((0, 0)), sparse.csr_array((0, 0))):
        assert ss.solve(empty, np.zeros(0)).x.shape == (0,)
    assert ss.solve(sparse.csr_array([[4.0]]), [2.0]).x == 0.5


@pytest.mark.parametrize(
    ("A_type", "b_type", "x_type"),
    [
        ("i8", "i8", "f8"),
        ("f4", "f8", "f8"),
        ("f8", "f4", "f8"),
        ("i4", "f4", "f4"),
        ("f8", "c16", "c16"),
        ("c8", "f4", "c8"),
        ("f4", "c16", "c16"),
    ],
)
def test_types_are_promoted(A_type, b_type, x_type):
    A = tridiagonal(3).astype(A_type)
    b = (np.array([1, 2, 3]) * (1 + 1j if "c" in b_type else 1)).astype(b_type)
    for form in (A, A.toarray(), sparse.linalg.aslinearoperator(A)):
        x = ss.solve(form, b).x
        assert x.dtype == x_type
        np.testing.assert_allclose(x, np.linalg.solve(A.toarray(), b), rtol=1e-3)


def test_a_complex_function_promotes_a_real_b():
    A, b = rotated([1, 2, 3], dtype=complex)
    np.testing.assert_allclose(ss.solve(A.__matmul__, b.real).x, np.linalg.solve(A, b.real))


def test_untidy_sparse_matrices_are_solved_and_left_alone():
    values, columns, starts = (
        [-1.0, 1, 1, 0, -1, 2, -1, 2, -1],
        [1, 0, 0, 2, 2, 1, 0, 2, 1],
        [0, 4, 7, 9],
    )
    for index in (np.int32, np.int64):
        A = sparse.csr_array((values, np.array(columns, index), np.array(starts, index)))
        np.testing.assert_allclose(ss.solve(A, e).x, [1.5, 2, 1.5])
        assert (A.data.tolist(), A.indices.tolist()) == (values, columns)
    for form in ("csc", "coo", "dia", "bsr", "lil", "dok"):
        np.testing.assert_allclose(ss.solve(tridiagonal(3).asformat(form), e).x, [1.5, 2, 1.5])


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr"])
@pytest.mark.parametrize("index", [-1, 3, 10**9])
def test_indices_out_of_range_are_refused_even_unchecked(form, index):
    A = tridiagonal(3).asformat(form)
    (A.col if form == "coo" else A.indices)[-1] = index
    with pytest.raises(ValueError, match="out of range"):
        ss.solve(A, e, check=False)


@every_method
@pytest.mark.parametrize("n", [3, 40_000])
def test_operators_may_reuse_or_overwrite_their_arrays(method, n):
    d, b, buffer = np.resize([1.0, 2, 3], n), np.ones(n), np.empty(n)

    def buffered(v):
        return np.multiply(d, v, out=buffer)

    for A, M, x in [
        (lambda v: v, lambda v: v, b),
        (buffered, lambda v: np.divide(v, d + 1, out=buffer), 1 / d),
        (lambda v: np.multiply(v, d, out=v), lambda v: np.divide(v, d + 1, out=v), 1 / d),
    ]:
        np.testing.assert_allclose(ss.solve(A, b, M=M, method=method).x, x, rtol=1e-6)
    assert (b == 1).all()


def test_a_callback_may_keep_or_spoil_its_x():
    kept = []
    ss.solve(D, e, method="cg", callback=lambda state: kept.append(state.x))
    np.testing.assert_allclose(kept[0], e / 2)
    np.testing.assert_allclose(ss.solve(D, e, method="cg", callback=lambda s: s.x.fill(9)).x, X)


def test_nested_threaded_and_interrupted_solves_match_a_lone_one():
    A = ss.operators.as_operator(ss.operators.Laplacian((150, 150), diagonal=0.1).tocsr())
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    M = ss.solve(A, b).preconditioner
    alone = ss.solve(A, b, M=M, method="cg").x
    assert ss.solve(A, b, M=lambda r: ss.solve(A, r, rtol=1e-10).x, rtol=1e-8).nit == 1
    with ThreadPoolExecutor(4) as pool:
        for x in pool.map(lambda _: ss.solve(A, b, M=M, method="cg").x, range(8)):
            np.testing.assert_array_equal(x, alone)

    def interrupt(state):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ss.solve(A, b, callback=interrupt)
    np.testing.assert_array_equal(ss.solve(A, b, M=M, method="cg").x, alone)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"tol": 1e-8}, TypeError, "rtol"),
        ({"max_iter": 3}, TypeError, "'maxiter'"),
        ({"method": "abmin"}, ValueError, "Did you mean 'abbmin'"),
        ({"method": "lbfgs"}, ValueError, "is for minimize"),
        ({"b": np.ones(4)}, ValueError, r"\(3, 3\).*\(4,\)"),
        ({"x0": np.ones(4)}, ValueError, r"x0.*\(4,\).*\(3,\)"),
        ({"M": np.eye(4)}, ValueError, r"M has shape \(4, 4\)"),
        ({"M": "ilu"}, ValueError, "jacobi"),
        ({"A": np.ones((3, 4))}, ValueError, "square"),
        ({"A": "laplace3d"}, TypeError, "A must be"),
        ({"A": lambda v: v[:2]}, ValueError, r"A does not match.*\(2,\)"),
        ({"A": np.sin, "M": "jacobi"}, ValueError, "needs the diagonal"),
        ({"A": -D, "M": "jacobi"}, ValueError, "not positive definite"),
        ({"b": ["a", "b", "c"]}, TypeError, "b must hold numbers"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"atol": np.nan}, ValueError, "atol"),
        ({"maxiter": 2.5}, ValueError, "maxiter"),
        ({"workers": 0}, ValueError, "workers"),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
def test_errors_name_the_cause(options, error, text):
    with pytest.raises(error, match=text):
        ss.solve(**{"A": D, "b": e, **options})


@pytest.mark.filterwarnings("ignore::stepsizes.ConvergenceWarning")
@pytest.mark.parametrize("method", ["cg", "bb1", "bbq", "lmsd"])
def test_healthy_runs_on_real_matrices_are_not_cut_off(matrices, method):
    rises = []
    for entry in json.loads((matrices / "index.json").read_text())["matrices"]:
        if entry["n"] > 5000:
            continue
        A = ss.problems.read_matrix(matrices / entry["file"])
        b = A @ np.ones(entry["n"])
        result = ss.solve(A, b, method=method, rtol=1e-8, maxiter=2500, history=True)
        assert result.success == (relative_residual(A, result.x, b) <= 1e-8)
        assert result.success or result.nit == 2500, (entry["name"], result.message)
        norms = result.history.grad_norm
        rises.append((norms / np.minimum.accumulate(norms)).max())
    assert max(rises) > (10 if method == "cg" else 1e3)


@pytest.mark.parametrize("M", [None, "jacobi", "amg", "cholesky", "nystrom"])
@pytest.mark.parametrize("oddity", ["strided", "room to spare", "split identity row", "empty rows"])
def test_any_legal_csr_matrix_is_solved(M, oddity):
    A, b = grid(tridiagonal(9)), np.ones(81)
    if oddity == "strided":
        A.indices, A.data = A.indices.repeat(2)[::2], A.data.repeat(2)[::2]
    elif oddity == "room to spare":
        A.data = np.append(A.data, [np.nan] * 5)
    elif oddity == "split identity row":
        A.indices[:3], A.data[:3] = 0, (0.5, 0.25, 0.25)
    else:
        b[[7, 40]] = 0
        A = sparse.csr_array(sparse.diags_array(b) @ A @ sparse.diags_array(b))
    dense = sparse.csr_array((A.data[: A.nnz].copy(), A.indices.copy(), A.indptr)).toarray()
    assert relative_residual(dense, ss.solve(A, b, M=M).x, b) <= 1.5e-8
