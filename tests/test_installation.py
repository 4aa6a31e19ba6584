"""The package as it is installed and imported, also where Numba cannot do its job."""

import shutil
import sys
import zipfile
from functools import partial

import pytest

from tests.support import ROOT, run, run_python

LARGE_SOLVE = """
import numpy as np, stepsizes as ss
assert ss.solve(ss.operators.Laplacian((100, 100)), np.ones(10_000)).success
"""
PACKAGES = ["stepsizes", "operators", "problems"]


@pytest.mark.release
def test_a_wheel_holds_every_file_under_one_name_without_the_links(tmp_path):
    source = tmp_path / "source"
    for name in PACKAGES:
        shutil.copytree(
            ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", *PACKAGES)
        )
    expected = {
        "stepsizes/" + path.relative_to(source).as_posix().removeprefix("stepsizes/")
        for path in source.rglob("*") if path.is_file()
    }  # fmt: skip
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info" not in name} == expected


@pytest.mark.release
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_solves_outside_the_checkout(tmp_path, source):
    pip, url = (sys.executable, "-m", "pip"), f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(*pip, "wheel", "-q", "--no-deps", "-w", tmp_path, url)
    given = next(tmp_path.glob("*.whl"), url)
    run(*pip, "install", "-q", "--no-deps", "--target", site := tmp_path / "site", given)
    script = "import stepsizes as ss; print(ss.solve([[2.0]], [1.0]).x, ss.operators.__file__)"
    assert run_python(script, cwd=tmp_path, PYTHONPATH=str(site)).startswith(f"[0.5] {site}")


def test_small_problems_load_nothing_heavy():
    run_python("""
        import sys, numpy as np, stepsizes as ss
        ss.solve(ss.operators.Laplacian((30, 30)).tocsr(), np.ones(900))
        ss.minimize(lambda x: x @ x, np.ones(5))
        heavy = set("numba matplotlib torch jax dask cupy mpi4py scipy.optimize".split())
        assert not heavy & set(sys.modules), heavy & set(sys.modules)
    """)


def test_a_broken_numba_costs_one_warning(tmp_path):
    (tmp_path / "numba.py").write_text("raise OSError('no llvmlite')")
    script = f"""
        import warnings
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            exec({LARGE_SOLVE * 2!r})
        print([str(warning.message)[:22] for warning in caught])
    """
    assert run_python(script, PYTHONPATH=str(tmp_path)).strip() == "['Numba failed to import']"


@pytest.mark.release
def test_no_cache_folder_is_writable():
    # Permissions do not bind root, so refuse in the place where Numba tests them.
    refusal = """
import tempfile
def refuse(*args, **keywords):
    raise PermissionError
tempfile.TemporaryFile = refuse
"""
    check = """
from stepsizes.operators._engines.cpu.fused_cg import iterate
assert iterate.signatures and type(iterate._cache).__name__ == "NullCache"
"""
    run_python(refusal + LARGE_SOLVE + check)


@pytest.mark.release
def test_the_kernels_pass_with_bounds_checking():
    tests = ROOT / "tests/operators/engines/test_layouts.py"
    selection = "any_pattern or block_size or (same_bits and not forked)"
    run(sys.executable, "-m", "pytest", "-q", tests, "-k", selection, NUMBA_BOUNDSCHECK="1")


@pytest.mark.release
def test_a_change_in_numbas_cache_costs_only_a_compilation():
    change = """
from numba.core import caching
del caching.Cache.save_overload, caching._Cache.save_overload
"""
    check = """
from stepsizes.operators._engines.cpu.fused_cg import iterate
assert iterate.signatures and type(iterate._cache).__name__ == "NullCache"
"""
    run_python(change + LARGE_SOLVE + check)


def swap_the_code(folder):
    """As processes that compile at the same time can."""
    one, other = folder.rglob("*.nbc")
    swapped = other.read_bytes(), one.read_bytes()
    one.write_bytes(swapped[0]), other.write_bytes(swapped[1])


def zero_some_machine_code(folder):
    for path in folder.rglob("*.nbc"):
        content = bytearray(path.read_bytes())
        start = max(content.find(b"\x7fELF"), 0) + 64
        content[start : start + 512] = bytes(512)
        path.write_bytes(content)


def cut_short(pattern, folder):
    for path in folder.rglob(pattern):
        path.write_bytes(path.read_bytes()[:100])


@pytest.mark.release
def test_a_damaged_cache_costs_one_compilation(tmp_path):
    (script := tmp_path / "twice.py").write_text(
        "import numpy as np\n"
        "from stepsizes.operators._engines.cpu.jit import kernel\n"
        "@kernel\n"
        "def first(x): return x[0]\n"
        "print(first(np.ones(1)), first(np.ones(1, 'f')), sum(first.stats.cache_hits.values()))"
    )
    again = partial(run, sys.executable, script, NUMBA_CACHE_DIR=str(tmp_path))
    assert again().split() == ["1.0", "1.0", "0"]
    cuts = (partial(cut_short, pattern) for pattern in ("*.nbi", "*.nbc"))
    for damage in (swap_the_code, zero_some_machine_code, *cuts):
        damage(tmp_path)
        assert again().split() == ["1.0", "1.0", "0"], damage
        assert again().split() == ["1.0", "1.0", "2"], damage


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("limit", "used"), [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")])
def test_too_little_room_for_numba_means_plain_iterations_until_there_is_more(limit, used):
    script = f"""
        import re, resource, sys, warnings, numpy as np, pytest, stepsizes as ss
        A, b = ss.operators.Laplacian((100, 100)).tocsr(), np.ones(10_000)
        used = 1024 * int(re.search(r"{used}:\\s*(\\d+)", open("/proc/self/status").read())[1])
        before = resource.getrlimit(resource.{limit})
        resource.setrlimit(resource.{limit}, (used + 230 * 2**20, before[1]))
        with pytest.warns(RuntimeWarning, match="Too little memory"):
            assert ss.solve(A, b).success and ss.solve(A, b, M="amg").success
            with pytest.raises(ImportError, match="Numba"):
                ss.operators.Multigrid(A) @ b
        assert "numba" not in sys.modules
        resource.setrlimit(resource.{limit}, before)
        print(ss.solve(A, b, M="amg").preconditioner)
    """
    assert run_python(script, OPENBLAS_NUM_THREADS="1").strip() == "amg"
