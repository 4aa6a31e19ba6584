"""Runs on every rank under mpiexec. A failed assertion aborts all of them."""

import gc
import warnings

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.linalg import spsolve

import stepsizes as ss
from stepsizes.operators import DistributedMatrix


class CountingComm(MPI.Intracomm):
    reductions = 0

    def Allreduce(self, *args):
        CountingComm.reductions += 1
        return super().Allreduce(*args)

    def Dup(self):
        return CountingComm(super().Dup())


comm = CountingComm(MPI.COMM_WORLD)
is_last = comm.rank == comm.size - 1


def system(side, shift=1.0, fractions=(0, 0.2, 0.9)):
    rng, n = np.random.default_rng(0), side * side
    A = ss.operators.Laplacian((side, side), diagonal=shift * rng.uniform(1, 2, n)).tocsr()
    cuts = [int(fraction * n) for fraction in fractions[: comm.size]] + [n]
    return A, rng.standard_normal(n), slice(*cuts[comm.rank : comm.rank + 2])


def alike(result):
    assert len(set(comm.allgather((result.status, result.nit, result.message)))) == 1
    return result


def every_method_of_solve():
    # The large grid puts one rank on the fused kernels; the last case leaves rank 0 empty.
    for A, b, own in (system(9), system(120), system(5, fractions=(0, 0, 0.5))):
        matrix, exact = DistributedMatrix(A[own], comm), spsolve(A.tocsc(), b)
        np.testing.assert_allclose(matrix @ b[own], (A @ b)[own], atol=1e-13)
        for method in ["auto", *ss.methods("solve")]:
            result = alike(ss.solve(matrix, b[own], method=method, comm=comm, history=True))
            np.testing.assert_allclose(result.x, exact[own], atol=1e-5)
    A, b, own = system(20)
    B = np.column_stack([b, 1e200j * b])
    result = alike(ss.solve(DistributedMatrix(A[own], comm), B[own], M="amg"))
    np.testing.assert_allclose(
        result.x / [1, 1e200j], spsolve(A.tocsc(), b)[own, None] * [1, 1], atol=1e-6
    )


def a_sequence_of_systems():
    A, b, own = system(40, shift=0.001)
    kept = ss.operators.as_operator(DistributedMatrix(A[own], comm))
    gc.collect()
    assert alike(ss.solve(kept, b[own])).success
    for M in (None, "amg", "cholesky"):
        solver, counts = ss.LinearSolver(DistributedMatrix(A[own], comm), M=M), []
        for k in range(8):
            now, rhs = A + k // 4 * sparse.diags_array(b * b), b + np.cos(k / 9 * np.sin(b))
            if k == 4:
                solver.update(DistributedMatrix(now[own], comm))
            counts.append((result := alike(solver.solve(rhs[own]))).nit)
            np.testing.assert_allclose(result.x, spsolve(now.tocsc(), rhs)[own], atol=1e-4)
        assert counts[3] < counts[0]
    for spoilt in (sparse.triu(A, format="csr"), A * (np.nan if is_last else 1)):
        with pytest.raises(ValueError, match=r"not symmetric|not finite"):
            solver.update(DistributedMatrix(spoilt[own], comm))
    np.testing.assert_allclose(alike(solver.solve(rhs[own])).x, result.x, atol=1e-4)


def communicators_are_neither_collected_nor_used_up():
    A, _, own = system(3)
    duplicates = set()
    for _ in range(4):
        users = MPI.COMM_WORLD.Dup()
        duplicates |= {DistributedMatrix(A[own], users)._comm.py2f() for _ in range(2)}
        users.Free()
    assert len(duplicates) == 1


