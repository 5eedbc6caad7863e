"""How the kernels are compiled: on first use, without the GIL, and cached on disk.

A kernel allocates nothing. It thus needs no reference counts, for which threads would contend.
numba's own `parallel=True` can abort under fork or concurrent calls, so `threads` runs them.
"""

import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import cgutils, event
from numba.core.typing.templates import make_concrete_template
from numba.extending import lower_builtin

from eitkit.common.collector import collector_paused
from eitkit.common.locks import process_lock
from eitkit.linalg.kernel_cache import cache_on_disk

Function = Callable[..., Any]

MATRIX = numba.float64[:, :]
"""The type of a matrix of floats with any strides."""

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_PLAIN = numba.config.DISABLE_JIT  # type: ignore[attr-defined]
_LOCK = process_lock()


def kernel(function: Function) -> Function:
    """Return the function compiled, for Python to call. It may be a `subroutine`."""
    return function if _PLAIN else _Kernel(getattr(function, "py_func", function))


def subroutine(function: Function) -> Function:
    """Return a small function that is compiled as a part of each kernel that calls it."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def shared(signature: Any) -> Callable[[Function], Function]:
    """Return a decorator for a kernel with one signature, which other kernels may call too.

    They call it by its address. numba would otherwise optimise it anew within each of them, and
    compile it again for each layout of its arrays.
    """
    return lambda function: function if _PLAIN else _Shared(function, signature)


class _Kernel:
    def __init__(self, function: Any) -> None:
        self._function, self.__doc__ = function, function.__doc__
        self._entry: Function | None = None
        # numba's cache notices changes to a kernel's own file only, and is named after the kernel.
        function.__qualname__ = f"{function.__name__}_{_checksum():08x}"
        self._dispatcher: Any = numba.njit(**_OPTIONS)(function)
        cache_on_disk(self._dispatcher)

    def __call__(self, *arguments: Any) -> Any:
        return (self._entry or self.prepared(arguments))(*arguments)

    def prepared(self, arguments: tuple[Any, ...] = ()) -> Function:
        """Return the compiled function, after the shared kernels that it calls are in place."""
        with _LOCK, collector_paused():
            if self._entry is None:
                for callee in _shared_within(self._function):
                    callee.prepared()
                with event.install_listener("numba:compile", _Notice()):
                    self._entry = self._compiled(arguments)
            return self._entry

    def _compiled(self, arguments: tuple[Any, ...]) -> Function:
        self._dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return self._dispatcher


class _Shared(_Kernel):
    def __init__(self, function: Function, signature: Any) -> None:
        super().__init__(function)
        self._signature, self._symbol = signature, f"{function.__module__}.{function.__name__}"
        template = make_concrete_template(self._symbol, self._symbol, [signature])
        self._numba_type_ = numba.types.Function(template)  # what numba takes this object for
        lower_builtin(self._symbol, *signature.args)(self._emit_call)

    def _compiled(self, arguments: tuple[Any, ...]) -> Function:
        entry = self._dispatcher.compile(self._signature)
        result = self._dispatcher.overloads[self._signature.args]
        address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        binding.add_symbol(self._symbol, address)
        return entry

    def _emit_call(self, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        types = signature.return_type, signature.args
        kind = context.call_conv.get_function_type(*types)
        function = cgutils.get_or_insert_function(builder.module, kind, self._symbol)
        return context.call_conv.call_function(builder, function, *types, arguments)[1]


def _shared_within(function: Any) -> list[_Shared]:
    """Return the shared kernels that a function calls, itself or through subroutines."""
    found = []
    for value in map(function.__globals__.get, function.__code__.co_names):
        if isinstance(value, _Shared):
            found.append(value)
        elif hasattr(value, "py_func"):
            found += _shared_within(value.py_func)
    return found


@cache
def _checksum() -> int:
    """Return a checksum of this package's source, on which all kernels build."""
    paths = sorted(Path(__file__).parent.glob("*.py"))
    return zlib.crc32(b"".join(path.read_bytes() for path in paths))


class _Notice(event.Listener):
    """Tells a terminal why nothing happens, when a kernel is not in the cache."""

    def on_start(self, event: Any) -> None:
        _announce()

    def on_end(self, event: Any) -> None:
        pass


@cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        message = "eitkit: compiling its kernels, which takes a few seconds once after an install"
        print(message, file=sys.stderr, flush=True)
