"""Reading a Matrix Market file, against SciPy's reader, which checks far less."""

import numpy as np
import scipy.io
from scipy import sparse

from stepsizes.problems.files import read_matrix


def write_banded(path, entries):
    """Write about so many random doubles, on five diagonals."""
    size, offsets = entries // 5, (-1000, -1, 0, 1, 1000)
    rng = np.random.default_rng(0)
    diagonals = [rng.standard_normal(size - abs(offset)) for offset in offsets]
    matrix = sparse.diags_array(diagonals, offsets=offsets, format="csc")
    scipy.io.mmwrite(path, matrix, symmetry="general")


class ReadMatrixMarket:
    def setup_cache(self):
        path = "banded.mtx"  # asv runs this in a temporary folder
        write_banded(path, 10**6)
        return path

    def time_read_matrix(self, path):
        read_matrix(path)

    def time_mmread(self, path):
        scipy.io.mmread(path)

    def time_mmread_to_csr(self, path):
        scipy.io.mmread(path).tocsr()
