"""Every problem is the same on every backend, and automatic differentiation goes through it."""

import numpy as np
import pytest
from array_api_compat import array_namespace, device
from numpy.testing import assert_allclose

from stepsizes import problems

FIXED_SIZE = {"barzilai_borwein", "dai_yuan_2d", "mgh11", "mgh14", "mgh18"}
DISTINCT = list({problems.describe(name): name for name in problems.names()}.values())


def build(name, **backend):
    """The problem at a size that is even, square and cubic, and a generic point near its start."""
    problem = problems.get(name, None if name in FIXED_SIZE else 64, **backend)
    x0 = problem.x0
    displacement = np.random.default_rng(0).uniform(-0.3, 0.3, x0.shape)
    return problem, x0 + array_namespace(x0).asarray(
        displacement, dtype=x0.dtype, device=device(x0)
    )


def outputs(problem, x):
    """Every array that the problem holds or computes."""
    if isinstance(problem, problems.Equations):
        arrays = {"residual": problem.residual(x)}
    else:
        arrays = dict(zip(("fun", "jac"), problem.fun_and_jac(x), strict=True))
        if problem.hessp is not None:
            arrays["hessp"] = problem.hessp(x, x)
        if problem.bounds is not None:
            arrays["lb"] = problem.bounds.lb
    return arrays if problem.x_min is None else arrays | {"x_min": problem.x_min}


def assert_close(actual, expected, tolerance):
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.max(np.abs(expected)))


def assert_like_numpy(name, arrays, x, to_numpy, tolerance):
    for key, expected in outputs(*build(name)).items():
        array = arrays[key]
        assert (type(array), array.dtype, device(array)) == (type(x), x.dtype, device(x))
        assert array.shape == expected.shape
        assert_close(to_numpy(array), expected, tolerance)


@pytest.mark.parametrize("name", DISTINCT)
def test_numpy_single_precision(name):
    arrays = outputs(*build(name, dtype=np.float32))
    for key, expected in outputs(*build(name)).items():
        assert arrays[key].dtype == np.float32
        assert_close(arrays[key], expected, 1e-4)


@pytest.mark.parametrize("name", DISTINCT)
def test_array_api_strict(name):
    xp = pytest.importorskip("array_api_strict")
    problem, x = build(name, xp=xp, device=xp.Device("device1"))
    assert (x.dtype, x.device) == (xp.float64, xp.Device("device1"))
    with xp.ArrayAPIStrictFlags(boolean_indexing=False, data_dependent_shapes=False):
        arrays = outputs(problem, x)
    cpu = xp.Device("CPU_DEVICE")
    assert_like_numpy(name, arrays, x, lambda array: np.from_dlpack(array.to_device(cpu)), 1e-12)


@pytest.mark.parametrize("name", DISTINCT)
def test_dask(name):
    dask = pytest.importorskip("dask")
    problem, x = build(name, xp=pytest.importorskip("dask.array"))
    with dask.config.set(scheduler="sync"):
        (arrays,) = dask.persist(outputs(problem, x.rechunk(40)), optimize_graph=False)
        assert_like_numpy(name, arrays, x, np.asarray, 1e-12)


@pytest.mark.parametrize("name", DISTINCT)
def test_torch_and_its_gradient(name):
    torch = pytest.importorskip("torch")
    problem, x = build(name, xp=torch)
    arrays = outputs(problem, x.requires_grad_())
    assert_like_numpy(name, arrays, x, lambda array: array.detach().numpy(), 1e-12)
    if "fun" in arrays:
        (gradient,) = torch.autograd.grad(arrays["fun"], x)
        assert_close(arrays["jac"].detach().numpy(), gradient.numpy(), 1e-13)


@pytest.mark.parametrize("name", DISTINCT)
def test_jax_and_its_tracing(name):
    jax = pytest.importorskip("jax")
    problem, x = build(name, xp=jax.numpy)
    assert x.dtype == (np.float64 if jax.config.jax_enable_x64 else np.float32)
    assert_like_numpy(name, outputs(problem, x), x, np.asarray, 1e-4)
    # Tracing fails on any transfer to the host, as jit would, without the wait for a compiler.
    jax.eval_shape(lambda x: outputs(problem, x), x)
    if isinstance(problem, problems.Objective):
        assert jax.eval_shape(jax.grad(problem.fun), x).shape == x.shape


@pytest.mark.parametrize("library", ["numpy", "torch", "dask.array"])
def test_compat_wrapper_serves_as_well_as_the_raw_module(library):
    raw = pytest.importorskip(library)
    wrapper = pytest.importorskip(f"array_api_compat.{library}")
    assert type(problems.get("hager", xp=wrapper).x0) is type(raw.zeros(1))


def test_device_without_double_precision():
    xp = pytest.importorskip("array_api_strict")
    backend = {"xp": xp, "device": xp.Device("no_float64")}
    assert problems.get("hager", **backend).x0.dtype == xp.float32
    with pytest.raises(ValueError, match="dtype must be this backend's float32, not"):
        problems.get("hager", dtype=xp.float64, **backend)
