"""What ``--backend`` and ``--device`` select."""

import importlib
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import TORCH, Array, Namespace, backend_of, common_space

# The module of each backend, and the extra that installs it.
BACKENDS = {
    "numpy": ("numpy", ""),
    "cupy": ("cupy", "stepsizes[cuda12] or stepsizes[cuda13]"),
    "torch": ("torch", "stepsizes[torch]"),
    "jax": ("jax.numpy", "stepsizes[jax]"),
    "dask": ("dask.array", "stepsizes[dask]"),
}
# Dask has no sparse matrices, and beyond this many entries a dense copy is no substitute.
_LARGEST_DENSE = 10**8


class Target(NamedTuple):
    """A backend and one of its devices."""

    name: str
    xp: Namespace
    device: Any

    def array(self, values: Array) -> Array:
        """Move a NumPy array here, in single precision if the device has no other."""
        if self.name == "cupy":
            with self.device:
                return self.xp.asarray(values)
        if self.name in ("numpy", "dask"):
            return self.xp.asarray(values)
        if self.name == "torch" and not TORCH.has_double(self.xp, self.device):
            values = values.astype(np.complex64 if values.dtype.kind == "c" else np.float32)
        return self.xp.asarray(values, device=self.device)

    def matrix(self, matrix: Any) -> Any:
        """Move a NumPy or SciPy matrix here."""
        if self.name == "numpy" or not sparse.issparse(matrix):
            return matrix if self.name == "numpy" else self.array(matrix)
        example = self.array(np.ones(1, np.result_type(matrix.dtype, np.float32)))
        space = common_space({"A": example})
        if self.name == "dask":
            if matrix.shape[0] * matrix.shape[1] > _LARGEST_DENSE:
                raise ValueError(
                    "Dask has no sparse matrices, and this one is too large to store dense."
                )
            matrix = matrix.toarray()
        with space.selected():
            return space.backend.matrix_from_host(matrix, space)


def select(name: str, device: str | None) -> Target:
    """Import a backend and find its device, or say what is missing."""
    module, extra = BACKENDS[name]
    try:
        with warnings.catch_warnings(action="ignore"):
            xp = importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"--backend {name} needs the extra {extra} ({error}).") from None
    try:
        target = Target(name, xp, _device(name, xp, device))
        to_numpy(target.array(np.ones(1)))
    except Exception as error:  # each library has its own errors for a missing device
        reason = str(error).strip().partition("\n")[0]
        raise ValueError(f"{name} cannot use the device {device or 'it chose'}: {reason}") from None
    return target


def _device(name: str, xp: Namespace, device: str | None) -> Any:
    kind, _, index = (device or "").lower().partition(":")
    if name == "torch":
        return xp.device(device or "cpu")
    if name == "jax":
        jax = importlib.import_module("jax")
        jax.config.update("jax_enable_x64", True)  # or double-precision files would be rounded
        return jax.devices(kind or None)[int(index or 0)]
    if name == "cupy":
        if not (kind in ("", "cuda", "gpu") or kind.isdigit()):
            raise ValueError("it runs on GPUs only, named cuda:0, cuda:1 and so on.")
        return xp.cuda.Device(int(kind if kind.isdigit() else index or 0))
    if kind not in ("", "cpu"):
        raise ValueError("it runs on the CPU only; for a GPU, use --backend cupy, torch or jax.")
    return None


def to_numpy(x: Array) -> Array:
    """Fetch a result, to save it."""
    backend = backend_of(x)
    assert backend is not None
    return backend.to_host(x)
