"""Hold BLAS to one thread, and give the user's setting back afterwards."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that threadpoolctl finds it)
from threadpoolctl import ThreadpoolController

from eit_meshes.lazy import lazy
from eitkit.common.locks import process_lock


class _Limit:
    """Holds some libraries to one thread from the first entry until the last exit.

    If each caller saved and restored the setting, overlapping callers would restore each other's
    limit and leave it in place.
    """

    def __init__(self) -> None:
        self._users, self._before = 0, list[int]()

    def enter(self, libraries: list[Any]) -> None:
        if not self._users:
            self._before = [library.get_num_threads() for library in libraries]
            _set_threads(libraries, [1] * len(libraries))
        self._users += 1

    def exit(self, libraries: list[Any]) -> None:
        self._users -= 1
        if not self._users:
            _set_threads(libraries, self._before)


class _OwnLimit(_Limit, threading.local):
    """A limit of which each thread has its own."""


class _Blas:
    """The loaded libraries. MKL and those on OpenMP keep their setting for each thread."""

    def __init__(self) -> None:
        self.lock, self.limits = process_lock(), (_Limit(), _OwnLimit())

    @lazy
    def libraries(self) -> tuple[list[Any], list[Any]]:
        """Those with one setting for the process, and those with one for each thread."""
        found = ThreadpoolController().select(user_api="blas").lib_controllers
        own = [
            k
            for k in found
            if k.internal_api == "mkl" or getattr(k, "threading_layer", "") == "openmp"
        ]
        return [library for library in found if library not in own], own


_BLAS = _Blas()


def blas_has_narrow_registers() -> bool:
    """Return whether OpenBLAS runs on AVX2, as it does on processors newer than itself."""
    libraries = (library for kind in _BLAS.libraries for library in kind)
    return any(getattr(library, "architecture", "") in ("Haswell", "Zen") for library in libraries)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread.

    numpy and SciPy each bring a BLAS whose idle threads spin, and so take the cores from each
    other and from the kernels. Large products are split with `in_parallel` instead.
    """
    with _BLAS.lock:
        for limit, libraries in (pairs := list(zip(_BLAS.limits, _BLAS.libraries, strict=True))):
            limit.enter(libraries)
    try:
        yield
    finally:
        with _BLAS.lock:
            for limit, libraries in pairs:
                limit.exit(libraries)


def _set_threads(libraries: list[Any], counts: list[int]) -> None:
    for library, count in zip(libraries, counts, strict=True):
        library.set_num_threads(count)
        # threadpoolctl 3.8 would obey only the first thread that has set the limit.
        getattr(library, "clear_controlling_thread", lambda: None)()