def minimize_and_root():
    A, b, own = system(7)
    matrix, rhs = DistributedMatrix(A[own], comm), b[own]
    serial = ss.root(lambda x: A @ x + x**3 - b, 0 * b).x
    for method in ss.methods("root"):
        result = alike(
            ss.root(lambda x: matrix @ x + x**3 - rhs, 0 * rhs, method=method, comm=comm)
        )
        np.testing.assert_allclose(result.x, serial[own], atol=1e-6)
    for method in ss.methods("minimize"):
        result = ss.minimize(
            lambda x: x @ (matrix @ x / 2 - rhs + x**3 / 4), 0 * rhs, method=method, comm=comm,
            jac=lambda x: matrix @ x + x**3 - rhs, hessp=lambda x, v: matrix @ v + 3 * x * x * v,
            bounds=(-5, 5),
        )  # fmt: skip
        np.testing.assert_allclose(alike(result).x, serial[own], atol=1e-5)
        assert result.fun == pytest.approx(serial @ (A @ serial / 2 - b + serial**3 / 4))


def a_given_hessian():
    A, b, own = system(90, shift=0)
    matrix, rhs = DistributedMatrix(A[own], comm), b[own]
    for bounds in (None, (-1, 1)):
        serial = ss.minimize(
            lambda x: (x @ (A @ x / 2 - b), A @ x - b),
            0 * b,
            jac=True,
            bounds=bounds,
            method="lbfgs",
        )
        for options in ({"method": "newton"}, {"M": "amg"}, {}):
            result = ss.minimize(
                lambda x: (x @ (matrix @ x / 2 - rhs), matrix @ x - rhs), 0 * rhs, jac=True,
                hess=lambda x: matrix, bounds=bounds, comm=comm, **options,
            )  # fmt: skip
            np.testing.assert_allclose(alike(result).x, serial.x[own], atol=1e-2)
            assert result.method == "newton"


class L1:
    def __call__(self, x):
        return np.abs(x).sum() / 2

    def prox(self, x, step):
        return x - x.clip(-step / 2, step / 2)


def a_regularizer_and_a_pytree():
    A, b, own = system(30)
    matrix, rhs, R = DistributedMatrix(A[own], comm), b[own], L1()
    serial = ss.minimize(lambda x: (x @ (A @ x / 2 - b), A @ x - b), 0 * b, jac=True, regularizer=R)
    result = ss.minimize(
        lambda x: (x["u"] @ (matrix @ x["u"] / 2 - rhs), {"u": matrix @ x["u"] - rhs}),
        {"u": 0 * rhs}, jac=True, bounds=(0, None), comm=comm,
    )  # fmt: skip
    assert alike(result).x["u"].min(initial=0) == 0
    result = ss.minimize(
        lambda x: (x @ (matrix @ x / 2 - rhs), matrix @ x - rhs),
        0 * rhs,
        jac=True,
        regularizer=R,
        comm=comm,
    )
    np.testing.assert_allclose(alike(result).x, serial.x[own], atol=1e-5)
    assert result.fun == pytest.approx(serial.fun)


def variables_and_equations_in_other_units():
    """Only the last rank has the variable, or the equation, that the norm overlooks."""
    size = np.array([1.0, 1e10 if comm.rank == comm.size - 1 else 1.0])

    def misfit(x):
        return np.sum((x / size - 2) ** 2), 2 * (x / size - 2) / size

    result = alike(ss.minimize(misfit, np.zeros(2), jac=True, comm=comm))
    np.testing.assert_allclose(result.x, 2 * size, rtol=1e-5)
    result = alike(ss.root(lambda x: x**3 - 8, np.sqrt(size), comm=comm))
    np.testing.assert_allclose(result.x, 2, rtol=1e-5)


def reductions_for_each_iteration():
    A, b, own = system(60, shift=0)
    matrix = DistributedMatrix(A[own], comm)
    for method, check_every, expected in [
        ("cg", 1, 96), ("bbq", 1, 48), ("sd", 1, 48), (ss.rules.LMSD(4), 24, 12),
        (ss.rules.Chebyshev((0.005, 8)), 24, 2),
    ]:  # fmt: skip
        counts = []
        for maxiter in (24, 72):
            before = comm.reductions
            ss.solve(
                matrix, b[own], method=method, check_every=check_every, maxiter=maxiter, comm=comm
            )
            counts.append(comm.reductions - before)
        assert abs(counts[1] - counts[0] - expected) <= 2, (method, counts)


