"""The preconditioner of Hiptmair and Xu (2007) for the lowest-order edge elements."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stepsizes.operators._adapters import is_matrix
from stepsizes.operators._arrays import Array, Ranks, Sparse, Vectors, backend_of, numbers
from stepsizes.operators._engines import BoundOperator, level_matrix_for, vectors_for
from stepsizes.operators._preconditioners.base import Preconditioner, entries_of, with_entries
from stepsizes.operators._preconditioners.multigrid.operator import Multigrid

# Without conductivity, a gradient's energy is only rounding. So it gets this power of epsilon
# times the energy that it would have if nothing cancelled. With less, a singular system ran off.
_SHIFT = 0.6
# An energy of so many times the noise is real. Its shift is only this fraction of it, or else the
# smoothest gradients would be lost, and a conductivity of 1e-8 took five times the iterations.
_REAL, _FRACTION = 8, 1e-3


class _Space(NamedTuple):
    """Nodal functions, by their map to the edges, and the multigrid for A on them."""

    P: Sparse
    cycle: Multigrid


class AuxiliarySpace(Preconditioner):
    """A preconditioner for curl-curl problems with edge elements, to pass as ``M``.

    It adds Jacobi, a multigrid cycle on the gradients, and one on each component of the nodal
    vector fields (Hiptmair and Xu 2007). Its iterations hardly grow as the mesh is refined.

    Parameters
    ----------
    A : matrix, operator or function
        Symmetric and positive semidefinite, with a row for each free edge. Its entries are copied,
        or recovered from matvecs.
    G : matrix
        The discrete gradient from all nodes to those edges: each row has -1 for the edge's first
        node, and 1 for its second.
    points : array
        The coordinates, with a row for each node, in two or three dimensions.
    like : array, optional
        A vector that `A` acts on. A plain function needs it.

    Raises
    ------
    ValueError
        If `G` or `points` does not fit `A`.

    Examples
    --------
    The edges of one triangle:

    >>> import numpy as np, stepsizes as ss
    >>> A, G = np.ones((3, 3)) + np.eye(3) / 100, [[-1, 1, 0], [0, -1, 1], [1, 0, -1]]
    >>> M = ss.operators.AuxiliarySpace(A, G, [[0, 0], [1, 0], [0, 1]])
    >>> ss.solve(A, [1.0, 0.0, 0.0], M=M).success
    True
    """

    def __init__(self, A: Any, G: Any, points: Any, *, like: Any = None) -> None:
        with with_entries(A, like, "AuxiliarySpace") as (operator, bound, vectors):
            self._G, self._points = _checked(G, points, operator.shape[0])
            self._update(bound, vectors)

    def update(self, A: Any, *, like: Any = None) -> None:
        """Take in a new matrix on the same mesh. If this raises, nothing has changed.

        Parameters
        ----------
        A, like
            As for the constructor.
        """
        with with_entries(A, like, "AuxiliarySpace", self) as (_, bound, vectors):
            vars(self).update(vars(self._updated(bound, vectors)))

    def _update(self, A: BoundOperator, vectors: Vectors) -> None:
        if vectors.ranks.count > 1:
            raise ValueError("AuxiliarySpace does not run under MPI.")
        matrix, G = sparse.csr_array(entries_of(A, "AuxiliarySpace")), self._G
        if not ((diagonal := matrix.diagonal().real) > 0).all():
            raise ValueError("A is not positive definite: its diagonal is not positive.")
        self._matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.dtype
        self._weights, self._spaces = 1 / diagonal, []
        halves = (sparse.diags_array(own / 2) @ abs(G) for own in (G @ self._points).T)
        for P in (G, *halves):
            mass = (P * P).T @ diagonal
            if (is_used := mass > 0).any():
                P = P.tocsc()[:, is_used].tocsr()
                coarse = P.T @ matrix @ P
                shift = _shift(coarse.diagonal().real, mass[is_used], vectors.eps)
                coarse = (coarse + coarse.conj().T) / 2 + sparse.diags_array(shift)
                self._spaces.append(_Space(P, Multigrid(coarse.tocsr())))

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        space, workers = vectors.space, vectors.workers
        if (key := (space.key, workers)) not in self._cache:
            weights, parts = space.convert(self._weights, name), list[tuple[Any, ...]]()
            for P, cycle in self._spaces:
                like = space.xp.zeros(P.shape[1], dtype=space.dtype, device=space.device)
                nodal = cycle._bind(vectors_for(space, like, Ranks(), workers), name, False)
                maps = (level_matrix_for(own, space, workers, None) for own in (P, P.T.tocsr()))
                parts.append((nodal.apply, *maps))

            def apply(r: Array) -> Array:
                x = weights * r
                for solve, prolongation, restriction in parts:
                    x = prolongation.add_product(x, solve(restriction.product(r)))
                return x if vectors.on_host else vectors.copy(x)  # it may be a work vector

            self._cache[key] = BoundOperator(apply, is_rounded=True, is_symmetric=True)
        return self._cache[key]  # type: ignore[no-any-return]


def _shift(energies: Array, mass: Array, eps: float) -> Array:
    """What keeps the nodal matrix definite, without hiding a small conductivity."""
    most, noise = eps**_SHIFT * mass, max(eps, -(energies / mass).min()) * mass
    return np.where(energies > _REAL * noise, np.clip(_FRACTION * energies, noise, most), most)


def _checked(G: Any, points: Any, edges: int) -> tuple[Sparse, Array]:
    if not is_matrix(G):
        raise TypeError(f"G must be a sparse or dense matrix, but got {type(G).__name__}.")
    G = backend.matrix_to_host(G) if (backend := backend_of(G)) else numbers(G, "G")
    points = backend.to_host(points) if (backend := backend_of(points)) else points
    G, points = sparse.csr_array(G, dtype=float, copy=True), numbers(points, "points")
    if G.ndim != 2 or G.shape[0] != edges:
        raise ValueError(f"G has shape {G.shape}, but needs a row for each of A's {edges} edges.")
    if points.shape not in [(G.shape[1], 2), (G.shape[1], 3)] or not np.isfinite(points).all():
        raise ValueError(
            f"points has shape {points.shape}, but needs a row of 2 or 3 finite coordinates for "
            f"each of G's {G.shape[1]} nodes."
        )
    is_edge = ((G == 1).sum(axis=1) == 1) & (G.sum(axis=1) == 0) & (abs(G).sum(axis=1) == 2)
    if (wrong := np.flatnonzero(~is_edge)).size:
        raise ValueError(
            f"Row {wrong[0]} of G must hold one 1 and one -1. Keep the columns of all nodes, also "
            "of those on the boundary."
        )
    return G, points.astype(float)
