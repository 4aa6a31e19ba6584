"""Looking problems up, what each one promises, and the errors for bad input."""

import doctest
import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from stepsizes import problems

PROTOCOLS = {
    "linear": problems.LinearProblem,
    "objective": problems.Objective,
    "equations": problems.Equations,
}


@pytest.mark.parametrize("name", problems.names())
def test_problem_is_described_and_of_exactly_its_listed_kinds(name):
    problem = problems.get(name.upper())
    assert problem.name == name
    assert name in repr(problem)
    assert problem.citation
    assert problems.describe(name).endswith(".")
    assert problem.x0.ndim == 1
    assert problem.x0.dtype == np.float64
    assert problem.x_min is None or problem.x_min.shape == problem.x0.shape
    assert problem.f_min is None or type(problem.f_min) is float
    for kind, protocol in PROTOCOLS.items():
        assert isinstance(problem, protocol) == (name in problems.names(kind))


@pytest.mark.parametrize("name", problems.names())
def test_smallest_suggested_size_works(name):
    with pytest.raises(ValueError, match=r"try \d+$") as refusal:
        problems.get(name, 0)
    n = int(str(refusal.value).split()[-1])
    problem = problems.get(name, n)
    field = problem.residual if isinstance(problem, problems.Equations) else problem.jac
    assert field(problem.x0).shape == (n,)


@pytest.mark.parametrize("name", ["qp1", "dai_yuan_bvp", "laplace2d", "nqp1", "deblurring"])
def test_seed_decides_the_data(name):
    first, again, other = (problems.get(name, seed=seed) for seed in (1, 1, 2))
    assert_array_equal(first.jac(first.x0), again.jac(again.x0))
    assert not np.allclose(first.jac(first.x0), other.jac(other.x0))


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("logistic", "ridge"),
        ("deblurring", "ridge"),
        ("tv_denoising", "weight"),
        ("tv_denoising", "smoothing"),
    ],
)
def test_stronger_regularisation_raises_the_value_and_keeps_the_type(name, option):
    default = problems.get(name, dtype=np.float32)
    stronger = problems.get(name, dtype="float32", **{option: np.float64(0.5)})
    x = default.x0 + 1
    assert stronger.fun(x) > default.fun(x)
    assert stronger.fun(x).dtype == np.float32


@pytest.mark.parametrize(
    ("name", "n", "message"),
    [
        ("ext_beale", 7, "a multiple of 2 .* not 7; try 6 or 8$"),
        ("mgh22", 3, "at least 4 .* try 4$"),
        ("mgh14", 5, "exactly 4 .* try 4$"),
        ("penalty2", 4000, "at most 3500 .* try 3500$"),
        ("obstacle", 50, "a square .* try 49 or 64$"),
        ("laplace3d", 10**6 - 1, "a cube .* try 970299 or 1000000$"),
        ("laplace3d", -8, "try 1$"),
    ],
)
def test_impossible_size_names_the_nearest(name, n, message):
    with pytest.raises(ValueError, match=message):
        problems.get(name, n)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"name": "gen_rosenbrok"}, ValueError, "did you mean 'gen_rosenbrock'"),
        ({"name": "zzz"}, ValueError, r"see problems.names\(\)"),
        ({"name": 21}, TypeError, "name must be a string"),
        ({"name": "qp1", "n": 1e3}, TypeError, "n must be an integer"),
        ({"name": "qp1", "xp": "torch"}, TypeError, "xp must be an array module"),
        ({"name": "qp1", "dtype": np.int64}, ValueError, "float32 or float64"),
        ({"name": "qp1", "condition": 10}, TypeError, "no option 'condition'; it takes rotated"),
        ({"name": "hager", "rotated": True}, TypeError, "it takes none"),
        ({"name": "dai_yuan_random", "condition": 0.5}, ValueError, "at least 1"),
        ({"name": "logistic", "ridge": np.nan}, ValueError, "ridge must be a positive"),
        ({"name": "logistic", "ridge": "big"}, ValueError, "ridge must be a positive"),
    ],
)
def test_bad_argument_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        problems.get(**arguments)


def test_unknown_kind():
    with pytest.raises(ValueError, match="kind must be None or one of"):
        problems.names("quadratic")


def test_import_leaves_scipy_optimize_unloaded():
    script = "import sys, stepsizes.problems; sys.exit('scipy.optimize' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)


@pytest.mark.parametrize("module", ["", "._base", "._catalogue", "._protocols"])
def test_docstring_examples(module):
    outcome = doctest.testmod(importlib.import_module(problems.__name__ + module))
    assert outcome.attempted
    assert not outcome.failed
