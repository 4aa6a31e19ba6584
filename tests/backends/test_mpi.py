from pathlib import Path

import pytest

from tests.support import run_mpi


@pytest.mark.parametrize("ranks", [2, 3])
def test_uneven_slices(ranks):
    assert run_mpi(ranks, Path(__file__).with_name("mpi_program.py")).count("finished") == ranks
