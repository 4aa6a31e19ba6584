"""The numeric factorisation, and solving with it."""

from functools import partial

import numpy as np

from stepsizes.operators._arrays import Array, DType, Sparse, together, worth_waking
from stepsizes.operators._engines.cpu.layout import for_kernels
from stepsizes.operators._engines.cpu.rows import diagonal_of
from stepsizes.operators._preconditioners.cholesky.analysis import Analysis
from stepsizes.operators._preconditioners.cholesky.band import require_room
from stepsizes.operators._preconditioners.cholesky.fronts import Numbers, factorise
from stepsizes.operators._preconditioners.cholesky.inversion import invert
from stepsizes.operators._preconditioners.cholesky.pivots import PROBES
from stepsizes.operators._preconditioners.cholesky.schedule import Schedule
from stepsizes.operators._preconditioners.cholesky.substitution import substitute

# A block of up to 8 columns takes as long as 4 or 5 single ones. More than 64 only take more
# memory.
_FEWEST_COLUMNS, _MOST_COLUMNS = 5, 64


class Factor:
    """The Cholesky factor of a matrix whose CSR indices are those that were analysed.

    A pivot within its rounding error of zero is replaced, and counted in `null_pivots`. The factor
    then gives a solution of any consistent system, and `logdet` is -inf. If the matrix
    `is_indefinite`, `logdet` is NaN and the factor is of no use.

    `dtype` is the factor's, by default the matrix's.
    """

    def __init__(
        self, analysis: Analysis, matrix: Sparse, workers: int, dtype: DType = None
    ) -> None:
        if not analysis.fits(matrix):
            raise ValueError("The matrix does not have the pattern that was analysed.")
        self.analysis, self.dtype = analysis, np.dtype(matrix.dtype if dtype is None else dtype)
        schedule, n = analysis.factorisation, analysis.order.size
        count = len(schedule.tasks)
        workers = min(workers, count)
        diagonal = abs(diagonal_of(matrix, workers).real.astype(float))[analysis.order]
        diagonal[diagonal == 0] = diagonal.max() or 1
        random_bytes = np.random.PCG64(0).random_raw((n + PROBES) // 64 + 1).view(np.uint8)
        memory = np.empty(schedule.workspace(workers), self.dtype)
        numbers = Numbers(
            entries=for_kernels(matrix.data.astype(self.dtype, copy=False)),
            diagonal=diagonal,
            signs=1 - 2 * np.unpackbits(random_bytes).astype(self.dtype),
            epsilon=float(np.finfo(self.dtype).eps),
            work=memory,
            factor=memory,
            pivots=np.empty(n),
        )
        is_done = np.zeros(count + 1, np.int64)
        arguments = analysis.structure, schedule, numbers, is_done

        def work(worker: int) -> None:
            try:
                while factorise(*arguments, worker) < count:
                    pass  # it returns between tasks, which lets Ctrl-C through
            finally:
                is_done[-1] = count  # after Ctrl-C, the others claim no more

        together([partial(work, worker) for worker in range(workers)], workers)
        memory.resize(analysis.entries, refcheck=False)  # frees the fronts; it has no views
        self._values = memory
        self.is_indefinite = bool(np.isnan(numbers.pivots).any())
        self.null_pivots = int(np.count_nonzero(numbers.pivots == 0))
        with np.errstate(divide="ignore"):
            self.logdet = float(np.log(numbers.pivots).sum())

    def solve(self, b: Array, workers: int, is_half: bool = False) -> Array:
        """For `b` of shape (n,) or (n, k). If it `is_half`, only by back substitution."""
        if len(b) != self.analysis.order.size:
            raise ValueError(f"b has {len(b)} rows, but the factor has {self.analysis.order.size}.")
        dtype = np.result_type(self.dtype, np.complex64) if b.dtype.kind == "c" else self.dtype
        columns = for_kernels(np.asarray(b, dtype)).reshape(len(b), -1).view(self.dtype)
        count = columns.shape[1]
        step = _MOST_COLUMNS if count >= _FEWEST_COLUMNS else 1
        if 0 < count <= step:
            x = self._substitute(columns, workers, is_half)
        else:
            x = np.empty_like(columns)
            for k in range(0, count, step):
                block = for_kernels(columns[:, k : k + step])
                x[:, k : k + step] = self._substitute(block, workers, is_half)
        return x.view(dtype).reshape(b.shape)

    def selected_inverse(self, count: int, workers: int) -> Array:
        """In the places of A's `count` entries, with zeros in one triangle."""
        schedule, entries = self.analysis.inversion, np.zeros(count, self.dtype)
        workers = min(workers, len(schedule.tasks) // 2)
        require_room(schedule.workspace(workers) * self.dtype.itemsize)
        memory = np.empty(schedule.workspace(workers), self.dtype), _signals(schedule, True)
        given = self.analysis.structure, schedule, self._values, entries, *memory
        together([partial(invert, *given, k) for k in range(workers)], workers)
        return entries

    def _substitute(self, b: Array, workers: int, is_half: bool) -> Array:
        analysis, schedule, count = self.analysis, self.analysis.substitution, b.shape[1]
        workers = min(worth_waking(workers, count * self._values.nbytes), len(schedule.tasks) // 2)
        x = np.empty_like(b)
        work = partial(
            substitute,
            analysis.structure.supernodes,
            analysis.structure.relative,
            analysis.order,
            schedule,
            self._values,
            b.ravel(),
            x.ravel(),
            b.flatten() if is_half else np.empty(b.size, self.dtype),
            np.empty(schedule.workspace(workers) * count, self.dtype),
            _signals(schedule, is_half),
            count if count > 1 else None,
        )
        together([partial(work, worker) for worker in range(workers)], workers)
        return x


def _signals(schedule: Schedule, is_half: bool) -> Array:
    """Which tasks are done, and how many are claimed. If it `is_half`, those that run up are."""
    done = is_half * len(schedule.tasks) // 2
    return np.append(np.arange(len(schedule.tasks)) < done, np.int64(done))
