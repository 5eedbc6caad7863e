"""How the kernels are compiled."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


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


def on_any_matrices(compiled: Any, count: int, *others: str) -> Callable[..., Any]:
    """Return a kernel for Python to call with `count` matrices of floats, and then other types.

    numba would compile it again for each layout of each matrix.
    """
    if not hasattr(compiled, "compile"):  # NUMBA_DISABLE_JIT
        return compiled
    kinds = (*[numba.float64[:, :]] * count, *(getattr(numba, name) for name in others))
    entry = cache(lambda: compiled.compile(kinds))
    return lambda *arguments: entry()(*arguments)
