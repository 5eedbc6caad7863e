"""Nodes along a closed curve, placed so that electrodes begin and end on nodes."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes.checks import require_count, require_positive
from eit_meshes.simplices import Array

GROWTH = 0.4
"""How fast cells grow with the distance from an electrode's edge."""


@dataclass(frozen=True)
class Grading:
    """Cell size: `edge_size` at the electrodes' edges, where the current density peaks, growing
    to `size` away from them."""

    size: float
    edge_size: float

    @classmethod
    def choose(cls, size: float, edge_size: float | None, width: ArrayLike) -> "Grading":
        """Return the grading for these sizes, with the defaults filled in.

        By default the edges get a third of the size, and at most a fifth of an electrode.
        """
        require_positive(size=size, edge_size=edge_size, electrode_width=width)
        if edge_size is None:
            edge_size = min(size / 3, float(np.min(width)) / 5)
        if edge_size < 1e-5 * size:
            raise ValueError(
                f"Cells of {edge_size:g} at the electrodes are over 100,000 times smaller than "
                f"size={size:g}. Give all lengths in one unit."
            )
        return cls(size, min(size, edge_size))

    def at(self, distance: Array) -> Array:
        """Return the cell size at a distance from the nearest electrode edge."""
        return np.minimum(self.size, self.edge_size + GROWTH * distance)

    def divide(self, length: float) -> Array:
        """Return positions from 0 to `length`, on a stretch with an electrode edge at each end."""
        half = np.append(0, np.geomspace(min(self.edge_size, length) / 50, length / 2, 200))
        samples = np.concatenate([half, length - half[-2::-1]])
        middles = (samples[1:] + samples[:-1]) / 2
        steps = np.diff(samples) / self.at(np.minimum(middles, length - middles))
        cells = np.append(0, np.cumsum(steps))
        return np.interp(np.linspace(0, cells[-1], max(1, round(cells[-1])) + 1), cells, samples)


@dataclass(frozen=True)
class Outline:
    """A closed curve: positions as a function of arc length, and the arc lengths of its corners."""

    curve: Callable[[Array], Array]
    perimeter: float
    corners: Array

    @classmethod
    def through(cls, vertices: Array, *, smooth: bool = False) -> "Outline":
        """Return the polygon with these vertices; if `smooth`, they only sample a curve."""
        closed = np.vstack([vertices, vertices[:1]])
        arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(closed, axis=0), axis=1)))

        def curve(s: Array) -> Array:
            return np.column_stack([np.interp(s % arc[-1], arc, axis) for axis in closed.T])

        return cls(curve, arc[-1], arc[:0] if smooth else arc[:-1])

    def evenly(self, n_electrodes: int, first: float, direction: int = 1) -> Array:
        """Return the arc lengths of equally spaced electrodes."""
        require_count("n_electrodes", n_electrodes)
        return first + direction * self.perimeter * np.arange(n_electrodes) / n_electrodes

    def nodes(
        self, centers: Array, width: ArrayLike, grading: Grading
    ) -> tuple[Array, list[Array]]:
        """Return the nodes in order round the curve, and each electrode's (k, 2) segments."""
        if not len(centers):
            count = int(self.perimeter / grading.size) + 4
            return self.curve(self._with_corners(np.linspace(0, self.perimeter, count))[:-1]), []
        if np.ndim(width) and np.shape(width) != centers.shape:
            raise ValueError(f"Give one electrode_width, or one for each of {len(centers)}.")
        widths = np.broadcast_to(np.asarray(width, dtype=float), centers.shape)
        centers = centers % self.perimeter
        order = np.argsort(centers)
        following = np.roll(order, -1)
        pitch = np.diff(centers[order], append=centers[order[0]] + self.perimeter)
        covered = [self._electrode(c, w, grading) for c, w in zip(centers, widths, strict=True)]

        arcs: list[Array] = []
        segments = {}
        for this, after, distance in zip(order, following, pitch, strict=True):
            begin = covered[this][-1]
            end = centers[this] + distance + covered[after][0] - centers[after]
            if end - begin < 1e-6 * self.perimeter:
                raise ValueError(
                    f"Electrodes {this} and {after} overlap or touch: their centres are "
                    f"{distance:.4g} apart along the outline, and their widths are "
                    f"{widths[this]:.4g} and {widths[after]:.4g}. Make them narrower or fewer."
                )
            first = sum(map(len, arcs)) + np.arange(len(covered[this]) - 1)
            segments[this] = np.column_stack([first, first + 1])
            arcs += [covered[this], self._with_corners(begin + grading.divide(end - begin))[1:-1]]
        return self.curve(np.concatenate(arcs)), [segments[k] for k in range(len(centers))]

    def _electrode(self, center: float, width: float, grading: Grading) -> Array:
        """Return the arc lengths of nodes whose chords, rather than arcs, add up to the width."""
        offsets = grading.divide(width) - width / 2
        for _ in range(30):
            arcs = self._with_corners(center + offsets)
            stretch = width / np.linalg.norm(np.diff(self.curve(arcs), axis=0), axis=1).sum()
            if abs(stretch - 1) < 1e-14 or width >= self.perimeter / 2:
                break
            offsets = offsets * stretch
        return arcs

    def _with_corners(self, arcs: Array) -> Array:
        """Add the corners between the first and last node, and space the nodes between them."""
        margin = 1e-9 * self.perimeter
        corners = arcs[0] + np.sort((self.corners - arcs[0]) % self.perimeter)
        corners = corners[(corners > arcs[0] + margin) & (corners < arcs[-1] - margin)]
        index = np.arange(len(arcs))
        stops = np.concatenate([[0], np.interp(corners, arcs, index), index[-1:]])
        pieces = [np.linspace(a, b, max(1, round(b - a)) + 1)[1:] for a, b in pairwise(stops)]
        return np.interp(np.concatenate([[0], *pieces]), index, arcs)
