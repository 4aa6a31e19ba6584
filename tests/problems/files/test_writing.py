import contextlib
import os
import stat
import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import HealthCheck, example, given, settings, strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from stepsizes.problems.files import (
    VECTOR_SUFFIXES,
    atomic_write,
    check_writable,
    read_vector,
    write_vector,
)

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and links")


@pytest.mark.parametrize("suffix", VECTOR_SUFFIXES)
@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(x=arrays(st.sampled_from(["f8", "f4", "c16", "i4"]), array_shapes(max_dims=2, max_side=4)))
@example(x=np.array([[0, 1], [1, 5], [2, 5]]))
@example(x=np.array([0, 0.1, 5e-324, 1e308]))
@example(x=np.array([complex(np.inf, np.nan), complex(np.nan, -np.inf)]))
def test_what_we_write_we_read_back(tmp_path, suffix, x):
    write_vector(path := tmp_path / f"x{suffix}", x)
    expected = x.ravel() if 1 in x.shape else x
    found = read_vector(path)
    assert found.shape == expected.shape
    assert_array_equal([found.real, found.imag], [expected.real, expected.imag])


@pytest.mark.filterwarnings("ignore:.*spmatrix:DeprecationWarning")
@pytest.mark.parametrize("scale", [1, 1 - 2j])
@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("x.NPY", np.load),
        ("x.mtx", scipy.io.mmread),
        ("x.mtx.gz", scipy.io.mmread),
        ("x.txt", lambda path: np.loadtxt(path, complex)),
        ("x.csv", lambda path: np.loadtxt(path, complex, delimiter=",")),
    ],
)
def test_other_programs_read_it(tmp_path, name, load, scale):
    x = scale * np.random.default_rng(0).standard_normal((3, 2))
    write_vector(tmp_path / name, x)
    assert_array_equal(load(tmp_path / name), x)
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("name", ["x.npy", "x.mtx"])
def test_an_empty_vector(tmp_path, name):
    write_vector(tmp_path / name, [])
    assert read_vector(tmp_path / name).shape == (0,)


@pytest.mark.parametrize(
    ("name", "x", "message"),
    [
        ("x.xlsx", [1], r"x\.xlsx: unknown output format; .*\.npy"),
        ("x.npy", np.ones((2, 2, 2)), r"\(2, 2, 2\)"),
        ("x.npy", [None], "must hold numbers"),
        ("x.txt", [], "empty"),
    ],
)
def test_a_refusal_leaves_nothing(tmp_path, name, x, message):
    with pytest.raises(ValueError, match=message):
        write_vector(tmp_path / name, x)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_an_interruption_keeps_the_old_file(tmp_path, failure):
    def write_half():
        with atomic_write(path) as file:
            file.write(b"half")
            file.flush()
            raise failure

    (path := tmp_path / "x.txt").write_text("old")
    with pytest.raises(failure):
        write_half()
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["x.txt"]


@posix_only
def test_permissions_are_those_of_an_ordinary_write(tmp_path):
    (ordinary := tmp_path / "ordinary").touch()
    write_vector(path := tmp_path / "x.txt", [1])
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o640)
    write_vector(path, [2])
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


@posix_only
def test_a_link_is_followed(tmp_path):
    (link := tmp_path / "x.txt").symlink_to("target")
    write_vector(link, [1])
    assert link.is_symlink()
    assert (tmp_path / "target").read_text() == "1.0\n"


@posix_only
def test_a_special_file_is_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "x.txt")
    with pytest.raises(OSError, match="not a regular file"):
        write_vector(path, [1])


def test_check_writable_changes_nothing(tmp_path):
    (old := tmp_path / "old.png").write_text("old")
    check_writable(old)
    check_writable(tmp_path / "new.mtx.gz", VECTOR_SUFFIXES)
    assert os.listdir(tmp_path) == ["old.png"]
    assert old.read_text() == "old"


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("x.png", ValueError, "unknown output format"),
        ("absent/x.npy", FileNotFoundError, "folder does not exist"),
        (".", IsADirectoryError, "not a folder"),
        ("x.npy/", IsADirectoryError, "not a folder"),
    ],
)
def test_check_writable_names_the_obstacle(tmp_path, name, error, message):
    with pytest.raises(error, match=message):
        check_writable(f"{tmp_path}/{name}", VECTOR_SUFFIXES)


@pytest.fixture
def ordinary_users_folder():
    """Modes do not bind root, so root is someone else for the length of the test."""
    with contextlib.ExitStack() as stack:
        if os.geteuid() == 0:
            os.setresuid(65534, 65534, 0)
            stack.callback(os.setresuid, 0, 0, 0)
        yield Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))


@posix_only
@pytest.mark.parametrize("locked", [".", "x.npy"])
def test_check_writable_without_permission(ordinary_users_folder, locked):
    path = ordinary_users_folder / "x.npy"
    path.touch()
    check_writable(path)
    (ordinary_users_folder / locked).chmod(0o500)
    with pytest.raises(PermissionError, match=r"x\.npy"):
        check_writable(path)
