"""The levels that a cycle takes, and what the set-ups on the host and on a GPU have in common."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, DType, Sparse
from stepsizes.operators._distributed.row_block import RowBlock

# The most unknowns of the last level. On a GPU, two products with dense factors of the second size
# take less time than the nine launches of another level, and the host factorises it in 10 ms.
COARSEST, COARSEST_ON_GPU = 60, 700
# A coarser level has at most this fraction of the unknowns, and hardly more entries.
MOST_UNKNOWNS, FEW_ENTRIES = 0.8, 10_000
# A prolongation in single precision gives a null vector about this much energy for its mass.
_NOISE = 1e-13
# Single precision serves up to this condition number, and for weights within this range.
_SINGLE_CONDITION, _SINGLE_RANGE = 1e10, (2.0**-104, 2.0**70)


@dataclass
class Level:
    """A matrix, the weights of its smoother, and the way to the next level if there is one."""

    A: RowBlock
    weights: Array
    entries: int
    """Those of A on all ranks."""
    P: RowBlock | None = None
    R: Sparse = None


class Levels:
    """Those of ``diag(scale) A diag(scale)``, or of A itself if `scale` is None.

    An unknown's mass is the energy that its shape would have if nothing cancelled. Beside it,
    rounding errors are known, and so are the null vectors of a singular matrix.
    """

    scale: Array = None
    is_single = is_indefinite = is_for_gpu = is_on_device = False
    has_blocks = False
    """Whether an aggregate becomes several unknowns."""

    def __init__(self, dtype: DType) -> None:
        self._noise, self._condition = max(_NOISE, 2 * float(np.finfo(dtype).eps)), 1.0
        self.levels: list[Level] = []
        self.inverse_factors: list[Sparse] = []
        """Applied in turn, they invert the last level. Without them, the smoother has to do."""

    def _suits_single_precision(self) -> bool:
        (low, high), weights = _SINGLE_RANGE, [own.weights for own in self.levels if own.A.size]
        fits = all(low < float(own.min()) and float(own.max()) < high for own in weights)
        return fits and self._condition < _SINGLE_CONDITION

    def _is_null(self, energies: Array) -> Array:
        """Which of these energies for a unit mass are not positive, noting what the others show."""
        is_null = energies <= self._noise
        least = min(float(energies.min()), 1.0) if energies.size else 1.0
        if least <= self._noise:
            self.is_indefinite |= least < -100 * self._noise
            least = min(float((energies * ~is_null + is_null).min()), 1.0)
        self._condition = max(self._condition, 1 / least)
        return is_null

    def _inverse_factors(self, A: Sparse, mass: Array) -> list[Sparse]:
        """F^H and F, for an inverse F F^H that treats null vectors as the smoother would.

        Rounded to single precision, the product itself is indefinite from a condition number of
        1e7 on. Each factor has only the square root of that condition number.
        """
        scale = mass**-0.5
        scaled = scale[:, None] * A.toarray() * scale
        factor = self._inverse_cholesky(scaled) if len(scaled) > COARSEST else None
        if factor is None:
            energies, shapes = np.linalg.eigh(scaled)
            energies[self._is_null(energies)] = 1
            factor = shapes / np.sqrt(energies)
        factor = scale[:, None] * factor
        return [sparse.csr_array(own) for own in (factor.conj().T, factor)]

    def _inverse_cholesky(self, matrix: Array) -> Array:
        """Such an F in a tenth of the time; None unless the matrix is clearly definite."""
        from scipy.linalg import get_lapack_funcs

        factorise, invert = get_lapack_funcs(("potrf", "trtri"), (matrix,))
        upper, failure = factorise(matrix)
        if failure:
            return None
        factor = invert(upper)[0]
        least_energy = np.linalg.norm(factor) ** -2  # from below
        return None if self._is_null(np.array([least_energy]))[0] else factor
