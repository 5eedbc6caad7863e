"""Compiling kernels and running them on threads."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, cached_property, reduce
from typing import Any, TypeVar

import numba
import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that threadpoolctl finds it)
from threadpoolctl import ThreadpoolController

from eitkit.common.arrays import Array
from eitkit.common.locks import process_lock

_WORK_PER_THREAD = 2e6
_SERIAL = ContextVar("serial", default=False)
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL, and cached on disk where anything is writable.

    A kernel allocates nothing. It thus needs no reference counts, for which threads would contend.
    numba's own `parallel=True` can abort under fork or concurrent calls; `in_parallel` does not.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile as a part of the kernels that call it. Python cannot call it."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def thread_count() -> int:
    """The usable cores, or fewer if OMP_NUM_THREADS says so."""
    limit = "1" if _SERIAL.get() else os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(_cores(), int(limit))) if limit.isdigit() else _cores()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def slices(count: int, work: float) -> list[slice]:
    """Split range(count) among as many threads as pay; `work` is roughly the operations."""
    threads = int(max(1, min(thread_count(), count, 1 + work // _WORK_PER_THREAD)))
    return [slice(count * k // threads, count * (k + 1) // threads) for k in range(threads)]


def in_parallel(task: Callable[[int, int], object], count: int, work: float) -> None:
    """Call `task(start, stop)` on each of the `slices`, side by side."""
    side_by_side(lambda part: task(part.start, part.stop), slices(count, work))


def side_by_side(task: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Return `task(item)` for each item. Each thread takes the next item when it is free."""
    if len(items) == 1:
        return [task(items[0])]
    results: dict[int, _Result] = {}
    waiting = iter(list(enumerate(items)))

    def work() -> None:
        for k, item in waiting:
            results[k] = task(item)

    helpers = [_pool().submit(work) for _ in range(min(thread_count(), len(items)) - 1)]
    try:
        work()
    finally:
        # A helper that has not started is not waited for, so nested calls cannot deadlock.
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[k] for k in range(len(items))]


@cache
def _pool() -> ThreadPoolExecutor:
    """Return the helper threads. They are kept, as starting one takes longer than a small task."""
    return ThreadPoolExecutor(max(_cores() - 1, 1), "eitkit")


if hasattr(os, "register_at_fork"):  # a forked process has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def gram(columns: Array) -> Array:
    """Bᵀ B for a tall matrix B."""
    parts = slices(len(columns), columns.size * columns.shape[1] / 20)
    return reduce(np.add, side_by_side(lambda rows: columns[rows].T @ columns[rows], parts))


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
