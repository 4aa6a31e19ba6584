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
