"""The outcome of a segmentation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from eitkit.segmentation.sampling.posterior import Posterior


class Inclusion(NamedTuple):
    """One object: label 1 (resistive) or 2 (conductive), centre, area or volume, and S/m."""

    label: int
    position: tuple[float, ...]
    size: float
    conductivity: float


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


def inclusion_of(mesh: Mesh, label: int, shares: Array, conductivity: float) -> Inclusion:
    """Return the object that fills each cell to these shares, with its centre and size."""
    amounts = shares * mesh.volumes
    position = tuple((amounts @ mesh.centroids / amounts.sum()).tolist())
    return Inclusion(label, position, float(amounts.sum()), conductivity)


def labels_of(levels: Array) -> Array:
    """Return 0, 1 or 2 for (2, ...) values of the two kinds' level functions."""
    return np.where(levels.max(axis=0) > 0, 1 + levels.argmax(axis=0), 0).astype(np.uint8)
