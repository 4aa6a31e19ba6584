import re
from pathlib import Path

import pytest

from tests.support import run_mpi, slow


@pytest.mark.parametrize("ranks", [2, slow(3)])
def test_uneven_slices(ranks):
    assert run_mpi(ranks, Path(__file__).with_name("mpi_program.py")).count("finished") == ranks


def peak_after(ranks, *checks):
    """Many ranks are slow to start, so the checks share one launch."""
    printed = run_mpi(ranks, "-m", "tests.backends.mpi_multigrid", *checks, "peak_memory")
    assert printed.count("finished") == ranks
    return float(re.search(r"peak (\d+\.\d\d)", printed)[1])


SCALING = (
    "iterations_stay_those_of_one_process",
    "a_cycle_talks_only_to_neighbours_and_reduces_once",
)


@pytest.mark.release
def test_multigrid_works_on_three_ranks():
    peak = peak_after(
        3,
        *SCALING,
        "auto_chooses_it_only_where_it_pays",
        "a_solver_follows_its_matrix",
        "minimize_and_root_take_it_as_m",
        "an_error_at_any_point_of_the_set_up_reaches_all_ranks",
    )
    assert peak <= 4.6


@pytest.mark.release
def test_multigrid_scales_to_eight_ranks():
    assert peak_after(8, *SCALING) <= min(1.1 * peak_after(3, *SCALING), 4.6)
