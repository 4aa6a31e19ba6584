"""The sparse derivative of a local function, such as a discretised energy's gradient, by probing.

All of it takes place on the host, with NumPy's views or copies of the vectors.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, Box, Sparse, Vectors, fits_in_memory
from stepsizes.operators._internal import Pattern, Probing

Function = Callable[[Array], Array]

CONDITIONS = (
    "It can be recovered only in one process, from a real function that is not itself a finite "
    "difference, and whose entries each depend on a few variables."
)
# With fewer variables, a long memory learns the derivative about as soon as probing does.
FEWEST_VARIABLES = 400
# Assembling a sparse derivative, and a new set-up, count as this many evaluations.
SET_UP_COST = 2

# Entries may vanish at x itself, so their offsets are sought this far away, relative to its size.
_AWAY = 1e-3
# Differences are as good as they get if their error is within this factor of their steps.
_QUIET = 10
# The cut lies at this fraction, where two stacked fields are unlikely to meet, and at a multiple of
# every small size of block.
_CUT, _BLOCKS = 0.38, 120
# A table, a matrix, its layout and a hierarchy take about this many bytes for each entry.
_BYTES_PER_ENTRY = 100
# Beside the diagonal, an entry this small is what rounding has left of a difference of products.
_NEGLIGIBLE = 1e-6
# A row that errs by this fraction may lack an entry. One such entry can spoil a Hessian.
_WRONG = 1e-3
# A mesh in the plane has fewer entries in a row, and one in space has more.
_PLANE_ROW = 10


class Linearisation(NamedTuple):
    """A derivative's product with a vector whose entries lie between 0 and those of `steps`."""

    product: Function
    steps: Array


def may_probe(vectors: Vectors) -> bool:
    """Whether a function of these vectors can be probed from the host."""
    return vectors.ranks.count == 1 and vectors.are_near_the_host and not vectors.is_complex


def on_host(function: Function, vectors: Vectors) -> Function:
    """A function of these vectors as one of NumPy's, whose results are new and in double."""
    to_host, convert = vectors.backend.to_host, vectors.space.convert
    return lambda x: np.array(to_host(function(convert(x, "x"))), float)


def _inward(x: Array, fraction: Array, box: Box | None) -> Array:
    """Moves of about this fraction of each entry's size, which can be added exactly."""
    sizes = np.maximum(abs(x), np.mean(abs(x)) or 1.0) * np.asarray(fraction, x.dtype)
    if box is None:
        return (x + sizes) - x
    up, down = np.minimum(x + sizes, box.upper), np.maximum(x - sizes, box.lower)
    return np.where(up - x >= (x - down) / 2, up, down) - x


def by_differences(
    function: Function, x: Array, value: Array, box: Box | None, fraction: float = 0.0
) -> Linearisation:
    """At `x`, where the function has this `value`. It is never evaluated outside the `box`."""

    def product(v: Array) -> Array:
        moved = x + v.astype(x.dtype, copy=False)
        return function(moved if box is None else np.clip(moved, *box)) - value

    steps = _inward(x, fraction or math.sqrt(np.finfo(x.dtype).eps), box)
    return Linearisation(product, steps.astype(float, copy=False))


def nearby(x: Array, box: Box | None) -> Array:
    """A point at which no entry of a derivative vanishes by chance."""
    moved = x + _inward(x, _AWAY * np.random.default_rng(0).random(x.size), box)
    return moved if box is None else np.clip(moved, *box)


def by_far_differences(function: Function, x: Array, box: Box | None) -> Linearisation:
    """Near `x`, with steps so long that they show each entry, if not its value."""
    return by_differences(function, point := nearby(x, box), function(point), box, _AWAY)


def by_near_differences(function: Function, x: Array, box: Box | None) -> Linearisation:
    """At the same point, with steps that show the values. If x is tiny, the usual ones drown."""
    with_steps = partial(by_differences, function, point := nearby(x, box), function(point), box)
    noise, usual = _noise(at := with_steps()), math.sqrt(np.finfo(x.dtype).eps)
    if not noise > _QUIET * usual:
        return at
    longer = with_steps(min(math.sqrt(noise * usual), _AWAY))  # rounding and truncation balance
    return longer if _noise(longer) < noise else at


def _noise(at: Linearisation) -> float:
    """The typical relative error of a product."""
    v = at.steps * np.random.default_rng(0).random(at.steps.size)
    whole, half = at.product(v), at.product(v / 2)
    return float(np.median(abs(whole - 2 * half)) / (np.median(abs(whole)) or 1.0))


def misfit(matrix: Sparse, at: Linearisation) -> tuple[float, Array]:
    """Its relative error on steps of random length, and the rows that seem to lack entries."""
    v, diagonal = at.steps * np.random.default_rng(1).random(at.steps.size), matrix.diagonal()
    gap = np.where(at.steps != 0, at.product(v) - matrix @ v, 0)
    error = float(np.linalg.norm(gap) / (np.linalg.norm(diagonal * v) or 1.0))
    return error, np.flatnonzero(abs(gap) > _WRONG * abs(diagonal * at.steps))


def falls_into_blocks(at: Linearisation) -> bool:
    """Whether the first variables have no effect on the others, as in a sum of small problems."""
    n = at.steps.size
    cut = int(_CUT * n) // _BLOCKS * _BLOCKS
    return cut > 0 and not at.product(np.where(np.arange(n) < cut, at.steps, 0))[cut:].any()


class Search(NamedTuple):
    """The outcome of looking for a sparse derivative."""

    derivative: "LocalDerivative | None" = None
    needed: float = math.inf
    """The evaluations that another try would take, if only their limit has stopped this one."""


