"""Check the keys of a set-up file's tables, and pass them to functions."""

import inspect
from difflib import get_close_matches
from typing import Any

from eit_protocols.patterns import Sensing


def choice(value: Any, choices: tuple[str, ...], name: str) -> str:
    """Return the value in lower case, and refuse one that is not among the choices."""
    if str(value).lower() not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, not {value!r}.")
    return str(value).lower()


def require_known(options: dict[str, Any], known: Any, place: str) -> None:
    """Refuse an unknown key, and name the nearest known one."""
    for key in options:
        if key not in known:
            close = get_close_matches(key.lower(), known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {list(known)}."
            raise ValueError(f"Unknown key {key!r} in {place}. {hint}")


def call(function: Any, options: dict[str, Any], table: str, defaults: dict[str, Any]) -> Any:
    """Call a function with a table's keys as its arguments."""
    names = list(inspect.signature(function).parameters)
    if "sensing" in names:
        names = [*names[:-1], *Sensing.__annotations__]
    require_known(options, names, f"[{table}]")
    try:
        return function(**({k: v for k, v in defaults.items() if k in names} | options))
    except TypeError as error:
        raise ValueError(
            f"[{table}] lacks a key or has a value of the wrong kind: {error}."
        ) from None
