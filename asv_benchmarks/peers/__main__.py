"""Print tables of speed. A figure under a peer says how many times as costly it is."""

import argparse
import math
import platform
import re
import warnings
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean

from asv_benchmarks.race import print_table, ratio
from asv_benchmarks.table import SECTIONS
from stepsizes.operators._arrays import available_cores


def rows(contests):
    gains = {}
    for name, make in contests.items():
        laps = (contest := make()).laps()
        own = laps.pop("ours")
        if len(rivals := [laps[peer] for peer in contest.rivals if peer in laps]) > 1:
            laps["best peer"] = min(rivals, key=lambda lap: lap.cost)
        cells = {"case": name, contest.unit: own.cost} | contest.facts(own.answer)
        for peer, lap in laps.items():
            cells[peer] = ratio(lap, own)
            if lap.cost + own.cost < math.inf:
                gains.setdefault(peer, []).append(lap.cost / own.cost)
        yield cells
    if len(contests) > 1:
        yield {"case": "mean"} | {peer: geometric_mean(own) for peer, own in gains.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    cpus = Path("/proc/cpuinfo")
    named = cpus.exists() and re.search(r"model name\s*: (.*)", cpus.read_text())
    print(f"{available_cores()} cores ({named[1] if named else platform.machine()}), {packages}")
    print(__doc__)
    warnings.simplefilter("ignore")
    for name in chosen:
        print(f"\n## {name}")
        for table in SECTIONS[name]:
            print_table(table() if callable(table) else rows(table))


if __name__ == "__main__":
    main()
