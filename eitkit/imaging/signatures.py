"""Show the options in the signatures of the functions that take them as keywords."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from eitkit.imaging.options import Options

_Function = TypeVar("_Function", bound=Callable[..., Any])


def shows_options(*names: str, **defaults: Any) -> Callable[[_Function], _Function]:
    """Return a decorator that lists options in the signature of a function with **keywords.

    It changes only what `help` and `inspect.signature` show. `defaults` are those of that function
    where they differ from the ones in `Options`.
    """

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)
        *stated, keywords = signature.parameters.values()
        listed = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            for name, default in ({n: getattr(Options, n) for n in names} | defaults).items()
        ]
        function.__signature__ = signature.replace(parameters=[*stated, *listed, keywords])  # type: ignore[attr-defined]
        return function

    return decorate
