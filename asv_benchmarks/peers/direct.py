"""PARDISO, CHOLMOD and SciPy's CG on a sequence of systems, each reusing all that it can."""

import contextlib
import ctypes
import ctypes.util
import importlib.util
import time

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from asv_benchmarks.sequences import RTOL
from asv_benchmarks.timing import patient_cg

_OPENMP = ctypes.util.find_library("gomp")


def _definite(A):
    """These factorisations need a pure Neumann matrix grounded, as their users would have it."""
    if abs(A @ np.ones(A.shape[0])).max() > 1e-12 * abs(A.data).max():
        return A
    return A + sparse.csr_array(([A[0, 0]], ([0], [0])), A.shape)


class Pardiso:
    """The positive definite type on the upper triangle, with the phases apart and no refinement."""

    package = "pypardiso"

    def __init__(self):
        import pypardiso

        self._handle, self._upper = pypardiso.PyPardisoSolver(mtype=2), None
        # Own settings; parallel nested dissection; no refinement; indices from zero.
        for number, value in {1: 1, 2: 3, 8: 0, 35: 1}.items():
            self._handle.set_iparm(number, value)

    def update(self, A):
        is_first = self._upper is None
        if is_first:
            A = _definite(A)
            A = A if A.has_sorted_indices else A.sorted_indices()
            self._size, rows = A.shape[0], np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
            (self._upper,) = (A.indices >= rows).nonzero()
            self._columns = A.indices[self._upper].astype(np.int32)
            self._starts = self._upper.searchsorted(A.indptr).astype(np.int32)
        self._values = (A if A.has_sorted_indices else A.sorted_indices()).data[self._upper]
        self._call(12 if is_first else 22, np.zeros(self._size))

    def solve(self, b, x0):
        return self._call(33, np.asfortranarray(b))

    def _call(self, phase, b):
        handle, x, error = self._handle, np.empty_like(b), ctypes.c_int32(0)

        def number(value):
            return ctypes.byref(ctypes.c_int32(value))

        def address(array, kind=ctypes.c_int32):
            return array.ctypes.data_as(ctypes.POINTER(kind))

        handle._mkl_pardiso(
            address(handle.pt, handle._pt_type[0]), number(1), number(1), number(2), number(phase),
            number(self._size), address(self._values, ctypes.c_double), address(self._starts),
            address(self._columns), address(handle.perm), number(b.size // self._size),
            address(handle.iparm), number(0), address(b, ctypes.c_double),
            address(x, ctypes.c_double), ctypes.byref(error),
        )  # fmt: skip
        assert not error.value, f"PARDISO failed with {error.value}"
        return x

    def __del__(self):
        if getattr(self, "_upper", None) is not None:
            self._call(-1, np.zeros(self._size))


@contextlib.contextmanager
def _without_openmp():
    """CHOLMOD asks for four OpenMP threads whatever the machine, and they fight the BLAS's.

    PARDISO shares that setting, and crashes if it stays.
    """
    if _OPENMP is None:
        yield
        return
    openmp = ctypes.CDLL(_OPENMP)
    levels = openmp.omp_get_max_active_levels()
    openmp.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        openmp.omp_set_max_active_levels(levels)


class Cholmod:
    package = "sksparse"

    def __init__(self):
        from sksparse.cholmod import analyze

        self._analyze, self._factor = analyze, None

    def update(self, A):
        A = _definite(A) if self._factor is None else A
        A = sparse.csc_matrix((A.data, A.indices, A.indptr), A.shape, copy=True)
        self._factor = self._factor or self._analyze(A)
        with _without_openmp():
            self._factor.cholesky_inplace(A)

    def solve(self, b, x0):
        return self._factor(b)


class SuperLu:
    """In its symmetric mode."""

    def update(self, A):
        symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        self._factor = splu(sparse.csc_array(_definite(A)), "MMD_AT_PLUS_A", **symmetric)

    def solve(self, b, x0):
        return self._factor.solve(b)


class ScipyCg:
    """With Jacobi. It gives up after `patience` seconds, by when another peer has won."""

    def __init__(self, patience=np.inf):
        self._deadline = time.perf_counter() + patience

    def update(self, A):
        self._A, self._M = A, sparse.diags_array(1 / A.diagonal())

    def solve(self, b, x0):
        if b.ndim == 2:
            return np.column_stack([self.solve(own, None) for own in b.T])
        return patient_cg(self._A, b, x0, until=self._deadline, rtol=RTOL, M=self._M)


def solved(peer, A, b):
    (solver := peer()).update(A)
    return solver.solve(b, None)


def installed():
    """The direct solvers that can be imported. The others get a note."""
    found = {}
    for name, peer in {"PARDISO": Pardiso, "CHOLMOD": Cholmod}.items():
        if importlib.util.find_spec(peer.package):
            found[name] = peer
        else:
            print(f"{name} is skipped: {peer.package} is not installed.\n")
    return found
