"""Locks round the settings that libraries keep once for the whole process."""

from __future__ import annotations

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


def process_lock() -> threading.RLock:
    """Return a reentrant lock that a forked process never inherits from another thread.

    A fork waits until the lock is free. Otherwise the child would wait for ever for a thread that
    exists only in its parent.
    """
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire,
            after_in_parent=lock.release,
            after_in_child=lock.release,
        )
    return lock


_FILTERS = process_lock()


@contextmanager
def warnings_ignored(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore a library's warnings, one thread at a time.

    `warnings.catch_warnings` saves and restores one list of filters for the process. Two threads
    that overlap in it would leave each other's filters in place for good.
    """
    with _FILTERS, warnings.catch_warnings(action="ignore", category=category):
        yield
