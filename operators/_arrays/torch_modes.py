"""PyTorch's modes that trade precision for speed: off for our work, and on for the user's."""

import re
import sys
import threading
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
    """The type that matrix products are cast to, if any."""
    matmul: tuple[str, ...] = ()
    """The settings of `_matmul_settings`, or nothing if they give full precision."""


_USERS: ContextVar[_Modes | None] = ContextVar("users_modes", default=None)
# Since 2.9, PyTorch has a tree of settings, in which "none" takes the value of the parent.
_PARENTS = ("generic", "all"), ("cuda", "all"), ("mkldnn", "all")
_MATMULS = ("cuda", "matmul"), ("mkldnn", "matmul")
# The settings belong to the process, and reading them changes them for a moment.
_SETTINGS_LOCK = threading.Lock()


def _current(device_type: str) -> _Modes:
    torch = sys.modules["torch"]
    casts = torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type)
    autocast = torch.get_autocast_dtype(device_type) if casts else None
    with _SETTINGS_LOCK:
        return _Modes(device_type, autocast, _matmul_settings())


def _matmul_settings() -> tuple[str, ...]:
    """The older, global precision, and then what was set for each of `_MATMULS` itself."""
    torch = sys.modules["torch"]
    if not hasattr(torch.backends, "fp32_precision"):
        precision = torch.get_float32_matmul_precision()
        return () if precision == "highest" else (precision,)
    # The public attributes call these, but do not reach every parent.
    get, put = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter
    if {get(*node) for node in _MATMULS} <= {"none", "ieee"}:
        return ()
    # A node shows its own value only while its parents have none. Writing back an inherited one
    # would cut it off from them. The older getter raises unless the tree agrees or is empty.
    own = {}
    with ExitStack() as stack:
        for node in (*_PARENTS, *_MATMULS):
            own[node] = get(*node)
            stack.callback(put, *node, own[node])  # type: ignore[call-arg]
            put(*node, "none")
        return torch.get_float32_matmul_precision(), *(own[node] for node in _MATMULS)


def _set_matmul(settings: tuple[str, ...]) -> None:
    torch = sys.modules["torch"]
    precision, *own = settings or ("highest",)
    with _SETTINGS_LOCK:
        torch.set_float32_matmul_precision(precision)  # which also sets each of `_MATMULS`
        for node, value in zip(_MATMULS, own, strict=False):
            torch._C._set_fp32_precision_setter(*node, value)


@contextmanager
def _switched(before: _Modes, wanted: _Modes) -> Iterator[None]:
    with ExitStack() as stack:
        if wanted.autocast != before.autocast:
            casting = {"dtype": wanted.autocast, "enabled": wanted.autocast is not None}
            stack.enter_context(sys.modules["torch"].autocast(wanted.device_type, **casting))
        if wanted.matmul != before.matmul:
            stack.callback(_set_matmul, before.matmul)
            _set_matmul(wanted.matmul)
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
