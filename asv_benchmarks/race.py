"""Fair timing, and tables of the outcome."""

import math
import time
import tracemalloc
from typing import Any, NamedTuple


class Lap(NamedTuple):
    """A run's seconds or evaluations, and its answer. A contestant may return one itself."""

    cost: float
    answer: Any


def lap(contestant):
    # BLAS threads spin for a while after their last job, which would slow whoever is next.
    time.sleep(0.15)
    laps, enough = [], time.perf_counter() + 0.05  # a short job is repeated, on a waking core
    while not laps or time.perf_counter() < enough:
        began = time.perf_counter()
        answer = contestant()
        laps.append(answer if isinstance(answer, Lap) else Lap(time.perf_counter() - began, answer))
    return min(laps, key=lambda run: run.cost)


def race(contestants, is_right=lambda answer: True, rounds=3, patience=1e9):
    """Each contestant's best lap of several, run in turn. A wrong answer takes for ever.

    One that takes longer than `patience` runs once.
    """
    best = {}
    for _ in range(rounds):
        for name, contestant in contestants.items():
            if name in best and best[name].cost > patience:
                continue
            run = lap(contestant)
            run = run if is_right(run.answer) else run._replace(cost=math.inf)
            best[name] = min(best.get(name, run), run, key=lambda run: run.cost)
    return best


def peak(run):
    """The bytes that it holds at most."""
    tracemalloc.start()
    run()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def ratio(theirs, ours):
    if math.inf in (theirs.cost, ours.cost):
        return "we fail" if ours.cost == math.inf else "fails"
    return f"{theirs.cost / ours.cost:.{1 if theirs.cost > 2 * ours.cost else 2}f}"


def print_table(rows):
    """Print dicts as a Markdown table."""
    rows = list(rows)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    head = f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|"
    print(head if rows else "No cases.")
    for row in rows:
        cells = (row.get(column, "") for column in columns)
        print("|", *(f"{own:.3g} |" if isinstance(own, float) else f"{own} |" for own in cells))
