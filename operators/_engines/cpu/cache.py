"""Guards on Numba's cache, so that a damaged or unwritable file costs one compilation at most."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import serialize


class _CheckedFiles:
    """The files of one kernel. Numba itself would run whatever machine code it finds in them."""

    def __init__(self, files: Any) -> None:
        self._load, self._save, self.flush = files.load, files.save, files.flush

    def load(self, key: Any) -> Any:
        stored_key, checksum, code = self._load(key) or (None, None, b"")
        # Processes that compile at the same time can leave one signature's code under another's.
        return pickle.loads(code) if (stored_key, checksum) == (key, zlib.crc32(code)) else None

    def save(self, key: Any, compiled: Any) -> None:
        code = serialize.dumps(compiled)
        record = key, zlib.crc32(code), code
        try:
            self._save(key, record)
        except Exception:  # saving reads the index first, so a damaged one would stay for good
            self.flush()
            self._save(key, record)


def enable_cache(dispatcher: Any) -> None:
    """Raises RuntimeError if no folder is writable, and AttributeError if Numba has changed."""
    dispatcher.enable_caching()
    cache = dispatcher._cache
    cache._cache_file = _CheckedFiles(cache._cache_file)
    cache.load_overload = _forgiving(cache.load_overload)
    cache.save_overload = _forgiving(cache.save_overload)


def _forgiving(access: Callable[..., Any]) -> Callable[..., Any]:
    def attempt(*arguments: Any) -> Any:
        with suppress(Exception):
            return access(*arguments)

    return attempt
