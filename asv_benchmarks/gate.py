"""Fail if a tracked count has risen above its record. Counts do not depend on a machine's load.

Each count asserts that its run succeeded, or took all the iterations that it was given: a run that
fails early would otherwise look cheap.
"""

import argparse
import importlib
import itertools
import json
import pkgutil
import sys
from pathlib import Path

from asv_benchmarks.timing import Suite

RECORD = Path(__file__).with_name("counts.json")


def counts():
    """Each count's name, its value, and the factor by which another CPU's rounding may raise it."""
    for module in pkgutil.iter_modules([str(RECORD.parent)]):
        importlib.import_module(f"asv_benchmarks.{module.name}")
    for suite in Suite.gated:
        for values in itertools.product(*suite.params):
            benchmark = suite()
            benchmark.setup(*values)
            for name in dir(suite):
                if name.startswith("track_"):
                    label = f"{suite.__module__.partition('.')[2]}.{name[6:]}({', '.join(values)})"
                    yield label, round(getattr(benchmark, name)(*values), 2), suite.room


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
