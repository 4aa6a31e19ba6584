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
    ],
)
def test_a_system_from_matlab(save, arrange, matrix, compress):
    path = save(matlab(compress, **arrange(matrix)))
    assert_array_equal(dense(read_matrix(path)), dense(matrix), strict=True)
    assert_array_equal(read_vector(path), [7, 8])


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
        {"m/m.rb": boeing("rsa", "(3F4.1)", " 2.5-1.0 4.0").encode(), "m/m_b.mtx": B_TEXT},
        {"m.mtx": A_TEXT, "m_b.mtx": B_TEXT, "README": b"words"},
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
        (read_matrix, b"<!DOCTYPE html>\n404\n", "web page"),
        (read_matrix, b"1,1, 1,1, 2.5e+00\n1,2, 1,2, 4.0e+00\n", "Abaqus.*COORDINATE"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(save, read, content, message):
    with pytest.raises(ValueError, match=message):
        read(save(content))
