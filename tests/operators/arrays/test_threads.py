import os
import sys

import numpy as np
import pytest

import stepsizes as ss
from stepsizes.operators._arrays import machine, threads
from stepsizes.operators._engines.cpu import engine
from tests.support import run_python


@pytest.mark.parametrize(
    ("omp", "numba", "expected"),
    [("", "", 8), ("3", "", 3), ("", "2", 2), ("4,2", "6", 4), ("0", "many", 8), ("64", "", 8)],
)
def test_the_default_obeys_the_environment(monkeypatch, omp, numba, expected):
    monkeypatch.setattr(machine, "THREAD_VARIABLES", ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"))
    monkeypatch.setattr(machine, "available_cores", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", omp)
    monkeypatch.setenv("NUMBA_NUM_THREADS", numba)
    assert machine.default_workers() == expected


@pytest.mark.parametrize("variable", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS"])
def test_a_process_that_asks_for_one_thread_starts_none(variable):
    script = """
        import threading, numpy as np, stepsizes as ss
        ss.solve(ss.operators.Laplacian((300, 300)), np.ones(90_000), maxiter=50)
        print(threading.active_count())
    """
    assert run_python(script, **{"OMP_NUM_THREADS": "", variable: "1"}).strip() == "1"


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, sys.maxsize),
        ({"cpu.max": "max 100000"}, sys.maxsize),
        ({"cpu.max": "150000 100000"}, 2),
        ({"jobs/cpu.max": "300000 100000", "jobs/one/cpu.max": "max 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, sys.maxsize),
    ],
)
def test_a_containers_quota_is_read(tmp_path, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {**files, "proc/self/cgroup": "0::/jobs/one\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine._quota(tmp_path) == expected


@pytest.mark.skipif((os.cpu_count() or 1) < 2, reason="one core")
def test_these_tests_run_several_threads_by_default(monkeypatch):
    helpers = []
    monkeypatch.setattr(
        engine, "start", lambda task: helpers.append(threads.start(task)) or helpers[-1]
    )
    assert ss.solve(ss.operators.Laplacian((300, 300)), np.ones(90_000), method="cg").success
    assert any(not helper.cancelled() and helper.result(60) == 0 for helper in helpers)


def test_a_run_goes_on_when_no_helper_ever_comes(monkeypatch):
    A, b = ss.operators.Laplacian((100, 100)), np.ones(10_000)
    helped = ss.solve(A, b, method="cg", workers=2).x
    monkeypatch.setattr(engine, "start", lambda task: threads.Future())
    np.testing.assert_array_equal(ss.solve(A, b, method="cg", workers=2).x, helped)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, float("inf")),
        ({"proc/meminfo": "MemTotal: 9 kB\nMemAvailable: 4 kB"}, 4096),
        (
            {"sys/fs/cgroup/memory.max": "900", "sys/fs/cgroup/memory.stat": "anon 200 file 600"},
            700,
        ),
        ({"sys/fs/cgroup/memory.max": "max"}, float("inf")),
        ({"sys/fs/cgroup/memory/memory.limit_in_bytes": "500"}, 500),
        (
            {"proc/self/limits": "Max address space 5120 9", "proc/self/status": "VmSize: 3 kB"},
            2048,
        ),
    ],
)
def test_the_free_memory_is_read(tmp_path, files, expected):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine._free_memory(tmp_path) == expected
