"""Advice on a nonsymmetric matrix that can be followed without Python."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from scipy import sparse

_FINDING = re.compile(r"(.*?is not (symmetric|Hermitian).*?)\.\s.*Pass check=False", re.DOTALL)


@contextmanager
def advising_on_symmetry(matrix: Any = None) -> Iterator[None]:
    """Replace the library's advice. Given the `matrix`, say whether a triangle is missing."""
    try:
        yield
    except ValueError as error:
        if not (found := _FINDING.match(str(error))):
            raise
        raise ValueError(f"{found[1]}. {_advice(matrix, found[2])}") from None


def _advice(matrix: Any, kind: str) -> str:
    mirror = (
        "add the other, or save it as Matrix Market with "
        f"'{kind.lower()}' in place of 'general' in the first line."
    )
    general = (
        "If the difference is rounding, save the mean of A and its "
        f"{'conjugate ' * (kind == 'Hermitian')}transpose. "
        "Otherwise it needs a solver for general matrices, such as GMRES."
    )
    if matrix is None:
        return f"If the file holds one triangle, {mirror} {general}"
    matrix = sparse.coo_array(matrix)
    lower, upper = sparse.tril(matrix, -1).count_nonzero(), sparse.triu(matrix, 1).count_nonzero()
    if bool(lower) == bool(upper):
        return general
    return f"The file holds only the {'lower' if lower else 'upper'} triangle: {mirror}"
