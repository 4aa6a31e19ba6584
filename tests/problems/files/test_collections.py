"""Files written by other programs, in folders named by environment variables."""

import json
import os
from pathlib import Path

import pytest
import scipy.io

from stepsizes.problems.files import read_matrix

pytestmark = pytest.mark.filterwarnings("ignore:.*spmatrix:DeprecationWarning")


def listed_in(variable, key):
    if not (folder := os.environ.get(variable)):
        return [pytest.param(None, None, marks=pytest.mark.skip(reason=f"{variable} is not set"))]
    records = json.loads(Path(folder, "index.json").read_text())[key]
    return [pytest.param(Path(folder, facts["file"]), facts, id=facts["file"]) for facts in records]


@pytest.mark.parametrize(("path", "facts"), listed_in("STEPSIZES_MATRICES", "matrices"))
def test_real_matrices_equal_scipys(path, facts):
    matrix = read_matrix(path)
    assert matrix.count_nonzero() == facts["nnz"]
    assert (matrix != scipy.io.mmread(path)).nnz == 0


@pytest.mark.parametrize(("path", "facts"), listed_in("STEPSIZES_MATRIX_FORMS", "files"))
def test_every_form(path, facts):
    matrix = read_matrix(path)
    assert list(matrix.shape) == facts["shape"]
    assert matrix.sum() == pytest.approx(complex(facts["sum_of_entries"]), rel=1e-14)
    if facts["mmread_correct"]:
        assert (matrix != scipy.io.mmread(path)).sum() == 0


@pytest.fixture
def others():
    if not (folder := os.environ.get("STEPSIZES_OTHER_FORMATS")):
        pytest.skip("STEPSIZES_OTHER_FORMATS is not set")
    return Path(folder)


@pytest.mark.parametrize("name", ["bcsstk01.rsa", "bcsstk01.rb"])
def test_real_boeing_files_and_their_triangle_as_triplets(others, name):
    matrix = read_matrix(others / name)
    assert (matrix.shape, matrix.nnz) == ((48, 48), 400)
    assert matrix.trace() == pytest.approx(3.2433076217e10, rel=1e-10)
    assert matrix.sum() == pytest.approx(4.6625043418e10, rel=1e-10)
    assert (read_matrix(others / "bcsstk01.triplets") != scipy.sparse.tril(matrix)).nnz == 0


def test_a_real_matlab_file(others):
    matrix = read_matrix(others / "bcsstm01.mat")
    assert (matrix.shape, matrix.nnz, matrix.sum()) == ((48, 48), 24, 3600)


@pytest.mark.parametrize(
    ("name", "message"),
    [("model_STIF1.mtx", "Abaqus.*FORMAT=COORDINATE"), ("petsc-binary", "PETSc.*mmwrite")],
)
def test_real_files_that_are_refused_by_name(others, name, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(others / name)
