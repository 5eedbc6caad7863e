"""Running kernels on threads."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from eitkit.common.machine import cores as _cores
from eitkit.linalg.blas import serial_blas as serial_blas

# Waking a helper and waiting for it takes as long as half of this many multiplications.
_WORK_PER_THREAD = 1.2e7
# Cores differ in speed, and a thread that has finished takes the next slice.
_SLICES_EACH, _NARROWEST = 4, 64
_SERIAL = ContextVar("serial", default=False)

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def thread_count() -> int:
    """Return the usable cores, or fewer if OMP_NUM_THREADS says so."""
    limit = "1" if _SERIAL.get() else os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(_cores(), int(limit))) if limit.isdigit() else _cores()


def slices(count: int, work: float, each: int = 1) -> list[slice]:
    """Split range(count) among as many threads as pay.

    Args:
        work: The multiplications that a matrix product would do in the same time.
        each: Up to so many slices for each thread, where they are still large.
    """
    threads = int(max(1, min(thread_count(), count, 1 + work // _WORK_PER_THREAD)))
    large = min(count // _NARROWEST, work // (_SLICES_EACH * _WORK_PER_THREAD))
    n = threads * int(max(1, min(each, large // threads))) if threads > 1 else 1
    return [slice(count * k // n, count * (k + 1) // n) for k in range(n)]


def in_parallel(task: Callable[[int, int], object], count: int, work: float) -> None:
    """Call `task(start, stop)` on each of the `slices`, side by side."""
    side_by_side(lambda part: task(part.start, part.stop), slices(count, work, _SLICES_EACH))


def side_by_side(
    task: Callable[[_Item], _Result], items: Sequence[_Item], work: float = math.inf
) -> list[_Result]:
    """Return `task(item)` for each item. Each thread takes the next item when it is free."""
    if len(items) == 1 or work < _WORK_PER_THREAD:
        return [task(item) for item in items]
    results: dict[int, _Result] = {}
    waiting = iter(list(enumerate(items)))

    def serve() -> None:
        for k, item in waiting:
            results[k] = task(item)

    helpers: list[Future[None]] = []
    with suppress(RuntimeError):  # once the main script has ended, Python starts no more work
        for _ in range(min(thread_count(), len(items)) - 1):
            helpers.append(_pool().submit(serial_blas()(serve)))
    try:
        serve()
    finally:
        # A helper that has not started is not waited for, so nested calls cannot deadlock.
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[k] for k in range(len(items))]


def each_on_one_thread(task: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Return `task(item)` for each item, side by side. No task shares its own work further."""

    def alone(item: _Item) -> _Result:
        with one_thread():
            return task(item)

    return side_by_side(alone, items)


def together(first: Callable[[], _Item], second: Callable[[], _Result]) -> tuple[_Item, _Result]:
    """Return the results of two calls, which run side by side."""
    results: list[Any] = side_by_side(lambda call: call(), [first, second])
    return results[0], results[1]


@cache
def _pool() -> ThreadPoolExecutor:
    """Return the helper threads. They are kept, as starting one takes longer than a small task."""
    return ThreadPoolExecutor(max(_cores() - 1, 1), "eitkit")


if hasattr(os, "register_at_fork"):  # a forked process has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS and the kernels on the calling thread, as a worker among others must."""
    token = _SERIAL.set(True)
    try:
        with serial_blas():
            yield
    finally:
        _SERIAL.reset(token)
