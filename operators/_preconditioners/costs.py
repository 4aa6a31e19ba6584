"""What iterations and set-up cost on a device, in nanoseconds of a reference machine.

Only their ratios matter. `python -m asv_benchmarks.cost_table` measures the CPU's table.
"""

from typing import NamedTuple

from stepsizes.operators._arrays import Vectors
from stepsizes.operators._preconditioners.info import REDUCTION, MatrixInfo

# With its vectors, a matrix of this many entries fills a cache of 32 MB.
# An irregular one misses the cache from a size that is smaller by the second number.
_CACHED_ENTRIES, _SCATTERED = 2_000_000, 4
LOADING_KERNELS = 3e8
"""Importing Numba, and reading the kernels from its cache."""
USUAL_ROW = 5
"""The entries in a row of a function's matrix, before probing has shown them."""


class Cost(NamedTuple):
    """What a preconditioner costs."""

    setup: float
    refresh: float
    """The part of the set-up that new values on the same pattern repeat."""
    iteration: float
    """One iteration of CG with it."""
    iterations: float
    """How many of those cut the residual by `REDUCTION`; 0 for a direct method."""
    memory: float = 0.0
    """The bytes that must be free. A factor, which stays, may take only half of that."""
    analysis: float = 0.0
    """The part of the set-up that its first stage does."""
    risk: float = 0.0
    """The further iterations that it takes, on average, on matrices that only look suitable."""

    def solve(self, reduction: float) -> float:
        """The cost of a solve with this residual reduction, given as a natural logarithm."""
        # Rounding ends a run before twice the usual reduction, whatever its tolerance.
        return self.iteration * max(self.iterations * min(reduction / REDUCTION, 2), 1)


class CostTable(NamedTuple):
    """The costs from which each estimate is composed."""

    call: float
    """The Python of one iteration without the kernels."""
    entry: float
    """Such an iteration, for each entry of a sparse matrix or a stencil."""
    dense_entry: float
    function: float
    """The least that it takes for each unknown if A is a function: that of a 7-point stencil."""
    compiled_entry: float
    """An iteration in a loop that JAX has compiled, for each entry of a function's matrix."""
    scatter_entry: float
    """The same for JAX's sparse matrices."""
    fused_fraction: float
    """An iteration on the kernels, as a fraction of one without them."""
    streaming_fraction: float
    """The same for a matrix that outgrows the cache."""
    multigrid_entry: float
    """Setting up multigrid, for each entry of the matrix."""
    cycle_entry: float
    """An iteration with its cycle, likewise."""
    cycle_call: float
    """The Python of that, and its launches."""
    analysis_entry: float
    """Ordering a sparse matrix and analysing its factor, for each entry of the matrix."""
    factor_entry: float
    """Factorising, for each entry of the factor."""
    flop: float
    """And for each floating-point operation."""
    substitution_entry: float
    """Solving with that factor, for each of its entries."""
    switch: float
    """Going on with another preconditioner, and the Python of its set-up."""

    def plain_iteration(self, info: MatrixInfo) -> float:
        """An iteration with a diagonal preconditioner or none, and without the kernels."""
        if info.entries:
            return self.call + self.entry * info.entries
        if info.is_dense:
            return self.call + self.dense_entry * info.size**2
        if info.is_compiled:
            return self.call + self.compiled_entry * USUAL_ROW * info.size
        return self.call + self.function * info.size

    def iteration(self, info: MatrixInfo) -> float:
        """Like `plain_iteration`, but on the kernels if a long run would use them."""
        most_cached = _CACHED_ENTRIES / (1 if info.is_regular else _SCATTERED)
        is_cached = info.entries < most_cached or info.has_repeated_rows
        fraction = self.fused_fraction if is_cached else self.streaming_fraction
        return self.plain_iteration(info) * (fraction if info.is_fused else 1)


CPU = CostTable(
    call=13_000,
    entry=1.0,
    dense_entry=1 / 3,
    function=7.0,
    compiled_entry=0.5,
    scatter_entry=4.0,
    fused_fraction=0.26,
    streaming_fraction=0.42,
    multigrid_entry=44.0,
    cycle_entry=3.5,
    cycle_call=35_000,
    analysis_entry=13.0,
    factor_entry=8.0,
    flop=0.015,
    substitution_entry=0.6,
    switch=1e6,
)

# A model, not a measurement. NVIDIA's data sheet for the V100 gives 900 GB/s of memory bandwidth
# and PCIe 3, which carries about 12 GB/s. Launching a kernel from Python takes about 10 us.
_GPU_BYTE, _BUS_BYTE, _LAUNCH = 1 / 900, 1 / 12, 10_000
# An entry of CSR, and its part of the eleven passes that CG makes over vectors with 5 to a row.
_GPU_ENTRY = (12 + 11 * 8 / 5) * _GPU_BYTE
GPU = CPU._replace(
    call=3 * _LAUNCH,
    entry=_GPU_ENTRY,
    dense_entry=8 * _GPU_BYTE,
    # A stencil that is written in array operations has about a dozen of them.
    function=12 * 24 * _GPU_BYTE,
    compiled_entry=_GPU_ENTRY,
    scatter_entry=2 * _GPU_ENTRY,
    fused_fraction=1.0,
    streaming_fraction=1.0,
    # The host sets up: the matrix travels there, and a hierarchy of twice its size travels back.
    multigrid_entry=CPU.multigrid_entry + 3 * 12 * _BUS_BYTE,
    cycle_entry=4 * _GPU_ENTRY,
    cycle_call=30 * _LAUNCH,
)
# The set-up on the device makes some 300 passes over the entries, in 1500 launches and waits.
GPU_WITH_CUPY = GPU._replace(multigrid_entry=300 * 12 * _GPU_BYTE, switch=500 * _LAUNCH)


def table_for(vectors: Vectors) -> CostTable:
    """That of the device on which these vectors live."""
    backend, device = vectors.backend, vectors.space.device
    if vectors.on_host or not backend.is_gpu(device):
        return CPU
    return GPU_WITH_CUPY if backend.shares_with_cupy(device) else GPU
