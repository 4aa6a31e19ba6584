"""What ``--backend`` and ``--device`` select."""

import importlib
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import TORCH, Array, Namespace, backend_of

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
        """Move a NumPy array here."""
        if self.name == "cupy":
            with self.device:
                return self.xp.asarray(values)
        if self.name in ("numpy", "dask"):
            return self.xp.asarray(values)
        return self.xp.asarray(values, device=self.device)

    def matrix(self, matrix: Any) -> Any:
        """Move a NumPy or SciPy matrix here."""
        if self.name == "numpy" or not sparse.issparse(matrix):
            return matrix if self.name == "numpy" else self.array(matrix)
        matrix = matrix.astype(np.result_type(matrix.dtype, np.float32))
        if self.name == "cupy":
            with self.device:
                module = importlib.import_module("cupyx.scipy.sparse")
                return module.csr_matrix(sparse.csr_matrix(matrix))
        if self.name == "dask":
            if matrix.shape[0] * matrix.shape[1] > _LARGEST_DENSE:
                raise ValueError(
                    "Dask has no sparse matrices, and this one is too large to store dense."
                )
            return self.array(matrix.toarray())
        listed = matrix.tocoo()
        places, values = self.array(np.stack(listed.coords)), self.array(listed.data)
        if self.name == "torch":
            return self.xp.sparse_coo_tensor(places, values, matrix.shape, check_invariants=True)
        module = importlib.import_module("jax.experimental.sparse")
        return module.BCOO((values, places.T), shape=matrix.shape)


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
    return x.cpu().resolve_conj().numpy() if backend is TORCH else backend.to_host(x)
