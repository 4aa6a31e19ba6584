"""Where Newton's method gets its matrices: from the user's Hessian, or by probing."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stepsizes._descent.hessian import Hessian
from stepsizes._descent.path import Path, Point
from stepsizes._nonlinear import local
from stepsizes._nonlinear.local import Linearisation
from stepsizes._nonlinear.model import Model
from stepsizes.operators._arrays import Array, Box, Sparse
from stepsizes.operators._engines import host_vectors
from stepsizes.operators._internal import Operand

# A Hessian with this relative error is mostly noise.
_MOST_ERROR = 0.2
# A first recovery with this error has missed some entries, as on a mesh that is not quite regular.
_MOST_FIRST_ERROR = 0.01
# An error like the first hides the least eigenvalues of a 100 x 100 grid. Longer steps then aim at
# the second, but stay short of where the Hessian itself changes.
_NOISY, _WANTED_ERROR, _LONGEST_STEP = 1e-3, 1e-5, 1e-2
# Forming a dense Hessian takes n times the operations of a gradient, at so many times their speed.
_DENSE_SPEED = 8
# Up to this size, an accurate solve with a given matrix takes about as long as a rough one.
_SMALL = 50
# A given Hessian serves while its curvature is right within this factor, on this part of a move.
_FOLD, _SHORT = 3.0, 0.03


class Curvature(ABC):
    """A `model` of the Hessian, whose vectors may live elsewhere than those of the run."""

    model: Model
    source: str
    is_small = False
    problem = ""
    """Why a refresh has failed, if that is known."""
    cost: float = local.SET_UP_COST
    """That of a refresh, in evaluations."""
    box: Box | None
    """The bounds, where the model's vectors live."""

    _sound_at: Array = None

    def refresh(self, here: Point) -> bool:
        """Give the model the Hessian at a point. False if that has none to be used."""
        if here.x is not self._sound_at:
            self._sound_at = here.x if self._refresh(here) else None
        return self._sound_at is not None

    @abstractmethod
    def _refresh(self, here: Point) -> bool: ...

    def predicts(self, here: Point, s: Array) -> bool:
        """Whether it is near the true Hessian along the latest move, which only that need be."""
        return True

    def inward(self, v: Array) -> Array:
        """One of the run's vectors as one of the model's."""
        return v

    def outward(self, v: Array) -> Array:
        """The reverse."""
        return v


class Given(Curvature):
    """The user's Hessian. If it `is_asked_for`, one that is not symmetric is an error."""

    source = "given"

    def __init__(self, hessian: Hessian, path: Path, M: Any, is_asked_for: bool) -> None:
        self._hessian, self._is_asked_for, self._path = hessian, is_asked_for, path
        self._latest: Operand | None = None
        self.is_small = path.vectors.total_size <= _SMALL and not hessian.has_only_products
        self.model, self.box = Model(path.vectors, M), path.region.box

    def _refresh(self, here: Point) -> bool:
        if self._hessian.is_constant and self._latest:
            return True
        vectors, operand = self.model.vectors, None
        try:
            operand = self._hessian.at(here.x)
            operand = operand.checked_copy(vectors, "hess", self._latest)
        except (ValueError, TypeError) as error:
            # Entries that overflow at some later point are no reason to lose the run.
            finding = str(error).partition(" If only one")[0]  # the advice after that is for solve
            if self._is_asked_for and not (operand and self._latest):
                if finding == str(error):
                    raise
                raise ValueError(finding) from None
            self.problem = f"hess failed ({finding})"
            return False
        if self._hessian.is_constant:
            self.cost = math.inf
        elif operand.is_matrix and not vectors.backend.is_sparse(operand.array):
            self.cost = max(vectors.size / _DENSE_SPEED, 1)
        self.model.update(operand)
        self._latest = operand
        return True

    def predicts(self, here: Point, s: Array) -> bool:
        path, vectors = self._path, self._path.vectors
        sHs, sy = vectors.inner(s, self.model.times(s)), here.sy / here.scale
        # On a long move, even the true Hessian may miss.
        if not _FOLD * min(sy, sHs) > max(sy, sHs) and not path.objective.differences:
            change = here.g / here.scale - path.gradient_at(here.x - _SHORT * s)
            sy = vectors.inner(s, change) / _SHORT
        is_near = _FOLD * min(sy, sHs) > max(sy, sHs)
        self.problem = "" if is_near else "hess does not match the gradient"
        return is_near


