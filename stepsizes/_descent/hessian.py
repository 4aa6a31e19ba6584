"""The Hessian that the user gives, or that automatic differentiation does."""

from collections.abc import Callable
from typing import Any

from stepsizes._arguments import as_args
from stepsizes._descent.objective import Objective
from stepsizes.operators._arrays import Array, common_space
from stepsizes.operators._internal import Operand, is_matrix


class Hessian:
    """It stays an operator, with its entries if it has any, and is evaluated once at a point."""

    def __init__(self, hess: Any, hessp: Any, args: Any, objective: Objective, is_given: bool):
        self._hess, self._hessp, self._args = hess, hessp, as_args(args)
        self._vectors, self._shape = objective.vectors, objective.shape
        self.is_constant = hess is not None and (is_matrix(hess) or hasattr(hess, "shape"))
        self.has_only_products, self.is_given = hess is None, is_given
        self.count = 0
        """The calls of `hess` or of `hessp`."""
        self._x: Array = None
        self._operand = self._checked(hess) if self.is_constant else None
        self._product: Callable[[Array], Array] | None = None
        for name, given in () if self.is_constant else (("hess", hess), ("hessp", hessp)):
            if given is not None and not callable(given):
                raise TypeError(f"{name} must be a function or an operator, but got {given!r}.")

    def _checked(self, matrix: Any) -> Operand:
        operand = Operand.of(matrix, "hess", self._shape)
        if operand.shape != (self._vectors.size,) * 2:
            raise ValueError(f"hess has shape {operand.shape} but x0 has shape {self._shape}.")
        common_space({"x0": self._vectors.template, "hess": operand.array})
        return operand

    def _shaped(self, x: Array) -> Array:
        return self._vectors.xp.reshape(self._vectors.copy(x), self._shape)

    def at(self, x: Array) -> Operand:
        """The Hessian at a flat vector, which must not be changed afterwards."""
        if self._operand is not None and (self.is_constant or x is self._x):
            return self._operand

        def product(v: Array) -> Array:
            self.count += 1
            return self._hessp(self._shaped(x), v, *self._args)

        self._operand = self._product = None  # makes room
        if self._hess is None:
            operand = Operand.of(product, "hessp", self._shape)
        else:
            self.count += 1
            called = self._vectors.backend.as_called(self._hess)
            hess = self._vectors.ranks.guarded(lambda x: called(x, *self._args))
            with self._vectors.ranks.agreeing():
                operand = self._checked(hess(self._shaped(x)))
        self._x, self._operand = x, operand
        return operand

    def has_entries(self, x: Array) -> bool:
        """False if `hess` gives an operator of which only products can be had."""
        try:
            bound = self.at(x).bind(self._vectors.plain(), "hess", check=False)
        except (ValueError, TypeError):
            return True  # whoever reads them is to report that
        return bool(bound.matrix or bound.row_block)

    def times(self, x: Array, v: Array) -> Array:
        """Its product with a vector."""
        operand = self.at(x)
        name = "hessp" if self.has_only_products else "hess"
        self._product = self._product or operand.bind(self._vectors, name, check=False).apply
        return self._product(v)


def hessian_of(hess: Any, hessp: Any, args: Any, objective: Objective) -> Hessian | None:
    """None if there is none to be had."""
    if hess is not None or hessp is not None:
        return Hessian(hess, hessp, args, objective, is_given=True)
    automatic = objective.hessian_product()
    return Hessian(None, automatic, (), objective, is_given=False) if automatic else None
