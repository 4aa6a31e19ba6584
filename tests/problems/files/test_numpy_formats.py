import os
import pickle
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from stepsizes.problems.files import read_matrix, read_vector
from tests.problems.files.samples import saved

A = np.array([[4, 1, 0, 0], [0, 5, 0, 2]], np.float32)
CSR = {"format": "csr", "shape": [2, 2], "data": [1.0, 2], "indices": [0, 1], "indptr": [0, 1, 2]}
COO = {"format": "coo", "shape": [2, 2], "data": [1.0, 2], "row": [0, 1], "col": [0, 1]}


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
@pytest.mark.parametrize("kind", [sparse.coo_array, sparse.coo_matrix])
def test_every_sparse_format(save, kind, layout):
    found = read_matrix(save(saved(sparse.save_npz, kind(A).asformat(layout))))
    assert type(found) is sparse.csr_array
    assert_array_equal(found.toarray(), A, strict=True)


@pytest.mark.parametrize("write", [np.save, np.savez, np.savez_compressed])
@pytest.mark.parametrize("array", [A, np.asfortranarray(A), A.astype(">f4")])
def test_dense_arrays(save, write, array):
    assert_array_equal(read_matrix(save(saved(write, array))), A, strict=True)


@pytest.mark.parametrize(
    ("shape", "expected"), [((4,), 4), ((4, 1), 4), ((1, 4), 4), ((2, 2), (2, 2))]
)
def test_shapes_of_a_vector(save, shape, expected):
    b = np.array([1, 2j, 3, 4])
    found = read_vector(save(saved(np.save, b.reshape(shape))))
    assert_array_equal(found, b.reshape(expected), strict=True)


def test_a_one_dimensional_sparse_array(save):
    content = saved(np.savez, format="coo", shape=[3], data=[7.0], coords=[[2]])
    assert_array_equal(read_vector(save(content)), [0, 0, 7])


def test_a_far_diagonal_does_not_wrap_around(save):
    content = saved(np.savez, format="dia", shape=[2, 2], data=[[1, 2], [3, 4]], offsets=[0, 2**32])
    assert_array_equal(read_matrix(save(content)).toarray(), [[1, 0], [0, 2]])


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        (CSR | {"indices": [0, 2]}, "must be < 2"),
        (CSR | {"indices": [0, -1]}, "must be >= 0"),
        (CSR | {"indices": [0, 2**32]}, "must be < 2"),
        (CSR | {"indices": [0, 0.5]}, "not integers"),
        (CSR | {"indptr": [0, 9, 2]}, "outside"),
        (CSR | {"indptr": [0, 2, 0]}, "pointers decrease"),
        (CSR | {"format": "bsr", "data": np.ones((2, 3, 1))}, "do not tile"),
        (CSR | {"format": "lil"}, "unknown sparse format"),
        (CSR | {"format": "coo"}, "lacks its 'row' array"),
        (COO | {"col": [0, 2**32]}, "outside 0 to 1"),
        (COO | {"shape": [2, 2, 2]}, "not that of a vector or matrix"),
        ({"A": A, "b": A}, r"2 arrays \['A', 'b'\]"),
        ({"A": ["one"]}, "not numbers"),
        ({"A": np.ones(3)}, r"shape \(3,\), not a matrix"),
    ],
)
def test_a_faulty_archive_is_refused(save, arrays, cause):
    with pytest.raises(ValueError, match=f"input.dat: .*{cause}"):
        read_matrix(save(saved(np.savez, **arrays)))


def test_a_vector_has_at_most_two_axes(save):
    with pytest.raises(ValueError, match="not a vector or table"):
        read_vector(save(saved(np.save, np.ones((2, 2, 2)))))


def test_a_workbook_is_recognised(tmp_path):
    with zipfile.ZipFile(tmp_path / "b.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(ValueError, match="export a workbook as CSV"):
        read_vector(tmp_path / "b.xlsx")


@pytest.mark.parametrize("write", [np.save, np.savez, lambda file, x: pickle.dump(x, file)])
def test_nothing_is_unpickled(save, tmp_path, write):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    with pytest.raises(ValueError, match=r"pickle.*never loaded"):
        read_matrix(save(saved(write, np.array([MakesFolder()]))))
    assert not (tmp_path / "unpickled").exists()
