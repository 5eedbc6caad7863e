"""Compiling kernels and running them on threads."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numba
import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that threadpoolctl finds it)
from threadpoolctl import ThreadpoolController

from eitkit.common.arrays import Array
from eitkit.common.locks import process_lock

_WORK_PER_THREAD = 2e6
_SERIAL = ContextVar("serial", default=False)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL, and cached on disk where anything is writable.

    numba's own `parallel=True` can abort under fork or concurrent calls; `in_parallel` does not.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc"},
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def thread_count() -> int:
    """The usable cores, or fewer if OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = "1" if _SERIAL.get() else os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(limit))) if limit.isdigit() else cores or 1


def in_parallel(task: Callable[[int, int], object], count: int, work: float) -> None:
    """Call `task(start, stop)` on slices of range(count); `work` is roughly the operations."""
    threads = int(min(thread_count(), count, 1 + work // _WORK_PER_THREAD))
    if threads <= 1:
        task(0, count)
        return
    stops = np.linspace(0, count, threads + 1).astype(int).tolist()
    with ThreadPoolExecutor(threads - 1) as pool:
        others = pool.map(task, stops[1:-1], stops[2:])
        task(stops[0], stops[1])
        list(others)


def gram(columns: Array) -> Array:
    """Bᵀ B for a tall matrix B."""
    parts: dict[int, Array] = {}

    def part(start: int, stop: int) -> None:
        parts[start] = columns[start:stop].T @ columns[start:stop]

    in_parallel(part, len(columns), columns.size * columns.shape[1] / 20)
    return np.sum([parts[start] for start in sorted(parts)], axis=0)


def product(tall: Array, right: Array) -> Array:
    """A B for a tall matrix A."""
    out = np.empty((len(tall), right.shape[1]), np.result_type(tall, right))
    in_parallel(
        lambda start, stop: np.matmul(tall[start:stop], right, out=out[start:stop]),
        len(tall),
        tall.size * right.shape[1] / 10,
    )
    return out


class _BlasLimit:
    """Holds BLAS to one thread from the first entry, by any thread, until the last exit.

    The number of BLAS threads is one setting for the process. If each caller saved and restored
    it, overlapping callers would restore each other's limit and leave it in place.
    """

    def __init__(self) -> None:
        self._lock = process_lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limiter = self._controller.limit(limits=1, user_api="blas")
                self._release_control()
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limiter.restore_original_limits()
                self._release_control()

    def _release_control(self) -> None:
        """Let another thread set the limit: threadpoolctl 3.8 obeys only the first that did."""
        for library in self._controller.lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread()

    @cached_property
    def _controller(self) -> Any:
        return ThreadpoolController()


_BLAS_LIMIT = _BlasLimit()


def serial_blas() -> AbstractContextManager[object]:
    """Keep BLAS on one thread.

    numpy and SciPy each bring a BLAS whose idle threads spin, and so take the cores from each
    other and from the kernels. Large products are split with `in_parallel` instead.
    """
    return _BLAS_LIMIT


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS and the kernels on the calling thread, as a worker among others must."""
    token = _SERIAL.set(True)
    try:
        with serial_blas():
            yield
    finally:
        _SERIAL.reset(token)
