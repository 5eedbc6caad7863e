"""numba's cache on disk, made to survive damaged files and a full disk.

numba trusts its files: a cut one raises, and a zeroed block of machine code crashes the process.
Here whatever cannot be read is compiled again, and whatever cannot be written stays in memory.
"""

import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba.core import caching, serialize


def cache_on_disk(dispatcher: Any) -> None:
    """Give a numba function a checked cache, if any folder is writable."""
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _Cache(dispatcher.py_func)


class _Files(caching.IndexDataCacheFile):
    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # unpickling damaged bytes may raise anything
            return {}

    def _load_data(self, name: str) -> Any:
        checksum, content = super()._load_data(name)
        return pickle.loads(content) if checksum == zlib.crc32(content) else None

    def _save_data(self, name: str, data: Any) -> None:
        content = serialize.dumps(data)
        super()._save_data(name, (zlib.crc32(content), content))


class _Cache(caching.FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _Files

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)
