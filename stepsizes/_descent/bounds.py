"""Reading the forms in which people give bounds."""

from typing import Any

import numpy as np

from stepsizes.operators._arrays import (
    TRACKS_DERIVATIVES,
    Array,
    Box,
    Vectors,
    backend_of,
    common_space,
    numbers,
)


def box_of(bounds: Any, vectors: Vectors, shape: tuple[int, ...]) -> Box:
    """The box that `bounds` describes."""
    xp = vectors.xp
    low, high = _two_sides(bounds, vectors.size)
    lower, inner_lower = _limit(low, -np.inf, vectors, shape)
    upper, inner_upper = _limit(high, np.inf, vectors, shape)
    if not bool(xp.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf))):
        raise ValueError("bounds leave no room: a lower bound is above its upper bound, or is NaN.")
    # Rounding to single precision must not move a bound outwards, unless no number lies between.
    has_room = inner_lower <= inner_upper
    return Box(xp.where(has_room, inner_lower, lower), xp.where(has_room, inner_upper, upper))


def _two_sides(bounds: Any, n: int) -> tuple[Any, Any]:
    """Read SciPy's forms: Bounds, a (min, max) for each variable, or one (lower, upper) for all."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if backend_of(bounds) and tuple(bounds.shape) in ((n, 2), (1, 2)):
        return bounds[:, 0], bounds[:, 1]
    try:
        entries = list(bounds)
    except TypeError:
        entries = []
    are_pairs = all(map(_is_pair, entries))
    if are_pairs and len(entries) in (1, n):
        may_be_sides = n == len(entries) == 2 and isinstance(bounds, tuple)
        pairs = [entry[0] for entry in entries], [entry[1] for entry in entries]
        return _one_reading(pairs, bounds) if may_be_sides else pairs
    if len(entries) == 2 and not are_pairs:
        return entries[0], entries[1]
    raise ValueError(
        f"bounds must be a Bounds object, one (lower, upper), or a pair for each of the {n} "
        f"variables, but got {len(entries)} entries. Two sides that look like pairs need "
        "scipy.optimize.Bounds(lower, upper)."
    )


def _is_pair(entry: Any) -> bool:
    if isinstance(entry, list | tuple):
        return len(entry) == 2 and all(tuple(np.shape(own)) in ((), (1,)) for own in entry)
    return tuple(np.shape(entry) if not backend_of(entry) else entry.shape) == (2,)


def _one_reading(pairs: tuple[Any, Any], sides: tuple[Any, ...]) -> tuple[Any, ...]:
    """A tuple for two variables may be (lower, upper), as in SciPy's least_squares, or pairs."""

    def box(reading: tuple[Any, ...]) -> list[tuple[float, float]] | None:
        lower, upper = (
            [missing if own is None else own.item() if backend_of(own) else own for own in side]
            for side, missing in zip(reading, (-np.inf, np.inf), strict=True)
        )
        limits = list(zip(lower, upper, strict=True))
        return limits if all(-np.inf < b >= a < np.inf for a, b in limits) else None

    by_pairs, by_sides = box(pairs), box(sides)
    if by_pairs and by_sides and by_pairs != by_sides:
        raise ValueError(
            "bounds could be (lower, upper), or a (min, max) for each of the two variables. Pass "
            "scipy.optimize.Bounds(lower, upper), or a list of pairs."
        )
    return sides if by_sides else pairs


def _limit(side: Any, missing: float, vectors: Vectors, shape: tuple[int, ...]) -> list[Array]:
    """One side of the box as a flat vector: rounded to the nearest number, and rounded inwards."""
    if isinstance(side, np.ndarray) and side.dtype == object:
        side = side.tolist()
    if side is None:
        side = missing
    elif isinstance(side, list | tuple):
        side = [missing if value is None else value for value in side]
        if len(shape) == 1:  # SciPy takes an array of one entry for a number
            side = [own.item() if getattr(own, "shape", None) == (1,) else own for own in side]
    is_foreign = backend_of(side) and not isinstance(side, np.ndarray | np.generic)
    given = {"x0": vectors.template, "bounds": side}
    is_wider = is_foreign and common_space(given).dtype != vectors.dtype
    if is_wider and not TRACKS_DERIVATIVES.get():  # which the host would cut off
        side, is_foreign = vectors.backend.to_host(side), False
    if is_foreign:
        versions = [side, side]
    else:
        exact = numbers(side, "bounds")
        rounded = exact.astype(vectors.space.type_name)
        outside = rounded < exact if missing < 0 else rounded > exact
        inward = np.nextafter(rounded, rounded.dtype.type(-missing))
        versions = [rounded, np.where(outside, inward, rounded)]
    xp, own_shape = vectors.xp, tuple(versions[0].shape)
    limits = [vectors.space.convert(version, "bounds") for version in versions]
    if own_shape not in ((), (1,), (vectors.size,)):
        try:
            limits = [xp.broadcast_to(limit, shape) for limit in limits]
        except (ValueError, RuntimeError):
            raise ValueError(f"bounds have shape {own_shape} but x0 has shape {shape}.") from None
    return [xp.reshape(limit, (-1,)) for limit in limits]
