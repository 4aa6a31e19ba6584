import contextlib
import importlib
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np
import pytest

from stepsizes.cli._backends import Target, select, to_numpy


class Backend(NamedTuple):
    target: Target
    xp: Any

    def array(self, values):
        array = self.target.array(np.asarray(values))
        return array.rechunk(4) if self.target.name == "dask" else array

    def current(self):
        """Where the test's own arithmetic runs; the solvers must select the device themselves."""
        return self.target.device if self.target.name == "cupy" else contextlib.nullcontext()

    def host(self, array, like):
        """Fetch a result, after checking that it is where `like` is, and of its type."""
        assert type(array) is type(like)
        assert (compat.device(array), array.dtype) == (compat.device(like), like.dtype)
        return to_numpy(array)


def gpu():
    cupy = pytest.importorskip("cupy", reason="no GPU: CuPy is not installed")
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        pytest.skip(f"no GPU: {error}")
    return select("cupy", f"cuda:{count - 1}")


@pytest.fixture(params=["numpy", "strict", "torch", "jax", "dask", "cupy"])
def backend(request):
    if request.param == "strict":
        xp = importlib.import_module("array_api_strict")
        xp.set_array_api_strict_flags(boolean_indexing=False, data_dependent_shapes=False)
        request.addfinalizer(xp.reset_array_api_strict_flags)
        target = Target("strict", xp, xp.Device("device1"))
    elif request.param == "jax":
        # Selecting JAX turns double precision on for the whole process.
        config = importlib.import_module("jax").config
        request.addfinalizer(lambda was=config.jax_enable_x64: config.update("jax_enable_x64", was))
        target = select("jax", None)
    elif request.param == "torch":  # on a GPU if there is one, as JAX is
        has_cuda = importlib.import_module("torch").cuda.is_available()
        target = select("torch", "cuda" if has_cuda else None)
    else:
        target = gpu() if request.param == "cupy" else select(request.param, None)
    with contextlib.ExitStack() as settings:
        if request.param == "dask":
            # For chunks of four numbers, a pool of threads takes longer than the arithmetic.
            config = importlib.import_module("dask").config
            settings.enter_context(config.set(scheduler="synchronous"))
        yield Backend(target, compat.array_namespace(target.array(np.ones(1))))


@pytest.fixture
def x64():
    with importlib.import_module("jax").enable_x64():
        yield