def our_messages_and_the_users_stay_apart():
    A, b, own = system(9)
    users, received = MPI.COMM_WORLD.Dup(), np.zeros(1)
    matrix = DistributedMatrix(A[own], users)
    pending = users.Irecv(received, MPI.ANY_SOURCE, MPI.ANY_TAG)
    assert ss.solve(matrix, b[own], comm=users).success
    users.Send(np.full(1, 7.0), (comm.rank + 1) % comm.size)
    pending.Wait()
    assert received[0] == 7
    users.Free()
    assert ss.solve(matrix, b[own]).success


def trouble_on_one_rank_hangs_none():
    A, b, own = system(9)
    matrix, rhs = DistributedMatrix(A[own], comm), b[own]
    for text, spoilt in [
        ("not finite", {"b": rhs * np.nan}), ("shape", {"b": rhs[1:]}), ("rtol", {"rtol": -1}),
        ("rtol must be the same", {"rtol": 1e-3}), ("maxiter", {"maxiter": 3}),
        ("abbmin", {"method": "abmin"}),
    ]:  # fmt: skip
        with pytest.raises(ValueError, match=text):
            ss.solve(**{"A": matrix, "b": rhs, "comm": comm, **(spoilt if is_last else {})})
    coupled = sparse.csr_array(([1.0], ([80], [0])), shape=A.shape)
    with pytest.raises(ValueError, match="not symmetric"):
        ss.solve(DistributedMatrix((A + coupled)[own], comm), rhs)
    with pytest.raises(ValueError, match="square"):
        DistributedMatrix(A[own][is_last:], comm)

    def quadratic(x):
        return x @ (x * (2 + np.arange(x.size))) / 2, x * (2 + np.arange(x.size))

    def fail_later(x):
        if is_last and np.abs(x).max() < 0.5:
            raise KeyError("mine")
        return quadratic(x)

    for run in (
        lambda **options: ss.solve(matrix, rhs, check_every=5, **options),
        lambda **options: ss.minimize(quadratic, rhs, jac=True, **options),
        lambda **options: ss.root(lambda x: quadratic(x)[1], rhs, **options),
    ):
        result = alike(run(callback=(lambda state: state.nit == 2) if is_last else None, comm=comm))
        assert (result.status, result.nit) == (ss.Status.CALLBACK, 2)
        with pytest.raises(ZeroDivisionError if is_last else RuntimeError):
            run(callback=lambda state: 0 / (not is_last), comm=comm)
    with pytest.raises(KeyError if is_last else RuntimeError, match="mine"):
        ss.minimize(fail_later, rhs, jac=True, comm=comm)

    def fail_before_the_product(x):
        fail_later(x)
        return matrix @ x

    for run in (
        lambda: ss.minimize(
            lambda x: x @ fail_before_the_product(x), rhs, jac=lambda x: 2 * (matrix @ x), comm=comm
        ),
        lambda: ss.root(fail_before_the_product, rhs, comm=comm),
        lambda: ss.solve(fail_before_the_product, rhs, comm=comm),
    ):
        with pytest.raises(KeyError if is_last else RuntimeError, match="mine"):
            run()
    assert ss.solve(lambda x: matrix @ x, rhs, comm=comm).success
    with pytest.raises(ValueError, match="no room"):
        ss.minimize(quadratic, rhs, jac=True, bounds=(2 * is_last, 1), comm=comm)


if __name__ == "__main__":
    warnings.simplefilter("error")
    every_method_of_solve()
    a_sequence_of_systems()
    communicators_are_neither_collected_nor_used_up()
    minimize_and_root()
    a_given_hessian()
    a_regularizer_and_a_pytree()
    variables_and_equations_in_other_units()
    reductions_for_each_iteration()
    our_messages_and_the_users_stay_apart()
    trouble_on_one_rank_hangs_none()
    print("finished")
