"""A small cache that threads may share, and that can be pickled with its owner."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

_Value = TypeVar("_Value")


class Recent:
    """The last few values that were computed, by key."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, Any] = {}

    def get(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Return the value for a key, computing it unless it is remembered."""
        values = self._values  # replaced whole and never changed, so it needs no lock
        if key in values:
            return values[key]
        value = compute()
        self._values = dict([*self._values.items(), (key, value)][-self._size :])
        return value
