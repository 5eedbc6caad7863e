"""Memory that is kept from one factorisation or Jacobian for the next."""

import weakref
from typing import ClassVar

import numpy as np

from eitkit.common.arrays import Array
from eitkit.common.locks import process_lock

_LARGE = 2e7  # numbers
_SMALL = 4e6  # the allocator itself uses the memory of fewer again
_LOCK = process_lock()


class BufferPool:
    """A pool of vectors that are free to be used again.

    Before a large new vector is made, all other owners give up theirs, so that spare memory adds
    little to the peak. Threads may share it.
    """

    _all: ClassVar["weakref.WeakSet[BufferPool]"] = weakref.WeakSet()

    def __init__(self) -> None:
        self._vectors: dict[str, Array] = {}
        with _LOCK:
            self._all.add(self)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return BufferPool, ()

    def take(self, purpose: str, size: int) -> Array:
        """Return a vector of at least this size, with any content."""
        vector = self._vectors.pop(purpose, None)
        if vector is not None and len(vector) >= size:
            return vector
        if size > _LARGE:
            with _LOCK:
                for other in self._all:
                    if other is not self:
                        other._vectors.clear()
        return np.empty(size)

    def matrix(self, rows: int, columns: int) -> Array:
        """Return a matrix with any content, whose memory comes back once nothing refers to it.

        The system clears new memory, which takes about as long as computing a Jacobian into it.
        """
        if not _SMALL < (size := rows * columns) < _LARGE:
            return np.empty((rows, columns))
        vector = self.take("matrix", size)
        lent = np.frombuffer(vector.data, count=size)  # all views refer to this, not to the vector
        weakref.finalize(lent, self.keep, "matrix", vector)
        return lent.reshape(rows, columns)

    def keep(self, purpose: str, vector: Array) -> None:
        """Keep a vector that nothing uses any more."""
        self._vectors[purpose] = vector
