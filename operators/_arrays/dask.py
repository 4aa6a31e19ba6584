"""Dask's lazy arrays."""

import sys
from typing import Any

from stepsizes.operators._arrays.backend import Backend
from stepsizes.operators._arrays.types import Array, DType


class _Dask(Backend):
    has_numpy_types = True

    def device(self, array: Array) -> Any:
        return None

    def to_host(self, array: Array) -> Array:
        return array.compute()

    def queue_depth(self, device: Any) -> int:
        return 1  # each iteration is persisted anyway, and a wasted one is expensive

    def settle(self, arrays: tuple[Array, ...], like: Array) -> tuple[Array, ...]:
        # Unpersisted, each scalar would replay the whole run; unaligned, the chunks would split.
        aligned = (array.rechunk(like.chunks) for array in arrays)
        return sys.modules["dask"].persist(*aligned)  # type: ignore[no-any-return]

    def assign(self, array: Array, k: int, values: Any) -> Array:
        merged = array.rechunk({0: -1})  # or each row would be a task of its own
        merged[k] = values
        return merged.persist()

    def random(self, seed: int, template: Array) -> Array:
        generator = sys.modules["dask.array"].random.default_rng(seed)
        return (1 + generator.random(template.shape, chunks=template.chunks)).persist()

    def prepare(self, matrix: Any, dtype: DType, copy: bool) -> Any:
        return super().prepare(matrix, dtype, copy).persist()  # or each product would recompute it

    def diagonal(self, matrix: Any) -> Array:
        return self.namespace(matrix).diagonal(matrix)


DASK = _Dask("Dask")
