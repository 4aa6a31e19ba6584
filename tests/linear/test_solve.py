"""What `solve` does for every method on good input."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

import stepsizes as ss
from tests.support import SOLVE_METHODS, Counted, relative_residual, rotated, tridiagonal

every_method = pytest.mark.parametrize("method", SOLVE_METHODS)
A, b = rotated(np.geomspace(1, 100, 40))


@every_method
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("M", [None, "jacobi", "dense"])
def test_agrees_with_a_dense_solve_on_rotated_matrices(either_path, method, dtype, M):
    A, b = rotated(np.geomspace(1, 50, 30), dtype=dtype)
    inverse = np.linalg.inv(A + 10 * np.eye(30, dtype=dtype)) if M == "dense" else M
    result = ss.solve(sparse.csr_array(A), b, method=method, M=inverse)
    eps, norm = np.finfo(dtype).eps, np.linalg.norm
    assert result.success
    assert result.x.dtype == dtype
    assert result.method == method
    rounding = float(3 * eps * norm(abs(A) @ abs(result.x)))
    assert result.residual_norm == pytest.approx(norm(b - A @ result.x), rel=0.01, abs=rounding)
    assert result.residual_norm <= eps**0.5 * norm(b)
    exact = np.linalg.solve(A, b)
    assert norm(result.x - exact) <= eps**0.5 * norm(exact)


@pytest.mark.parametrize(
    "M", [None, sparse.diags_array(1 / A.diagonal()), np.linalg.inv(A + 9 * np.eye(40))]
)
def test_cg_follows_scipy(either_path, M):
    theirs, ours = [], []
    cg(A, b, M=M, maxiter=10, callback=lambda x: theirs.append(x.copy()))
    ss.solve(
        sparse.csr_array(A), b, method="cg", M=M, maxiter=10, callback=lambda s: ours.append(s.x)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-11)


@every_method
def test_a_preconditioner_is_a_change_of_variables(either_path, method):
    root = np.random.default_rng(1).uniform(0.5, 2, 40)
    options = {"method": method, "maxiter": 14, "history": True}
    if method == "chebyshev":  # the length of a cycle depends on the residual's own norm
        options["maxiter"] = 8
    plain = ss.solve(root[:, None] * A * root, root * b, **options)
    for M in (ss.operators.Diagonal(root**2), lambda v: root**2 * v):
        result = ss.solve(sparse.csr_array(A), b, M=M, **options)
        np.testing.assert_allclose(result.history.step, plain.history.step, rtol=1e-6)


@every_method
def test_a_step_costs_one_product_with_A_and_one_with_M(method):
    product, inverse = Counted(A.__matmul__), Counted(lambda v: v / A.diagonal())
    result = ss.solve(product, b, M=inverse, method=method, rtol=1e-8)
    assert result.nmatvec == product.calls
    extra = product.calls - result.nit - 2  # one to start and one to verify
    if method in ("cs", "acs"):
        assert extra == math.ceil((result.nit - 10) / {"cs": 8, "acs": 14}[method])
    elif method == "bb-safeguarded":
        assert 0 < extra < result.nit / 2
    else:
        assert extra <= 0
        assert inverse.calls <= result.nit + 3


@every_method
def test_history_and_callback_describe_the_iterates_and_change_nothing(either_path, method, capsys):
    states, matrix, x0 = [], sparse.csr_array(A), np.ones(40)
    options = {"method": method, "rtol": 1e-8}
    quiet = ss.solve(matrix, b, x0, **options)
    result = ss.solve(matrix, b, x0, callback=states.append, history=True, progress=True, **options)
    np.testing.assert_array_equal(result.x, quiet.x)
    assert f"{result.nit} iterations" in capsys.readouterr().err
    assert [state.nit for state in states] == list(range(1, result.nit + 1))
    history, iterates = result.history, np.array([x0] + [state.x for state in states])
    np.testing.assert_array_equal(history.step, [state.step for state in states])
    values = np.einsum("ki,ki->k", iterates, iterates @ A / 2 - b)
    np.testing.assert_allclose(history.fun, values, rtol=1e-6, atol=1e-8)
    norms = np.linalg.norm(iterates @ A - b, axis=1)
    np.testing.assert_allclose(history.grad_norm, norms, rtol=1e-3)
    np.testing.assert_allclose([state.grad_norm for state in states], norms[1:], rtol=1e-3)


@every_method
def test_history_brings_eigenvalue_estimates_from_inside(method):
    result = ss.solve(A, b, method=method, history=True)
    lowest, highest = result.extreme_eigenvalues
    assert 0.999 <= lowest < 1.3
    assert 85 < highest <= 100.1
    assert result.condition_number == pytest.approx(highest / lowest)
    assert result.nmatvec == ss.solve(A, b, method=method).nmatvec


def stop_by_raising(state):
    if state.nit == 3:
        raise StopIteration


@pytest.mark.parametrize(
    "callback", [lambda s: s.nit == 3, lambda s: np.int8(s.nit) == 3, stop_by_raising]
)
def test_a_callback_can_stop_the_run(callback):
    result = ss.solve(A, b, callback=callback)
    assert (result.status, result.nit, result.success) == (ss.Status.CALLBACK, 3, False)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))


def test_a_callback_that_returns_a_count_does_not():
    assert ss.solve(A, b, callback=lambda state: 17).success


@every_method
@pytest.mark.parametrize("check_every", [4, 50])
def test_deferred_tests_still_verify_and_are_not_changed_by_watching(
    either_path, method, check_every
):
    options = {"method": method, "check_every": check_every}
    result = ss.solve(sparse.csr_array(A), b, **options)
    watched = ss.solve(sparse.csr_array(A), b, history=True, callback=lambda _: None, **options)
    assert relative_residual(A, result.x, b) <= 1.5e-8
    np.testing.assert_array_equal(watched.x, result.x)
    assert watched.history.grad_norm.size == result.nit + 1


def test_auto_says_what_it_chose():
    result = ss.solve(A, b, rtol=1e-3)
    assert (result.method, result.preconditioner) == ("cg", "jacobi")
    assert ss.solve(tridiagonal(40) + sparse.eye_array(40), b).preconditioner is None
    assert ss.solve(A, b, method="CG").preconditioner is None
    assert ss.solve(A, b, method=ss.rules.ABBmin(0.5)).method == "ABBmin(tau=0.5, memory=5)"


@every_method
def test_columns_are_solved_as_if_alone(either_path, method):
    B = np.column_stack([b, np.zeros(40), 1e-200 * b[::-1], np.linalg.eigh(A)[1][:, 0]])
    matrix = sparse.csr_array(A)
    result = ss.solve(matrix, B, method=method, history=True)
    assert result.success is True
    assert result.nit == max(column.nit for column in result.columns)
    for k, column in enumerate(result.columns):
        alone = ss.solve(matrix, B[:, k].copy(), method=method)
        assert column.nit == alone.nit == column.history.step.size
        np.testing.assert_array_equal(result.x[:, k], alone.x)


def test_the_worst_column_gives_the_status():
    states = []
    with pytest.warns(ss.ConvergenceWarning, match="Column 1"):
        result = ss.solve(np.diag([1.0, -1.0]), np.eye(2), callback=states.append)
    assert result.status is ss.Status.NOT_POSITIVE_DEFINITE
    assert [column.success for column in result.columns] == [True, False]
    np.testing.assert_array_equal(states[0].x, [[1, 0], [0, 0]])


def test_every_form_of_operator_gives_the_same_answer(either_path):
    pylops = pytest.importorskip("pylops")

    class WithMatvec:
        shape = A.shape

        def matvec(self, x):
            return A @ x

    forms = [A.tolist(), pylops.MatrixMult(A), LinearOperator(A.shape, A.__matmul__), WithMatvec()]
    for form in [*forms, A.__matmul__, ss.operators.as_operator(A)]:
        np.testing.assert_allclose(ss.solve(form, b).x, np.linalg.solve(A, b), atol=1e-7)


def test_a_function_or_a_stencil_takes_a_grid():
    laplacian, image = ss.operators.Laplacian((5, 8)), b.reshape(5, 8)
    exact = np.linalg.solve(laplacian.tocsr().toarray(), b).reshape(5, 8)

    def on_images(x):
        assert x.shape == (5, 8)
        return laplacian @ x

    np.testing.assert_allclose(ss.solve(laplacian, image).x, exact, atol=1e-6)
    np.testing.assert_allclose(ss.solve(on_images, image, M=lambda x: x / 4).x, exact, atol=1e-6)


@pytest.mark.parametrize("method", ["cg", "bbq", "lmsd"])
def test_multigrid_cuts_the_steps(method):
    laplacian = ss.operators.Laplacian((100, 100))
    rhs = np.random.default_rng(0).standard_normal(10_000)
    for form in (laplacian, laplacian.tocsr()):
        result = ss.solve(form, rhs, M="amg", method=method)
        assert result.nit < 30
        assert relative_residual(laplacian.tocsr(), result.x, rhs) <= 1.5e-8


def test_the_result_is_frozen_and_readable():
    result = ss.solve(A, b)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.success = False
    assert "status: Status.CONVERGED" in repr(result)
    assert "nfev" not in repr(result)


def test_the_cg_drop_in_follows_scipys_conventions():
    iterates = []
    x, info = ss.compat.cg(A, b[:, None], rtol=1e-9, callback=iterates.append)
    assert (x.shape, info) == ((40,), 0)
    np.testing.assert_allclose(x, cg(A, b, rtol=1e-9)[0], atol=1e-8)
    np.testing.assert_array_equal(iterates[-1], x)
    assert ss.compat.cg(A, b, maxiter=3)[1] == cg(A, b, maxiter=3)[1] == 3
    assert ss.compat.cg(A, b, maxiter=0)[1] > 0
    assert ss.compat.cg(A, b, "Mb", M=np.linalg.inv(A), maxiter=0)[1] == 0


def test_an_exact_answer_has_a_residual_of_plain_zero():
    assert "The residual is 0," in ss.solve(lambda v: 2 * v, np.ones(40_000)).message