class Recovered(Curvature):
    """By exact products if there is a `hessian` to give them, and otherwise by differences."""

    source = "recovered"

    def __init__(self, hessian: Hessian | None, path: Path, named: str | None) -> None:
        self._hessian, self._vectors, self._given = hessian, path.vectors, path.objective.pattern
        self.needed = math.inf
        box, to_host = path.region.box, path.vectors.backend.to_host
        self._own_box = Box(*map(to_host, box)) if box else None
        self.box = Box(*map(self.inward, box)) if box else None
        self.model = Model(host_vectors(path.vectors, "float64"), named)
        self._step, self._is_first = math.sqrt(path.vectors.eps), True
        self._gradient = local.on_host(path.gradient_at, path.vectors)

    def _products(self, hessian: Hessian, x: Array) -> Linearisation:
        product = local.on_host(partial(hessian.times, x), self._vectors)
        return Linearisation(product, np.ones(self._vectors.size))

    def near(self, here: Point) -> Linearisation:
        """The Hessian at a point where it shows all its entries."""
        x = self._vectors.backend.to_host(here.x)
        if hessian := self._hessian:
            point = here.x  # where `hess` has been evaluated already
            if hessian.has_only_products:
                point = self._vectors.space.convert(local.nearby(x, self._own_box), "x")
            try:
                hessian.times(point, self._vectors.zeros())
                return self._products(hessian, point)
            except (RuntimeError, TypeError, ValueError):
                # An operation may have only a first derivative, and differences need no second.
                self._hessian = None
        return local.by_far_differences(self._gradient, x, self._own_box)

    def recovers(self, far: Linearisation, here: Point, most_colours: float, most: float) -> bool:
        """Whether the Hessian is sparse and sound. Finding that may take `most` evaluations."""
        x = self._vectors.backend.to_host(here.x)
        near = partial(local.by_near_differences, self._gradient, x, self._own_box)
        found = local.Search(self._given)
        if not self._given:
            found = local.search(far, (lambda: far) if self._hessian else near, most, True)
        derivative, self.needed = found
        if derivative is None or derivative.colours > most_colours:
            return False
        self._derivative = derivative
        return self.refresh(here)

    def _refresh(self, here: Point) -> bool:
        matrix, error = self._recovered(here, self._step)
        # If the first steps drown in noise, longer ones are tried, and kept if they help.
        if self._is_first and error > _NOISY and not self._hessian:
            step = min(self._step * error / _WANTED_ERROR, _LONGEST_STEP)
            if (other := self._recovered(here, step))[1] < error:
                self._step, (matrix, error) = step, other
        most, self._is_first = _MOST_FIRST_ERROR if self._is_first else _MOST_ERROR, False
        if is_sound := error < most and bool(np.isfinite(matrix.data).all()):
            self.model.update(Operand.of(matrix, "hess", None))
        else:
            self.problem = "the gradient is too noisy, or its pattern too irregular"
        return is_sound

    def _recovered(self, here: Point, step: float) -> tuple[Sparse, float]:
        if self._hessian:
            at = self._products(self._hessian, here.x)
        else:
            x, g = self._vectors.backend.to_host(here.x), self.inward(here.g) / here.scale
            at = local.by_differences(self._gradient, x, g, self._own_box, step)
        matrix, error = self._derivative.hessian(at)
        self.cost = self._derivative.colours + local.SET_UP_COST
        if not self._is_first:
            return matrix, error
        misfit, rows = local.misfit(matrix, at)
        if completed := self._derivative.completed(rows, partial(self.near, here)):
            self._derivative = completed
            return self._recovered(here, step)
        return matrix, max(error, misfit)

    def inward(self, v: Array) -> Array:
        return np.asarray(self._vectors.backend.to_host(v), float)

    def outward(self, v: Array) -> Array:
        return self._vectors.space.convert(v, "x")


def asked_for(hessian: Hessian | None, path: Path, M: Any) -> Curvature:
    """For a run that is to use the Hessian. `M` is None, a name or the user's own."""
    named = M if isinstance(M, str) else None
    if hessian and not (hessian.has_only_products and named):
        return Given(hessian, path, M, is_asked_for=True)
    if (M is None or named) and _may_recover(hessian, path):
        recovered = Recovered(hessian, path, named)
        if recovered.recovers(recovered.near(path.here), path.here, math.inf, math.inf):
            return recovered
    raise ValueError(
        f"{f'M={named!r}' if named else 'Newton'} needs the Hessian: pass hess. {local.CONDITIONS}"
    )


class Finding(NamedTuple):
    """What a look at the Hessian has shown."""

    curvature: Curvature | None = None
    """None if it would not pay."""
    has_blocks: bool = False
    """Whether f is a sum of small problems, for which no one step length of Newton's is right."""
    problem: str = ""
    """What is wrong with a Hessian that was there to be had."""
    needed: float = math.inf
    """The evaluations that its pattern would take to find, if they could not yet be afforded."""


def look_at(hessian: Hessian | None, path: Path, most: float) -> Finding:
    """For ``"auto"``. A Hessian without entries saves nothing: its products cost as much as f."""
    if hessian and not hessian.has_only_products and hessian.has_entries(path.here.x):
        given = Given(hessian, path, None, is_asked_for=False)
        return Finding(given) if given.refresh(path.here) else Finding(problem=given.problem)
    is_known = (hessian and hessian.is_given) or path.objective.pattern
    may_pay = is_known or path.vectors.size >= local.FEWEST_VARIABLES
    if not (may_pay and _may_recover(hessian, path)):
        return Finding()
    recovered = Recovered(hessian, path, None)
    if local.falls_into_blocks(at := recovered.near(path.here)):
        return Finding(has_blocks=True)
    # A run on a square grid takes a few times its side, so a recovery must not take more than that.
    side = math.sqrt(max(path.vectors.size, local.FEWEST_VARIABLES))
    is_sound = recovered.recovers(at, path.here, 2 * side, most)
    nothing = Finding(None, False, recovered.problem, recovered.needed)
    return Finding(recovered) if is_sound else nothing


def _may_recover(hessian: Hessian | None, path: Path) -> bool:
    return local.may_probe(path.vectors) and bool(hessian or not path.objective.differences)
