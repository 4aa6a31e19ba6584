"""The `Quadratic` class and the linear problems."""

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from stepsizes import problems
from stepsizes.operators import Laplacian
from stepsizes.problems import Quadratic


def dense(problem):
    return problem.A @ np.eye(problem.b.size)


@pytest.mark.parametrize("name", problems.names("linear"))
def test_matrix_is_symmetric_with_the_stated_eigenvalues(name):
    problem = problems.get(name, 64 if problems.get(name).b.size > 4 else None)
    matrix = dense(problem)
    assert_allclose(matrix, matrix.T, atol=1e-12)
    assert_allclose(problem.eigenvalues, np.linalg.eigvalsh(matrix), rtol=1e-10)


def test_small_examples_match_the_papers():
    problem = problems.get("barzilai_borwein")
    assert_array_equal(dense(problem), np.diag([20, 10, 2, 1]))
    assert_array_equal(problem.jac(problem.x0), -np.ones(4))
    problem = problems.get("dai_yuan_2d")
    assert problem.fun(problem.x0) == pytest.approx(1.1e6)
    assert_allclose(dense(problems.get("dai_yuan_bvp", 22))[1, :4], [-4, 8, -4, 0])


def test_dai_yuan_random_has_the_given_condition_and_a_uniform_right_hand_side():
    problem = problems.get("dai_yuan_random", 200, condition=1e4)
    assert np.linalg.cond(dense(problem)) == pytest.approx(1e4)
    assert 9.5 < np.max(np.abs(problem.b)) <= 10


def test_qp1_follows_the_marchenko_pastur_law():
    def density(x):
        return np.sqrt((2.25 - x) * (x - 0.25)) / (2 * np.pi * x * 0.25)

    draws = 0.25 + 2 * (problems.get("qp1", 10**5).eigenvalues - 1) / 999
    for x in (0.3, 0.6, 1.0, 1.5, 2.1):
        probability, _ = scipy.integrate.quad(density, 0.25, x)
        assert np.mean(draws < x) == pytest.approx(probability, abs=0.005)


def test_qp2_and_qp3_spectra():
    assert_allclose(problems.get("qp2", 5).eigenvalues, [1, 10, 100, 1000, 10000])
    counts, _ = np.histogram(problems.get("qp3").eigenvalues, [1, 200.8, 800.2, 1000])
    assert_array_equal(counts, [500, 0, 500])


@pytest.mark.parametrize("name", ["qp1", "qp2", "qp3"])
def test_rotation_changes_only_the_basis(name):
    plain, rotated = (problems.get(name, 30, rotated=flag) for flag in (False, True))
    assert np.count_nonzero(dense(plain)) == 30
    assert np.count_nonzero(dense(rotated)) == 30**2
    assert_allclose(np.linalg.eigvalsh(dense(rotated)), plain.eigenvalues)
    assert_allclose(np.linalg.norm([rotated.x0, rotated.x_min], axis=1), 1)
    assert_allclose(rotated.fun(rotated.x0), plain.fun(plain.x0))
    assert_allclose(rotated.A @ rotated.x_min, rotated.b)


@pytest.mark.parametrize(
    ("A", "b"),
    [
        (np.array([[2, 1], [1, 3]]), [1, 2]),
        (scipy.sparse.diags_array([2.0, 5.0]), np.arange(6.0).reshape(2, 3)),
        (np.array([[2, 1j], [-1j, 3]]), np.array([1, 2j])),
        (Laplacian((2, 3)), np.arange(6.0).reshape(2, 3)),
    ],
    ids=["integers", "block", "hermitian", "grid"],
)
def test_quadratic_of_the_users_own(A, b):
    problem = Quadratic(A, b)
    assert isinstance(problem, problems.Objective)
    assert isinstance(problem, problems.LinearProblem)
    assert problem.hess is A
    assert problem.eigenvalues is problem.x_min is problem.bounds is problem.hessp is None
    assert np.issubdtype(problem.x0.dtype, np.inexact)
    assert_array_equal(problem.x0, np.zeros_like(b))
    x = 1 + problem.b / 2
    assert problem.fun(x) == pytest.approx(np.vdot(x, A @ x / 2 - b).real)
    assert_array_equal(problem.jac(x), A @ x - b)


def test_spectrum_is_computed_once_and_only_on_demand():
    calls = []
    problem = Quadratic(np.diag([3, 1]), [1, 1], spectrum=lambda: calls.append(1) or [3.0, 1.0])
    assert not calls
    assert_array_equal([problem.eigenvalues, problem.eigenvalues], [[1, 3], [1, 3]])
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([[1.0]], [1.0]), TypeError, "A must support A @ x"),
        ((np.eye(3), np.ones(2)), ValueError, "does not fit b"),
        ((np.ones((2, 3)), np.ones(2)), ValueError, "does not fit b"),
        ((np.eye(2), np.ones(2), np.ones(3)), ValueError, "x0 must have the shape of b"),
    ],
)
def test_quadratic_refuses_mismatched_input(arguments, error, message):
    with pytest.raises(error, match=message):
        Quadratic(*arguments)
