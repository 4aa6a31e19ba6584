"""What some libraries do: autodiff, laziness and limited devices."""

import array_api_strict as strict
import dask.array as da
import jax.numpy as jnp
import numpy as np
import pytest
import torch

import stepsizes as ss
from stepsizes.operators._arrays import Ranks, Vectors, common_space


@pytest.mark.parametrize("xp", [torch, jnp])
@pytest.mark.parametrize("method", ["bbq", "sdc"])
def test_gradients_and_hessians_by_autodiff(xp, method):
    x0, laplacian = xp.zeros((40, 40)), ss.operators.Laplacian((40, 40), diagonal=1.0)
    result = ss.minimize(lambda x: (x * (laplacian @ x) / 2 + xp.exp(x)).sum(), x0, method=method)
    x = np.asarray(result.x)
    assert x.dtype == np.float32
    assert np.abs(laplacian @ x + np.exp(x)).max() <= 1.01e-3
    assert result.nfev < 60


def test_dask_computes_each_product_once():
    calls, d = [], np.geomspace(1, 100, 12)

    def product(x):
        return x.map_blocks(lambda block: calls.append(None) or d * block, meta=d)

    result = ss.solve(product, da.ones(12), method="bb1", maxiter=15)
    assert len(calls) == result.nmatvec


def test_a_lazy_matrix_is_computed_once():
    calls, d = [], np.diag(np.geomspace(1, 100, 12))
    lazy = da.from_array(d, 6).map_blocks(lambda block: calls.append(None) or block, meta=d)
    assert ss.solve(lazy, da.ones(12, chunks=6), method="cg", maxiter=4).nit == 4
    assert len(calls) == 4


def test_a_random_vector_is_built_in_chunks():
    template = da.ones(50_000, chunks=20_000)
    vector = Vectors(common_space({"x": template}), template, Ranks(), 1).random(seed=0)
    assert vector.chunks == template.chunks
    assert max(np.size(own) for own in dict(vector.dask).values()) == 20_000


@pytest.mark.parametrize("device", ["device2", "no_float64"])
def test_devices_that_prefer_single_precision(device):
    rhs = strict.asarray([1.0, 2.0], device=strict.Device(device))
    x = ss.solve([[2, 0], [0, 4]], rhs).x
    assert (x.device, x.dtype) == (rhs.device, strict.float32)
    np.testing.assert_allclose(np.from_dlpack(x), 0.5)
    with pytest.raises(ValueError, match=r"b is on device .* but x0 is on device"):
        ss.solve([[2, 0], [0, 4]], rhs, strict.ones(2))
