"""How often a closed surface winds round a point: 1 inside, and 0 outside."""

from collections.abc import Callable
from functools import cache

import numpy as np

from eit_meshes.simplices import Array, ranges

# Rays run along the last of these axes. They are oblique, so that no ray meets an edge just because
# a body was drawn along x, y and z.
_AXES = np.linalg.qr([[1, 0.0123, 0.0271], [-0.0314, 1, 0.0173], [0.0141, -0.0223, 1]])[0]
_AXES = _AXES * np.sign(np.linalg.det(_AXES))
_MOST_ENTRIES = 20_000_000  # of triangles in the columns that they reach into


class Winding:
    """Counts the triangles that a ray from a point leaves through, less those that it enters by.

    Args:
        corners: (k, 3, 3) triangles that face outward.
    """

    def __init__(self, corners: Array) -> None:
        self._corners = corners @ _AXES
        low, high = self._corners[..., :2].min(axis=1), self._corners[..., :2].max(axis=1)
        self._origin, extent = low.min(axis=0), high.max(axis=0) - low.min(axis=0)
        self._count = 2 * int(np.sqrt(len(corners))) + 16
        while True:  # the triangles are sorted into columns along the rays
            self._width = extent / self._count * (1 + 1e-9)
            first, last = (((end - self._origin) / self._width).astype(int) for end in (low, high))
            spans = last - first + 1
            if spans.prod(axis=1).sum() <= _MOST_ENTRIES:
                break
            self._count //= 2
        triangles, places = ranges(spans.prod(axis=1))
        columns = first[triangles] + np.column_stack(np.divmod(places, spans[triangles, 1]))
        columns = columns @ [self._count, 1]
        self._triangles = triangles[np.argsort(columns, kind="stable")]
        self._starts = np.append(0, np.cumsum(np.bincount(columns, minlength=self._count**2)))

    def __call__(self, points: Array) -> Array:
        """Return the (n,) winding numbers of (n, 3) points."""
        points = points @ _AXES
        places = np.floor((points[:, :2] - self._origin) / self._width)
        columns = np.clip(places, 0, self._count - 1).astype(int) @ [self._count, 1]
        return _compiled()(points, columns, self._starts, self._triangles, self._corners)


@cache
def _compiled() -> Callable[..., Array]:
    import numba

    return numba.njit(_crossings, nogil=True)


def _crossings(
    points: Array, columns: Array, starts: Array, triangles: Array, corners: Array
) -> Array:
    counts = np.zeros(len(points), np.int64)
    for k in range(len(points)):
        x, y, z = points[k, 0], points[k, 1], points[k, 2]
        for entry in range(starts[columns[k]], starts[columns[k] + 1]):
            t = triangles[entry]
            ax, ay = corners[t, 0, 0] - x, corners[t, 0, 1] - y
            bx, by = corners[t, 1, 0] - x, corners[t, 1, 1] - y
            cx, cy = corners[t, 2, 0] - x, corners[t, 2, 1] - y
            # The corners' weights at the ray, times the triangle's signed area from above.
            a, b, c = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
            if min(a, b, c) > 0 or max(a, b, c) < 0:
                height = a * corners[t, 0, 2] + b * corners[t, 1, 2] + c * corners[t, 2, 2]
                if height / (a + b + c) > z:
                    counts[k] += 1 if a > 0 else -1
    return counts
