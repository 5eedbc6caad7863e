"""A cached property without a lock."""

import functools
from typing import Any, TypeVar

_Value = TypeVar("_Value")


class lazy(functools.cached_property[_Value]):
    """As `functools.cached_property`, but without the lock that it has before Python 3.12.

    That lock is one for all instances. So only one thread at a time could compute the property,
    and a process that was forked meanwhile would wait for ever.
    """

    def __get__(self, instance: Any, owner: Any = None) -> _Value:  # type: ignore[override]
        if instance is None:
            return self  # type: ignore[return-value]
        return instance.__dict__.setdefault(self.attrname, self.func(instance))
