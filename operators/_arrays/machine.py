"""The cores and the memory that this process may use, within a container's limits too."""

import math
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

THREAD_VARIABLES = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
# Version 2 of Linux's control groups has the first file of each, and version 1 the others.
_QUOTA_FILES = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
_MEMORY_FILES = ("memory.max", "memory.limit_in_bytes")
# Up to this many bytes are not worth asking for.
_ALWAYS_FITS = 2**24
# What glibc reserves for a thread: a stack of 8 MiB and a heap of 64.
_THREAD_BYTES = 72 * 2**20
# OpenBLAS maps buffers of 32 MiB on first use, and hangs or exits if it cannot. NumPy and SciPy
# each have a copy of it, and this leaves two buffers for each.
_BLAS_BYTES = 128 * 2**20


def available_cores() -> int:
    """The number of cores that this process may use, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _quota())


def default_workers() -> int:
    """Every available core, unless the environment asks for fewer threads, as joblib's does."""
    # Threads may reserve a quarter of the address space that is left, and no more.
    workers = int(min(available_cores(), 1 + free_address_space() / (4 * _THREAD_BYTES)))
    for name in THREAD_VARIABLES:
        if name in os.environ:
            # OpenMP allows a list, of which the first entry is for the outermost level.
            asked = os.environ[name].partition(",")[0].strip()
            workers = min(workers, int(asked)) if asked.isdecimal() and int(asked) else workers
    return workers


def is_out_of_memory(error: Exception) -> bool:
    """PyTorch, JAX and cuSPARSE each say so by a RuntimeError of their own."""
    signs = "out of memory", "RESOURCE_EXHAUSTED", "ALLOC_FAILED", "INSUFFICIENT_RESOURCES"
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


def fits_in_memory(nbytes: float) -> bool:
    """Whether there is room for this much more. Linux grants what it lacks, and kills later."""
    return nbytes < _ALWAYS_FITS or nbytes < min(_free_memory(), free_address_space() - _BLAS_BYTES)


def free_address_space() -> float:
    """The bytes that may still be mapped under ``ulimit -v`` and ``ulimit -d``."""
    if sys.platform != "linux":  # only there do these limits hold for mapped memory
        return math.inf
    import resource

    free = math.inf
    for kind, label in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free = min(free, limit - 1024 * _number(Path("/proc/self/status"), label, otherwise=0))
    return max(free, 0)


def _free_memory() -> float:
    if sys.platform == "linux":
        return _free_memory_on_linux()
    import psutil

    return float(psutil.virtual_memory().available)


def _free_memory_on_linux(root: Path = Path("/")) -> float:
    """Unlike psutil's figure, this one heeds a container's limit."""
    rooms = [1024 * _number(root / "proc/meminfo", "MemAvailable:")]
    for folder in set(_control_groups(root, "memory")):
        # Version 1 writes "no limit" as nearly 2^63.
        if (limit := min(_number(folder / file) for file in _MEMORY_FILES)) < 2**62:
            stat = folder / "memory.stat"
            taken = max(_number(stat, key, otherwise=0) for key in ("anon", "total_rss"))
            rooms.append(limit - taken)
    return min(rooms)


@cache
def _quota(root: Path = Path("/")) -> int:
    least = sys.maxsize
    for folder in _control_groups(root, "cpu"):
        times = [word for file in _QUOTA_FILES for word in _words(folder / file)]
        if len(times) == 2 and all(word.isdecimal() and int(word) for word in times):
            quota, period = map(int, times)
            least = min(least, math.ceil(quota / period))
    return least


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's groups and of those above them, whose limits hold too."""
    for line in ["0::/", f"0:{controller}:/", *_words(root / "proc/self/cgroup")]:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            for part in (group, *group.parents):
                yield root / "sys/fs/cgroup" / controllers / part


def _number(path: Path, *label: str, otherwise: float = math.inf) -> float:
    """The number that follows the words of `label` in a file."""
    words = _words(path)
    places = (k + len(label) for k in range(len(words)) if (*words[k : k + len(label)],) == label)
    word = "".join(words[next(places, len(words)) :][:1])
    return int(word) if word.isdecimal() else otherwise


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except (OSError, ValueError):
        return []
