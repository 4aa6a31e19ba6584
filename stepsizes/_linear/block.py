"""Block CG (O'Leary 1980), in which many right-hand sides share one Krylov space.

It only gives their starts. Each is then checked, and finished if need be, like any other.
"""

import numpy as np

from stepsizes._linear.options import Request
from stepsizes._linear.system import System
from stepsizes.operators._arrays import Array
from stepsizes.operators._engines import Matvec

# Fewer columns gain too little from each other. More are taken in groups, since the small matrices
# cost the square of their number.
FEWEST_COLUMNS, MOST_COLUMNS = 4, 64
# It ends once this many iterations, or as many again as it has taken, bring no progress.
_PATIENCE = 50


def starts(
    times: Matvec, system: System, bs: list[Array], x0s: list[Array], asked: Request
) -> tuple[list[Array], int]:
    """A solution for each b, and the most iterations that any has taken."""
    found, most, eps = list[Array](), 0, system.vectors.eps
    for group in np.array_split(np.arange(len(bs)), -(-len(bs) // MOST_COLUMNS)):
        B = np.stack([bs[k] for k in group], axis=1)
        X = np.stack([x0s[k] for k in group], axis=1) if x0s else np.zeros_like(B)
        sizes = np.maximum(abs(B).max(axis=0), system.vectors.tiny)  # so that no square overflows
        norms = np.linalg.norm(B / sizes, axis=0)
        # The check looks at the true residual, which lags behind.
        targets = np.maximum(max(asked.rtol or 0, eps**0.75) * norms, asked.atol / sizes) / 2 + eps
        R = (B - times(X) if x0s else B) / sizes
        E, nit = block_cg(times, system, R, targets, asked.limit(system.vectors))
        found, most = found + list((X + E * sizes).T.copy()), max(most, nit)
    return found, most


def block_cg(
    times: Matvec, system: System, R: Array, targets: Array, most: int
) -> tuple[Array, int]:
    """The X for which each column of R - A X is within its target, and the iterations."""
    X, M, lowest, since = np.zeros_like(R), system.M, np.inf, 0
    P = Q = np.zeros_like(R[:, :0])
    for nit in range(most + 1):
        excess = (np.linalg.norm(R, axis=0) / targets).max()
        lowest, since = (excess, nit) if excess < lowest / 2 else (lowest, since)
        if nit == most or not excess > 1 or nit - since > max(_PATIENCE, since):
            break
        Z = np.stack([M.apply(r.copy()) for r in R.T], axis=1) if M else R
        # Orthonormal directions keep it from breaking down when columns become dependent.
        P = np.linalg.qr(Z - P @ (Q.conj().T @ Z))[0]
        curvatures = P.conj().T @ (Q := times(P))
        if not np.isfinite(curvatures).all():
            break
        values, axes = np.linalg.eigh(curvatures)
        if not values[0] > system.vectors.eps * values[-1]:  # CG will say what is wrong with A
            break
        P, Q = (own @ (axes / np.sqrt(values)) for own in (P, Q))
        steps = P.conj().T @ R
        X, R = X + P @ steps, R - Q @ steps
    return X, nit
