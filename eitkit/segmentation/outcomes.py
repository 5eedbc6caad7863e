"""A segmentation and the posterior over shapes, as users get them."""

import json
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.segmentation.objects import Inclusion, UncertainInclusion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The picture hatches where a disk or ball with this radius, as a share of the body's extent, would
# not be seen. That is a tenth of a round tank's radius.
_BLIND_RADIUS = 0.056


@dataclass(frozen=True, eq=False, repr=False)
class Segmentation:
    """Objects of constant conductivity on a background; `Image.segment` makes it.

    Attributes:
        mesh: The model's.
        levels: (2, n_nodes) functions that are positive inside the resistive objects, and inside
            the conductive ones.
        objects: The largest first. A region's size includes the objects that are nested in it.
        background: In S/m.
        conductivity: Per cell, in S/m.
        findings: One if the shapes explain the readings much worse than the image does.
        posterior: If they were sampled, the posterior that these labels are the best guess of.
    """

    mesh: Mesh
    levels: Array
    objects: list[Inclusion]
    background: float
    conductivity: Array
    findings: tuple[Finding, ...] = ()
    posterior: "Posterior | None" = None

    def __repr__(self) -> str:
        lines = [f"Segmentation of {len(self.objects)} objects in {self.background:.3g} S/m"]
        for label, position, size, conductivity in self.objects:
            place = ", ".join(f"{x:.3g}" for x in position)
            lines.append(
                f"  {('resistive', 'conductive')[label - 1]} at ({place}) m: "
                f"{size:.3g} m{'²³'[self.mesh.dim - 2]}, {conductivity:.3g} S/m"
            )
        return "\n".join(lines)

    @property
    def labels(self) -> Array:
        """(n_cells,) 0 for the background, 1 for resistive and 2 for conductive objects."""
        return labels_of(self.levels[:, self.mesh.cells].mean(axis=2))

    def grid(self, n: int, z: float | None = None, *, square: bool = False) -> Array:
        """Return (n, n) labels at the positions of `mesh.grid`; 0 outside the body."""
        matrix, inside = self.mesh.sampler(self.mesh.grid(n, z, square=square), "node")
        return (labels_of((matrix @ self.levels.T).T) * inside).reshape(n, n)

    def plot(self, **options: Any) -> "Figure":
        """Draw the labels and return the figure; the options are those of `plot.labels`."""
        from eitkit import plot

        return plot.labels(self.mesh, self.grid(512), **options)


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The posterior over a body of a few uniform objects; `Image.posterior` makes it.

    Attributes:
        mesh: The model's.
        probabilities: (3, n_cells) that a cell is background, resistive or conductive.
        conductivities: (n_draws, n_cells) draws of the conductivity, in S/m.
        counts: (n_draws,) the number of objects in each draw.
        objects: Those of `segmentation`, each with its probability and its intervals.
        smallest_visible: (n_cells,) in metres, the radius from which a further disk or ball of
            plastic or metal would show in the readings, by three standard deviations.
    """

    mesh: Mesh
    probabilities: Array
    conductivities: Array
    counts: Array
    objects: list[UncertainInclusion]
    smallest_visible: Array
    _best: Segmentation

    def __repr__(self) -> str:
        counts, times = np.unique(self.counts, return_counts=True)
        shares = ", ".join(
            f"{n} ({k / times.sum():.0%})" for n, k in zip(counts, times, strict=True)
        )
        lines = [f"Posterior of {len(self.counts)} draws, with 90% intervals. Objects: {shares}"]
        for item in self.objects:
            place = ", ".join(f"{a:.3g} to {b:.3g}" for a, b in item.position_interval())
            lines.append(
                f"  {('resistive', 'conductive')[item.label - 1]} in {item.probability:.0%} of "
                f"them, at ({place}) m: {'{:.3g} to {:.3g}'.format(*item.size_interval())} "
                f"m{'²³'[self.mesh.dim - 2]}"
            )
        return "\n".join(lines)

    @property
    def segmentation(self) -> Segmentation:
        """The labels with the best expected score, and any finding."""
        return replace(self._best, posterior=self)

    @property
    def blind(self) -> Array:
        """(n_cells,) where an object of a tenth of the body's radius would not show."""
        extent = self.mesh.volumes.sum() ** (1 / self.mesh.dim)
        return self.smallest_visible > _BLIND_RADIUS * extent

    def grid(self, n: int, z: float | None = None, *, square: bool = False) -> Array:
        """Return (3, n, n) `probabilities` at the positions of `mesh.grid`; NaN outside."""
        positions = self.mesh.grid(n, z, square=square)
        matrix, inside = self.mesh.sampler(positions, "node")
        values = [matrix @ self.mesh.on_nodes(row) for row in self.probabilities]
        return np.where(inside, np.clip(values, 0, 1), np.nan).reshape(3, n, n)

    def arrays(self, n: int, *, square: bool = False) -> dict[str, Any]:
        """Return what a result archive holds of the posterior, for a grid of n pixels each way."""
        intervals = [
            {
                "probability": item.probability,
                "position": item.position_interval().tolist(),
                "size": item.size_interval().tolist(),
            }
            for item in self.objects
        ]
        return {
            "probabilities": self.grid(n, square=square).astype(np.float32),
            "intervals": json.dumps(intervals),
            "draws": self.conductivities.astype(np.float32),
            "smallest_visible": self.smallest_visible,
        }

    def plot(self, z: float | None = None, **options: Any) -> "Figure":
        """Draw the probabilities, the labels' outlines, and a hatch where the rest is `blind`.

        Args:
            z: The height at which a 3D body is cut, as in `Mesh.grid`.
            **options: Those of `eitkit.plot.probabilities`.
        """
        from eitkit import plot

        n, mesh = 256, self.mesh
        blind = mesh.sample(mesh.on_nodes(1.0 * self.blind), mesh.grid(n, z))
        labels = self._best.grid(n, z)
        blind = np.where(labels == 0, blind, 0)
        return plot.probabilities(mesh, self.grid(n, z), labels=labels, blind=blind, **options)


def labels_of(levels: Array) -> Array:
    """Return 0, 1 or 2 for (2, ...) values of the two kinds' level functions."""
    return np.where(levels.max(axis=0) > 0, 1 + levels.argmax(axis=0), 0).astype(np.uint8)
