"""The symbolic analysis: all that a factorisation needs and that depends on the pattern alone."""

from functools import cached_property

import numpy as np

from stepsizes.operators._arrays import Array, DType, Sparse, fits_in_memory
from stepsizes.operators._preconditioners.cholesky.band import require_room
from stepsizes.operators._preconditioners.cholesky.elimination_tree import (
    factor_entries,
    front_flops,
    inverse,
)
from stepsizes.operators._preconditioners.cholesky.estimate import estimate
from stepsizes.operators._preconditioners.cholesky.fronts import Structure, map_entries
from stepsizes.operators._preconditioners.cholesky.graph import compress, symmetric_pattern
from stepsizes.operators._preconditioners.cholesky.ordering import fill_reducing_order
from stepsizes.operators._preconditioners.cholesky.schedule import Needs, Schedule
from stepsizes.operators._preconditioners.cholesky.storage import PANEL, front_storage, panel_start
from stepsizes.operators._preconditioners.cholesky.supernodes import amalgamate, border_rows

# Enough to balance the load. More would keep more fronts in memory.
_TASKS_PER_WORKER = 8
# The least and the most flops in a task: 0.3 ms repays a call, and 0.05 s lets Ctrl-C through.
_TASK_FLOPS = 1e7, 2e9
# The least entries in a task of a substitution: some 50 µs.
_TASK_ENTRIES = 1e5
# On the tests' meshes and graphs, `estimate` is too high by less than the first factor. On the
# benchmarks' systems it is so by about the second, in the mean.
_OVERESTIMATE, _USUAL_EXCESS = 3, 1.5


class Outline:
    """The first third of an analysis: the graph, which shows the factor's size within about 2."""

    def __init__(self, matrix: Sparse) -> None:
        self.pattern, self.kept, hashes = symmetric_pattern(matrix)
        self.graph, self.vertex_of = compress(self.pattern, hashes)

    @cached_property
    def size(self) -> tuple[float, float]:
        """The entries and the flops."""
        entries, flops = estimate(self.graph)
        return entries / _USUAL_EXCESS, flops / _USUAL_EXCESS


class Analysis:
    """The order and the structure of the factor of a CSR matrix that holds both triangles.

    `entries` and `flops` count the zeros that supernodes store too. Complex arithmetic takes four
    times the flops. `workers` affects only the speed, here and in every use of the analysis.
    """

    def __init__(self, matrix: Sparse, workers: int, outline: Outline | None = None) -> None:
        outline = outline or Outline(matrix)
        pattern, kept = outline.pattern, outline.kept
        # Ordering a graph without good separators takes long, and would be in vain.
        if not fits_in_memory(4.0 * matrix.shape[0] ** 2):
            require_room(8 * outline.size[0] * _USUAL_EXCESS / _OVERESTIMATE)
        tree = fill_reducing_order(outline.graph, workers)
        supernodes, parents, self.order = amalgamate(tree, outline.vertex_of)
        places = inverse(self.order)
        rows, relative = border_rows(pattern, self.order, places, supernodes, parents)
        starts, sources, targets = map_entries(pattern, self.order, places, supernodes, rows)
        sources = sources if kept is None else kept[sources]
        self.structure = Structure(supernodes, rows, relative, starts, sources, targets)

        pivots, sizes = supernodes["pivots"].astype(np.int64), supernodes["size"].astype(np.int64)
        entries, flops = factor_entries(pivots, sizes - pivots), front_flops(pivots, sizes - pivots)
        self.entries, self.flops = int(entries.sum()), float(flops.sum())
        self._parents, self.has_all_entries = parents, kept is None
        self._workers, self._stored = workers, matrix.nnz

        work = _work(pivots, sizes)
        grain = _grain(work, workers)
        spent = panel_start(sizes, pivots - pivots % PANEL)
        needs = Needs(work, front_storage(sizes), spent, np.cumsum(entries))
        schedule = Schedule.of(supernodes, parents, needs, grain, ahead=workers * grain)
        tasks = _by_panels(schedule.tasks, sizes, work > grain)
        self.factorisation = schedule._replace(tasks=tasks)

        work = (entries + 4.0 * sizes + 50) * (pivots > 0)
        grain = max(work.sum() / (_TASKS_PER_WORKER * workers), _TASK_ENTRIES)
        needs = Needs(work, sizes, 0 * sizes, 0 * sizes)
        schedule = Schedule.of(supernodes, parents, needs, grain, np.inf)
        self.substitution = schedule._replace(tasks=_there_and_back(schedule.tasks))

    @cached_property
    def inversion(self) -> Schedule:
        """That of a pass over square fronts, of which only the tasks that run down are needed."""
        supernodes, workers = self.structure.supernodes, self._workers
        pivots, sizes = supernodes["pivots"].astype(np.int64), supernodes["size"].astype(np.int64)
        work = _work(pivots, sizes)
        grain, needs = _grain(work, workers), Needs(work, sizes**2, 0 * sizes, 0 * sizes)
        schedule = Schedule.of(supernodes, self._parents, needs, grain, workers * grain)
        return schedule._replace(tasks=_there_and_back(schedule.tasks))

    def fits(self, matrix: Sparse) -> bool:
        """Whether a matrix has the analysed size and number of entries."""
        return bool(matrix.shape[0] == self.order.size and matrix.nnz == self._stored)

    def peak_bytes(self, dtype: DType) -> int:
        """The memory that a factorisation by the analysis's `workers` takes, beyond A and this."""
        numbers = self.factorisation.workspace(self._workers) + self.order.size
        real_vectors = 4 * 8 * self.order.size
        return int(numbers * np.dtype(dtype).itemsize + real_vectors)


def _work(pivots: Array, sizes: Array) -> Array:
    """With assembly and the fixed costs of a front, in flops that take as long.

    A front without pivots counts as none, so that it stays in one task with its children.
    """
    return (front_flops(pivots, sizes - pivots) + 20.0 * sizes**2 + 5000) * (pivots > 0)


def _grain(work: Array, workers: int) -> float:
    return float(np.clip(work.sum() / (_TASKS_PER_WORKER * workers), *_TASK_FLOPS))


def _by_panels(tasks: Array, sizes: Array, is_large: Array) -> Array:
    """Give each panel of a large front a task. A fourth number is where it starts, or -1."""
    begin, end, wait = tasks.T
    counts = np.where(is_large[begin], -(-sizes[begin] // PANEL), 1)
    firsts = np.append(0, np.cumsum(counts))
    parts = np.repeat(np.column_stack([begin, end, firsts[wait], firsts[:-1]]), counts, axis=0)
    parts[:, 3] = np.where(is_large[parts[:, 0]], PANEL * (np.arange(firsts[-1]) - parts[:, 3]), -1)
    return parts


def _there_and_back(tasks: Array) -> Array:
    """Append the tasks in reverse, running down. Each waits for those that waited for it."""
    begin, end, wait = tasks.T
    count = len(tasks)
    back = 2 * count - np.searchsorted(wait, np.arange(count), "right")
    return np.vstack([tasks, np.column_stack([end - 1, begin - 1, back])[::-1]])
