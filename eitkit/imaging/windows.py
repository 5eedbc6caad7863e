"""Overlapping parts of a recording."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np


class Window(NamedTuple):
    """The frames that are worked on together, and which of those are kept."""

    outer: slice
    inner: slice

    @property
    def n_kept(self) -> int:
        """The number of frames that are kept."""
        return self.inner.stop - self.inner.start


def windows(count: int, longest: int, margin: int = 0, multiple: int = 1) -> list[Window]:
    """Cut `count` frames into nearly equal parts, and extend each by a margin on both sides.

    Args:
        multiple: The number of parts is a multiple of this, unless the frames are too few.
    """
    parts = multiple * -(-count // (multiple * longest))
    limits = np.unique(np.linspace(0, count, parts + 1).astype(int)).tolist()
    return [
        Window(slice(first, stop + margin), slice(start - first, stop - first))
        for start, stop in pairwise(limits)
        for first in [max(start - margin, 0)]
    ]
