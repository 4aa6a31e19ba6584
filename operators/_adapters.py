"""Turn whatever the user passed into an operator."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy as shallow_copy
from typing import Any

import numpy as np

from stepsizes.operators._arrays import Vectors, backend_of, common_space, ranks_of, shape_of
from stepsizes.operators._base import BaseOperator, Operator
from stepsizes.operators._dirichlet import symmetric_form
from stepsizes.operators._engines import plain_vectors, vectors_for
from stepsizes.operators._functions import UserOperator
from stepsizes.operators._matrix import Matrix
from stepsizes.operators._validation import checked_sides, require_size, require_square


def is_matrix(A: Any) -> bool:
    """Whether `A` holds its entries: a dense or sparse array, nested lists or a data frame."""
    return bool(backend_of(A)) or isinstance(A, list | tuple) or hasattr(A, "to_numpy")


def adapt(
    A: Any, name: str, vector_shape: tuple[int, ...] | None, copy: bool = False
) -> BaseOperator:
    """Wrap a matrix, operator or function. Only a plain function needs `vector_shape`."""
    if isinstance(A, BaseOperator):
        return A
    if is_matrix(A):
        return Matrix(A, name, copy)
    # SciPy's aslinearoperator would force every vector through NumPy.
    product = getattr(A, "matvec", None) or getattr(A, "__matmul__", None)
    if product and hasattr(A, "shape"):
        require_square(A.shape, name)
        return UserOperator(product, (int(A.shape[0]),), A)
    if not callable(A):
        raise TypeError(
            f"{name} must be a matrix, an object with shape and @ or matvec, or a function, "
            f"but got {type(A).__name__}."
        )
    if vector_shape is None:
        raise TypeError(f"{name} is a plain function, so its size must be given as n.")
    return UserOperator(A, vector_shape, None)


def as_operator(A: Any, n: int | tuple[int, ...] | None = None, *, check: bool = True) -> Operator:
    """Check and analyse a matrix once, to solve with it many times.

    The operator holds a solver, which keeps its workspace and preconditioners, and counts the
    iterations of all solves towards setting one up. So later results may differ, within the
    tolerance. `stepsizes.LinearSolver` also takes new values, and learns from earlier solutions.

    Parameters
    ----------
    A : matrix, operator or function
        Anything that `stepsizes.solve` takes. A matrix is copied, so later changes to it have no
        effect on the result, unless it is a tensor that requires a gradient.
    n : int or tuple, optional
        The number of unknowns, or the shape of their grid. Only a plain function needs it.
    check : bool
        Whether to refuse a matrix that is not finite or not symmetric.

    Returns
    -------
    Operator
        It has ``shape``, ``dtype``, ``@`` and ``matvec``.

    Examples
    --------
    >>> import numpy as np, stepsizes as ss
    >>> A = ss.operators.as_operator(np.diag([1.0, 2.0]))
    >>> [ss.solve(A, b).x for b in np.eye(2)]
    [array([1., 0.]), array([0. , 0.5])]
    """
    operator = adapt(A, "A", checked_sides(n), copy=True)
    require_size(n, operator.shape)
    checked(operator, check)
    if operator is A and not operator._is_kept:
        operator = shallow_copy(operator)
        operator._live = A._live
    operator._is_kept = True
    return operator


def checked(operator: BaseOperator, check: bool = True, lays_out: bool = True) -> BaseOperator:
    """Check a matrix now, and by default lay it out if it is large, so that no solve has to."""
    backend = backend_of(operator._array)
    has_entries = not (operator._calls_user_code or operator._comm is not None)
    if backend and has_entries and not backend.is_traced(operator._array):
        with outside_a_solve(operator, loads_kernels=lays_out) as vectors:
            symmetric_form(operator, vectors, check)
    return operator


def adapt_like(A: Any, like: Any) -> BaseOperator:
    """Wrap the `A` of a public call that has an example vector, `like`, in place of ``b``."""
    if like is None and not hasattr(A, "shape") and callable(A):
        raise TypeError("A is a plain function, so pass a vector that it acts on as like.")
    return adapt(A, "A", None if like is None else shape_of(like, "like"))


@contextmanager
def outside_a_solve(
    operator: BaseOperator, like: Any = None, dtype: str | None = None, loads_kernels: bool = True
) -> Iterator[Vectors]:
    """The operations on an operator's vectors, with their device selected."""
    space = common_space({"like": like, "A": operator._array}, (operator.dtype, dtype))
    with space.selected(), np.errstate(all="ignore"):
        template = space.xp.zeros(operator.shape[0], dtype=space.dtype, device=space.device)
        make = vectors_for if loads_kernels else plain_vectors
        yield make(space, template, ranks_of(operator._comm), None)
