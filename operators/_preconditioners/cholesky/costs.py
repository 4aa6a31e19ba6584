"""What a factorisation costs, from what is known of the matrix or of its factor."""

import math

from stepsizes.operators._preconditioners.costs import Cost, CostTable
from stepsizes.operators._preconditioners.info import MatrixInfo

# Up to this bandwidth, LAPACK has factorised a large matrix before the analysis would have ended.
NARROW = 16
# The analysis takes as long for each vertex of its graph as for this many entries. Before a look,
# each so many entries of a row are taken to mean one more unknown at its vertex.
_ENTRIES_PER_VERTEX, _ROW_PER_UNKNOWN = 68, 20
# The entries in a row for a triangulation.
_PLANE_ROW = 7
# The factor grows as if each so many entries were an unknown. An irregular matrix gets the lower
# guess, since its outline then tells more.
_ENTRIES_PER_UNKNOWN = {True: 10, False: 30}
# The outline's part of the analysis.
_OUTLINE = 0.3
# A substitution takes as long for each unknown as for this many entries of the factor.
_FACTOR_ENTRIES_PER_UNKNOWN = 20


def cost_before_analysis(info: MatrixInfo, table: CostTable) -> Cost | None:
    """None if a factor is no candidate."""
    if info.is_opaque or not info.may_factorise:
        return None
    if not (info.is_fused and info.entries > 0):
        # Finding a band takes about ten plain iterations, and factorising in it twice that.
        least = 30 * table.plain_iteration(info)
        return Cost(table.switch / 4 + least, least, table.call, 0)
    if info.bandwidth is not None and info.bandwidth <= NARROW:
        return band_cost(info, info.bandwidth, table)
    # An irregular mesh is taken for a plane one. If that is worth it, its outline tells more.
    plane = math.sqrt(info.entries / _PLANE_ROW)
    return _mesh_cost(info, (info.bandwidth or 0) if info.is_regular else plane, table)


def _mesh_cost(info: MatrixInfo, separator: float, table: CostTable) -> Cost:
    """Nested dissection, fitted to grids. The first terms hold in 2-D, and the second in 3-D."""
    unknowns = max(info.entries / _ENTRIES_PER_UNKNOWN[info.is_regular], info.size)
    separator = max(separator, 2.0)
    entries = max(3.6 * unknowns * math.log2(separator), 4.5 * separator**2)
    return sparse_cost(info, entries, max(20 * unknowns * separator, 5 * separator**3), table)


def sparse_cost(info: MatrixInfo, entries: float, flops: float, table: CostTable) -> Cost:
    vertices = info.size / max(info.entries / info.size / _ROW_PER_UNKNOWN, 1)
    analysis = table.switch + table.analysis_entry * (info.entries + _ENTRIES_PER_VERTEX * vertices)
    numeric = table.switch / 2 + table.factor_entry * entries + table.flop * flops
    substitution = table.substitution_entry * (entries + _FACTOR_ENTRIES_PER_UNKNOWN * info.size)
    iteration = substitution + table.plain_iteration(info)
    return Cost(analysis + numeric, numeric, iteration, 0, 2 * 8 * entries, _OUTLINE * analysis)


def band_cost(info: MatrixInfo, width: int, table: CostTable) -> Cost:
    """Fitted to LAPACK's times on bands of 1 to 1500, and on dense matrices up to 4000."""
    stored, entries = info.size * (width + 1), info.entries
    numeric = 15 * entries + stored * (8 + width / 50) if entries else stored * (3 + width / 120)
    numeric += table.switch / 4
    iteration = stored + 20 * info.size + table.plain_iteration(info)
    return Cost(numeric, numeric, iteration, 0, 2 * 8 * stored)
