"""Fail if a tracked count has risen above its record. Counts do not depend on a machine's load.

Each count asserts that its run succeeded, or took all the iterations that it was given: a run that
fails early would otherwise look cheap.
"""

import argparse
import json
import sys
from pathlib import Path

from asv_benchmarks.suites import GATED, work

RECORD = Path(__file__).with_name("counts.json")


def counts():
    """Each count's name, its value, and the factor by which another CPU's rounding may raise it."""
    for suite, (makers, names, room) in GATED.items():
        for case, make in makers.items():
            found = work(make())
            yield from ((f"{suite}.{own}({case})", round(found[own], 2), room) for own in names)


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
