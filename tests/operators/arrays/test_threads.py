import itertools
import operator
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import stepsizes as ss
from stepsizes.operators._arrays import contention, machine, threads
from stepsizes.operators._engines.cpu import fork_join
from stepsizes.operators._engines.cpu.atomics import give_way, increment, now, read
from tests.support import run_python

SECOND = 10**9


@pytest.fixture
def clock(monkeypatch):
    """The time that the pool and the limit see, which passes only when a test says so."""
    clock = SimpleNamespace(now=SECOND)
    for module in (contention, threads):
        monkeypatch.setattr(module, "perf_counter_ns", lambda: clock.now)
    return clock


@pytest.fixture
def limit(monkeypatch, clock):
    """A limit on threads that knows nothing of earlier tests, and none of their helpers."""
    limit = contention.ThreadLimit()
    for module in (fork_join, threads):
        monkeypatch.setattr(module, "THREAD_LIMIT", limit)
    monkeypatch.setattr(fork_join, "_own", fork_join._PerThread())
    return limit


def started_helpers(monkeypatch):
    helpers = []
    monkeypatch.setattr(
        fork_join, "start", lambda task: helpers.append(threads.start(task)) or helpers[-1]
    )
    return helpers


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
def test_these_tests_run_several_threads_by_default(monkeypatch, limit):
    helpers = started_helpers(monkeypatch)
    assert ss.solve(ss.operators.Laplacian((300, 300)), np.ones(90_000), method="cg").success
    assert any(not helper.cancelled() and helper.result(60) is None for helper in helpers)


@pytest.mark.parametrize("first", [lambda task: None, operator.call], ids=["never", "once"])
def test_a_run_goes_on_when_no_helper_comes(monkeypatch, limit, first):
    A, b = ss.operators.Laplacian((100, 100)), np.ones(10_000)
    helped = ss.solve(A, b, method="cg", workers=2).x
    monkeypatch.setattr(fork_join, "start", lambda task: first(task) or threads.Future())
    monkeypatch.setattr(fork_join, "_own", fork_join._PerThread())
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
    ],
)
def test_the_free_memory_is_read(tmp_path, files, expected):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine._free_memory_on_linux(tmp_path) == expected


def test_other_systems_ask_psutil_for_the_free_memory(monkeypatch):
    psutil = SimpleNamespace(virtual_memory=lambda: SimpleNamespace(available=2**30))
    monkeypatch.setitem(sys.modules, "psutil", psutil)
    monkeypatch.setattr(machine, "sys", SimpleNamespace(platform="darwin"))
    assert machine.fits_in_memory(2**29)
    assert not machine.fits_in_memory(2**31)


def test_threads_leave_most_of_a_limited_address_space(monkeypatch):
    monkeypatch.setattr(machine, "available_cores", lambda: 64)
    monkeypatch.setattr(machine, "free_address_space", lambda: 2**30)
    assert machine.default_workers() == 4


def test_waits_shorter_than_the_work_and_single_interruptions_are_borne(limit):
    for _ in range(100):
        limit.record(8, waited=SECOND // 2, elapsed=SECOND)
        limit.record(8, waited=SECOND // 250, elapsed=SECOND // 250)
    assert limit.allowed(8) == 8


def test_long_waits_halve_the_threads_for_ever_longer_but_not_for_good(limit, clock):
    pauses = []
    for _ in range(8):
        limit.record(8, waited=SECOND, elapsed=SECOND)
        began = clock.now
        assert (limit.allowed(8), limit.allowed(3)) == (4, 3)
        while limit.allowed(8) < 8:
            clock.now += SECOND // 20
        pauses.append((clock.now - began) / SECOND)
    assert pauses == [0.1, 0.2, 0.4, 0.8, 1.6, 2, 2, 2]


def test_the_pool_keeps_its_ranges_on_fewer_threads_after_a_long_wait(monkeypatch, limit, clock):
    offered = []

    def start_slowly(task):
        def result():
            clock.now += SECOND
            task()

        offered.append(task)
        return SimpleNamespace(cancel=lambda: False, result=result)

    monkeypatch.setattr(threads, "start", start_slowly)
    for helpers in (3, 1, 0):
        offered.clear()
        assert threads.in_ranges(range, 8, 4) == [range(k, k + 2) for k in (0, 2, 4, 6)]
        assert len(offered) == helpers


@fork_join.threaded
def stall_the_helper(begun, first, last):
    """The leader holds its part until another thread has begun the other, which takes long."""
    until = now() + SECOND // 5
    begun[first] = 1
    while now() < until and (first or not read(begun, 1)):
        give_way()


@pytest.mark.skipif((os.cpu_count() or 1) < 2, reason="one core")
def test_a_helper_that_loses_its_core_halves_the_threads(limit):
    for _ in range(50):  # on a busy machine a helper may come too late for a job
        fork_join.lead(stall_the_helper, 2, SECOND, 2, (begun := np.zeros(2, np.int64),))
        assert begun.all()
        if limit.allowed(2) == 1:
            break
    assert limit.allowed(2) == 1


def test_the_kernel_gives_up_on_helpers_that_have_delayed_it(monkeypatch, limit, clock):
    A, b = ss.operators.Laplacian((100, 100)), np.ones(10_000)
    expected = ss.solve(A, b, method="cg", workers=1)

    def start_and_stall(task):
        task()
        # The leader would wait for this part for ever.
        signals, row = task.args
        signals[fork_join._DELAY], signals[row + fork_join._STATE] = SECOND, fork_join._TAKEN
        return threads.Future()

    monkeypatch.setattr(fork_join, "start", start_and_stall)
    result = ss.solve(A, b, method="cg", workers=2)
    assert limit.allowed(2) == 1
    np.testing.assert_array_equal(result.x, expected.x)
    monkeypatch.setattr(fork_join, "start", threads.start)
    monkeypatch.setattr(fork_join, "_own", fork_join._PerThread())
    clock.now += SECOND
    np.testing.assert_array_equal(ss.solve(A, b, method="cg", workers=2).x, expected.x)


@fork_join.threaded
def count_visits(visits, first, last):
    for i in range(first, last):
        increment(visits, i)


def test_every_index_is_visited_once_while_several_threads_lead():
    def lead_many_jobs(seed):
        for count, workers in np.random.default_rng(seed).integers(1, (40, 6), (2000, 2)).tolist():
            visits = np.zeros(count, np.int64)
            fork_join.lead(count_visits, workers, SECOND, count, (visits,))
            assert (visits == 1).all()

    with ThreadPoolExecutor(3) as leaders:
        list(leaders.map(lead_many_jobs, range(3)))


def test_helpers_stop_spinning_when_no_job_comes(monkeypatch, limit):
    helpers = started_helpers(monkeypatch)
    fork_join.lead(count_visits, 3, SECOND, 9, (np.zeros(9, np.int64),))
    assert [helper.result(60) for helper in helpers] == [None, None]


def test_the_bits_stay_while_the_threads_come_and_go(monkeypatch, limit):
    A, b = ss.operators.Laplacian((150, 150)), np.ones(22_500)
    counts = itertools.cycle([4, 1, 3, 2, 2])
    monkeypatch.setattr(limit, "allowed", lambda most: min(most, next(counts)))
    for method in ("cg", "bbq"):
        one, several = (ss.solve(A, b, method=method, maxiter=300, workers=w) for w in (1, 4))
        np.testing.assert_array_equal(one.x, several.x)
