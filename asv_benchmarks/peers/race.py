"""Fair timing, and tables of the outcome."""

import math
import time
from typing import Any, NamedTuple


class Lap(NamedTuple):
    """A run's time and answer. A contestant in another process returns one itself."""

    seconds: float
    answer: Any


def lap(contestant):
    # BLAS threads spin for a while after their last job, which would slow whoever is next.
    time.sleep(0.15)
    laps, enough = (
        [],
        time.perf_counter() + 0.05,
    )  # a short job is repeated, on a core that is awake
    while not laps or time.perf_counter() < enough:
        began = time.perf_counter()
        answer = contestant()
        laps.append(answer if isinstance(answer, Lap) else Lap(time.perf_counter() - began, answer))
    return min(laps, key=lambda run: run.seconds)


def race(contestants, is_right=lambda answer: True, rounds=3, patience=1e9):
    """Each contestant's best lap of several, run in turn. A wrong answer takes for ever.

    One that takes longer than `patience` runs once.
    """
    best = {}
    for _ in range(rounds):
        for name, contestant in contestants.items():
            if name in best and best[name].seconds > patience:
                continue
            run = lap(contestant)
            run = run if is_right(run.answer) else run._replace(seconds=math.inf)
            best[name] = min(best.get(name, run), run, key=lambda run: run.seconds)
    return best


def fastest(contestants, is_right):
    """The name of the one that wins a single round."""
    laps = race(contestants, is_right, rounds=1)
    return min(laps, key=lambda name: laps[name].seconds)


def ratio(theirs, ours):
    if math.inf in (theirs.seconds, ours.seconds):
        return "we fail" if ours.seconds == math.inf else "fails"
    return f"{theirs.seconds / ours.seconds:.{1 if theirs.seconds > 2 * ours.seconds else 2}f}"


def print_table(rows):
    """Print dicts as a Markdown table, each as soon as it is ready."""
    for number, row in enumerate(rows):
        if not number:
            print("|", " | ".join(row), "|\n" + "|---" * len(row) + "|")
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row.values())
        print("|", " | ".join(cells), "|", flush=True)
