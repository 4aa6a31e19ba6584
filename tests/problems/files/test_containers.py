"""MATLAB files, tar archives, and the formats that are only named."""

import bz2
import gzip
import lzma
import tarfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from stepsizes.problems.files import read_matrix, read_vector
from tests.problems.files.samples import boeing, matlab, saved, tar

A, B = np.array([[2.5, -1], [-1, 4]]), np.array([[7.0], [8]])
A_TEXT, B_TEXT = saved(scipy.io.mmwrite, sparse.coo_array(A)), saved(scipy.io.mmwrite, B)
A_BOEING = boeing("rsa", "(3F4.1)", " 2.5-1.0 4.0").encode()
FROM_MATLAB = Path(scipy.io.matlab.__file__).parent / "tests" / "data"


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("matrix", [A, A * 1j, A.astype("f4"), sparse.csc_array(A * (1 + 2j))])
@pytest.mark.parametrize(
    "arrange",
    [
        lambda a: {"Problem": {"name": "m", "A": a, "Zeros": A, "b": B, "x": 2 * B, "id": 3}},
        lambda a: {"M": A, "A": a, "x": 2 * B, "b": B.T},
        lambda a: {"n": 2, "K": a, "note": "text", "f": B},
        lambda a: {"K": a, "F": B, "A": 0.01, "b": 0.3, "unused": np.zeros((0, 0))},
        lambda a: {"A": a, "M": A, "load": B, "x0": 2 * B, "b": 0.3},
        lambda a: {"A": a, "f": B, "u": 2 * B},
    ],
)
def test_a_system_from_matlab(save, arrange, matrix, compress):
    path = save(matlab(compress, **arrange(matrix)))
    assert_array_equal(dense(read_matrix(path)), dense(matrix), strict=True)
    assert_array_equal(read_vector(path), [7, 8])


def test_several_right_hand_sides_beat_a_starting_guess(save):
    loads = np.arange(6.0).reshape(3, 2)
    assert_array_equal(read_vector(save(matlab(A=np.eye(3), B=loads, x0=np.ones(3)))), loads)


def test_a_system_of_one_unknown(save):
    path = save(matlab(A=2.0, b=6.0, times=np.arange(4.0)))
    assert (read_matrix(path).tolist(), read_vector(path).tolist()) == ([[2]], [6])


@pytest.mark.parametrize("note", ["run/run.log", "run/README", "run/run.py"])
def test_the_only_matrix_among_notes(save, note):
    path = save(tar({note: b"iteration residual\n1 0.5\n2 0.1\n", "run/K.mtx": A_TEXT}))
    assert_array_equal(dense(read_matrix(path)), A)


def test_one_variable_in_octaves_text_is_a_table(save):
    assert_array_equal(read_matrix(save("# Created by Octave\n# name: A\n2.5 -1\n-1 4\n")), A)


@pytest.mark.filterwarnings("ignore:.*spmatrix:DeprecationWarning")
@pytest.mark.parametrize("kind", ["matrix", "complex", "sparse", "sparsecomplex"])
@pytest.mark.parametrize("version", ["6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"])
def test_files_that_matlab_wrote(kind, version):
    if not (path := FROM_MATLAB / f"test{kind}_{version}.mat").exists():
        pytest.skip("SciPy is installed without its test data")
    found = read_matrix(path)
    assert_array_equal(dense(found), dense(scipy.io.loadmat(path)[f"test{kind}"]))
    assert found.dtype in (np.float64, np.complex128)


