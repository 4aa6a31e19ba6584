"""Fail if a tracked count has risen above its record. Counts do not depend on a machine's load.

Each count asserts that its run succeeded, or took all the iterations that it was given: a run that
fails early would otherwise look cheap.
"""

import argparse
import itertools
import json
import sys
from pathlib import Path

from asv_benchmarks import (
    backends,
    calls,
    curvature,
    hard,
    lasso,
    libraries,
    minimizing,
    ranks,
    sequences,
    solving,
)

RECORD = Path(__file__).with_name("counts.json")
# Another CPU rounds differently, which moves the iteration counts of nonmonotone rules.
ROOM = {
    solving.Methods: 1.2,
    hard.Default: 1.15,
    hard.Multigrid: 1.15,
    sequences.Jobs: 1.2,
    minimizing.Methods: 1.2,
    minimizing.Jobs: 1.5,
    curvature.EnergyCounts: 1.3,
    curvature.RootCounts: 1.3,
    lasso.Counts: 1.5,
    backends.DeviceTraffic: 1.05,
    ranks.Iterations: 1.15,
    calls.Gpu: 1.05,
    calls.GpuCycle: 1.0,
    libraries.DefaultIterations: 1.15,
}


def counts():
    """Each `track_` value's name, the value, and the factor by which it may rise."""
    for suite, room in ROOM.items():
        for values in itertools.product(*suite.params):
            benchmark = suite()
            benchmark.setup(*values)
            for name in dir(suite):
                if name.startswith("track_"):
                    label = f"{suite.__module__.partition('.')[2]}.{name[6:]}({', '.join(values)})"
                    yield label, round(getattr(benchmark, name)(*values), 2), room


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--record", action="store_true", help="accept the present counts")
    records, measured = parser.parse_args().record, list(counts())
    if records:
        document = {"version": 1, "counts": {label: value for label, value, _ in measured}}
        RECORD.write_text(json.dumps(document, indent=1) + "\n")
    recorded = json.loads(RECORD.read_text())["counts"]
    risen = [
        f"{label}: {value}, but the record is {recorded.get(label)}"
        for label, value, room in measured
        if label not in recorded or value > room * recorded[label]
    ]
    if risen:
        sys.exit("\n".join([*risen, "If that is intended, run: make asv-check ARGS=--record"]))
    print(f"All {len(measured)} counts are within their records.")


if __name__ == "__main__":
    main()
