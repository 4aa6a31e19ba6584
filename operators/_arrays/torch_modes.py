"""PyTorch's modes that trade precision for speed: off for our work, and on for the user's."""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

_HALF_MISMATCH = re.compile(
    r"(?=.*(Half|BFloat16))(?=.*\b(Float|float|Double|double)\b)", re.DOTALL
)

UNMAPPED = (
    "Under torch.func.vmap, stepsizes maps only over b, x0 and a tensor A of solve. "
    "Loop over anything else."
)


class _Modes(NamedTuple):
    device_type: str
    autocast: Any = None
    """The type that products are cast to, if any."""
    products: tuple[str, ...] = ()
    """The precision of float32 products for each of `_libraries`, unless all have the full one."""


_USERS: ContextVar[_Modes | None] = ContextVar("users_modes", default=None)


def _libraries() -> list[Any]:
    backends = sys.modules["torch"].backends
    return [backends.cuda.matmul, getattr(backends.mkldnn, "matmul", None)]


def _current(device_type: str) -> _Modes:
    torch = sys.modules["torch"]
    casts = torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type)
    if hasattr(torch.backends, "fp32_precision"):
        products = tuple(library.fp32_precision for library in _libraries())
    else:
        products = (torch.get_float32_matmul_precision(),)
    is_full = set(products) <= {"none", "ieee", "highest"}
    autocast = torch.get_autocast_dtype(device_type) if casts else None
    return _Modes(device_type, autocast, () if is_full else products)


def _set_products(precisions: tuple[str, ...]) -> None:
    torch = sys.modules["torch"]
    if not hasattr(torch.backends, "fp32_precision"):
        return torch.set_float32_matmul_precision(*precisions or ["highest"])  # type: ignore[no-any-return]
    for library, precision in zip(_libraries(), precisions or ("ieee",) * 2, strict=True):
        library.fp32_precision = precision
    return None


@contextmanager
def _switched(before: _Modes, wanted: _Modes) -> Iterator[None]:
    with ExitStack() as stack:
        if wanted.autocast != before.autocast:
            casting = {"dtype": wanted.autocast, "enabled": wanted.autocast is not None}
            stack.enter_context(sys.modules["torch"].autocast(wanted.device_type, **casting))
        if wanted.products != before.products:
            stack.callback(_set_products, before.products)
            _set_products(wanted.products)
        yield


@contextmanager
def full_precision(device: Any) -> Iterator[None]:
    """A block without autocast or TF32. It also explains PyTorch's errors in a user's function."""
    users = _current(device.type)
    token = _USERS.set(users)
    try:
        with _switched(users, _Modes(device.type)):
            yield
    except RuntimeError as error:
        if "vmapped" in str(error):
            raise TypeError(UNMAPPED) from error
        if not _HALF_MISMATCH.match(str(error)):
            raise
        raise TypeError(
            "Half precision is too coarse to converge in, so functions get at least float32. "
            f"Convert the model or its data with .float(). PyTorch said: {error}"
        ) from error
    finally:
        _USERS.reset(token)


def in_users_modes(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Call `function` in the modes that the innermost `full_precision` found."""
    users = _USERS.get()
    if users is None or users == (ours := _Modes(users.device_type)):
        return function
    return _switched(ours, users)(function)
