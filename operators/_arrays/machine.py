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
_TRIFLE = 2**24


def available_cores() -> int:
    """The number of cores that this process may use, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _quota())


def default_workers() -> int:
    """Every available core, unless the environment asks for fewer threads, as joblib's does."""
    workers = available_cores()
    for name in THREAD_VARIABLES:
        if name in os.environ:
            # OpenMP allows a list, of which the first entry is for the outermost level.
            asked = os.environ[name].partition(",")[0].strip()
            workers = min(workers, int(asked)) if asked.isdecimal() and int(asked) else workers
    return workers


def fits_in_memory(nbytes: float) -> bool:
    """Whether there is room for this much more. Linux grants what it lacks, and kills later."""
    return nbytes < _TRIFLE or nbytes < _free_memory()


def _free_memory(root: Path = Path("/")) -> float:
    def number(path: Path, *label: str, otherwise: float = math.inf) -> float:
        words = _words(path)
        places = (
            k + len(label) for k in range(len(words)) if (*words[k : k + len(label)],) == label
        )
        word = "".join(words[next(places, len(words)) :][:1])
        return int(word) if word.isdecimal() else otherwise

    mapped = 1024 * number(root / "proc/self/status", "VmSize:", otherwise=0)
    rooms = [
        1024 * number(root / "proc/meminfo", "MemAvailable:"),
        number(root / "proc/self/limits", "Max", "address", "space") - mapped,
    ]
    for folder in _control_groups(root, "memory"):
        used = max(
            number(folder / "memory.stat", key, otherwise=0) for key in ("anon", "total_rss")
        )
        rooms += [number(folder / file) - used for file in _MEMORY_FILES]
    return min(rooms)


@cache
def _quota(root: Path = Path("/")) -> int:
    least = sys.maxsize
    for folder in _control_groups(root, "cpu"):
        share = [word for file in _QUOTA_FILES for word in _words(folder / file)]
        if len(share) == 2 and all(word.isdecimal() and int(word) for word in share):
            least = min(least, math.ceil(int(share[0]) / int(share[1])))
    return least


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's groups and of those above them, whose limits hold too."""
    for line in ["0::/", f"0:{controller}:/", *_words(root / "proc/self/cgroup")]:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            for part in (group, *group.parents):
                yield root / "sys/fs/cgroup" / controllers / part


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except (OSError, ValueError):
        return []
