"""The register of problems, and the functions that look them up."""

import difflib
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias, TypeVar, get_args

from stepsizes.operators._arrays import DType, Namespace
from stepsizes.problems._base import Problem
from stepsizes.problems._space import Space

Kind: TypeAlias = Literal["linear", "objective", "equations"]
Builder = TypeVar("Builder", bound=Callable[..., Problem])


@dataclass(frozen=True)
class Sizes:
    """The sizes that a problem takes: each ``multiple * k**power`` from `least` to `most`."""

    default: int = 100
    least: int = 1
    most: float = math.inf
    multiple: int = 1
    power: int = 1

    def nearest(self, n: int) -> list[int]:
        """`n` itself if it is valid, or else the valid sizes on either side of it."""
        clipped = min(max(n, self.least), self.most)
        k = round((clipped / self.multiple) ** (1 / self.power))
        around = (self.multiple * j**self.power for j in (k - 1, k, k + 1))
        valid = [size for size in around if self.least <= size <= self.most]
        below = [size for size in valid if size <= n]
        above = [size for size in valid if size >= n]
        return sorted({*below[-1:], *above[:1]})

    def __str__(self) -> str:
        if self.least == self.most:
            return f"exactly {self.least}"
        conditions = {
            f"a multiple of {self.multiple}": self.multiple > 1,
            "a square": self.power == 2,
            "a cube": self.power == 3,
            f"at least {self.least}": True,
            f"at most {self.most}": self.most < math.inf,
        }
        return " and ".join(words for words, applies in conditions.items() if applies)


ANY_SIZE = Sizes()
AT_LEAST_TWO = Sizes(least=2)
EVEN = Sizes(least=2, multiple=2)
DENSE = Sizes(most=5000)  # for problems that store a full matrix


def exactly(n: int) -> Sizes:
    """The size of a problem that does not scale."""
    return Sizes(n, least=n, most=n)


@dataclass(frozen=True)
class _Entry:
    name: str
    build: Callable[..., Problem]
    kinds: tuple[Kind, ...]
    citation: str
    sizes: Sizes

    def checked_size(self, n: object) -> int:
        if n is None:
            return self.sizes.default
        if not isinstance(n, Integral):
            raise TypeError(f"n must be an integer, not {n!r}")
        nearest = self.sizes.nearest(int(n))
        if nearest != [n]:
            raise ValueError(
                f"n must be {self.sizes} for {self.name}, not {n}; "
                f"try {' or '.join(map(str, nearest))}"
            )
        return int(n)

    def checked_option(self, option: str, value: Any) -> bool | float:
        """Options are the builder's keyword-only parameters: switches and positive numbers."""
        defaults = self.build.__kwdefaults__ or {}
        if option not in defaults:
            known = ", ".join(defaults) or "none"
            raise TypeError(f"{self.name} has no option {option!r}; it takes {known}")
        if isinstance(defaults[option], bool):
            return bool(value)
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise ValueError(f"{option} must be a positive finite number, not {value!r}")
        return float(value)


_ENTRIES: dict[str, _Entry] = {}


@dataclass(frozen=True)
class _Register:
    """A decorator that enters a builder under its own name and any `aliases`.

    A builder makes a problem from a `Space`. The first line of its docstring is the summary.
    """

    kinds: tuple[Kind, ...]

    def __call__(
        self, citation: str, sizes: Sizes = ANY_SIZE, aliases: tuple[str, ...] = ()
    ) -> Callable[[Builder], Builder]:
        def enter(build: Builder) -> Builder:
            for name in (build.__name__, *aliases):
                _ENTRIES[name] = _Entry(name, build, self.kinds, citation, sizes)
            return build

        return enter


quadratic = _Register(("linear", "objective"))
objective = _Register(("objective",))
equations = _Register(("equations",))


def get(
    name: str,
    n: int | None = None,
    *,
    seed: int = 0,
    xp: Namespace = None,
    device: Any = None,
    dtype: DType = None,
    **options: Any,
) -> Problem:
    """Build a test problem.

    Parameters
    ----------
    name : str
        One of `names`, in any letter case.
    n : int, optional
        The number of unknowns; on a grid, the total. Each problem has a modest default.
    seed : int, optional
        Seeds the random data. One seed gives the same problem on every backend.
    xp : module, optional
        The array library, such as ``torch`` or ``jax.numpy``. NumPy by default.
    device : optional
        Where `xp` puts the arrays.
    dtype : optional
        A real floating type of `xp`, or its name. By default float64 where the device has it.
    **options
        ``condition`` for dai_yuan_random; ``rotated`` for qp1, qp2 and qp3; ``ridge`` for
        logistic and deblurring; ``weight`` and ``smoothing`` for tv_denoising.

    Returns
    -------
    Quadratic, Objective or Equations
        Each has ``name``, ``citation``, a flat ``x0``, and ``x_min`` and ``f_min``: a global
        minimiser (or a root) and the least value, None where no formula gives them. Objectives
        also have ``fun_and_jac(x)``, and ``hess``, ``hessp`` and ``bounds``, which may be None.

    Raises
    ------
    ValueError
        If the name is unknown, or the problem cannot take `n`, `dtype` or an option's value.
    TypeError
        If the problem has no such option, or an argument is of the wrong type.

    Examples
    --------
    >>> problem = get("gen_rosenbrock", n=2)
    >>> problem.x0, problem.x_min
    (array([-1.2,  1. ]), array([1., 1.]))
    >>> problem.jac(problem.x0)
    array([-215.6,  -88. ])
    >>> get("dai_yuan_random", condition=50).eigenvalues[[0, -1]]
    array([ 1., 50.])
    >>> get("laplace3d", n=500)
    Traceback (most recent call last):
    ValueError: n must be a cube and at least 1 for laplace3d, not 500; try 343 or 512
    """
    entry = _look_up(name)
    options = {option: entry.checked_option(option, value) for option, value in options.items()}
    space = Space.create(entry.checked_size(n), seed, xp, device, dtype)
    return replace(entry.build(space, **options), name=entry.name, citation=entry.citation)


def names(kind: Kind | None = None) -> list[str]:
    """List the names that `get` takes, in alphabetical order.

    Parameters
    ----------
    kind : {"linear", "objective", "equations"}, optional
        Keep only the problems that are a `LinearProblem`, an `Objective` or `Equations`.
        A `Quadratic` is of both the first two kinds.

    Returns
    -------
    list of str

    Examples
    --------
    >>> names("linear")[:3]
    ['barzilai_borwein', 'dai_yuan_2d', 'dai_yuan_bvp']
    """
    if kind is not None and kind not in get_args(Kind):
        raise ValueError(f"kind must be None or one of {get_args(Kind)}, not {kind!r}")
    return sorted(name for name, entry in _ENTRIES.items() if kind is None or kind in entry.kinds)


def describe(name: str) -> str:
    """Sum a problem up in one line, without building it.

    Parameters
    ----------
    name : str
        One of `names`, in any letter case.

    Returns
    -------
    str

    Examples
    --------
    >>> describe("mgh14")
    "Wood's function: two coupled Rosenbrock valleys."
    """
    return (inspect.getdoc(_look_up(name).build) or "").partition("\n")[0]


def _look_up(name: str) -> _Entry:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, not {name!r}")
    if entry := _ENTRIES.get(name.lower()):
        return entry
    close = difflib.get_close_matches(name.lower(), _ENTRIES)
    hint = f"did you mean {' or '.join(map(repr, close))}?" if close else "see problems.names()"
    raise ValueError(f"no problem is named {name!r}; {hint}")