def search(
    far: Linearisation, near: Callable[[], Linearisation], most: float, is_symmetric: bool
) -> Search:
    """Diagonals show in a few `far` products. Peeling needs `most` accurate ones at most."""
    n, can_move = far.steps.size, far.steps != 0
    probing = Probing(lambda v: np.where(can_move, far.product(v * far.steps), 0), n, float)
    if probing.find_offsets():
        fits = fits_in_memory(_BYTES_PER_ENTRY * n * probing.offsets.size)
        return Search(LocalDerivative(Pattern.of_offsets(probing.offsets, n)) if fits else None)
    if not (length := probing.row_length(most)):
        return Search(None, probing.needed)
    at = near()
    probing = Probing(lambda v: at.steps * at.product(v * at.steps), n, float)
    if (found := probing.peeled(length, is_symmetric)) is None:
        return Search()
    guessed = Pattern.of(found.structure())  # long steps show which of the guesses are real
    responses = guessed.responses(product := lambda v: far.product(v * far.steps))
    pattern = Pattern.of(abs(guessed.matrix(guessed.values(responses))) + abs(found.matrix))
    responses[guessed.colours[guessed.columns], guessed.rows] = 0  # what is left was not guessed
    more = pattern.completed(np.flatnonzero(responses.any(axis=0)), product)
    return Search(LocalDerivative(more or pattern))


def checked_pattern(sparsity: Any, vectors: Vectors, name: str) -> "LocalDerivative | None":
    """For the pattern that the user gives, if any."""
    if sparsity is None:
        return None
    if not may_probe(vectors):
        raise ValueError(f"{name} is for real variables, in one process and on one device.")
    if np.shape(sparsity) != (n := vectors.size, n):
        raise ValueError(f"{name} must have shape {(n, n)}, but has shape {np.shape(sparsity)}.")
    return LocalDerivative(Pattern.of(sparse.csr_array(sparsity)))


class LocalDerivative:
    """Its matrices keep one pattern for as long as they can, so that a set-up can be refreshed."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self._is_entry = pattern.rows == pattern.columns

    @property
    def colours(self) -> int:
        """The evaluations that a matrix takes."""
        return self._pattern.count

    @property
    def bandwidth(self) -> float:
        """The largest offset, where one that wraps round counts as short; or that of a 2-D mesh."""
        own = self._pattern
        offsets, is_plane = abs(own.rows - own.columns), own.columns.size < _PLANE_ROW * own.size
        largest = np.minimum(offsets, own.size - offsets).max()
        is_bounded = is_plane and own.is_irregular
        return float(min(largest, math.sqrt(own.size)) if is_bounded else largest)

    def completed(self, rows: Array, far: Callable[[], Linearisation]) -> Self | None:
        """As `Pattern.completed`."""
        at = cache(far)
        more = self._pattern.completed(rows, lambda v: at().product(v * at().steps))
        return type(self)(more) if more else None

    def _values(self, at: Linearisation) -> tuple[Array, Array]:
        """The entries, and the product with all the steps at once.

        That product stands in for the last colour's, so that the row sums have no cancellation.
        """
        pattern, whole = self._pattern, at.product(at.steps)
        responses = np.empty((pattern.count, pattern.size))
        for colour, own in enumerate(responses[:-1]):
            own[:] = at.product(np.where(pattern.colours == colour, at.steps, 0))
        responses[-1] = whole - responses[:-1].sum(axis=0)
        return pattern.values(responses, at.steps), whole

    def hessian(self, at: Linearisation) -> tuple[Sparse, float]:
        """The derivative, made symmetric, and its relative error as its asymmetry shows it."""
        (values, whole), pattern = self._values(at), self._pattern
        mirrored, is_diagonal = values[pattern.mirrors], pattern.rows == pattern.columns
        # What is left of a difference of products is rounding, where the mirror has no entry.
        is_entry = (values != 0) & (mirrored != 0)
        gap = (values - mirrored) * is_entry
        error = math.sqrt(np.vdot(gap, gap) / (np.vdot(values, values) or 1.0))
        values = (values - gap / 2) * (is_entry & ~is_diagonal)
        # The least eigenvalues hang on the row sums, which the symmetric part has disturbed.
        whole -= pattern.matrix(values) @ at.steps
        values[is_diagonal] = np.divide(whole, at.steps, 0 * whole, where=at.steps != 0)
        return self._matrices(values)[0], error

    def jacobian(self, at: Linearisation) -> tuple[Sparse, Sparse, Array]:
        """The derivative, its symmetric part, and the signs that gave both a positive diagonal."""
        values, pattern = self._values(at)[0], self._pattern
        rows, is_diagonal = pattern.rows, pattern.rows == pattern.columns
        diagonal = values[is_diagonal]
        signs = np.where(diagonal < 0, -1.0, 1.0)
        values *= signs[rows] * (abs(values) > _NEGLIGIBLE * abs(diagonal[rows]))
        # A boundary value's equation may be in other units, which would make the part indefinite.
        is_coupled = np.bincount(rows, values != 0) > 1
        means = (values + values[pattern.mirrors]) / 2
        part = means * is_coupled[rows] * is_coupled[pattern.columns]
        whole, symmetric = self._matrices(values, np.where(is_diagonal, values, part))
        return whole, symmetric, signs

    def _matrices(self, *each: Array) -> list[Sparse]:
        """Without the entries that have always been zero."""
        pattern, is_entry = self._pattern, self._is_entry | (each[0] != 0) | (each[-1] != 0)
        starts = np.append(0, np.cumsum(is_entry))[pattern.starts].astype(pattern.starts.dtype)
        columns, shape, self._is_entry = pattern.columns[is_entry], (pattern.size,) * 2, is_entry
        return [sparse.csr_array((values[is_entry], columns, starts), shape) for values in each]