@pytest.mark.parametrize("form", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
@pytest.mark.parametrize(
    "files",
    [
        {"m/m_x.mtx": A_TEXT, "m/m_b.mtx": B_TEXT, "m/._m.mtx": b"\0", "m/m.mtx": A_TEXT},
        {"m/m.rb": A_BOEING, "m/m_b.mtx": B_TEXT},
        {"m.mtx": A_TEXT, "m_b.mtx": B_TEXT, "README": b"words"},
        {"m/m.txt": b"% notes\n", "m/m.rb": A_BOEING, "m/m_b.mtx": B_TEXT, "m/m_coord.mtx": B_TEXT},
        {"run/run.log": b"1 0.5\n2 0.1\n", "run/K.mtx": A_TEXT, "run/K_b.mtx": B_TEXT},
        {"run/A.txt": b"2.5 -1\n-1 4\n", "run/b.mtx": B_TEXT, "run/x.mtx": B_TEXT},
        {"./run/A.npy": saved(np.save, A), "./run/b.txt": b"7\n8\n"},
    ],
)
def test_a_system_from_an_archive(save, files, form):
    path = save(gzip.compress(tar(files, form)))
    assert_array_equal(dense(read_matrix(path)), A)
    assert_array_equal(read_vector(path), [7, 8])
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (read_matrix, matlab(K=A, M=A), r"\['K', 'M'\], with no single matrix.* name it A"),
        (read_vector, matlab(Problem={"A": A, "x": B}), "no single right-hand side"),
        (read_vector, matlab(A=A, x0=B), "no single right-hand side"),
        (read_vector, matlab(A=np.eye(3), P=np.ones((3, 2)), u=np.ones(3)), "no single right"),
        (read_matrix, matlab(K=A, M=A, A=0.01), "no single matrix"),
        (read_matrix, tar({"r/r.txt": b"1 2\n3 4\n", "r/K.mtx": A_TEXT}), "no single matrix"),
        (read_vector, tar({"m/m.mtx": A_TEXT}), "no single right-hand side"),
        (read_matrix, tar({"m/m_b.mtx": B_TEXT}), "no single matrix"),
        (read_matrix, tar({"K.mtx": A_TEXT, "M.mtx": A_TEXT}), r"\['K.mtx', 'M.mtx'\]"),
        (read_matrix, tar({"K.txt": b"1\nx\n"}), "input.dat: K.txt: line 2"),
        (read_matrix, tar({"K.gz": gzip.compress(A_TEXT)}), "gzip inside"),
        (read_matrix, b"MATLAB 7.0 MAT-file".ljust(124) + b"\0\2IM", "MATLAB 7.3.* save -v7"),
        (read_matrix, saved(scipy.io.savemat, {"A": A}, format="4"), "MATLAB 4.* save -v7"),
        (read_matrix, b"\x89HDF\r\n\x1a\n\0", "HDF5.* h5py"),
        (read_vector, np.array([1211214, 2, 0], ">i4").tobytes(), "PETSc"),
        (read_matrix, np.array([1211216, 2, 2], ">i8").tobytes(), "PETSc"),
        (read_matrix, bz2.compress(A_TEXT), "bzip2; unpack"),
        (read_matrix, lzma.compress(A_TEXT), "xz; unpack"),
        (read_matrix, b"0 1 0 1\n0 0 2.5e+00\n1 1 4.0e+00\n", "hypre"),
        (read_vector, b"0 1\n0 7.00000000000000e+00\n1 8.00000000000000e+00\n", "hypre"),
        (read_matrix, b"Mat Object: 1 MPI process\n  type: seqaij\nrow 0: (0, 2.)\n", "PETSc"),
        (read_vector, b"Vec Object: 2 MPI\nProcess [0]\n7.\nProcess [1]\n8.\n", "PETSc"),
        (read_matrix, b"  Processor  Row Index  Col Index  Value\n 0 0 0 2.5\n", "Trilinos"),
        (read_matrix, str(sparse.csr_array(A)).encode(), "SciPy"),
        (read_matrix, b"(0,0) 2.5\n(1,1) 4\n", "deal.II"),
        (read_vector, b"/* a banner */\nFoamFile\n{\n}\n2\n(\n7\n8\n)\n", "OpenFOAM"),
        (read_matrix, b"$ a comment\nDMIG    KAAX    0    6    2\n", "Nastran"),
        (read_matrix, b"# Created by Octave\n# name: A\n1 2\n# name: B\n3 4\n", "several"),
        (read_matrix, b"<!DOCTYPE html>\n404\n", "web page"),
        (read_matrix, b"1,1, 1,1, 2.5e+00\n1,2, 1,2, 4.0e+00\n", "Abaqus.*COORDINATE"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(save, read, content, message):
    with pytest.raises(ValueError, match=message):
        read(save(content))
