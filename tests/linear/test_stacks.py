"""A stack of systems agrees with NumPy's dense solves, member by member."""

import importlib
from types import SimpleNamespace

import numpy as np
import pytest

import stepsizes as ss
from tests.support import Counted, failing, noise, rotated, slow, tridiagonal


def stack(*shape, n=8, dtype=float, condition=100):
    members = [rotated(np.geomspace(1, condition, n), k, dtype) for k in range(np.prod(shape))]
    return [np.reshape(own, shape + own[0].shape) for own in zip(*members, strict=True)]


def exact(A, b):
    return np.linalg.solve(A.astype(complex), b[..., None])[..., 0]


def errors(x, A, b):
    return np.linalg.norm(x - exact(A, b), axis=-1) / np.linalg.norm(exact(A, b), axis=-1)


def operator(A):
    return SimpleNamespace(shape=A.shape, matvec=Counted(lambda x: (A @ x[..., None])[..., 0]))


FORMS = {"dense": np.asarray, "operator": operator}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", "fdD")
def test_members_of_any_scale(form, dtype):
    A, b = stack(3, 4, dtype=dtype)
    sizes = np.logspace(-12, 12, 4, dtype=A.real.dtype)[:, None]
    A, b = A * sizes[..., None], b * sizes[::-1]
    result = ss.solve(FORMS[form](A), b)
    assert (result.x.shape, result.x.dtype, result.statuses.shape) == (b.shape, b.dtype, (3, 4))
    assert errors(result.x, A, b).max() < 1e3 * np.finfo(dtype).eps ** 0.8


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("of_A", "of_b"), [((3,), ()), ((3, 1), (4,)), ((1,), (2, 5))])
def test_broadcasting(form, of_A, of_b):
    A, b = stack(*of_A)[0], noise(*of_b, 8)
    np.testing.assert_allclose(ss.solve(FORMS[form](A), b, np.ones(8)).x, exact(A, b), atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("spoilt", "status"),
    [
        (np.full((8, 8), np.nan), ss.Status.NON_FINITE),
        (np.zeros((8, 8)), ss.Status.SINGULAR),
        (tridiagonal(8, corners=1).toarray(), ss.Status.SINGULAR),
        (np.triu(np.ones((8, 8))), ss.Status.NOT_SYMMETRIC),
    ],
    ids=["NaN", "zero", "singular", "triangular"],
)
def test_a_bad_member_spoils_no_other(form, spoilt, status):
    A, b = stack(2, 3)
    expected, A[1, 2] = exact(A, b), spoilt
    result = failing(ss.solve, FORMS[form](A), b)
    assert result.message.startswith("System (1, 2):")
    assert result.statuses.ravel().tolist() == [ss.Status.CONVERGED] * 5 + [status]
    np.testing.assert_allclose(result.x.ravel()[:40], expected.ravel()[:40], atol=1e-9)


def test_hard_members_that_have_solutions():
    A, b = stack(5)
    A[0], b[1], A[2] = rotated(np.geomspace(1, 1e13, 8))[0], 0, tridiagonal(8, 1).toarray()
    b[2] -= b[2].mean()
    A[3, 0], A[4] = np.eye(8)[0], A[4] * np.outer(*[np.logspace(-9, 9, 8)] * 2)
    x = ss.solve(A, b).x
    terms = (abs(A) @ abs(x)[..., None])[..., 0] + abs(b)
    assert (abs((A @ x[..., None])[..., 0] - b) <= 1e-13 * terms).all()


@pytest.mark.parametrize("M", [None, "jacobi", "cholesky", "stack"])
def test_cg_meets_each_tolerance(M):
    A, b = stack(6, n=30)
    M = np.linalg.inv(A + np.eye(30)) if M == "stack" else M
    x = ss.solve(A, b := b * np.logspace(-9, 9, 6)[:, None], method="cg", M=M, rtol=1e-5).x
    residuals = np.linalg.norm((A @ x[..., None])[..., 0] - b, axis=-1)
    assert (residuals <= 1e-5 * np.linalg.norm(b, axis=-1)).all()


def test_one_product_serves_the_whole_stack():
    A, b = stack(200)
    assert ss.solve(given := operator(A), b).success
    assert given.matvec.calls < 40


def test_an_empty_stack_and_the_users_limit():
    A, b = stack(3)
    assert ss.solve(A[:0], b[:0]).x.shape == (0, 8)
    assert ss.solve(A, b, method="cg", maxiter=2).status is ss.Status.MAX_ITERATIONS


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"b": np.ones((8, 3))}, "broadcast"),
        ({"b": np.ones((2, 8))}, "broadcast"),
        ({"method": "bb1"}, "loop over its members"),
        ({"M": "amg"}, "not for this stack"),
    ],
)
def test_what_cannot_work_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        ss.solve(stack(3)[0], **{"b": np.ones(8)} | options)


@pytest.mark.parametrize("form", ["dense", "operator"])
@pytest.mark.parametrize("library", ["torch", slow("jax")])
def test_derivatives_agree_with_the_librarys_own_solve(library, form):
    module = pytest.importorskip(library)
    xp = module if library == "torch" else importlib.import_module("jax.numpy")

    def loss(solve, A, b):
        return (abs(solve(A + A.mT.conj(), b) - 1) ** 3).sum()

    def gradients(solve):
        given = [xp.asarray(own) for own in (stack(3, n=4, dtype="D")[0], noise(4) + 0j)]
        if library == "jax":
            return module.jit(module.grad(lambda *own: loss(solve, *own), (0, 1)))(*given)
        return module.autograd.grad(loss(solve, *(own.requires_grad_() for own in given)), given)

    with module.enable_x64() if library == "jax" else module.enable_grad():
        ours = gradients(lambda A, b: ss.solve(A if form == "dense" else operator(A), b).x)
        theirs = gradients(lambda A, b: xp.linalg.solve(A, b[None, :, None])[..., 0])
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
