"""Progress bars, which show on a terminal once work takes a while."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_DELAY = 1.0  # seconds
_WANTED = ContextVar("progress", default=True)


def progress_bar(items: Iterable[Any] | None = None, wanted: bool = True, **labels: Any) -> Any:
    """Return a tqdm bar with these labels, which clears itself at the end."""
    hidden = None if wanted and _WANTED.get() else True  # None: hidden unless on a terminal
    return tqdm(items, delay=_DELAY, leave=False, disable=hidden, **labels)


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """Hide all of this thread's bars meanwhile, unless they are wanted."""
    token = _WANTED.set(wanted and _WANTED.get())
    try:
        yield
    finally:
        _WANTED.reset(token)
