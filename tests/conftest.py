import gc
import os
from importlib import metadata
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from stepsizes._linear import policy
from stepsizes.operators._arrays import machine
from stepsizes.operators._engines import cpu

# `make test` sets OMP_NUM_THREADS to keep the BLAS to one thread. Our own must still run.
machine.THREAD_VARIABLES = ()
os.environ.setdefault("MPLBACKEND", "Agg")
# The tests make many objects and few cycles, so most of the collector's scans would find nothing.
gc.set_threshold(50_000)

# JAX compiles hundreds of solves here, most of which run once. Without optimising their machine
# code it takes a quarter of the time. Subprocesses and `XLA_FLAGS= make test` keep the defaults.
_QUICK_XLA = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if any(own.version.startswith("0.10.") for own in metadata.distributions(name="jaxlib")):
    _QUICK_XLA += " --xla_cpu_use_fusion_emitters=false"  # XLA aborts on a flag that it has dropped
os.environ.setdefault("XLA_FLAGS", _QUICK_XLA)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("STEPSIZES_EXAMPLES", "100")),
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def fused(monkeypatch):
    """Move even the smallest problem to the kernels, at the first review."""
    monkeypatch.setattr(cpu, "SMALLEST_SIZE", 1)
    monkeypatch.setattr(policy, "kernels_pay", lambda *_: True)


@pytest.fixture(params=["array-api", "fused"])
def either_path(request):
    if request.param == "fused":
        request.getfixturevalue("fused")


@pytest.fixture
def matrices():
    """A folder of SuiteSparse matrices, which are not ours to distribute."""
    if not os.environ.get("STEPSIZES_MATRICES"):
        pytest.skip("STEPSIZES_MATRICES names no folder of real matrices")
    return Path(os.environ["STEPSIZES_MATRICES"])
